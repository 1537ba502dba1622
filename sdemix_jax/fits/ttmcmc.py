"""`fit_ttmcmc`: the posterior when the number of components is unknown."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import arguments
from ..inference.ttmcmc.chain import Record
from ..inference.ttmcmc.kernel import BLOCK_STEPS
from ..inference.ttmcmc.target import width
from ..mixture.frame import data_frame
from ..mixture.linalg import Array
from ..mixture.prior import MOST_COMPONENTS, Prior, resolve_prior
from ..mixture.statistics import Statistics, require_statistics
from . import arviz_bridge
from .draws import Draws
from .labels import relabel
from .posterior import TOO_WIDE, PosteriorFit, convergence_notes, data_notes, width_notes
from .ttmcmc_run import Run, judged
from .workers import Workers

INTERRUPTED = "The run was interrupted, and these are the draws so far. Continue with fit.extend()."
_LEAST_TOLD = 0.25  # If no M is this probable, the most probable one means little.
_MOST_LABELLED = 4000
_FEWEST_LABELLED = 20


@dataclass(frozen=True, eq=False, repr=False)
class TTMCMCFit(PosteriorFit):
    """The posterior over mixtures of any size. See `fit_ttmcmc`."""

    method = "ttmcmc"

    _rows: Array  # The sampler's own record, by chain and draw.
    _counts: Array
    _levels: Array
    _errors: Array
    _points: Array
    _tally: Array
    _run: dict[str, Any]  # The settings and generator states that `extend` resumes from.

    @property
    def components(self) -> int:
        """The most probable M."""
        return int(np.bincount(self._counts.ravel()).argmax())

    @property
    def component_probabilities(self) -> pd.Series:
        """P(M), for every M that the prior allows."""
        counts = np.bincount(self._counts.ravel(), minlength=self.prior.max_components + 1)[1:]
        return self._by_size(counts / counts.sum(), "probability")

    @property
    def component_errors(self) -> pd.Series:
        """The Monte Carlo standard error of each P(M)."""
        unseen = np.full(self.prior.max_components - len(self._errors), 1 / self._counts.size)
        return self._by_size(np.r_[self._errors, unseen], "error")

    @property
    def acceptance(self) -> pd.Series:
        """The share of each move's proposals that was accepted after warm-up."""
        rates = self._tally[:, 1] / np.maximum(self._tally[:, 0], 1)
        return pd.Series(rates, pd.Index(self._run["move_names"], name="move"), name="acceptance")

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
            draws = max(8, self._counts.shape[1])
        settings = self._run
        run = Run(self.stats, self.prior, settings["moves"], settings["scales"], settings["thin"])
        rngs = [np.random.default_rng(0) for _ in settings["generators"]]
        for rng, state in zip(rngs, settings["generators"], strict=True):
            rng.bit_generator.state = state
        run.place(
            rngs, [rows[:m] for rows, m in zip(self._rows[:, -1], self._counts[:, -1], strict=True)]
        )
        run.blocks, run.steps = [Record(self._rows, self._counts, self._levels)], settings["steps"]
        for chain in run.chains:
            chain.sizes = np.array(settings["sizes"])
        run.points, run.chains[0].tally = self._points, self._tally.copy()
        fit = _finish(
            run,
            self.stats,
            self.prior,
            self.seed,
            settings,
            0,
            draws,
            tolerance,
            max_steps,
            progress,
        )
        return _announced(fit)

    def to_arviz(self, components: int | None = None, *, log_likelihood: bool = False) -> Any:
        """The draws for ArviZ: an `InferenceData` for 0.x, a `DataTree` for 1.x.

        By default, the quantities that need no labels, by chain and draw: `components`,
        `total_log_likelihood`, and the `density` of φ at three points. Given `components`,
        the relabelled draws of that size, pooled into one chain. `log_likelihood=True` adds
        the pointwise values that `az.loo` needs.
        """
        draws, chains, groups = self._draws, self._chains, {}
        if components is None:
            groups = self._arviz_groups()
        else:
            draws, chains = self._labelled(self._chosen(components)), 1
            groups["posterior"] = self._component_dataset(draws, chains)
        return arviz_bridge.container(
            groups | (self._pointwise(draws, chains) if log_likelihood else {})
        )

    @property
    def _log_likelihoods(self) -> Array:
        return self._levels + 0.5 * (self.stats._evidence.y**2).sum()

    def _arviz_groups(self) -> dict[str, Any]:
        variables = {
            "components": ((), self._counts),
            "total_log_likelihood": ((), self._log_likelihoods),
            "density": (("point",), self._by_chain(self._draws.density(self._points))),
        }
        return {"posterior": arviz_bridge.dataset(variables)}

    def _by_size(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="components"), name=name)

    def _chosen(self, components: int | None) -> int:
        m = self.components if components is None else arguments.whole("components", components)
        if m != self.components and (visits := (self._counts == m).sum()) < _FEWEST_LABELLED:
            raise ValueError(
                f"Only {visits} of {self._counts.size:,} draws have {m} components. "
                f"Use extend() for more, or fit_nuts(stats, {m})."
            )
        return m

    def _labelled(self, m: int) -> Draws:
        if ("draws", m) not in self._cache:
            index = np.flatnonzero(self._counts == m)
            draws = self._draws.take((index, slice(m)))
            pivot = draws.take([self._levels.ravel()[index].argmax()])
            self._cache["draws", m] = relabel(
                draws.thinned(_MOST_LABELLED), self.stats._evidence, pivot
            )
        return self._cache["draws", m]

    @property
    def _untold(self) -> bool:
        return self.component_probabilities.max() < _LEAST_TOLD

    def _overlap(self, m: int) -> list[str]:
        if not self._untold:
            return super()._overlap(m)
        return [
            "The data cannot tell how many components there are: no number has a probability above "
            f"{self.component_probabilities.max():.0%}. Results by component, and predictions for "
            "new subjects, mostly repeat the prior. Add subjects, or rely on effects()."
        ]

    def _headline(self) -> str:
        chains, draws = self._counts.shape
        size = arguments.counted(self.components, "component")
        found = f"most probably {size}, P = {self.component_probabilities.max():.3f}"
        return (
            f"TTMCMC fit of {arguments.counted(len(self.stats), 'subject')} ({chains} × {draws:,} "
            f"draws): {'the number of components is open' if self._untold else found}"
        )

    def _shown(self) -> list[pd.DataFrame]:
        if self._untold:
            return [self.effects().head(12)]
        table = pd.concat([self.component_probabilities, self.component_errors], axis=1)
        return [table[table["probability"] >= 0.0005].head(12).round(4), *super()._shown()]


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
    progress: bool | None = None,
) -> TTMCMCFit:
    """Sample the number of components M together with the components.

    An interrupt (Ctrl-C) after warm-up returns the draws so far.

    Args:
        prior: None means `Prior.default(stats)`, which does not depend on units. If the
            groups prove far tighter than that allows, it is narrowed and the fit repeated.
        chains: they start from different M, and run side by side.
        draws: kept from each chain. By default the run goes on until every P(M) has a Monte
            Carlo error of at most `tolerance` and the diagnostics pass, or until `max_steps`.
        moves: "default", or "paper" for the paper's additive moves.
        tolerance: by default 0.005, or 0.003 where that takes only a few seconds.
        max_steps: for each chain after warm-up. By default ten million, and fewer for large data.
        warmup, thin: steps discarded at the start of each chain, and steps per kept draw.
        scales: of the paper's moves: one number, or three for the means, log precisions and
            logits. The paper's is 0.5. Means are in the effects' units if a prior is given.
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
    units = np.diag(data_frame(stats._evidence).axes) if paper and prior is None else 1.0

    usual = 150 if paper else min(BLOCK_STEPS, 32 * width(len(stats.names)) // 3)
    thin = arguments.whole("thin", usual if thin is None else thin, most=BLOCK_STEPS)
    if warmup is None:
        warmup = usual * (1000 if paper else 150 if len(stats) <= 300 else 500)
    warmup = arguments.whole("warmup", warmup, 0)
    for _ in range(3):
        settings: dict[str, Any] = {"moves": moves, "scales": _paper_steps(scales, units, resolved)}
        run = Run(stats, resolved, thin=thin, **settings)
        run.start(seed, chains)
        fit = _finish(
            run, stats, resolved, seed, settings, warmup, draws, tolerance, max_steps, progress
        )
        if prior is not None or TOO_WIDE not in fit.warnings or INTERRUPTED in fit.warnings:
            break
        resolved = replace(
            resolved, scale=resolved.scale / 100, mean_scale=resolved.mean_scale * 100
        )
    return _announced(fit)


def _announced(fit: TTMCMCFit) -> TTMCMCFit:
    own = fit.warnings[len(fit.stats.warnings) :]
    arguments.warn(own + (fit._overlap(fit.components) if fit._untold else []))
    return fit


def _paper_steps(scales: Any, units: Array, prior: Prior) -> list[float]:
    """One step for each coordinate of a row, in the frame where the prior's scale is I."""
    sizes = arguments.finite("scales", 0.5 if scales is None else scales)
    if sizes.shape not in ((), (3,)) or (sizes <= 0).any():
        raise ValueError(f"`scales` must be one positive number or three, but is {scales!r}.")
    d = len(prior.mean)
    steps = (np.zeros(3) + sizes).repeat([d, width(d) - d - 1, 1])
    steps[:d] *= units / np.diag(prior._frame().axes)
    return steps.tolist()


def _finish(
    run: Run,
    stats: Statistics,
    prior: Prior,
    seed: int,
    settings: dict[str, Any],
    warmup: int,
    draws: int | None,
    tolerance: float | None,
    max_steps: int | None,
    progress: bool | None,
) -> TTMCMCFit:
    """Sample, and judge the result."""
    limit = run.default_limit() if max_steps is None else arguments.whole("max_steps", max_steps)
    if tolerance is not None:
        tolerance = arguments.number("tolerance", tolerance, above=0, below=1)
    draws = None if draws is None else arguments.whole("draws", draws, 8)
    notes, verdict = data_notes(stats), None
    with Workers(progress, "step") as workers:
        run.warm_up(workers, warmup)
        try:
            if draws is None:
                verdict = run.sample_until(workers, tolerance, limit)
            else:
                run.sample(workers, draws)
        except KeyboardInterrupt:
            if not run.blocks or run.record.counts.shape[1] < 8:
                raise
            notes.append(INTERRUPTED)
    errors, diagnostics = verdict or run.judge()
    remedy = "Run longer with fit.extend() or more draws" + (
        ", or use the default moves." if settings["moves"] == "paper" else "."
    )
    notes += convergence_notes(judged(errors, diagnostics), remedy)
    if verdict and errors.max() > (wanted := run.tolerance(tolerance)):
        notes.append(
            f"The run reached its limit of {limit:,} steps a chain while P(M) still had a Monte "
            f"Carlo error of {errors.max():.2g}, above the {wanted:g} asked for. {remedy}"
        )
    record, cap = run.record, prior.max_components
    if cap > 1 and (share := (record.counts == cap).mean()) > 0.01:
        notes.append(
            f"M reached its cap, max_components={cap}, in {share:.0%} of the draws, so P(M) is cut "
            "off there. "
            + (
                "Raise max_components."
                if cap < MOST_COMPONENTS
                else "The data may be too weak to bound M: check the prior's scale."
            )
        )
    sample = run.draws(record)
    notes += width_notes(stats, prior, sample.take([record.log_likelihoods.argmax()]))
    resume = {
        "thin": run.thin,
        "steps": run.steps,
        "sizes": run.chains[0].sizes.tolist(),
        "move_names": [move.name for move in run.moves],
        "generators": [chain.rng.bit_generator.state for chain in run.chains],
    }
    return TTMCMCFit(
        stats,
        seed,
        [*stats.warnings, *notes],
        sample,
        prior,
        len(run.chains),
        diagnostics,
        *record,
        errors,
        run.points,
        sum(chain.tally for chain in run.chains),
        settings | resume,
    )
