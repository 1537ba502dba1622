"""The two statistics that stand for each subject's path."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base import arguments
from ..base.settings import outside_any_trace
from ..base.wording import counted, listing
from ..data.paths import Paths, weights_of
from ..marginal.factors import Reduced
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence, not_statistics
from ..mixture.linalg import Array
from ..model.model import Model
from ..model.processes.form import effect_names
from ..model.sde import SDE, as_sde
from .exact_densities import missing_constants


@jax.tree_util.register_pytree_node_class
class Statistics:
    """Each subject's U and V. Given φ, its likelihood is exp(φᵀU − ½ φᵀVφ).

    Args:
        u: (n, d), or (n,) for one effect.
        v: (n, d, d), positive semidefinite, or (n,) for one effect.
        subjects: n names; 0 to n − 1 by default.
        names: d names for the effects.

    `.u` and `.v` always have the first shapes. Where a likelihood is not Gaussian in φ, fits use a
    sum of such factors, and these are the best single one. `statistics()` also fills in `.sde` (as
    estimated), `.paths` and `.warnings`. This is an immutable pytree, of which only the numbers
    pass through `jit`.
    """

    u: Array
    v: Array
    subjects: tuple[Any, ...] = ()
    names: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sde: SDE | None = None
    paths: Paths | None = None
    core: Reduced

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
        vars(self).update(
            u=u, v=v, subjects=who, names=effect_names(names, d), core=Reduced(evidence)
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Statistics cannot be changed. Make new ones.")

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        source = "" if self.sde is None else f", from {self.sde!r}"
        subjects = counted(len(self), "subject")
        return f"Statistics({subjects}, effects {listing(self.names)}{source})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        core = self.core
        if self.sde is not None:  # What comes out has no paths to find the constants from.
            with suppress(ValueError):
                core = core._replace(log_constants=log_constants(self))
        return linalg.fresh_views((self.u, self.v, core)), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> "Statistics":
        self = object.__new__(cls)
        vars(self).update(zip(("u", "v", "core"), leaves, strict=True))
        return self


def build_statistics(
    core: Reduced,
    subjects: Sequence[Any],
    names: Sequence[str],
    warnings: Iterable[str] = (),
    sde: SDE | None = None,
    paths: Paths | None = None,
    sums: tuple[Array, Array] | None = None,
) -> Statistics:
    """Statistics that know where they came from. `sums` are U and V, if they are at hand."""
    transposed = linalg.transpose(core.evidence.root)
    u, v = sums or (linalg.matvec(transposed, core.evidence.y), transposed @ core.evidence.root)
    u.flags.writeable = v.flags.writeable = False
    stats = object.__new__(Statistics)
    vars(stats).update(u=u, v=v, core=core, subjects=tuple(subjects), names=tuple(names))
    vars(stats).update(warnings=tuple(dict.fromkeys(warnings)), sde=sde, paths=paths)
    return stats


def statistics_from(
    model: Model,
    paths: Paths,
    core: Reduced,
    warnings: Iterable[str],
    sums: tuple[Array, Array] | None = None,
) -> Statistics:
    return build_statistics(core, paths.subjects, model.names, warnings, as_sde(model), paths, sums)


def with_warnings(stats: Statistics, warnings: Iterable[str]) -> Statistics:
    """These in the place of its own."""
    return statistics_from(*model_and_paths(stats), stats.core, warnings, (stats.u, stats.v))


def model_and_paths(stats: Statistics) -> tuple[Model, Paths]:
    """The model and the paths behind statistics, for questions that need them."""
    if stats.sde is None or stats.paths is None:
        raise ValueError(
            "This fit came from U and V alone, so it has no SDE or paths. "
            "Fit statistics(sde, paths) instead."
        )
    return stats.sde.core, stats.paths


def subject_weights(stats: Statistics) -> Array:
    """How many times each counts in the likelihood, (n,): once, unless the paths have weights."""
    return np.ones(len(stats)) if stats.paths is None else weights_of(stats.paths)


def log_constants(stats: Statistics) -> Array:
    """What turns the summary's log-likelihoods into the log density of the observations, (n,).

    With U and V alone there are none, and the likelihood is exp(φᵀU − ½ φᵀVφ).
    """
    if stats.core.log_constants is not None:
        return stats.core.log_constants
    if stats.sde is None:
        return stats.core.constant
    if "_log_constants" not in vars(stats):
        with outside_any_trace():
            found = missing_constants(*model_and_paths(stats), stats.core.summary)
        vars(stats)["_log_constants"] = found
    return vars(stats)["_log_constants"]


def require_statistics(stats: object) -> Statistics:
    if not isinstance(stats, Statistics):
        raise not_statistics(stats)
    # What comes out of a JAX transformation has lost its names and may be float32.
    if stats.subjects:
        return stats
    if stats.core.log_constants is None:
        return Statistics(stats.u, stats.v)
    n, d = stats.u.shape
    return build_statistics(linalg.in_double(stats.core), range(n), effect_names(None, d))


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
            f"{v[i].tolist()}. Check that u and v are not swapped."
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
