"""A model's parameters and settings, as users see them."""

from typing import Any

import numpy as np
import pandas as pd

from ..base.limits import NO_LIMITS, as_given_limits, spelled_limits
from .families.continuous import Normal
from .model import Model
from .parameters import (
    EFFECT,
    FAMILY,
    GAMMA,
    LOG_NOISE,
    LOG_SIGMA,
    SIGMA,
    Name,
    Parameter,
    Role,
)
from .processes.curve import LOG_RATE, Curve


def _shown(model: Model, row: Parameter) -> Any:
    if row.is_open:
        return None
    if row.is_by_subject:
        return pd.Series(row.value, pd.Index(model.subjects, name="subject"), name=row.name.word)
    return row.value if row.constraint.is_scalar else list(row.value)


def shown_parameters(model: Model) -> dict[str, Any]:
    """Each is a number, a list, a Series by subject or by coordinate, or None if it is open."""
    table, process = model.parameters, model.process

    def shown(*names: Name) -> dict[str, Any]:
        rows = (table[name] for name in names if name in table)
        return {row.name.word: _shown(model, row) for row in rows if row.role is not Role.RANDOM}

    found, index = shown(SIGMA, GAMMA), pd.Index(process.coordinates, name="coordinate")
    if LOG_SIGMA in table.random or (process.is_general and np.array_equal(found["sigma"], 1)):
        del found["sigma"]
    if isinstance(process, Curve) and process.courses and len(index) and found.get("sigma"):
        sigmas = found["sigma"] * np.array(process.wandering)
        found["sigma"] = pd.Series(sigmas, index, name="sigma")
    effects = shown(*(row.name for row in table.section(EFFECT)))
    found = effects | found | effects  # A user's effect keeps its name.
    word, noise = "noise_ratios" if LOG_NOISE in table.random else "noise", model.noise
    if np.ndim(noise):
        found[word] = pd.Series(noise, index, name=word)[[f.has_noise for f in model.families]]
    elif word == "noise" and (noise or table[model.noises[0]].is_estimated):
        found[word] = noise
    associations = (name for event in model.events for name in event.association_names)
    return found | shown(*associations, *(row.name for row in table.section(FAMILY)))


def settings_of(model: Model) -> dict[str, Any]:
    """What the process was made with; for a learned curve, what would make it again."""
    settings = dict(model.process.settings)
    if courses := model.process.courses:
        basis, zero = courses.basis, model.origin or 0.0
        knots = [zero + knot for knot in basis.knots]
        settings |= {"knots": knots, "degree": basis.degree, "shapes": len(model.process.shapes)}
        settings |= {} if basis.levels else {"levels": False}
        settings |= {"reverts": True} if LOG_RATE in model.parameters else {}
    return settings


def as_given_family(model: Model) -> str | dict[str, str]:
    names = [family.name for family in model.families]
    if not model.has_own_families:
        return names[0]
    return dict(zip(model.process.coordinates, names, strict=True))


def described(model: Model) -> str:
    """Like the call that would make it."""

    def shown(value: Any) -> str:
        if isinstance(value, list | tuple):
            entries = (repr(each) if isinstance(each, str) else f"{each:.6g}" for each in value)
            return f"[{', '.join(entries)}]"
        if value is None or isinstance(value, bool | str):
            return repr(value)
        return " to ".join(dict.fromkeys(f"{end(value):.4g}" for end in (np.min, np.max)))

    values = shown_parameters(model) | settings_of(model)
    listed = [f"{name}={shown(value)}" for name, value in values.items()]
    listed += [] if (family := as_given_family(model)) == Normal.name else [f"family={family!r}"]
    if model.limits and model.limits != NO_LIMITS:
        listed.append(spelled_limits(as_given_limits(model.limits, model.process.coordinates)))
    if model.covariates:
        listed.append(f"adjusted for {model.covariates}")
    maker = "SDE.general" if model.process.joint else "SDE"
    return f"{model.process.name or maker}({', '.join(listed)})"


def require_values(model: Model, what: str) -> None:
    if not model.process.is_learned:
        raise ValueError(
            f"{what} needs the curve's mean and shapes, which are learned from data. Use the "
            "estimated one, `stats.sde`."
        )
    if unknown := [name.word for name in model.parameters.open]:
        raise ValueError(
            f"{what} needs a value for {' and '.join(unknown)}, which {described(model)} lacks. "
            "Give it when you make the SDE, or use the estimated one, `stats.sde`."
        )
