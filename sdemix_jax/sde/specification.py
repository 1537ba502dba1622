"""The options of `statistics`, checked and settled into one `Model`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import arguments
from ..base.notes import Phrase, refusal
from . import sdes
from .model import Model
from .origins import is_common
from .random_effects import varied
from .sde import SDE, require_sde
from .vector_state import checked_noise, for_state

EXACT = Phrase("method='exact'", "--exact")
FILTER = Phrase("method='filter'", "--filter")


class _LeftOut(float):
    """A default that can be told from the same number given."""


USUAL_NOISE = _LeftOut(0.0)


def specified_model(
    sde: SDE,
    coordinates: tuple[str, ...],
    method: str = "euler",
    noise: Any = USUAL_NOISE,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
    origin: Any = None,
) -> Model:
    """Whatever is to be estimated is None in it, so that no later stage needs the options.

    Only `origin` must wait for the paths: `origins.with_origin` settles it.
    """
    model = replace(require_sde(sde).core, explanation=None)
    model = varied(for_state(model, coordinates), random, stationary)
    method = arguments.choice("method", method, ["euler", "exact", "filter"])
    method = method_for(model, method, origin)
    return model.observed(method=method).estimated(noise=_noise(model, method, noise))


def method_for(model: Model, asked: str, origin: Any = None) -> str:
    equation = model.equation
    if asked == "exact" and not equation.linear:
        able = ", ".join(sdes.names_where(lambda other: other.linear))
        which = (
            f" is for the linear SDEs ({able}), not for {equation.name or 'a user-written one'}."
        )
        raise refusal(EXACT, which, " Use ", FILTER, ".")
    if model.observation.stationary or equation.curve or model.is_still:
        return "exact"
    # No Euler step is short enough to lead from the origin to a late first point.
    if asked == "euler" and (is_common(model, origin) or not equation.has_sums):
        return "exact" if equation.linear else "filter"
    return asked


def _noise(model: Model, method: str, noise: Any) -> Any:
    equation = model.equation
    if noise is USUAL_NOISE and (equation.curve or model.is_still):
        return model.estimates.noise if model.is_noisy or equation.courses else None
    if isinstance(noise, str):
        arguments.choice("noise", noise, ["estimate"])
        found = None
    else:
        found = checked_noise(equation, noise)
    if method == "euler" and (found is None or np.any(found)):
        better = EXACT if equation.linear else FILTER
        raise refusal("The Euler sums cannot allow for noise. Pass ", better, " as well.")
    if model.is_still and found is not None and not np.all(found):
        raise refusal(
            "With σ = 0 and no noise, every point would have to lie exactly on its course. Pass ",
            Phrase("noise='estimate'", "--noise estimate"),
            ".",
        )
    return found
