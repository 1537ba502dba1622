"""The augmented Kalman filter (de Jong 1991) for dZ = (α − βZ) dt + σ dW, seen with noise.

The gain does not depend on the data, so one pass whitens K columns together. Each has its own
state at the origin and its own input α. The last ones are also observed: regressors, and then the
values. The others are observed as 0, and stand for an unknown start or input. The filter is linear,
so the combination c of the columns has the log density

    −½ (cᵀ gram c + log_determinant + points · log 2π).

Arrays end with the axes (G, n), as in `ragged`, and either may have length 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..base.runs import begins_of
from ..mixture import linalg
from ..mixture.linalg import Array
from . import ragged
from .ragged import Ragged


class Dynamics(NamedTuple):
    inputs: Float[Array, "K G n"]  # α
    rate: Float[Array, "G n"]  # β
    diffusion: Float[Array, "G n"]  # σ²
    noise: Float[Array, "G n"]  # Its variance at a point of weight 1.


class State(NamedTuple):
    """Column k of Z is N(means[k], variance). The sums are over the points so far."""

    means: Float[Array, "K G n"]
    variance: Float[Array, "G n"]
    gram: Float[Array, "K K G n"]  # Of the standardised innovations.
    log_determinant: Float[Array, "G n"]  # Of their covariance.

    @classmethod
    def at_origin(cls, means: Float[Array, "K G n"], variance: Float[Array, "G n"]) -> "State":
        return cls(means, variance, np.zeros((len(means), len(means), 1, 1)), np.zeros((1, 1)))


def observations(
    times: Float[Array, " N"],
    columns: Float[Array, "observed N"],
    lengths: Int[Array, " n"],
    origins: Float[Array, " n"],
    weights: Float[Array, " N"] | float = 1.0,
) -> Ragged:
    """Paths end to end, each from its origin. NaN in the last column marks a missing value.

    The noise at a point has the variance `Dynamics.noise` / weight.
    """
    begins, seen = begins_of(lengths), ~np.isnan(columns[-1])
    before = np.roll(times, 1)
    before[begins[lengths > 0]] = origins[lengths > 0]
    points = np.vstack([times - before, seen * weights, np.where(seen, columns, 0.0)])
    return Ragged(points, begins, lengths)


def transition(rate: Array, dt: Array) -> tuple[Array, Array, Array]:
    """Z ← decay · Z + push · α, with the variance spread · σ² added.

    Those are e^(−βΔ), (1 − e^(−βΔ))/β and (1 − e^(−2βΔ))/2β.
    """
    xp = linalg.namespace(rate, dt)
    if xp is np and not rate.any():  # The commonest case, at a fraction of the cost.
        return 1.0, dt, dt
    x = xp.maximum(rate * dt, -30.0)  # A path that explodes must stay finite.
    tiny, lost = xp.abs(x) < 1e-6, -xp.expm1(-x)
    push = dt * xp.where(tiny, 1 - x / 2, lost / xp.where(tiny, 1.0, x))
    return 1 - lost, push, push * (1 - lost / 2)


def predict(state: State, dynamics: Dynamics, dt: Float[Array, " n"]) -> State:
    decay, push, spread = transition(dynamics.rate, dt)
    means = decay * state.means + push * dynamics.inputs
    variance = decay * decay * state.variance + spread * dynamics.diffusion
    return State(means, variance, state.gram, state.log_determinant)


def update(
    state: State,
    noise: Float[Array, "G n"],
    weight: Float[Array, " n"],
    observed: Float[Array, "observed n"],
) -> tuple[State, Float[Array, "K G n"]]:
    """With the innovation v of variance F = P + τ²: the mean moves by vP/F, and P ← Pτ²/F.

    Also v/√F. A point of weight 0 changes nothing.
    """
    xp, seen = linalg.namespace(*state, noise, weight), weight > 0
    noise, explained = noise / xp.where(seen, weight, 1.0), state.variance
    if xp is jnp or not seen.all():
        noise, explained = xp.where(seen, noise, 1.0), seen * explained
    total = explained + noise
    unobserved = xp.zeros((len(state.means) - len(observed), len(weight)))
    innovations = xp.concatenate([unobserved, observed])[:, None] - state.means
    white = innovations * (seen / xp.sqrt(total))
    means, gram = innovations * (explained / total), white[:, None] * white
    means += state.means
    gram += state.gram
    variance = state.variance * noise / total
    return State(means, variance, gram, state.log_determinant + xp.log(total)), white


def _step(state: State, dynamics: Dynamics, point: Array) -> tuple[State, Array]:
    return update(predict(state, dynamics, point[0]), dynamics.noise, point[1], point[2:])


def run(paths: Ragged, dynamics: Dynamics, origin: State, longest: int) -> State:
    """The last state of each path, with its sums."""
    return ragged.scan(_step, origin, dynamics, paths, longest)


def whiten(paths: Ragged, dynamics: Dynamics, origin: State) -> Float[Array, "K N"]:
    """The standardised innovations of every point, under one parameter set for each path."""
    found = np.zeros((len(origin.means), paths.points.shape[1]))

    def record(at: Array, white: Array) -> None:
        found[:, at] = white[:, 0]

    ragged.numpy_loop(_step, origin, dynamics, paths, record)
    return found
