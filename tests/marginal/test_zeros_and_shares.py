"""Families with extra zeros, exposures, trials or a range, against SciPy and brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import sdemix_jax as sm
from sdemix_jax.model.families.continuous import Lognormal
from sdemix_jax.model.families.extra_zeros import (
    HurdleLognormal,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from sdemix_jax.model.families.proportions import Beta, Binomial
from sdemix_jax.model.families.tilted_moments import Cavity

ZEROS, NOISE, TIMES, SIZES = 0.3, 0.5, np.arange(5.0), np.array([2.0, 0, 1, 7, 3])


def inflated(x, chances):
    return np.where(x == 0, ZEROS, 0) + (1 - ZEROS) * chances


def percentages(x, eta, size):
    law = stats.beta(6 * special.expit(eta), 6 * special.expit(-eta), scale=100)
    return law.cdf(0.5) if x == 0 else law.sf(99.5) if x == 100 else law.pdf(x)


def lognormal(x, eta, size):
    return stats.lognorm.pdf(x, NOISE, scale=np.exp(eta))


# The family, its law, and some paths: among them all zeros, and values at the ends.
COUNTS = [[0, 0, 0, 0, 0], [3, 0, 0, 12, 0], [0, 0, 40, 0, 90], [1, 0, 0, 0, 0]]
LAWS = {
    "zero_inflated_poisson": (
        ZeroInflatedPoisson(ZEROS),
        lambda x, eta, size: inflated(x, stats.poisson.pmf(x, size * np.exp(eta))),
        COUNTS,
    ),
    "zero_inflated_negative_binomial": (
        ZeroInflatedNegativeBinomial(size=1.5, zeros=ZEROS),
        lambda x, eta, size: inflated(
            x, stats.nbinom.pmf(x, 1.5, 1.5 / (1.5 + size * np.exp(eta)))
        ),
        COUNTS,
    ),
    "hurdle_lognormal": (
        HurdleLognormal(zeros=ZEROS),
        lambda x, eta, size: inflated(x, lognormal(x, eta, size)),
        [[0, 0, 0, 0, 0], [1.5, 0, 0.4, 2.2, 0], [0, 30, 12, 0, 25]],
    ),
    "lognormal": (Lognormal(), lognormal, [[1.5, 3, 0.4, 2.2, 1], [9, 30, 12, 8, 25]]),
    "beta": (
        Beta(6.0, 100.0, (0.005, 0.995)),
        percentages,
        [[0, 3, 0, 20, 1], [100, 100, 97, 100, 100], [40, 55, 70, 62, 81]],
    ),
    "binomial": (
        Binomial(),
        lambda x, eta, size: stats.binom.pmf(x, size, special.expit(eta)),
        [[0, 0, 0, 0, 0], [2, 0, 1, 7, 3], [1, 0, 0, 4, 2]],
    ),
}


def brute_force(name, values, mean, sd, sizes=SIZES):
    starts, step = np.linspace(-16, 16, 1601, retstep=True)
    each = (
        LAWS[name][1](x, starts + 0.1 * t, s) for x, t, s in zip(values, TIMES, sizes, strict=True)
    )
    return np.log(step * np.prod(list(each), 0) @ stats.norm.pdf(starts, mean, sd))


@pytest.mark.parametrize("name", LAWS)
def test_log_lambda_agrees_with_brute_force_near_the_data_and_far_from_them(name):
    family, _, values = LAWS[name]
    paths = sm.Paths.from_arrays(TIMES, values)
    paths = replace(paths, **dict.fromkeys(filter(None, [family.sized_by]), (SIZES,) * len(values)))
    sde = sm.sdes.brownian(sigma=0)
    options = {"family": family, "noise": NOISE * family.has_noise, "checks": False}
    reduced = sm.statistics(sde, paths, random=["start", "drift"], **options)
    for mean, sd in ((0.5, 1.0), (0.0, 2.5), (-4.0, 0.5), (4.0, 0.7)):
        population = sm.Mixture([1], [[mean, 0.1]], [np.diag([sd**2, 1e-12])])
        expected = [brute_force(name, row, mean, sd) for row in values]
        found = sm.log_likelihood(population, reduced, exact=True)
        np.testing.assert_allclose(found, expected, atol=0.03, err_msg=str((mean, sd)))
    if family.sized_by:
        wrong = [brute_force(name, row, mean, sd, SIZES + 1) for row in values]
        assert np.abs(found - wrong).max() > 0.03


@pytest.mark.parametrize(
    "mean, variance", [(-3, 0.5), (0, 0.01), (0.5, 1), (3, 0.3), (3, 4), (8, 1)]
)
@pytest.mark.parametrize("name", [name for name in LAWS if name.startswith("zero")])
def test_the_tilted_moments_of_a_zero_are_right_where_it_has_two_modes(name, mean, variance):
    (family, law, _), grid = LAWS[name], np.linspace(-14, 14, 5601) + mean
    weights = law(0, grid, 2.0) * stats.norm.pdf(grid, mean, variance**0.5) * (grid[1] - grid[0])
    centre, cavity = (
        np.average(grid, weights=weights),
        Cavity(*np.array([[mean], [variance]], float)),
    )
    found = family.tilted(family.bounds(np.zeros(1), np.zeros(1)), cavity, np.full(1, 2.0))
    assert found.log_mass == pytest.approx(np.log(weights.sum()), abs=2e-3)
    assert mean + variance * found.slope == pytest.approx(centre, abs=5e-3)
    spread = np.average((grid - centre) ** 2, weights=weights)
    assert variance - variance**2 * found.curvature == pytest.approx(spread, rel=0.01)
