"""The functions of time from which a curve is made, and what was learned of them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...mixture import linalg
from ...mixture.linalg import Array
from .timing import Timing


def hats(times: Float[Array, " N"], knots: Sequence[float]) -> Float[Array, "K N"]:
    """One for each knot: straight between the knots, and level beyond them."""
    return np.array([np.interp(times, knots, row) for row in np.eye(len(knots))])


class Basis(NamedTuple):
    """B-splines that go on straight beyond their ends, and then the harmonics of any cycle.

    Times count from the origin.
    """

    ends: tuple[float, float]
    knots: tuple[float, ...]  # The inner ones.
    degree: int
    period: float | None
    harmonics: int
    levels: bool  # Without them only changes matter, so one spline is left out.

    @property
    def splines(self) -> int:
        return len(self.knots) + self.degree + self.levels

    @property
    def size(self) -> int:
        return self.splines + 2 * self.harmonics

    @property
    def bends(self) -> bool:
        return bool(self.period or self.knots or self.degree > 1)

    def at(
        self,
        times: Float[Array, "*t"],
        slope: bool = False,
        reach: tuple[float, float] | None = None,
        own: Float[Array, "*t"] = None,
    ) -> Float[Array, "*t K"]:
        """The functions, or their derivatives. With a `reach`, they go on straight beyond that.

        Times on a subject's `own` clock move the cycle if there is one, and otherwise the splines.
        """
        own = np.asarray(times if own is None else own, float)
        times = np.asarray(times, float) if self.period else own
        inside, splines = np.clip(times, *(reach or self.ends)), self.b_splines()
        found = splines(inside, int(slope))
        if not slope and (beyond := times != inside).any():
            found[beyond] += (times - inside)[beyond, None] * splines(inside[beyond], 1)
        return np.concatenate([found, self.waves(own, slope)], -1) if self.period else found

    def b_splines(self) -> Any:
        from scipy.interpolate import BSpline  # Slow to import.

        (begin, end), order = self.ends, self.degree + 1
        columns = np.eye(len(self.knots) + order)[:, 0 if self.levels else 1 :]
        return BSpline([*[begin] * order, *self.knots, *[end] * order], columns, self.degree)

    def waves(self, times: Float[Array, "*t"], slope: bool = False) -> Float[Array, "*t 2H"]:
        assert self.period
        xp, speeds = (
            linalg.namespace(times),
            2 * np.pi / self.period * np.arange(1, 1 + self.harmonics),
        )
        cosines, sines = xp.cos(angles := speeds * times[..., None]), xp.sin(angles)
        return xp.concatenate(
            [-speeds * sines, speeds * cosines] if slope else [cosines, sines], -1
        )


class Pieces(NamedTuple):
    """C courses as polynomials between the knots: far quicker than their basis, and traceable."""

    basis: Basis
    powers: Float[Array, "order C pieces"]  # Of the time since a piece began, the highest first.
    amplitudes: Float[Array, "2H C"]

    @classmethod
    def of(cls, basis: Basis, coefficients: Float[Array, "K C"]) -> "Pieces":
        splines, (begin, end) = basis.b_splines(), basis.ends
        lefts, orders = [begin, begin, *basis.knots, end], range(max(basis.degree, 1) + 1)
        powers = np.array([splines(lefts, j) / math.factorial(j) for j in orders])
        powers[2:, [0, -1]] = 0.0
        of_splines, of_waves = np.split(coefficients, [basis.splines])
        return cls(
            basis, np.ascontiguousarray((powers[::-1] @ of_splines).swapaxes(1, 2)), of_waves
        )

    def at(self, times: Array, own: Float[Array, "*t"]) -> Array:
        """(C, *t), as in `Basis.at`. The `times` broadcast with those on the own clock."""
        basis, xp = self.basis, linalg.namespace(times, own)
        times = times[(None,) * (own.ndim - times.ndim)] if basis.period else own
        lefts = xp.asarray([basis.ends[0], basis.ends[0], *basis.knots, basis.ends[1]])
        pieces = xp.searchsorted(lefts[1:], times, "right")
        since, (found, *lower) = (
            times - lefts[pieces],
            (xp.take(each, pieces, -1) for each in self.powers),
        )
        for each in lower:
            found = found * since + each
        if basis.period:
            return found + xp.moveaxis(basis.waves(own) @ self.amplitudes, -1, 0)
        return found


class Courses(NamedTuple):
    """m(t) + Σ θⱼ sⱼ(t) for each of m markers, on the model's scale."""

    basis: Basis
    coefficients: Float[Array, "m K 1+d"]  # Of the mean, and then of each shape.
    # How fast the variance of a slope grows before the data and after them.
    bending: Float[Array, "2 m"]
    reach: tuple[float, float] | None = None  # For a group that was seen at only some of the times.

    @property
    def known(self) -> tuple[float, float]:
        """The times between which they rest on data."""
        return self.reach or self.basis.ends

    def columns(self, times: Float[Array, "*t"], slope: bool = False) -> Float[Array, "*t m 1+d"]:
        """The mean, and then each shape."""
        return np.tensordot(self.basis.at(times, slope, self.reach), self.coefficients, (-1, 1))

    def of_marker(self, c: int) -> "Courses":
        return self._replace(coefficients=self.coefficients[[c]], bending=self.bending[:, [c]])

    def free_directions(self, timing: Timing) -> Float[Array, "m K free"]:
        """The coefficients of the courses that no sum of the shapes can make, nor another timing.

        Moving the mean or a shape along the others would only move the population of effects.
        """
        functions = self.basis.at(times := np.linspace(*self.basis.ends, 400))
        gram = functions.T @ functions / len(functions)
        root = np.linalg.cholesky(gram + 1e-9 * np.diag(np.diag(gram))).T
        steps = 1e-4 * np.eye(len(timing.words))
        moved = [
            self.basis.at(times, own=timing.clock(times, list(step))) - functions for step in steps
        ]
        moves = [np.linalg.lstsq(functions, each)[0] @ self.coefficients[..., :1] for each in moved]
        moves = [
            each / np.abs(each).max() * np.abs(self.coefficients[..., 1]).max() for each in moves
        ]
        shapes = root @ np.concatenate([self.coefficients[..., 1:], *moves], -1)
        # Markers have their own units.
        sizes, d = np.sqrt((shapes**2).sum((1, 2), keepdims=True)) + 1e-100, shapes.shape[-1]
        others = np.linalg.svd((shapes / sizes).reshape(-1, d))[0][:, d:]
        return np.linalg.solve(root, others.reshape(*shapes.shape[:2], -1)) * sizes

    def doubt(self, times: Float[Array, "*t"], known: Array) -> Float[Array, "*t m"]:
        """The sd by which a course may leave its straight continuation, if `known` up to a time.

        Its slope is taken to walk at random there, as in the prior of a smoothing spline.
        """
        begin, end = self.known
        distances = np.stack([begin - times, times - np.maximum(end, known)], -1)
        return np.sqrt(np.maximum(distances, 0) ** 3 @ self.bending / 3)


class CurveRequest(NamedTuple):
    """What was asked of a curve. None is left to the data."""

    knots: tuple[float, ...] | None
    degree: int
    shapes: int | None
    period: float | None
    levels: bool
    timing: tuple[str, ...] = ()  # The names of its effects.
    reverts: bool | None = None
