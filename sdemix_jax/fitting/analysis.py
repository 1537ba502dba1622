"""From paths to findings, making the choices that were left open."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..base.notes import SdemixWarning, has_kind, option, spell
from ..base.words import listing
from ..inference.prior import Prior
from ..paths.coordinates import column_of
from ..paths.paths import Paths
from ..reduction.ranking import Ranking, rank_sdes
from ..reduction.reduce import statistics
from ..reduction.statistics import Statistics
from ..results.findings import Findings, Tables, findings
from ..results.schedule import usual_span
from ..sde import sdes
from ..sde.sde import SDE
from .fit import Fit
from .mle import fit_mle
from .nuts import fit_nuts
from .selection import select_components
from .sensitivity import prior_sensitivity
from .ttmcmc import fit_ttmcmc


@dataclass(frozen=True)
class Plan:
    """What the user asked for. An SDE or a number of components left as None is chosen by BIC."""

    sde: SDE | None = None
    reduction: Mapping[str, Any] = field(default_factory=dict)  # Options of `statistics`.
    method: str = "ttmcmc"
    options: Mapping[str, Any] = field(default_factory=dict)  # Of that method's own function.
    prior: Mapping[str, Any] = field(default_factory=dict)  # Changes to the default prior.
    components: int | None = None
    sensitivity: bool = False
    crossing: Mapping[str, Any] | None = None  # Arguments of `time_to`.
    seed: int = 0


def analyse(paths: Paths, plan: Plan) -> Findings:
    sde, tables, remarks = plan.sde, {}, list[str]()
    reduction = dict(plan.reduction)
    if plan.crossing:
        column_of(paths, plan.crossing.get("coordinate"))
    if sde is None and paths.coordinates:
        sde = sdes.brownian()
        reduction |= {
            "method": "exact",
            "noise": reduction.get("noise") or "estimate",
            "random": ["sigma"],
        }
        remarks.append(
            spell(
                "Took the paths as tracks: noisy Brownian motion whose σ differs between them. "
                "Name an SDE with ",
                option("sde"),
                " for another model.",
            )
        )
    elif sde is None:
        linear_only = plan.reduction.get("method") == "exact"
        ranking = rank_sdes(paths, sdes.ranked(linear_only=True) if linear_only else None)
        sde, tables["sde_ranking"] = ranking.best, ranking.table
        remarks.append(_choice(ranking, linear_only))
    fit = _fit(statistics(sde, paths, **reduction), plan, tables)
    if plan.crossing:
        table = tables["time_to"] = fit.time_to(**plan.crossing, seed=plan.seed)
        remarks.append(
            f"About {table['probability'].sum():,.0f} subjects have reached "
            f"{plan.crossing['threshold']:g}, or will within "
            f"{plan.crossing.get('horizon') or usual_span(paths):.4g} of their last point."
        )
    return findings(fit, remarks, tables)._replace(crossing=plan.crossing)


def _choice(ranking: Ranking, linear_only: bool) -> str:
    table = ranking.table
    sharing = table["diffusion"].iloc[0].replace("per ", "per-")
    chosen = f"Chose the SDE {table.index[0]}, with {sharing} diffusion parameters, by BIC"
    if len(table) > 1:
        chosen += f" ({table['delta_bic'].iloc[1]:,.1f} ahead of {table.index[1]})"
    chosen += "."
    if linear_only:
        chosen += " Only linear SDEs were tried, by a likelihood that ignores coarseness and noise."
    if ranking.skipped:
        chosen += f" Ruled out {listing(list(ranking.skipped), quote=False)}: "
        chosen += next(iter(ranking.skipped.values()))
    return chosen


def _fit(stats: Statistics, plan: Plan, tables: Tables) -> Fit:
    components, options = plan.components, {**plan.options, "seed": plan.seed}
    if plan.method == "ttmcmc":
        fit = fit_ttmcmc(stats, _prior(stats, plan), **options)
        if plan.sensitivity and not has_kind(fit.warnings, "interrupted"):
            tables["prior_sensitivity"] = prior_sensitivity(stats, fit.prior, plan.seed)
        return fit
    if components is None:
        search = options if plan.method == "mle" else {"seed": plan.seed}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SdemixWarning)  # The fit that is kept holds its own.
            selection = select_components(stats, plan.prior.get("max_components"), **search)
        tables["selection"], components = selection.table, selection.best.components
        if plan.method == "mle":
            return selection.best
    if plan.method == "mle":
        return fit_mle(stats, components, **options)
    return fit_nuts(stats, components, _prior(stats, plan), **options)


def _prior(stats: Statistics, plan: Plan) -> Prior | None:
    return replace(Prior.default(stats), **plan.prior) if plan.prior else None
