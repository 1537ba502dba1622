"""`simulate`: subjects drawn from a mixture, and a path for each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...base import arguments
from ...base.notes import Note, warn
from ...base.wording import listing
from ...data.arrays import coordinate_names, time_rows
from ...data.paths import (
    Paths,
    by_subject,
    end_to_end,
    first_times_of,
    first_values_of,
    last_times_of,
    require_paths,
    with_limits,
)
from ...data.subsets import take
from ...mixture.linalg import Array
from ...mixture.mixture import Mixture, draw_population, parts_of
from ..descriptions import require_values
from ..dosing import follow_a_dose, origins_of, require_suitable_doses, with_start_before_doses
from ..extrapolation import WIDENED, extrapolation_notes
from ..first_values import draw_starts, with_hidden
from ..measurement import require_suitable_sizes, with_family
from ..model import Model
from ..origins import require_no_earlier, with_origin
from ..parameters import EFFECT, FAMILY, Name, Values, effect
from ..processes.steps import HUGE
from ..random_effects import varied
from ..regressors import first_covariates, individual_values, without_offsets
from ..scales import Scale, by_marker
from ..sde import SDE, require_sde
from ..specification import noise_under
from ..vector_state import checked_noise, for_state
from .drawing import Drawn, LeftDomainError, draw_paths, of_subjects
from .events import until_events, with_given_hazard


def _starts(rng: np.random.Generator, model: Model, p: Values, n: int, x0: Any) -> Array:
    """(n, 1, k)."""
    process, m = model.process, model.process.markers
    if model.start.is_modelled and x0 is not None:
        warn(Note("unused start", "`x0` was not used: this model draws each start.", "Give None."))
    if model.stationary and not (settles := np.ravel(process.settles(p))).all():
        raise ValueError(
            f"Subject {settles.argmin()} drew effects that have no equilibrium. Use a mixture "
            "whose rates stay above 0, as they do if their logarithms are the effects."
        )
    if model.start.is_modelled:
        return draw_starts(rng, model, p, np.full((n, 1, m), np.nan))
    shape = (n, m) if process.coordinates else (n,)
    if x0 is None:
        raise ValueError(
            "Give `x0`, or have the start drawn with 'start' in `random` or stationary=True."
        )
    start = arguments.finite("x0", x0)
    if is_fit := start.shape in ((), (1,), shape, shape[1:]):
        start = np.broadcast_to(start, shape).reshape(n, 1, m)
        start = by_marker(partial(Scale.state_at, name="x0"), model.scales, start)
    if not is_fit or (process.positive and (start <= 0).any()):
        raise ValueError(
            f"`x0` must be one {'positive ' * process.positive}number, or one for each of {n} "
            "subjects."
        )
    return with_hidden(rng, process, p, start)


def _draw(
    rng: np.random.Generator,
    model: Model,
    design: Paths,
    p: Values,
    starts: Array,
    index: Array,
    times: Sequence[Array],
) -> list[Drawn]:
    """One path for each subject at `index`."""
    design = design if len(index) == len(design) else take(design, index)
    grids = list(map(np.append, origins_of(model, design), times))
    p = of_subjects(p, starts.shape[:2], index)
    try:
        drawn = draw_paths(rng, model, grids, first_times_of(design), starts[index], p, design)
        for i, each in enumerate(drawn):
            if (is_lost := np.abs(each.states) >= HUGE).any():
                raise LeftDomainError(i, times[i][is_lost.any((1, 2)).argmax()])
    except LeftDomainError as lost:
        effects = np.array([p[name][lost.subject, 0] for name in model.parameters.random])
        raise ValueError(
            f"The path of subject {design.subjects[lost.subject]} (effects {effects}) "
            f"exploded or left the SDE's domain by time {lost.time:g}. Use smaller effects or "
            "shorter times, or make the SDE with positive=True if it must stay above 0."
        ) from None
    return drawn


def _design(times: Any, n: Any, like: Any) -> Paths:
    """Whose values are still to be drawn."""
    if like is None and (times is None or n is None):
        raise TypeError("Give `times` and `n`, or paths to draw `like`.")
    if like is None:
        rows = time_rows(times, arguments.whole("n", n))
        return Paths.from_arrays(rows, rows)
    if times is not None or n is not None:
        raise TypeError("`like` has its own times and subjects. Leave out `times` and `n`.")
    like = require_paths(like)
    core = like.core._replace(limits=None, categories=(), unread=None)
    return replace(like, warnings=(), censored=None, rows=None, events=None, core=core)


def _coordinates(model: Model, x0: Any, n: int, given: Sequence[str] | None) -> tuple[str, ...]:
    """As given, or as the SDE was estimated, or from the shape of `x0`."""
    if given is not None:
        return coordinate_names(given, len(given))
    shape = () if x0 is None else arguments.floats("x0", x0).shape
    is_point = len(shape) == 2 or (
        len(shape) == 1 and shape[0] != n and (model.process.joint or shape[0] <= 3)
    )
    if model.process.coordinates or not is_point or shape[-1] == 1:
        return model.process.coordinates
    return coordinate_names(None, shape[-1])


def _with_shared(model: Model, shared: Mapping[str, Any] | None) -> Model:
    known = [word for word in model.process.effects if word not in model.names]
    given = dict(shared or {})
    for word in set(model.process.words) & set(given):  # It stands for all coordinates.
        given = dict.fromkeys(model.process.words[word], given.pop(word)) | given
    families = [
        each.family.given(
            **{
                row.name.word: given[word]
                for row in each.family.parameters()
                if (word := row.name.word + each.suffix) in given
            }
        )
        for each in model.measured
    ]
    given = {k: v for k, v in given.items() if Name(FAMILY, k) not in model.parameters}
    if families != model.families:
        model = model.with_families(families, model.has_own_families)
    if unknown := [word for word in given if word not in known]:
        raise ValueError(
            f"`shared` names {listing(unknown)}. The shared effects are: "
            f"{listing(known) or 'none'}."
        )
    model = model.fixed({effect(word): arguments.number(word, v) for word, v in given.items()})
    if missing := [name.word for name in model.parameters.open if name.section in (EFFECT, FAMILY)]:
        raise ValueError(
            f"Simulation needs a value for {listing(missing)}. Give it in "
            f"shared={{{missing[0]!r}: ...}}."
        )
    return model


def _noise(model: Model, noise: Any) -> Any:
    found = checked_noise(model, noise)
    if "log_noise" in model.extras or not any(family.has_noise for family in model.families):
        return noise_under(model, "exact", found if np.any(found) else None)
    for family, sd in zip(model.families, found + np.zeros(len(model.families)), strict=True):
        if family.expects_strays and not sd:
            raise ValueError(
                f"The {family.name} family describes noise. Give its scale as `noise`."
            )
    return found


def simulate(
    sde: SDE,
    mixture: Mixture,
    times: Any = None,
    x0: Any = None,
    n: int | None = None,
    seed: int = 0,
    *,
    like: Paths | None = None,
    noise: Any = 0.0,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
    shared: Mapping[str, Any] | None = None,
    coordinates: Sequence[str] | None = None,
    origin: Any = None,
    family: str | Mapping[str, str] | None = None,
    limits: Any = None,
    hazard: float | Callable[[Array], Any] | None = None,
    association: float | None = None,
) -> Paths:
    """Draw n subjects from `mixture`, and a path for each.

    The linear SDEs are drawn exactly. Others take small steps between the given times, in a
    way that keeps a positive process positive. The result also holds the true `.effects`
    and `.components`. Without `like`, all subjects of an SDE that was adjusted are at the
    covariates' means.

    Args:
        times: (T,) for all subjects, or a list with one array for each.
        x0: the value at the first time; a number or (n,). None if the model draws it. Under a
            discrete family it is the mean count, the probability or the expected rating.
        like: in place of `times` and `n`: paths whose subjects, times, doses, covariates,
            exposures and trials are kept. So are their first values, if the model needs an `x0` and
            none is given.
        noise: the sd of measurement error (of log X for `geometric`, `logistic`, `gompertz`,
            a curve of logarithms, and a positive SDE estimated by the filter).
        random, stationary, origin, family, limits: as for `statistics`; an estimated SDE brings
            its own. The mixture has a column for each name in `random`, with σ and the noise as
            their logarithms.
        shared: the values of the effects that `random` leaves out, and the family's own, such as
            `size`, `zeros` or `cuts`.
        coordinates: the names of a vector state's. An `x0` of shape (n, m) also makes one.
        hazard, association: draw events at the rate hazard · exp(association · X), with X the true
            value on the model's scale. `hazard` is a number, or a function of an array of times.
            Each path stops at its event, and `.events` says when. An estimated SDE brings both; a
            new `association` alone leaves its rate at the data's mean value as it was.
    """
    paths, model, rng = _design(times, n, like), require_sde(sde).core, arguments.generator(seed)
    n = len(paths)
    if like is None and model.random_terms:
        raise ValueError(
            "This SDE has coefficients that differ. Give paths with their covariates as `like`."
        )
    if like is None:
        model = for_state(model.unadjusted(), _coordinates(model, x0, n, coordinates))
    else:
        model = for_state(model, paths.coordinates)
    model = _with_shared(varied(with_family(model, family, limits), random, stationary), shared)
    require_values(model, "Simulation")
    if not isinstance(mixture, Mixture) or mixture.means.shape[1] != len(model.names):
        raise ValueError(
            f"`mixture` must be a Mixture whose means have one column for each of {model.names}."
        )
    if any(len(values) not in (1, n) for values in model.by_subject.values()):
        raise ValueError(
            "This SDE has parameters for each of its subjects. Give `n` as their number."
        )
    model = model.with_noise(_noise(model, noise))
    require_suitable_sizes(model, like or paths)
    model = with_start_before_doses(with_origin(model, paths, origin), paths)
    if like is None and (model.process.needs_doses or model.process.inputs):
        raise ValueError("This SDE needs doses or inputs. Give paths that have them as `like`.")
    require_suitable_doses(replace(model, method=model.process.method_for_any_steps), paths)
    firsts = first_times_of(paths)
    model = with_given_hazard(model, paths, hazard, association)
    if model.origin is not None:
        require_no_earlier(model.origin, paths)
    warn(*extrapolation_notes(model, paths, firsts, firsts, last_times_of(paths), WIDENED))

    effects, components = draw_population(rng, parts_of(mixture), n)
    z = first_covariates(model, paths)
    p = individual_values(model, effects[:, None], np.arange(n)[:, None], z)
    if like is not None and x0 is None and not model.start.is_modelled:
        x0 = np.nan_to_num(first_values_of(without_offsets(model, paths, p)))
    draw = partial(_draw, rng, model, paths, p, _starts(rng, model, p, n, x0))
    if model.event:
        paths = until_events(rng, model, paths, draw)
    else:
        values = tuple(each.values[:, 0] for each in draw(np.arange(n), paths.times))
        paths = replace(paths, values=values)
    source = paths.core._replace(coordinates=model.process.coordinates)
    paths = replace(paths, core=source, effects=effects, components=components)
    drawn = end_to_end(paths)
    if like is not None and not model.event:  # A marker is missing where it was.
        drawn = np.where(np.isnan(end_to_end(like)), np.nan, drawn)
    if model.process.needs_doses:  # A logarithm has kept these just above 0.
        drawn = drawn * (
            follow_a_dose(paths, at_once=True)[:, None] | (not model.process.logarithmic)
        )
    paths = replace(paths, values=by_subject(paths, drawn))
    return with_limits(paths, model.limits)
