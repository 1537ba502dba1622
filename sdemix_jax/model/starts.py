"""The law of the markers' state when a path begins."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from .parameters import Values, sigma_in
from .processes.process import Entries, Process
from .processes.splines import Basis

# A start that is a parameter is blurred by this share of the first values' sd. With no noise it
# would otherwise be known with infinite precision.
START_BLUR = 1e-3
_VAST = 1e9  # A variance, against that of the values.


class FirstValues(NamedTuple):
    """Of each marker, on the scale of `Process.inward` and without what covariates add."""

    values: Entries  # NaN where one is missing.
    noises: Entries  # Variances.
    moments: Float[Array, "m 2"]  # As in `Model.first_moments`.


class FirstState(NamedTuple):
    """Of one marker."""

    mean: Array
    variance: Array
    slope: Array = 0.0  # Of the mean in the first value.
    blur: Array = 0.0  # A variance that only a filter adds.


class WholeState(NamedTuple):
    """Of a block: its markers, and then any hidden coordinates."""

    means: Entries
    covariance: Sequence[Entries]
    slopes: Entries  # As in `FirstState`.
    blurs: Entries


@dataclass(frozen=True)
class Start(ABC):
    is_modelled: ClassVar[bool] = True  # Or else the first values are conditioned on.
    precedes_doses: ClassVar[bool] = False  # Or else it holds what earlier ones have left.
    effects_used: ClassVar[int] = 0  # Of each marker's, by its first value alone.

    @abstractmethod
    def law(self, process: Process, p: Values, first: FirstValues, c: int) -> FirstState:
        """Of marker c of a block."""

    def whole(self, process: Process, p: Values, first: FirstValues) -> WholeState:
        laws = [self.law(process, p, first, c) for c in range(process.markers)]
        laws += [FirstState(*each) for each in zip(*process.hidden_start(p), strict=True)]
        means, variances, slopes, blurs = zip(*laws, strict=True)
        rows = [
            [own if a == b else 0.0 for b in range(len(laws))] for a, own in enumerate(variances)
        ]
        return WholeState(means, rows, slopes, blurs)

    def held_by_first_value(self, course: Array) -> Array:
        """What a first value already holds of the course at its time."""
        return np.zeros_like(course)

    def before_first_value(self) -> "Start":
        """For a filter that takes that value as a row like any other."""
        return self

    def unshrunk(self) -> "Start":
        """With no pull of a first value towards those of the other subjects."""
        return self


@dataclass(frozen=True)
class _Conditioned(Start):
    is_modelled = False

    def held_by_first_value(self, course: Array) -> Array:
        return course

    def before_first_value(self) -> Start:
        return AmongFirsts()


@dataclass(frozen=True)
class GivenFirst(_Conditioned):
    """The state behind a first value that is normal, or missing.

    If subjects start alike, their noise would pass for mean reversion, so the value moves towards
    the others. One that lies 4 sds from them does not belong with them.
    """

    alone: bool = False  # Whether a marker counts from its own first value, whenever that came.

    def law(self, process: Process, p: Values, first: FirstValues, c: int) -> FirstState:
        value, noise, (mean, variance) = first.values[c], first.noises[c], first.moments[c]
        xp, shrunk = linalg.namespace(mean, value, noise), 0.0
        value = xp.where(missing := xp.isnan(value), mean, value)
        if process.may_revert and not self.alone:
            share = noise / xp.maximum(xp.maximum(variance, noise), 1e-37)
            shrunk = xp.where((value - mean) ** 2 <= 16 * variance, share, 0.0)
        return FirstState(
            value + shrunk * (mean - value),
            xp.where(missing, xp.abs(variance), (1 - shrunk) * noise),
            xp.where(missing, 0.0, 1 - shrunk),
        )

    def unshrunk(self) -> Start:
        return GivenFirst(alone=True)


@dataclass(frozen=True)
class AmongFirsts(_Conditioned):
    """Like anyone's first value, until the subject's own is seen."""

    def law(self, process: Process, p: Values, first: FirstValues, c: int) -> FirstState:
        return FirstState(first.moments[c, 0], abs(first.moments[c, 1]))


@dataclass(frozen=True)
class RandomStart(Start):
    def law(self, process: Process, p: Values, first: FirstValues, c: int) -> FirstState:
        blur = START_BLUR**2 * abs(first.moments[c, 1]) * (sigma_in(p) > 0)
        return FirstState(p[process.starts[c]], 0.0, blur=blur)


@dataclass(frozen=True)
class Equilibrium(Start):
    """Where there is none the likelihood is 0, which a vast variance comes close to."""

    precedes_doses = True

    def whole(self, process: Process, p: Values, first: FirstValues) -> WholeState:
        if process.size == 1:
            return super().whole(process, p, first)
        exists, means, covariance = process.system(p).equilibrium()
        vast = _VAST * abs(first.moments[:, 1]).max() * ~exists
        rows = [
            [own + vast * (a == b) for b, own in enumerate(row)] for a, row in enumerate(covariance)
        ]
        return WholeState(means, rows, *[[0.0] * process.size] * 2)

    def law(self, process: Process, p: Values, first: FirstValues, c: int) -> FirstState:
        """For a state of one number, in closed form."""
        ((slope,),), (offset,), ((diffusion,),) = process.system(p)
        xp, spread = linalg.namespace(slope, diffusion, first.moments), abs(first.moments[c, 1])
        rate = xp.maximum(-slope, xp.maximum(diffusion / spread, 1 / _VAST) / _VAST)
        return FirstState(offset / rate, diffusion / (2 * rate))


@dataclass(frozen=True)
class OwnStart(Start):
    """The process's, at the first dose or the first point."""

    precedes_doses = True

    def whole(self, process: Process, p: Values, first: FirstValues) -> WholeState:
        return WholeState(*process.own_start(p), *[[0.0] * process.size] * 2)

    def law(self, process: Process, p: Values, first: FirstValues, c: int) -> FirstState:
        means, covariance = process.own_start(p)
        return FirstState(means[c], covariance[c][c])


def origin_blur(basis: Basis) -> float:
    """For how long a path has wandered at the origin, so that no first value is known exactly."""
    return START_BLUR**2 * (basis.ends[1] - basis.ends[0])


@dataclass(frozen=True)
class OnCourse(Start):
    """At the origin a curve is on its course; or about it, if its wandering returns."""

    effects_used = 1

    wandered: float | None = 0.0  # Its `origin_blur`. None in equilibrium.

    def law(self, process: Process, p: Values, first: FirstValues, c: int) -> FirstState:
        matrix, _, covariance = process.system(p)
        if self.wandered is None:
            return FirstState(0.0, covariance[c][c] / (-2 * matrix[c][c]))
        return FirstState(0.0, 0.0, blur=covariance[c][c] * self.wandered)


def origin_times(origin: float | None, first_times: Float[Array, " n"]) -> Float[Array, " n"]:
    """For each subject. None stands for its own first time."""
    return first_times if origin is None else np.full(np.shape(first_times), origin)
