"""Standardised residuals, by whichever method reduced the paths."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..base.runs import positions_in
from ..data.coordinates import Stacked, stacked
from ..data.paths import Paths
from ..marginal.euler import euler_residuals
from ..marginal.model_likelihood import likelihood_of
from ..mixture.linalg import Array
from ..model.dosing import is_driven
from ..model.model import Model
from ..model.parameters import effect
from ..model.regressors import first_covariates, individual_values, without_offsets
from ..model.simulation.drawing import flattened
from ..model.starts import GivenFirst, OnCourse


def residuals(
    model: Model, paths: Paths, theta: Float[Array, "n d"]
) -> tuple[Stacked, Float[Array, " steps"], Float[Array, " steps"]]:
    """The scalar series; a residual for each of their steps; and the steps' coarseness."""
    series = stacked(without_offsets(model, paths))
    if model.method == "euler":
        return series, *_of_euler_steps(model, paths, series, theta)
    z = _given_first_values(model, paths, series, theta)
    return series, z, np.zeros_like(z)


def _of_euler_steps(
    model: Model, paths: Paths, series: Stacked, theta: Array
) -> tuple[Array, Array]:
    index, process = np.arange(len(paths))[:, None], model.process
    p = individual_values(model, theta[:, None], index, first_covariates(model, paths))
    own = dict(flattened(p, index.shape, series.owners))
    for word, names in process.words.items():  # Each series has the effects of its own marker.
        own[effect(word)] = np.choose(series.columns, [own[effect(name)] for name in names])
    return euler_residuals(process.scalar, series.paths, own)


def _given_first_values(model: Model, paths: Paths, series: Stacked, theta: Array) -> Array:
    is_dosed = is_driven(model.process, paths) and model.start.precedes_doses
    keeps_start = model.process.has_own_start or is_dosed or model.start == OnCourse(wandered=None)
    start = model.start if keeps_start else GivenFirst(alone=model.process.is_linear)
    likelihood = likelihood_of(replace(model, start=start), paths)
    found, keys, done = [], [], 0
    each = likelihood.innovations(likelihood.parameters_at(theta[:, None])[:, 0])
    for (z, _, lengths), block in zip(each, likelihood.blocks, strict=True):
        row, owners = block.rows.points, np.arange(len(paths)).repeat(lengths)
        markers = done + (0 if row.seen is None else row.seen.argmax(0))
        keys.append((owners * model.process.markers + markers)[row.weight > 0])
        found.append(z[row.weight > 0])
        done += block.process.markers
    order = np.argsort(flat := np.concatenate(keys), kind="stable")
    # A marker that was missing at first has an innovation at its own first value too.
    ends = np.searchsorted(flat[order], series.owners * done + series.columns, "right")
    steps = series.paths.lengths - 1
    return np.nan_to_num(np.concatenate(found)[order[positions_in(ends - steps, steps)]])
