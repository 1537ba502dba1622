"""The stepwise search among candidate models."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..paths.paths import Paths
from ..sde.families import FAMILIES
from .bic import Score, score_of
from .candidates import Candidate, Drift, Space, drift_of
from .cycles import likely_period

SLACK = 15.0  # In BIC: an SDE that opens this near the best is tried again in any case.
# In BIC: what a curve must gain on an SDE, which also says what happens beyond the data.
_HANDICAP = 15.0
_FOR_STRAYS = 15.0  # In BIC: what heavy tails must gain on normal noise, which is far faster.
# In BIC: what wandering must gain under a discrete family. On short paths it is hard to tell from
# counts that merely vary more, and if it is false, forecasts follow each last value's chance.
_FOR_WANDERING = 6.0
_GROWN = 2.0  # The factor by which paths must grow for the shape of a growth curve to matter.


def _equations(space: Space) -> list[str]:
    return [name for name in space.names if drift_of(name) is not Drift.LEARNED]


class StepwiseSearch:
    """Each model is scored once, however often the space is narrowed and searched again."""

    def __init__(self, paths: Paths, named: bool, bar: Any) -> None:
        """SDEs that the user `named` are all tried, however dear."""
        self.paths, self.named, self.bar = paths, named, bar
        self.scores: dict[Candidate, Score] = {}
        self.failures: dict[Candidate, str] = {}
        self.handicap = _HANDICAP

    def bic(self, model: Candidate) -> float:
        if model not in self.scores and model not in self.failures:
            try:
                self.scores[model] = score_of(model, self.paths)
            except (ValueError, np.linalg.LinAlgError) as error:
                self.failures[model] = error.args[0]
            self.bar.update()
        return self.scores[model].bic if model in self.scores else np.inf

    def cost(self, model: Candidate) -> float:
        """What the search minimises."""
        family, cost = FAMILIES[model.family], self.bic(model) + self.handicap * model.is_curve
        wanders = model in self.scores and self.scores[model].wanders
        return (
            cost
            + _FOR_STRAYS * family.expects_strays
            + _FOR_WANDERING * (family.is_discrete and wanders)
        )

    def _least(self, space: Space, models: Iterable[Candidate]) -> Candidate | None:
        fitted = [m for m in models if space.allows(m) and np.isfinite(self.bic(m))]
        return min(fitted, key=self.cost, default=None)

    def _improved(self, space: Space, model: Candidate) -> Candidate:
        """Takes the first change that helps, until none does."""
        for other in space.variants(model):
            if self.cost(other) < self.cost(model):
                return self._improved(space, other)
        return model

    def _reverts(self, openings: dict[str, Candidate]) -> bool:
        bics = {drift_of(name): self.bic(m) for name, m in openings.items() if not m.sde.positive}
        return bics.get(Drift.POSITIVE_RATE, np.inf) < bics.get(Drift.CONSTANT, np.inf)

    def _openings(self, space: Space, method: str) -> dict[str, Candidate]:
        found = dict[str, Candidate]()
        for name in _equations(space):
            if not self.named and method != "euler":
                drift = drift_of(name)
                if drift in (Drift.LINEAR_IN_EFFECTS, Drift.NONLINEAR):
                    continue
                if drift is Drift.SIGNED_RATE and self._reverts(found):
                    continue  # A signed rate adds nothing where a positive one has beaten none.
            opening = space.opening(name, method)
            # A model that is barred, or cannot be fitted, must not take its SDE with it.
            nearby = (replace(opening, noise=noise) for noise in space.noises)
            if first := self._least(space, [opening]) or self._least(space, nearby):
                found[name] = first
        return found

    def _last_tries(self, space: Space, best: Candidate) -> Iterator[Candidate]:
        """The SDEs with no exact transition, which are dear, where the winner suggests them."""
        equation = best.sde.core.equation
        if best.method != "exact" or not equation.reverts:
            return
        grown = equation.logarithmic and not self.paths.coordinates
        grown = grown and np.median([x[-1] / x[0] for x in self.paths.values]) > _GROWN
        for model in map(best.under, _equations(space)):
            if drift_of(model.name) is Drift.LINEAR_IN_EFFECTS:
                yield replace(model, method="euler")
            elif drift_of(model.name) is Drift.NONLINEAR and grown:
                yield model if space.allows(model) else replace(model, sigma=False)

    @cached_property
    def _period(self) -> float | None:
        return likely_period(self.paths)

    def _best_curve(self, space: Space, method: str) -> Candidate | None:
        """With σ shared."""
        if (best := self._least(space, space.curves(method))) is None:
            return None
        return self._least(space, [best, replace(best, period=self._period)])

    def _within_reach(self, space: Space, method: str, curve: Candidate | None) -> Space:
        """Without the dear SDEs, if twice the cheap ones' gain would not reach the curve."""
        openings = self._openings(space, method).values()
        opening = min(map(self.bic, openings), default=-np.inf)
        if curve is None or opening < self.cost(curve):
            return space
        cheap = replace(space, most_nonlinear=min(space.most_nonlinear, 1))
        # Rates that differ look like shapes. A step to a random σ would hide the way to them.
        self._least(cheap, [replace(model, rate=True) for model in openings if model.rate_effect])
        reached = self.bic(best) if (best := self._best_sde(cheap, method)) else opening
        return cheap if reached - self.cost(curve) > 2 * (opening - reached + SLACK) else space

    def run(self, space: Space, method: str) -> Candidate | None:
        """In the first family, and in any other that a few of its models recommend."""
        heavy = [family for family in space.families[1:] if FAMILIES[family].expects_strays]
        if heavy and self._strays_lead(space, heavy[0]):
            return self._best_across_families(
                space, self._in_first_family(space.under(heavy[0]), method)
            )
        best = self._best_across_families(space, self._in_first_family(space, method))
        if best is None or best.is_curve or best.family not in heavy:
            return best
        return self._least(
            space, filter(None, [best, self._in_first_family(space.under(best.family), method)])
        )

    def _best_across_families(self, space: Space, best: Candidate | None) -> Candidate | None:
        """The best of a model and its like in the other families."""
        if best is None or self.scores[best].misses_smoothly:  # Heavy tails would absorb that.
            return best
        alike = replace(best, sigma=False, scatter=False, rate=False)
        twins = [replace(alike, family=other) for other in space.families if other != best.family]
        if FAMILIES[best.family].is_discrete and not best.is_curve:
            twins += [replace(twin, still=not twin.still) for twin in twins]
        return self._least(space, [best, *twins])

    def _strays_lead(self, space: Space, heavy: str) -> bool:
        """Whether they beat the simple normal models, among which they cause a long search."""
        names = [name for name in space.names if drift_of(name) is Drift.CONSTANT]
        lines = [space.opening(name, "exact") for name in names]
        tried = self._least(space, (replace(m, family=heavy, sigma=False) for m in lines))
        if tried is None:
            return False
        line = replace(tried, family=space.families[0])
        rivals = itertools.chain(
            space.curves("exact"), [line, replace(line, scatter=True), replace(line, sigma=True)]
        )
        return all(self.cost(tried) + SLACK < self.cost(m) for m in rivals if space.allows(m))

    def _in_first_family(self, space: Space, method: str) -> Candidate | None:
        """The better of the best curve and the best SDE; None if nothing can be fitted."""
        curve = self._best_curve(space, method)
        sde = self._best_sde(self._within_reach(space, method, curve), method)
        # Or else a random σ could win for an SDE although its mean is wrong.
        if curve and self.scores[curve].wanders and (sde is None or sde.sigma):
            curve = self._least(space, [curve, replace(curve, sigma=True)])
        if curve and ((sde and sde.scatter) or space.sigmas == (True,)):
            curve = self._least(space, [curve, replace(curve, sigma=False, scatter=True)])
        if sde and curve and self.cost(curve) < self.cost(sde):
            self.handicap = _HANDICAP + self._euler_loss(sde)
        return self._least(space, filter(None, [sde, curve]))

    def _euler_loss(self, model: Candidate) -> float:
        """What the Euler sums cost an SDE in BIC. A curve, which is exact, must not win by that."""
        if model.method != "euler" or model.sde.core.equation.linear is None:
            return 0.0
        return max(self.bic(model) - score_of(replace(model, method="exact"), self.paths).bic, 0.0)

    def _best_sde(self, space: Space, method: str) -> Candidate | None:
        """The best that steps from each SDE's opening lead to."""
        openings = self._openings(space, method)
        earlier = [model for model in self.scores if not model.is_curve]
        earlier = [model for model in earlier if model.family == space.families[0]]
        if (best := self._least(space, [*openings.values(), *earlier])) is None:
            return None
        least = min(map(self.bic, openings.values() or [best]))
        while True:
            best = self._improved(space, best)
            # The others get the winner's settings, unless twice its gain would not be enough.
            reach = np.inf if method == "euler" else least + (least - self.bic(best)) + SLACK
            others = [best.under(name) for name, m in openings.items() if self.bic(m) < reach]
            # A richer SDE can stand in for a difference that a simpler one has yet to be given.
            simpler = [m for m in others if len(m.sde.names) < len(best.sde.names)]
            if (near := self._least(space, simpler)) and self.bic(near) < self.bic(best) + SLACK:
                others.append(self._improved(space, near))
            if (found := self._least(space, [best, *others])) in (best, None):
                return self._least(space, [best, *self._last_tries(space, best)])
            best = found or best
