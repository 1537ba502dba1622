"""The functions of time from which a curve is made, and what was learned of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...mixture.linalg import Array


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

    def at(
        self,
        times: Float[Array, "*t"],
        slope: bool = False,
        reach: tuple[float, float] | None = None,
    ) -> Float[Array, "*t K"]:
        """The functions, or their derivatives. With a `reach`, they go on straight beyond that."""
        from scipy.interpolate import BSpline  # Slow to import.

        times, (begin, end), order = np.asarray(times, float), self.ends, self.degree + 1
        columns = np.eye(len(self.knots) + order)[:, 0 if self.levels else 1 :]
        inside = np.clip(times, *(reach or self.ends))
        splines = BSpline([*[begin] * order, *self.knots, *[end] * order], columns, self.degree)
        found = splines(inside, int(slope))
        if not slope and (beyond := times != inside).any():
            found[beyond] += (times - inside)[beyond, None] * splines(inside[beyond], 1)
        if not self.period:
            return found
        speeds = 2 * np.pi / self.period * np.arange(1, 1 + self.harmonics)
        waves = np.exp(1j * speeds * times[..., None]) * (1j * speeds if slope else 1)
        return np.concatenate([found, waves.real, waves.imag], -1)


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

    def free_directions(self) -> Float[Array, "m K free"]:
        """The coefficients of the courses that no sum of the shapes can make.

        Moving the mean or a shape along the others would only move the population of weights.
        """
        functions = self.basis.at(np.linspace(*self.basis.ends, 400))
        gram = functions.T @ functions / len(functions)
        root = np.linalg.cholesky(gram + 1e-9 * np.diag(np.diag(gram))).T
        shapes = root @ self.coefficients[..., 1:]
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
