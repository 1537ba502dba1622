"""Data sets that a model draws at the subjects' own times."""

import numpy as np
from jaxtyping import Float, Int

from ..mixture.linalg import Array
from ..paths.paths import Paths, first_times_of, first_values_of
from ..sde.drawing import Drawn
from ..sde.first_values import draw_starts
from ..sde.model import Model
from ..sde.regressors import first_offsets_of, shifts_of, with_shifts
from ..sde.survivors import FollowUp, run_ahead

_MOST_BINS = 12


def time_bins(times: Array, n: int) -> Array:
    """Each point's bin. They hold like numbers of points, and never split one time."""
    distinct, labels = np.unique(times, return_inverse=True)
    most = int(np.clip(len(times) // min(n, 30), 2, _MOST_BINS))
    if len(distinct) > most:
        edges = np.unique(np.quantile(times, np.linspace(0, 1, most + 1)[1:-1]))
        labels = np.unique(np.searchsorted(edges, times), return_inverse=True)[1]
    return labels


def rerun(
    rng: np.random.Generator,
    model: Model,
    paths: Paths,
    index: Int[Array, " n"],
    grids: list[Array],
    theta: Float[Array, "n sets d"],
    known: FollowUp | None = None,
) -> list[Drawn]:
    """Values at `grids`, which begin at the first times. `index` places the paths in the model.

    Subjects keep their covariates, and their first values unless the model explains those.
    `known` is as for `run_ahead`.
    """
    sets, firsts, seen_from = theta.shape[1], first_values_of(paths), first_times_of(paths)
    own = with_shifts(model, model.expand(theta, index[:, None]), shifts_of(model, paths))
    firsts = np.where(np.isnan(firsts), np.nanmedian(firsts, 0), firsts)
    added = first_offsets_of(model, paths)[:, None]
    starts = draw_starts(rng, model, own, firsts[:, None].repeat(sets, 1), added)
    whole = [np.r_[pair] for pair in zip(model.start_times(seen_from), grids, strict=True)]
    everyone = run_ahead(rng, model, whole, seen_from, starts, own, paths, {}, known)
    if not model.models_start:
        for drawn, first in zip(everyone, firsts, strict=True):
            drawn.values[0] = first
    return everyone
