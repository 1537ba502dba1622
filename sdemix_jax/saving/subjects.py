"""The part of the schema that holds the statistics, with their model and paths."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.clock import Calendar, Source
from ..paths.paths import Paths
from ..reduction.statistics import Statistics, build_statistics, origin
from ..sde import sdes
from ..sde.equation import Equation
from ..sde.model import Estimates, Model, Observation
from ..sde.sde import as_sde

Plain = dict[str, Any]


def write_statistics(stats: Statistics) -> Plain:
    plain = {
        "u": stats.u,
        "v": stats.v,
        "subjects": stats.subjects,
        "names": stats.names,
        "warnings": stats.warnings,
    }
    if stats.sde is None:
        return plain
    model, paths = origin(stats)
    return plain | {"sde": _write_model(model), "paths": _write_paths(paths)}


def read_statistics(plain: Plain) -> Statistics:
    subjects, names, sde, paths = tuple(plain["subjects"]), tuple(plain["names"]), None, None
    if "sde" in plain:
        sde = as_sde(_read_model(plain["sde"], names, subjects))
        paths = _read_paths(plain["paths"], subjects)
    return build_statistics(plain["u"], plain["v"], subjects, names, plain["warnings"], sde, paths)


def _write_model(model: Model) -> Plain:
    estimates = model.estimates
    return {
        "name": model.equation.name,
        "rate": model.equation.settings.get("rate"),
        "positive": model.equation.positive,
        "method": model.observation.method,
        "per_subject": model.observation.per_subject,
        "values": dict(estimates.values),
        "noise": estimates.noise,
        "estimated": estimates.estimated,
        "population": estimates.population and [a.tolist() for a in estimates.population],
    }


def _read_model(plain: Plain, effects: tuple[str, ...], subjects: tuple[Any, ...]) -> Model:
    equation = Equation(effects, None, plain["positive"])  # Its code comes back through sde=.
    if plain["name"] in sdes.__all__:
        settings = {} if plain["rate"] is None else {"rate": plain["rate"]}
        equation = getattr(sdes, plain["name"])(**settings).core.equation
    return Model(
        equation,
        Observation(method=plain["method"], per_subject=plain["per_subject"]),
        Estimates(
            values=plain["values"],
            noise=plain["noise"],
            estimated=tuple(plain["estimated"]),
            subjects=subjects,
            population=plain["population"] and tuple(map(np.array, plain["population"])),
        ),
    )


def _write_paths(paths: Paths) -> Plain:
    calendar = paths.core.calendar
    return {
        "times": np.concatenate(paths.times),
        "values": np.concatenate(paths.values),
        "lengths": paths.lengths,
        "calendar": calendar
        and {"dates": calendar.dates.astype(str).tolist(), "counted": calendar.counted},
        "ends_only": paths.core.ends_only,
        "labels": paths.core.labels,
        "warnings": paths.warnings,
        "effects": paths.effects,
        "components": paths.components,
    }


def _read_paths(plain: Plain, subjects: tuple[Any, ...]) -> Paths:
    cuts, calendar = np.cumsum(plain["lengths"])[:-1], plain["calendar"]
    if calendar:
        calendar = Calendar(
            pd.to_datetime(calendar["dates"], format="ISO8601"), calendar["counted"]
        )
    return Paths(
        times=tuple(np.split(plain["times"], cuts)),
        values=tuple(np.split(plain["values"], cuts)),
        subjects=subjects,
        warnings=tuple(plain["warnings"]),
        effects=plain["effects"],
        components=plain["components"],
        core=Source(calendar, tuple(plain["labels"]), plain["ends_only"]),
    )
