import numpy as np
import pytest
from scipy import stats as distributions

import sdemix_jax as sm
from tests.cases import TWO_GROUPS, mentions

ONE = sm.Mixture([1], [[2, 2]], [np.diag([0.4, 0.2]) ** 2])
TWO = sm.Mixture([0.5, 0.5], [[0, 1.6], [5, 2.4]], [np.diag([0.3, 0.15]) ** 2] * 2)


def dense_log_likelihood(t, y, alpha, rate, sigma, noise):
    """The joint normal of a path given its first point, with no filter."""
    t, decay = t[1:] - t[0], np.exp(-rate * (t[1:] - t[0]))
    gaps, sums = np.abs(t[:, None] - t), t[:, None] + t
    process = (
        (np.exp(-rate * gaps) - np.exp(-rate * sums)) / (2 * rate) if rate else (sums - gaps) / 2
    )
    mean = y[0] * decay + alpha * ((1 - decay) / rate if rate else t)
    covariance = sigma**2 * process + noise**2 * (np.outer(decay, decay) + np.eye(len(t)))
    return distributions.multivariate_normal(mean, covariance).logpdf(y[1:])


@pytest.mark.parametrize("noise", [0.0, 0.2])
@pytest.mark.parametrize(
    "name, rate", [("brownian", 0), ("geometric", 0), ("ornstein_uhlenbeck", 1.5)]
)
def test_u_and_v_are_exact_at_irregular_times(name, rate, noise):
    sde = getattr(sm.sdes, name)(0.4, **({"rate": rate} if rate else {}))
    times = [np.random.default_rng(k).random(k).cumsum() for k in (9, 2, 15)]
    paths = sm.simulate(sde, TWO_GROUPS, times, 1.0, 3, 0, noise=noise)
    stats = sm.statistics(sde, paths, "exact", noise)
    for t, x, u, v in zip(times, paths.values, stats.u[:, 0], stats.v[:, 0, 0], strict=True):
        y, shift = (np.log(x), 0.08) if name == "geometric" else (x, 0)
        low, zero, high = (
            dense_log_likelihood(t, y, phi - shift, rate, 0.4, noise) for phi in (-1, 0, 1)
        )
        assert (u, v) == pytest.approx(((high - low) / 2, 2 * zero - high - low))


@pytest.mark.parametrize("truth", [ONE, TWO], ids=["one group", "two groups"])
@pytest.mark.parametrize(
    "times, noise, warning",
    [(np.arange(41) * 0.5, 0.0, "too coarse"), (np.arange(1001) * 0.01, 0.1, "measurement noise")],
)
@pytest.mark.slow
def test_the_exact_method_is_right_where_euler_is_wrong_and_warns(truth, times, noise, warning):
    paths = sm.simulate(sm.sdes.ornstein_uhlenbeck(0.5), truth, times, 4.0, 200, 0, noise=noise)
    rough = sm.statistics(sm.sdes.ornstein_uhlenbeck(), paths, "euler")
    assert (
        mentions(rough.warnings, warning, "method='exact'")
        and abs(rough.sde.parameters["sigma"] - 0.5) > 0.1
    )
    stats = sm.statistics(
        sm.sdes.ornstein_uhlenbeck(), paths, "exact", "estimate" if noise else 0.0
    )
    assert stats.sde.parameters == pytest.approx(
        {"sigma": 0.5} | ({"noise": noise} if noise else {}), rel=0.05
    )
    fit = sm.fit_ttmcmc(stats, draws=400)
    assert fit.components == len(truth.weights) and stats.warnings == ()
    assert fit.effects().xs("rate", level="effect")["estimate"].mean() == pytest.approx(2, rel=0.05)


def test_the_gaussian_fit_gives_the_posterior_that_quadrature_gives():
    times = np.arange(41) * 0.5
    paths = sm.simulate(sm.sdes.ornstein_uhlenbeck(0.5), ONE, times, 4.0, 50, 1)
    stats = sm.statistics(sm.sdes.ornstein_uhlenbeck(0.5), paths, "exact")
    grid = np.stack(np.meshgrid(np.linspace(0, 4, 120), np.linspace(1, 3, 120)), -1).reshape(-1, 2)
    prior, decay = (
        distributions.multivariate_normal(ONE.means[0], ONE.covariances[0]),
        np.exp(-grid[:, 1:] / 2),
    )
    for x, u, v in zip(paths.values[:8], stats.u, stats.v, strict=False):
        step = distributions.norm(
            x[:-1] * decay + grid[:, :1] / grid[:, 1:] * (1 - decay),
            np.sqrt(0.125 * (1 - decay**2) / grid[:, 1:]),
        )
        weights = np.exp(step.logpdf(x[1:]).sum(1) + prior.logpdf(grid))
        covariance = np.linalg.inv(v + np.linalg.inv(prior.cov))
        spread = np.sqrt(np.diag(np.cov(grid.T, aweights=weights)))
        offset = covariance @ (u + np.linalg.solve(prior.cov, prior.mean)) - np.average(
            grid, 0, weights
        )
        assert np.abs(offset / spread).max() < 0.1
        np.testing.assert_allclose(np.sqrt(np.diag(covariance)), spread, rtol=0.05)


def test_each_subjects_sigma_is_found_beneath_shared_noise():
    rng, sigma = np.random.default_rng(0), np.linspace(0.5, 2, 12)
    values = (sigma[:, None] * rng.standard_normal((12, 1500))).cumsum(1) + rng.normal(
        0, 0.7, (12, 1500)
    )
    stats = sm.statistics(
        sm.sdes.brownian(per_subject=True),
        sm.Paths.from_arrays(np.arange(1500), values),
        "exact",
        "estimate",
    )
    np.testing.assert_allclose(stats.sde.parameters["sigma"], sigma, rtol=0.12)
    assert stats.sde.parameters["noise"] == pytest.approx(0.7, rel=0.04)


def test_noise_in_a_common_start_is_not_taken_for_mean_reversion():
    sde, truth = sm.sdes.ornstein_uhlenbeck(1.0), sm.Mixture([1], [[1, 1]], [np.diag([0.09, 0.01])])
    paths = sm.simulate(sde, truth, np.arange(13) * 0.2, 0.0, 1500, 0, noise=0.5)
    assert sm.statistics(sde, paths, "exact", 0.5).sde.core.reference.mean[1] == pytest.approx(
        1, abs=0.12
    )
