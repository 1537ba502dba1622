"""The models that have been tried on some paths, and what they say of those that have not."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.progress import Stage, stage
from ..data.paths import Paths, owners_of
from ..estimate.curves.own_clocks import gain_from_pace
from .bic import Bic, outcome
from .candidates import Candidate
from .cycles import have_own_periods, likely_period
from .handicaps import FOR_TIMING, handicap
from .systems import clear_couplings
from .timing import is_quick, shows_timing

_FEWEST_CHANGING = 5
_MOST_RESPONDED_TO = 4  # Each but the first adds an effect.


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

    @cached_property
    def changing(self) -> list[str]:
        """The covariates that change within enough subjects to show how they differ in response."""
        if (varying := self.paths.varying) is None:
            return []
        changes = (varying.groupby(owners_of(self.paths)).nunique() > 1).sum()
        return [
            name
            for name, cells in varying.items()
            if changes[name] >= _FEWEST_CHANGING
            and (cells.dtype.kind in "biuf" or cells.nunique() <= _MOST_RESPONDED_TO)
        ]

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
                self._paces[model] = timed is not None and gain_from_pace(timed) > FOR_TIMING / 2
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
