"""`statistics`: state the model, reduce the paths, and check that the two suit each other."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..base import arguments
from ..base.clock import Source
from ..base.notes import Note, Phrase, option, warn
from ..base.progress import stage
from ..base.wording import counted, listing, picked
from ..data.paths import Paths
from ..data.reading.columns import Request
from ..data.reading.events import with_event
from ..data.subsets import sampled
from ..estimate.path_source import PathSource
from ..estimate.pipeline import distinct_values, reduced, source_of, with_data
from ..estimate.statistics import Statistics, model_and_paths, with_warnings
from ..model.adjustment import covariates_in, targets_of
from ..model.dosing import Zeros, zeros_among
from ..model.joint_model import rare_cause_notes
from ..model.model import Model
from ..model.parameters import Role
from ..model.sde import SDE, require_sde
from ..model.specification import specified_model
from ..model.terms import HAZARD, Adjust
from .before_fit import BeforeFit
from .check_list import early_notes
from .default_method import suitable_options

_MOST_CHECKED = 10**6  # Points looked at by default.


def statistics(
    sde: SDE,
    paths: Any,
    method: str | None = None,
    noise: Any = None,
    *,
    checks: bool | None = None,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
    origin: Any = None,
    family: str | Mapping[str, str] | None = None,
    limits: Any = None,
    adjust: Adjust = None,
    joint: bool = True,
    event: Sequence[Any] | None = None,
    competing: Sequence[Any] | str | None = None,
) -> Statistics:
    """Reduce each path to U = Σ b (Δx − a Δt) / σ² and V = Σ b bᵀ Δt / σ².

    Shared parameters that `sde` leaves open are estimated first. The result holds them in
    `.sde.parameters`, and a fit's intervals allow for their error.

    Args:
        paths: `Paths`, or a long Dask DataFrame, which is reduced where it lies.
        method: "euler" suits any SDE seen at short steps without error. "exact" suits any
            steps, for the linear SDEs, and "filter" for all others. A model that has no Euler
            sums takes whichever of those two it can. Left out, it is "euler" only if the steps
            prove short and the values free of noise.
        noise: the sd of measurement error (of log X for the ready-made positive SDEs), or
            "estimate". A general SDE or a curve has one for each coordinate of a vector state.
            Left out, it is estimated if the paths show any, and always for a curve, with σ = 0,
            limits or "student". An estimated SDE keeps its own, and its method.
        checks: whether to check the model against the residuals, and warn. By default up
            to a million points are looked at; True looks at all.
        random: what differs between subjects: any of the SDE's effects, "sigma", "noise",
            "start", and covariates in `adjust` that change over time, for their coefficients. That
            is the order of the effects in a fit, where two are named `log_sigma` and `log_noise`.
            Effects left out are shared and estimated. None means `sde.names`, and under a link the
            start as well.
        stationary: whether each path starts in its own equilibrium.
        origin: the time at which every path begins and `start` holds, even if it was first seen
            later; or "first", for each subject's own first time. None means "first", but for a
            curve the earliest time in the data. An estimated SDE keeps its own.
        family: "normal" or "student"; with a log link "lognormal", "hurdle_lognormal", "poisson",
            "negative_binomial", or either of the last two after "zero_inflated_"; with a logit link
            "binary", "ordinal", "binomial" or "beta". Any but the first needs a curve or a linear
            SDE. A mapping from the values' columns gives each marker its own family and noise.
        limits: as for `read_paths`, whose own are used by default.
        adjust: covariates of the paths that shift the value, on the model's scale. Or a mapping
            to such lists from "value", "slope" (per unit of time since the origin), an effect's
            name, a value's column, "sigma", "noise" or "hazard".
            The effects are then those at the covariates' means.
        joint: whether any events of the paths are modelled too, by a hazard that depends on the
            current true value. That needs a curve or a linear SDE, and takes the exact method.
        event, competing: for a Dask DataFrame, as for `read_paths`. `Paths` hold their own.
    """
    options = {"method": method, "noise": noise, "random": random, "stationary": stationary}
    options |= {"origin": origin, "family": family, "limits": limits}
    stats = quiet_statistics(sde, paths, checks, adjust, joint, event, competing, **options)
    raised = paths.warnings if isinstance(paths, Paths) else ()
    warn(*(note for note in stats.warnings if note not in raised))
    return stats


@stage("estimating")
def quiet_statistics(
    sde: SDE,
    paths: Any,
    checks: bool | None,
    adjust: Adjust = None,
    joint: bool = True,
    event: Any = None,
    competing: Any = None,
    **options: Any,
) -> Statistics:
    """`statistics`, with its warnings kept and not raised."""
    source = paths.core if isinstance(paths, Paths) else Source()
    if (event is not None or competing is not None) and not hasattr(paths, "npartitions"):
        raise TypeError(
            "`event` and `competing` are for a Dask DataFrame. Give them to read_paths."
        )
    has_events = event is not None or (isinstance(paths, Paths) and paths.events is not None)
    is_joint = arguments.switch("joint", joint) and has_events
    model = specified_model(
        sde,
        source.coordinates,
        data_limits=source.limits,
        joint=is_joint,
        markers=source.markers,
        adjusted=covariates_in(adjust),
        **options,
    )
    data = source_of(paths, model, adjust, with_event(Request(), event, competing))
    model = with_data(model, data, options.get("origin"), joint, adjust)
    if sde.core.reference is None and (zeros := _zeros(model, data)):  # Not of new subjects.
        limits = zeros.limit, model.scales[0].value_range[1]
        found = quiet_statistics(
            sde, paths, checks, adjust, joint, event, competing, **options | {"limits": limits}
        )
        notes = [
            Note("zeros", zeros.words, "If you know the limit, give ", option("limits"), "."),
            *found.warnings,
        ]
        return with_warnings(found, notes)
    if changes := _better_options(require_sde(sde), model, data, adjust, options):
        return quiet_statistics(
            sde, paths, checks, adjust, joint, event, competing, **options | changes
        )
    return _checked(reduced(model, data), data, checks)


def _zeros(model: Model, data: PathSource) -> Zeros | None:
    """A concentration of 0 cannot have errors that multiply."""
    if (
        model.process.needs_doses
        and model.process.logarithmic
        and not model.scales[0].value_range[0] > 0
    ):
        return zeros_among(distinct_values(model, data)[0])
    return None


def _better_options(
    sde: SDE, model: Model, data: PathSource, adjust: Adjust, options: dict[str, Any]
) -> dict[str, Any]:
    """In place of a method or a noise that was left out, if the paths call for others."""
    method, is_plain = options.get("method"), not (model.noise is None or model.is_noisy)
    is_noise_open = options.get("noise") is None and method != "euler" and is_plain
    is_method_open = method is None and model.method == "euler"
    if sde.core.subjects or not (is_noise_open or is_method_open):
        return {}
    shifts = {target: names for target, names in targets_of(adjust).items() if target != HAZARD}
    plainest = options | {"method": model.method, "noise": 0.0}

    def notes_on(few: Paths) -> tuple[str, ...]:
        return quiet_statistics(sde, few, True, shifts or None, False, **plainest).warnings

    found = suitable_options(model, data, is_noise_open, notes_on)
    return found and plainest | found


@stage("checking")
def _checked(stats: Statistics, data: PathSource, checks: bool | None) -> Statistics:
    """With all warnings, from reading the paths to checking the model."""
    model, paths = model_and_paths(stats)
    notes = [*paths.warnings, *stats.warnings, *rare_cause_notes(model, paths)]
    if who := picked(paths.subjects, (data.lengths == 1) & (stats.core.evidence.rank() == 0)):
        problem = (
            f"A single point says nothing about the effects. {counted(len(who), 'such subject')} "
            f"({listing(who)}) will get the population's estimates."
        )
        notes.append(Note("single points", problem, subjects=who))
    if checks is not False:
        notes += _early_notes(stats, data, everything=bool(checks))
    return with_warnings(stats, notes)


def _early_notes(stats: Statistics, data: PathSource, everything: bool) -> list[Note]:
    (model, paths), (seen, index), notes = model_and_paths(stats), data.sample(), []
    table, evidence = model.parameters, stats.core.evidence.take(index)
    is_new = table.names(Role.SHARED, Role.OWN) or not any(row.is_estimated for row in table)
    may_drop_out = is_new and not (model.fallback or paths.core.ends_only) and paths.events is None
    if not everything and (total := seen.lengths.sum()) > _MOST_CHECKED:
        seen, index = sampled(seen, 20_000, _MOST_CHECKED, fewest=20)
        evidence = evidence.take(index)
        notes += [_partly_checked(seen.lengths.sum(), total)] * int(seen.lengths.sum() < total)
    model = model.without_event().for_subjects(seen.subjects)
    is_normal = all(family.is_gaussian for family in model.families)
    if paths.censored is None and not paths.core.ends_only and is_normal:
        model = model.with_limits(None)  # No value has reached them.
    return early_notes(BeforeFit(model, seen, evidence, paths if may_drop_out else None)) + notes


def _partly_checked(points: int, total: int) -> Note:
    return Note(
        "partly checked",
        f"The model checks looked at {points:,} of {total:,} points.",
        Phrase(
            "Pass checks=True to look at all, or checks=False to skip them.",
            "Pass --check-all to look at all.",
        ),
    )
