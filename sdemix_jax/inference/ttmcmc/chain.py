"""One chain on one device, advanced a block at a time."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...base.settings import in_float64
from ...mixture.draws import Draws
from ...mixture.likelihood import normalise
from ...mixture.linalg import Array
from ...mixture.whitening import Frame
from .kernel import BLOCK_DRAWS, BLOCK_STEPS, Move, compiled, draw_inputs
from .older_xla import can_join
from .state import SLOTS, State
from .target import Component, Target


class Record(NamedTuple):
    """Draws of one chain. `rows` (draws, K, p) is zero beyond each draw's count."""

    rows: Array
    counts: Array
    log_likelihoods: Array

    def at(self, draws: Any) -> "Record":
        """Of a record that leads with (chain, draw)."""
        return Record(*(a[:, draws] for a in self))

    def used(self) -> Array:
        """Which rows are components."""
        return np.arange(self.rows.shape[-2]) < self.counts[..., None]


def as_draws(record: Record, frame: Frame) -> Draws:
    """In the units of the effects, chain after chain."""
    most, d = record.counts.max(), len(frame.centre)
    used = record.used()[..., :most].reshape(-1, most)
    rows = record.rows[..., :most, :].reshape(*used.shape, -1)
    means, covariances = np.zeros((*used.shape, d)), np.zeros((*used.shape, d, d))
    means[used], covariances[used] = frame.outward(*Component.of(rows[used]).moments())
    return Draws(normalise(np.where(used, rows[..., -1], -np.inf))[1], means, covariances)


def widened(rows: Array, slots: int) -> Array:
    """Rows with zeros added along the axis of components."""
    wide = np.zeros((*rows.shape[:-2], slots, rows.shape[-1]))
    wide[..., : rows.shape[-2], :] = rows
    return wide


def step_cost(target: Target) -> float:
    """The work in one step, in units of a step with one effect and a hundred subjects.

    Limits on a run are set from this and never from a clock, so a seed fixes the result.
    """
    d, n = len(target.dofs), target.data.factors
    if target.screen is not None:  # About a third of the proposals pass it.
        n = n // 3 + target.screen.factors
    return (0.7 + 0.003 * n) * d**1.5


class Chain:
    def __init__(
        self,
        rng: np.random.Generator,
        rows: Array,
        moves: tuple[Move, ...],
        target: Target,
        device: Any,
    ) -> None:
        self.rng, self.moves, self.target, self.device = rng, moves, target, device
        self.state = State(widened(rows, SLOTS), np.int64(len(rows)))
        self.sizes = np.ones(len(moves))  # Factors on the moves' inputs, fixed after warm-up.
        self.tally = np.zeros((len(moves), 2), int)  # Proposed and accepted.
        self._inputs: Array | None = None
        proposers = tuple(move.propose for move in moves)
        self._run = compiled(proposers, device, can_join(target, device.platform))
        with in_float64():
            self._on_device = jax.device_put(target, device)

    def most_draws(self, thin: int) -> int:
        """How many fit in one block, which stays short enough to be interrupted."""
        steps = min(BLOCK_STEPS, 3e5 / step_cost(self.target))
        return int(np.clip(steps // thin, 1, BLOCK_DRAWS))

    def advance(self, draws: int, thin: int, power: float = 1.0) -> Record:
        inputs, order, proposed = draw_inputs(
            self.rng, self.moves, self.sizes, draws * thin, self.target, self._inputs
        )
        self._inputs = inputs
        target = self._on_device._replace(power=np.float64(power))
        with in_float64():
            found = self._run(self.state, target, inputs, order, np.int64(draws), np.int64(thin))
        block = jax.tree.map(np.asarray, found)  # Views, which copy nothing.
        self.state = block.state
        self.tally += np.column_stack([proposed, block.accepted])
        counts = block.draws.count[:draws].copy()
        used = np.arange(counts.max()) < counts[:, None]
        rows = np.where(used[..., None], block.draws.rows[:draws, : counts.max()], 0.0)
        return Record(rows.astype(float), counts, block.log_likelihoods[:draws].copy())
