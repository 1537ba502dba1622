"""`simulate`: subjects drawn from a mixture, and a path for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import arguments
from ..base.clock import Source
from ..base.notes import Note, warn
from ..base.wording import listing
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture, draw_population, parts_of
from ..paths.arrays import coordinate_names, time_rows
from ..paths.paths import Paths, first_times_of, last_times_of, with_limits
from .drawing import observe
from .drawing_events import observe_until_events, with_given_hazard
from .extrapolation import WIDENED, extrapolation_notes
from .first_values import draw_starts
from .measurement import USUAL_FAMILY, with_family
from .model import Individuals, Model
from .origins import require_no_earlier, with_origin
from .random_effects import varied
from .sde import SDE, require_sde
from .specification import USUAL_NOISE, noise_under
from .vector_state import checked_noise, for_state


def _starts(rng: np.random.Generator, model: Model, own: Individuals, x0: Any) -> Array:
    n, equation = len(own.sigma), model.equation
    if model.models_start and x0 is not None:
        warn(Note("unused start", "`x0` was not used: this model draws each start.", "Give None."))
    if model.observation.stationary:
        rate = equation.coefficients(own.effects, own.sigma)[1].reshape(n, -1).min(1)
        if (rate <= 0).any():
            raise ValueError(
                f"Subject {rate.argmin()} drew the rate {rate.min():.3g}, which has no "
                "equilibrium. Use a mixture whose rates stay above 0, or mean_reverting."
            )
    if model.models_start:
        return draw_starts(rng, model, own, None)
    shape = (n, len(equation.coordinates)) if equation.coordinates else (n,)
    if x0 is None:
        raise ValueError(
            "Give `x0`, or have the start drawn with 'start' in `random` or stationary=True."
        )
    start = model.state_at("x0", arguments.finite("x0", x0))
    is_outside = equation.positive and (start <= 0).any()
    if is_outside or start.shape not in ((), (1,), shape, shape[1:]):
        raise ValueError(
            f"`x0` must be one {'positive ' * equation.positive}number, or one for each of {n} "
            "subjects."
        )
    return np.zeros(shape) + start


def _coordinates(model: Model, x0: Any, n: int, given: Sequence[str] | None) -> tuple[str, ...]:
    """As given, or as the SDE was estimated, or from the shape of `x0`."""
    if given is not None:
        return coordinate_names(given, len(given))
    shape = () if x0 is None else arguments.floats("x0", x0).shape
    is_point = len(shape) == 2 or (
        len(shape) == 1 and shape[0] != n and (model.equation.joint or shape[0] <= 3)
    )
    if model.equation.coordinates or not is_point or shape[-1] == 1:
        return model.equation.coordinates
    return coordinate_names(None, shape[-1])


def _with_shared(model: Model, shared: Mapping[str, Any] | None) -> Model:
    known = [name for name in model.equation.effects if name not in model.names]
    given, equation = dict(shared or {}), model.equation
    for word in set(equation.each) & set(given):  # It stands for all coordinates.
        given = (
            dict.fromkeys((f"{word}_{c}" for c in equation.coordinates), given.pop(word)) | given
        )
    own = {name: given.pop(name) for name in model.family.parameters() if name in given}
    model = model.observed(family=model.family.given(**own))
    if unknown := [name for name in given if name not in known]:
        raise ValueError(
            f"`shared` names {listing(unknown)}. The shared effects are: "
            f"{listing(known) or 'none'}."
        )
    values = {
        **model.estimates.shared,
        **{name: arguments.number(name, value) for name, value in given.items()},
    }
    if missing := [name for name in known if values[name] is None] + model.family.open:
        raise ValueError(
            f"Simulation needs a value for {listing(missing)}. Give it in "
            f"shared={{{missing[0]!r}: ...}}."
        )
    return model.estimated(shared=values)


def _noise(model: Model, noise: Any) -> Any:
    found = checked_noise(model.equation, noise)
    if model.family.is_discrete or "log_noise" in model.extras:
        return noise_under(model, "exact", found if np.any(found) else USUAL_NOISE)
    if model.family.expects_strays and not np.all(found):
        name = model.family.name
        raise ValueError(f"The {name} family describes noise. Give its scale as `noise`.")
    return found


def simulate(
    sde: SDE,
    mixture: Mixture,
    times: Any,
    x0: Any,
    n: int,
    seed: int = 0,
    *,
    noise: Any = 0.0,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
    shared: Mapping[str, Any] | None = None,
    coordinates: Sequence[str] | None = None,
    origin: Any = None,
    family: str = USUAL_FAMILY,
    limits: Sequence[float | None] | None = None,
    hazard: float | Callable[[Array], Any] | None = None,
    association: float | None = None,
) -> Paths:
    """Draw n subjects from `mixture`, and a path for each.

    The linear SDEs are drawn exactly. Others take small steps between the given times, in a
    way that keeps a positive process positive. The result also holds the true `.effects`
    and `.components`. Under an SDE that was adjusted, all subjects are at the covariates' means.

    Args:
        times: (T,) for all subjects, or a list with one array for each.
        x0: the value at the first time; a number or (n,). None if the model draws it. Under a
            discrete family it is the mean count, the probability or the expected rating.
        noise: the sd of measurement error (of log X for `geometric`, `logistic`, `gompertz`,
            a curve of logarithms, and a positive SDE estimated by the filter).
        random, stationary, origin, family, limits: as for `statistics`; an estimated SDE brings
            its own. The mixture has a column for each name in `random`, with σ and the noise as
            their logarithms.
        shared: the values of the effects that `random` leaves out, and the family's `dof`, `size`
            or `cuts`.
        coordinates: the names of a vector state's. An `x0` of shape (n, m) also makes one.
        hazard, association: draw events at the rate hazard · exp(association · X), with X the true
            value on the model's scale. `hazard` is a number, or a function of an array of times.
            Each path stops at its event, and `.events` says when. An estimated SDE brings both; a
            new `association` alone leaves its rate at the data's mean value as it was.
    """
    n, rng = arguments.whole("n", n), arguments.generator(seed)
    model = for_state(
        require_sde(sde).core.unadjusted(), _coordinates(sde.core, x0, n, coordinates)
    )
    model = _with_shared(varied(with_family(model, family, limits), random, stationary), shared)
    model.require_values("Simulation")
    if not isinstance(mixture, Mixture) or mixture.means.shape[1] != len(model.names):
        raise ValueError(
            f"`mixture` must be a Mixture whose means have one column for each of {model.names}."
        )
    if any(np.size(value) not in (1, n) for value in model.estimates.values.values()):
        raise ValueError(
            "This SDE has parameters for each of its subjects. Give `n` as their number."
        )
    model = model.estimated(noise=_noise(model, noise))
    rows = time_rows(times, n)
    paths = Paths.from_arrays(rows, rows)
    model, firsts = with_origin(model, paths, origin), first_times_of(paths)
    model = with_given_hazard(model, paths, hazard, association)
    if model.observation.origin is not None:
        require_no_earlier(model.observation.origin, paths)
    warn(*extrapolation_notes(model, paths, firsts, firsts, last_times_of(paths), WIDENED))

    effects, components = draw_population(rng, parts_of(mixture), n)
    individuals = model.expand(effects, np.arange(n))
    starts = _starts(rng, model, individuals, x0)
    if model.hazard:
        paths = observe_until_events(rng, model, paths, starts, individuals)
    else:
        paths = replace(paths, times=rows, values=observe(rng, model, paths, starts, individuals))
    source = Source(coordinates=model.equation.coordinates)
    paths = replace(paths, core=source, effects=effects, components=components)
    return with_limits(paths, model.observation.limits)
