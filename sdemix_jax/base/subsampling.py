"""Some of many, the same ones each time."""

import numpy as np


def every_kth(index: np.ndarray, most: int) -> np.ndarray:
    return index[:: 1 + len(index) // (most + 1)]


def evenly_spaced(size: int, most: int) -> np.ndarray:
    """At most so many positions below `size`, with the first and the last."""
    return np.linspace(0, size - 1, most).astype(int) if size > most else np.arange(size)


def at_random(size: int, most: int) -> np.ndarray:
    """At most so many positions below `size`, in order. A file's own order could fall in step with
    even ones."""
    return np.sort(np.random.default_rng(0).permutation(size)[:most])
