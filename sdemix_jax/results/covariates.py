"""What goes with membership, allowing for subjects that may be in the wrong group.

If a covariate z tells nothing more about a path once the group is known, then
E[z | path] = Σ mᵍ μᵍ, with m the memberships. So the regression of z on m estimates each
group's mean μ with no assumption on z's distribution, and with no change to the groups.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..base import arguments
from ..base.notes import Note, warn
from ..base.progress import stage
from ..base.wording import counted, listing, picked
from ..data.paths import Paths
from ..data.reading.covariates import one_row_each, require_no_dates, require_no_typos
from ..estimate.statistics import Statistics, subject_weights
from ..mixture import linalg
from ..mixture.gaussian_factors import work
from ..mixture.linalg import Array
from ..model.adjustment import require_few
from .groups import Grouped
from .stored_result import with_gaps


def aligned(stats: Statistics, covariates: Any) -> pd.DataFrame:
    """A row for each of the fit's subjects, from a frame or from names in `paths.covariates`."""
    if isinstance(covariates, Mapping):
        raise TypeError(
            "`covariates` is a dict. Give pd.DataFrame(covariates, index=the subjects' names)."
        )
    if not isinstance(covariates, pd.DataFrame | pd.Series):
        return stored_covariates(stats.paths, covariates)
    frame = pd.DataFrame(covariates)
    if "subject" in frame.columns and frame.index.name != "subject":
        frame = frame.set_index("subject")
    if not frame.shape[1] or frame.columns.has_duplicates:
        raise ValueError("`covariates` must have at least one column, and no name twice.")
    frame = one_row_each(frame, frame.index.map(lambda name: str(name).strip()))
    names = [str(name) for name in stats.subjects]
    if absent := [name for name in names if name not in frame.index]:
        raise ValueError(
            f"`covariates` has no row for {counted(len(absent), 'subject')} ({listing(absent)}); "
            f"its index holds {listing(frame.index)}. Index it by the subjects' names as the fit "
            "spells them, and give an empty row to a subject with no values."
        )
    if extra := frame.index.difference(names).tolist():
        problem = (
            f"Passed over the covariates of {counted(len(extra), 'subject')} not in the fit: "
            f"{listing(extra)}."
        )
        warn(Note("other subjects", problem, subjects=extra))
    return frame.loc[names]


def stored_covariates(paths: Paths | None, names: Any) -> pd.DataFrame:
    if isinstance(names, pd.DataFrame | pd.Series):
        raise TypeError("Here, give the names of columns that were read with covariates=[...].")
    stored = None if paths is None else paths.covariates
    if stored is None:
        raise ValueError(
            "These paths were read with no covariates. Give a frame indexed by subject, or read "
            "them with read_paths(..., covariates=[...])."
        )
    wanted = list(stored.columns) if names is None else arguments.one_or_several(names)
    if (unknown := [name for name in wanted if name not in stored.columns]) or not wanted:
        problem = f"There is no covariate {listing(unknown)}" if unknown else "None was named"
        raise ValueError(f"{problem}. Choose from {listing(stored.columns, 30)}.")
    return stored[list(dict.fromkeys(wanted))]


def _variables(name: str, column: pd.Series) -> Iterator[tuple[str, Array, bool]]:
    """Of a column with no gaps: each row's label, its numbers, and whether they are a share."""
    column = column.infer_objects()
    require_no_dates(name, column)
    require_no_typos(name, column)
    if column.dtype.kind in "biuf":
        numbers = column.to_numpy(float)
        if not np.isfinite(numbers).all():
            raise ValueError(
                f"The covariate {name!r} is infinite for subject "
                f"{column.index[np.isinf(numbers)][0]!r}. Correct it, or leave it empty."
            )
        categories = np.unique(numbers)
        yield name, numbers, set(categories) <= {0, 1}
        if 3 <= len(categories) <= 5 and (categories % 1 == 0).all():  # They may be codes.
            yield from (
                (f"{name}={category:g}", 1.0 * (numbers == category), True)
                for category in categories
            )
        return
    codes, categories = pd.factorize(
        column if isinstance(column.dtype, pd.CategoricalDtype) else column.astype(str), sort=True
    )
    require_few(name, categories)
    yield from (
        (f"{name}={category}", 1.0 * (codes == k), True) for k, category in enumerate(categories)
    )


def _for_subset(memberships: Array, counts: Array, known: Array) -> Array:
    """Gaps may be commoner in one group, so the shares are estimated again among the rest."""
    if known.all():
        return memberships
    ratios = memberships[:, known] / np.average(memberships, 1, counts, keepdims=True)
    found = memberships[:, known]
    for _ in range(10):
        found = ratios * np.average(found, 1, counts[known] + 1e-300, keepdims=True)
        found /= found.sum(-1, keepdims=True)
    return found


def _estimate(memberships: Array, counts: Array, z: Array, is_share: bool, tail: float) -> Array:
    """(G, 3), from memberships (S, n, G). Draws are pooled by Rubin's rule."""
    counted_shares = memberships * counts[:, None]
    gram = linalg.transpose(counted_shares) @ memberships
    inverse = np.linalg.inv(gram + 1e-9 * np.eye(gram.shape[-1]))
    weights = counted_shares @ inverse
    means = z @ weights
    leverage = np.minimum((weights * memberships).sum(-1), 0.99)
    squares = (z - linalg.matvec(memberships, means)) ** 2 / (1 - leverage)
    estimate = means.mean(0)
    variance = np.einsum("sn,sng->g", squares, weights**2) / len(means) + means.var(0)
    spread = (weights**2).sum(1) + 1e-9 * (inverse**2).sum(1)  # With the ridge's part.
    sizes = worth = 1 / spread.mean(0)  # The subjects that each group is worth.
    if not is_share:
        reach = special.stdtrit(np.maximum(sizes - 1, 1), 1 - tail) * np.sqrt(variance)
        found = np.column_stack([estimate, estimate - reach, estimate + reach])
        return np.where(sizes[:, None] < [0.5, 1.5, 1.5], np.nan, found)
    # Wilson's interval, which keeps a width when every member agrees.
    p, square = np.clip(estimate, 0, 1), special.ndtri(tail) ** 2
    smoothed = (p * sizes + 1) / (sizes + 2)
    sizes = np.minimum(sizes, smoothed * (1 - smoothed) / (variance + 1e-300))
    centre = (p * sizes + square / 2) / (sizes + square)
    reach = np.sqrt(square * (p * (1 - p) * sizes + square / 4)) / (sizes + square)
    found = np.column_stack([p, np.clip(centre - reach, 0, p), np.clip(centre + reach, p, 1)])
    return np.where(worth[:, None] < 0.5, np.nan, found)


def thinned_for_regression(grouped: Grouped, stats: Statistics) -> Grouped:
    """To as many draws as all subjects' memberships can be held for."""
    return grouped.thinned(int(np.clip(400_000 // work(stats.core.summary), 20, 200)))


@stage("relating covariates")
def relation_table(
    grouped: Grouped, stats: Statistics, frame: pd.DataFrame, tail: float, unit: str
) -> pd.DataFrame:
    """`unit` is what the groups are called."""
    memberships = thinned_for_regression(grouped, stats).memberships_by_draw(stats.core.summary)
    labels, blocks, counts = [], [], subject_weights(stats)
    for name, column in frame.items():
        if not (known := column.notna().to_numpy()).any():
            raise ValueError(f"The covariate {name!r} has no values. Leave it out.")
        if who := picked(stats.subjects, ~known):
            problem = (
                f"{name!r} is missing for {counted(len(who), 'subject')} ({listing(who)}), "
                "so its rows describe the others."
            )
            warn(Note("missing covariates", problem, subjects=who))
        among = _for_subset(memberships, counts, known)
        for label, z, is_share in _variables(str(name), column[known]):
            labels.append(label)
            blocks.append(_estimate(among, counts[known], z, is_share, tail))
    cells, numbers = np.concatenate(blocks), range(1, memberships.shape[-1] + 1)
    index = pd.MultiIndex.from_tuples(itertools.product(labels, numbers), names=["covariate", unit])
    columns = zip(("estimate", "lower", "upper"), cells.T, strict=True)
    return pd.DataFrame(
        {name: with_gaps(values, np.isnan(values)) for name, values in columns}, index
    )
