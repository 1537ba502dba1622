"""The likelihood through the Gaussian filter."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.settings import in_float64
from ..base.workers import side_by_side
from ..mixture import linalg
from ..mixture.linalg import Array
from .gaussian_filter import (
    MOST_SUBSTEPS,
    Kind,
    Knowledge,
    Lane,
    Series,
    block_innovations,
    run_block,
    run_lanes,
)
from .lanes import padded_points
from .slices import BLUR, STATIC, Likelihood, Slice, shrinkage

_LANES = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FilterLikelihood(Likelihood):
    """Every effect is curved here. Only the start is straight."""

    series: Series
    begins: Array
    lengths: Array
    constant: Array  # (n,) The normal's, and the Jacobian of a log scale.
    counts: Array
    kind: Kind = field(metadata=STATIC)
    may_revert: bool = field(metadata=STATIC)
    longest: int = field(metadata=STATIC)
    most_substeps: int = field(metadata=STATIC)

    @property
    def steps(self) -> Array:
        return self.counts

    def take(self, index: Array) -> "FilterLikelihood":
        rows = {
            name: getattr(self, name)[index]
            for name in ("known", "begins", "lengths", "constant", "counts")
        }
        return replace(self, **rows)

    def _lanes(self, points: Array) -> Lane:
        """Flat, with the nodes of a subject together."""
        xp, layout = linalg.namespace(points, self.known), self.layout
        first, usual = (
            xp.asarray(self.series.values)[self.begins][:, None],
            self.firsts.reshape(-1, 2),
        )
        missing, error = xp.isnan(first), points[..., layout.noise] ** 2
        first = xp.where(missing, usual[:, 0], first)
        shrunk = shrinkage(usual, first, error) if self.may_revert else 0.0
        mean = first + shrunk * (usual[:, 0] - first)
        variance = xp.where(missing, xp.abs(usual[:, 1]), (1 - shrunk) * error)

        def flat(array: Array, *trailing: int) -> Array:
            return xp.broadcast_to(array, (*points.shape[:2], *trailing)).reshape(-1, *trailing)

        return Lane(
            flat(self.begins[:, None]),
            flat(self.lengths[:, None]),
            flat(points[..., : layout.effects], layout.effects),
            flat(layout.sigma(points)),
            flat(points[..., layout.gamma]),
            *(flat(a, layout.states) for a in (error, mean, variance, BLUR**2 * usual[:, 1])),
        )

    def _in_blocks(self, run: Callable[[Series, Lane], Any], lanes: Lane) -> Any:
        order = np.argsort(lanes.length, kind="stable")  # A block runs as long as its longest path.
        blocks = np.pad(order, (0, -len(order) % _LANES), "edge").reshape(-1, _LANES)
        series = self.series._replace(
            times=padded_points(self.series.times), values=padded_points(self.series.values)
        )

        def work(index: Array) -> Any:
            with in_float64():
                return jax.device_get(run(series, Lane(*(a[index] for a in lanes))))

        parts = [work(blocks[0]), *side_by_side(work, list(blocks[1:]))]  # The first compiles.
        back = np.argsort(order)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[back], *parts)

    def _run(self, points: Array) -> tuple[Knowledge, Array]:
        """Also (s, 1), for the start in `points`."""
        lanes, xp = self._lanes(points), linalg.namespace(points, self.known)
        if xp is jnp:
            series = Series(*map(jnp.asarray, self.series))
            series = series._replace(
                floor=series.floor * (1 if points.dtype == np.float64 else 100)
            )
            found = run_lanes(self.kind, series, lanes, self.longest, self.most_substeps)
        else:
            found = self._in_blocks(partial(run_block, self.kind), lanes)
        found, mean = jax.tree.map(
            lambda a: a.reshape(*points.shape[:2], *a.shape[1:]), (found, lanes.mean)
        )
        return found, xp.concatenate(
            [points[..., self.layout.start] - mean, xp.ones_like(mean[..., :1])], -1
        )

    def slice(self, points: Array) -> Slice:
        (_, _, squares, log_variance), offset = self._run(points)
        lower = linalg.cholesky(
            squares[..., :-1, :-1], 1e-11 if squares.dtype == np.float64 else 1e-6
        )
        y, root = (
            -linalg.solve_lower(lower, squares[..., :-1, -1:])[..., 0],
            linalg.transpose(lower),
        )
        level = self.constant[:, None] - 0.5 * (
            log_variance + squares[..., -1, -1] - (y**2).sum(-1)
        )
        return Slice(level, y - linalg.matvec(root, offset[..., :-1]), root)

    def last(self, points: Array) -> tuple[Array, Array]:
        found, offset = self._run(points)
        return linalg.matvec(found.columns, offset), found.covariance

    def innovations(self, points: Array) -> Array:
        """(n, G, steps, m), standardised, and 0 where there is no value."""
        longest = 2 ** int(max(self.lengths.max() - 1, 7)).bit_length()
        run = partial(block_innovations, self.kind._replace(random_start=False), longest)
        found = self._in_blocks(run, self._lanes(points))
        return found.reshape(*points.shape[:2], *found.shape[1:])

    def with_substep(self, substep: float) -> "FilterLikelihood":
        gaps = np.diff(self.series.times)[
            np.isin(np.arange(1, len(self.series.times)), self.begins, invert=True)
        ]
        most = int(np.clip(np.ceil(gaps.max(initial=0) / substep), 1, MOST_SUBSTEPS))
        return replace(
            self, series=self.series._replace(substep=np.float64(substep)), most_substeps=most
        )
