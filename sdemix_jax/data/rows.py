"""Each subject's records in order of time, as a filter or a simulator reads them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.runs import begins_of


class Rows(NamedTuple):
    """End to end. A row is a value or a stretch at risk."""

    lengths: Int[np.ndarray, " n"]
    times: Float[np.ndarray, " R"]
    points: Int[np.ndarray, " R"]  # The point of the paths whose covariates hold then.
    outcomes: Int[np.ndarray, " R"]  # Among the model's.
    coordinates: Int[np.ndarray, " R"]  # Of the state: the one that is seen.
    values: Float[np.ndarray, " R"]  # NaN if there is none. For a stretch at risk, its events.
    sides: Int[np.ndarray, " R"]  # As in `Paths.censored`.
    exposures: Float[np.ndarray, " R"]  # The time at risk that it stands for.

    @classmethod
    def of(cls, lengths: np.ndarray, times: np.ndarray, **columns: Any) -> "Rows":
        """A column may be one number. One that is left out is 0, or for the values NaN."""
        usual = dict.fromkeys(cls._fields[2:], 0) | {"values": np.nan}
        return cls._make([lengths, *[times] * len(cls._fields[1:])]).filled(**usual | columns)

    def filled(self, **columns: Any) -> "Rows":
        return self._replace(**{k: np.broadcast_to(v, len(self.times)) for k, v in columns.items()})

    @property
    def begins(self) -> Int[np.ndarray, " n"]:
        return begins_of(self.lengths)

    @property
    def owners(self) -> Int[np.ndarray, " R"]:
        return np.arange(len(self.lengths)).repeat(self.lengths)

    def where(self, is_kept: np.ndarray) -> "Rows":
        if is_kept.all():
            return self
        lengths = np.bincount(self.owners[is_kept], minlength=len(self.lengths))
        return Rows(lengths, *(column[is_kept] for column in self[1:]))

    def gaps(self, origins: Float[np.ndarray, " n"]) -> Float[np.ndarray, " R"]:
        """The time since the row before, or since the subject's origin."""
        gaps, has_rows = np.diff(self.times, prepend=0.0), self.lengths > 0
        begins = self.begins[has_rows]
        gaps[begins] = self.times[begins] - origins[has_rows]
        return gaps


def merged_rows(tables: Sequence[Rows]) -> Rows:
    """Rows at one time keep the order of their tables."""
    if len(tables := [each for each in tables if len(each.times)] or tables[:1]) == 1:
        return tables[0]
    columns = [np.concatenate(each) for each in zip(*(rows[1:] for rows in tables), strict=True)]
    order = np.lexsort((columns[0], np.concatenate([rows.owners for rows in tables])))
    lengths = np.sum([rows.lengths for rows in tables], 0)
    return Rows(lengths, *(column[order] for column in columns))


def latest_points(
    owners: np.ndarray, times: np.ndarray, lengths: np.ndarray, point_times: np.ndarray
) -> Int[np.ndarray, " R"]:
    """Each subject's last point before these times, or else its first. Both are in order."""
    whose, count = np.arange(len(lengths)).repeat(lengths), len(owners)
    order = np.lexsort((np.r_[times, point_times], np.r_[owners, whose]))
    earlier = np.cumsum(order >= count)[order < count]
    return np.maximum(earlier - 1, begins_of(lengths)[owners])
