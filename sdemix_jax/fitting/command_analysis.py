"""From paths to findings, making the choices that were left open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..base.notes import Note, has_kind, unannounced
from ..checks.checked_statistics import statistics
from ..data.coordinates import column_of
from ..data.paths import Paths, causes_of
from ..estimate.statistics import Statistics
from ..inference.prior import Prior
from ..model.sde import SDE
from ..report.findings import Findings, Tables, findings
from ..results.survival import has_survival, require_no_competition
from ..results.time_grids import as_horizon, usual_span
from ..selection.choose_model import chosen
from ..selection.search_space import Options
from .fit_class import Fit, with_predictors
from .fit_from_data import weigh_rivals
from .mle import fit_mle
from .nuts import fit_nuts
from .select_components import Selection, select_components
from .sensitivity import prior_sensitivity
from .ttmcmc import fit_ttmcmc


@dataclass(frozen=True)
class Plan:
    """What the user asked for. An SDE or a number of components left as None is chosen by BIC."""

    sde: SDE | None = None
    search: Options = Options()
    reduction: Mapping[str, Any] = field(default_factory=dict)  # Options of `statistics`.
    method: str = "ttmcmc"
    options: Mapping[str, Any] = field(default_factory=dict)  # Of that method's own function.
    prior: Mapping[str, Any] = field(default_factory=dict)  # Changes to the default prior.
    components: int | None = None
    most_compared: int | None = None  # Components in a table by their number, if one is wanted.
    sensitivity: bool = False
    crossing: Mapping[str, Any] | None = None  # Arguments of `time_to`.
    horizon: float | None = None  # Of `risk`, if there are events.
    predictors: Sequence[str] | None = None
    seed: int = 0


def analyse(paths: Paths, plan: Plan) -> Findings:
    tables, remarks, choice = Tables(), list[str](), None
    if plan.crossing:
        column_of(paths, plan.crossing.get("coordinate"))
    if plan.horizon is not None:
        as_horizon(paths, plan.horizon)
        if not plan.crossing:
            require_no_competition(paths)
    if plan.sde is None:
        choice = chosen(paths, plan.search, plan.reduction.get("checks"))
        stats = choice.best
    else:
        stats = statistics(plan.sde, paths, **plan.reduction)
    by_bic = plan.components is None and plan.method != "ttmcmc"
    selection = _selection(stats, plan) if by_bic or plan.most_compared else None
    if selection:
        tables["selection"] = selection.table
    fit = _fit(stats, plan, selection, tables)
    if choice and plan.method == "ttmcmc" and not plan.prior:
        weigh_rivals(choice, fit)
    fit, asked = with_predictors(fit, plan.predictors), []
    if (plan.components or 1) > 1:
        asked.append(
            "The number of classes was your choice, and any population can be cut into so many. To "
            "learn how many separate groups the data support, leave out --components."
        )
    if plan.crossing:
        table = tables["time_to"] = fit.time_to(**plan.crossing, seed=plan.seed)
        asked.append(
            f"About {table['probability'].sum():,.0f} subjects have reached "
            f"{plan.crossing['threshold']:g}, or will within "
            f"{plan.crossing.get('horizon') or usual_span(paths):.4g} of their last point."
        )
    has_risks = has_survival(stats)
    wants_risks = plan.horizon is not None and has_risks
    if wants_risks and causes_of(paths)[0].all():
        remarks.append("All subjects had the event, so there are no risks to give.")
    elif wants_risks and plan.horizon:
        table = tables["risk"] = fit.risk(horizon=plan.horizon, seed=plan.seed)
        expected, within = table["estimate"].sum(), paths.core.duration(f"{plan.horizon:g}")
        asked.append(
            f"Of the {len(table):,} who have not had the event, about {expected:,.0f} will within "
            f"{within} of the end of their follow-up."
        )
    compared = selection.fits if selection else {}
    found = findings(fit, remarks, tables, plan.components, compared, by_bic)
    return found._replace(answer=[*found.answer, *asked], crossing=plan.crossing)


def _selection(stats: Statistics, plan: Plan) -> Selection:
    most = plan.most_compared or plan.prior.get("max_components")
    options = plan.options if plan.method == "mle" else {}
    with unannounced():
        selection = select_components(stats, most, seed=plan.seed, **options)
    notes = selection.best.core.warnings
    if plan.most_compared and has_kind(notes, "cap reached"):
        notes[-1] = Note(
            "cap reached", "BIC is lowest at the largest M tried.", "Raise --select-components."
        )
    return selection


def _fit(stats: Statistics, plan: Plan, selection: Selection | None, tables: Tables) -> Fit:
    components, options = plan.components, {**plan.options, "seed": plan.seed}
    if plan.method == "ttmcmc":
        fit = fit_ttmcmc(stats, _prior(stats, plan), **options)
        if plan.sensitivity and not has_kind(fit.core.warnings, "interrupted"):
            tables["prior_sensitivity"] = prior_sensitivity(stats, fit.prior, plan.seed)
        return fit
    if components is None:
        assert selection is not None
        components = selection.best.components
    if plan.method == "mle" and selection and components in selection.fits:
        return selection.fits[components]
    if plan.method == "mle":
        return fit_mle(stats, components, **options)
    return fit_nuts(stats, components, _prior(stats, plan), **options)


def _prior(stats: Statistics, plan: Plan) -> Prior | None:
    if not plan.prior:
        return None
    prior = Prior.default(stats)
    if "dof" in plan.prior:
        prior = replace(prior, learned=False, mean_scale=Prior.mean_scale)
    return replace(prior, **plan.prior)
