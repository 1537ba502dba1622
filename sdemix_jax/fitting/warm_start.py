"""Chains made ready to sample: warmed up, and on merged subjects where those prove exact enough."""

from collections.abc import Callable

from ..base.notes import Note, option, spell
from ..base.progress import stage
from ..estimate.guard import FitInput
from ..estimate.statistics import subject_weights
from ..inference.ttmcmc.run import Run
from ..mixture.draws import Draws
from ..mixture.merging import MOST_DISTORTION, distortion, merged

_PILOT_DRAWS = 64  # Of each chain.
_REMERGES = 2  # Each doubles the cells, so a third would leave little to gain.


class WarmStart:
    """One run after another, as the data are refined. Each takes over the last one's chains."""

    def __init__(
        self,
        make: Callable[..., Run],
        data: FitInput,
        seed: int,
        chains: int,
        steps: int,
    ) -> None:
        """Merging that distorts the posterior is done again around it, and at last given up."""
        summary, counts = data.stats.core.summary, subject_weights(data.stats)
        self.make, self.steps, self.data, self.run = make, steps, data, make(summary, data.merged)
        self.run.start(seed, chains)
        with stage("starting", "steps") as bar:
            self.run.warm_up(bar, steps)
        for attempt in range(_REMERGES + 1):
            if (few := self.data.merged) is None:
                break
            # With a margin, since the kept draws are tested again.
            draws = self.pilot(self.data)
            if distortion(few, summary, counts, draws) <= MOST_DISTORTION / 2:
                break
            near, cells = draws.mixture(-1), 2 * len(few.counts)
            finer = merged(summary, counts, near, cells) if attempt < _REMERGES else None
            self.run_on(FitInput(data.stats, finer))

    def run_on(self, data: FitInput) -> Run:
        if data is not self.data:
            earlier, self.data = self.run, data
            # With the same subjects, to add or drop a screen would only compile the kernel again.
            is_alike = (earlier.merged is None) == (data.merged is None)
            screened = (
                (earlier.target.screen is not None)
                if is_alike and earlier.target.data.sums
                else None
            )
            self.run = self.make(data.stats.core.summary, data.merged, screened=screened)
            self.run.take_over(earlier)
            with stage("starting", "steps") as bar:
                self.run.settle(bar, self.steps // 5)
        return self.run

    def pilot(self, data: FitInput) -> Draws:
        """A few draws, which are not kept."""
        run = self.run_on(data)
        with stage("starting", "steps") as bar:
            return run.settle(bar, _PILOT_DRAWS * run.thin)


def merging_notes(data: FitInput, draws: Draws) -> list[Note]:
    """The same test, on the draws that were kept."""
    stats, few = data
    found = distortion(few, stats.core.summary, subject_weights(stats), draws) if few else 0.0
    if found <= MOST_DISTORTION:
        return []
    problem = (
        f"Like subjects were merged, and the error in the log-likelihood varies by {found:.2g} "
        "between draws, so probabilities and intervals may be off."
    )
    again = spell("Fit again with ", option("merge", False), ", which is slower.")
    return [Note("rough merging", problem, again)]
