"""The options of `statistics`, checked and settled into one `Model`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..base import arguments
from ..base.notes import Phrase, refusal
from . import sdes
from .equation import Equation
from .model import Model
from .random_effects import varied
from .sde import SDE, require_sde
from .vector_state import checked_noise, for_state

EXACT = Phrase("method='exact'", "--exact")
FILTER = Phrase("method='filter'", "--filter")


def specified_model(
    sde: SDE,
    coordinates: tuple[str, ...],
    method: str = "euler",
    noise: Any = 0.0,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
) -> Model:
    """Whatever is to be estimated is None in it, so that no later stage needs the options."""
    model = replace(require_sde(sde).core, explanation=None)
    model = varied(for_state(model, coordinates), random, stationary)
    method = _method(model, arguments.choice("method", method, ["euler", "exact", "filter"]))
    return model.observed(method=method).estimated(noise=_noise(model.equation, method, noise))


def _method(model: Model, asked: str) -> str:
    equation = model.equation
    if asked == "exact" and not equation.linear:
        able = ", ".join(sdes.names_where(lambda other: other.linear))
        which = (
            f" is for the linear SDEs ({able}), not for {equation.name or 'a user-written one'}."
        )
        raise refusal(EXACT, which, " Use ", FILTER, ".")
    if model.observation.stationary:
        return "exact"
    if asked == "euler" and not equation.has_sums:
        return "exact" if equation.linear else "filter"
    return asked


def _noise(equation: Equation, method: str, noise: Any) -> Any:
    if isinstance(noise, str):
        arguments.choice("noise", noise, ["estimate"])
    found = None if isinstance(noise, str) else checked_noise(equation, noise)
    if method == "euler" and found != 0:
        better = EXACT if equation.linear else FILTER
        raise refusal("The Euler sums cannot allow for noise. Pass ", better, " as well.")
    return found
