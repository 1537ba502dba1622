"""The stepwise search among candidate models."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..paths.paths import Paths
from .bic import Score, score_of
from .candidates import Candidate, Drift, Space, drift_of

SLACK = 15.0  # In BIC: an SDE that opens this near the best is tried again in any case.
_GROWN = 2.0  # The factor by which paths must grow for the shape of a growth curve to matter.


class StepwiseSearch:
    """Each model is scored once, however often the space is narrowed and searched again."""

    def __init__(self, paths: Paths, named: bool, bar: Any) -> None:
        """SDEs that the user `named` are all tried, however dear."""
        self.paths, self.named, self.bar = paths, named, bar
        self.scores: dict[Candidate, Score] = {}
        self.failures: dict[Candidate, str] = {}

    def bic(self, model: Candidate) -> float:
        if model not in self.scores and model not in self.failures:
            try:
                self.scores[model] = score_of(model, self.paths)
            except (ValueError, np.linalg.LinAlgError) as error:
                self.failures[model] = error.args[0]
            self.bar.update()
        return self.scores[model].bic if model in self.scores else np.inf

    def _least(self, space: Space, models: Iterable[Candidate]) -> Candidate | None:
        fitted = [m for m in models if space.allows(m) and np.isfinite(self.bic(m))]
        return min(fitted, key=self.bic, default=None)

    def _improved(self, space: Space, model: Candidate) -> Candidate:
        """Takes the first change that helps, until none does."""
        for other in space.variants(model):
            if self.bic(other) < self.bic(model):
                return self._improved(space, other)
        return model

    def _reverts(self, openings: dict[str, Candidate]) -> bool:
        bics = {drift_of(name): self.bic(m) for name, m in openings.items() if not m.sde.positive}
        return bics.get(Drift.POSITIVE_RATE, np.inf) < bics.get(Drift.CONSTANT, np.inf)

    def _openings(self, space: Space, method: str) -> dict[str, Candidate]:
        found = dict[str, Candidate]()
        for name in space.names:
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
        for model in map(best.under, space.names):
            if drift_of(model.name) is Drift.LINEAR_IN_EFFECTS:
                yield replace(model, method="euler")
            elif drift_of(model.name) is Drift.NONLINEAR and grown:
                yield model if space.allows(model) else replace(model, sigma=False)

    def run(self, space: Space, method: str) -> Candidate | None:
        """The best that steps from each SDE's opening lead to; None if nothing can be fitted."""
        openings = self._openings(space, method)
        if (best := self._least(space, [*openings.values(), *self.scores])) is None:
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
