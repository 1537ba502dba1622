"""Subjects that were not in the fit."""

from dataclasses import replace

import numpy as np

from ..base.notes import Note, warn
from ..base.wording import listing, picked
from ..checks.checked_statistics import statistics
from ..data.matching import checked_clock, like_fitted
from ..data.paths import Paths, first_times_of, last_times_of
from ..estimate.statistics import Statistics, model_and_paths, require_statistics
from ..marginal.moment_matching import with_reference
from ..model.descriptions import described
from ..model.extrapolation import extrapolation_notes
from ..model.model import Model
from ..model.origins import require_no_earlier
from ..model.processes.diffusion import NO_CODE
from ..model.sde import SDE, as_sde, require_sde

_CHECK_CLOCK = "If their times are on another clock, shift them to that of the fit."


def fitted_model(stats: Statistics, given: SDE | None) -> Model:
    """The model to go on with. A file holds a user-written SDE's numbers, but not its code."""
    model = model_and_paths(stats)[0]
    if model.process.has_code:
        return model
    process = saved = model.process
    if given is not None:
        process = require_sde(given).core.process.on(saved.coordinates)
    if len(process.effects) != len(saved.effects):
        raise ValueError(
            f"`sde` has {len(process.effects)} effects and the fit has "
            f"{len(saved.effects)}. Pass the one that was fitted."
        )
    reordered = process.effects != saved.effects and (
        saved.joint or set(process.effects) == set(saved.effects)
    )
    if reordered or process.joint != saved.joint:
        raise ValueError(
            f"`sde` has the effects {listing(process.effects, 20)}, and is not the one that was "
            f"fitted, which had {listing(saved.effects, 20)} in that order. Pass that one."
        )
    if given is None:
        raise ValueError(NO_CODE)
    return replace(model, process=replace(process, effects=saved.effects))


def on_fitted_clock(model: Model, fitted: Paths, new: Paths) -> tuple[Model, list[Note]]:
    """The model with the origin that new subjects need, as a time on their own clock.

    Where all fitted subjects began together, so did new ones, even if they were first seen later;
    unless the user asked for each subject's own first time.
    """
    origin, given = model.origin, model.origin_given
    begun, firsts, lasts = first_times_of(fitted), first_times_of(new), last_times_of(new)
    is_implied = origin is None and not given and model.has_clock and not np.ptp(begun)
    if (origin := float(begun[0]) if is_implied else origin) is None:
        return model, []
    origin = new.core.converted(origin, fitted.core.day_zero)
    if is_implied and (firsts == origin).all():
        return model, []
    model = replace(model, origin=origin, day_zero=new.core.day_zero)
    if model.process.is_curve:
        what = "Trust what is said of these subjects less, or fit them with the others."
        return model, extrapolation_notes(model, new, firsts, firsts, lasts, what)
    if given:
        require_no_earlier(origin, new)
    notes = []
    if who := picked(new.subjects, firsts < origin):
        problem = (
            f"The fitted paths begin at {new.core.when(origin)}, and {listing(who)} came earlier. "
            "Each is taken to begin at its own first point."
        )
        notes.append(Note("other clock", problem, _CHECK_CLOCK, subjects=who))
    end = new.core.converted(last_times_of(fitted).max(), fitted.core.day_zero)
    if who := picked(new.subjects, firsts > end):
        problem = (
            f"All fitted paths had ended before {listing(who)} came, who are taken to have begun "
            f"unseen at {new.core.when(origin)}."
        )
        notes.append(Note("other clock", problem, _CHECK_CLOCK, subjects=who))
    return model, notes


def _were_refitted(new: object, fitted: Statistics) -> bool:
    """Whether these went into the fit, which then estimated what they share again."""
    if not isinstance(new, Statistics) or new.sde is None or fitted.sde is None:
        return False
    given, own = new.sde.core, fitted.sde.core
    kinds = {(m.terms, m.process.key, m.names, bool(m.event)) for m in (given, own)}
    return bool(own.terms or own.event) and len(kinds) == 1 and new.paths is fitted.paths


def statistics_of(
    fitted: Statistics, new: Statistics | Paths | None, sde: SDE | None
) -> Statistics:
    """The fitted subjects, or new ones as statistics under the fit's own model."""
    if new is None or _were_refitted(new, fitted):
        return fitted
    if not isinstance(new, Paths | Statistics):
        raise TypeError(
            f"`new` must be Paths, but is {type(new).__name__}. Make them with read_paths."
        )
    if isinstance(new, Paths):
        seen = model_and_paths(fitted)[1]
        clock_notes, new = checked_clock(new.core, seen.core), like_fitted(new, seen)
        model, notes = on_fitted_clock(fitted_model(fitted, sde), seen, new)
        method, noise = model.method, model.noise
        if new.censored is not None:  # Their factors are made to suit a population.
            model = with_reference(model, fitted.core.evidence)
        stats = statistics(
            as_sde(model.for_newcomers()), new, method, noise, joint=bool(model.event)
        )
        warn(*notes, *clock_notes)
        return stats
    stats = require_statistics(new)
    if stats.sde is not None and fitted.sde is not None:
        warn(*_unlike(stats, fitted))
    if len(stats.names) != len(fitted.names):
        raise ValueError(
            f"The new subjects have {len(stats.names)} effects and the fit has "
            f"{len(fitted.names)}. Reduce them with the same SDE, `fit.stats.sde`."
        )
    return stats


def _unlike(new: Statistics, fitted: Statistics) -> list[Note]:
    """Warnings for new subjects that were not measured or reduced like the fitted ones."""

    (model, paths), (known, seen), notes = model_and_paths(new), model_and_paths(fitted), []
    if like_fitted(paths, seen) is not paths:
        raise ValueError(
            "The new subjects' categories or markers are not in the fit's order. Pass their Paths, "
            "which are matched by name."
        )
    firsts, expected = first_times_of(paths), on_fitted_clock(known, seen, paths)[0]
    same_clock = all(
        np.array_equal(times(model, firsts), times(expected, firsts))
        for times in (Model.start_times, Model.clock_zeros)
    )
    if not (model.is_like(known) and same_clock):
        notes.append(
            Note(
                "other model",
                f"The new subjects were reduced with {described(model)}, and the fit with "
                f"{described(known)}"
                f"{'' if same_clock else ', on another clock'}.",
                "Pass their Paths instead, and the fit's own model is used.",
            )
        )
    return [*notes, *checked_clock(paths.core, seen.core)]
