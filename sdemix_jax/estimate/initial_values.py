"""Rough values of σ, the noise and the nonlinear effects, from the paths' increments."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.wording import listing, picked
from ..data.coordinates import Stacked
from ..data.paths import Paths
from ..marginal.euler import euler_sums
from ..marginal.euler_block import EulerBlock
from ..marginal.likelihood import Likelihood
from ..mixture.gaussian_factors import UNIDENTIFIED, Evidence
from ..mixture.linalg import Array
from ..mixture.whitening import one_normal
from ..model.model import Model
from ..model.parameters import SIGMA, Name, effect
from ..model.processes.process import Guess, Process
from .euler_diffusion import FEWEST_STEPS, NO_VARIATION

# Of some effects: each one's value and a large change in it.
Trial = dict[Name, tuple[float, float]]


class Increments(NamedTuple):
    """Of every coordinate of every subject, on the scale of the start."""

    times: Float[Array, " steps"]
    values: Float[Array, " steps"]  # Where each begins, on the scale of the values.
    gaps: Float[Array, " steps"]
    moves: Float[Array, " steps"]  # Less the mean drift.
    owners: Int[Array, " steps"]
    columns: Int[Array, " steps"]
    span: float  # Of a usual path.

    @classmethod
    def of(cls, process: Process, series: Stacked) -> "Increments":
        paths, lengths = series.paths, series.paths.lengths
        t, x = np.concatenate(paths.times), np.concatenate(paths.values)
        at, z = np.delete(np.arange(len(t)), np.cumsum(lengths) - 1), process.inward(x)
        owners, columns = series.owners.repeat(lengths - 1), series.columns.repeat(lengths - 1)
        gaps, moves = t[at + 1] - t[at], z[at + 1] - z[at]
        drifts = np.bincount(columns, moves) / (np.bincount(columns, gaps) + 1e-300)
        misfit = moves - gaps * drifts[columns]
        if (misfit**2).sum() <= 1e-20 * (moves**2).sum():
            misfit[:] = 0.0  # What is left is rounding error.
        spans = [t[-1] - t[0] for t in paths.times if len(t) > 1]
        return cls(t[at], x[at], gaps, misfit, owners, columns, float(np.median(spans or [1.0])))

    def sizes(self, count: int) -> Float[Array, " count"]:
        """The root mean square of the moves: of each coordinate, or of all if `count` is 1."""
        columns = self.columns % count
        totals = np.bincount(columns, self.moves**2, count)
        return np.sqrt(totals / np.maximum(np.bincount(columns, minlength=count), 1))

    def noise_share(self, n: int) -> float:
        """Of a move's variance, from the correlation of successive ones; 0 unless paths are long.

        There every pass of the filter is dear, and a close guess saves most of them.
        """
        moves = self.moves
        if len(moves) < 100 * n or not moves.any():
            return 0.0
        return float(np.clip(-(moves[1:] @ moves[:-1]) / (moves @ moves), 0.02, 0.48))


def rough_sigma(
    model: Model, likelihood: Likelihood, increments: Increments, own: Array
) -> Float[Array, " n"]:
    """Pooled, but for the subjects marked in `own`."""
    n, fallback = len(own), model.fallback or {}
    if fallback and not own.any():
        return np.full(n, fallback[SIGMA])
    if model.process.is_general:
        return np.ones(n)
    if isinstance(sums := likelihood.blocks[0], EulerBlock) and len(likelihood.blocks) == 1:
        variances = np.full(n, _euler_variance(sums))  # Its paths may be elsewhere.
    else:
        counts = (increments.columns == 0) | (not model.process.joint)  # Others have their ratios.
        squares = np.bincount(increments.owners, counts * increments.moves**2, n)
        units = np.bincount(increments.owners, counts * _unit_variances(model, increments), n)
        pooled = fallback.get(SIGMA, 0) ** 2 or squares.sum() / (units.sum() + 1e-300)
        variances = np.where(own, squares / (units + 1e-300), pooled)
    if not variances.any():
        raise ValueError(NO_VARIATION)
    if not (variances > 0).all():
        flat = listing(picked(model.subjects, ~(variances > 0)))
        raise ValueError(f"sigma is estimated as 0 for {flat}: the path is constant. Remove them.")
    return np.sqrt(variances)


def _euler_variance(sums: EulerBlock) -> float:
    """Around each subject's own effects, unless they use up the steps."""
    if (spare := (sums.steps - sums.evidence.rank()).sum()) >= FEWEST_STEPS:
        return sums.unexplained.sum() / spare
    return (sums.unexplained.sum() + (sums.evidence.y**2).sum()) / max(sums.steps.sum(), 1)


def _unit_variances(model: Model, increments: Increments) -> Array:
    """What each move's variance would be at σ = 1."""
    (times, values, gaps), gamma = increments[:3], model.diffusion(len(model.subjects))[1][0]
    return gaps * model.process.scalar.unit_spreads(times, values, gamma) ** 2


def effect_trials(
    model: Model, paths: Paths, series: Stacked, increments: Increments
) -> list[Trial]:
    """For the open effects in which the likelihood is not Gaussian; the likeliest first."""
    process, table = model.process.scalar, model.parameters
    linear = model.process.linear_effects(model.method)
    wanted = [
        (effect(word), j)
        for block in model.process.blocks
        for j, word in enumerate(block.effects)
        if word not in linear and effect(word) in (*table.random, *table.open)
    ]
    if not (wanted and len(increments.gaps)):
        return []
    rates = np.geomspace(0.2 / increments.span, 1 / np.median(increments.gaps), 5)
    guesses = process.guesses_from(paths, rates) or process.guesses(
        np.concatenate(series.paths.values), rates, increments.span, model.method
    )
    return [
        {name: (values[j], scales[j]) for name, j in wanted}
        for values, scales in guesses or _euler_guesses(process, series.paths)
    ]


def _euler_guesses(process: Process, paths: Paths) -> list[Guess]:
    """For the sigma-point filter, where the drift is linear in its effects."""
    if process.positive:  # Noise that adds can take a value below 0.
        least = min(x[x > 0].min(initial=np.inf) for x in paths.values)
        paths = replace(paths, values=tuple(np.maximum(x, least) for x in paths.values))
    sums = euler_sums(process, paths, np.full(len(paths), 0.5))
    pooled = Evidence.of(sums.u.sum(0), sums.v.sum(0))
    if pooled.rank() < len(process.effects):
        raise ValueError(UNIDENTIFIED)
    variance, effects = sums.q.sum() / sums.steps.sum(), pooled.estimates()
    left, each = sums.residual()
    if (spare := (sums.steps - each.rank()).sum()) >= FEWEST_STEPS and left.any():
        effects = one_normal(each.scaled(np.sqrt(left.sum() / spare)))[0]
    scales = np.sqrt(variance * np.diag(np.linalg.inv(sums.v.mean(0))))
    return [Guess(factor * effects, scales) for factor in (1.0, 0.4, 1.6, 3.0)]
