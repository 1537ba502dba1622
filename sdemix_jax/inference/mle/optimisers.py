"""Maximising the likelihood from many starts at once, by L-BFGS or by EM."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...mixture import linalg
from ...mixture.gaussian_factors import Summary
from ...mixture.likelihood import log_likelihoods
from ...mixture.linalg import Array
from ...mixture.mixture import Parts
from .em import Structure, em_step

_EM_FIRST = 8  # Steps before L-BFGS, which take a start to a sensible scale.
_MOST_STEPS = {"lbfgs": 400, "em": 20_000}


class Maximum(NamedTuple):
    parts: Parts
    log_likelihood: Array  # Without its constant.
    converged: Array


def _total(parts: Parts, summary: Summary, counts: Array) -> Array:
    return counts @ log_likelihoods(summary, parts)


def _em(parts: Parts, summary: Summary, counts: Array, structure: Structure, most: int) -> Maximum:
    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        parts, before, _, count = carry
        parts, log_likelihood = em_step(parts, summary, counts, structure)
        return parts, log_likelihood, log_likelihood - before, count + 1

    parts, _, gain, _ = lax.while_loop(
        lambda carry: (carry[2] > 1e-8) & (carry[3] < most), step, (parts, -jnp.inf, jnp.inf, 0)
    )
    return Maximum(parts, _total(parts, summary, counts), gain < 1e-6)


def _lbfgs(parts: Parts, summary: Summary, counts: Array, structure: Structure) -> Maximum:
    """On logits, means and Cholesky factors.

    The factors' diagonals are not logged. A zero variance is then an ordinary point, which
    the optimiser reaches, and not a limit that it crawls towards.
    """
    import optax  # Slow to import, and only needed here.

    (m, d), n = parts[1].shape, counts.sum()
    rows, columns = jnp.tril_indices(d)

    def unpack(x: Array) -> Parts:
        x = x.reshape(m, -1)
        lower = jnp.zeros((m, d, d)).at[:, rows, columns].set(x[:, 1 + d :]) * structure.free
        lower = jnp.where(structure.equal, lower[0], lower)
        means = jnp.where(structure.fixed, x[0, 1 : 1 + d], x[:, 1 : 1 + d])
        return jax.nn.softmax(x[:, 0]), means, linalg.matmul(lower, linalg.transpose(lower))

    def loss(x: Array) -> Array:
        return -_total(unpack(x), summary, counts) / n

    solver = optax.lbfgs(
        linesearch=optax.scale_by_zoom_linesearch(12, initial_guess_strategy="one")
    )

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, calm, count = carry
        value, gradient = (optax.tree.get(state, name) for name in ("value", "grad"))
        updates, state = solver.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )
        gain = n * (value - optax.tree.get(state, "value"))
        x = jnp.where(gain >= 0, x + updates, x)
        return x, state, jnp.where(gain > 1e-9, 0, jnp.where(gain > 0, calm + 1, 3)), count + 1

    x = jnp.column_stack(
        [jnp.log(parts[0]), parts[1], linalg.cholesky(parts[2])[:, rows, columns]]
    ).ravel()
    value, gradient = jax.value_and_grad(loss)(x)
    state = optax.tree.set(solver.init(x), value=value, grad=gradient)
    x, state, calm, _ = lax.while_loop(
        lambda carry: (carry[2] < 3) & (carry[3] < _MOST_STEPS["lbfgs"]), step, (x, state, 0, 0)
    )
    # A line search that fails also ends the loop, but leaves a gradient.
    flat = jnp.abs(optax.tree.get(state, "grad")).max() < 1e-2
    return Maximum(unpack(x), -n * loss(x), (calm >= 3) & flat)


@partial(jax.jit, static_argnums=0)
def local_maxima(
    method: str, starts: Parts, summary: Summary, counts: Array, structure: Structure
) -> Maximum:
    """A maximum for each of a stack of starts, in one compiled call.

    The starts take turns. In lockstep, all would wait for the slowest at every line search.
    """

    def one(parts: Parts) -> Maximum:
        if method == "em":
            return _em(parts, summary, counts, structure, _MOST_STEPS["em"])
        return _lbfgs(
            _em(parts, summary, counts, structure, _EM_FIRST).parts, summary, counts, structure
        )

    return lax.map(one, structure.impose(*starts))
