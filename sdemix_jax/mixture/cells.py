"""Subjects sorted into cells of like evidence, so that one of each can stand for the others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.runs import begins_of
from . import linalg
from .gaussian_factors import Evidence
from .likelihood import effect_given_component
from .linalg import Array


def places_of(evidence: Evidence, mean: Array, covariance: Array) -> Float[Array, "n d+1"]:
    """Where each subject of such a population seems to lie, and how surely, in like units."""
    typical = np.median((linalg.transpose(evidence.root) @ evidence.root)[:5000], 0)
    wide = covariance + np.linalg.pinv(typical)
    centres, factors = effect_given_component(evidence, mean, 4 * wide)
    back = linalg.invert_lower(linalg.cholesky(wide))
    sds = np.sqrt((linalg.matmul(back, factors) ** 2).sum((1, 2)))
    return np.column_stack([(centres - mean) @ back.T, sds])


class Cells(NamedTuple):
    labels: Int[Array, " n"]
    representatives: Int[Array, " cells"]  # The subject nearest to each cell's centre.

    @classmethod
    def of(cls, places: Float[Array, "n d+1"], most: int) -> "Cells":
        """Those of the finest grid that fills about `most`. The tails keep their own."""
        labels = _labels(places, most)
        sizes = np.bincount(labels)
        centres = np.column_stack([np.bincount(labels, column) / sizes for column in places.T])
        order = np.lexsort((((places - centres[labels]) ** 2).sum(1), labels))
        return cls(labels, order[begins_of(sizes)])

    @property
    def sizes(self) -> Int[Array, " cells"]:
        return np.bincount(self.labels)


def _labels(places: Array, most: int) -> Array:
    def keys(rows: Array, size: float) -> Array:
        mixing = np.random.default_rng(0).integers(1, 2**62, rows.shape[1])
        return np.floor(rows / size).astype(np.int64) @ mixing

    small, large, some = 1e-4, 10.0, places[:: 1 + len(places) // (100 * most)]
    for _ in range(12):
        size = np.sqrt(small * large)
        too_many = len(np.unique(keys(some, size))) > 0.8 * most
        small, large = (size, large) if too_many else (small, size)
    return np.unique(keys(places, large), return_inverse=True)[1]
