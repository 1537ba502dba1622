"""Subjects that were not in the fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..base.notes import Note, warn
from ..base.wording import listing
from ..paths.paths import Paths
from ..sde.model import Model
from ..sde.sde import SDE, as_sde, require_sde
from ..sde.vector_state import on_coordinates
from ..summaries.pipeline import statistics
from ..summaries.statistics import Statistics, origin, require_statistics


def fitted_model(stats: Statistics, given: SDE | None) -> Model:
    """The model to go on with. A file holds a user-written SDE's numbers, but not its code."""
    model = origin(stats)[0]
    if model.equation.code is not None:
        return model
    equation = saved = model.equation
    if given is not None:
        equation = on_coordinates(require_sde(given).core.equation, saved.coordinates)
    if len(equation.effects) != len(saved.effects):
        raise ValueError(
            f"`sde` has {len(equation.effects)} effects and the fit has "
            f"{len(saved.effects)}. Pass the one that was fitted."
        )
    reordered = equation.effects != saved.effects and (
        saved.joint or set(equation.effects) == set(saved.effects)
    )
    if reordered or equation.joint != saved.joint:
        raise ValueError(
            f"`sde` has the effects {listing(equation.effects, 20)}, and is not the one that was "
            f"fitted, which had {listing(saved.effects, 20)} in that order. Pass that one."
        )
    return replace(model, equation=replace(saved, code=equation.form))


def statistics_of(
    fitted: Statistics, new: Statistics | Paths | None, sde: SDE | None
) -> Statistics:
    """The fitted subjects, or new ones as statistics under the fit's own model."""
    if new is None:
        return fitted
    if not isinstance(new, Paths | Statistics):
        raise TypeError(
            f"`new` must be Paths, but is {type(new).__name__}. Make them with read_paths."
        )
    if isinstance(new, Paths):
        model = fitted_model(fitted, sde)
        new = statistics(
            as_sde(model.for_newcomers()),
            new,
            model.observation.method,
            model.estimates.noise,
        )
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

    def essentials(model: Model) -> tuple[Any, ...]:
        shared = [value for value in model.estimates.values.values() if not np.ndim(value)]
        return (
            model.equation.key,
            model.names,
            model.observation.stationary,
            model.observation.method,
            np.ravel(model.estimates.noise).tolist(),
            shared,
            model.estimates.shared,
        )

    (model, paths), (known, seen), notes = origin(new), origin(fitted), []
    if essentials(model) != essentials(known):
        notes.append(
            Note(
                "other model",
                f"The new subjects were reduced with {model}, and the fit with {known}.",
                "Pass their Paths instead, and the fit's own model is used.",
            )
        )
    clocks = [each.core.calendar and each.core.calendar.counted for each in (paths, seen)]
    if clocks[0] != clocks[1]:
        notes.append(
            Note(
                "other clock",
                f"The new subjects' times are {paths.core.labels[0]!r}, and the fit's are "
                f"{seen.core.labels[0]!r}.",
                "Make sure that both have the same unit.",
            )
        )
    return notes
