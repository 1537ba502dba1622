"""The likelihood of a linear SDE, through the Kalman filter.

Its columns are the start s if that is random, the input α, any regressors, and the values. States
are counted from each path's first value y₁, which keeps the sums small: so s − y₁, and α − βy₁.
"""

from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..paths.paths import Paths, beginnings
from ..sde.equation import Linear
from ..sde.first_values import START_BLUR, start_given_first
from . import kalman
from .likelihood import STATIC, Likelihood, Quadratic
from .ragged import Ragged


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KalmanLikelihood(Likelihood):
    paths: Ragged  # Without a first point that is conditioned on.
    first_values: Float[Array, " n"]  # NaN where a coordinate is missing.
    first_columns: Float[Array, "n columns"]  # The regressors there.
    log_constant: Float[Array, " n"]  # The normal's, and the Jacobian of a log scale.
    transition: Linear = field(metadata=STATIC)
    longest: int = field(metadata=STATIC)
    stationary: bool = field(metadata=STATIC)

    def take(self, index: Array) -> Self:
        fields = "first_values", "first_columns", "log_constant"
        return self._take(index, *fields, paths=self.paths.take(index))

    def quadratic(self, parameters: Array) -> Quadratic:
        state, coefficients = self._filter(parameters := self.shifted(parameters))
        log_constant = self.log_constant[:, None] - 0.5 * state.log_determinant.T
        found = Quadratic.from_gram(state.gram.T, log_constant, coefficients)
        columns = [found.design[..., j] for j in range(found.design.shape[-1])]
        by_start = columns.pop(0) if self.random_start else 0 * found.residual
        by_alpha = [columns[0] * slope[..., None] for slope in self._slopes(parameters)]
        return found._replace(design=linalg.stack([*by_alpha, *columns[1:], by_start]))

    def last_state(self, parameters: Array) -> tuple[Array, Array]:
        state, coefficients = self._filter(self.shifted(parameters))
        means = state.means.T
        mean = (
            self._baselines()[:, None] + means[..., -1] + (means[..., :-1] * coefficients).sum(-1)
        )
        return mean[..., None], state.variance.T[..., None, None]

    def _baselines(self) -> Array:
        return baselines(self.first_values, self.first_moments)

    def _slopes(self, parameters: Array) -> list[Array]:
        """Of α in each linear effect."""
        size, sigma = self.layout.effects, self.layout.sigma(parameters)
        at_zero = parameters[..., :size] * np.array(
            [j not in self.linear for j in range(size)], float
        )
        zero, *ones = (
            self.transition.coefficients(at_zero + shift, sigma)[0]
            for shift in (0.0, *np.eye(size)[[j for j in self.linear if j < size]])
        )
        return [one - zero for one in ones]

    def _filter(self, parameters: Array) -> tuple[kalman.State, Float[Array, "n G q"]]:
        """Also the coefficients of all columns but the last."""
        xp, layout = linalg.namespace(parameters, self.known), self.layout
        sigma, baseline = layout.sigma(parameters), self._baselines()[:, None]
        alpha, rate = self.transition.coefficients(parameters[..., : layout.effects], sigma)
        changes = [parameters[..., j] for j in range(layout.size)[layout.columns]]
        coefficients = [alpha - rate * baseline, *changes]
        inputs = [1.0] + [0.0] * (layout.adding + 1)
        if self.random_start:
            coefficients.insert(0, parameters[..., layout.start.start] - baseline)
            inputs.insert(0, 0.0)
        noise = layout.noise_variances(parameters)[..., 0]
        dynamics = kalman.Dynamics(
            np.array(inputs)[:, None, None], xp.atleast_2d(rate).T, sigma.T**2, noise.T
        )
        state = kalman.run(self.paths, dynamics, self._origin(dynamics), self.longest)
        return state, linalg.stack(coefficients)

    def _origin(self, dynamics: kalman.Dynamics) -> kalman.State:
        """The state at the first time: before its point is seen, or else given that point."""
        xp, spread = linalg.namespace(*dynamics, self.known), self.first_moments[1]
        observed = [0.0] * (self.layout.adding + 1)
        if self.random_start:
            means = [xp.ones((1, 1)), 0.0, *observed]
            variance = START_BLUR**2 * spread * xp.ones((1, 1))
        elif self.stationary:
            # With no equilibrium the likelihood is 0, which a tiny rate comes close to.
            rate = xp.maximum(dynamics.rate, 1e-9 * dynamics.diffusion / spread)
            means, variance = [1 / rate, *observed], dynamics.diffusion / (2 * rate)
        else:
            may_revert = self.transition.rate is not None
            mean, variance = start_given_first(
                self.first_moments, self.first_values, dynamics.noise, may_revert
            )
            # The share of the first value that is the state's own, and so of its regressors.
            kept = xp.where(dynamics.noise > 0, variance / xp.maximum(dynamics.noise, 1e-37), 1.0)
            regressors = [-kept * column for column in self.first_columns.T]
            means = [0.0, *regressors, xp.atleast_2d(mean - self._baselines())]
        return kalman.State.at_origin(linalg.stack(means, 0), variance)


def baselines(first_values: Array, first_moments: Array) -> Array:
    """y₁, with the population's mean where it is missing."""
    xp = linalg.namespace(first_values, first_moments)
    return xp.where(xp.isnan(first_values), first_moments[0], first_values)


def offsets_from_first(
    paths: Paths, values: Array, baseline: Array, with_first: bool, regressors: Array = ()
) -> Ragged:
    """`values` (N,) less each path's baseline, with its first time as the origin."""
    times, lengths, begins = np.concatenate(paths.times), paths.lengths, beginnings(paths)
    columns = np.vstack([*map(np.negative, regressors), values - baseline.repeat(lengths)])
    origins = times[begins]
    if not with_first:
        times, columns = np.delete(times, begins), np.delete(columns, begins, 1)
    return kalman.observations(times, columns, lengths - (not with_first), origins)
