"""A marker's measured values: their family, their noise, and any limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from ...base.limits import Limits
from ...data.paths import Paths, censored_sides, end_to_end
from ...data.rows import Rows
from ...mixture.linalg import Array
from ..families.family import Family
from ..families.tilted_moments import Cavity, Interval, Tilted
from ..parameters import Name, Parameter, Values, noise_in
from ..terms import Term
from .outcome import Outcome, Study


class ValueLaw(NamedTuple):
    seen: Interval
    scale: Float[Array, " R"]  # The noise's variance, or 1 if there is none.
    family: Family
    sizes: Float[Array, " R"]

    @property
    def _noise(self) -> Array:
        return self.scale if self.family.has_noise else self.sizes

    def take(self, index: Array) -> "ValueLaw":
        seen = Interval(*(end[index] for end in self.seen))
        return ValueLaw(seen, self.scale[index], self.family, self.sizes[index])

    def tilted(self, cavity: Cavity) -> Tilted:
        return self.family.tilted(self.seen, cavity, self._noise)

    def log_density(self, eta: Array) -> Array:
        lower, upper, noise = (np.tile(each, len(eta)) for each in (*self.seen, self._noise))
        found = self.family.log_density(Interval(lower, upper), eta.ravel(), noise)
        return found.reshape(eta.shape)

    def gains(self, cavity: Cavity, log_masses: Array) -> Callable[["ValueLaw"], Array]:
        def under(moved: ValueLaw) -> Array:
            if moved.family == self.family and np.array_equal(moved.scale, self.scale):
                return np.zeros(len(log_masses))
            return moved.tilted(cavity).log_mass - log_masses

        return under


@dataclass(frozen=True)
class Measured(Outcome):
    family: Family
    noise: Name
    limits: Limits | None = None  # Not None if any value may be censored.
    suffix: str = ""  # Of its family's parameters, if they are not those of all markers.

    @property
    def is_gaussian(self) -> bool:
        return self.family.is_gaussian and self.limits is None

    def parameters(self) -> list[Parameter]:
        return [replace(row, name=self._own(row.name)) for row in self.family.parameters()]

    def _own(self, name: Name) -> Name:
        return name._replace(word=name.word + self.suffix)

    def at(self, known: Values) -> Self:
        names = {row.name: self._own(row.name) for row in self.family.parameters()}
        values = {name: known[own] for name, own in names.items() if own in known}
        return replace(self, family=self.family.at(values))

    def sizes(self, paths: Paths) -> Float[Array, " N"]:
        """Each point's exposure or trials, if its family has any, and otherwise 1."""
        each = getattr(paths, self.family.sized_by, None)
        return (
            np.ones(paths.lengths.sum())
            if each is None
            else np.nan_to_num(np.concatenate(each), nan=1.0)
        )

    def rows(self, study: Study) -> Rows:
        """One for each point, with the value on the family's scale."""
        paths = study.paths
        values, sides = end_to_end(paths)[:, self.marker], censored_sides(paths)[:, self.marker]
        if self.limits is not None:
            low, high = self.limits
            sides = np.select([values <= low, values >= high], [-1, 1], sides)
            values = np.clip(values, low, high)
        times, points = np.concatenate(paths.times), np.arange(len(values))
        return Rows.of(paths.lengths, times, points=points, values=values, sides=sides)

    def interval(self, values: Array, sides: Array, logarithmic: bool) -> Interval:
        """What is known of each value, on the family's scale."""
        ends = self.family.bounds(values, sides)
        if not (self.family.multiplies if self.family.has_link else logarithmic):
            return ends
        with np.errstate(divide="ignore"):
            return Interval(*np.log(np.maximum(ends, 0)))

    def columns(self, study: Study, rows: Rows) -> Array:
        """The ends of the interval, a variance that is nothing beside theirs, and the sizes."""
        seen = self.interval(rows.values, rows.sides, study.process.logarithmic)
        ends = np.concatenate(seen)
        ends = ends[np.isfinite(ends)]
        least = 1e-12 * (ends.var() if len(ends) else 0.0) + 1e-100
        return np.array(
            [*seen, np.full(len(rows.times), least), self.sizes(study.paths)[rows.points]]
        )

    def law(self, columns: Array, terms: tuple[Term, ...], common: Values, own: Values) -> ValueLaw:
        lower, upper, least, sizes = columns
        scale = self.family.error_size(noise_in(own, self.noise) ** 2 + least)
        return ValueLaw(Interval(lower, upper), scale, self.at(common).family, sizes)
