import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import sdemix_jax as sm
from tests.cases import AWKWARD_NAMES, TWO_GROUPS_2D, sample


def drawn(plot, *arguments, **options):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO())
    return ax


def test_the_figures_show_the_fits_own_numbers(fit):
    bars = drawn(sm.plots.component_probabilities, fit).patches
    assert max(bar.get_height() for bar in bars) == fit.component_probabilities[2]
    np.testing.assert_allclose(
        drawn(sm.plots.density, fit).lines[0].get_ydata(), fit.density()["estimate"]
    )
    np.testing.assert_allclose(
        drawn(sm.plots.effects, fit).lines[0].get_xdata(), np.sort(fit.effects()["estimate"])
    )
    np.testing.assert_allclose(
        drawn(sm.plots.forecast, fit, "007").lines[1].get_ydata(), fit.predict("007")["estimate"]
    )
    sizes = [len(lines.get_segments()) for lines in drawn(sm.plots.paths, fit).collections]
    assert sizes == fit.memberships().idxmax(axis=1).value_counts().sort_index().tolist()


def test_sampler_figures_need_a_sampler(fits):
    assert (
        len(drawn(sm.plots.trace, fits["ttmcmc"]).lines)
        == len(drawn(sm.plots.trace, fits["nuts"], "weight").lines)
        == 4
    )
    interval = (
        drawn(sm.plots.posterior, fits["nuts"], "mean[input]", 2, truth=2.0).lines[1].get_xdata()
    )
    np.testing.assert_allclose(
        interval,
        fits["nuts"].summary().loc[(2, "mean[input]"), ["lower", "upper"]].astype(float),
        1e-6,
    )
    with pytest.raises(ValueError, match="no draws"):
        sm.plots.trace(fits["mle"])


def test_two_effects_get_contours_over_the_raw_estimates():
    ax = drawn(sm.plots.density, sm.fit_mle(sample(TWO_GROUPS_2D, 100, 0), 2))
    assert (
        len(ax.collections[-1].levels) == 3
        and sum(len(c.get_offsets()) for c in ax.collections[:-1]) == 100
    )


@pytest.mark.parametrize("name", AWKWARD_NAMES)
def test_a_name_is_drawn_as_the_text_it_is(fits, name):
    title = drawn(sm.plots.forecast, fits["mle"], name).title
    assert title.get_text() == name and not title.get_parse_math()
