"""A curve: a learned mean and learned shapes, on each subject's own clock; and wandering."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float
from scipy import special

from ...base.notes import Phrase, option, spell
from ...mixture.linalg import Array
from ..constraints import Subspace
from ..parameters import SPLINES, Name, Parameter, Role, Values, effect, exponential, sigma_in
from .linear import LinearProcess
from .process import Guess, LinearSystem, Process
from .splines import Courses, CurveRequest, Pieces
from .steps import HUGE
from .timing import Timing

SHAPES = "shapes"  # The word for all of a curve's effects.
_SHORT = 0.1  # The share of all times by which a group must fall short at one end.
MEAN_SPLINES, SHAPE_SPLINES = Name(SPLINES, "mean"), Name(SPLINES, SHAPES)
LOG_RATE = effect("log_rate")  # At which wandering returns to the course.


@dataclass(frozen=True, kw_only=True)
class Curve(LinearProcess):
    """Until it is learned one effect stands for the weights of all its shapes. Any timing follows.

    Its times count from the origin. In a simulation, its state includes its course.
    """

    remedy_for_course = spell(
        "Give the curve more ",
        Phrase("knots or shapes", "--knots or --shapes"),
        ", or try another ",
        option("origin"),
        ".",
    )

    request: CurveRequest
    learned: Courses | None = field(default=None, compare=False)
    wandering: tuple[float, ...] = ()  # Each marker's σ, as a multiple of the model's.
    centre: float = 0.0  # Of its `timing`.

    def with_courses(
        self, courses: Courses, wandering: Float[Array, " m"], reverts: bool, centre: float
    ) -> Self:
        shapes = (f"shape{j}" for j in range(1, courses.coefficients.shape[-1]))
        return replace(
            self,
            effects=(*shapes, *self.request.timing),
            request=self.request._replace(levels=courses.basis.levels, reverts=reverts),
            learned=courses,
            wandering=tuple(map(float, wandering)),
            centre=centre,
        )

    @property
    def timing(self) -> Timing:
        return Timing(self.request.timing, self.centre)

    @property
    def courses(self) -> Courses | None:
        return self.learned

    @property
    def ignored(self) -> tuple[str, ...]:
        return () if self.settings.get("by_timing", True) else self.timing.words

    @property
    def period(self) -> float:
        return self._courses.basis.period or np.inf

    def seen_between(self, begin: float, end: float) -> Self:
        """Elsewhere the shapes were learned from other subjects, and say nothing of this group. So
        its course goes on there as any course does beyond the data."""
        if self.timing.words:  # Its members were seen at other stages than their times say.
            return self
        ends = np.array(self._courses.basis.ends)
        if not (is_short := np.abs([begin, end] - ends) > _SHORT * np.ptp(ends)).any():
            return self
        begin, end = np.where(is_short, [begin, end], ends).tolist()
        return replace(self, learned=self._courses._replace(reach=(begin, end)))

    @property
    def is_curve(self) -> bool:
        return True

    @property
    def is_learned(self) -> bool:
        return self.learned is not None

    @property
    def may_revert(self) -> bool:
        return False

    @property
    def shapes(self) -> tuple[str, ...]:
        return tuple(word for word in self.effects if word not in self.timing.words)

    @property
    def _courses(self) -> Courses:
        assert self.learned is not None
        return self.learned

    def linear_effects(self, method: str) -> tuple[str, ...]:
        return self.shapes

    def guesses(self, values: Array, rates: Array, span: float, method: str) -> list[Guess]:
        """Only the timing's entries are used."""
        scales = [1.0] * len(self.shapes) + [np.ptp(self._courses.basis.ends) / 10, 0.2]
        return [Guess([0.0] * len(self.effects), scales)]

    def on(self, coordinates: tuple[str, ...]) -> Process:
        return replace(self, coordinates=coordinates)

    @cached_property
    def blocks(self) -> tuple[Process, ...]:
        if self.markers == 1:
            return (self,)
        return tuple(
            replace(
                self,
                coordinates=(name,),
                learned=self._courses.of_marker(c),
                wandering=(self.wandering[c],),
            )
            for c, name in enumerate(self.coordinates)
        )

    def system(self, p: Values) -> LinearSystem:
        m, variances = self.markers, [(sigma_in(p) * each) ** 2 for each in self.wandering]
        covariance = [[variances[i] if i == j else 0.0 for j in range(m)] for i in range(m)]
        pull = -exponential(p[LOG_RATE]) if self.request.reverts else 0.0
        matrix = [[pull if i == j else 0.0 for j in range(m)] for i in range(m)]
        return LinearSystem(matrix, [0.0] * m, covariance)

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces.of(self._courses.basis, np.hstack(self._courses.coefficients))

    def course_columns(self, p: Values, times: Array) -> Array:
        if not self.timing.words:
            return self._courses.columns(times)
        found = np.moveaxis(self._pieces.at(times, self.timing.own(p, times)), 0, -1)
        return found.reshape(*found.shape[:-1], self.markers, -1)

    def parameters(self) -> list[Parameter]:
        if (courses := self.learned) is None:
            return super().parameters()
        mean, shapes = courses.coefficients[..., 0], courses.coefficients[..., 1:]
        directions = courses.free_directions(self.timing)
        each = np.einsum("mks,ab->mkasb", directions, np.eye(shapes.shape[-1]))
        return [
            *super().parameters(),
            *[Parameter(LOG_RATE, role=Role.SHARED)] * bool(self.request.reverts),
            Parameter(MEAN_SPLINES, mean, Subspace(mean, directions)),
            Parameter(SHAPE_SPLINES, shapes, Subspace(shapes, each.reshape(*shapes.shape, -1))),
        ]

    def at(self, known: Values) -> Self:
        if self.learned is None:
            return self
        return replace(self, learned=self.learned._replace(coefficients=self.splines_in(known)))

    def splines_in(self, p: Values) -> Float[Array, "*batch m K 1+d"]:
        own = self._courses.coefficients
        mean, shapes = p.get(MEAN_SPLINES, own[..., 0]), p.get(SHAPE_SPLINES, own[..., 1:])
        return np.concatenate([mean[..., None], shapes], -1)

    def _along(self, p: Values, times: Float[Array, "T n"]) -> tuple[Array, Array]:
        """The courses (T, n, m); and the sds by which they may be off, beyond the data."""
        courses = self._courses
        if self.timing.words:
            own = times if courses.basis.period else self.timing.own(p, times)
            return np.array([self.course(p, row) for row in times]), courses.doubt(own, own[0])
        n = times.shape[1]
        weights = np.column_stack([np.broadcast_to(each, n) for each in self.effects_in(p)])
        # Neighbouring columns often have the same times, at which the splines are evaluated once.
        is_new = np.r_[True, (times[:, 1:] != times[:, :-1]).any(0)]
        whose, found = np.cumsum(is_new) - 1, np.empty((*times.shape, self.markers))
        for j, columns in enumerate(courses.columns(times[:, is_new])):
            found[j] = columns[whose, :, 0] + np.einsum(
                "nmd,nd->nm", columns[whose, :, 1:], weights
            )
        return found, courses.doubt(times[:, is_new], times[0, is_new])[:, whose]

    def draw(self, rng: np.random.Generator, p: Values, times: Array, starts: Array) -> Array:
        (found, doubt), gaps = self._along(p, times), np.diff(times, axis=0)[..., None]
        rate = -np.reshape(self.system(p).matrix[0][0], (-1, 1))
        sds = np.reshape(sigma_in(p), (-1, 1)) * np.sqrt(gaps * special.exprel(-2 * rate * gaps))
        moves = sds * self.wandering * rng.standard_normal(found[1:].shape)
        wandered = self.inward(starts) - found[0]
        found[0] += wandered
        for row, decay, move in zip(found[1:], np.exp(-rate * gaps), moves, strict=True):
            row += (wandered := decay * wandered + move)
        found += (times > times[0])[..., None] * doubt * rng.standard_normal(found.shape[1:])
        with np.errstate(over="ignore"):
            return np.minimum(self.outward(found), HUGE)

    def steps_within(self, p: Values, horizon: float) -> float:
        basis = self._courses.basis
        finest = min(np.ptp(basis.ends) / max(basis.size, 1), self.period / 4)
        return max(8 * horizon / finest, 64)
