"""How a measured value is distributed, given the state η on the model's scale.

Every point is an `Interval`: a single value, a half-line if it is censored, or the whole line if it
is missing. A new family is a subclass with a name. Where a family has no noise, the argument
`noise` holds each point's size instead: its exposure or its number of trials, or else 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool

from ...base import arguments
from ...base.limits import Limits
from ...mixture.linalg import Array
from ..constraints import Constraint
from ..parameters import FAMILY, Name, Parameter, Values
from .tilted_moments import (
    Cavity,
    Interval,
    Tilted,
    recentred,
)

FAMILIES: dict[str, type["Family"]] = {}  # All that have been defined, by name.


class Fault(NamedTuple):
    """Values that a family cannot have."""

    where: Bool[Array, " N"]
    cause: str


@dataclass(frozen=True)
class Family(ABC):
    """Its fields are its own parameters, and None while they are still to be estimated."""

    name: ClassVar[str]
    gist: ClassVar[str]  # How values are seen, in a few words.
    link: ClassVar[str] = ""  # It leads from a typical value to η, if that is on another scale.
    quantity: ClassVar[str] = ""  # What that value is called.
    has_noise: ClassVar[bool] = True  # Or else its scatter follows from its mean.
    sized_by: ClassVar[str] = ""  # The field of `Paths` that holds its points' sizes.
    centre_word: ClassVar[str] = "median"  # What `centre` gives.
    expects_strays: ClassVar[bool] = False
    multiplies: ClassVar[bool] = False  # Whether it is a law of the values' logarithms.
    has_own_range: ClassVar[bool] = False  # Whether markers that share it each need their own.
    inflates_zeros: ClassVar[bool] = False
    recentrings: ClassVar[int] = 1  # Of the nodes, in `marginal`.
    state_share: ClassVar[float] = 1.0  # Of the size of a step in `initial_eta`, as a first guess.
    remedy_for_tails: ClassVar[str] = "try another family"

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls

    @abstractmethod
    def tilted(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        """∫ p(seen | η) N(η; cavity) dη. `noise` is a variance."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        """Values on the scale that `Interval` has. `noise` is an sd."""

    def marginal(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        """`tilted` with no earlier derivatives to place any nodes, so it is repeated."""
        return recentred(partial(self.tilted, seen, noise=noise), cavity, self.recentrings)

    def log_density(self, seen: Interval, eta: Array, noise: Array) -> Array:
        return self.tilted(seen, Cavity.at(eta), noise).log_mass

    def mean(self, eta: Array) -> Array:
        return eta

    def error_size(self, size: Array) -> Array:
        """Its sd or variance, from what the values suggest. With no noise it is 1."""
        return size

    def without_strays(self) -> "Family":
        """The law of its ordinary values."""
        return self

    def shows_state(self, values: Array, find_strays: Callable[[], Array]) -> Bool[Array, " N"]:
        """Marks the values that show by themselves where the state was."""
        return ~np.isnan(values)

    def centre(self, values: Array) -> Array:
        """What is typical of values, over their first axis."""
        return np.median(values, 0)

    def stabilised(self, values: Array) -> Array:
        """On a scale where their spread hardly depends on their mean."""
        return values

    def band(self, values: Array, means: Array, limits: Limits, probabilities: Array) -> Array:
        """(rows, 3): an estimate and its two ends, from (rows, draws) of values and their means."""
        return np.quantile(values, probabilities, axis=1).T

    def trust_radius(self, seen: Interval, eta: Array) -> Array:
        """How far a slope of the log density at η can be trusted to go on."""
        return np.inf

    def eta_at(self, mean: Array) -> Array:
        """The reverse of `mean`, and not finite where no η has that mean."""
        return mean

    def around(self, mean: Array) -> tuple[Array, Array]:
        """The possible values next below and above."""
        return mean, mean

    def initial_eta(self, values: Array) -> Array:
        """An η that suits each value."""
        return values

    def bounds(self, values: Array, sides: Array) -> Interval:
        """`sides` are as in `Paths.censored`."""
        missing = np.isnan(values)
        lower = np.where(missing | (sides < 0), -np.inf, values)
        return Interval(lower, np.where(missing | (sides > 0), np.inf, values))

    def fault(self, values: Array, sizes: Array) -> Fault | None:
        return None

    def within(self, limits: Limits) -> Self:
        """For values with these limits of measurement."""
        return self

    def on_scale(self, logarithmic: bool) -> Self:
        """For a process that is of logarithms already, or is not."""
        return self

    def for_values(self, values: Array, counts: Array) -> Self:
        """With what it must know of the distinct values, and of how often each occurs."""
        return self

    def quantity_of(self, words: tuple[str, ...]) -> str:
        """`quantity`, where the values 0, 1, … may stand for these words."""
        return self.quantity

    def scale_in_words(self, label: str) -> str:
        """Where η changes, for values with this label."""
        return f"on the {self.link} scale" if self.has_link else f"in {label!r}"

    def doubling_in_words(self, words: tuple[str, ...]) -> str:
        """What doubles as η gains log 2, if a link makes that so."""
        return ""

    def parameters(self) -> list[Parameter]:
        """One for each field that can be estimated, under its name."""
        return []

    def at(self, known: Values) -> Self:
        own = {name.word: value for name, value in known.items() if name.section == FAMILY}
        plain = {k: tuple(map(float, v)) if np.ndim(v) else float(v) for k, v in own.items()}
        return replace(self, **plain) if own else self

    def given(self, **parameters: Any) -> Self:
        """With values for some of its parameters, from a user."""
        return replace(self, **{k: arguments.number(k, v, above=0) for k, v in parameters.items()})

    @property
    def has_link(self) -> bool:
        return bool(self.link)

    @property
    def is_gaussian(self) -> bool:
        return False

    @property
    def is_rounded(self) -> bool:
        """Whether it gives values a probability, and not a density."""
        return False


def family_parameter(word: str, value: Any, guess: Any, constraint: Constraint) -> Parameter:
    return Parameter.of(Name(FAMILY, word), value, guess, constraint)
