"""Processes with an exact Gaussian step."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...mixture import linalg
from ...mixture.linalg import Array
from ..parameters import Values, sigma_in
from .diffusion import Diffusion
from .process import Guess, LinearSystem, Process
from .steps import as_matrix, as_vector, linear_step, product, within_range


@dataclass(frozen=True, kw_only=True)
class LinearProcess(Process):
    """A new one needs its `system`, and should name its `linear_effects`."""

    @abstractmethod
    def system(self, p: Values) -> LinearSystem: ...

    @property
    def is_linear(self) -> bool:
        return True

    def draw(self, rng: np.random.Generator, p: Values, times: Array, starts: Array) -> Array:
        return in_exact_steps(rng, self, p, times, starts)

    def steps_within(self, p: Values, horizon: float) -> float:
        """With no pull on any coordinate, the bridge is exact and one step serves."""
        entries = [entry for row in self.system(p).matrix for entry in row]
        rate = max(np.quantile(np.abs(entry), 0.9) for entry in entries)
        return max(8 * rate * horizon, 8 * self.size**3) if rate else 1


def in_exact_steps(
    rng: np.random.Generator, process: Process, p: Values, times: Array, starts: Array
) -> Array:
    (matrix, offset, covariance), gaps = process.system(p), np.diff(times, axis=0)
    states = np.empty((len(times), process.size, 1, times.shape[1]))
    with np.errstate(all="ignore"):  # A path that explodes is held at the end.
        decay, moves, added = linear_step(
            as_matrix(matrix, 2), as_vector(offset, 2)[:, None], as_matrix(covariance, 2), gaps
        )
        chance = rng.standard_normal((process.size, 1, *gaps.shape))
        moves = moves + product(_root(added), chance)
        decay = np.broadcast_to(decay, (*decay.shape[:2], len(gaps), decay.shape[-1]))
        states[0, :, 0] = process.inward(starts).T
        for j in range(len(gaps)):
            states[j + 1] = product(decay[:, :, j], states[j]) + moves[:, :, j]
        found = within_range(process.outward(states[:, :, 0].swapaxes(1, 2)), process.positive)
    return np.where((times > times[0])[..., None], found, starts)


def _root(covariance: Array) -> Array:
    if len(covariance) == 1:
        return np.sqrt(covariance)
    lower = linalg.cholesky(np.moveaxis(covariance, (0, 1), (-2, -1)), 1e-14)
    return np.moveaxis(lower, (-2, -1), (0, 1))


@dataclass(frozen=True, kw_only=True)
class LinearSDE(LinearProcess, Diffusion):
    """Z, which is X or log X, follows dZ = (α − βZ) dt + σ dW. Its `code` is that of X.

    `coefficients` maps the effects and σ to α and β, for NumPy and JAX arrays alike. β may depend
    on the effect at position `rate` alone, and α must be affine in the others.
    """

    coefficients: Callable[[Sequence[Any], Any], tuple[Any, Any]] = field(compare=False)
    rate: int | None = None
    from_rate: Callable[[float], float] = field(default=float, compare=False)  # That effect at β.

    def system(self, p: Values) -> LinearSystem:
        alpha, beta = self.coefficients(self.effects_in(p), sigma := sigma_in(p))
        return LinearSystem([[-beta]], [alpha], [[sigma**2]])

    def linear_effects(self, method: str) -> tuple[str, ...]:
        if method != "exact":
            return super().linear_effects(method)
        return tuple(word for j, word in enumerate(self.effects) if j != self.rate)

    def guesses(self, values: Array, rates: Array, span: float, method: str) -> list[Guess]:
        if method != "exact":
            return super().guesses(values, rates, span, method)
        count, sizes = len(self.effects), np.maximum(rates, 1 / span)
        return [  # Only the rate's entries are used.
            Guess(
                [self.from_rate(rate)] * count,
                [self.from_rate(np.e * size) - self.from_rate(size)] * count,
            )
            for rate, size in zip(rates, sizes, strict=True)
        ]

    def spreads(self, p: Values, times: Array, states: Array) -> Array:
        return Process.spreads(self, p, times, states)

    def unit_spreads(self, times: Array, values: Array, gamma: float) -> Array:
        return Process.unit_spreads(self, times, values, gamma)

    @property
    def may_revert(self) -> bool:
        return self.rate is not None

    @property
    def reverts(self) -> bool:
        return self.may_revert or self.coefficients([0.0] * len(self.effects), 1.0)[1] > 0
