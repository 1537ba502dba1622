"""The scores of the models tried so far, and what they promise of those not yet tried."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..data.paths import Paths
from ..model.families.family import FAMILIES
from .bic import Bic
from .candidates import Candidate, Space
from .lookahead import Lookahead, OutcomeOf

# All these are in BIC.
SLACK = 15.0  # How far a model can be behind, and still win after a change or two.
FOR_CURVES = 15.0  # What a curve must gain on an SDE, which also says what happens beyond the data.
_FOR_STRAYS = 15.0  # What heavy tails must gain on normal noise, which is far faster.
# What wandering must gain under a discrete family. On short paths it is hard to tell from counts
# that merely vary more, and if it is false, forecasts follow each last value's chance.
_FOR_WANDERING = 6.0
_FOR_A_PAIR = 15.0  # What a second nonlinear effect must gain: it multiplies a subject's factors.
_FOR_LEANNESS = 45.0  # The most that leaving things out can gain, which is about their penalty.
_CHANGING = "scores", "failures", "_steps", "bar"  # What a search alters in place.


def _change(model: Candidate, other: Candidate) -> frozenset[tuple[str, Any]]:
    return frozenset(vars(other).items() - vars(model).items())


class Scorecard:
    """Each model is scored once, however often the space is narrowed and searched again."""

    def __init__(self, paths: Paths, bar: Any) -> None:
        self.paths, self.bar, self.for_curves = paths, bar, FOR_CURVES
        self.lookahead = Lookahead(paths)
        self.outcome_of: OutcomeOf = self.lookahead.outcome_of
        self.scores: dict[Candidate, Bic] = {}
        self.failures: dict[Candidate, str] = {}
        self._steps: dict[frozenset[tuple[str, Any]], tuple[float, float]] = {}

    def copy_with(self, outcome_of: OutcomeOf) -> Self:
        """A copy that goes on from here, with these outcomes."""
        other = copy(self)
        vars(other).update({name: copy(vars(self)[name]) for name in _CHANGING})
        other.outcome_of = outcome_of
        return other

    def bic(self, model: Candidate) -> float:
        if model not in self.scores and model not in self.failures:
            if isinstance(outcome := self.outcome_of(model), Bic):
                self.scores[model] = outcome
            else:
                self.failures[model] = outcome
            self.bar.update()
        return self.scores[model].bic if model in self.scores else np.inf

    def cost(self, model: Candidate) -> float:
        """What the search minimises."""
        family, bic = FAMILIES[model.family], self.bic(model)
        wanders = model in self.scores and self.scores[model].wanders
        return (
            bic
            + self.for_curves * model.is_curve
            + _FOR_STRAYS * family.expects_strays
            + _FOR_WANDERING * (family.is_discrete and wanders)
            + _FOR_A_PAIR * (model.nonlinear > 1)
        )

    def least(self, space: Space, models: Iterable[Candidate]) -> Candidate | None:
        fitted = [m for m in models if space.allows(m) and np.isfinite(self.bic(m))]
        return min(fitted, key=self.cost, default=None)

    def _lead(self, counts: Callable[[Candidate], bool]) -> float:
        """The least cost so far, among the models that count."""
        return min(map(self.cost, filter(counts, self.scores)), default=np.inf)

    def _pays_alone(self, space: Space, pair: Candidate) -> bool:
        """Whether σ and the rate each gain much without the other. Long paths can afford both."""
        if pair.method != "exact" or space.has_long_paths:
            return True
        alone = replace(pair, sigma=False), replace(pair, rate=False)
        return max(map(self.cost, alone)) + SLACK < self._lead(
            lambda m: not (m.nonlinear or m.is_curve)
        )

    def _promises(self, space: Space, model: Candidate, other: Candidate) -> bool:
        """Whether a step is worth its score.

        A change that lost before must not have lost more than the search has gained since.
        """
        if other in self.scores:
            return True
        if other.size < model.size and self.cost(model) > self._lead(space.allows) + _FOR_LEANNESS:
            return False
        if model.nonlinear < other.nonlinear == 2 and not self._pays_alone(space, other):
            return False
        before, after = self._steps.get(_change(model, other), (0.0, -np.inf))
        doubt = 0.0 if other.nonlinear or other.has_family else SLACK
        return after - before < max(before - self.cost(model), 0.0) + doubt

    def helps(self, space: Space, model: Candidate, other: Candidate) -> bool:
        if not self._promises(space, model, other):
            return False
        before, after = self.cost(model), self.cost(other)
        if np.isfinite(after):
            self._steps[_change(model, other)] = before, after
        return after < before
