"""Columns of the data that the model does not use, and that go closely with the groups."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..base.notes import Phrase, option, spell
from ..base.wording import joined
from ..data.paths import Paths, owners_of
from ..mixture.linalg import Array
from ..model.adjustment import MOST_CATEGORIES, open_targets, spelled_adjustment
from .groups import Grouping

_CLOSE = 0.5  # A share of variance: that of a yes or no that matches two equal groups for 85%.
_FALSE = 0.005  # The chance that a fit names any column that has nothing to do with its groups.
_MOST_BINS, _FEW_LEVELS = 8, 6
_MOST_SHUFFLED = 500  # Members of each group.


class Explainer(NamedTuple):
    column: str
    explained: float
    p_value: float
    remedy: str  # The options that ask what groups are left; empty if there are none.


def _share(between: Array, total: Array, n: int, levels: int) -> Array:
    """R², less what so many levels would give by chance."""
    return 1 - (1 - between / np.maximum(total, 1e-300)) * (n - 1) / max(n - levels, 1)


def _of_categories(labels: Int[Array, " n"], codes: Int[Array, " n"]) -> float:
    """What the categories tell of the clearest group, or the groups of the categories."""
    n, (groups, levels) = len(labels), (labels.max() + 1, codes.max() + 1)
    table = np.bincount(labels * levels + codes, minlength=groups * levels).reshape(groups, -1)
    sizes, counts = table.sum(1), table.sum(0)
    of_groups = (table**2 / counts).sum(1) - sizes**2 / n, sizes - sizes**2 / n
    chance = (counts**2).sum() / n
    of_column = (table**2 / sizes[:, None]).sum() - chance, n - chance
    return float(max(_share(*of_groups, n, levels).max(), _share(*of_column, n, groups)))


def _of_numbers(labels: Int[Array, " n"], numbers: Float[Array, " n"]) -> float:
    centred, sizes = numbers - numbers.mean(), np.bincount(labels)
    between = (np.bincount(labels, centred) ** 2 / sizes).sum()
    return float(_share(between, centred @ centred, len(labels), len(sizes)))


class _Column(NamedTuple):
    """Of the subjects that have a value, in each way that it can be read."""

    levels: Array  # As categories, unless nearly every subject has its own.
    bins: Array  # These two are of numbers.
    numbers: Array

    @classmethod
    def of(cls, cells: pd.Series) -> "_Column":
        codes, distinct = pd.factorize(cells)
        levels = codes if len(distinct) <= len(cells) / 2 else None
        if cells.dtype.kind not in "biuf":
            return cls(levels, None, None)
        count = int(np.clip(len(cells) // 6, 2, _MOST_BINS))
        bins = pd.factorize((cells.astype(float).rank() - 0.5) * count // len(cells))[0]
        return cls(levels, bins, cells.to_numpy(float))

    def shares(self, labels: Array) -> list[float]:
        """As categories, and as numbers."""
        as_levels = 0.0 if self.levels is None else _of_categories(labels, self.levels)
        if self.numbers is None:
            return [as_levels, 0.0]
        return [
            as_levels,
            max(_of_categories(labels, self.bins), _of_numbers(labels, self.numbers)),
        ]


def _p_value(labels: Array, cells: pd.Series, level: float) -> float:
    """By shuffling the groups. It stops once the level is out of reach."""
    rng = np.random.default_rng(0)  # Fixed, so that a fit always reads the same.
    members = (rng.permutation(np.flatnonzero(labels == g)) for g in range(labels.max() + 1))
    some = np.concatenate([own[:_MOST_SHUFFLED] for own in members])
    labels, column = labels[some], _Column.of(cells.iloc[some])
    seen, beaten, tries = max(column.shares(labels)), 1, int(np.ceil(2 / level))
    for _ in range(tries - 1):
        if (beaten := beaten + (max(column.shares(rng.permutation(labels))) >= seen - 1e-12)) > 2:
            return 1.0
    return beaten / tries


def _columns(paths: Paths) -> Iterator[tuple[str, pd.Series]]:
    """In the subjects' order. A covariate that changes gives its mean, or its last category."""
    unread = paths.core.unread
    for frame in (
        None if unread is None else unread.reindex(list(paths.subjects)),
        paths.covariates,
    ):
        yield from () if frame is None else ((str(name), cells) for name, cells in frame.items())
    for name, cells in () if paths.varying is None else paths.varying.items():
        own = cells.groupby(owners_of(paths))
        yield str(name), own.mean() if cells.dtype.kind in "biuf" else own.last()


def _remedy(name: str, targets: list[str], cells: pd.Series, shares: list[float]) -> Phrase:
    count, is_number = cells.nunique(), cells.dtype.kind in "biuf"
    are_codes = is_number and count > 2 and shares[0] >= _CLOSE
    are_codes = are_codes and (count <= _FEW_LEVELS or shares[0] > shares[1] + 0.2)
    if (are_codes or not is_number) and count > MOST_CATEGORIES:
        return spell()
    coded = spell(Phrase(", ", " "), option("categories", name)) if are_codes else ""
    first = spell(spelled_adjustment({targets[0]: name}), coded)
    if len(targets) == 1:
        return first
    both = spelled_adjustment(dict.fromkeys(targets, name))
    return spell(first, "; or ", both, coded, f" if it changes the {targets[1]} too")


def explainers(grouping: Grouping) -> list[Explainer]:
    """The closest first."""
    sde, paths = grouping.stats.sde, grouping.stats.paths
    if sde is None or paths is None:
        return []
    columns = {
        name: cells
        for name, cells in _columns(paths)
        if open_targets(sde.core, name) and cells.dtype.kind not in "Mm" and cells.nunique() > 1
    }
    if not columns or grouping.count == 1:
        return []
    found = []
    for name, cells in columns.items():
        labels = np.unique(grouping.likeliest()[cells.notna().to_numpy()], return_inverse=True)[1]
        shares = _Column.of(cells := cells.dropna()).shares(labels) if labels.any() else [0.0]
        level = _FALSE / len(columns)
        if max(shares) >= _CLOSE and (p_value := _p_value(labels, cells, level)) <= level:
            remedy = _remedy(name, open_targets(sde.core, name), cells, shares)
            found.append(Explainer(name, max(shares), p_value, remedy))
    return sorted(found, key=lambda each: -each.explained)


def explainer_table(found: list[Explainer], spelling: Callable[[str], str] = str) -> pd.DataFrame:
    rows = [each._replace(remedy=spelling(each.remedy)) for each in found]
    table = pd.DataFrame(rows, columns=list(Explainer._fields)).set_index("column")
    return table.astype({"explained": float, "p_value": float})


def explainers_in_words(found: list[Explainer]) -> list[str]:
    if not found:
        return []
    names = joined([repr(each.column) for each in found[:5]])
    finding = f"The groups go closely with {names} in the data."
    if (first := next((each for each in found if each.remedy), None)) is None:
        return [finding]
    ask = f" If {first.column!r} is not what you look for, ask what groups are left by adding "
    return [spell(finding, ask, first.remedy, ".")]
