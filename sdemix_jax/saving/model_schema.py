"""The part of the schema that holds the model: its parts, and the table of their parameters."""

from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from ..base.limits import Limits, as_given_limits, checked_limits
from ..base.notes import Phrase, for_shell
from ..model import sdes
from ..model.families.family import FAMILIES, Family
from ..model.families.named import family_named
from ..model.model import Explanation, Model, Reference, curve_of, start_of
from ..model.outcomes.event import Association, Event
from ..model.parameters import Name, Parameter, Parameters, Role, Values
from ..model.processes.curve import LOG_RATE, MEAN_SPLINES, SHAPE_SPLINES, Curve
from ..model.processes.diffusion import Diffusion
from ..model.processes.process import Process
from ..model.processes.splines import Basis, Courses
from ..model.terms import Term

Plain = dict[str, Any]
_TERM = "target action covariate categories category coordinate centre scale word".split()
_EVENT, _LINK = ("knots", "on_paths_clock", "cause"), ("centre", "scale", "suffix")
_BASIS = ("ends", "knots", "degree", "period", "harmonics", "levels")
_GENERAL = ("joint", "positive", "logarithmic", "inputs", "has_own_start")
_REFERENCE = ("mean", "covariance", "spread")
_SETTINGS = ("method", "per_subject", "origin", "origin_given", "substep")


def _written(part: Any, keys: Iterable[str]) -> Plain:
    return {key: getattr(part, key) for key in keys}


def _read(plain: Plain, keys: Iterable[str]) -> Plain:
    """JSON has made lists of the tuples."""
    return {key: tuple(plain[key]) if isinstance(plain[key], list) else plain[key] for key in keys}


def write_limits(limits: Limits | None, markers: tuple[str, ...]) -> Any:
    """By marker they are a list, since a marker's name could be any key."""
    given = limits and as_given_limits(limits, markers)
    return list(given.items()) if isinstance(given, dict) else given


def read_limits(plain: Any, markers: Sequence[str]) -> Limits | None:
    return checked_limits(dict(plain) if plain and isinstance(plain[0], list) else plain, markers)


def _write_explanation(explanation: Explanation) -> Plain:
    return {
        "reason": [explanation.reason, for_shell(explanation.reason)],
        "recipe": [explanation.recipe, explanation.recipe.shell],
        "models": explanation.models.reset_index().to_dict("list"),
    }


def _read_explanation(plain: Plain) -> Explanation:
    return Explanation(
        Phrase(*plain["reason"]),
        Phrase(*plain["recipe"]),
        pd.DataFrame(plain["models"]).set_index("model"),
    )


def _write_courses(curve: Curve) -> Plain:
    assert curve.courses is not None
    own = {"wandering": np.array(curve.wandering), "bending": curve.courses.bending}
    own |= {"centre": curve.centre}
    return _written(curve.courses.basis, _BASIS) | own


def _write_family(family: Family) -> Plain:
    """Its fields, but for those in the table."""
    listed = [row.name.word for row in family.parameters()]
    return _written(family, ["name", *(f.name for f in fields(family) if f.name not in listed)])


def _read_family(plain: Plain) -> Family:
    if plain["name"] not in FAMILIES:
        raise ValueError(
            f"This fit used the family {plain['name']!r}, and saved files hold no code. Define or "
            "import its class, and load the file again."
        )
    return family_named(plain["name"])(**_read(plain, set(plain) - {"name"}))


def _write_event(event: Event) -> Plain:
    return _written(event, _EVENT) | {"links": [_written(one, _LINK) for one in event.associations]}


def _read_event(place: int, plain: Plain) -> Event:
    associations = tuple(Association(**one) for one in plain["links"])
    return Event(0, log_rates=(), associations=associations, place=place, **_read(plain, _EVENT))


def _write_parameter(row: Parameter) -> Plain:
    value = np.asarray(row.value, float) if np.ndim(row.value) else float(row.value)
    return row.name._asdict() | {"value": value} | _written(row, ["role", "is_estimated"])


def write_model(model: Model) -> Plain:
    process = model.process
    return {
        **_written(process, ["name", "coordinates", *_GENERAL]),
        **_written(model, [*_SETTINGS, "stationary"]),
        "settings": dict(process.settings),
        "effects": process.scalar.effects,
        "courses": process.courses and _write_courses(curve_of(model)),
        "families": list(map(_write_family, model.families)),
        "own_families": model.has_own_families,
        "limits": write_limits(model.limits, process.coordinates),
        "terms": [_written(term, _TERM) for term in model.terms],
        "hazards": list(map(_write_event, model.events)),
        # The errors of those that are shared lie in this order.
        "parameters": {str(j): _write_parameter(row) for j, row in enumerate(model.parameters)},
        "random": model.parameters.random,
        "firsts": model.first_moments,
        "account": model.explanation and _write_explanation(model.explanation),
        "reference": model.reference and _written(model.reference, _REFERENCE),
    }


def _read_process(plain: Plain, values: Values) -> Process:
    """One that a user wrote gets its code back through sde=."""
    if plain["name"] not in sdes.__all__:  # A later version may have more.
        return Diffusion(code=None, **_read(plain, ["effects", *_GENERAL]))
    model = getattr(sdes, plain["name"])(**plain["settings"]).core
    if not (own := plain["courses"]):
        return model.process
    splines = np.concatenate([values[MEAN_SPLINES][..., None], values[SHAPE_SPLINES]], -1)
    courses = Courses(Basis(**_read(own, _BASIS)), splines, own["bending"])
    return curve_of(model).with_courses(
        courses, own["wandering"], LOG_RATE in values, own["centre"]
    )


def read_model(plain: Plain, subjects: tuple[Any, ...]) -> Model:
    saved = {Name(row["section"], row["word"]): row for row in plain["parameters"].values()}
    values = {name: row["value"] for name, row in saved.items()}
    process = _read_process(plain, values).on(tuple(plain["coordinates"]))
    model = Model.of(process, sigma=1.0).with_terms(Term(**_read(t, _TERM)) for t in plain["terms"])
    model = model.with_families(list(map(_read_family, plain["families"])), plain["own_families"])
    model = model.with_events(*starmap(_read_event, enumerate(plain["hazards"])))

    def restored(name: Name) -> Parameter:
        row = model.parameters[name] if name in model.parameters else Parameter(name)
        role, is_estimated = Role(saved[name]["role"]), saved[name]["is_estimated"]
        return replace(row.at(values[name]), role=role, is_open=False, is_estimated=is_estimated)

    table = Parameters(tuple(map(restored, saved)), tuple(Name(*each) for each in plain["random"]))
    return replace(
        model.with_limits(read_limits(plain["limits"], process.coordinates)).with_parameters(table),
        **_read(plain, _SETTINGS),
        start=start_of(process, table, plain["stationary"]),
        subjects=subjects,
        first_moments=plain["firsts"],
        reference=plain["reference"] and Reference(**_read(plain["reference"], _REFERENCE)),
        explanation=_read_explanation(plain["account"]) if plain["account"] else None,
    )
