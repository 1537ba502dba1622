"""The augmented Kalman filter against dense covariance matrices."""

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sdemix_jax.filtering import kalman, ragged

SETS = 2  # Of parameters, for each path.


def integral_of_decay(rate, t):
    return t if rate == 0 else -np.expm1(-rate * t) / rate


def dense(t, columns, weights, inputs, rate, diffusion, noise, means, variance):
    """One path's state, and its whitened columns. `t` counts from the origin."""
    decay, earlier = np.exp(-rate * t), np.minimum.outer(t, t)
    wandering = np.exp(-rate * np.abs(t[:, None] - t)) * integral_of_decay(2 * rate, earlier)
    process = variance * np.outer(decay, decay) + diffusion * wandering
    expected = np.outer(decay, means) + np.outer(integral_of_decay(rate, t), inputs)
    seen = ~np.isnan(columns[-1])
    observed = np.pad(columns.T, [(0, 0), (len(inputs) - len(columns), 0)])
    covariance = (process + np.diag(noise / weights))[np.ix_(seen, seen)]
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    white, link = np.zeros_like(expected), whitening @ process[seen, -1]
    white[seen] = whitening @ (observed - expected)[seen]
    last = expected[-1] + link @ white[seen], process[-1, -1] - link @ link
    return kalman.State(*last, white.T @ white, np.linalg.slogdet(covariance)[1]), white


class Case:
    def __init__(self, seed, lengths, columns, unobserved, lead, gaps, rate, sigma, noise):
        rng, n = np.random.default_rng(seed), len(lengths)
        self.lengths, self.origins = np.array(lengths), rng.normal(size=n)
        steps = [np.r_[lead, rng.uniform(0.05, 1, size - 1)] for size in lengths]
        self.elapsed = np.concatenate([step.cumsum() for step in steps])
        self.columns = rng.normal(size=(max(1, columns - unobserved), sum(lengths)))
        self.columns[-1, rng.random(sum(lengths)) < gaps] = np.nan
        self.weights = np.exp(rng.normal(size=sum(lengths)))
        self.dynamics = kalman.Dynamics(
            rng.normal(size=(columns, SETS, n)),
            *(size * rng.uniform(0.5, 1, (SETS, n)) for size in (rate, sigma**2, noise**2)),
        )
        # With no noise, a start that is known exactly would have no density.
        variance = rng.random((SETS, n)) * (noise == 0 or seed % 2)
        self.origin = kalman.State.at_origin(rng.normal(size=(columns, SETS, n)), variance)
        times = self.elapsed + self.origins.repeat(lengths)
        self.paths = kalman.observations(
            times, self.columns, self.lengths, self.origins, self.weights
        )

    def by_dense_matrices(self, g, i):
        own = slice(begin := self.lengths[:i].sum(), begin + self.lengths[i])
        parameters = (a[..., g, i] for a in (*self.dynamics, *self.origin[:2]))
        return dense(self.elapsed[own], self.columns[:, own], self.weights[own], *parameters)

    def assert_right(self, state):
        for g, i in np.ndindex(SETS, len(self.lengths)):
            for found, expected in zip(state, self.by_dense_matrices(g, i)[0], strict=True):
                size = max(1.0, np.abs(expected).max())
                np.testing.assert_allclose(found[..., g, i], expected, rtol=0, atol=1e-8 * size)


cases = st.builds(
    lambda spreads, **rest: Case(**rest, sigma=spreads[0], noise=spreads[1]),
    seed=st.integers(0, 10**6),
    lengths=st.lists(st.integers(1, 12), min_size=1, max_size=5),
    columns=st.integers(1, 8),
    unobserved=st.integers(0, 3),
    lead=st.sampled_from([0.0, 0.3, 4.0]),
    gaps=st.sampled_from([0.0, 0.3]),
    rate=st.sampled_from([0.0, 1e-9, 3e-6, -0.3, 0.7, 20.0]),
    spreads=st.sampled_from([(1.0, 0.5), (0.0, 0.5), (1.0, 0.0), (0.05, 3.0)]),
)
HARDEST = Case(1, [12, 1, 7], 8, 2, lead=4.0, gaps=0.3, rate=0.7, sigma=0.0, noise=0.5)


@given(cases)
@example(HARDEST)
@settings(max_examples=300)
def test_the_sums_and_the_last_state_are_those_of_the_dense_normal(case):
    case.assert_right(kalman.run(case.paths, case.dynamics, case.origin, 12))


@given(cases)
@example(HARDEST)
def test_the_innovations_are_the_columns_whitened_by_the_cholesky_factor(case):
    first = [a[..., :1, :] for a in (*case.dynamics, *case.origin)]
    found = kalman.whiten(case.paths, kalman.Dynamics(*first[:4]), kalman.State(*first[4:]))
    expected = [case.by_dense_matrices(0, i)[1] for i in range(len(case.lengths))]
    np.testing.assert_allclose(found.T, np.concatenate(expected), rtol=1e-8, atol=1e-8)


@given(cases)
@example(HARDEST)
@settings(max_examples=6)
def test_the_compiled_and_the_traced_loop_give_the_same(case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ragged, "_SHORT", 0)
        for brief in (0, case.lengths.max() - 1):  # All compiled, or perhaps only the longest.
            patch.setattr(ragged, "_BRIEF", brief)
            case.assert_right(kalman.run(case.paths, case.dynamics, case.origin, 12))
    with jax.enable_x64(True):
        run = jax.jit(lambda dynamics: kalman.run(case.paths, dynamics, case.origin, 12))
        case.assert_right(jax.device_get(run(case.dynamics)))


@pytest.mark.parametrize("ignored", ["weights", "elapsed"])
def test_the_comparison_notices_equal_noise_or_a_lost_origin(ignored):
    case = Case(1, [6], 3, 1, lead=0.3, gaps=0.0, rate=0.7, sigma=1.0, noise=0.5)
    found = kalman.run(case.paths, case.dynamics, case.origin, 12)
    setattr(case, ignored, {"weights": np.ones(6), "elapsed": case.elapsed - 0.3}[ignored])
    with pytest.raises(AssertionError):
        case.assert_right(found)
