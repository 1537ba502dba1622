"""Importance sampling over six nonlinear effects, against plain Monte Carlo."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import special, stats

import sdemix_jax as sm
from sdemix_jax.marginal import integration, rules
from sdemix_jax.marginal.model_likelihood import likelihood_of
from sdemix_jax.mixture.linalg import namespace
from sdemix_jax.model.model import Model, Reference
from sdemix_jax.model.processes.linear import LinearProcess
from sdemix_jax.model.processes.process import LinearSystem
from sdemix_jax.model.sde import as_sde

MEAN, COVARIANCE = np.log([4.0, 2, 1, 2, 0.5, 0.1]), 0.3**2 * np.eye(6)
TIMES, NOISE, N = np.array([0, 0.2, 0.5, 1, 2, 4, 8]), 0.15, 12


@dataclass(frozen=True, kw_only=True)
class ThreePools(LinearProcess):
    """The marker gathers what three hidden pools lose, each with a size and a rate of its own."""

    hidden_names = "first", "second", "third"

    def natural(self, p):
        return [namespace(each).exp(each) for each in self.effects_in(p)]

    def system(self, p):
        rates = self.natural(p)[3:]
        losses = [[0, *(-rate * (i == j) for j in range(3))] for i, rate in enumerate(rates)]
        return LinearSystem([[0, *rates], *losses], [0] * 4, [[0] * 4] * 4)

    def hidden_start(self, p):
        return self.natural(p)[:3], [0.0] * 3


POOLS = Model.of(ThreePools(effects=tuple(f"log_{j}" for j in range(6))), sigma=0.0)


@pytest.fixture(scope="module")
def paths():
    truth = sm.Mixture([1], [MEAN], [COVARIANCE])
    return sm.simulate(as_sde(POOLS), truth, TIMES, 0.0, N, noise=NOISE)


@pytest.fixture(scope="module")
def likelihood(paths):
    model = replace(POOLS.with_noise(NOISE), method="exact", first_moments=np.array([[0, -1.0]]))
    return likelihood_of(model, paths)


@pytest.fixture(scope="module")
def by_monte_carlo(paths):
    """The changes since the first value are normal around a closed form."""
    natural = np.exp(np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 600_000))
    courses = sum(natural[:, [j]] * -np.expm1(-natural[:, [3 + j]] * TIMES[1:]) for j in range(3))
    law = stats.multivariate_normal(cov=NOISE**2 * (1 + np.eye(6)))
    each = (law.logpdf(x[1:] - x[0] - courses) for x in paths.values)
    return np.array([special.logsumexp(logs) - np.log(len(logs)) for logs in each])


def errors(likelihood, expected, order):
    normal = integration.component(likelihood, MEAN, COVARIANCE)
    return np.abs(integration.log_integral(likelihood, normal, order) - expected)


def test_the_integral_is_that_of_monte_carlo_which_one_node_misses(
    likelihood, by_monte_carlo, monkeypatch
):
    usual = errors(likelihood, by_monte_carlo, rules.order_for(likelihood))
    precise = errors(likelihood, by_monte_carlo, rules.order_for(likelihood, precise=True))
    monkeypatch.setattr(integration, "MANY", 7)
    monkeypatch.setattr(rules, "_nodes", lambda k, order: (np.zeros((1, k)), np.zeros(1)))
    assert usual.mean() < 0.04 and precise.mean() < 0.03
    assert errors(likelihood, by_monte_carlo, 1).mean() > 2 * usual.mean()


def test_subjects_with_few_effective_draws_are_found(likelihood):
    def scant(covariance):
        return integration.has_scant_draws(likelihood, Reference(MEAN, covariance, covariance))

    # So wide a population leaves the pools free to swap places.
    assert not scant(COVARIANCE).any() and scant(100 * COVARIANCE).mean() > 0.5
