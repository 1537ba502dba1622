"""`Scale`: how one marker's values and its state convert into each other."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.limits import NO_LIMITS, Limits
from ..mixture.linalg import Array
from .families.family import Family
from .processes.process import Process

_FARTHEST = 200.0  # Of the logarithm of an error that multiplies.


class Scale(NamedTuple):
    family: Family
    limits: Limits | None
    process: Process
    is_summed: bool  # By the Euler sums of `cir` and `ckls`, under which noise adds.

    @property
    def value_range(self) -> Limits:
        """The limits, which are infinite where there are none."""
        return self.limits or NO_LIMITS

    @property
    def takes_logarithms(self) -> bool:
        """Of the values. Under a link, a positive SDE is of the mean count or the odds instead."""
        return self.family.multiplies if self.family.has_link else self.process.logarithmic

    @property
    def noise_multiplies(self) -> bool:
        return self.takes_logarithms and not self.is_summed

    @property
    def lower_bound(self) -> float:
        """What the process asks a value to exceed. Under a link it asks nothing."""
        return 0 if self.process.positive and not self.family.has_link else -np.inf

    def inward(self, values: Array) -> Array:
        """Values with noise, on the scale where that adds to η."""
        return np.log(values) if self.takes_logarithms else values

    def log_slopes(self, eta: Array) -> Array:
        """Of η in the value: what turns a density of η into one of the value."""
        return np.where(np.isfinite(eta) & self.takes_logarithms, -eta, 0.0)

    def expected(self, states: Array) -> Array:
        """States on the scale of the values, for one unit of exposure or one trial."""
        return self.family.mean(self.process.inward(states)) if self.family.has_link else states

    def expected_at(self, eta: Array) -> Array:
        """`expected`, from the scale of `Process.inward`."""
        return self.expected(self.process.outward(eta))

    def stabilised(self, values: Array) -> Array:
        """Values on a scale where their errors are about normal."""
        if self.noise_multiplies and not self.family.inflates_zeros:
            return np.log(np.maximum(values, 1e-300))
        return self.family.stabilised(values)

    def state_at(self, expected: Array, name: str) -> Array:
        """The reverse of `expected`, for the argument of that name."""
        if not self.family.has_link:
            return expected
        if not np.isfinite(eta := self.family.eta_at(np.asarray(expected, float))).all():
            low, high = self.family.mean(np.array([-np.inf, np.inf]))
            span = f"between {low:g} and {high:g}" if high < 1e13 else f"above {low:g}"
            raise ValueError(
                f"Under the {self.family.name} family, `{name}` is the {self.family.quantity}, and "
                f"not a recorded value. Give one that lies {span}."
            )
        return self.process.outward(eta)

    def state_for(self, values: Array, sizes: Array) -> Array:
        """Those that suit the values. A point of a small size leans on the others."""
        if not self.family.has_link:
            return values
        if (sizes == 1).all():
            return self.process.outward(self.family.initial_eta(values))
        pooled = (np.nansum(values) + 0.5) / (sizes[~np.isnan(values)].sum() + 1)
        return self.process.outward(self.family.eta_at((values + 0.5) / (sizes + 0.5 / pooled)))

    def measured(
        self, states: Array, noise: Array, sizes: Array, rng: np.random.Generator
    ) -> Array:
        """Values for these states, within any limits. `noise` is an sd."""
        family, values = self.family, self.expected(states) if self.family.has_noise else states
        if not family.has_noise:
            values = family.draw(rng, self.process.inward(states), sizes)
        elif np.any(noise) or family.inflates_zeros:
            errors = family.draw(rng, np.zeros(states.shape), noise)
            if self.noise_multiplies:
                values = values * np.exp(errors.clip(-_FARTHEST, _FARTHEST)) * (errors > -np.inf)
            else:
                values = values + errors
        return values if self.limits is None else np.clip(values, *self.limits)

    def with_first_errors(self, values: Array, states: Array, sizes: Array) -> Array:
        """The values if each path kept its first error, so that no band is jagged.

        No time's law changes, but that extra zeros are left out. With no noise, they are the means.
        """
        expected = self.expected(states)
        if not self.family.has_noise:
            return expected * sizes
        if not self.noise_multiplies:
            return expected + (values[0] - expected[0])
        ratios = values[0] / np.maximum(expected[0], np.finfo(float).tiny)
        if self.family.inflates_zeros:
            ratios = np.resize(ratios[ratios > 0], ratios.shape)
        return expected * ratios


def by_marker(
    method: Callable[..., Array], scales: Sequence[Scale], *arrays: Array
) -> Float[Array, "*batch m"]:
    """A method of `Scale`, on arrays whose last axis is of the markers, or broadcasts to them."""
    if len({scale[:2] for scale in scales}) == 1 and not scales[0].family.has_link:
        return method(scales[0], *arrays)
    columns = (np.broadcast_to(a, (*np.shape(a)[:-1], len(scales))) for a in arrays)
    each = zip(scales, *(np.moveaxis(a, -1, 0) for a in columns), strict=True)
    return np.stack([method(*own) for own in each], -1)
