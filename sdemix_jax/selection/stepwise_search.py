"""The stepwise search among candidate models."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..data.paths import Paths
from ..model.families.family import FAMILIES
from .bic import Bic
from .candidates import Candidate, Drift, Space, drift_of, ready_made
from .cycles import likely_period
from .scorecard import FOR_CURVES, SLACK, Scorecard

_GROWN = 2.0  # The factor by which paths must grow for the shape of a growth curve to matter.
_MOST_RETRIED = 2  # Other SDEs that get a winner's settings, where those are dear.


def _equations(space: Space) -> list[str]:
    return [name for name in space.names if drift_of(name) is not Drift.LEARNED]


def _lines(space: Space, method: str) -> list[Candidate]:
    return [space.opening(n, method) for n in space.names if drift_of(n) is Drift.CONSTANT]


class StepwiseSearch(Scorecard):
    def __init__(self, paths: Paths, named: bool, bar: Any) -> None:
        """SDEs that the user `named` are all tried, however dear."""
        super().__init__(paths, bar)
        self.named, self._period = named, cache(partial(likely_period, paths))

    def _improved(self, space: Space, model: Candidate) -> Candidate:
        """Takes the first change that helps, until none does."""
        for other in space.variants(model):
            if self.helps(space, model, other):
                return self._improved(space, other)
        # The drift can stand in for σ or the rate, and then no single change leads to those.
        for other in space.variants(model):
            is_added = other.nonlinear > model.nonlinear and other in self.scores
            if is_added and model.course and self.cost(other) < self.cost(model) + SLACK / 2:
                swapped = replace(other, course=False)
                if space.allows(swapped) and self.helps(space, model, swapped):
                    return self._improved(space, swapped)
        return model

    def _is_wrong_scale(self, space: Space, method: str, log: bool) -> bool:
        """Whether a line and a curve are both far better on the other scale."""
        curves = [m for m in space.curves(method) if m.origin == space.curve_origins[0]]
        for models in (_lines(space, method), curves):
            bics = {m.sde.positive: self.bic(m) for m in models if space.allows(m)}
            if len(bics) < 2 or bics[log] <= bics[not log] + 2 * SLACK:
                return False
        return True

    def _may_explode(self, space: Space, openings: dict[str, Candidate]) -> bool:
        """Whether a curve beats a line, and a positive rate does not."""
        plain = [m for m in (*openings.values(), *space.curves("exact")[:1]) if not m.sde.positive]
        bics = {drift_of(m.name): self.bic(m) for m in plain if space.allows(m)}
        line = bics.get(Drift.CONSTANT, np.inf)
        return bics.get(Drift.LEARNED, -np.inf) < line <= bics.get(Drift.POSITIVE_RATE, np.inf)

    def _openings(self, space: Space, method: str) -> dict[str, Candidate]:
        found = dict[str, Candidate]()
        for name in _equations(space):
            if not self.named and method != "euler":
                drift = drift_of(name)
                if drift in (Drift.LINEAR_IN_EFFECTS, Drift.NONLINEAR):
                    continue
                if drift is Drift.SIGNED_RATE and not self._may_explode(space, found):
                    continue
                log = ready_made(name).positive
                if drift is not Drift.CONSTANT and self._is_wrong_scale(space, method, log):
                    continue
            opening = space.opening(name, method)
            # A model that is barred, or cannot be fitted, must not take its SDE with it.
            nearby = (replace(opening, noise=noise) for noise in space.noises)
            if first := self.least(space, [opening]) or self.least(space, nearby):
                found[name] = first
        return found

    def _last_tries(self, space: Space, best: Candidate) -> Iterator[Candidate]:
        """The SDEs with no exact transition, which are dear, where the winner suggests them."""
        process = best.sde.core.process
        if best.method != "exact" or not process.reverts:
            return
        # A curve follows any growth that they can, in a fraction of the time.
        has_curves = any(map(space.allows, space.curves("exact")))
        grown = process.logarithmic and not (self.paths.coordinates or has_curves)
        grown = grown and np.median([x[-1] / x[0] for x in self.paths.values]) > _GROWN
        for model in map(best.under, _equations(space)):
            if drift_of(model.name) is Drift.LINEAR_IN_EFFECTS:
                yield replace(model, method="euler")
            elif drift_of(model.name) is Drift.NONLINEAR and grown:
                yield model if space.allows(model) else replace(model, sigma=False)

    def _best_curve(self, space: Space, method: str) -> Candidate | None:
        """With σ shared."""
        curves = (
            model
            for model in space.curves(method)
            if model.origin == space.curve_origins[0]
            or not self._is_wrong_scale(space, method, model.log)
        )
        if (best := self.least(space, curves)) is None:
            return None
        return self.least(space, [best, replace(best, period=self._period())])

    def _within_reach(self, space: Space, method: str, curve: Candidate | None) -> Space:
        """Without the dear SDEs, if twice the cheap ones' gain would not reach the curve."""
        openings = self._openings(space, method).values()
        opening = min(map(self.bic, openings), default=-np.inf)
        if curve is None or opening < self.cost(curve):
            return space
        cheap = replace(space, most_nonlinear=min(space.most_nonlinear, 1))
        # Rates that differ look like shapes. A step to a random σ would hide the way to them.
        if (leader := min(openings, key=self.bic)).rate_effect:
            self.least(cheap, [replace(leader, rate=True)])
        reached = self.bic(best) if (best := self._best_sde(cheap, method)) else opening
        return cheap if reached - self.cost(curve) > 2 * (opening - reached + SLACK) else space

    def run(self, space: Space, method: str) -> Candidate | None:
        outset = self.copy_with(self.outcome_of)
        self.lookahead.dry_run = lambda guess: outset.copy_with(guess).best(space, method)
        try:
            return self.best(space, method)
        finally:
            self.lookahead.dry_run = None
            self.lookahead.abandon()

    def best(self, space: Space, method: str) -> Candidate | None:
        """In the first family, and in any other that a few of its models recommend."""
        heavy = [family for family in space.families[1:] if FAMILIES[family].expects_strays]
        if heavy and self._strays_lead(space, heavy[0]):
            return self._best_across_families(
                space, self._in_first_family(space.under(heavy[0]), method)
            )
        best = self._best_across_families(space, self._in_first_family(space, method))
        if best is None or best.is_curve or best.family not in heavy:
            return best
        return self.least(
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
        return self.least(space, [best, *twins])

    def _strays_lead(self, space: Space, heavy: str) -> bool:
        """Whether they beat the simple normal models, among which they cause a long search."""
        line = min(_lines(space, "exact"), key=self.bic, default=None)
        if not (line and (tried := self.least(space, [replace(line, family=heavy, sigma=False)]))):
            return False
        line = replace(tried, family=space.families[0])
        rivals = itertools.chain(
            [line], space.curves("exact"), [replace(line, sigma=True), replace(line, scatter=True)]
        )
        return all(self.cost(tried) + SLACK < self.cost(m) for m in rivals if space.allows(m))

    def _in_first_family(self, space: Space, method: str) -> Candidate | None:
        """The better of the best curve and the best SDE; None if nothing can be fitted."""
        curve = self._best_curve(space, method)
        sde = self._best_sde(self._within_reach(space, method, curve), method)
        # Or else a random σ could win for an SDE although its mean is wrong.
        if curve and self.scores[curve].wanders and (sde is None or sde.sigma):
            curve = self.least(space, [curve, replace(curve, sigma=True)])
        if curve and ((sde and sde.scatter) or space.sigmas == (True,)):
            curve = self.least(space, [curve, replace(curve, sigma=False, scatter=True)])
        if sde and curve and self.cost(curve) < self.cost(sde):
            self.for_curves = FOR_CURVES + self._euler_loss(sde)
        return self.least(space, filter(None, [sde, curve]))

    def _euler_loss(self, model: Candidate) -> float:
        """What the Euler sums cost an SDE in BIC. A curve, which is exact, must not win by that."""
        if model.method != "euler" or not model.sde.core.process.is_linear:
            return 0.0
        exact = self.outcome_of(replace(model, method="exact"))
        return max(self.bic(model) - exact.bic, 0.0) if isinstance(exact, Bic) else 0.0

    def _best_sde(self, space: Space, method: str) -> Candidate | None:
        """The best that steps from each SDE's opening lead to."""
        openings = self._openings(space, method)
        earlier = [model for model in self.scores if not model.is_curve]
        earlier = [model for model in earlier if model.family == space.families[0]]
        if (best := self.least(space, [*openings.values(), *earlier])) is None:
            return None
        least = min(map(self.bic, openings.values() or [best]))
        while True:
            best = self._improved(space, best)
            # The others get the winner's settings, unless twice its gain would not be enough.
            reach = np.inf if method == "euler" else least + (least - self.bic(best)) + SLACK
            near = [m for m in openings.values() if self.bic(m) < reach and m.name != best.name]
            if method != "euler" and (best.nonlinear or best.has_family):
                near = sorted(near, key=self.bic)[:_MOST_RETRIED]
            others = [best.under(model.name) for model in near]
            # A richer SDE can stand in for a difference that a simpler one has yet to be given.
            simpler = [m for m in others if len(m.sde.names) < len(best.sde.names)]
            if (lean := self.least(space, simpler)) and self.bic(lean) < self.bic(best) + SLACK:
                others.append(self._improved(space, lean))
            if (found := self.least(space, [best, *others])) in (best, None):
                return self.least(space, [best, *self._last_tries(space, best)])
            best = found or best
