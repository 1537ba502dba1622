"""An event that ends a path, at the hazard h(t) = h₀(t) · exp(Σ α η(t) + z(t)ᵀβ).

Each η is a marker's true value on the model's scale, with what covariates add. With several
markers, it is without their wandering. log h₀ is straight between knots, and level beyond them.
Ends that compete are events side by side, each of which takes the others as censoring.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from ...base.wording import picked
from ...data.paths import Paths, causes_of, first_times_of
from ...data.reading.names import folded, plain_name
from ...data.rows import Rows
from ...mixture.linalg import Array
from ..constraints import Real, Reals
from ..parameters import EVENT, Name, Parameter, Values
from ..processes.splines import hats
from ..starts import origin_times
from ..terms import MULTIPLIES, Term
from .follow_up import AtRisk, follow_up_rows
from .outcome import Outcome, Study

ASSOCIATION, BASELINE = Name(EVENT, "association"), Name(EVENT, "baseline")


class Association(NamedTuple):
    """Of a hazard with one marker."""

    strength: float = 0.0  # α
    centre: float = 0.0  # The mean and sd of η in the data that were fitted.
    scale: float = 1.0
    suffix: str = ""  # Of its name. The first marker's has none.


@dataclass(frozen=True)
class Event(Outcome):
    extra_steps, oversampling = 32, 6
    knots: tuple[float, ...]
    log_rates: tuple[float, ...]  # At the knots, where each η is at its centre.
    associations: tuple[Association, ...]  # With the first marker, or with each.
    on_paths_clock: bool = True  # Or else its times count from the origin.
    cause: Any = "event"  # As the user spelled its status.
    place: int = 0  # Among the model's events. The first is the event itself.

    @property
    def suffix(self) -> str:
        return f"[{self.cause}]" * bool(self.place)

    @property
    def label(self) -> str:
        """In a sentence."""
        return repr(self.cause) if isinstance(self.cause, str) else f"status {self.cause:g}"

    @property
    def association_names(self) -> list[Name]:
        return [
            Name(EVENT, ASSOCIATION.word + one.suffix + self.suffix) for one in self.associations
        ]

    @property
    def baseline(self) -> Name:
        return Name(EVENT, BASELINE.word + self.suffix)

    def is_named(self, cause: Any) -> bool:
        return folded(plain_name(cause)) == folded(plain_name(self.cause))

    def happened(self, paths: Paths) -> Bool[Array, " n"]:
        causes, names = causes_of(paths)
        own = [k for k, name in enumerate(names, 1) if k > 1 and self.is_named(name)]
        return np.isin(causes, own if self.place else 1)

    def own_terms(self, terms: tuple[Term, ...]) -> list[bool]:
        return [(term.action, term.coordinate) == (MULTIPLIES, self.place) for term in terms]

    def parameters(self) -> list[Parameter]:
        each = zip(self.association_names, self.associations, strict=True)
        return [
            *(Parameter(name, one.strength, Real(one.scale)) for name, one in each),
            Parameter(self.baseline, self.log_rates, Reals()),
        ]

    def at(self, known: Values) -> Self:
        associations = (
            one._replace(strength=float(known.get(name, one.strength)))
            for name, one in zip(self.association_names, self.associations, strict=True)
        )
        log_rates = tuple(map(float, known.get(self.baseline, self.log_rates)))
        return replace(self, associations=tuple(associations), log_rates=log_rates)

    def zeros(self, origin: float | None, first_times: Float[Array, " n"]) -> Float[Array, " n"]:
        """From when each subject's time counts."""
        if self.on_paths_clock:
            return np.zeros(len(first_times))
        return origin_times(origin, first_times)

    def log_rate(self, times: Array, etas: Float[Array, "*batch m"]) -> Array:
        each = (
            one.strength * (etas[..., c] - one.centre) for c, one in enumerate(self.associations)
        )
        return sum(each, np.interp(times, self.knots, self.log_rates))

    def rows(self, study: Study) -> Rows:
        zeros = self.zeros(study.origin, first_times_of(study.paths))
        return follow_up_rows(study, np.add.outer(zeros, self.knots), self.happened(study.paths))

    def columns(self, study: Study, rows: Rows) -> Array:
        """The counts and exposures; then the slopes of the log hazard in h₀, and in β."""
        zeros = self.zeros(study.origin, first_times_of(study.paths))
        own = study.covariates[:, self.own_terms(study.terms)]
        slopes = hats(rows.times - zeros[rows.owners], self.knots)
        return np.vstack([rows.values, rows.exposures, slopes, own[rows.points].T])

    def law(self, columns: Array, terms: tuple[Term, ...], common: Values, own: Values) -> AtRisk:
        """With several markers, its state is their weighted sum, as a `HazardBlock` gives it."""
        one = self.at(common).associations[0] if len(self.associations) == 1 else Association(1.0)
        coefficients = [common[term.name] for term in picked(terms, self.own_terms(terms))]
        log_rates = np.r_[common[self.baseline], coefficients] @ columns[2:]
        log_rates -= one.strength * one.centre
        scale = np.full(len(log_rates), one.scale**2)
        return AtRisk(columns[0], columns[1], log_rates, scale, one.strength)
