"""`statistics`: from paths to U and V."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base import arguments
from ..base.notes import Note, Phrase, spell, warn
from ..base.words import counted, listing
from ..mixture.linalg import Array
from ..paths.paths import Paths, require_paths
from ..sde.equation import Equation
from ..sde.model import Model
from ..sde.sde import SDE, as_sde, require_sde
from ..sde.variation import varied
from .checks import EXACT, check_model, linear_names
from .diffusion import estimate_diffusion
from .euler import Reducer, euler_sums
from .likelihood import euler_level
from .modelled import euler_problem, linear_problem, reduce_exactly
from .partitions import Partitioned
from .statistics import Reduced, Statistics, build_statistics


def statistics(
    sde: SDE,
    paths: Any,
    method: str = "euler",
    noise: float | str = 0.0,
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
            steps, for the linear SDEs. `mean_reverting` and `stationary=True` always take it.
        noise: with "exact", the sd of measurement error (of log X for `geometric`), or
            "estimate".
        checks: whether to check the model against the residuals, and warn. By default up
            to a million points are looked at; True looks at all.
        random: what differs between subjects: any of the SDE's effects, "sigma" and "start".
            That is the order of the effects in a fit, where σ is named `log_sigma`. Effects left
            out are shared and estimated. None means `sde.names`.
        stationary: whether each path starts in its own equilibrium.
    """
    model = varied(require_sde(sde).core, random, stationary)
    arguments.choice("method", method, ["euler", "exact"])
    if model.equation.needs_transition or model.observation.stationary:
        method = "exact"
    error = _noise(model.equation, method, noise)
    source = None
    if hasattr(paths, "npartitions"):
        if method == "exact":
            raise ValueError(
                "method='exact' needs Paths in memory. Use Paths.from_frame(frame.compute())."
            )
        source = Partitioned(paths)
    paths = source.ends if source else require_paths(paths)
    notes = list(paths.warnings) if source else []
    model = model.for_subjects(paths.subjects).observed(method=method).estimated(noise=error or 0.0)
    reduce = (
        partial(source.sums, model.equation)
        if source
        else partial(euler_sums, model.equation, paths)
    )

    sums = None
    if method == "euler" and model.observation.random is None:
        model, core, sums, found = _plain_sums(model, paths, reduce)
    else:
        problem = (
            linear_problem(model, paths)
            if method == "exact"
            else euler_problem(model, paths, reduce)
        )
        model, core, found = reduce_exactly(problem, noisy=error is None)
    notes += found + _single_points(model, paths, source.lengths if source else paths.lengths)
    if checks is not False:
        seen, index = source.sample() if source else (paths, slice(None))
        notes += check_model(
            model.for_subjects(seen.subjects), seen, core.evidence.take(index), bool(checks)
        )
    warn(notes)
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


def _noise(equation: Equation, method: str, noise: float | str) -> float | None:
    if isinstance(noise, str):
        arguments.choice("noise", noise, ["estimate"])
    elif arguments.number("noise", noise) < 0:
        raise ValueError(
            f"`noise` is a standard deviation, but is {noise}. Give 0 or more, or 'estimate'."
        )
    if method == "euler" and noise != 0:
        raise ValueError(spell("The Euler sums cannot allow for noise. Pass ", EXACT, " as well."))
    if method == "exact" and not equation.linear:
        raise ValueError(
            spell(
                EXACT,
                f" is for the linear SDEs ({linear_names()}), not for "
                f"{equation.name or 'a user-written one'}. Use one of those, or ",
                Phrase("method='euler'", "leave out --exact and --noise"),
                ".",
            )
        )
    return None if isinstance(noise, str) else float(noise)
