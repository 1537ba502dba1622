"""Two components as one parent and a contrast: the bijection behind splits and merges."""

import jax
import jax.numpy as jnp
import numpy as np

from ...mixture import linalg
from ...mixture.linalg import Array
from .target import Component


def composition_jacobian(log_squares: Array) -> Array:
    """The log Jacobian of (w, A) ↦ (Qw, QA) in a row's coordinates, from log Qⱼⱼ².

    Counting j from 0, Qⱼⱼ scales wⱼ and the j entries of A's row j below the diagonal.
    """
    return sum(0.5 * (j + 1) * log_squares[j] for j in range(len(log_squares)))


def _shares(logit: Array) -> tuple[Array, Array]:
    second = -jnp.log1p(jnp.exp(logit))
    return logit + second, second


def _pooled(share: Array, q: Array) -> Array:
    first = linalg.invert_lower(q)
    return linalg.cholesky(share * linalg.matmul(first, first.T) + (1 - share) * np.eye(len(q)))


def _widened(within: Array, separation: Array) -> Array:
    stretch = linalg.cholesky(np.eye(len(within)) + linalg.outer(separation, separation))
    return linalg.matmul(within, stretch)


def _split_jacobian(
    second: Component, contrast: Array, log_shares: tuple[Array, Array], within: Array, grown: Array
) -> Array:
    d = len(second.w)
    return (
        composition_jacobian(grown)  # parent → second
        + jnp.log(linalg.diagonal(within)).sum()
        - d / 2 * sum(log_shares)  # separation → gap
        + 0.5 * contrast[d : 2 * d].sum()  # gap → w₁
        + sum(0.5 * (d - 1 - j) * second.log_precision[j] for j in range(d))  # Q → A₁ = QA₂
    )


@jax.jit
def divide(parent: Component, contrast: Array) -> tuple[Component, Component, Array]:
    """Two components with the parent's total weight, mean and covariance, and the log Jacobian.

    A contrast is laid out like a row. It holds the separation of the means in pooled
    standard deviations (times √(f(1−f))), the map Q = A₁A₂⁻¹, and the logit of the first
    one's share f. Every real vector is a valid contrast, and every pair has exactly one.
    """
    separation, log_q, q, logit = Component.of(contrast)
    log_shares = _shares(logit)
    share = jnp.exp(log_shares[0])
    within = _pooled(share, q)
    whole = _widened(within, separation)
    grown = 2 * jnp.log(linalg.diagonal(whole))
    gap = linalg.matvec(within, separation) * jnp.exp(-0.5 * sum(log_shares))
    second = Component(
        linalg.matvec(whole, parent.w) - share * gap,
        parent.log_precision + grown,
        linalg.matmul(whole, parent.a),
        parent.logit + log_shares[1],
    )
    first = Component(
        linalg.matvec(q, second.w + gap),
        second.log_precision + log_q,
        linalg.matmul(q, second.a),
        parent.logit + log_shares[0],
    )
    return first, second, _split_jacobian(second, contrast, log_shares, within, grown)


@jax.jit
def combine(first: Component, second: Component) -> tuple[Component, Array, Array]:
    """The inverse of `divide`: the parent, the contrast and the log Jacobian of `divide`."""
    logit = first.logit - second.logit
    log_shares = _shares(logit)
    share = jnp.exp(log_shares[0])
    q = linalg.matmul(first.a, linalg.invert_lower(second.a))
    gap = linalg.matvec(linalg.invert_lower(q), first.w) - second.w
    within = _pooled(share, q)
    separation = linalg.matvec(linalg.invert_lower(within), gap) * jnp.exp(0.5 * sum(log_shares))
    whole = _widened(within, separation)
    grown, back = 2 * jnp.log(linalg.diagonal(whole)), linalg.invert_lower(whole)
    parent = Component(
        linalg.matvec(back, second.w + share * gap),
        second.log_precision - grown,
        linalg.matmul(back, second.a),
        second.logit - log_shares[1],
    )
    contrast = Component(separation, first.log_precision - second.log_precision, q, logit).row()
    return parent, contrast, _split_jacobian(second, contrast, log_shares, within, grown)
