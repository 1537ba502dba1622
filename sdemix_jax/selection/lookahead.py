"""Scores worked out on the helpers, before a search asks for them.

Each step of a search depends on the last. But most candidates lose, so a dry run in which those
that are still unscored do lose mostly names the next ones. A wrong guess wastes a helper's time,
and changes no result.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from ..base.helpers import Job, helpers
from ..data.paths import Paths
from .bic import Attempt, Bic, outcome
from .candidates import Candidate

OutcomeOf = Callable[[Candidate], Attempt]
_BEHIND = 20.0  # In BIC, for a model that is taken to lose.
_DEPTH = 4  # Models for each helper. One that is no longer among so many next ones is abandoned.


class _FarEnough(Exception):
    """Ends a dry run."""


class Lookahead:
    def __init__(self, paths: Paths) -> None:
        self.paths, self.jobs = paths, dict[Candidate, Job]()
        self.dry_run: Callable[[OutcomeOf], object] | None = None  # The search that is under way.

    def outcome_of(self, model: Candidate) -> Attempt:
        team = helpers()
        while team and (model not in self.jobs or self.jobs[model].is_pending):
            upcoming = self._upcoming(model, _DEPTH * len(team))
            self.abandon(but=upcoming)
            # Such a curve takes as long as several others, and would else be scored last and alone.
            upcoming[1:] = sorted(upcoming[1:], key=lambda m: not (m.is_curve and m.has_family))
            for other in [m for m in upcoming if m not in self.jobs][: len(team.idle)]:
                self.jobs[other] = team.start(Job(partial(outcome, other, self.paths)))
            team.collect()
        return self.jobs[model].result() if model in self.jobs else outcome(model, self.paths)

    def abandon(self, but: Sequence[Candidate] = ()) -> None:
        for model in [m for m, job in self.jobs.items() if job.is_pending and m not in but]:
            helpers().abandon(self.jobs.pop(model))

    def _upcoming(self, first: Candidate, count: int) -> list[Candidate]:
        """Up to so many that the search will probably ask for, and that are not yet scored."""
        known = {model: job.result() for model, job in self.jobs.items() if job.returned}
        lead = min((each.bic for each in known.values() if isinstance(each, Bic)), default=0.0)
        found = [first]

        def guess(model: Candidate) -> Attempt:
            if model in known:
                return known[model]
            if model not in found:
                found.append(model)
            if len(found) == count:
                raise _FarEnough
            return Bic(None, 0, lead + _BEHIND, None, 1)

        if self.dry_run:
            with suppress(_FarEnough):
                self.dry_run(guess)
        return found
