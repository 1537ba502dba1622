"""Each family against SciPy, and expectation propagation against brute force."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import sdemix_jax as sm
from sdemix_jax.model.catalogue import FAMILY_NAMES
from sdemix_jax.model.families.continuous import Normal, Student
from sdemix_jax.model.families.discrete import Binary, NegativeBinomial, Ordinal, Poisson
from sdemix_jax.model.families.family import FAMILIES
from sdemix_jax.model.families.tilted_moments import Cavity, Interval
from tests.marginal.test_zeros_and_shares import LAWS as OTHER_LAWS

NOISE, CUTS = 0.6, np.array([-np.inf, 0, 1.2, 3, np.inf])


def rated(eta):
    chances = np.diff(special.expit(CUTS - eta))
    return stats.rv_discrete(values=(range(4), chances / chances.sum()))


LAWS = {
    "normal": (Normal(), lambda eta: stats.norm(eta, NOISE)),
    "student": (Student(3.0), lambda eta: stats.t(3, eta, NOISE)),
    "poisson": (Poisson(), lambda eta: stats.poisson(np.exp(eta))),
    "negative_binomial": (
        NegativeBinomial(2.5),
        lambda eta: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(eta))),
    ),
    "binary": (Binary((0.0, 1.0)), lambda eta: stats.bernoulli(special.expit(eta))),
    "ordinal": (Ordinal((0.0, 1.0, 2.0, 3.0), (0.0, 1.2, 3.0)), rated),
}


def chance(name, value, side, eta):
    family, law = LAWS[name][0], LAWS[name][1](eta)
    if side:
        return law.cdf(value) if side < 0 else law.sf(value - family.is_rounded)
    return law.pmf(value) if family.is_rounded else law.pdf(value)


def test_the_command_knows_every_family():
    ours = [name for name, each in FAMILIES.items() if each.__module__.startswith("sdemix_jax")]
    assert sorted(ours) == sorted(FAMILY_NAMES) == sorted({*LAWS, *OTHER_LAWS})


@pytest.mark.parametrize("side", [0, -1, 1])
@pytest.mark.parametrize("name", LAWS)
def test_tilted_moments_are_scipys(name, side):
    family, mean, sd, grid = LAWS[name][0], -0.4, 0.9, np.linspace(-7, 6, 131)
    seen = family.bounds(np.array([1.0]), np.array([side]))
    found = family.marginal(
        seen,
        Cavity(np.array([mean]), np.array([sd**2])),
        np.array([NOISE**2 if family.has_noise else 1.0]),
    )
    weights = np.array([chance(name, 1, side, eta) for eta in grid]) * stats.norm.pdf(
        grid, mean, sd
    )
    mass, first, second = (integrate.simpson(weights * grid**k, x=grid) for k in range(3))
    assert found.log_mass == pytest.approx(np.log(mass), abs=2e-3)
    assert mean + sd**2 * found.slope == pytest.approx(first / mass, abs=3e-3)
    variance = sd**2 - sd**4 * found.curvature
    assert variance == pytest.approx(second / mass - (first / mass) ** 2, abs=5e-3)


@pytest.mark.parametrize("name", LAWS)
def test_draws_follow_the_law_and_have_its_mean(name):
    family, law, eta = LAWS[name][0], LAWS[name][1](0.7), np.full(20_000, 0.7)
    drawn, at = (
        family.draw(np.random.default_rng(0), eta, family.error_size(NOISE)),
        np.array([0, 1, 2]),
    )
    np.testing.assert_allclose((drawn[:, None] <= at).mean(0), law.cdf(at), atol=0.012)
    assert family.mean(eta[:1]) == pytest.approx(law.mean())
    assert family.eta_at(np.array(law.mean())) == pytest.approx(0.7, abs=1e-4)


def brute_force(name, t, x, limits, sigma, rate, mean, covariance):
    """A forward pass over a grid of states, for each of a grid of inputs."""
    states, (nodes, weights) = np.linspace(-11, 11, 221), np.polynomial.hermite_e.hermegauss(15)
    sides = (x >= limits[1]) * 1 - (x <= limits[0])
    if name == "ordinal":
        chances = np.diff(special.expit(CUTS - states[:, None])).T[x.astype(int)]
    else:
        chances = [chance(name, value, side, states) for value, side in zip(x, sides, strict=True)]
    total, (own, cross, spread) = 0.0, covariance[[0, 0, 1], [0, 1, 1]]
    for node, weight in zip(nodes * spread**0.5, weights / weights.sum(), strict=True):
        start = mean[0] + cross / spread * node, (own - cross**2 / spread) ** 0.5
        density = stats.norm.pdf(states, *start) * chances[0]
        for gap, seen in zip(np.diff(t), chances[1:], strict=True):
            kept = np.exp(-rate * gap)
            centres = kept * states + (mean[1] + node) * (1 - kept) / rate
            sd = sigma * np.sqrt((1 - kept**2) / (2 * rate))
            density = 0.1 * np.exp(-0.5 * ((states[:, None] - centres) / sd) ** 2) @ density * seen
            density /= sd * np.sqrt(2 * np.pi)
        total += 0.1 * weight * density.sum()
    return np.log(total)


@pytest.mark.parametrize("name", LAWS)
def test_log_lambda_agrees_with_brute_force_where_paths_wander(name):
    mean, covariance = np.array([0.5, 0.2]), np.array([[1.0, 0.1], [0.1, 0.09]])
    truth, family = sm.Mixture([1], [mean], [covariance]), LAWS[name][0]
    limits = (0.0, 1.8) if name == "normal" else (-np.inf, np.inf)
    sde = sm.sdes.ornstein_uhlenbeck(0.6, rate=0.3)
    options = {"random": ["start", "input"], "family": family, "limits": limits}
    options["noise"] = 0.0 if family.is_rounded else NOISE
    paths = sm.simulate(sde, truth, [0, 0.7, 2, 3], None, 25, **options)
    found = sm.log_likelihood(truth, sm.statistics(sde, paths, checks=False, **options), exact=True)
    rows = list(zip(paths.times, paths.values, strict=True))
    exact = [brute_force(name, *row, limits, 0.6, 0.3, mean, covariance) for row in rows]
    np.testing.assert_allclose(found, exact, atol=0.05)
    wrong = [brute_force(name, *row, limits, 0.9, 0.3, mean, covariance) for row in rows[:8]]
    assert np.abs(found[:8] - wrong).max() > 0.05


def test_many_small_counts_get_scipys_masses_from_a_table():
    rng = np.random.default_rng(0)
    counts, eta = 1.0 * rng.poisson(3, 500), rng.normal(1, 1, (2, 500))
    seen, mean = Interval(counts, counts), np.exp(eta)
    for family, known in (
        (Poisson(), stats.poisson(mean)),
        (NegativeBinomial(2.5), stats.nbinom(2.5, 2.5 / (2.5 + mean))),
    ):
        np.testing.assert_allclose(family.log_density(seen, eta, 1.0), known.logpmf(counts))
