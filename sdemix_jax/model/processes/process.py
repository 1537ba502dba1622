"""`Process`: how a subject's state moves. Filters and the simulator never ask which it is."""

import functools
import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from ...base.notes import Phrase, spell
from ...data.paths import Paths
from ...data.schedule import Pushes
from ...mixture.linalg import Array
from ..families.family import Family
from ..parameters import NOISE, START, Name, Parameter, Role, Values, effect
from .responses import Drive
from .splines import Courses
from .steps import Settled, as_matrix, long_run
from .timing import Timing

Entries = Sequence[Any]  # Of a vector: numbers, or arrays that broadcast over subjects and draws.


A_CURVE = Phrase("sm.sdes.curve()", "--sde curve")


class LinearSystem(NamedTuple):
    """dX = (matrix · X + offset) dt + N(0, covariance · dt), by rows of entries."""

    matrix: Sequence[Entries]
    offset: Entries
    covariance: Sequence[Entries]

    def long_run(self) -> Settled:
        rank = max(np.ndim(entry) for row in (*self.matrix, *self.covariance) for entry in row)
        return long_run(as_matrix(self.matrix, rank), as_matrix(self.covariance, rank))

    def equilibrium(self) -> tuple[Array, Entries, Sequence[Entries]]:
        """Whether there is one; and its mean and covariance, which are otherwise 0."""
        exists, gain, covariance = self.long_run()
        return exists, [sum(map(operator.mul, row, self.offset)) for row in gain], covariance


class Guess(NamedTuple):
    """Where to begin looking for the effects."""

    effects: Sequence[float]
    scales: Sequence[float]  # A large change in each.


@dataclass(frozen=True, kw_only=True)
class Process(ABC):
    """The state holds the markers, which are measured, and then any hidden coordinates.

    Methods take `p`, the values of all parameters by name. `name` is for people and saved files.
    """

    remedy_for_course: ClassVar[str] = spell("Try a curve, with ", A_CURVE, ".")

    effects: tuple[str, ...]
    positive: bool = False
    logarithmic: bool = False  # Whether filters, starts and covariates work on log X.
    coordinates: tuple[str, ...] = ()  # The markers' names, if there are several.
    joint: bool = False  # Whether it takes several markers at once, and not each by itself.
    inputs: tuple[str, ...] = ()  # The covariates that drive it.
    has_own_start: bool = False  # Whether it says where the whole state begins, in `own_start`.
    name: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict, compare=False)  # As it was made.
    gist: str = "an SDE of your own"  # What the paths follow, in a few words.
    # From all values and a trial rate.
    guess: Callable[[Array, float], Guess] | None = field(default=None, compare=False)
    rate_effect: str | None = None  # The one that says how fast, where another says where to.
    explosive: bool = False  # Whether ordinary effects can send a path to infinity.

    @abstractmethod
    def draw(
        self,
        rng: np.random.Generator,
        p: Values,
        times: Float[Array, "T n"],
        starts: Float[Array, "n k"],
    ) -> Float[Array, "T n k"]:
        """States from `starts` at the first times, with no doses or inputs."""

    def draw_driven(
        self, rng: np.random.Generator, p: Values, times: Array, starts: Array, pushes: Pushes
    ) -> Array:
        """For one that is not linear, under pushes of the shapes (T, n, J)."""
        raise NotImplementedError

    def drive(self, p: Values, markers_only: bool) -> Drive:
        """For a linear one: what doses and inputs add to its markers, or to its whole state."""
        shown = np.eye(self.size)[: self.markers if markers_only else None].tolist()
        return Drive(self.system(p).matrix, self.input_columns(p), shown)

    def input_columns(self, p: Values) -> Sequence[Entries]:
        """For each coordinate, what a unit of each channel of a `Schedule` adds to it."""
        raise NotImplementedError

    def own_start(self, p: Values) -> tuple[Entries, Sequence[Entries]]:
        """The mean and the covariance before any dose or input: by default, the equilibrium's."""
        return self.system(p).equilibrium()[1:]

    def for_family(self, family: Family) -> Self:
        """On the scale that those errors need."""
        return self

    def with_own_noises(self) -> Self:
        """For markers of different kinds."""
        return self

    def usual_twin(self, p: Values, paths: Paths) -> Values | None:
        """The effects that give these paths the same likelihood, if they are the usual ones."""
        return None

    def derived(self, p: Values) -> dict[str, Array]:
        """What its users know it by, besides its effects."""
        return {}

    def system(self, p: Values) -> LinearSystem:
        """On the scale of `inward`."""
        raise ValueError(f"{self.name or 'This SDE'} has no exact transition.")

    def linear_effects(self, method: str) -> tuple[str, ...]:
        """Those that only move the state's mean, and do so linearly."""
        return ()

    def hidden_start(self, p: Values) -> tuple[Entries, Entries]:
        """The means and variances of the hidden coordinates when a path begins."""
        return [0.0] * self.hidden, [0.0] * self.hidden

    def course_columns(self, p: Values, times: Float[Array, "*t"]) -> Float[Array, "*t m 1+shapes"]:
        """What is added to each marker: a known course, and one for each of `shapes`.

        Only a `timing` is read from `p`.
        """
        return np.zeros((*np.shape(times), self.markers, 1))

    def parameters(self) -> list[Parameter]:
        return [Parameter(effect(word), role=Role.RANDOM) for word in self.effects]

    def at(self, known: Values) -> Self:
        """With the values of those parameters that it holds itself."""
        return self

    def on(self, coordinates: tuple[str, ...]) -> "Process":
        """For paths with these markers."""
        if self.joint or not coordinates:
            return replace(self, coordinates=coordinates)
        common = {each.name: getattr(self, each.name) for each in fields(Process)}
        effects = tuple(f"{word}_{name}" for word in self.effects for name in coordinates)
        own: dict[str, Any] = {"effects": effects, "coordinates": coordinates}
        return SideBySide(**common | own, each=self)

    def require_suits(self, coordinates: tuple[str, ...]) -> None:  # noqa: B027
        """That a user's functions can take a state with these markers."""

    def guesses(self, values: Array, rates: Array, span: float, method: str) -> list[Guess]:
        """For trial rates and paths of that span, the likeliest first. It may have none."""
        if self.guess is None:
            return [Guess([0.0] * len(self.effects), [1.0] * len(self.effects))]
        rates = rates[:1] if self.joint else np.roll(rates, -2)  # The middle one first.
        return [self.guess(values, rate) for rate in rates]

    def guesses_from(self, paths: Paths, rates: Array) -> list[Guess]:
        """In the place of `guesses`, for one that needs more than the values."""
        return []

    @property
    def hidden(self) -> int:
        """How many coordinates are not measured."""
        return len(self.hidden_names)

    @property
    def hidden_names(self) -> tuple[str, ...]:
        return ()

    @property
    def dose_compartments(self) -> int:
        """How many can take a dose."""
        return 0

    @property
    def rests(self) -> bool:
        """Whether its `own_start` is an equilibrium, where it stays until it is driven."""
        return self.has_own_start and self.is_linear

    @property
    def needs_doses(self) -> bool:
        """Whether its markers are 0 until the first."""
        return False

    @property
    def is_general(self) -> bool:
        """Whether a user wrote it as functions of the effects."""
        return self.joint and self.name is None

    @property
    def blocks(self) -> tuple["Process", ...]:
        """Its parts that move independently, given the parameters. Each is filtered by itself."""
        return (self,)

    def blocks_with_markers(self) -> Iterator[tuple["Process", range]]:
        ends = itertools.accumulate(block.markers for block in self.blocks)
        return ((b, range(end - b.markers, end)) for b, end in zip(self.blocks, ends, strict=True))

    @property
    def scalar(self) -> "Process":
        """What acts on each marker, with the effects' names as they are for one."""
        return self

    @property
    def words(self) -> dict[str, tuple[str, ...]]:
        """Those that stand for an effect of every marker."""
        return {}

    @property
    def shapes(self) -> tuple[str, ...]:
        """The effects that weigh its courses."""
        return ()

    @property
    def courses(self) -> Courses | None:
        return None

    @property
    def timing(self) -> Timing:
        return Timing()

    @property
    def ignored(self) -> tuple[str, ...]:
        """The effects by which alone no groups may differ."""
        return ()

    @property
    def period(self) -> float:
        """Of any cycle that all subjects follow."""
        return np.inf

    def seen_between(self, begin: float, end: float) -> Self:
        """For a group that was seen only then, on the process's clock."""
        return self

    @property
    def is_curve(self) -> bool:
        return False

    @property
    def is_learned(self) -> bool:
        """Or else it must see data before it has a likelihood."""
        return True

    @property
    def is_linear(self) -> bool:
        """Whether its blocks have a `system`, and so an exact step."""
        return False

    @property
    def has_code(self) -> bool:
        """Saved files hold none for a process that a user wrote."""
        return True

    @property
    def has_sums(self) -> bool:
        """Whether the drift is linear in the effects, as the Euler sums need."""
        return False

    @property
    def may_revert(self) -> bool:
        """Whether an unknown effect could pull a path back, and so be confused with noise."""
        return True

    @property
    def reverts(self) -> bool:
        """Whether it may have a normal equilibrium, at least for some effects."""
        return self.is_linear and self.may_revert

    @property
    def has_pull(self) -> bool:
        """Whether the drift may depend on the state, on the scale of `inward`."""
        return self.may_revert or self.reverts

    @property
    def key(self) -> str | None:
        """The same for ready-made processes that were made alike. None for a user's own."""
        return self.name and f"{self.name} {dict(self.settings)}"

    @property
    def method_for_any_steps(self) -> str:
        return "exact" if self.is_linear else "filter"

    @property
    def markers(self) -> int:
        return len(self.coordinates) or 1

    @property
    def size(self) -> int:
        """k: the coordinates of the state."""
        return self.markers + self.hidden

    @property
    def marker_places(self) -> list[int]:
        """Where the markers lie in the state."""
        return list(range(self.markers))

    @property
    def starts(self) -> tuple[Name, ...]:
        """Of each marker, if its start is a parameter."""
        words = [f"start_{name}" for name in self.coordinates] or ["start"]
        return tuple(Name(START, word) for word in words)

    @property
    def noises(self) -> tuple[Name, ...]:
        """The sd of each marker's noise."""
        words = [f"noise_{name}" for name in self.coordinates] or ["noise"]
        return tuple(Name(NOISE, word) for word in words)

    def effects_in(self, p: Values) -> list[Any]:
        return [p[effect(word)] for word in self.effects]

    def course(self, p: Values, times: Array) -> Float[Array, "*batch m"]:
        """What is added to each marker. The times broadcast with the parameters."""
        mean, *shapes = np.moveaxis(self.course_columns(p, times), -1, 0)
        weights = (np.expand_dims(p[effect(word)], -1) for word in self.shapes)
        return sum(map(np.multiply, shapes, weights), mean)

    def rates(self, p: Values) -> Float[Array, "*batch k"]:
        """How fast each coordinate is pulled back to where it was, if it is linear."""
        diagonals = (row[j] for b in self.blocks for j, row in enumerate(b.system(p).matrix))
        return -np.stack(np.broadcast_arrays(*diagonals), -1)

    def settles(self, p: Values) -> Bool[Array, "*batch"]:
        """Whether it has an equilibrium under these parameters, if it is linear."""
        each = (block.system(p).long_run().exists for block in self.blocks)
        return functools.reduce(np.logical_and, each)

    def steps_within(self, p: Values, horizon: float) -> float:
        """How many a path must be drawn at, for a bridge between them to tell where it went."""
        return 64

    def spreads(self, p: Values, times: Array, states: Float[Array, "*batch k"]) -> Array:
        """(*batch, k): each coordinate's diffusion there, on the scale of `inward`."""
        variances = (row[j] for j, row in enumerate(self.system(p).covariance))
        return np.sqrt(np.stack(np.broadcast_arrays(*variances), -1))

    def unit_spreads(self, times: Array, values: Array, gamma: float) -> Array:
        """One marker's diffusion at σ = 1, on the scale of `inward`, for a first guess at σ."""
        return np.ones(len(values))

    def inward(self, x: Array) -> Array:
        return np.log(x) if self.logarithmic else x

    def outward(self, z: Array) -> Array:
        return np.exp(z) if self.logarithmic else z

    def as_shown(self, values: Array) -> Array:
        """For a user's table."""
        return values


@dataclass(frozen=True, kw_only=True)
class SideBySide(Process):
    """A copy of one process for each marker, with effects of its own. σ is one for all."""

    each: Process
    has_own_noises: bool = False

    def with_own_noises(self) -> Self:
        return replace(self, has_own_noises=True)

    @functools.cached_property
    def blocks(self) -> tuple[Process, ...]:
        m = self.markers
        return tuple(
            replace(self.each, effects=self.effects[c::m], coordinates=(name,))
            for c, name in enumerate(self.coordinates)
        )

    def _by_block(self, states: Array) -> list[Array]:
        return np.split(states, self.markers, -1)

    def draw(self, rng: np.random.Generator, p: Values, times: Array, starts: Array) -> Array:
        each = zip(self.blocks, self._by_block(starts), strict=True)
        return np.concatenate([block.draw(rng, p, times, own) for block, own in each], -1)

    def linear_effects(self, method: str) -> tuple[str, ...]:
        return tuple(word for block in self.blocks for word in block.linear_effects(method))

    def steps_within(self, p: Values, horizon: float) -> float:
        return max(block.steps_within(p, horizon) for block in self.blocks)

    def spreads(self, p: Values, times: Array, states: Array) -> Array:
        each = zip(self.blocks, self._by_block(states), strict=True)
        found = (np.broadcast_to(b.spreads(p, times, own), own.shape) for b, own in each)
        return np.concatenate(list(found), -1)

    @property
    def scalar(self) -> Process:
        return self.each

    @property
    def words(self) -> dict[str, tuple[str, ...]]:
        each = zip(*(block.effects for block in self.blocks), strict=True)
        return dict(zip(self.each.effects, each, strict=True))

    @property
    def is_linear(self) -> bool:
        return self.each.is_linear

    @property
    def has_code(self) -> bool:
        return self.each.has_code

    @property
    def has_sums(self) -> bool:
        return self.each.has_sums

    @property
    def may_revert(self) -> bool:
        return self.each.may_revert

    @property
    def reverts(self) -> bool:
        return self.each.reverts

    @property
    def size(self) -> int:
        return self.markers * self.each.size

    @property
    def marker_places(self) -> list[int]:
        return list(range(0, self.size, self.each.size))

    @property
    def noises(self) -> tuple[Name, ...]:
        return super().noises if self.has_own_noises else self.each.noises * self.markers
