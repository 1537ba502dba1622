"""What a subject's data say about its effects: a Gaussian factor, or a sum of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ..base.runs import positions_in
from . import linalg
from .linalg import Array

# A pivot of V this small, relative to its diagonal entry, is rounding error.
_SINGULAR = 1e-13


class Evidence(NamedTuple):
    """U and V in square-root form: V = RᵀR with R upper triangular, and Rᵀy = U."""

    root: Float[Array, "*n d d"]  # R
    y: Float[Array, "*n d"]

    @classmethod
    def of(cls, u: Float[Array, "*n d"], v: Float[Array, "*n d d"]) -> "Evidence":
        lower = linalg.cholesky(v, _SINGULAR if v.dtype == np.float64 else 1e-6)
        return cls(linalg.transpose(lower), linalg.solve_lower(lower, u[..., None])[..., 0])

    def take(self, index: Any) -> "Evidence":
        return Evidence(self.root[index], self.y[index])

    def scaled(self, sigma: Array) -> "Evidence":
        """The evidence if σ is this many times larger: one number, or one for each subject."""
        sigma = np.reshape(sigma, (-1, 1))
        return Evidence(self.root / sigma[..., None], self.y / sigma)

    def rank(self) -> Int[Array, "*n"]:
        """How many directions of φ each subject informs."""
        return (linalg.diagonal(self.root) != 0).sum(-1)

    def estimates(self) -> Float[Array, "*n d"]:
        """V⁻¹U; where V is singular, one of the φ that fit best."""
        flipped = linalg.solve_lower(self.root[..., ::-1, ::-1], self.y[..., ::-1, None])
        return flipped[..., ::-1, 0]

    def marginal(self, kept: Bool[Array, " d"]) -> "Evidence":
        """About those effects, if nothing else is known of the others."""
        order, gone = np.argsort(kept, kind="stable"), np.count_nonzero(~kept)
        root, y = self.transformed(np.zeros(len(kept)), np.eye(len(kept))[:, order])
        return Evidence(root[:, gone:, gone:], y[:, gone:])

    def padded(self, size: int) -> "Evidence":
        """With empty subjects appended. They change no likelihood, and let shapes be shared."""
        return Evidence(*(np.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in self))

    def transformed(self, centre: Array, axes: Array) -> "Evidence":
        """The evidence about z, where φ = centre + axes · z."""
        rotation, root = np.linalg.qr(self.root @ axes)
        residual = self.y - self.root @ centre
        return Evidence(root, linalg.matvec(linalg.transpose(rotation), residual))


class Factors(NamedTuple):
    """Each subject's likelihood as Σⱼ wⱼ exp(−½|yⱼ − Rⱼφ|²), where one factor is not enough.

    The T factors of all subjects lie in one list, so a subject that needs one pays for one.
    """

    terms: Evidence  # Of length T.
    log_weights: Float[Array, " T"]
    owners: Int[Array, " T"]  # In order, and with every subject at least once.
    single: Evidence  # Each subject's one factor that serves best near the population.

    def begins(self) -> Array:
        return np.searchsorted(self.owners, np.arange(len(self.single.y)))

    def take(self, index: Any) -> "Factors":
        is_plain = isinstance(index, np.ndarray) and index.dtype.kind == "i" and (index >= 0).all()
        index = index if is_plain else np.arange(len(self.single.y))[index]
        begins, ends = (np.searchsorted(self.owners, index + k) for k in (0, 1))
        sizes = ends - begins
        rows = positions_in(begins, sizes)
        owners = np.arange(len(index)).repeat(sizes)
        return Factors(
            self.terms.take(rows), self.log_weights[rows], owners, self.single.take(index)
        )

    def padded(self, size: int, terms: int = 0) -> "Factors":
        """With empty subjects up to `size`, and then factors of no weight up to `terms`."""
        added = np.arange(len(self.single.y), size)
        spare = max(0, terms - len(self.owners) - len(added))
        owners = np.r_[self.owners, added, np.full(spare, size - 1)]
        weights = np.r_[self.log_weights, np.zeros(len(added)), np.full(spare, -1e30)]
        return Factors(self.terms.padded(len(owners)), weights, owners, self.single.padded(size))

    def transformed(self, centre: Array, axes: Array) -> "Factors":
        terms, single = (part.transformed(centre, axes) for part in (self.terms, self.single))
        return self._replace(terms=terms, single=single)

    def log_totals(self, terms: Float[Array, "*batch T"]) -> Float[Array, "*batch n"]:
        """log Σⱼ exp over each subject's factors."""
        if linalg.namespace(terms) is np:
            top = np.maximum(np.maximum.reduceat(terms, begins := self.begins(), -1), -1e300)
            return top + np.log(np.add.reduceat(np.exp(terms - top[..., self.owners]), begins, -1))
        terms, n = jnp.moveaxis(terms, -1, 0), len(self.single.y)
        highest = jax.ops.segment_max(lax.stop_gradient(terms), self.owners, n, True)
        total = jax.ops.segment_sum(jnp.exp(terms - highest[self.owners]), self.owners, n, True)
        return jnp.moveaxis(highest + jnp.log(total), 0, -1)


Summary = Evidence | Factors  # All that the algorithms know of the subjects.


def single(summary: Summary) -> Evidence:
    return summary.single if isinstance(summary, Factors) else summary


def as_factors(summary: Summary) -> Factors:
    if isinstance(summary, Factors):
        return summary
    return Factors(summary, np.zeros(len(summary.y)), np.arange(len(summary.y)), summary)


def all_terms(summary: Summary) -> Evidence:
    """Every factor."""
    return summary.terms if isinstance(summary, Factors) else summary


def by_term(summary: Summary, each: Float[Array, " n"]) -> Float[Array, " T"]:
    """From a value for each subject to one for each of its factors."""
    return each[summary.owners] if isinstance(summary, Factors) else each


def work(summary: Summary) -> int:
    """How many densities one component takes."""
    return len(all_terms(summary).y)


def width_for_devices(summary: Summary) -> int:
    """0 keeps sums of factors on the CPU. A GPU adds them in any order, and so differs by run."""
    return 0 if isinstance(summary, Factors) else work(summary)


UNIDENTIFIED = (
    "The data say nothing about at least one effect, or combination of effects. Remove terms of "
    "the basis that are zero or repeat others, subtract a baseline from values that vary little "
    "about a large one, or use longer paths."
)


def rounded_up(size: int) -> int:
    """By at most an eighth, so that like data sets share their compiled code."""
    step = 2 ** max(0, size.bit_length() - 4)
    return step * -(-size // step)


def not_statistics(given: object) -> TypeError:
    return TypeError(
        f"`stats` must be Statistics, but is {type(given).__name__}. "
        "Make them with statistics(sde, paths) or Statistics(u, v)."
    )
