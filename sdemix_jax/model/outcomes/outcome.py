"""`Outcome`: something that is seen of one marker, and its law given that marker's state η."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

from jaxtyping import Float, Int

from ...data.paths import Paths
from ...data.rows import Rows
from ...data.schedule import Schedule
from ...mixture.linalg import Array
from ..families.tilted_moments import Cavity, Tilted
from ..parameters import Parameter, Values
from ..processes.process import Process
from ..terms import Term


class Study(NamedTuple):
    """What an outcome needs to know of the data, and of the rest of its model."""

    paths: Paths
    process: Process
    origin: float | None
    is_still: bool
    terms: tuple[Term, ...]
    covariates: Float[Array, "N terms"]  # Standardised.
    schedule: Schedule | None


class Law(Protocol):
    """Of some rows, given η."""

    @property
    def scale(self) -> Float[Array, " R"]:
        """A variance of η that is small beside what one row can tell."""

    def take(self, index: Int[Array, " some"]) -> Self: ...

    def tilted(self, cavity: Cavity) -> Tilted: ...

    def log_density(self, eta: Float[Array, "G R"]) -> Float[Array, "G R"]: ...

    def gains(self, cavity: Cavity, log_masses: Array) -> Callable[[Self], Array]:
        """From the law at slightly moved parameters to the change in each of those masses."""


@dataclass(frozen=True)
class Outcome(ABC):
    extra_steps: ClassVar[int] = 0  # At which it needs a drawn path, beside the times asked for.
    oversampling: ClassVar[int] = 1  # Paths to draw for each that is kept, since it weighs them.

    marker: int

    @abstractmethod
    def parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def at(self, known: Values) -> Self:
        """With the values of those parameters that it holds itself."""

    @abstractmethod
    def rows(self, study: Study) -> Rows: ...

    @abstractmethod
    def columns(self, study: Study, rows: Rows) -> Float[Array, "columns R"]:
        """All that `law` needs of its rows, and that no parameter changes."""

    @abstractmethod
    def law(self, columns: Array, terms: tuple[Term, ...], common: Values, own: Values) -> Law:
        """From the parameters that all subjects have in `common`, and from each row's `own`."""

    @property
    def is_gaussian(self) -> bool:
        """Whether its rows can enter a Gaussian filter as they are."""
        return False
