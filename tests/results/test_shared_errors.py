"""Intervals allow for the error in what subjects share."""

import numpy as np
import pytest
from scipy import optimize
from scipy import stats as distributions

import sdemix_jax as sm
from benchmarks.interval_designs import DESIGNS, LINE, bump_columns, bumps, sexes
from benchmarks.intervals import holds
from benchmarks.short_designs import NOISY
from sdemix_jax.results import stored_result
from tests.cases import OU

WANDERING = DESIGNS["σ and noise"]


def dense_errors(log_likelihood, near):
    """The maximum and its standard errors, by SciPy and central differences."""
    best = optimize.minimize(lambda x: -log_likelihood(x), near, method="BFGS").x
    steps = 1e-3 * np.eye(len(best))
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [
        [sum(p * q * log_likelihood(best + p * a + q * b) for p, q in signs) for b in steps]
        for a in steps
    ]
    return best, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)))


def lines(values, mean, sds, correlation, sigma, noise):
    t = np.arange(values.shape[1])
    design = np.column_stack([np.ones(len(t)), t])
    effects = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
    covariance = design @ effects @ design.T + sigma**2 * np.minimum.outer(t, t)
    covariance += noise**2 * np.eye(len(t))
    return distributions.multivariate_normal.logpdf(values, design @ mean, covariance)


@pytest.fixture(scope="module")
def wandering():
    stats = WANDERING.statistics(0)
    fit, values = sm.fit_mle(stats, 1, starts=1), np.array(stats.paths.values)
    near = np.r_[fit.summary()["estimate"][1:], fit.shared_summary()["estimate"]]
    return fit, dense_errors(lambda x: lines(values, x[:2], x[2:4], *x[4:]).sum(), near)[1]


def test_the_errors_of_the_maximum_are_those_of_the_whole_dense_likelihood(wandering):
    fit, errors = wandering
    found = np.r_[fit.summary()["std_error"][1:], fit.shared_summary()["std_error"]]
    np.testing.assert_allclose(found, errors, rtol=0.04)


@pytest.mark.parametrize("method", ["ttmcmc", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_samplers_give_those_errors_too_and_would_not_by_themselves(wandering, method):
    stats, errors = wandering[0].stats, wandering[1]
    fit = sm.fit_ttmcmc(stats, draws=600) if method == "ttmcmc" else sm.fit_nuts(stats, 1)
    found = np.r_[fit.summary(1)["std_error"][1:], fit.shared_summary()["std_error"]]
    np.testing.assert_allclose(found, errors, rtol=0.15)
    widths = [np.ptp(fit.density([1.0], effects="drift").iloc[0, 1:])]
    vars(fit.core)["shared_errors"] = None
    assert fit.summary(1).loc[1].loc["sd[drift]", "std_error"] < 0.8 * errors[3]
    assert np.ptp(fit.density([1.0], effects="drift").iloc[0, 1:]) < 0.8 * widths[0]


def test_the_errors_under_two_components_and_a_covariate_are_the_dense_ones():
    frame = sexes(3, tied=True)
    frame["value"] += np.random.default_rng(0).normal(0, 0.3, 200).repeat(6) * frame["time"]
    values, male = frame["value"].to_numpy().reshape(200, 6), frame["sex"][::6].to_numpy() == "M"
    paths = sm.Paths.from_frame(frame, value="value", covariates="sex")
    stats = sm.statistics(sm.sdes.brownian(0), paths, adjust="sex", **LINE)
    fit = sm.fit_mle(stats, 2, starts=4)

    def log_likelihood(x):
        own = values - x[-2] * (male - male.mean())[:, None]
        first, second = (lines(own, p[:2], p[2:4], p[4], 0, x[-1]) for p in (x[1:6], x[6:11]))
        return np.logaddexp(np.log(x[0]) + first, np.log1p(-x[0]) + second).sum()

    tables = fit.summary().drop((2, "weight")), fit.coefficients(), fit.shared_summary()
    estimates, found = (np.concatenate([t[c] for t in tables]) for c in ("estimate", "std_error"))
    best, errors = dense_errors(log_likelihood, estimates)
    assert (np.abs(estimates - best) < 0.1 * errors).all()
    np.testing.assert_allclose(found, errors, rtol=0.05)


def test_a_well_observed_subject_is_known_no_better_than_its_covariates_coefficient(monkeypatch):
    frame = sexes(4, n=40)
    paths = sm.Paths.from_frame(frame, value="value", covariates="sex")
    stats = sm.statistics(sm.sdes.brownian(), paths, adjust="sex", **NOISY | LINE)

    def width():
        fit = sm.fit_ttmcmc(stats, chains=1, draws=300)
        starts = fit.effects().xs("start", level=1)
        return ((starts["upper"] - starts["lower"]) ** 2).mean() / 3.92**2, fit

    whole, fit = width()
    monkeypatch.setattr(stored_result, "effect_moves", lambda *_: None)
    added = (frame["sex"] == "M").var() * fit.coefficients()["std_error"].item() ** 2
    assert whole - width()[0] == pytest.approx(added, rel=0.25)


def test_a_curves_course_is_as_uncertain_as_the_mean_of_its_values():
    paths = bumps(0)
    stats = sm.statistics(sm.sdes.curve([2, 3, 4, 5, 6], shapes=1, sigma=0), paths)
    fits = [sm.fit_mle(stats, 1, seed=seed) for seed in range(6)]  # One's draws leave 4% of error.
    fit, course = fits[0], sum(each.group_summary().loc[1].iloc[1:] for each in fits) / len(fits)
    shape = fit.stats.sde.core.process.courses.columns(np.arange(0.0, 9, 2))[:, 0, 1]
    variances = shape**2 * fit.mixture.covariances.item() + fit.stats.sde.parameters["noise"] ** 2
    errors = (course["upper"] - course["lower"]) / 3.92
    np.testing.assert_allclose(errors, np.sqrt(variances / 200), rtol=0.06)
    truth = dict(zip(course.index, bump_columns(np.arange(0.0, 9, 2))[0], strict=True))
    assert sum(holds(course, truth).values()) >= 4


def test_a_known_sigma_adds_nothing_and_an_estimated_one_has_its_textbook_error(simulated, fits):
    known = sm.fit_mle(sm.statistics(OU, simulated), 2)
    assert known.core.shared_errors is None and known.shared_summary().empty
    assert known.coefficients().empty
    for fit in fits.values():
        sigma = fit.shared_summary().loc["sigma"]
        assert sigma["std_error"] == pytest.approx(0.3 / np.sqrt(2 * 100 * 199), rel=0.03)


def test_a_shared_gamma_has_the_error_of_a_regression_of_log_squares():
    truth = sm.Mixture([1], [[1.0, -0.3]], [np.diag([0.04, 0.001])])
    paths = sm.simulate(sm.sdes.ckls(0.2, 0.7), truth, np.linspace(0, 4, 201), 0.5, 40, 0)
    fit = sm.fit_ttmcmc(sm.statistics(sm.sdes.ckls(per_subject=False), paths), chains=1, draws=100)
    logs = np.log(np.array(paths.values)[:, :-1])
    error = fit.shared_summary().loc["gamma", "std_error"]
    assert error == pytest.approx(1 / np.sqrt(2 * logs.size * logs.var()), rel=0.1)


def test_an_sde_that_was_estimated_elsewhere_is_taken_as_known(wandering):
    known = wandering[0].stats.sde
    stats = sm.statistics(known, WANDERING.draw(1), "exact", known.parameters["noise"])
    assert sm.fit_mle(stats, 1, starts=1).shared_summary().empty


@pytest.mark.slow
def test_the_drifts_sd_is_covered_and_is_not_with_sigma_and_the_noise_taken_as_known():
    held = []
    for seed in range(60):
        fit = sm.fit_mle(WANDERING.statistics(seed), 1, starts=1)
        whole = holds(fit.summary().loc[1], {"sd[drift]": 0.7})
        vars(fit.core)["shared_errors"] = None
        held.append([*whole.values(), *holds(fit.summary().loc[1], {"sd[drift]": 0.7}).values()])
    assert np.mean(held, 0)[0] >= 0.9 > np.mean(held, 0)[1]
