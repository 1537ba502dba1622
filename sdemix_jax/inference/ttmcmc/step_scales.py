"""Longer steps along the directions that the subjects say little about."""

import numpy as np

from ...mixture import linalg
from ...mixture.gaussian_factors import Evidence
from ...mixture.likelihood import score
from ...mixture.linalg import Array
from .state import State
from .target import Component, below

_MOST = 500  # Subjects that are asked.


def strides(evidence: Evidence, states: list[State], subjects: float) -> Array:
    """(p,): the posterior's width in each coordinate of a row, over that for known effects.

    In a component's own coordinates, G = Lᵀ(Ω + V⁻¹)⁻¹L is the share of a subject's effects that
    its data reveal. The information is then Gⱼⱼ for a shift, Gⱼⱼ² for a stretch and GᵢᵢGⱼⱼ + Gᵢⱼ²
    for a shear, against 1. It is taken at each chain's heaviest component.
    """
    evidence, found = evidence.take(slice(None, None, 1 + len(evidence.y) // _MOST)), []
    for rows, count in states:
        heaviest = Component.of(rows[rows[:count, -1].argmax()])
        lower = linalg.invert_lower(heaviest.a)
        with np.errstate(all="ignore"):
            g = lower.T @ score(evidence, *heaviest.moments()).precision @ lower
        own = linalg.diagonal(g)
        shares = np.column_stack([own, own**2, below(linalg.outer(own, own) + g**2)])
        n, known = subjects / count, np.clip(np.nan_to_num(shares.mean(0), nan=1.0), 0, 1)
        found.append(0.5 * np.log((3 + n) / (3 + n * known)))
    return np.r_[np.exp(np.mean(found, 0)), 1.0]
