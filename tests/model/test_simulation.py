import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats as distributions

import sdemix_jax as sm
from tests.cases import OU, TWO_GROUPS

FIXED = sm.Mixture([1], [[1.0, 2.0]], np.zeros((1, 2, 2)))
DECAY = np.exp(-2)


@pytest.mark.parametrize(
    "sde, mixture, law",
    [
        (
            sm.sdes.ornstein_uhlenbeck(0.5),
            FIXED,
            distributions.norm(0.5 + 2.5 * DECAY, 0.25 * np.sqrt(1 - DECAY**2)),
        ),
        (
            sm.sdes.geometric(0.5),
            sm.Mixture([1], [0.3], [0]),
            distributions.lognorm(0.5, scale=3 * np.exp(0.175)),
        ),
        (
            sm.sdes.cir(0.5),
            FIXED,
            distributions.ncx2(16, 96 * DECAY / (1 - DECAY), scale=(1 - DECAY) / 32),
        ),
    ],
)
def test_one_long_step_has_the_exact_law(sde, mixture, law):
    ends = np.array(sm.simulate(sde, mixture, [0, 1], 3.0, 4000, 0).values)[:, 1]
    assert (
        distributions.kstest(ends, law.cdf).pvalue
        > 1e-3
        > distributions.kstest(1.04 * ends, law.cdf).pvalue
    )


@pytest.mark.parametrize(
    "sde", [sm.sdes.cir(3.0), sm.SDE(lambda t, x: [1.0, -x], lambda t, x: 3 * jnp.sqrt(x))]
)
def test_a_process_that_hugs_zero_stays_positive_and_keeps_its_mean(sde):
    values = np.array(sm.simulate(sde, FIXED, np.linspace(0, 5, 51), 0.5, 1000, 0).values)
    assert values.min() > 0 and values.mean() == pytest.approx(0.5, rel=0.1)


def test_subjects_keep_their_own_designs_and_their_truth():
    times = [np.linspace(1, 2, 3), np.linspace(0, 200, 5000), np.array([7.0])]
    paths = sm.simulate(OU, TWO_GROUPS, times, [1, 2, 3], 3, 0)
    assert [len(x) for x in paths.values] == [3, 5000, 1] and [x[0] for x in paths.values] == [
        1,
        2,
        3,
    ]
    assert paths.values[1].mean() == pytest.approx(paths.effects[1, 0], abs=0.1)
    np.testing.assert_array_equal(
        sm.simulate(OU, TWO_GROUPS, times, [1, 2, 3], 3, 0).values[1], paths.values[1]
    )
    many = sm.simulate(OU, TWO_GROUPS, [0, 1], 0, 5000, 1)
    assert many.components.mean() == pytest.approx(0.4, abs=0.03)
    assert many.effects[many.components == 1].std() == pytest.approx(0.3, rel=0.06)


def test_an_unknown_sigma_and_an_explosion_are_errors():
    with pytest.raises(ValueError, match="needs a value for sigma"):
        sm.simulate(sm.sdes.brownian(), TWO_GROUPS, [0, 1], 0, 2, 0)
    with pytest.raises(ValueError, match="exploded"):
        sm.simulate(sm.sdes.geometric(0.1), sm.Mixture([1], [50], [0]), np.arange(20), 1, 2, 0)


def test_dependence_on_time_is_followed_between_the_given_times():
    seasonal = sm.SDE(lambda t, x: jnp.cos(2 * jnp.pi * t), lambda t, x: 1e-4)
    paths = sm.simulate(seasonal, sm.Mixture([1], [1], [0]), np.arange(0, 241, 3.0), 0.0, 2, 0)
    np.testing.assert_allclose(paths.values, 0, atol=0.01)


def test_a_drift_that_is_flat_only_at_the_start_is_followed():
    cubic = sm.SDE(lambda t, x: -(x**3), lambda t, x: 1.0)
    values = np.array(
        sm.simulate(cubic, sm.Mixture([1], [1], [0]), np.arange(100.0), 0.0, 200, 0).values
    )
    assert values[:, 10:].var() == pytest.approx(0.478, rel=0.04)  # Of the density ∝ exp(−x⁴/2).
