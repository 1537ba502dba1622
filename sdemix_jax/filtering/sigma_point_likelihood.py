"""The likelihood of any SDE, through the sigma-point filter."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..mixture import linalg
from ..mixture.linalg import Array
from ..sde.first_values import START_BLUR, start_given_first
from . import ragged
from .likelihood import STATIC, Likelihood, Quadratic
from .sigma_points import (
    MOST_SUBSTEPS,
    Filtered,
    Kind,
    Series,
    Subject,
    filter_batch,
    filter_subjects,
    whiten_batch,
)

_PASSES = 2  # That find where to linearise a subject whose start was not seen.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SigmaPointLikelihood(Likelihood):
    """Every effect is nonlinear here. Only the start is linear."""

    series: Series
    regressors: Float[Array, "N m columns"]
    begins: Int[Array, " n"]
    lengths: Int[Array, " n"]
    log_constant: Float[Array, " n"]  # The normal's, and the Jacobian of a log scale.
    kind: Kind = field(metadata=STATIC)
    may_revert: bool = field(metadata=STATIC)
    longest: int = field(metadata=STATIC)
    most_substeps: int = field(metadata=STATIC)
    late: bool = field(metadata=STATIC)  # Whether some subject was not seen at its start.

    def take(self, index: Array) -> Self:
        return self._take(index, "begins", "lengths", "log_constant")

    def quadratic(self, parameters: Array) -> Quadratic:
        if not self.layout.adding:
            return self._quadratic(parameters)
        # Coefficients are the same for all subjects, and move the values themselves.
        changes, which = np.unique(
            parameters[0, :, self.layout.columns], axis=0, return_inverse=True
        )
        parts, which = [], which.ravel()
        for k, change in enumerate(changes):
            series = self.series._replace(values=self.series.values - self.regressors @ change)
            parts.append(replace(self, series=series)._quadratic(parameters[:, which == k]))  # noqa: SLF001
        back = np.argsort(np.argsort(which, kind="stable"))
        return Quadratic(*(a[:, back] for a in linalg.concatenated(parts, 1)))

    def _quadratic(self, parameters: Array) -> Quadratic:
        state, start = self._filter(parameters)
        log_constant = self.log_constant[:, None] - 0.5 * state.log_determinant
        return Quadratic.from_gram(state.gram, log_constant, start)

    def last_state(self, parameters: Array) -> tuple[Array, Array]:
        state, start = self._filter(parameters)
        return linalg.matvec(state.means[..., :-1], start) + state.means[..., -1], state.covariance

    def innovations(self, parameters: Array) -> Array:
        longest = 2 ** int(max(self.lengths.max() - 1, 7)).bit_length()
        run = partial(whiten_batch, self.kind._replace(random_start=False), longest)
        found = self._in_batches(run, self._subjects(self.shifted(parameters)))
        return found.reshape(*parameters.shape[:2], *found.shape[1:])

    @property
    def substep(self) -> float:
        return float(self.series.substep)

    def with_substep(self, substep: float) -> Self:
        gaps = np.delete(np.diff(self.series.times, prepend=0.0), self.begins)
        most = int(np.clip(np.ceil(gaps.max(initial=0) / substep), 1, MOST_SUBSTEPS))
        series = self.series._replace(substep=np.float64(substep))
        return replace(self, series=series, most_substeps=most)

    def _subjects(self, parameters: Array) -> Subject:
        """One for each parameter vector, along a first axis of n · G."""
        xp, layout = linalg.namespace(parameters, self.known), self.layout
        first = xp.asarray(self.series.values)[self.begins][:, None]
        moments, noise = self.first_moments.reshape(-1, 2), layout.noise_variances(parameters)
        mean, variance = start_given_first(moments, first, noise, self.may_revert)
        blur = START_BLUR**2 * moments[:, 1]

        def flat(array: Array, *trailing: int) -> Array:
            return xp.broadcast_to(array, (*parameters.shape[:2], *trailing)).reshape(-1, *trailing)

        return Subject(
            flat(self.begins[:, None]),
            flat(self.lengths[:, None]),
            flat(parameters[..., : layout.effects], layout.effects),
            flat(layout.sigma(parameters)),
            flat(parameters[..., layout.gamma]),
            *(flat(a, layout.states) for a in (noise, mean, variance, blur)),
        )

    def _in_batches(self, run: Callable[[Series, Subject], Any], subjects: Subject) -> Any:
        times, values = map(ragged.padded_points, self.series[:2])
        series = self.series._replace(times=times, values=values)

        def batch(index: Array) -> Any:
            return run(series, Subject(*(a[index] for a in subjects)))

        return ragged.in_batches(batch, subjects.length, axis=0, dear=True, most=ragged.NARROW)

    def _run(self, subjects: Subject) -> Filtered:
        if linalg.namespace(*subjects) is np:
            return self._in_batches(partial(filter_batch, self.kind), subjects)
        series = Series(*map(jnp.asarray, self.series))
        if subjects.sigma.dtype != np.float64:
            series = series._replace(floor=100 * series.floor)
        return filter_subjects(self.kind, series, subjects, self.longest, self.most_substeps)

    def _near_own_start(self, subjects: Subject) -> Subject:
        """An unseen start is moved from among all first values to where its path puts it."""
        xp, gram = linalg.namespace(*subjects), self._run(subjects).gram
        mean, variance = self.first_moments.reshape(-1, 2).T
        back = linalg.invert_lower(linalg.cholesky(gram[:, :-1, :-1] + xp.diag(1 / variance)))
        covariance = linalg.matmul(linalg.transpose(back), back)
        shift = linalg.matvec(covariance, (mean - subjects.mean) / variance - gram[:, :-1, -1])
        moves = xp.isnan(xp.asarray(self.series.values)[subjects.begin]) & xp.isfinite(shift)
        return subjects._replace(
            mean=subjects.mean + xp.where(moves, shift, 0.0),
            variance=xp.where(moves, linalg.diagonal(covariance), subjects.variance),
        )

    def _filter(self, parameters: Array) -> tuple[Filtered, Float[Array, "n G m"]]:
        """Also the start, as the filter counts it."""
        subjects = self._subjects(parameters := self.shifted(parameters))
        for _ in range(_PASSES if self.late else 0):
            subjects = self._near_own_start(subjects)
        state = self._run(subjects)
        state, mean = jax.tree.map(
            lambda a: a.reshape(*parameters.shape[:2], *a.shape[1:]), (state, subjects.mean)
        )
        return state, parameters[..., self.layout.start] - mean
