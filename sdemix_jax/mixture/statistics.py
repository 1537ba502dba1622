"""The two statistics that stand for each subject's path."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..data import arguments
from . import linalg
from .linalg import Array

# A pivot of V this small, relative to its diagonal entry, is rounding error.
_SINGULAR = 1e-13


class Evidence(NamedTuple):
    """U and V in square-root form: V = RᵀR with R upper triangular, and Rᵀy = U."""

    root: Array  # R, (n, d, d)
    y: Array  # (n, d)

    @classmethod
    def of(cls, u: Array, v: Array) -> "Evidence":
        lower = linalg.cholesky(v, _SINGULAR if v.dtype == np.float64 else 1e-6)
        return cls(linalg.transpose(lower), linalg.solve_lower(lower, u[..., None])[..., 0])

    def take(self, index: Any) -> "Evidence":
        return Evidence(self.root[index], self.y[index])

    def scaled(self, sigma: Array) -> "Evidence":
        """The evidence if σ is this many times larger: one number, or one for each subject."""
        sigma = np.reshape(sigma, (-1, 1))
        return Evidence(self.root / sigma[..., None], self.y / sigma)

    def rank(self) -> Array:
        """How many directions of φ each subject informs."""
        return (linalg.diagonal(self.root) != 0).sum(-1)

    def estimates(self) -> Array:
        """V⁻¹U; where V is singular, one of the φ that fit best."""
        flipped = linalg.solve_lower(self.root[..., ::-1, ::-1], self.y[..., ::-1, None])
        return flipped[..., ::-1, 0]

    def padded(self, size: int) -> "Evidence":
        """With empty subjects appended. They change no likelihood, and let shapes be shared."""
        return Evidence(*(np.pad(a, [(0, size - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in self))


@jax.tree_util.register_pytree_node_class
class Statistics:
    """Each subject's U and V. Given φ, its likelihood is exp(φᵀU − ½ φᵀVφ).

    Args:
        u: (n, d), or (n,) for one effect.
        v: (n, d, d), positive semidefinite, or (n,) for one effect.
        subjects: n names; 0 to n − 1 by default.
        names: d names for the effects.

    `.u` and `.v` always have the first shapes. `statistics()` also fills in `.sde` (as
    estimated), `.paths` and `.warnings`. This is an immutable pytree, of which only the
    numbers pass through `jit`.
    """

    u: Array
    v: Array
    subjects: tuple[Any, ...] = ()
    names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sde: Any = None
    paths: Any = None
    _evidence: Evidence

    def __init__(
        self,
        u: Any,
        v: Any,
        *,
        subjects: Sequence[Any] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        traced = linalg.is_traced(u, v) if not isinstance(u, list) else False
        if traced:
            u, v = jnp.asarray(u, float), jnp.asarray(v, float)
        else:
            u, v = arguments.floats("u", u).copy(), arguments.floats("v", v).copy()
        shapes = f"{u.shape} and {v.shape}"
        if u.ndim == 1 and v.ndim == 1:
            u, v = u[:, None], v[:, None, None]
        if u.ndim != 2 or not u.size or v.shape != (*u.shape, u.shape[1]):
            raise ValueError(
                f"`u` and `v` have the shapes {shapes}. Give (n, d) and (n, d, d), or (n,) and "
                "(n,) for one effect, with at least one subject."
            )
        n, d = u.shape
        who = tuple(range(n)) if subjects is None else arguments.labels("subjects", subjects, n)
        evidence = Evidence.of(u, v) if traced else _checked_evidence(u, v, who)
        vars(self).update(u=u, v=v, subjects=who, names=effect_names(names, d), _evidence=evidence)

    def _remember(self, **origin: Any) -> "Statistics":
        """Attach what `statistics()` knows, before the user sees the object."""
        vars(self).update(origin)
        return self

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Statistics cannot be changed. Make new ones.")

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        source = "" if self.sde is None else f", from {self.sde!r}"
        subjects = arguments.counted(len(self), "subject")
        return f"Statistics({subjects}, effects {arguments.listing(self.names)}{source})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.u, self.v, self._evidence), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> "Statistics":
        return object.__new__(cls)._remember(u=leaves[0], v=leaves[1], _evidence=leaves[2])


UNIDENTIFIED = (
    "The data say nothing about at least one effect, or combination of effects. Remove terms of "
    "the basis that are zero or repeat others, subtract a baseline from values that vary little "
    "about a large one, or use longer paths."
)


def effect_names(names: Sequence[str] | None, d: int) -> tuple[str, ...]:
    if names is None:
        return ("phi",) if d == 1 else tuple(f"phi{j + 1}" for j in range(d))
    return tuple(map(str, arguments.labels("names", names, d)))


def require_statistics(stats: object) -> Statistics:
    if not isinstance(stats, Statistics):
        raise TypeError(
            f"`stats` must be Statistics, but is {type(stats).__name__}. "
            "Make them with statistics(sde, paths) or Statistics(u, v)."
        )
    # What comes out of a JAX transformation has lost its names and may be float32.
    return stats if stats.subjects else Statistics(stats.u, stats.v)


def _checked_evidence(u: Array, v: Array, subjects: tuple[Any, ...]) -> Evidence:
    bad = ~(np.isfinite(u).all(1) & np.isfinite(v).all((1, 2)))
    if bad.any():
        raise ValueError(
            f"`u` or `v` is not finite for subject {subjects[bad.argmax()]!r}. "
            "Correct or remove that subject."
        )
    if (i := linalg.first_indefinite(v)) is not None:
        raise ValueError(
            f"`v` is not symmetric positive semidefinite for subject {subjects[i]!r}: "
            f"{v[i].tolist()}. It should be Σ b bᵀ Δt / σ²; check that u and v are not swapped."
        )
    evidence = Evidence.of(u, v)
    lost = u - linalg.matvec(linalg.transpose(evidence.root), evidence.y)
    room = 1e-8 * linalg.diagonal(v) * (1 + (evidence.y**2).sum(1, keepdims=True))
    if (bad := (lost**2 > room).any(1)).any():
        raise ValueError(
            f"Subject {subjects[bad.argmax()]!r} has `u` nonzero in a direction where `v` is "
            "zero, which no path can give. Compute both from the same steps."
        )
    u.flags.writeable = v.flags.writeable = False
    return evidence
