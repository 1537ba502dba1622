"""The models that have been tried on some paths, and what they say of those that have not."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.progress import Stage, stage
from ..data.paths import Paths
from ..estimate.curves.own_clocks import gain_from_pace
from ..model.families.family import FAMILIES
from .bic import Bic, outcome
from .candidates import Candidate
from .cycles import have_own_periods, likely_period
from .systems import clear_couplings
from .timing import is_quick, shows_timing

# All these are in BIC.
SLACK = 15.0  # How far a model can be behind, and still win after a change or two.
_FOR_CURVES = (
    15.0  # What a curve must gain on an SDE, which also says what happens beyond the data.
)
_FOR_STRAYS = 15.0  # What heavy tails must gain on normal noise, which is far faster.
# What wandering must gain under a discrete family. On short paths it is hard to tell from counts
# that merely vary more, and if it is false, forecasts follow each last value's chance.
_FOR_WANDERING = 6.0
# What an SDE must gain if it only mimics noise. Its rate and σ then mean nothing apart.
_FOR_FORGETTING = 30.0
_FOR_TIMING = 15.0  # What a shift must gain on shapes, which need no quadrature; and then a pace.
# What a σ or a noise that differs must gain for each subject, about a curve on long paths. Smooth
# residuals give it less than that by chance, and groups far more.
_FOR_EACH = 1.0
_PASSED_OVER = 1e9
_FOR_A_PAIR = 15.0  # What a second nonlinear effect must gain: it multiplies a subject's factors.


def handicap(model: Candidate, found: Bic | None = None) -> float:
    """As far as it is known before the model's score is `found`."""
    family = FAMILIES[model.family]
    wanders, forgets = (found.wanders, found.forgets) if found else (False, False)
    return (
        _FOR_CURVES * model.is_curve
        + _FOR_STRAYS * family.expects_strays
        + _FOR_WANDERING * (family.is_discrete and wanders)
        + _FOR_FORGETTING * forgets
        + _FOR_TIMING * len(model.timing)
        + (_PASSED_OVER if found and model.timing and found.is_crowded else 0.0)
        + (
            _FOR_EACH * len(found.log_densities)
            if found and found.reverts and model.nonlinear
            else 0.0
        )
        + _FOR_A_PAIR * (model.nonlinear > 1)
    )


def _change(model: Candidate, other: Candidate) -> dict[str, tuple[Any, Any]]:
    pairs = {
        each.name: (getattr(model, each.name), getattr(other, each.name)) for each in fields(model)
    }
    return {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}


class Scorecard:
    """Each model is scored once, however often the space is narrowed and searched again."""

    def __init__(self, paths: Paths, bar: Stage) -> None:
        self.paths, self.bar = paths, bar
        self.found: dict[Candidate, Bic] = {}
        self.failures: dict[Candidate, str] = {}
        self._timings: dict[tuple[Any, ...], bool] = {}
        self._paces: dict[Candidate, bool] = {}

    @cached_property
    def period(self) -> float | None:
        return likely_period(self.paths)

    @cached_property
    def swings(self) -> bool:
        return have_own_periods(self.paths)

    @cached_property
    def couplings(self) -> list[str]:
        return clear_couplings(self.paths)

    def may_be_timed(self, model: Candidate) -> bool:
        """One look serves all curves on one scale and clock, and with one cycle."""
        if (key := (model.log, model.origin, model.period)) not in self._timings:
            with stage("looking for a timing"):
                self._timings[key] = is_quick(model, self.paths) or shows_timing(model, self.paths)
        return self._timings[key]

    def may_be_paced(self, model: Candidate) -> bool:
        if model not in self._paces:
            timed = self.found[model].timed
            with stage("looking for a pace"):
                self._paces[model] = timed is not None and gain_from_pace(timed) > _FOR_TIMING / 2
        return self._paces[model]

    def is_tried(self, model: Candidate) -> bool:
        return model in self.found or model in self.failures

    def bic(self, model: Candidate) -> float:
        if not self.is_tried(model):
            with stage(f"trying {model}"):
                attempt = outcome(model, self.paths)
            if isinstance(attempt, Bic):
                self.found[model] = attempt
            else:
                self.failures[model] = attempt
            self.bar.update()
        return self.found[model].bic if model in self.found else np.inf

    def cost(self, model: Candidate) -> float:
        """What the search minimises."""
        return self.bic(model) + handicap(model, self.found.get(model))

    def best(self, counts: Callable[[Candidate], bool]) -> Candidate | None:
        """So far, among the models that count."""
        fitted = (model for model in self.found if counts(model) and np.isfinite(self.bic(model)))
        return min(fitted, key=self.cost, default=None)

    def precedent(
        self, model: Candidate, other: Candidate, alike_in: tuple[str, ...]
    ) -> tuple[float, float] | None:
        """The BICs before and after the same change, on the best model that has had it."""
        change = _change(model, other)
        after = {name: pair[1] for name, pair in change.items()}
        pairs = [
            (self.bic(each), self.bic(changed))
            for each in self.found
            if all(getattr(each, name) == pair[0] for name, pair in change.items())
            and all(getattr(each, name) == getattr(model, name) for name in alike_in)
            and (changed := replace(each, **after)) in self.found
        ]
        return min((pair for pair in pairs if np.isfinite(pair).all()), default=None)
