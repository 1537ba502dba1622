import numpy as np
import pytest
from scipy.stats import entropy

import sdemix_jax as sm
from tests.cases import mentions


@pytest.fixture(scope="module")
def selection():
    """Of one skewed population."""
    rng, times = np.random.default_rng(0), np.arange(6.0)
    values = rng.gamma(2, 0.5, (300, 1)) * times + 0.3 * rng.normal(size=(300, 6)).cumsum(1)
    stats = sm.statistics(sm.sdes.brownian(), sm.Paths.from_arrays(times, values))
    return sm.select_components(stats, 3, method="em", starts=8)


def direct(probabilities):
    highest, by = probabilities.max(axis=1), probabilities.idxmax(axis=1)
    means, shares = highest.groupby(by).mean(), probabilities.mean()
    return {
        "size": by.value_counts().sort_index(),
        "share": shares,
        "mean_probability": means,
        "odds_correct": means / (1 - means) / (shares / (1 - shares)),
        "above_0.7": (highest > 0.7).groupby(by).mean(),
        "above_0.9": (highest > 0.9).groupby(by).mean(),
        "entropy": 1 - entropy(probabilities, base=probabilities.shape[1], axis=1).mean(),
    }


def test_the_classification_is_that_of_the_groups(fit):
    for name, expected in direct(fit.groups()).items():
        np.testing.assert_allclose(fit.classification()[name], expected, rtol=1e-6)


def test_classes_of_one_population_have_every_table_and_are_not_called_groups(selection, tmp_path):
    fit = selection.fits[3]
    assert len(fit.classification()) == 1 and fit.classification()["odds_correct"].isna().all()
    table = fit.classification(components=3)
    for name, expected in direct(fit.memberships()).items():
        np.testing.assert_allclose(table[name], expected, rtol=1e-6)
    drifts = fit.group_summary(components=3)["estimate"].xs("drift", level="quantity")
    np.testing.assert_allclose(drifts, fit.mixture.means[:, 0], atol=0.1)
    ends = fit.trajectories([0, 5], components=3)["estimate"].xs(5, level="time")
    assert ends.index.name == table.index.name == "component"
    np.testing.assert_allclose(ends, 5 * drifts, atol=0.4)
    fit.report(tmp_path / "report.html", components=3)
    for text in ((tmp_path / "report.html").read_text(), fit.methods(components=3)):
        assert "The 3 classes are not separate groups" in text
    assert fit.groups().shape[1] == 1
    with pytest.raises(ValueError, match="not both"):
        fit.classification(groups=1, components=3)


def test_the_table_by_number_has_the_entropy_icl_and_smallest_class(selection):
    for m in (2, 3):
        row, shares = selection.table.loc[m], selection.fits[m].memberships()
        assert row["entropy"] == pytest.approx(direct(shares)["entropy"])
        assert row["icl"] == pytest.approx(row["bic"] + 2 * entropy(shares, axis=1).sum())
        assert row["smallest_class"] == direct(shares)["size"].min() / 300
    assert selection.table["icl"].idxmin() == 1 < selection.table["bic"].idxmin()


def test_the_methods_state_what_this_fit_did(fit):
    own = {
        "mle": ["maximum likelihood with no prior", "reached the maximum", "optax"],
        "nuts": ["NUTS", "inverse Wishart", "R-hat", "divergent", "NumPyro"],
        "ttmcmc": ["transdimensional", "inverse Wishart", "R-hat", "4 chains of 1,500 draws"],
    }
    common = ["100 subjects", "from 0 to 4", "missing at random", "family was normal", "seed 0"]
    assert mentions([fit.methods()], *own[fit.method], *common, f"NumPy {np.__version__}")
    assert "\n" not in fit.methods()


def test_a_panel_holds_only_its_own_groups_paths_on_the_axes_of_all(fits):
    fit = fits["mle"]
    panels = [sm.plots.trajectories(fit, group=g) for g in (1, 2)]
    drawn = [len(ax.collections[0].get_paths()) for ax in panels]
    assert drawn == fit.classification()["size"].tolist()
    np.testing.assert_allclose(panels[0].get_ylim(), panels[1].get_ylim(), atol=0.05)
    with pytest.raises(ValueError, match="group"):
        sm.plots.paths(fit, group=3)
