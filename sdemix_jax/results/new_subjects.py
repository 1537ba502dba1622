"""Subjects that were not in the fit."""

from dataclasses import replace

import numpy as np

from ..base.notes import Note, warn
from ..checks.checked_statistics import statistics
from ..data.matching import checked_clock, like_fitted
from ..data.paths import Paths, first_times_of, last_times_of
from ..estimate.statistics import Statistics, model_and_paths, require_statistics
from ..marginal.moment_matching import with_reference
from ..model.descriptions import described
from ..model.extrapolation import extrapolation_notes
from ..model.model import Model
from ..model.origins import on_fitted_clock
from ..model.parameters import COEFFICIENT, EVENT
from ..model.sde import SDE, as_sde
from ..model.specification import with_code

_TRUST_LESS = "Trust what is said of these subjects less, or fit them with the others."


def fitted_model(stats: Statistics, given: SDE | None) -> Model:
    return with_code(model_and_paths(stats)[0], given)


def _were_refitted(new: object, fitted: Statistics) -> bool:
    """Whether these went into the fit, which then estimated what they share again."""
    if not isinstance(new, Statistics) or new.sde is None or fitted.sde is None:
        return False
    given, own = new.sde.core, fitted.sde.core
    kinds = {(m.terms, m.process.key, m.names, bool(m.event)) for m in (given, own)}
    return (
        bool(own.parameters.section(COEFFICIENT, EVENT))
        and len(kinds) == 1
        and new.paths is fitted.paths
    )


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
        seen, new = model_and_paths(fitted)[1], replace(new, weights=None)
        clock_notes, new = checked_clock(new.core, seen.core), like_fitted(new, seen)
        model, notes = on_fitted_clock(fitted_model(fitted, sde), seen, new)
        method, noise = model.method, model.noise
        if new.censored is not None:  # Their factors are made to suit a population.
            model = with_reference(model, fitted.core.evidence)
        stats = statistics(
            as_sde(model.for_newcomers()), new, method, noise, joint=bool(model.event)
        )
        firsts, lasts = first_times_of(new), last_times_of(new)
        beyond = extrapolation_notes(model, new, firsts, firsts, lasts, _TRUST_LESS)
        warn(*notes, *beyond, *clock_notes)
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
