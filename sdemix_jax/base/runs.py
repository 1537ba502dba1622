"""Runs of entries that lie end to end, as paths' points and subjects' factors do."""

import numpy as np


def begins_of(lengths: np.ndarray) -> np.ndarray:
    return np.cumsum(lengths) - lengths


def positions_in(begins: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Of all entries of these runs, one run after another."""
    return np.arange(lengths.sum()) + (begins - begins_of(lengths)).repeat(lengths)
