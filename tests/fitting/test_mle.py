import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.optimize import approx_fprime, minimize
from scipy.stats import multivariate_normal

import sdemix_jax as sm
from tests.cases import OU, TWO_GROUPS, TWO_GROUPS_2D, mentions, sample


def equal_precision(estimates, v=4.0):
    return sm.Statistics(v * estimates, np.full(len(estimates), v))


@pytest.mark.parametrize("number", range(1, 11))
@pytest.mark.slow
def test_reaches_the_reference_maxima(study, number):
    stats, _, values = study(number)
    for m, best in enumerate(values["best_log_likelihood_found_m1_to_m3"], 1):
        fit = sm.fit_mle(stats, m)
        assert fit.log_likelihood > best - 0.01
        assert fit.log_likelihood == pytest.approx(
            sm.log_likelihood(fit.mixture, stats).sum(), abs=1e-3
        )


@pytest.mark.parametrize("method", ["lbfgs", "em"])
def test_one_component_has_its_closed_form_with_both_kinds_of_error(method):
    x = np.random.default_rng(0).standard_t(5, 100)
    fit = sm.fit_mle(equal_precision(x), 1, method=method)
    sd, table = np.sqrt(x.var() - 0.25), fit.summary().loc[1]
    np.testing.assert_allclose(table["estimate"], [1, x.mean(), sd], rtol=1e-3)
    np.testing.assert_allclose(
        table["std_error"], [0, x.std() / 10, x.var() / np.sqrt(200) / sd], rtol=1e-3
    )
    robust = fit.summary(sandwich=True).loc[(1, "sd[phi]"), "std_error"]
    assert robust == pytest.approx(((x - x.mean()) ** 2).std() / 10 / (2 * sd), rel=1e-3)
    assert (fit.parameters, fit.starts_at_best) == (2, fit.starts)
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + 2 * np.log(100))


@pytest.mark.parametrize("method", ["lbfgs", "em"])
@pytest.mark.slow
def test_a_fixed_effect_is_shared_and_scipy_finds_no_higher_point(method):
    truth = sm.Mixture([0.5, 0.5], [[0, 1], [5, 1]], [np.diag([1.0, 0])] * 2)
    stats = sample(truth, 100, 0)
    fit = sm.fit_mle(stats, 2, fixed="phi2", method=method)

    def loss(x):
        mixture = sm.Mixture(
            [x[0], 1 - x[0]], [[x[1], x[3]], [x[2], x[3]]], [np.diag([s**2, 0]) for s in x[4:]]
        )
        return -sm.log_likelihood(mixture, stats).sum()

    best = optimize.minimize(loss, [0.5, 0, 5, 1, 1, 1], bounds=[(0.1, 0.9)] + [(None, None)] * 5)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3) and fit.parameters == 6
    assert (
        fit.mixture.means[0, 1] == fit.mixture.means[1, 1]
        and not fit.mixture.covariances[:, 1].any()
    )
    assert fit.summary().loc[(1, "sd[phi2]"), "note"] == "fixed effect" and fit.boundary == []


@pytest.mark.slow
def test_two_effects_in_any_units_with_intervals_in_range():
    stats, units = sample(TWO_GROUPS_2D, 100, 1), np.array([1e4, 1e-3])
    fit = sm.fit_mle(stats, 2)
    scaled = sm.fit_mle(sm.Statistics(stats.u / units, stats.v / np.outer(units, units)), 2)
    columns, factors = (
        ["estimate", "std_error", "lower", "upper"],
        np.tile([1, *units, *units, 1], 2),
    )
    np.testing.assert_allclose(
        scaled.summary()[columns], fit.summary()[columns].mul(factors, axis=0), rtol=2e-3
    )
    table = fit.summary(level=0.999999)
    assert (table.filter(like="corr", axis=0)[["lower", "upper"]].abs() < 1).all(axis=None)
    assert (table.filter(like="sd", axis=0)["lower"] > 0).all()
    diagonal = sm.fit_mle(stats, 2, covariance="diagonal")
    assert (
        diagonal.parameters == fit.parameters - 2 == 9
        and not diagonal.mixture.covariances[:, 0, 1].any()
    )


def test_a_zero_variance_is_named_and_gets_no_error():
    fit = sm.fit_mle(equal_precision(np.random.default_rng(0).normal(0, 0.3, 100)), 1)
    row = fit.summary().loc[(1, "sd[phi]")]
    assert row["estimate"] == 0 and row["std_error"] is pd.NA and "zero variance" in row["note"]
    assert fit.summary().loc[(1, "mean[phi]"), "std_error"] == pytest.approx(0.05)


@pytest.mark.slow
def test_the_neuron_results_are_reproduced(shared):
    stats = sm.statistics(
        sm.sdes.ornstein_uhlenbeck(), sm.read_paths(shared / "data/neuron.csv.gz"), "euler"
    )
    assert stats.sde.parameters["sigma"] == pytest.approx(0.01366, rel=0.005)
    assert mentions(stats.warnings, "sigma differs")
    mixture = sm.fit_mle(stats, 1, covariance="diagonal").mixture
    np.testing.assert_allclose(mixture.means[0], [0.380, 37.7], rtol=0.005)
    np.testing.assert_allclose(np.sqrt(np.diag(mixture.covariances[0])), [0.059, 1.3], rtol=0.15)
    full = sm.fit_mle(stats, 1)
    assert mentions(full.warnings, "boundary", "correlation of -1")
    assert full.summary().loc[(1, "corr[input, rate]"), "std_error"] is pd.NA


@pytest.mark.parametrize(
    "stats, m",
    [
        (equal_precision(np.ones(100)), 2),
        (equal_precision(np.array([0.0, 5.0])), 2),
        (equal_precision(np.random.default_rng(0).normal(size=100)), 6),
    ],
    ids=["identical subjects", "two subjects", "too many components"],
)
@pytest.mark.slow
def test_hopeless_fits_warn_and_hold_no_nan(stats, m):
    for fit in (sm.fit_mle(stats, m), sm.fit_nuts(stats, m, chains=2, draws=100, warmup=100)):
        assert fit.core.all_warnings() and "nan" not in repr(fit).lower()
        for table in (fit.summary()["estimate"], fit.memberships(), fit.effects()):
            assert np.isfinite(table.to_numpy(float)).all()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sm.fit_mle(equal_precision(np.ones(2)), 3), "2 subjects"),
        (lambda: sm.fit_mle(sm.Statistics([0, 0], [0, 0]), 1), "say nothing"),
        (lambda: sm.fit_mle(equal_precision(np.ones(9)), 1, fixed="x"), "`fixed` holds 'x'"),
        (lambda: sm.fit_mle(equal_precision(np.ones(9)), 1.5), "whole number"),
    ],
)
def test_impossible_fits_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bic_and_the_bootstrap_find_two_groups(stats):
    selection = sm.select_components(stats, 3, bootstrap=39, starts=8)
    assert selection.best.components == 2 and list(selection.table["parameters"]) == [3, 6, 9]
    assert selection.table.loc[2, "p_value"] == 1 / 40 and selection.table.loc[3, "p_value"] > 0.05


def test_information_and_divergence_have_their_closed_forms_for_brownian_motion():
    design, total = (np.linspace(0, 2, 5), 0.0, 1000), 0.5 + 1 / 2  # ω² + σ²/T
    sde, truth = sm.sdes.brownian(1.0), sm.Mixture([1], [0], [0.5])
    expected = 1000 * np.diag([1 / total, 2 * 0.5 / total**2])
    np.testing.assert_allclose(
        sm.theory.expected_information(sde, truth, *design), expected, rtol=0.08, atol=40
    )
    found = sm.theory.kl_divergence(sde, truth, sm.Mixture([1], [0.6], [1.5]), *design)
    assert abs(found.value - 0.5 * (np.log(2) + (1 + 0.36) / 2 - 1)) < 4 * found.error < 0.02


def test_the_standardised_posterior_is_near_standard_normal():
    stats = sm.statistics(OU, sm.simulate(OU, TWO_GROUPS, np.linspace(0, 4, 101), 0.0, 2000, 0))
    psi = sm.theory.standardised_posterior(sm.fit_ttmcmc(stats, draws=800), sm.fit_mle(stats, 2))
    np.testing.assert_allclose(psi.mean(), 0, atol=0.3)
    np.testing.assert_allclose(psi.cov(), np.eye(5), atol=0.25)


def test_the_divergence_on_a_coarse_design_uses_the_exact_likelihood():
    truth, other = sm.Mixture([1], [1], [0]), sm.Mixture([1], [0.8], [0])
    found = sm.theory.kl_divergence(OU, truth, other, np.arange(4.0), 0.0, 5000)
    expected = 3 * (0.2 * (1 - np.exp(-1))) ** 2 / (0.09 * (1 - np.exp(-2)))
    assert abs(found.value - expected) < 4 * found.error < 0.05


@pytest.mark.slow
def test_equal_covariances_reach_the_maximum_and_the_errors_that_scipy_finds():
    rng, n = np.random.default_rng(0), 200
    x = np.array([[0, 0], [4, 1]])[rng.integers(2, size=n)] + rng.normal(0, [1.1, 0.7], (n, 2))
    stats = sm.Statistics(x / 0.09, np.tile(np.eye(2) / 0.09, (n, 1, 1)))

    def loss(p):
        covariance = np.outer(p[5:7], p[5:7]) * [[1, p[7]], [p[7], 1]] + 0.09 * np.eye(2)
        first, second = (multivariate_normal.pdf(x, mean, covariance) for mean in (p[1:3], p[3:5]))
        return -np.log(p[0] * first + (1 - p[0]) * second).sum()

    bounds = [(0.1, 0.9), *[(None, None)] * 6, (-0.9, 0.9)]
    best = minimize(loss, [0.5, 0, 0, 4, 1, 1, 0.7, 0], bounds=bounds, tol=1e-12).x
    errors = np.sqrt(
        np.diag(np.linalg.inv(approx_fprime(best, lambda p: approx_fprime(p, loss, 1e-4), 1e-4)))
    )
    for method in ("lbfgs", "em"):
        fit = sm.fit_mle(stats, 2, covariance="equal", method=method, starts=4)
        first, second = (fit.summary().loc[k] for k in (1, 2))
        assert fit.parameters == 8
        np.testing.assert_allclose(second["estimate"][1:], best[3:], atol=2e-3)
        np.testing.assert_allclose(second["std_error"][1:].astype(float), errors[3:], rtol=0.02)
        np.testing.assert_allclose(first["estimate"][3:], second["estimate"][3:])
