"""A curve: a learned mean, learned shapes with a weight for each subject, and plain wandering."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from ...base.notes import Phrase, option, spell
from ...mixture.linalg import Array
from ..constraints import Subspace
from ..parameters import SPLINES, Name, Parameter, Values, sigma_in
from .linear import LinearProcess
from .process import LinearSystem, Process
from .splines import Courses, CurveRequest
from .steps import HUGE

SHAPES = "shapes"  # The word for all of a curve's effects.
_SHORT = 0.1  # The share of all times by which a group must fall short at one end.
MEAN_SPLINES, SHAPE_SPLINES = Name(SPLINES, "mean"), Name(SPLINES, SHAPES)


@dataclass(frozen=True, kw_only=True)
class Curve(LinearProcess):
    """Until it is learned it has one effect, which stands for the weights of all its shapes.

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

    def with_courses(self, courses: Courses, wandering: Float[Array, " m"]) -> Self:
        return replace(
            self,
            effects=tuple(f"shape{j}" for j in range(1, courses.coefficients.shape[-1])),
            request=self.request._replace(levels=courses.basis.levels),
            learned=courses,
            wandering=tuple(map(float, wandering)),
        )

    @property
    def courses(self) -> Courses | None:
        return self.learned

    @property
    def period(self) -> float:
        return self._courses.basis.period or np.inf

    def seen_between(self, begin: float, end: float) -> Self:
        """Elsewhere the shapes were learned from other subjects, and say nothing of this group. So
        its course goes on there as any course does beyond the data."""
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
        return self.effects

    @property
    def _courses(self) -> Courses:
        assert self.learned is not None
        return self.learned

    def linear_effects(self, method: str) -> tuple[str, ...]:
        return self.effects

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
        return LinearSystem([[0.0] * m] * m, [0.0] * m, covariance)

    def course_columns(self, times: Array) -> Array:
        return self._courses.columns(times)

    def parameters(self) -> list[Parameter]:
        if (courses := self.learned) is None:
            return super().parameters()
        mean, shapes = courses.coefficients[..., 0], courses.coefficients[..., 1:]
        directions = courses.free_directions()
        each = np.einsum("mks,ab->mkasb", directions, np.eye(shapes.shape[-1]))
        return [
            *super().parameters(),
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

    def draw(self, rng: np.random.Generator, p: Values, times: Array, starts: Array) -> Array:
        courses, n = self._courses, times.shape[1]
        weights = np.column_stack([np.broadcast_to(each, n) for each in self.effects_in(p)])
        # Neighbouring columns often have the same times, at which the splines are evaluated once.
        is_new = np.r_[True, (times[:, 1:] != times[:, :-1]).any(0)]
        whose, moves = np.cumsum(is_new) - 1, np.empty((*times.shape, self.markers))
        for j, columns in enumerate(courses.columns(times[:, is_new])):
            shapes = np.einsum("nmd,nd->nm", columns[whose, :, 1:], weights)
            moves[j] = columns[whose, :, 0] + shapes
        sds = (sigma_in(p) * np.sqrt(np.diff(times, axis=0)))[..., None] * self.wandering
        moves -= moves[0].copy()
        moves[1:] += np.cumsum(sds * rng.standard_normal(sds.shape), 0)
        doubt = courses.doubt(times[:, is_new], times[0, is_new])[:, whose]
        moves += (times > times[0])[..., None] * doubt * rng.standard_normal(moves.shape[1:])
        with np.errstate(over="ignore"):
            return np.minimum(self.outward(self.inward(starts) + moves), HUGE)

    def steps_within(self, p: Values, horizon: float) -> float:
        basis = self._courses.basis
        finest = min(np.ptp(basis.ends) / max(basis.size, 1), self.period / 4)
        return max(8 * horizon / finest, 64)
