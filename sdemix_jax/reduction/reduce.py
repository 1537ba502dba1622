"""`statistics`: from paths to U and V."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..base import arguments
from ..base.notes import Note, spell, warn
from ..base.words import counted, listing
from ..mixture.evidence import Factors
from ..mixture.linalg import Array
from ..paths.paths import Paths, require_paths
from ..sde.equation import Equation
from ..sde.model import Model
from ..sde.sde import SDE, as_sde, require_sde
from ..sde.state import checked_noise, for_state
from ..sde.variation import varied
from .building import likelihood_of
from .checks import EXACT, FILTER, check_model, linear_names
from .chunked import InMemory, is_large, reduce_in_chunks
from .diffusion import estimate_diffusion
from .euler import Reducer, euler_sums
from .likelihood import euler_level
from .modelled import reduce_exactly
from .partitions import Partitioned
from .problem import make_problem
from .statistics import Reduced, Statistics, build_statistics

_UNGUARDED = Note(
    "ends only",
    "The paths stay on Dask's workers, so a fit cannot compare its approximate likelihood with "
    "the exact one afterwards.",
    "For that check, fit a part of them in memory.",
)


def statistics(
    sde: SDE,
    paths: Any,
    method: str = "euler",
    noise: Any = 0.0,
    *,
    checks: bool | None = None,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
) -> Statistics:
    """Reduce each path to U = Σ b (Δx − a Δt) / σ² and V = Σ b bᵀ Δt / σ².

    Shared parameters that `sde` leaves open are estimated first, and then treated as
    known. The result holds them in `.sde.parameters`.

    Args:
        paths: `Paths`, or a long Dask DataFrame, which is reduced where it lies.
        method: "euler" suits any SDE seen at short steps without error. "exact" suits any
            steps, for the linear SDEs, and "filter" for all others. A model that has no Euler
            sums takes whichever of those two it can.
        noise: the sd of measurement error (of log X for the ready-made positive SDEs), or
            "estimate". A general SDE with a vector state has one for each coordinate.
        checks: whether to check the model against the residuals, and warn. By default up
            to a million points are looked at; True looks at all.
        random: what differs between subjects: any of the SDE's effects, "sigma" and "start".
            That is the order of the effects in a fit, where σ is named `log_sigma`. Effects left
            out are shared and estimated. None means `sde.names`.
        stationary: whether each path starts in its own equilibrium.
    """
    stats = reduced(sde, paths, method, noise, checks, random, stationary)
    raised = paths.warnings if isinstance(paths, Paths) else ()
    warn(note for note in stats.warnings if note not in raised)
    return stats


def reduced(
    sde: SDE,
    paths: Any,
    method: str = "euler",
    noise: Any = 0.0,
    checks: bool | None = None,
    random: Sequence[str] | str | None = None,
    stationary: bool = False,
) -> Statistics:
    """`statistics`, with its warnings kept and not raised."""
    coordinates = paths.coordinates if isinstance(paths, Paths) else ()
    model = replace(require_sde(sde).core, account=None)
    model = varied(for_state(model, coordinates), random, stationary)
    method = _method(model, arguments.choice("method", method, ["euler", "exact", "filter"]))
    error = _noise(model.equation, method, noise)
    source = Partitioned(paths, whole=method != "euler") if hasattr(paths, "npartitions") else None
    if source and method != "euler" and not is_large(source.lengths):
        paths = source.fetch(np.arange(len(source.lengths)), source.lengths.max())
        source = None
    elif source:
        paths = source.ends if method == "euler" else source.tails()
    paths = require_paths(paths)
    lengths = source.lengths if source else paths.lengths
    model = (
        model.for_subjects(paths.subjects)
        .observed(method=method)
        .estimated(noise=0.0 if error is None else error)
    )
    reduce = (
        partial(source.sums, model.equation)
        if source
        else partial(euler_sums, model.equation, paths)
    )

    sums = None
    if method == "euler" and model.observation.random is None and not coordinates:
        model, core, sums, found = _plain_sums(model, paths, reduce)
    elif method != "euler" and is_large(lengths):
        model, core, found = reduce_in_chunks(model, source or InMemory(paths), error is None)
        if source is None and (likelihood := likelihood_of(model, paths)).curved:
            core = core._replace(likelihood=likelihood)
        found += [_UNGUARDED] if source and isinstance(core.summary, Factors) else []
    else:
        problem = make_problem(model, paths, error is None, reduce if source else None)
        model, core, found = reduce_exactly(problem, paths, error is None)
    notes = found + _single_points(model, paths, lengths)
    if checks is not False:
        seen, index = source.sample() if source else (paths, slice(None))
        notes += check_model(
            model.for_subjects(seen.subjects), seen, core.evidence.take(index), bool(checks)
        )
    return build_statistics(
        core, paths.subjects, model.names, [*paths.warnings, *notes], as_sde(model), paths, sums
    )


def _plain_sums(
    model: Model, paths: Paths, reduce: Reducer
) -> tuple[Model, Reduced, tuple[Array, Array], list[Note]]:
    """The paper's model, which needs no filter and no quadrature."""
    model, sums, notes = estimate_diffusion(model, reduce)
    variance = model.estimates.diffusion(len(paths))[0] ** 2
    plain = Statistics(
        sums.u / variance[:, None], sums.v / variance[:, None, None], subjects=paths.subjects
    )
    level = euler_level(model, paths, sums) if paths.core.ends_only else None
    return model, plain.core._replace(level=level), (plain.u, plain.v), notes


def _single_points(model: Model, paths: Paths, lengths: Array) -> list[Note]:
    who = [paths.subjects[i] for i in np.flatnonzero(lengths == 1)]
    if not who or model.models_start:
        return []
    problem = (
        f"A single point says nothing about the effects. {counted(len(who), 'such subject')} "
        f"({listing(who)}) will get the population's estimates."
    )
    return [Note("single points", problem, subjects=who)]


def _method(model: Model, asked: str) -> str:
    equation = model.equation
    if asked == "exact" and not equation.linear:
        raise ValueError(
            spell(
                EXACT,
                f" is for the linear SDEs ({linear_names()}), not for "
                f"{equation.name or 'a user-written one'}. Use ",
                FILTER,
                ".",
            )
        )
    if model.observation.stationary:
        return "exact"
    if asked == "euler" and not equation.has_sums:
        return "exact" if equation.linear else "filter"
    return asked


def _noise(equation: Equation, method: str, noise: Any) -> Any:
    """None if it is to be estimated."""
    if isinstance(noise, str):
        arguments.choice("noise", noise, ["estimate"])
    found = None if isinstance(noise, str) else checked_noise(equation, noise)
    if method == "euler" and found != 0:
        raise ValueError(
            spell(
                "The Euler sums cannot allow for noise. Pass ",
                EXACT if equation.linear else FILTER,
                " as well.",
            )
        )
    return found
