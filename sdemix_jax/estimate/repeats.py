"""Subjects with the very same path, as short records of yes or no have."""

import numpy as np

from ..data.paths import beginnings, causes_of, censored_sides, follow_up_of, weights_of
from ..data.reading.points import pieces
from ..mixture.merging import Merged
from ..model.measurement import sizes_of
from ..model.regressors import covariates_of
from .statistics import Statistics

_MOST_LEFT = 0.8  # The share of subjects that may be distinct, for counting them to pay.


def repeated(stats: Statistics) -> Merged | None:
    """One subject for each distinct path, which loses nothing. None if few are repeated."""
    if stats.sde is None or stats.paths is None or stats.paths.core.ends_only:
        return None
    model, paths = stats.sde.core, stats.paths
    if not model.has_family:  # Only limits and whole numbers make paths repeat.
        return None
    if paths.regimens is not None or model.process.inputs:
        return None
    described = np.column_stack(
        [censored_sides(paths), covariates_of(model, paths), sizes_of(model, paths)]
    )
    own = np.column_stack([follow_up_of(paths)[0], causes_of(paths)[0], *model.by_subject.values()])
    rows = zip(paths.times, paths.values, pieces(described, beginnings(paths)), own, strict=True)
    first: dict[bytes, int] = {}
    whose = [first.setdefault(b"".join(a.tobytes() for a in row), i) for i, row in enumerate(rows)]
    representatives, labels = np.unique(whose, return_inverse=True)
    counts = np.bincount(labels, weights_of(paths))
    return Merged(representatives, counts) if len(first) <= _MOST_LEFT * len(paths) else None
