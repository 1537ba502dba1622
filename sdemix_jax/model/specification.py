"""The options of `statistics`, checked and settled into one `Model`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import arguments
from ..base.limits import Limits
from ..base.notes import Phrase, option, refusal
from ..base.wording import listing, picked
from . import sdes
from .joint_model import require_linear_for_events
from .measurement import with_family
from .model import Model
from .origins import is_common
from .processes.diffusion import NO_CODE, Diffusion
from .random_effects import varied
from .sde import SDE, require_sde
from .vector_state import checked_noise, for_state

EXACT = Phrase("method='exact'", "--exact")
FILTER = Phrase("method='filter'", "--filter")


def specified_model(
    sde: SDE,
    coordinates: tuple[str, ...],
    method: str | None = None,
    noise: Any = None,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
    origin: Any = None,
    family: Any = None,
    limits: Any = None,
    data_limits: Limits | None = None,
    joint: bool = False,
    markers: Sequence[str] = ("value",),
    adjusted: Sequence[str] = (),
) -> Model:
    """Whatever is to be estimated is open in it, so that no later stage needs the options.

    `data_limits` are those that the paths bring, `markers` their columns, and `joint` says that
    their events count. `adjusted` are the covariates of `adjust`. Their terms, the origin, a
    family's categories and the event must wait for the paths themselves, and `pipeline.with_data`
    settles them.
    """
    model = replace(require_sde(sde).core, explanation=None)
    model = with_family(for_state(model, coordinates), family, limits, data_limits, markers)
    is_new = model.is_plain and model.first_moments is None
    has_start = model.start.is_modelled or model.process.is_curve or stationary
    has_link = any(each.has_link for each in model.families)
    if random is None and is_new and has_link and not has_start:
        # One count or one yes says too little of a start to be taken as given.
        random = ["start", *model.names]
    had_own_noise, model = "log_noise" in model.extras, varied(model, random, stationary, adjusted)
    if had_own_noise and noise is None:
        noise = "estimate"
    if model.subjects and noise is None and method != "euler":
        noise = model.noise  # An estimated model keeps what is left out.
    if method is None and model.subjects:
        method = model.method if np.all(noise == model.noise) else None
    if method is None:  # The cheapest that can be, until the paths show that it will not do.
        is_noisy = isinstance(noise, str) or np.any(noise)
        method = model.process.method_for_any_steps if is_noisy else "euler"
    method = arguments.choice("method", method, ["euler", "exact", "filter"])
    if joint:
        require_linear_for_events(model)
    method = "exact" if joint else method_for(model, method, origin)
    return replace(model, method=method).with_noise(noise_under(model, method, noise))


def method_for(model: Model, asked: str, origin: Any = None) -> str:
    process = model.process
    if asked == "exact" and not process.is_linear:
        able = ", ".join(sdes.names_where(lambda other: other.is_linear))
        which = f" is for the linear SDEs ({able}), not for {process.name or 'a user-written one'}."
        raise refusal(EXACT, which, " Use ", FILTER, ".")
    if (
        model.stationary
        or model.has_family
        or model.event
        or (model.is_still and process.is_linear)
    ):
        return "exact"
    if process.is_linear and not isinstance(process.scalar, Diffusion):
        return "exact"
    # No Euler step is short enough to lead from the origin to a late first point.
    needs_filter = is_common(model, origin) or "log_noise" in model.extras
    if asked == "euler" and (needs_filter or not process.has_sums):
        return process.method_for_any_steps
    return asked


def noise_under(model: Model, method: str, noise: Any) -> Any:
    """From `noise` as `statistics` takes it, to what `Model.with_noise` does."""
    process, own = model.process, model.noise
    if not any(are_noisy := [family.has_noise for family in model.families]):
        if isinstance(noise, str) or np.any(noise):
            problem = f"The {model.families[0].name} family has no noise beside its own. Leave out "
            raise refusal(problem, option("noise"), ".")
        return 0.0
    if "log_noise" in model.extras:
        if not (noise is None or isinstance(noise, str) or np.array_equal(noise, own)):
            problem = "The noise cannot both be given and differ between subjects. Leave out "
            raise refusal(problem, option("noise"), ".")
        return own
    is_never_exact = process.is_curve or process.has_own_start or model.is_still
    if noise is None and (is_never_exact or model.has_family):
        is_known = process.courses or (model.has_family and model.reference)
        return own if np.any(own) or is_known else None
    if isinstance(noise, str):
        arguments.choice("noise", noise, ["estimate"])
        found = None
    else:
        found = checked_noise(model, 0.0 if noise is None else noise)
    if method == "euler" and (found is None or np.any(found)):
        better = EXACT if process.is_linear else FILTER
        raise refusal("The Euler sums cannot allow for noise. Pass ", better, " as well.")
    are_exact = np.logical_and(are_noisy, found is not None and np.equal(found, 0))
    if names := [f.name for f in picked(model.families, are_exact) if not f.is_gaussian]:
        problem = f"The {names[0]} family describes noise, so that cannot be 0. Leave out "
        raise refusal(problem, option("noise"), ".")
    if model.is_still and are_exact.any():
        raise refusal(
            "With sigma = 0 and no noise, every point must lie exactly on its course. Pass ",
            Phrase("noise='estimate'", "--noise estimate"),
            ".",
        )
    return found


def with_code(model: Model, given: SDE | None) -> Model:
    """A file holds a user-written SDE's numbers, but not its code."""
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
    own: dict[str, Any] = {"effects": saved.effects, "has_own_start": saved.has_own_start}
    return replace(model, process=replace(process, **own))
