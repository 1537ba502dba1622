"""`fit_ttmcmc`: the posterior when the number of components is unknown."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.notes import Note, Phrase, has_kind, option, spell, warn
from ..base.progress import bars, stage
from ..data.paths import unequal_weights
from ..estimate.guard import FitInput
from ..estimate.repeats import repeated
from ..estimate.statistics import Statistics, require_statistics, subject_weights
from ..inference.diagnostics import convergence_notes, data_notes, width_notes
from ..inference.prior import MOST_COMPONENTS, Prior, prior_frame
from ..inference.ttmcmc.kernel import BLOCK_STEPS
from ..inference.ttmcmc.paper_moves import PAPER_MOVES
from ..inference.ttmcmc.run import Run
from ..inference.ttmcmc.stopping import Stop, judge, sample_until
from ..mixture.gaussian_factors import Factors
from ..mixture.linalg import Array
from ..mixture.merging import merged
from ..mixture.parameter_table import width
from ..mixture.whitening import data_frame
from ..results.arviz_groups import for_arviz
from ..results.settling import groups_settled
from ..results.stored_result import RAISE_CAP
from ..results.ttmcmc import TTMCMCResult, untold_notes
from .adjusted import with_covariates
from .fit_class import PosteriorFit
from .guarded import guarded
from .priors import resolve_prior
from .warm_start import WarmStart, merging_notes

_INTERRUPTED = Note(
    "interrupted",
    "The run was interrupted, and these are the draws so far.",
    "Continue with fit.extend().",
)


class _Length(NamedTuple):
    """How long to run. What is None is left to the stopping rule."""

    draws: int | None
    tolerance: float | None
    max_steps: int | None

    @classmethod
    def of(cls, draws: Any, tolerance: Any, max_steps: Any) -> "_Length":
        return cls(
            None if draws is None else arguments.whole("draws", draws, 8),
            None if tolerance is None else arguments.number("tolerance", tolerance, 0, 1),
            None if max_steps is None else arguments.whole("max_steps", max_steps),
        )


@dataclass(frozen=True, eq=False, repr=False)
class TTMCMCFit(PosteriorFit):
    """The posterior over mixtures of any size. See `fit_ttmcmc`."""

    core: TTMCMCResult

    @property
    def component_errors(self) -> pd.Series:
        """The Monte Carlo standard error of each P(M)."""
        return self.core.component_errors

    @property
    def acceptance(self) -> pd.Series:
        """The share of each move's proposals that was accepted after warm-up."""
        proposed, accepted = self.core.checkpoint.tally.T
        names = pd.Index(self.core.checkpoint.move_names, name="move")
        return pd.Series(accepted / np.maximum(proposed, 1), names, name="acceptance")

    def extend(
        self,
        draws: int | None = None,
        *,
        tolerance: float | None = None,
        max_steps: int | None = None,
        progress: bool | None = None,
    ) -> "TTMCMCFit":
        """A new fit that continues these chains, for `draws` more each or until `tolerance`.

        With neither, the run is doubled. This also works on a loaded fit.
        """
        if draws is None and tolerance is None:
            draws = max(8, self.core.counts.shape[1])
        length = _Length.of(draws, tolerance, max_steps)

        def go_on(data: FitInput) -> TTMCMCResult:
            counts = unequal_weights(data.stats.paths)
            run = Run.resumed(
                data.stats.core.summary, data.merged, counts, self.prior, self.core.checkpoint
            )
            return _fit(data, run, self.seed, length)

        with bars(progress):
            longer = guarded(go_on, FitInput(self.stats, self.core.checkpoint.merged), attempts=0)
            rivals = [note for note in self.core.warnings if has_kind([note], "rival model")]
            longer.warnings.extend(rivals)
            # A loaded fit has the finding, and no longer the columns.
            is_loaded = self.stats.paths is not None and self.stats.paths.core.unread is None
            if (
                is_loaded
                and self.core.explainers
                and longer.grouping.count == self.core.grouping.count
            ):
                vars(longer)["explainers"] = self.core.explainers
        return _announced(longer.with_predictors(self.core.predictors))

    def to_arviz(
        self,
        components: int | None = None,
        *,
        log_likelihood: bool = False,
        predictive: bool = False,
    ) -> Any:
        """The draws for ArviZ: an `InferenceData` for 0.x, a `DataTree` for 1.x.

        By default, the quantities that need no labels, by chain and draw: `components`,
        `total_log_likelihood`, and the `density` of φ at three points. Given `components`,
        the relabelled draws of that size, pooled into one chain. `log_likelihood=True` adds
        the pointwise values that `az.loo` needs. `predictive=True` keeps at most 1,000 draws, and
        adds those, the data, and a replicate for each. The chains' draws are given what subjects
        share, so their intervals can be narrower than those of `summary`. What is shared is drawn
        from its normal approximation.
        """
        if components is None:
            draws, groups = self.core.draws, self.core.arviz_groups()
        else:
            draws = self.core.labelled(self.core.chosen(components))
            groups = {"posterior": self.core.component_dataset(draws, 1)}
        return for_arviz(self.core, groups, draws, log_likelihood, predictive)


def fit_ttmcmc(
    stats: Statistics,
    prior: Prior | None = None,
    seed: int = 0,
    chains: int = 4,
    draws: int | None = None,
    moves: str = "default",
    *,
    tolerance: float | None = None,
    max_steps: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    scales: Any = None,
    merge: bool = True,
    progress: bool | None = None,
) -> TTMCMCFit:
    """Sample the number of components M together with the components.

    An interrupt (Ctrl-C) after warm-up returns the draws so far.

    Args:
        prior: None means `Prior.default(stats)`, which does not depend on units.
        chains: they start from different M, and run side by side.
        draws: kept from each chain. By default the run goes on until every P(M) has a Monte
            Carlo error of at most `tolerance` and the diagnostics pass, or until `max_steps`.
        moves: "default", or "paper" for the paper's additive moves.
        tolerance: by default 0.005, or 0.015 where steps are dear or M changes seldom. If that
            too takes long, a default run stops once the groups have settled, and says so.
        max_steps: for each chain after warm-up. By default ten million, and fewer for large data.
        warmup, thin: steps discarded at the start of each chain, and steps per kept draw.
        scales: of the paper's moves: one number, or three for the means, log precisions and
            logits. The paper's is 0.5. Means are in the effects' units if a prior is given.
        merge: whether 5,000 or more subjects may be merged into fewer, where the error is
            measured to be negligible; and whether equal paths of a family are counted as one.
        progress: whether to show a bar; by default in terminals and notebooks.
    """
    stats, moves = require_statistics(stats), "default" if moves is None else moves
    paper = arguments.choice("moves", moves, ["default", "paper"]) == "paper"
    seed, chains = arguments.whole("seed", seed, 0), arguments.whole("chains", chains)
    if scales is not None and not paper:
        raise ValueError(
            "`scales` belongs to the paper's moves. Pass moves='paper', or leave it out."
        )
    resolved = resolve_prior(prior, stats)
    # The default prior has no units, so under it the paper's steps have none either.
    units = np.diag(data_frame(stats.core.evidence).axes) if paper and prior is None else 1.0

    usual = 150 if paper else min(BLOCK_STEPS, 32 * width(len(stats.names)) // 3)
    # A given number of draws should be nearly independent. The stopping rule thins as it needs.
    dense = usual if paper or draws is not None else 3 * usual // 8
    thin = arguments.whole("thin", dense if thin is None else thin, most=BLOCK_STEPS)
    if warmup is None:  # With many factors a step is dear, and the guard's pilot adds to it.
        is_brief = len(stats) <= (1000 if isinstance(stats.core.summary, Factors) else 300)
        warmup = usual * (1000 if paper else 150 if is_brief else 500)
    warmup = arguments.whole("warmup", warmup, 0)
    length = _Length.of(draws, tolerance, max_steps)

    steps = _paper_steps(scales, units, resolved)
    make = partial(
        Run,
        prior=resolved,
        moves=moves,
        scales=steps,
        thin=thin,
        counts=unequal_weights(stats.paths),
    )

    def fit(stats: Statistics) -> TTMCMCResult:
        few = merge and (merged(stats.core.summary, subject_weights(stats)) or repeated(stats))
        first = FitInput(stats, few or None)
        warm = WarmStart(make, first, seed, chains, warmup)
        return guarded(
            lambda data: _fit(data, warm.run_on(data), seed, length), warm.data, pilot=warm.pilot
        )

    with bars(progress):
        return _announced(with_covariates(fit, stats))


def _announced(result: TTMCMCResult) -> TTMCMCFit:
    warn(*result.own_warnings())
    return TTMCMCFit(result)


def _paper_steps(scales: Any, units: Array, prior: Prior) -> list[float]:
    """One step for each coordinate of a row, in the frame where the prior's scale is I."""
    sizes = arguments.finite("scales", 0.5 if scales is None else scales)
    if sizes.shape not in ((), (3,)) or (sizes <= 0).any():
        raise ValueError(f"`scales` must be one positive number or three, but is {scales!r}.")
    d = len(prior.mean)
    steps = (np.zeros(3) + sizes).repeat([d, width(d) - d - 1, 1])
    steps[:d] *= units / np.diag(prior_frame(prior).axes)
    return steps.tolist()


def _fit(data: FitInput, run: Run, seed: int, length: _Length) -> TTMCMCResult:
    """Sample, and judge the result."""
    stats, prior = data.stats, run.prior
    notes, verdict = data_notes(stats.core.evidence), None
    with stage("starting", "steps") as bar:
        try:
            if length.draws is None:
                verdict = sample_until(
                    run, bar, length.tolerance, length.max_steps, partial(groups_settled, stats)
                )
            else:
                run.sample(bar, length.draws)
        except KeyboardInterrupt:
            if not run.blocks or run.record.counts.shape[1] < 8:
                raise
            notes.append(_INTERRUPTED)
    verdict = verdict or judge(run)
    notes += _unsettled_notes(verdict, length.max_steps or verdict.steps, run.moves is PAPER_MOVES)
    sample = run.draws(run.record)
    notes += _cap_notes(run.record.counts, prior.max_components)
    best = sample.take([run.record.log_likelihoods.argmax()])
    notes += width_notes(stats.core.evidence, prior, best)
    notes += merging_notes(data, sample)
    notes += untold_notes(run.record.counts)
    kept = [*stats.warnings, *notes]
    return TTMCMCResult(
        stats,
        seed,
        kept,
        sample,
        prior,
        len(run.chains),
        verdict.diagnostics,
        verdict.errors,
        run.checkpoint(),
    )


def _unsettled_notes(verdict: Stop, limit: int, by_paper_moves: bool) -> list[Note]:
    remedy = spell(
        "Run longer with ",
        Phrase("fit.extend() or more draws", "--draws"),
        ", or use the default moves." if by_paper_moves else ".",
    )
    error = verdict.errors.max()
    if verdict.only_groups:
        problem = (
            "The run stopped when the number of groups and their shares had settled. The normal "
            f"components within them are less sure: P(M) has a Monte Carlo error of {error:.2g}, "
            f"and R-hat is up to {max(r for r, _ in verdict.diagnostics.values()):.2f}."
        )
        more = spell("If you need those, pass ", option("tolerance", 0.01), ".")
        return [Note("rough components", problem, more)]
    notes = convergence_notes(verdict.weighed(), remedy)
    if error > verdict.wanted:
        problem = (
            f"The run reached its limit of {limit:,} steps a chain while P(M) still had a "
            f"Monte Carlo error of {error:.2g}, above the {verdict.wanted:g} aimed at."
        )
        notes.append(Note("step limit", problem, remedy))
    return notes


def _cap_notes(counts: Array, cap: int) -> list[Note]:
    if cap == 1 or (share := (counts == cap).mean()) <= 0.01:
        return []
    problem = spell(
        "M reached its cap, ",
        option("max_components", cap),
        f", in {share:.0%} of the draws, so P(M) is cut off there.",
    )
    weak = "The data may be too weak to bound M: check the prior's scale."
    return [Note("cap reached", problem, RAISE_CAP if cap < MOST_COMPONENTS else weak)]
