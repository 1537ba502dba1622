"""What makes many subjects cheap: one probed in each cell, and a guess at each mode."""

import numpy as np
import pytest

import sdemix_jax as sm
from benchmarks import tracks
from sdemix_jax.marginal import factors
from sdemix_jax.marginal import integration as quadrature
from sdemix_jax.mixture.cells import Cells
from sdemix_jax.mixture.likelihood import log_likelihoods

SLOW = np.ones(1), np.array([[-1.15]]), np.array([[[0.01]]])
FAST = np.ones(1), np.array([[1.15]]), np.array([[[0.01]]])


def errors(core, summary):
    """Of each subject's likelihood under each true group, as a share of the larger."""
    exact = np.hstack([quadrature.exact_log_joint(core.likelihood, p, 29) for p in (SLOW, FAST)])
    found = np.transpose([log_likelihoods(summary, p) + core.log_constants for p in (SLOW, FAST)])
    top = exact.max(1, keepdims=True)
    return np.abs(np.exp(found - top) - np.exp(exact - top)).max(1)


def test_subjects_that_were_not_probed_get_factors_that_hold(monkeypatch):
    probed, fewest = [], factors._fewest_factors

    def counted(likelihood, *rest):
        probed.append(len(likelihood.known))
        return fewest(likelihood, *rest)

    monkeypatch.setattr(factors, "_fewest_factors", counted)
    paths = tracks.draw(2, 0, 1200)
    core = sm.statistics(sm.sdes.brownian(), paths, checks=False, **tracks.OPTIONS).core
    assert sum(probed) < 400
    found = errors(core, core.summary)
    assert found.mean() < 0.01 and np.quantile(found, 0.99) < 0.03
    assert errors(core, core.evidence).mean() > 0.05  # One factor each would not do.


def test_each_cell_is_stood_for_by_a_member_and_a_far_subject_keeps_its_own():
    places = np.r_[np.random.default_rng(0).normal(size=(5000, 2)), [[9.0, 9.0]]]
    cells = Cells.of(places, 100)
    assert 50 < len(cells.sizes) <= 100 and cells.sizes[cells.labels[-1]] == 1
    assert (cells.labels[cells.representatives] == np.arange(len(cells.sizes))).all()
    assert np.abs(places - places[cells.representatives[cells.labels]]).max() < 1


@pytest.mark.parametrize("random", [["start", "level", "sigma"], ["level", "log_rate", "sigma"]])
def test_a_factor_points_to_the_mode_and_leaves_the_integral_alone(random):
    means = {"start": 1.0, "level": 2.0, "log_rate": -1.0, "sigma": -1.0}
    truth = sm.Mixture([1], [[means[name] for name in random]], [0.06 * np.eye(3) + 0.03])
    shared = {"log_rate": -1.0} if "start" in random else {}
    sde, x0 = sm.sdes.mean_reverting(), None if "start" in random else 0.0
    paths = sm.simulate(sde, truth, np.arange(60.0), x0, 12, random=random, shared=shared)
    stats = sm.statistics(sde, paths, "exact", random=random, checks=False)
    likelihood, (mean, covariance, _) = stats.core.likelihood, stats.sde.core.reference
    plain = quadrature.component(likelihood, mean + 0.1, covariance)
    guided = quadrature.guided(likelihood, plain, stats.core.evidence)
    mode = quadrature.find_mode(likelihood, plain)
    assert np.abs(guided.near.centre - mode.centre).max() < 0.3 < np.abs(mode.centre).max() / 3
    np.testing.assert_allclose(guided.near.root, mode.root, atol=0.15)
    both = (quadrature.log_integral(likelihood, normal, 7) for normal in (plain, guided))
    np.testing.assert_allclose(*both, atol=2e-3)
