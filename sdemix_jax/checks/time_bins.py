"""Points sorted into bins of time, in which the data meet their replicates."""

import numpy as np

from ..mixture.linalg import Array

_MOST_BINS = 12


def time_bins(times: Array, n: int) -> Array:
    """Each point's bin. They hold like numbers of points, and never split one time."""
    distinct, labels = np.unique(times, return_inverse=True)
    most = int(np.clip(len(times) // min(n, 30), 2, _MOST_BINS))
    if len(distinct) > most:
        edges = np.unique(np.quantile(times, np.linspace(0, 1, most + 1)[1:-1]))
        labels = np.unique(np.searchsorted(edges, times), return_inverse=True)[1]
    return labels
