"""`random=` and `stationary=`: the likelihood, the shared estimates, and bad input."""

import json

import jax
import numpy as np
import pytest
from scipy import stats as distributions

import sdemix_jax as sm
from benchmarks.short_designs import DESIGNS
from sdemix_jax.estimate.problem import make_problem
from sdemix_jax.estimate.shared_parameters import maximise_one_normal
from sdemix_jax.marginal import factors
from sdemix_jax.mixture.likelihood import log_joint
from sdemix_jax.model import ragged
from sdemix_jax.model.specification import specified_model
from sdemix_jax.results.new_subjects import statistics_of
from tests import exact
from tests.cases import mentions

NOISY = {"method": "exact", "noise": "estimate"}
CENTRE = {"level": 2.0, "log_rate": -0.7, "log_sigma": 0.0}


def one(mean, covariance):
    return sm.Mixture([1], [mean], [covariance])


def from_factors(stats, mixture):
    """What the fits see, with its constant."""
    parts = mixture.weights, mixture.means, mixture.covariances
    return log_joint(stats.core.summary, *parts)[:, 0] + stats.core.log_constants


@pytest.mark.parametrize("name", ["rats", "jaws", "sleep", "chicks", "spruce", "liver"])
@pytest.mark.slow
def test_one_component_reaches_the_log_likelihood_of_lcmm(shared, name):
    expected = json.loads((shared / "reference/panels.json").read_text())[name]
    paths, logged = sm.read_paths(shared / f"data/panels/{name}.csv"), expected["scale"] == "log"
    sde, effect = (sm.sdes.geometric(), "growth") if logged else (sm.sdes.brownian(), "drift")
    stats = sm.statistics(sde, paths, random=["start", effect], **NOISY)
    jacobian = np.log(np.concatenate(paths.values)).sum() if logged else 0
    found = sm.fit_mle(stats, 1).data_log_likelihood + jacobian
    assert found == pytest.approx(expected["log_likelihood"], abs=0.05)


def test_the_rats_split_by_diet(shared):
    paths = sm.read_paths(shared / "data/panels/rats.csv")
    stats = sm.statistics(sm.sdes.brownian(), paths, random=["start", "drift"], **NOISY)
    fit = sm.fit_ttmcmc(stats, draws=500)
    assert fit.components == 2 and (fit.memberships()[1] > 0.5).tolist() == [True] * 8 + [False] * 8


@pytest.mark.parametrize("points", [2, 5, 50])
@pytest.mark.parametrize("names", [["log_sigma"], ["log_rate"], ["log_rate", "log_sigma"]], ids=str)
def test_log_lambda_agrees_with_brute_force(points, names):
    d, mean = len(names), np.array([CENTRE[name] for name in names])
    wide = 0.16 * (0.7 * np.eye(d) + 0.3)
    times = np.random.default_rng(points).uniform(0.5, 1.5, points).cumsum()
    options = {"random": names, "stationary": True, "noise": 0.3}
    shared = {name: CENTRE[name] for name in ("level", "log_rate") if name not in names}
    sde = sm.sdes.mean_reverting(1.0)
    paths = sm.simulate(sde, one(mean, wide), times, None, 20, shared=shared, **options)
    stats = sm.statistics(sde, paths, checks=False, **options)
    known = CENTRE | stats.sde.parameters

    def brute(mean, covariance):
        nodes = 141 if d == 1 else 61
        return np.array(
            [
                exact.integrated(times, y, names, mean, covariance, known, nodes)
                for y in paths.values[:3]
            ]
        )

    for shift, factor in [(0, 1), (0.3, 0.1), (-0.3, 1e-3)]:
        mixture, truth = one(mean + shift, factor * wide), brute(mean + shift, factor * wide)
        np.testing.assert_allclose(
            sm.log_likelihood(mixture, stats, exact=True)[:3], truth, atol=0.003
        )
    fitted = stats.sde.core.reference[:2]
    usual = brute(*fitted)
    np.testing.assert_allclose(from_factors(stats, one(*fitted))[:3], usual, atol=0.02)
    for shift in (-3, 3):
        mixture, truth = one(mean + shift, 0.01 * wide), brute(mean + shift, 0.01 * wide)
        assert (
            sm.log_likelihood(mixture, stats, exact=True)[:3] < np.maximum(truth + 0.02, usual - 20)
        ).all()
        assert (from_factors(stats, mixture)[:3] < np.maximum(truth, usual) + 0.5).all()


def test_a_random_start_and_level_give_the_dense_normal_density():
    times = [np.random.default_rng(k).random(k).cumsum() for k in (1, 2, 7, 4)]
    truth, sde = one([3, 1], [[1, 0.5], [0.5, 2]]), sm.sdes.mean_reverting(0.7)
    options = {"random": ["start", "level"], "noise": 0.4}
    paths = sm.simulate(sde, truth, times, None, 4, shared={"log_rate": 0.0}, **options)
    stats = sm.statistics(sde, paths, **options)
    assert stats.names == ("start", "level") and stats.v[0, 0, 0] == pytest.approx(
        1 / 0.16, rel=1e-3
    )
    rate = np.exp(stats.sde.parameters["log_rate"])
    for t, y, found in zip(times, paths.values, sm.log_likelihood(truth, stats), strict=True):
        t, kept = t - t[0], np.exp(-rate * (t - t[0]))
        design = np.column_stack([kept, 1 - kept])
        process = np.exp(-rate * np.abs(t[:, None] - t)) - np.outer(kept, kept)
        covariance = 0.49 / (2 * rate) * process + 0.16 * np.eye(len(t))
        normal = distributions.multivariate_normal(
            design @ truth.means[0], design @ truth.covariances[0] @ design.T + covariance
        )
        assert found == pytest.approx(normal.logpdf(y), abs=1e-4)


@pytest.mark.parametrize("method", ["euler", "exact"])
def test_the_data_log_likelihood_of_the_papers_model_is_that_of_its_increments(method):
    values = np.random.default_rng(0).normal(0.3, 1, (30, 6)).cumsum(1) + np.arange(30)[
        :, None
    ] % 3 * np.arange(6)
    paths = sm.Paths.from_arrays(np.arange(6) / 2, values)
    fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(1.5), paths, method), 1)
    covariance = 1.5**2 / 2 * np.eye(5) + fit.mixture.covariances.item() / 4
    normal = distributions.multivariate_normal(np.full(5, fit.mixture.means.item() / 2), covariance)
    assert fit.data_log_likelihood == pytest.approx(normal.logpdf(np.diff(values)).sum())
    with pytest.raises(ValueError, match="U and V alone"):
        _ = sm.fit_mle(sm.Statistics(fit.stats.u, fit.stats.v), 1).data_log_likelihood


def test_euler_and_exact_agree_where_they_are_the_same_model():
    truth, random = one([0, 5, 1], np.diag([0.1, 4, 0.2])), ["sigma", "start", "drift"]
    paths = sm.simulate(sm.sdes.brownian(), truth, np.arange(6), None, 50, random=random)
    euler, filtered = (
        sm.statistics(sm.sdes.brownian(), paths, method, random=random)
        for method in ("euler", "exact")
    )
    np.testing.assert_allclose(
        sm.log_likelihood(truth, euler), sm.log_likelihood(truth, filtered), atol=0.02
    )


@pytest.mark.slow
def test_the_likelihood_and_its_gradient_pass_through_jit():
    stats = DESIGNS["growth"].reduce(DESIGNS["growth"].draw(0, 30))
    truth = DESIGNS["growth"].truth

    def total(shift, stats):
        return sm.log_likelihood(
            sm.Mixture([1], truth.means + shift, truth.covariances), stats
        ).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(0.0, stats)
    assert value == pytest.approx(total(0.0, stats), abs=0.01)
    assert slope == pytest.approx((total(1e-4, stats) - total(-1e-4, stats)) / 2e-4, rel=0.01)


def test_no_factor_promises_a_gain_at_an_absurd_rate():
    design = DESIGNS["slow decline"]
    stats = design.reduce(design.draw(0))
    usual = from_factors(stats, one([0.3, 0.03], np.diag([0.03, 4e-5])))
    for rate in (-1, 0.5, 3, 12, 24):
        for level in (20, 29):
            far = one([rate * level, rate], np.diag([(3 * rate) ** 2, (0.1 * rate) ** 2]))
            truth = sm.log_likelihood(far, stats, exact=True)
            assert (from_factors(stats, far) < np.maximum(truth, usual) + 1.5).all()
    assert sm.fit_ttmcmc(stats, draws=300, chains=2).components == 1


def test_paths_in_equilibrium_are_warned_of_and_then_give_their_rate():
    paths = DESIGNS["equilibrium"].draw(0)
    naive = sm.statistics(sm.sdes.ornstein_uhlenbeck(), paths, **NOISY)
    assert mentions(naive.warnings, "first values predict", "stationary=True")
    paths = DESIGNS["equilibrium"].draw(0, 3000)
    for options in ({"random": ["level"], "stationary": True}, {"random": ["level", "start"]}):
        stats = sm.statistics(sm.sdes.mean_reverting(), paths, noise="estimate", **options)
        assert np.exp(stats.sde.parameters["log_rate"]) == pytest.approx(0.5, rel=0.15)
        assert stats.warnings == ()


def test_the_noise_is_estimated_under_the_mixture_when_one_normal_would_bias_it():
    truth = sm.Mixture([0.5, 0.5], [0, 2.5], [0.01, 0.01])
    options = {"random": ["sigma"], "shared": {"drift": 0}, "noise": 1.0}
    paths = sm.simulate(sm.sdes.brownian(), truth, np.arange(5), 0, 1500, **options)
    stats = sm.statistics(sm.sdes.brownian(), paths, random=["sigma"], **NOISY)
    assert stats.sde.parameters["noise"] == pytest.approx(1, abs=0.07)


def test_units_change_no_estimate():
    design = DESIGNS["growth"]
    paths = design.draw(1, 80)
    other = sm.Paths.from_arrays(
        [t * 1e3 for t in paths.times], [x * 1e-4 + 1 for x in paths.values]
    )
    first, second = (design.reduce(each).sde.parameters["noise"] for each in (paths, other))
    assert second * 1e4 == pytest.approx(first, rel=0.01)


def test_the_filter_is_compiled_for_two_shapes_however_ragged_the_paths(monkeypatch):
    monkeypatch.setattr(ragged, "_SHORT", 0)
    monkeypatch.setattr(ragged, "_BRIEF", 0)
    ragged._batch.clear_cache()
    for seed, n in enumerate([20, 37]):
        DESIGNS["growth"].reduce(DESIGNS["growth"].draw(seed, n))
    assert ragged._batch._cache_size() == 2  # A narrow batch and a wide one.


@pytest.mark.parametrize(
    "sde, options, message",
    [
        (
            sm.sdes.brownian(),
            {"random": ["level"]},
            "no 'level'.*'drift', 'sigma', 'noise', 'start'",
        ),
        (sm.sdes.brownian(), {"random": ["sigma", "drift", "sigma"]}, "repeats 'sigma'"),
        (sm.sdes.brownian(), {"random": []}, "Something must differ"),
        (sm.sdes.brownian(), {"random": ["start"]}, "same first value"),
        (sm.sdes.brownian(), {"stationary": True}, "brownian has none"),
        (sm.sdes.ornstein_uhlenbeck(rate=-1), {"stationary": True}, "positive rate"),
        (sm.sdes.mean_reverting(), {"stationary": True, "random": ["start"]}, "one of the two"),
    ],
)
def test_an_impossible_model_is_refused_with_its_remedy(simulated, sde, options, message):
    with pytest.raises(ValueError, match=message):
        sm.statistics(sde, simulated, **options)


def test_an_estimated_sde_gives_the_same_noise_when_it_is_estimated_again():
    paths = DESIGNS["growth"].draw(0, 60)
    paths = sm.Paths.from_arrays(paths.times, [x / 20 for x in paths.values])
    first = DESIGNS["growth"].reduce(paths)
    again = sm.statistics(first.sde, paths, **NOISY)
    assert again.sde.parameters["noise"] == pytest.approx(first.sde.parameters["noise"], rel=0.2)
    likelihood = again.core.likelihood
    assert not likelihood.known[:, list(likelihood.random)].any()


def test_a_newcomer_that_starts_elsewhere_is_not_pulled_to_the_common_start():
    sde, truth, times = (
        sm.sdes.ornstein_uhlenbeck(0.2),
        one([2, 1], np.diag([0.2, 0.01])),
        np.arange(12) / 3,
    )
    fitted = sm.statistics(sde, sm.simulate(sde, truth, times, 0.0, 40, noise=0.2), "exact", 0.2)
    new = sm.simulate(sde, truth, times, 5.0, 3, 1, noise=0.2)
    carried, afresh = (sm.statistics(each, new, "exact", 0.2) for each in (fitted.sde, sde))
    np.testing.assert_allclose(
        *(sm.log_likelihood(truth, s, exact=True) for s in (carried, afresh))
    )


@pytest.mark.parametrize("method", ["euler", "exact"])
def test_a_short_newcomer_borrows_the_fitted_subjects_sigma(simulated, method):
    stats = sm.statistics(sm.sdes.ornstein_uhlenbeck(rate=1, per_subject=True), simulated, method)
    new = sm.Paths.from_arrays([[0.0], [0.0, 0.02]], [[0.0], [0.0, 0.1]])
    reduced = statistics_of(stats, new, None)
    np.testing.assert_allclose(reduced.sde.parameters["sigma"], 0.3, rtol=0.03)


@pytest.mark.slow
def test_the_likelihood_can_be_traced_in_one_precision_after_the_other():
    stats = DESIGNS["growth"].reduce(DESIGNS["growth"].draw(0, 30))
    total = jax.jit(lambda stats: sm.log_likelihood(DESIGNS["growth"].truth, stats).sum())
    with jax.enable_x64(True):
        wide = float(total(stats))
    assert float(total(stats)) == pytest.approx(wide, abs=0.01)


def test_factors_are_bounded(monkeypatch):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(60, 4)) * rng.lognormal(0, 1, (60, 1))).cumsum(1)
    paths, counts = sm.Paths.from_arrays(np.arange(4), values), []
    for most in (10_000, 200):
        monkeypatch.setattr(factors, "_MOST", most)
        monkeypatch.setattr(factors, "_MOST_EACH", 1)
        stats = sm.statistics(sm.sdes.brownian(), paths, random=["sigma"], checks=False)
        counts.append(len(stats.core.summary.owners))
    assert 150 < counts[1] <= 200 < counts[0]


@pytest.mark.parametrize("drift", [0, 1000])
@pytest.mark.parametrize("seed", range(4))
def test_a_random_sigma_is_found_where_a_shared_one_would_be_0(seed, drift):
    """An estimated noise must do as well as any given one."""
    rng = np.random.default_rng(seed)
    sizes, times = rng.lognormal(size=(60, 1)), np.arange(4.0)
    paths = sm.Paths.from_arrays(times, rng.normal(4 * sizes + drift * times, sizes))

    def maximum(noise):
        sde, random = sm.sdes.brownian(), ["start", "sigma"]
        model = specified_model(sde, (), method="exact", noise=noise, random=random)
        return maximise_one_normal(make_problem(model.for_subjects(paths.subjects), paths))[0]

    assert maximum("estimate").log_likelihood > maximum(0.0).log_likelihood - 0.5
