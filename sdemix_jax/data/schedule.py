"""What drives a state from outside: doses, and covariates that are inputs.

Each input has a channel, and after those so has each compartment that can take a dose.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from ..base.runs import begins_of
from .regimens import Regimens, all_doses, moments_of, next_steady_times


class Cycle(NamedTuple):
    """A dose that has been given at every `interval` for ever, beside the rates that go on."""

    interval: Float[np.ndarray, " R"]  # 0 on all other rows.
    duration: Float[np.ndarray, " R"]
    amounts: Float[np.ndarray, "J R"]


class Pushes(NamedTuple):
    """For rows that lie end to end."""

    gap: Float[np.ndarray, " R"]  # Since the row before.
    rates: Float[np.ndarray, "J R"]  # During that gap.
    jumps: Float[np.ndarray, "J R"]  # At its end.
    is_asked: Bool[np.ndarray, " R"]  # Or else the row is a change of the schedule.
    cycle: Cycle | None  # Whose steady state takes the place of all that came before.


class Changes(NamedTuple):
    owners: Int[np.ndarray, " E"]
    times: Float[np.ndarray, " E"]
    channels: Int[np.ndarray, " E"]
    amounts: Float[np.ndarray, " E"]  # Of a jump, or of each dose in a `Cycle`.
    rates: Float[np.ndarray, " E"]  # What the channel's rate gains.
    intervals: Float[np.ndarray, " E"]  # These two are a `Cycle`'s.
    durations: Float[np.ndarray, " E"]

    @classmethod
    def of(cls, owners: np.ndarray, times: np.ndarray, **columns: np.ndarray | float) -> "Changes":
        """A column that is left out is 0."""
        others = (np.broadcast_to(columns.get(name, 0), len(owners)) for name in cls._fields[2:])
        return cls(owners, times, *others)

    @classmethod
    def joined(cls, *parts: "Changes") -> "Changes":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: np.ndarray) -> "Changes":
        return Changes(*(column[index] for column in self))


def dose_changes(regimens: Regimens, first_channel: int) -> Changes:
    """In the order of their doses. A steady state stops any infusion that came before it, and
    brings those of its own that are still running."""
    doses, owners = all_doses(regimens)
    times, channels = moments_of(doses), first_channel + doses["compartment"] - 1
    amounts, durations, intervals = doses["amount"], doses["duration"], doses["steady_interval"]
    is_steady, rates = intervals > 0, amounts / np.where(durations > 0, durations, np.inf)
    stops = next_steady_times(times, is_steady, owners)
    running = np.ceil(durations / np.where(is_steady, intervals, np.inf) - 1e-9).clip(1) - 1
    left, boluses = durations - running * intervals, amounts * (durations == 0)
    at = owners, times
    ending = np.arange(len(doses)).repeat(counts := 1 + running.astype(int))
    earlier = np.arange(len(ending)) - begins_of(counts)[ending]
    ends = np.minimum((times + durations)[ending] - earlier * intervals[ending], stops[ending])
    cycle = {"amounts": (boluses + rates * left) * is_steady, "intervals": intervals}
    found = Changes.joined(
        Changes.of(*at, channels=channels, rates=running * rates),
        Changes.of(*at, channels=channels, durations=left, **cycle),
        Changes.of(*at, channels=channels, amounts=boluses, rates=rates),
        Changes.of(owners[ending], ends, channels=channels[ending], rates=-rates[ending]),
    )
    order = np.argsort(np.r_[np.tile(np.arange(len(doses)), 3), ending], kind="stable")
    return found.take(order)


def input_changes(
    owners: np.ndarray, times: np.ndarray, values: np.ndarray, channel: int
) -> Changes:
    """Each value holds until the next, and a subject's first has always held."""
    is_first = np.diff(owners, prepend=-1) != 0
    gains = np.where(is_first, values, np.diff(values, prepend=0.0))
    return Changes.of(owners, np.where(is_first, -np.inf, times), channels=channel, rates=gains)


class Schedule(NamedTuple):
    changes: Changes  # By subject and time.
    channels: int

    @classmethod
    def of(cls, channels: int, *parts: Changes) -> "Schedule":
        """Those at one time keep their order."""
        changes = Changes.joined(*parts)
        changes = changes.take(np.lexsort((changes.times, changes.owners)))
        is_idle = (changes.amounts == 0) & (changes.rates == 0) & (changes.intervals == 0)
        return cls(changes.take(~is_idle), channels)

    def take(self, index: Int[np.ndarray, " some"]) -> "Schedule":
        """For subjects at rising positions."""
        changes = self.changes.take(np.isin(self.changes.owners, index))
        owners = np.searchsorted(index, changes.owners)
        return self._replace(changes=changes._replace(owners=owners))

    def since(self, origins: Float[np.ndarray, " n"]) -> "Schedule":
        """For states that hold all that came up to those times. Rates go on."""
        changes = self.changes
        is_later = changes.times > (own := origins[changes.owners])
        changes = changes._replace(
            times=np.maximum(changes.times, own),
            amounts=changes.amounts * is_later,
            intervals=changes.intervals * is_later,
        )
        return Schedule.of(self.channels, changes)

    def along(
        self, lengths: Int[np.ndarray, " n"], times: Float[np.ndarray, " asked"]
    ) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, " R"], Pushes]:
        """These times and the changes up to them, as rows: their lengths, times and pushes."""
        owners = np.arange(len(lengths)).repeat(lengths)
        lasts = np.where(lengths > 0, np.r_[0.0, times][np.cumsum(lengths)], -np.inf)
        changes = self.changes.take(self.changes.times <= lasts[self.changes.owners])
        rows = Changes.joined(changes, Changes.of(owners, times))
        rows = rows.take(order := np.lexsort((rows.times, rows.owners)))
        marks = np.eye(self.channels)[:, rows.channels]
        gains = pd.DataFrame((marks * rows.rates).T)
        rates = (gains.groupby(rows.owners).cumsum() - gains).to_numpy().T
        # What is left of an infusion that has ended is rounding error.
        sizes = gains.abs().groupby(rows.owners).cummax().to_numpy().T
        is_cycle, is_first = rows.intervals > 0, np.diff(rows.owners, prepend=-1) != 0
        cycle = Cycle(rows.intervals, rows.durations, marks * rows.amounts * is_cycle)
        pushes = Pushes(
            np.where(is_first, 0.0, np.diff(rows.times, prepend=0.0)),
            np.where(np.abs(rates) > 1e-13 * sizes, rates, 0.0),
            marks * rows.amounts * ~is_cycle,
            order >= len(changes.times),
            cycle if is_cycle.any() else None,
        )
        return np.bincount(rows.owners, minlength=len(lengths)), rows.times, pushes

    def times_of(self, subject: int) -> Float[np.ndarray, " changes"]:
        return self.changes.times[self.changes.owners == subject]
