import json

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks.family_designs import DESIGNS
from sdemix_jax.estimate.repeats import repeated
from sdemix_jax.mixture.likelihood import log_likelihoods
from tests.cases import mentions

pytestmark = pytest.mark.filterwarnings("ignore::sdemix_jax.SdemixWarning")
STILL, TIMES = sm.sdes.brownian(sigma=0), np.arange(6.0)
LINES = sm.Mixture([1], [[0.5, -0.1]], [np.diag([1.0, 0.02])])
OPTIONS = [
    {"origin": 1, "family": "poisson"},
    {"origin": 1, "family": "negative_binomial"},
    {"origin": 7, "family": "binary"},
    {"origin": 65, "family": "ordinal"},
    {"origin": 65, "limits": (None, 30)},
]


@pytest.mark.parametrize("k", range(5))
def test_estimates_are_those_of_glmer_and_of_a_grid(shared, k):
    entry = json.loads((shared / "reference/models.json").read_text())[3 + k]
    file = shared / f"data/panels/{entry['panel']}.csv"
    paths = sm.read_paths(file, "subject", "time", entry.get("value", "value"))
    stats = sm.statistics(STILL, paths, random=["start"], **OPTIONS[k])
    fit = sm.fit_mle(stats, 1)
    assert fit.data_log_likelihood == pytest.approx(entry["log_likelihood"], abs=0.05)
    found = {"start": fit.mixture.means.item(), "sd_start": fit.mixture.covariances.item() ** 0.5}
    found |= stats.sde.parameters
    for name in set(entry) - {"panel", "value", "model", "by", "log_likelihood"}:
        np.testing.assert_allclose(found[name], entry[name], rtol=0.02, err_msg=name)


@pytest.mark.parametrize(
    ("family", "shared", "noise"),
    [
        ("negative_binomial", {"size": 3}, 0),
        ("ordinal", {"cuts": [0, 2]}, 0),
        ("student", {"dof": 3}, 0.3),
    ],
)
def test_a_simulated_family_gives_its_parameters_back(family, shared, noise):
    options = {"family": family, "random": ["start", "drift"]}
    paths = sm.simulate(STILL, LINES, TIMES, None, 400, noise=noise, shared=shared, **options)
    found = sm.statistics(STILL, paths, **options).sde.parameters
    for name, value in shared.items():
        np.testing.assert_allclose(found[name], value, rtol=0.3)


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"limits": (1, None), "noise": 0.5}])
def test_factors_of_a_likelihood_that_levels_off_are_right_nearby_and_never_too_high(options):
    options = options | {"random": ["start", "drift"]}
    paths = sm.simulate(STILL, LINES, TIMES, None, 80, **options)
    stats = sm.statistics(STILL, paths, **options)
    flat = np.array([x.max() == options.get("limits", [0])[0] for x in paths.values])
    assert flat.sum() >= 2
    for start, is_near in ((0.5, True), (-1, True), (-6, False), (-30, False), (8, False)):
        mixture = sm.Mixture([1], [[start, -0.1]], [np.diag([0.3, 0.01])])
        parts = mixture.weights, mixture.means, mixture.covariances
        exact = sm.log_likelihood(mixture, stats, exact=True)[flat]
        found = (log_likelihoods(stats.core.summary, parts) + stats.core.log_constants)[flat]
        assert (np.exp(found) < np.exp(exact) + 0.02).all()
        assert not is_near or np.exp(found) == pytest.approx(np.exp(exact), abs=0.02)


def test_a_curve_is_learned_through_counts_where_all_are_zero_at_first():
    rng, t = np.random.default_rng(0), np.arange(10.0)
    means = np.exp(rng.normal(0, 0.5, (120, 1)) + 2 - 0.35 * (t - 6) ** 2)
    stats = sm.statistics(
        sm.sdes.curve(), sm.Paths.from_arrays(t, rng.poisson(means)), family="poisson"
    )
    course = (
        stats.sde.core.process.courses.columns(t)[:, 0] @ np.r_[1, stats.sde.core.reference.mean]
    )
    np.testing.assert_allclose(np.exp(course), np.median(means, 0), rtol=0.15, atol=0.03)
    assert course.min() > -20


def test_slips_give_a_curve_no_shapes_and_are_listed_with_their_rows(tmp_path):
    frame = DESIGNS["Heavy tails, with a hump"].states._replace(noise=0.5).draw(0, 50)[0].to_frame()
    frame.loc[[17, 200], "value"] *= [10, 0.1]
    frame.to_csv(tmp_path / "visits.csv", index=False)
    stats = sm.statistics(sm.sdes.curve(), sm.read_paths(tmp_path / "visits.csv"), family="student")
    assert len(stats.names) == 2 and stats.paths.lengths.sum() == len(frame)
    assert mentions(stats.warnings, "row 19 of visits.csv", "row 202 of", "They were kept")
    table = sm.fit_ttmcmc(stats, draws=50).stray_points()
    assert {19, 202} <= set(table["row"]) and len(table) < 8


def test_noise_that_differs_is_told_from_wandering():
    truth = sm.Mixture([1], [[10, 0.0]], [np.diag([4, 0.5**2])])
    options = {"random": ["start", "noise"]}
    paths = sm.simulate(
        sm.sdes.brownian(0.2), truth, range(12), None, 200, shared={"drift": 0}, **options
    )
    stats = sm.statistics(sm.sdes.brownian(), paths, **options)
    assert stats.names == ("start", "log_noise")
    assert stats.sde.parameters["sigma"] == pytest.approx(0.2, abs=0.06)
    assert np.corrcoef(stats.core.evidence.estimates()[:, 1], paths.effects[:, 1])[0, 1] > 0.8


def test_equal_paths_are_counted_and_not_repeated():
    paths = sm.simulate(
        STILL, LINES, range(3), None, 60, family="binary", random=["start", "drift"]
    )
    few = repeated(sm.statistics(STILL, paths, family="binary", random=["start"]))
    distinct, counts = np.unique(paths.values, axis=0, return_counts=True)
    assert len(few.counts) == len(distinct) and sorted(few.counts) == sorted(counts)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([0, 1, -2, 3], {"family": "poisson"}, "-2 of subject 'b' at time 0 .row 2.*whole number"),
        ([0, 1.5, 2, 3], {"family": "negative_binomial"}, "1.5 of subject 'a'.*row 1"),
        ([0, 1, 1, 2], {"family": "binary"}, "2 of subject 'b'.*row 3.*only values can be 0"),
        ([1, 1, 1, 1], {"family": "binary"}, "Every value is 1.*row 0"),
        ([0, 1, 2, 3], {"limits": (5, None)}, "Every value is 5"),
        ([0, 1, 2, 3], {"limits": (2, 1)}, "crossed"),
        ([0, 1, 2, 3], {"family": "poisson", "noise": 1}, "no noise beside its own"),
        ([0, 1, 2, 3], {"family": "poisson", "random": ["noise"]}, "no noise that could differ"),
        ([0, 1, 2, 3], {"family": "gamma"}, "family.*negative_binomial"),
    ],
)
def test_values_that_a_family_cannot_have_are_refused_by_row(values, options, message):
    frame = pd.DataFrame({"subject": list("aabb"), "time": [0, 1, 0, 1], "value": values})
    with pytest.raises(ValueError, match=message):
        sm.statistics(sm.sdes.brownian(), sm.read_paths(frame), **options)


def test_a_nonlinear_sde_takes_no_family():
    with pytest.raises(ValueError, match="poisson family needs a curve or a linear SDE.*logistic"):
        sm.statistics(sm.sdes.logistic(), sm.Paths.from_arrays([0, 1], [[1, 2]]), family="poisson")


def test_markers_keep_their_own_sizes_of_a_noise_that_differs():
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(40, 1, 1)) + 0.2 * rng.normal(size=(40, 6, 2))) * [1, 100]
    paths = sm.Paths.from_arrays(TIMES, values, coordinates=["a", "b"])
    stats = sm.statistics(sm.sdes.curve(sigma=0), paths, random=["shapes", "noise"])
    np.testing.assert_allclose(stats.sde.parameters["noise_ratios"], [0.01, 1], rtol=0.25)


def test_a_limit_that_nothing_reaches_leaves_the_checks_on():
    steps = np.random.default_rng(0).normal(size=(20, 30)) * np.geomspace(1, 5, 20)[:, None]
    paths = sm.Paths.from_arrays(range(30), steps.cumsum(1))
    assert mentions(
        sm.statistics(sm.sdes.brownian(), paths, limits=(-1e6, None)).warnings, "differs"
    )


def test_estimates_do_not_pass_to_a_family_on_another_scale():
    paths = sm.simulate(STILL, LINES, TIMES, None, 20, family="poisson", random=["start", "drift"])
    with pytest.raises(ValueError, match="estimated under the normal family"):
        sm.statistics(sm.statistics(sm.sdes.brownian(), paths).sde, paths, family="poisson")


def test_heavy_tails_do_not_run_off_to_a_rate_that_explodes(shared):
    """There the sites of some paths never agree, and gave log densities of thousands."""
    whole = sm.read_paths(shared / "data/panels/cd4.csv", "subject", "time", "value")
    rows = [(t[:-1], x[:-1]) for t, x in zip(whole.times, whole.values, strict=True) if len(t) > 1]
    options = {"random": ["start"], "family": "student", "checks": False}
    stats = sm.statistics(
        sm.sdes.ornstein_uhlenbeck(), sm.Paths.from_arrays(*zip(*rows, strict=True)), **options
    )
    assert abs(stats.sde.parameters["rate"]) < 0.05
