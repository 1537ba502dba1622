"""`statistics`: from paths to U and V."""

from functools import partial
from typing import Any

from ..data import arguments
from ..data.paths import require_paths
from ..mixture.statistics import Statistics
from .checks import check_model
from .diffusion import estimate_diffusion
from .euler import Reducer, euler_sums
from .exact import exact_statistics
from .kalman import LINEAR
from .model import SDE, require_sde
from .partitions import Partitioned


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
    require_sde(sde)
    error = _noise(sde, arguments.choice("method", method, ["euler", "exact"]), noise)
    reduce: Reducer
    if hasattr(paths, "npartitions"):
        if method == "exact":
            raise ValueError(
                "method='exact' needs Paths in memory. Use Paths.from_frame(frame.compute())."
            )
        source = Partitioned(paths)
        paths, reduce, notes = source.ends, partial(source.sums, sde), list(source.ends.warnings)
        lengths, sample = source.lengths, source.sample
    else:
        reduce, notes = partial(euler_sums, sde, require_paths(paths)), []
        lengths, sample = paths._lengths, None
    sde = sde._for(paths.subjects)
    if method == "exact" and (lengths > 1).any():
        sde, u, v, found = exact_statistics(sde, paths, error)
    else:
        sde, sums, found = estimate_diffusion(
            sde._with(_method=method, _noise=error or 0.0), reduce
        )
        variance = sde._arrays(len(paths))[0] ** 2
        u, v = sums.u / variance[:, None], sums.v / variance[:, None, None]
    notes += found
    if len(single := (lengths == 1).nonzero()[0]):
        notes.append(
            "A single point says nothing about the effects. "
            f"{arguments.counted(len(single), 'such subject')} "
            f"({arguments.listing([paths.subjects[i] for i in single])}) will get the population's "
            "estimates."
        )
    stats = Statistics(u, v, subjects=paths.subjects, names=sde.names)
    if checks is not False:
        seen, index = sample() if sample else (paths, slice(None))
        notes += check_model(
            sde._for(seen.subjects), seen, stats._evidence.take(index), bool(checks)
        )
    arguments.warn(notes)
    return stats._remember(
        sde=sde, paths=paths, warnings=tuple(dict.fromkeys([*paths.warnings, *notes]))
    )


def _noise(sde: SDE, method: str, noise: float | str) -> float | None:
    if isinstance(noise, str):
        arguments.choice("noise", noise, ["estimate"])
    elif arguments.number("noise", noise) < 0:
        raise ValueError(
            f"`noise` is a standard deviation, but is {noise}. Give 0 or more, or 'estimate'."
        )
    if method == "euler" and noise != 0:
        raise ValueError("The Euler sums cannot allow for noise. Pass method='exact' as well.")
    if method == "exact" and sde._name not in LINEAR:
        raise ValueError(
            f"method='exact' is for the linear SDEs ({', '.join(LINEAR)}), not for "
            f"{sde._name or 'a user-written one'}. Use one of those, or method='euler'."
        )
    return None if isinstance(noise, str) else float(noise)
