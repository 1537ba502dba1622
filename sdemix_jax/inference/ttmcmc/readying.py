"""Chains made ready to sample: warmed up, and on merged subjects where those prove exact enough."""

from collections.abc import Callable

from ...base.notes import Note, Phrase
from ...base.workers import Workers
from ...mixture.draws import Draws
from ...mixture.merging import TILT, Merged, merged, tilt
from ...reduction.guard import mismatch, refined_few
from ...reduction.statistics import Statistics
from .run import Run

_PILOT_DRAWS = 64  # Of each chain.
_REMERGES = 2


class Runs:
    """One run after another, as the likelihood is refined. Each takes over the last's chains."""

    def __init__(
        self,
        make: Callable[..., Run],
        seed: int,
        chains: int,
        warmup: int,
        merge: bool,
        progress: bool | None,
    ) -> None:
        self.make, self.seed, self.chains, self.warmup = make, seed, chains, warmup
        self.merge, self.progress = merge, progress
        self.run: Run | None = None

    def _begin(self, stats: Statistics, few: Merged | None) -> Run:
        earlier, run = self.run, self.make(stats, merged=few)
        with Workers(self.progress, "step") as workers:
            if earlier is None:
                run.start(self.seed, self.chains)
                run.warm_up(workers, self.warmup)
            else:
                run.take_over(earlier)
                run.settle(workers, self.warmup // 5)
        self.run = run
        return run

    def _glimpse(self, run: Run) -> Draws:
        with Workers(False, "step") as workers:
            return run.settle(workers, _PILOT_DRAWS * run.thin)

    def ready(self, stats: Statistics) -> Run:
        """Merging that distorts the posterior is done again around it, and at last given up.

        Then the merged subjects get finer factors, if they need them.
        """
        if self.run is not None and self.run.stats is stats:
            return self.run
        summary, attempt = stats.core.summary, 0
        run = self._begin(stats, merged(summary) if self.merge else None)
        while run.merged and tilt(run.merged, summary, draws := self._glimpse(run)) > TILT / 2:
            near, cells, attempt = draws.mixture(-1), 2 * len(run.merged.counts), attempt + 1
            run = self._begin(stats, merged(summary, near, cells) if attempt <= _REMERGES else None)
        for attempt in range(1, _REMERGES + 1):
            if not run.merged or stats.core.likelihood is None or stats.sde is None:
                break
            if not mismatch(stats, draws := self._glimpse(run), run.merged):
                break
            run = self._begin(stats, refined_few(stats, draws, attempt, run.merged))
        return run

    def pilot(self, stats: Statistics) -> Draws | None:
        """A few draws, which are not kept; none if the run has seen to its own factors."""
        run = self.ready(stats)
        return None if run.merged else self._glimpse(run)


def merging_notes(run: Run, draws: Draws) -> list[Note]:
    """The same test, on the draws that were kept."""
    if run.merged is None or (found := tilt(run.merged, run.stats.core.summary, draws)) <= TILT:
        return []
    return [
        Note(
            "rough merging",
            f"Like subjects were merged, and the error in the log-likelihood varies by {found:.2g} "
            "between draws, so probabilities and intervals may be off.",
            Phrase("Fit again with merge=False", "Fit again with --no-merge"),
            ", which is slower.",
        )
    ]
