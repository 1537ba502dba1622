"""Against the likelihood of a variance, integrated on a dense grid."""

import numpy as np
import pytest
from scipy import special, stats

import sdemix_jax as sm
from sdemix_jax.marginal import calibration
from sdemix_jax.mixture.gaussian_factors import Evidence, Factors
from sdemix_jax.mixture.likelihood import log_density, log_joint


def test_the_slopes_are_those_of_the_changes():
    rng = np.random.default_rng(0)
    terms = Evidence(np.triu(rng.normal(size=(5, 3, 3))), rng.normal(size=(5, 3)))
    before, root = Factors(terms, np.zeros(5), np.arange(5), terms), rng.normal(size=(3, 3))
    mean, covariance, changes = rng.normal(size=3), root @ root.T, 1e-6 * rng.normal(size=(5, 10))
    after = calibration._moved(before, changes)
    moves = after.log_weights + np.subtract(
        *(log_density(each.terms, mean, covariance) for each in (after, before))
    )
    slopes = calibration._slopes(terms, mean[None], covariance[None])[0]
    np.testing.assert_allclose((slopes * changes).sum(1), moves, rtol=1e-3)


def test_factors_come_closer_at_other_draws_and_stay_close_elsewhere():
    rng, grid = np.random.default_rng(0), np.linspace(-6, 6, 2001)
    steps = rng.normal(size=(200, 3)) * np.exp(rng.choice([-0.7, 0.7], (200, 1)))
    paths = sm.Paths.from_arrays(np.arange(4), np.pad(steps.cumsum(1), [(0, 0), (1, 0)]))
    found = sm.statistics(sm.sdes.brownian(), paths, random=["sigma"], checks=False)
    residuals = steps - found.sde.parameters["drift"]
    on_grid = stats.norm.logpdf(residuals[..., None], 0, np.exp(grid)).sum(1)
    on_grid += np.log(grid[1] - grid[0]) - found.core.log_constants[:, None]

    def exact(parts):
        priors = stats.norm.logpdf(grid, parts[1], np.sqrt(parts[2][:, 0]))
        return special.logsumexp(on_grid[:, None] + priors, -1) + np.log(parts[0])

    def errors(summary, mixtures):
        each = [[exact(parts), log_joint(summary, *parts)] for parts in mixtures]
        return np.subtract(*special.logsumexp(each, -1).swapaxes(0, 1))

    draws = [
        (np.full(2, 0.5), rng.normal([[-0.7], [0.7]], 0.1), rng.uniform(0.01, 0.1, (2, 1, 1)))
        for _ in range(28)
    ]
    rough = found.core.summary
    better = calibration.calibrated(rough, draws[:8], list(map(exact, draws[:8])))
    before, after = (errors(each, draws[8:]) for each in (rough, better))
    assert len(better.owners) == len(rough.owners)
    assert np.abs(after).mean() < np.abs(before).mean() / 3
    assert after.sum(1).std() < before.sum(1).std() / 2
    wide = [(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))]
    assert errors(better, wide) == pytest.approx(0, abs=0.15)


@pytest.mark.parametrize("distance", [1e6, 1e100], ids=["loses the ridge", "overflows"])
def test_a_subject_far_from_every_component_spoils_no_factor(distance):
    terms = Evidence(np.ones((2, 1, 1)), np.array([[0.5], [distance]]))
    rough = Factors(terms, np.zeros(2), np.arange(2), terms)
    draw = np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))
    exact = log_joint(rough, *draw) + 0.1
    better = calibration.calibrated(rough, [draw] * 2, [exact] * 2)
    np.testing.assert_allclose(log_joint(better, *draw), exact, rtol=1e-14, atol=1e-3)
