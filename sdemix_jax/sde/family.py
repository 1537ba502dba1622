"""How a measured value is distributed, given the state η on the model's scale.

Every point is an `Interval`: a single value, a half-line if it is censored, or the whole line if it
is missing. A new family needs a subclass, a place in `families.FAMILIES` and its name in
`catalogue`. No other code asks which family it has.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from ..base import arguments
from ..mixture.linalg import Array
from .tilted_moments import (
    Cavity,
    Interval,
    Tilted,
)

_LINK_REACH = 3.0


class Fault(NamedTuple):
    """Values that a family cannot have."""

    where: Bool[Array, " N"]
    cause: str


@dataclass(frozen=True)
class Family(ABC):
    """Its fields are its own parameters, and None while they are still to be estimated."""

    name: ClassVar[str]
    gist: ClassVar[str]  # How values are seen, in a few words.
    # Discrete values have no noise and no scale of their own: a link leads from η to their mean.
    is_discrete: ClassVar[bool] = False
    quantity: ClassVar[str] = ""  # What that mean is called.
    link: ClassVar[str] = ""
    expects_strays: ClassVar[bool] = False
    frees_roots: ClassVar[bool] = False  # Whether only the squares of `free` matter.

    @abstractmethod
    def tilted(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        """∫ p(seen | η) N(η; cavity) dη. `noise` is a variance."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: Array, noise: Array) -> Array:
        """Values on the scale that `Interval` has. `noise` is an sd."""

    def marginal(self, seen: Interval, cavity: Cavity, noise: Array) -> Tilted:
        """`tilted` with no earlier derivatives to place any nodes, so it is repeated."""
        for _ in range(5 if self.is_discrete else 1):
            found = self.tilted(seen, cavity, noise)
            cavity = Cavity(*cavity[:2], *found[1:])
        return found

    def log_density(self, seen: Interval, eta: Array, noise: Array) -> Array:
        return self.tilted(seen, Cavity.at(eta), noise).log_mass

    def mean(self, eta: Array) -> Array:
        return eta

    def trust_radius(self, seen: Interval, eta: Array) -> Array:
        """How far a slope of the log density at η can be trusted to go on."""
        return _LINK_REACH if self.is_discrete else np.inf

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

    def fault(self, values: Array) -> Fault | None:
        return None

    def for_values(self, values: Array, counts: Array) -> Self:
        """With what it must know of the distinct values, and of how often each occurs."""
        return self

    def quantity_of(self, words: tuple[str, ...]) -> str:
        """`quantity`, where the values 0, 1, … may stand for these words."""
        return self.quantity

    def parameters(self) -> dict[str, Any]:
        return {}

    def given(self, **parameters: Any) -> Self:
        """With values for some of its parameters, from a user."""
        return replace(self, **{k: arguments.number(k, v, above=0) for k, v in parameters.items()})

    def free(self) -> Float[Array, " S"]:
        """Its parameters as unbounded numbers on a scale of about 1; first guesses if open."""
        return np.zeros(0)

    def at(self, free: Float[Array, " S"]) -> Self:
        return self

    @property
    def open(self) -> list[str]:
        return [name for name, value in self.parameters().items() if value is None]

    @property
    def is_gaussian(self) -> bool:
        return False

    @property
    def is_rounded(self) -> bool:
        """Whether it gives values a probability, and not a density."""
        return self.is_discrete


def from_root(free: Array, most: float) -> float:
    """1 / free², so that the limit of a large value is an ordinary point of the search."""
    return 1 / (float(free[0]) ** 2 + 1 / most)


def to_root(value: float, most: float) -> Array:
    return np.sqrt([max(1 / max(value, 1e-12) - 1 / most, 0.0)])
