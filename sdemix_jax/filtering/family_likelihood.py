"""The likelihood of a curve or a linear SDE whose values are not normal or are censored, or whose
paths end in an event.

It works in NumPy only. Every pair of a subject and a parameter set is run as a path of its own,
with its markers end to end.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ..base.runs import begins_of
from ..mixture import linalg
from ..mixture.linalg import Array
from ..sde.equation import Linear
from ..sde.family import Family
from ..sde.first_values import START_BLUR
from ..sde.hazard import Hazard
from ..sde.tilted_moments import Cavity, Interval
from . import kalman
from .follow_up import AtRisk, rates_at
from .likelihood import STATIC, Likelihood, Quadratic
from .pseudo_observations import Pseudo, System, cavities, gram_of, propagate
from .ragged import Ragged
from .tridiagonal import Chain

_STILL = 1e-30  # A σ below this is 0.


class Points(NamedTuple):
    """The rows of `FamilyLikelihood.points`."""

    lower: Array
    upper: Array
    elapsed: Array  # Since the path began.
    gap: Array  # Since the point before, or else since it began.
    marker: Array
    is_first: Array
    guess: Array  # The pseudo-observation from which to set out,
    relative_variance: Array  # and its variance as a multiple of the noise's.
    covariates: Array  # What they add.
    courses: Float[Array, "rows N"]  # A curve's mean and shapes, and then any regressors.

    @classmethod
    def of(cls, rows: Array) -> "Points":
        return cls._make([*rows[:9], rows[9:]])


def markers_end_to_end(lengths: Int[Array, " n"], m: int) -> Int[Array, " Nm"]:
    """The order of `Points`, as places in a flattened (N, m) array."""
    owners = np.arange(len(lengths)).repeat(lengths)
    return np.argsort((owners[:, None] * m + np.arange(m)).ravel(), kind="stable")


class _Paths(NamedTuple):
    """With the linear parameters at their given values."""

    system: System
    design: Float[Array, "linear N"]  # How they move each state.
    points: Points
    family: Family

    def guess(self) -> Pseudo:
        return Pseudo(self.points.guess, self.points.relative_variance * self.system.noise)

    def totals(self, terms: Float[Array, " N"]) -> Array:
        return np.add.reduceat(terms, begins_of(self.system.lengths))

    def varying(self, loading: Float[Array, "nG linear z"]) -> System:
        """With the linear parameters moved by loading · z."""
        rows, lengths = [], self.system.lengths
        for column in loading.transpose(2, 1, 0):
            if len(used := np.flatnonzero(column.any(1))):
                rows.append(sum(column[j].repeat(lengths) * self.design[j] for j in used))
        return self.system._replace(loading=np.reshape(rows, (-1, self.design.shape[1])))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyLikelihood(Likelihood):
    points: Ragged
    log_jacobian: Float[Array, " n"]
    wandering: Float[Array, " m"]  # As in `Courses`.
    least_noise: Float[Array, " m"]  # A variance that is nothing beside that of the values.
    family: Family = field(metadata=STATIC)
    transition: Linear = field(metadata=STATIC)
    copies: int = field(metadata=STATIC)  # Of an SDE's effects: one for each coordinate.
    stationary: bool = field(metadata=STATIC)
    given_first: bool = field(metadata=STATIC)  # Whether first values are conditioned on.
    hazard: Hazard | None = field(metadata=STATIC)
    follow_up: Ragged | None  # The rows of a `Timeline`, in the order of `points`.

    @property
    def skewed(self) -> tuple[int, ...]:
        if self.nonlinear and self._is_nearly_normal:  # Windows along all would take minutes.
            return self.nonlinear
        return (*self.nonlinear, *(j for j in self.linear if j in self.random))

    @property
    def cost(self) -> int:
        return int(2 * self.points.lengths.mean())

    @property
    def can_use_quadrature(self) -> bool:
        """Under heavy tails a posterior may have several modes, which nodes would miss."""
        is_simple = not (self.nonlinear or self.family.expects_strays)
        return is_simple and not self._is_nearly_normal and self._is_still and len(self.random) <= 2

    @property
    def _is_nearly_normal(self) -> bool:
        """Normal values with events: the follow-up bends their likelihood only a little."""
        return bool(self.hazard) and self.family.is_gaussian

    @property
    def _is_still(self) -> bool:
        return not self.given_first and bool((self.layout.sigma(self.known) < _STILL).all())

    def take(self, index: Array) -> Self:
        follow_up = self.follow_up and self.follow_up.take(index)
        return self._take(
            index, "log_jacobian", points=self.points.take(index), follow_up=follow_up
        )

    def quadratic(self, parameters: Array) -> Quadratic:
        """Of the first guess at the pseudo-observations, and up to a constant."""
        paths = self._paths(parameters)
        return self._quadratic(parameters, paths, paths.guess(), 0.0)

    def quadratic_near(self, parameters: Array, loading: Array) -> Callable[[Array], Quadratic]:
        """Pseudo-observations that agree make log Z stationary, so the copies can share them."""
        paths, size = self._paths(parameters), parameters.shape[1]
        pseudo, cavity, masses = self._propagated(paths, loading[:, 0].repeat(size, 0))
        centre = self._quadratic(parameters, paths, pseudo, masses - cavity.log_height())
        gains_under = paths.system.at_risk and paths.system.at_risk.gains(cavity)

        def one(moved: Array) -> Quadratic:
            is_moved = (moved != parameters).any((0, 1))
            if not is_moved.any():
                return centre
            if gains_under and is_moved[self.layout.of_hazard].any():  # No state moves with those.
                gains = paths.totals(gains_under(self._at_risk(moved)))
                return centre._replace(maximum=centre.maximum + gains.reshape(-1, size))
            own, found = self._paths(moved), masses
            if own.family != paths.family or not np.array_equal(
                own.system.noise, paths.system.noise
            ):
                found = own.system.tilted(own.family, cavity).log_mass
            return self._quadratic(moved, own, pseudo, found - cavity.log_height())

        def quadratic(copies: Array) -> Quadratic:
            return linalg.concatenated(
                list(map(one, np.split(copies, copies.shape[1] // size, 1))), 1
            )

        return quadratic

    def log_densities(self, parameters: Array) -> Array:
        if self.nonlinear or not self._is_still:
            known = np.zeros((len(parameters), 1, len(self.linear), 0))
            return self.quadratic_near(parameters, known)(parameters).value()
        # The parameter sets differ only in what is linear, and they settle every state.
        paths = self._paths(parameters[:, :1])
        moves = (parameters - parameters[:, :1])[..., list(self.linear)].T
        states, lengths = paths.system.offset, paths.system.lengths
        for move, row in zip(moves, paths.design, strict=True):
            states = states + move.repeat(lengths, 1) * row
        terms = paths.system.log_densities(paths.family, states)
        return paths.totals(terms.T) + self.log_jacobian[:, None]

    def settled(
        self, parameters: Float[Array, "n P"], loading: Array
    ) -> tuple[Self, Cavity, Float[Array, " N"]]:
        """With the pseudo-observations that agree there as its first guess; their cavities; and the
        variance of the noise."""
        paths = self._paths(parameters[:, None])
        pseudo, cavity, _ = self._propagated(paths, loading[:, 0])
        points = paths.points._replace(
            guess=pseudo.values, relative_variance=pseudo.variances / paths.system.noise
        )
        settled = replace(self, points=self.points._replace(points=np.vstack(points)))
        return settled, cavity, paths.system.noise

    def last_state(self, parameters: Array) -> tuple[Array, Array]:
        """Each subject's parameter sets are taken for draws from its posterior."""
        centre = parameters.mean(1)
        offsets = (parameters - centre[:, None])[..., list(self.linear)]
        spread = linalg.transpose(offsets) @ offsets / offsets.shape[1]
        # One set of pseudo-observations serves all draws. Under the posterior it is a little blunt.
        settled = self.settled(centre, linalg.cholesky(spread, 1e-12)[:, None])[0]
        paths = settled._paths(parameters)  # noqa: SLF001
        pseudo, lasts = paths.guess(), np.flatnonzero(np.roll(paths.points.is_first, -1))
        cavity = cavities(paths.system, pseudo)
        mean = (cavity.mean + cavity.variance * cavity.slope - paths.points.covariates)[lasts]
        variance = (cavity.variance * pseudo.variances * cavity.curvature)[lasts]
        shape = *parameters.shape[:2], -1
        return mean.reshape(shape), variance.reshape(*shape, 1) * np.eye(self.layout.states)

    def _propagated(self, paths: _Paths, loading: Array) -> tuple[Pseudo, Cavity, Array]:
        return propagate(paths.varying(loading), paths.family, paths.guess())

    def _constants(self, parameters: Array, paths: _Paths, terms: Array) -> Float[Array, "n G"]:
        """The sums of the terms, with the Jacobian, and given the first values if they are."""
        if self.given_first:
            (firsts,), system = np.nonzero(paths.points.is_first), paths.system
            seen = Interval(*(end[firsts] for end in system.seen))
            start = Cavity(system.offset[firsts], system.chain.added[firsts])
            terms = terms + np.zeros(len(system.offset))
            terms[firsts] -= paths.family.marginal(seen, start, system.noise[firsts]).log_mass
        return paths.totals(terms).reshape(parameters.shape[:2]) + self.log_jacobian[:, None]

    def _quadratic(
        self, parameters: Array, paths: _Paths, pseudo: Pseudo, terms: Array
    ) -> Quadratic:
        columns = np.vstack([-paths.design, pseudo.values - paths.system.offset])
        solved = paths.system.chain.solve(pseudo.variances, columns)
        gram = gram_of(columns, solved.columns, paths.system.lengths)
        constants = self._constants(parameters, paths, terms - 0.5 * np.log(solved.variances))
        gram = gram.reshape(*parameters.shape[:2], *gram.shape[1:])
        return Quadratic.from_gram(gram, constants, np.zeros(len(self.linear)))

    def _coefficients(self, effects: Array, sigma: Array) -> Float[Array, "2 nG m"]:
        """α and β of each marker."""
        own = linalg.transpose(effects.reshape(len(effects), -1, self.copies))
        zeros = np.zeros((len(effects), self.layout.states))
        return np.array([a + zeros for a in self.transition.coefficients(own, sigma[:, None])])

    def _at_risk(self, parameters: Float[Array, "n G P"]) -> AtRisk | None:
        if self.hazard is None or self.follow_up is None:
            return None
        (n, size, _), layout = parameters.shape, self.layout
        free, changes = np.split(parameters[0, 0, layout.of_hazard], [layout.hazard_parameters])
        hazard = self.hazard.at(free)
        rows = self.follow_up._replace(points=rates_at(self.follow_up.points, hazard, changes))
        rows = rows if size == 1 else rows.take(np.arange(n).repeat(size))
        return AtRisk.of(rows.points, hazard.association)

    def _paths(self, parameters: Float[Array, "n G P"]) -> _Paths:
        (n, size, _), layout = parameters.shape, self.layout
        ragged = self.points if size == 1 else self.points.take(np.arange(n).repeat(size))
        points, flat = Points.of(ragged.points), self.shifted(parameters).reshape(n * size, -1)
        lengths = (ragged.lengths // layout.states).repeat(layout.states)

        def spread(each: Array) -> Array:
            """From a value for each path, or each marker, or both, to one for each point."""
            return np.broadcast_to(each, (n * size, layout.states)).ravel().repeat(lengths)

        effects, sigma = flat[:, : layout.effects], layout.sigma(flat)
        alpha, rate = self._coefficients(effects, sigma)
        diffusion = (np.where(sigma < _STILL, 0.0, sigma)[:, None] * self.wandering) ** 2
        first_mean, first_variance = self.first_moments[..., 0], np.abs(self.first_moments[..., 1])
        rates = spread(rate)
        kept, push, _ = kalman.transition(rates, points.elapsed)
        start, variance = 0.0, START_BLUR**2 * first_variance * (diffusion > 0)
        if self.stationary:
            # With no equilibrium the likelihood is 0, which a tiny rate comes close to.
            rate = np.maximum(rate, 1e-9 * np.maximum(diffusion / first_variance, 1e-9))
            push, variance = spread(1 / rate), diffusion / (2 * rate)
        elif self.random_start:
            start = flat[:, layout.start]
        elif self.given_first:
            start, variance = first_mean, first_variance

        offset = kept * spread(start) + push * spread(alpha) + points.covariates
        design, linear = np.zeros((len(self.linear), len(offset))), self.linear[: -layout.states]
        given = points.courses  # The rows of the design that need no working out.
        if len(given) > layout.adding:
            offset, given = offset + given[0], given[1:]
        first = len(linear) - len(given)
        for row, j in enumerate(linear[:first]):
            moved = self._coefficients(effects + np.eye(layout.effects)[j], sigma)[0]
            design[row] = push * spread(moved - alpha)
        design[first : len(linear)] = given
        offset += (given * flat[:, list(linear[first:])].T.repeat(ragged.lengths, 1)).sum(0)
        for c in range(layout.states * self.random_start):
            design[c - layout.states] = kept * (points.marker == c)

        decay, _, growth = kalman.transition(rates, points.gap)
        added = growth * spread(diffusion) + points.is_first * decay**2 * spread(variance)
        chain = Chain(decay * (1 - points.is_first) * added.any(), added)
        noise = np.ones(len(offset))
        if not self.family.is_discrete:
            noise = spread(layout.noise_variances(flat) + self.least_noise)
        seen, at_risk = Interval(points.lower, points.upper), self._at_risk(parameters)
        if self.hazard and at_risk:  # A node has no noise, but needs a measure of what is flat.
            noise = np.where(at_risk.is_node, self.hazard.scale**2, noise)
        system = System(seen, noise, offset, design[:0], chain, ragged.lengths, at_risk)
        return _Paths(system, design, points, self.family.at(flat[0, layout.family]))
