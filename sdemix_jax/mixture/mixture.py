"""A normal mixture of effects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..base import arguments
from . import linalg
from .linalg import Array

# A mixture's weights, means and covariances, with no checks. Leading axes make a stack of them.
Parts = tuple[Float[Array, "*S M"], Float[Array, "*S M d"], Float[Array, "*S M d d"]]


@jax.tree_util.register_pytree_node_class
class Mixture:
    """The population of effects, φ ~ Σₖ aₖ N(μₖ, Ωₖ). An immutable pytree.

    Args:
        weights: (M,), non-negative, summing to 1.
        means: (M, d), or (M,) for one effect.
        covariances: (M, d, d), positive semidefinite, or (M,) variances for one effect.

    The attributes of the same names always have the first shapes. Traced values are
    checked for their shapes only.
    """

    weights: Array
    means: Array
    covariances: Array

    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        given = {"weights": weights, "means": means, "covariances": covariances}
        traced = linalg.is_traced(given)
        a, mu, omega = (
            jnp.asarray(value, float) if traced else arguments.finite(name, value)
            for name, value in given.items()
        )
        shapes = f"{a.shape}, {mu.shape} and {omega.shape}"
        mu = mu[:, None] if mu.ndim == 1 else mu
        if omega.ndim == 1 or omega.shape[1:] == (1,):
            omega = omega.reshape(-1, 1, 1)
        wanted = mu.shape[:1], mu.shape + mu.shape[1:]
        if mu.ndim != 2 or not mu.size or (a.shape, omega.shape) != wanted:
            raise ValueError(
                f"`weights`, `means` and `covariances` have the shapes {shapes}. Give (M,), "
                "(M, d) and (M, d, d), or three arrays of shape (M,) for one effect."
            )
        if not traced:
            _check_values(a, omega)
        vars(self).update(weights=a, means=mu, covariances=omega)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Mixture cannot be changed. Make a new one.")

    def __repr__(self) -> str:
        if not isinstance(self.weights, np.ndarray):
            return f"Mixture({self.weights}, {self.means}, {self.covariances})"
        parts = (
            f"{name}={' '.join(np.array2string(value, precision=4, separator=', ').split())}"
            for name, value in vars(self).items()
        )
        return f"Mixture({', '.join(parts)})"

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return (self.weights, self.means, self.covariances), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Array, ...]) -> "Mixture":
        self = object.__new__(cls)
        vars(self).update(zip(("weights", "means", "covariances"), leaves, strict=True))
        return self


def _check_values(weights: Array, covariances: Array) -> None:
    if (weights < 0).any() or abs(weights.sum() - 1) > 1e-6:
        raise ValueError(
            f"`weights` must be non-negative and sum to 1, but are {weights.tolist()} (sum "
            f"{weights.sum():.7g}). Remove negative ones and divide by the sum."
        )
    if (k := linalg.first_indefinite(covariances)) is not None:
        raise ValueError(
            f"`covariances[{k}]` is not symmetric positive semidefinite: "
            f"{covariances[k].tolist()}. Give variances of at least 0 and correlations "
            "between -1 and 1."
        )


def draw_effects(
    rng: np.random.Generator,
    weights: Float[Array, "*S M"],
    means: Float[Array, "*S M d"],
    roots: Float[Array, "*S M d d"],
) -> tuple[Float[Array, "*S d"], Int[Array, "*S"]]:
    """One effect and its component from each mixture, given square roots of the covariances."""
    total = np.cumsum(weights, -1)
    chosen = (total <= rng.random(total[..., -1:].shape) * total[..., -1:]).sum(-1)
    index = (*np.indices(chosen.shape), chosen)
    noise = rng.standard_normal(means[index].shape)
    return means[index] + linalg.matvec(roots[index], noise), chosen


def draw_population(rng: np.random.Generator, parts: Parts, *shape: int) -> tuple[Array, Array]:
    """The effects (*shape, d) and components of new subjects."""
    weights, means, covariances = (np.asarray(part, float) for part in parts)
    parts = weights, means, linalg.cholesky(covariances, 1e-14)
    return draw_effects(rng, *(np.broadcast_to(part, (*shape, *part.shape)) for part in parts))


def parts_of(mixture: Mixture) -> Parts:
    return mixture.weights, mixture.means, mixture.covariances


def overall_moments(parts: Parts) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The mean and covariance of the whole mixture."""
    weights, means, covariances = parts
    offsets = means - (mean := weights @ means)
    return mean, np.tensordot(weights, covariances + linalg.outer(offsets, offsets), 1)
