"""Markers that return to their levels, and push each other."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ...data.paths import Paths, end_to_end, steps_of
from ...mixture.linalg import Array
from ..constraints import Real
from ..parameters import Parameter, Values, effect, exponential, sigma_in
from .linear import LinearProcess
from .process import Guess, LinearSystem, Process

WORDS = LEVEL, RATE, COUPLING = "level", "log_rate", "coupling"


def pairs_of(names: tuple[str, ...]) -> dict[str, tuple[int, int]]:
    """For each coupling, the marker that is pushed and the one that pushes."""
    pairs = itertools.permutations(range(len(names)), 2)
    return {f"{names[b]}_on_{names[a]}": (a, b) for a, b in pairs}


@dataclass(frozen=True, kw_only=True)
class Coupled(LinearProcess):
    """da = (rate_a (level_a − a) + b_on_a (b − level_b)) dt + σ_a dW, and likewise for the others.

    Unless σ is given, it is the first marker's, and each other has a ratio to it.
    """

    joint: bool = True

    def on(self, coordinates: tuple[str, ...]) -> Process:
        if not coordinates:
            return self
        own = replace(self, coordinates=coordinates)
        return replace(own, effects=(*itertools.chain(*own.words.values()), *own.ratios))

    @property
    def pairs(self) -> dict[str, tuple[int, int]]:
        return pairs_of(self.coordinates)

    @property
    def words(self) -> dict[str, tuple[str, ...]]:
        own = {word: tuple(f"{word}_{name}" for name in self.coordinates) for word in (LEVEL, RATE)}
        return own | {COUPLING: tuple(self.pairs)}

    @property
    def ratios(self) -> list[str]:
        return [f"log_sigma_ratio_{name}" for name in self.coordinates[1:] if not self.settings]

    def parameters(self) -> list[Parameter]:
        random = [row for row in super().parameters() if row.name.word not in self.ratios]
        return random + [Parameter.of(effect(word), None, 0.0, Real()) for word in self.ratios]

    def system(self, p: Values) -> LinearSystem:
        m, levels, rates = self.markers, *([p[effect(w)] for w in self.words[k]] for k in WORDS[:2])
        matrix, covariance = ([[0.0] * m for _ in range(m)] for _ in range(2))
        ratios = [1.0, *(exponential(p[effect(word)]) for word in self.ratios), *[1.0] * m]
        for c, rate in enumerate(rates):
            matrix[c][c], covariance[c][c] = -exponential(rate), (sigma_in(p) * ratios[c]) ** 2
        for word, (a, b) in self.pairs.items():
            matrix[a][b] = p[effect(word)]
        offset = [-sum(a * level for a, level in zip(row, levels, strict=True)) for row in matrix]
        return LinearSystem(matrix, offset, covariance)

    def linear_effects(self, method: str) -> tuple[str, ...]:
        return self.words[LEVEL]

    def require_suits(self, coordinates: tuple[str, ...]) -> None:
        if not coordinates:
            raise ValueError(
                "sdes.coupled needs several markers, and these paths have one. Read them with a "
                "list of columns as the value, or use mean_reverting."
            )

    def guesses_from(self, paths: Paths, rates: Array) -> list[Guess]:
        """With no coupling, and in each marker's own units."""
        values, m = end_to_end(paths), self.markers
        sizes = np.nan_to_num(np.sqrt(np.nanmean(steps_of(paths, values) ** 2, 0)))
        sizes = np.where(sizes > 0, sizes, np.nanstd(values, 0) + 1e-100)
        units = np.array([sizes[a] / sizes[b] for a, b in self.pairs.values()])
        return [
            Guess(
                [
                    *np.nanmean(values, 0),
                    *[np.log(rate)] * m,
                    *0 * units,
                    *np.log(sizes / sizes[0])[1:],
                ],
                [*sizes, *[1.0] * m, *rate * units, *[1.0] * (m - 1)],
            )
            for rate in rates
        ]
