"""Scores worked out on the helpers, before a search asks for them.

Each step of a search depends on the last. But most candidates lose, so a rehearsal in which those
that are still unscored do lose mostly names the next ones. A wrong guess wastes a helper's time,
and changes no result.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from ..base.helpers import Job, helpers
from ..paths.paths import Paths
from .bic import Score, score_of
from .candidates import Candidate

Outcome = Score | str  # Or why the model cannot be fitted.
OutcomeOf = Callable[[Candidate], Outcome]
_BEHIND = 20.0  # In BIC, for a model that is taken to lose.


class _FarEnough(Exception):
    """Ends a rehearsal."""


def _outcome(model: Candidate, paths: Paths) -> Outcome:
    try:
        return score_of(model, paths)
    except (ValueError, np.linalg.LinAlgError) as error:
        return error.args[0]


class Lookahead:
    def __init__(self, paths: Paths) -> None:
        self.paths, self.jobs = paths, dict[Candidate, Job]()
        self.rehearse: Callable[[OutcomeOf], object] | None = None  # The search that is under way.

    def outcome_of(self, model: Candidate) -> Outcome:
        team = helpers()
        self._start(model)
        while self.jobs[model].is_pending:
            for other in self._upcoming(len(team.idle)):
                self._start(other)
            team.collect()
        return self.jobs[model].result()

    def _start(self, model: Candidate) -> None:
        if model not in self.jobs:
            self.jobs[model] = helpers().start(Job(partial(_outcome, model, self.paths)))

    def _upcoming(self, count: int) -> list[Candidate]:
        """So many that have not been started."""
        found, bics = list[Candidate](), list[float]()

        def guess(model: Candidate) -> Outcome:
            if model in self.jobs and self.jobs[model].returned:
                if isinstance(known := self.jobs[model].result(), Score):
                    bics.append(known.bic)
                return known
            if model not in self.jobs and model not in found:
                found.append(model)
            if len(found) == count:
                raise _FarEnough
            return Score(None, 0, min(bics, default=0.0) + _BEHIND, None, 1)

        if count and self.rehearse:
            with suppress(_FarEnough):
                self.rehearse(guess)
        return found
