"""The event that ends a path, at the hazard h(t) = h₀(t) · exp(α η(t) + z(t)ᵀβ).

η is the marker's true value on the model's scale, with what covariates add. log h₀ is straight
between knots, and level beyond them.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from ...data.paths import first_times_of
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


@dataclass(frozen=True)
class Event(Outcome):
    extra_steps, oversampling = 32, 6

    knots: tuple[float, ...]
    log_rates: tuple[float, ...]  # At the knots, where η is at its centre.
    association: float  # α
    centre: float = 0.0  # The mean and sd of η in the data that were fitted.
    scale: float = 1.0
    on_paths_clock: bool = True  # Or else its times count from the origin.

    def parameters(self) -> list[Parameter]:
        return [
            Parameter(ASSOCIATION, self.association, Real(self.scale)),
            Parameter(BASELINE, self.log_rates, Reals()),
        ]

    def at(self, known: Values) -> Self:
        return replace(
            self,
            association=float(known.get(ASSOCIATION, self.association)),
            log_rates=tuple(map(float, known.get(BASELINE, self.log_rates))),
        )

    def zeros(self, origin: float | None, first_times: Float[Array, " n"]) -> Float[Array, " n"]:
        """From when each subject's time counts."""
        if self.on_paths_clock:
            return np.zeros(len(first_times))
        return origin_times(origin, first_times)

    def log_rate(self, times: Array, eta: Array) -> Array:
        return np.interp(times, self.knots, self.log_rates) + self.association * (eta - self.centre)

    def rows(self, study: Study) -> Rows:
        zeros = self.zeros(study.origin, first_times_of(study.paths))
        return follow_up_rows(study, np.add.outer(zeros, self.knots))

    def columns(self, study: Study, rows: Rows) -> Array:
        """The counts and exposures; then the slopes of the log hazard in h₀, and in β."""
        zeros = self.zeros(study.origin, first_times_of(study.paths))
        own = study.covariates[:, [term.action == MULTIPLIES for term in study.terms]]
        slopes = hats(rows.times - zeros[rows.owners], self.knots)
        return np.vstack([rows.values, rows.exposures, slopes, own[rows.points].T])

    def law(self, columns: Array, terms: tuple[Term, ...], common: Values, own: Values) -> AtRisk:
        association = float(common[ASSOCIATION])
        coefficients = [common[term.name] for term in terms if term.action == MULTIPLIES]
        log_rates = np.r_[common[BASELINE], coefficients] @ columns[2:] - association * self.centre
        scale = np.full(len(log_rates), self.scale**2)
        return AtRisk(columns[0], columns[1], log_rates, scale, association)
