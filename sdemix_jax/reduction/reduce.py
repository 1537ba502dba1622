"""`statistics`: from paths to U and V."""

from functools import partial
from typing import Any

import numpy as np

from ..base import arguments
from ..base.notes import Note, Phrase, spell, warn
from ..base.words import counted, listing
from ..mixture.evidence import Evidence
from ..paths.paths import require_paths
from ..sde.equation import Equation
from ..sde.sde import SDE, as_sde, require_sde
from .checks import EXACT, check_model, linear_names
from .diffusion import estimate_diffusion
from .euler import Reducer, euler_sums
from .exact import exact_statistics
from .partitions import Partitioned
from .statistics import Statistics, build_statistics


def statistics(
    sde: SDE,
    paths: Any,
    method: str = "euler",
    noise: float | str = 0.0,
    *,
    checks: bool | None = None,
) -> Statistics:
    """Reduce each path to U = Σ b (Δx − a Δt) / σ² and V = Σ b bᵀ Δt / σ².

    Diffusion parameters that `sde` leaves open are estimated first, and then treated as
    known. The result holds them in `.sde.parameters`.

    Args:
        paths: `Paths`, or a long Dask DataFrame, which is reduced where it lies.
        method: "euler" suits any SDE seen at short steps without error. "exact" suits any
            steps, for `brownian`, `geometric` and `ornstein_uhlenbeck`.
        noise: with "exact", the sd of measurement error (of log X for `geometric`), or
            "estimate".
        checks: whether to check the model against the residuals, and warn. By default up
            to a million points are looked at; True looks at all.
    """
    model = require_sde(sde).core
    error = _noise(model.equation, arguments.choice("method", method, ["euler", "exact"]), noise)
    reduce: Reducer
    if hasattr(paths, "npartitions"):
        if method == "exact":
            raise ValueError(
                "method='exact' needs Paths in memory. Use Paths.from_frame(frame.compute())."
            )
        source = Partitioned(paths)
        paths, reduce, notes = (
            source.ends,
            partial(source.sums, model.equation),
            list(source.ends.warnings),
        )
        lengths, sample = source.lengths, source.sample
    else:
        reduce, notes = partial(euler_sums, model.equation, require_paths(paths)), []
        lengths, sample = paths.lengths, None
    model = model.for_subjects(paths.subjects)
    if method == "exact" and (lengths > 1).any():
        model, u, v, found = exact_statistics(model, paths, error)
    else:
        model, sums, found = estimate_diffusion(
            model.observed(method=method).estimated(noise=error or 0.0), reduce
        )
        variance = model.estimates.diffusion(len(paths))[0] ** 2
        u, v = sums.u / variance[:, None], sums.v / variance[:, None, None]
    notes += found
    if single := [paths.subjects[i] for i in np.flatnonzero(lengths == 1)]:
        notes.append(
            Note(
                "single points",
                "A single point says nothing about the effects. "
                f"{counted(len(single), 'such subject')} ({listing(single)}) will get the "
                "population's estimates.",
                subjects=single,
            )
        )
    if checks is not False:
        seen, index = sample() if sample else (paths, slice(None))
        notes += check_model(
            model.for_subjects(seen.subjects), seen, Evidence.of(u, v).take(index), bool(checks)
        )
    warn(notes)
    return build_statistics(
        u, v, paths.subjects, sde.names, [*paths.warnings, *notes], as_sde(model), paths
    )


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
