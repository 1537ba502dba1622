"""The augmented Kalman filter and its smoother against dense covariance matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import linalg

from sdemix_jax.marginal import kalman
from sdemix_jax.marginal.smoother import GaussMarkov
from sdemix_jax.model import ragged

SETS = 2  # Of parameters, for each path.


def exact_step(matrix, covariance, gap):
    """By SciPy's exponential (Van Loan 1978), over a part of the gap that is then repeated."""
    k, parts = len(matrix), 32
    zeros, unit = np.zeros((k, k)), np.eye(k)
    decay, push = np.split(linalg.expm(np.block([[matrix, unit], [zeros, zeros]]) * gap)[:k], 2, 1)
    blocks = linalg.expm(np.block([[-matrix, covariance], [zeros, matrix.T]]) * gap / parts)
    short, added = blocks[k:, k:].T, zeros
    for _ in range(parts):
        added = short @ added @ short.T + short @ blocks[:k, k:]
    return decay, push, added


def dense(row, matrix, inputs, covariance, noises, means, variance):
    """One path's last state with its sums, and its whitened columns."""
    k, count = len(matrix), len(row.gap)
    expected, joint = [], np.zeros((count, count, k, k))
    for j, gap in enumerate(row.gap):
        decay, push, added = exact_step(matrix, covariance, gap)
        means = decay @ means + push @ inputs
        joint[j, j] = variance = decay @ variance @ decay.T + added
        joint[j, :j] = decay @ joint[j - 1, :j]
        joint[:j, j] = joint[j, :j].swapaxes(1, 2)
        expected.append(row.seen[:, j] @ means)
    used = row.weight > 0
    values = np.einsum("ai,ijab,bj->ij", row.seen, joint, row.seen)[np.ix_(used, used)]
    values += np.diag((noises @ row.seen)[used] / row.weight[used])
    whitening, white = np.linalg.inv(np.linalg.cholesky(values)), np.zeros_like(expected)
    white[used] = whitening @ (row.observed.T - expected)[used]
    link = whitening @ np.einsum("ai,iab->ib", row.seen, joint[:, -1])[used]
    last = means + link.T @ white[used], variance - link.T @ link
    return kalman.Filtered(*last, white.T @ white, np.linalg.slogdet(values)[1]), white


class Case:
    """Its last coordinate is hidden if it has several."""

    def __init__(self, seed, lengths, k, columns, lead, gaps, rate, sigma, noise):
        rng, n, size = np.random.default_rng(seed), len(lengths), sum(lengths)
        self.full = kalman.Row(
            np.concatenate([np.r_[lead, rng.uniform(0.05, 1, each - 1)] for each in lengths]),
            np.exp(rng.normal(size=size)) * (rng.random(size) >= gaps),
            rng.normal(size=(columns, size)),
            np.eye(k)[:, rng.integers(max(k - 1, 1), size=size)],
        )
        row = self.full._replace(seen=None) if k == 1 else self.full
        self.paths, unit = ragged.Ragged.of(row, np.array(lengths)), np.eye(k)[..., None, None]

        def some(size):
            return size * rng.uniform(0.5, 1, (k, SETS, n))

        turning = rng.normal(size=(k, k, SETS, n)) * (1 - unit)
        self.dynamics = kalman.Dynamics(
            0.3 * turning - unit * some(rate),
            rng.normal(size=(k, columns, SETS, n)),
            unit * some(sigma**2),
            some(noise**2),
        )
        # With no noise, a start that is known exactly would have no density.
        variance = unit * some(1.0 * (noise == 0 or seed % 2))
        self.origin = kalman.Filtered.at_origin(rng.normal(size=(k, columns, SETS, n)), variance)

    def filtered(self, dynamics=None):
        dynamics = dynamics or self.dynamics
        return ragged.scan(kalman.advance, self.origin, dynamics, self.paths, 12, False)

    def by_dense_matrices(self, g, i):
        row = self.paths._replace(points=self.full).take(np.array([i])).points
        return dense(row, *(a[..., g, i] for a in (*self.dynamics[:4], *self.origin[:2])))

    def assert_right(self, state):
        for g, i in np.ndindex(SETS, len(self.paths.lengths)):
            for found, expected in zip(state, self.by_dense_matrices(g, i)[0], strict=True):
                size = max(1.0, np.abs(expected).max())
                np.testing.assert_allclose(found[..., g, i], expected, rtol=0, atol=2e-7 * size)


cases = st.builds(
    lambda spreads, **rest: Case(**rest, sigma=spreads[0], noise=spreads[1]),
    seed=st.integers(0, 10**6),
    lengths=st.lists(st.integers(1, 12), min_size=1, max_size=4),
    k=st.integers(1, 3),
    columns=st.integers(1, 6),
    lead=st.sampled_from([0.0, 0.3, 4.0]),
    gaps=st.sampled_from([0.0, 0.3]),
    rate=st.sampled_from([0.0, 1e-9, 3e-6, -0.3, 0.7, 20.0]),
    spreads=st.sampled_from([(1.0, 0.5), (0.0, 0.5), (1.0, 0.0), (0.05, 3.0)]),
)
HARDEST = Case(1, [12, 1, 7], 3, 5, lead=4.0, gaps=0.3, rate=0.7, sigma=0.0, noise=0.5)


@given(cases)
@example(HARDEST)
@settings(max_examples=150)
def test_the_sums_and_the_last_state_are_those_of_the_dense_normal(case):
    case.assert_right(case.filtered())


@given(cases)
@example(HARDEST)
@settings(max_examples=30)
def test_the_innovations_are_the_columns_whitened_by_the_cholesky_factor(case):
    first = jax.tree.map(lambda a: a[..., :1, :], (case.origin, case.dynamics))
    found = ragged.outputs(kalman.advance, *first, case.paths, 12, len(case.full.observed))
    expected = [case.by_dense_matrices(0, i)[1] for i in range(len(case.paths.lengths))]
    np.testing.assert_allclose(found.T, np.concatenate(expected), rtol=1e-6, atol=1e-6)


@given(cases)
@example(HARDEST)
@settings(max_examples=4)
def test_the_compiled_and_the_traced_loop_give_the_same(case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ragged, "_SHORT", 0)
        for brief in (0, case.paths.lengths.max() - 1):  # All compiled, or perhaps the longest.
            patch.setattr(ragged, "_BRIEF", brief)
            case.assert_right(case.filtered())
    with jax.enable_x64(True):
        case.assert_right(jax.device_get(jax.jit(case.filtered)(case.dynamics)))


@pytest.mark.parametrize("ignored", ["weight", "gap"])
def test_the_comparison_notices_equal_noise_or_a_lost_origin(ignored):
    case = Case(1, [9], 2, 3, lead=0.3, gaps=0.0, rate=0.7, sigma=1.0, noise=0.5)
    wrong = {"weight": np.ones(9), "gap": np.r_[0, case.full.gap[1:]]}
    case.full = case.full._replace(**{ignored: wrong[ignored]})
    with pytest.raises(AssertionError):
        case.assert_right(case.filtered())


def chain_and_covariance(rng, k, lengths):
    size, begins = lengths.sum(), np.cumsum(lengths) - lengths
    decay, roots = rng.normal(0, 0.6, (2, k, k, size))
    decay[..., begins], added = 0.0, np.einsum("abr,cbr->acr", roots, roots)
    seen, links = np.eye(k)[:, rng.integers(max(k - 1, 1), size=size)], np.eye(size * k)
    links[k:, :-k] -= linalg.block_diag(*decay.transpose(2, 0, 1)[1:])
    spread = linalg.block_diag(*seen.T) @ np.linalg.inv(links)
    covariance = spread @ linalg.block_diag(*added.T) @ spread.T
    return GaussMarkov(decay, added, seen if k > 1 else None), covariance, spread


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("k", [1, 3])
def test_the_smoother_is_the_dense_solve(k, traced):
    rng, lengths = np.random.default_rng(0), np.array([4, 1, 6])
    chain, covariance, spread = chain_and_covariance(rng, k, lengths)
    noises, columns, shifts = rng.uniform(0.1, 2, 11), *rng.normal(size=(2, k, 2, 11))
    inverse = np.linalg.inv(covariance + np.diag(noises))

    def run(noises, shifts):
        return chain.solve(noises, columns[0], lengths), chain.means(shifts, lengths)

    with jax.enable_x64(True):
        found, means = jax.device_get((jax.jit(run) if traced else run)(noises, shifts))
    np.testing.assert_allclose(found.columns, columns[0] @ inverse)
    np.testing.assert_allclose(found.diagonal, np.diag(inverse))
    assert np.log(found.variances).sum() == pytest.approx(-np.linalg.slogdet(inverse)[1])
    np.testing.assert_allclose(means, shifts.transpose(1, 2, 0).reshape(2, -1) @ spread.T)


def test_jax_differentiates_the_smoother():
    rng, lengths = np.random.default_rng(0), np.array([4, 1, 6])
    chain, covariance, _ = chain_and_covariance(rng, 2, lengths)
    noises, column = rng.uniform(0.1, 2, 11), rng.normal(size=(1, 11))
    with jax.enable_x64(True):
        found = jax.grad(lambda v: jnp.vdot(column, chain.solve(v, column, lengths).columns))(
            noises
        )
        np.testing.assert_allclose(
            found, -(np.linalg.solve(covariance + np.diag(noises), column[0]) ** 2)
        )
