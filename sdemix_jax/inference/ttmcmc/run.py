"""Warm-up and sampling for the transdimensional sampler."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.progress import Stage
from ...base.subsampling import at_random
from ...base.workers import devices, side_by_side
from ...mixture.draws import Draws
from ...mixture.gaussian_factors import Summary, single, width_for_devices
from ...mixture.initial_mixtures import InitialMixtures
from ...mixture.linalg import Array
from ...mixture.merging import Merged
from .. import arviz_bridge
from ..prior import Prior, prior_frame
from .chain import Chain, Record, as_draws, widened
from .kernel import BLOCK_STEPS
from .moves import default_moves
from .paper_moves import PAPER_MOVES
from .step_scales import strides
from .target import from_moments, make_target

_MOST_STARTED = 20_000  # Subjects from which starting values are made.
# Subjects that a large data set counts as when warm-up begins. With more, surplus components
# hardly ever merge.
_ANNEAL_FROM = 1000
_KERNELS = 10  # A step starts about so many times more of them than a gradient does.


class Checkpoint(NamedTuple):
    """All that a run needs in order to go on."""

    record: Record
    points: Array
    tally: Array
    moves: str
    move_names: list[str]
    scales: list[float]
    thin: int
    steps: int
    sizes: list[float]
    generators: list[Any]
    strides: list[float] | None
    merged: Merged | None


class Run:
    """Chains and their draws so far: `record` leads with (chain, draw)."""

    def __init__(
        self,
        summary: Summary,
        merged: Merged | None,
        prior: Prior,
        moves: str,
        scales: list[float],
        thin: int,
        screened: bool | None = None,
        counts: Array | None = None,
    ) -> None:
        """`counts` are those of all subjects, if they differ. `merged` ones bring their own."""
        self.prior, self._move_set, self.frame = prior, moves, prior_frame(prior)
        n, d = single(summary).y.shape
        some = at_random(n, _MOST_STARTED)
        self.evidence = self.frame.evidence(single(summary).take(some))
        self.merged, counts = merged, merged.counts if merged else counts
        summary = self.frame.evidence(merged.of(summary) if merged else summary)
        self._width = width_for_devices(summary) // _KERNELS
        self.target = make_target(summary, prior, np.array(scales), counts, screened)
        self.moves = PAPER_MOVES if moves == "paper" else default_moves(d, prior.learned)
        self.thin, self.steps = thin, 0
        self.chains: list[Chain] = []
        self.blocks: list[Record] = []
        self.points = np.zeros((0, d))  # Where the density of φ is monitored.

    def start(self, seed: int, chains: int) -> None:
        """From 1 to a dozen components, each chain with its own clustering of the subjects."""
        first, *rngs = np.random.default_rng(seed).spawn(chains + 1)
        starts = InitialMixtures(first, self.evidence)
        order = np.argsort(starts.points[:, 0], kind="stable")
        points = starts.points[order[(len(order) * np.array([0.15, 0.5, 0.85])).astype(int)]]
        self.points = self.frame.centre + points @ self.frame.axes.T
        most = min(12, self.target.most, max(2, len(starts.points) // 2))
        sizes = np.geomspace(most, 1, chains).round().astype(int)
        self._place(
            rngs,
            [from_moments(*starts.clustered(rng, m)) for rng, m in zip(rngs, sizes, strict=True)],
        )

    def checkpoint(self) -> Checkpoint:
        return Checkpoint(
            self.record,
            self.points,
            sum(chain.tally for chain in self.chains),
            self._move_set,
            [move.name for move in self.moves],
            self.target.scales.tolist(),
            self.thin,
            self.steps,
            self.chains[0].sizes.tolist(),
            [chain.rng.bit_generator.state for chain in self.chains],
            self.chains[0].target.strides.tolist(),
            self.merged,
        )

    @classmethod
    def resumed(
        cls,
        summary: Summary,
        merged: Merged | None,
        counts: Array | None,
        prior: Prior,
        saved: Checkpoint,
    ) -> "Run":
        run = cls(summary, merged, prior, saved.moves, saved.scales, saved.thin, counts=counts)
        rngs = [np.random.default_rng(0) for _ in saved.generators]
        for rng, state in zip(rngs, saved.generators, strict=True):
            rng.bit_generator.state = state
        last = zip(saved.record.rows[:, -1], saved.record.counts[:, -1], strict=True)
        run._place(rngs, [rows[:m] for rows, m in last])
        run.blocks, run.steps, run.points = [saved.record], saved.steps, saved.points
        for chain in run.chains:
            chain.sizes = np.array(saved.sizes)
        if saved.strides is not None:
            run._set_strides(np.array(saved.strides))
        run.chains[0].tally = saved.tally.copy()
        return run

    def take_over(self, earlier: "Run") -> None:
        """Go on from the chains of a run under the same prior, without its draws."""
        states = [chain.state for chain in earlier.chains]
        self._place([chain.rng for chain in earlier.chains], [rows[:m] for rows, m in states])
        self.points = earlier.points
        for chain in self.chains:
            chain.sizes = earlier.chains[0].sizes
        self._set_strides(earlier.chains[0].target.strides)

    def _place(self, rngs: list[np.random.Generator], rows: list[Array]) -> None:
        own = zip(rngs, rows, devices(len(rngs), self._width), strict=True)
        self.chains = [
            Chain(rng, start, self.moves, self.target, device) for rng, start, device in own
        ]

    def _set_strides(self, factors: Array) -> None:
        for chain in self.chains:
            chain.target = chain.target._replace(strides=factors)

    def warm_up(self, bar: Stage, steps: int) -> None:
        """Tune the step sizes, which all chains share, in six stages or more.

        With many subjects the likelihood is phased in, over at least twelve, so that surplus
        components can merge.
        """
        size = min(BLOCK_STEPS, self.chains[0].most_draws(64) * 64)
        least = min(1.0, _ANNEAL_FROM / max(self.target.subjects, 1))
        stages = max(-(-steps // size), min(steps, 6 if least == 1 else 12))
        aims = np.array([move.aim for move in self.moves])
        gains = (aims > 0) * (2.5 if stages < 12 else 1.5)
        bar.plan("warm-up", steps * len(self.chains))
        for stage in range(stages):
            power = least ** np.clip(1.5 - 2 * stage / stages, 0, 1)
            if stage in (0, stages // 3, 2 * stages // 3):
                states = [chain.state for chain in self.chains]
                self._set_strides(strides(self.evidence, states, power * self.target.subjects))
            self._advance(bar, 1, steps // stages, power)
            proposed, accepted = np.sum([chain.tally for chain in self.chains], 0).T
            surplus = (accepted - aims * proposed) / (proposed + 20)
            for chain in self.chains:
                chain.sizes, chain.tally[:] = chain.sizes * np.exp(gains * surplus), 0

    def settle(self, bar: Stage, steps: int) -> Draws:
        """Steps that count for nothing, and their draws."""
        bar.plan("warm-up", steps * len(self.chains))
        left, blocks = max(steps // self.thin, 1), []
        while left:
            size = min(left, self.chains[0].most_draws(self.thin))
            blocks.append(self._advance(bar, size, self.thin, 1.0))
            left -= size
        for chain in self.chains:
            chain.tally[:] = 0
        return self.draws(_joined(blocks, partial(np.concatenate, axis=1)))

    def sample(self, bar: Stage, draws: int) -> None:
        bar.plan("sampling", draws * self.thin * len(self.chains))
        while draws > 0:
            size = min(draws, self.chains[0].most_draws(self.thin))
            self.blocks.append(self._advance(bar, size, self.thin, 1.0))
            self.steps, draws = self.steps + size * self.thin, draws - size

    @property
    def record(self) -> Record:
        if len(self.blocks) > 1:
            self.blocks = [_joined(self.blocks, partial(np.concatenate, axis=1))]
        return self.blocks[0]

    def draws(self, record: Record) -> Draws:
        return as_draws(record, self.frame)

    def keep(self, draws: slice) -> None:
        self.blocks = [self.record.at(draws)]

    def _advance(self, bar: Stage, draws: int, thin: int, power: float) -> Record:
        records = side_by_side(
            lambda chain: chain.advance(draws, thin, power),
            self.chains,
            None,
            arviz_bridge.diagnostics,
        )
        bar.update(draws * thin * len(self.chains))
        return _joined(records, np.stack)


def _joined(records: list[Record], join: Callable[[Any], Array]) -> Record:
    slots = max(record.rows.shape[-2] for record in records)
    padded = [record._replace(rows=widened(record.rows, slots)) for record in records]
    return Record(*map(join, zip(*padded, strict=True)))
