"""The likelihood of a learned curve, through the Kalman filter.

Each marker's columns are its shapes and any regressors, negated, and its values less its mean.
Their combination with the weights (θ, β, 1) is what is left to wandering and noise.
"""

from dataclasses import dataclass, field
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.linalg import Array
from ..paths.paths import Paths, beginnings, first_times_of
from ..sde.first_values import START_BLUR
from ..sde.splines import Basis, Courses
from . import kalman
from .likelihood import STATIC, Likelihood, Quadratic
from .ragged import Ragged


def origin_blur(basis: Basis) -> float:
    """For how long a path has wandered at the origin, so that no first value is known exactly."""
    return START_BLUR**2 * (basis.ends[1] - basis.ends[0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CurveLikelihood(Likelihood):
    markers: tuple[Ragged, ...]
    last_courses: Float[Array, "n m 1+d"]  # The mean and the shapes at each last time.
    unseen: Float[Array, "n m"]  # The variance of a level that is needed, and was never seen.
    log_constant: Float[Array, " n"]  # The normal's, and the Jacobian of a log scale.
    wandering: Float[Array, " m"]  # As in `Courses`.
    levels: bool = field(metadata=STATIC)
    longest: int = field(metadata=STATIC)

    def take(self, index: Array) -> Self:
        markers = tuple(marker.take(index) for marker in self.markers)
        return self._take(index, "last_courses", "unseen", "log_constant", markers=markers)

    def quadratic(self, parameters: Array) -> Quadratic:
        states, d = self._filter(parameters), self.layout.effects + self.layout.adding
        gram = sum(state.gram.T for state in states)
        log_constant = self.log_constant[:, None] - sum(s.log_determinant.T for s in states) / 2
        found = Quadratic.from_gram(gram, log_constant, parameters[..., np.array(self.linear[:d])])
        # The start is no parameter of its own here.
        return found._replace(design=found.design @ np.eye(d, len(self.linear)))

    def last_state(self, parameters: Array) -> tuple[Array, Array]:
        states, effects = self._filter(parameters), parameters[..., : self.layout.effects]
        left = [s.means.T[..., -1] + (s.means.T[..., :-1] * effects).sum(-1) for s in states]
        mean, shapes = self.last_courses[:, None, :, 0], self.last_courses[..., 1:]
        mean = mean + effects @ linalg.transpose(shapes) + linalg.stack(left)
        variances = linalg.stack([state.variance.T for state in states]) + self.unseen[:, None]
        return mean, variances[..., None] * np.eye(len(states))

    def _filter(self, parameters: Array) -> list[kalman.State]:
        xp, layout, states = linalg.namespace(parameters, self.known), self.layout, []
        parameters = self.shifted(parameters)
        zeros = xp.zeros((layout.effects + layout.adding + 1, 1, 1))
        for c, marker in enumerate(self.markers):
            diffusion = (layout.sigma(parameters).T * self.wandering[c]) ** 2
            noise = layout.noise_variances(parameters)[..., c].T
            origin = kalman.State.at_origin(zeros, zeros[0] if self.levels else noise)
            dynamics = kalman.Dynamics(zeros, zeros[0], diffusion, noise)
            states.append(kalman.run(marker, dynamics, origin, self.longest))
        return states


def curve_observations(
    courses: Courses,
    paths: Paths,
    zeros: Float[Array, " n"],
    values: Float[Array, "N m"],
    regressors: Float[Array, "N m columns"],
    first_moments: Float[Array, "m 2"],
) -> tuple[tuple[Ragged, ...], Float[Array, "n m 1+d"], Float[Array, "n m"]]:
    """The first three fields of the likelihood. Times count from `zeros`."""
    lengths, begins = paths.lengths, beginnings(paths)
    times = np.concatenate(paths.times) - zeros.repeat(lengths)
    course, markers = courses.columns(times), []
    lasts, unseen = course[begins + lengths - 1], np.zeros((len(paths), values.shape[1]))
    for c, marker in enumerate(values.T):
        columns = np.vstack([-course[:, c, 1:].T, -regressors[:, c].T, marker - course[:, c, 0]])
        if courses.basis.levels:
            origins = np.minimum(first_times_of(paths) - zeros, 0) - origin_blur(courses.basis)
            markers.append(kalman.observations(times, columns, lengths, origins))
            continue
        # Everything counts from the marker's first value, which is then no observation itself.
        places = np.arange(len(times))
        first = np.minimum.reduceat(np.where(np.isnan(marker), len(times), places), begins)
        missing = first == len(times)
        first = np.where(missing, begins, first)
        level = np.where(missing, first_moments[c, 0], marker[first])
        unseen[:, c] = missing * np.abs(first_moments[c, 1])
        lasts[:, c] -= course[first, c]
        lasts[:, c, 0] += level
        columns -= columns[:, first].repeat(lengths, 1)
        columns[-1, first] = np.nan
        later = np.maximum(times, times[first].repeat(lengths))
        markers.append(kalman.observations(later, columns, lengths, times[first]))
    return tuple(markers), lasts, unseen
