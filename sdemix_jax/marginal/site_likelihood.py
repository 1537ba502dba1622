"""The likelihood of a linear process whose rows are not all normal values.

Sites are state: each call sets out from those that it is given, or else from the likelihood's own,
and hands back those that it ends with. They are renewed in NumPy.
"""

import functools
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.families.tilted_moments import Cavity, recentred
from ..model.outcomes.outcome import Law, Outcome
from ..model.parameters import Name, Values, noise_in
from ..model.ragged import Ragged
from ..model.terms import Term
from .hazard_block import HazardBlock
from .likelihood import Expansion, Likelihood, Sites, taken
from .quadratic import STATIC, Quadratic
from .sites import AGREED, Interleaved, Site, System, propagate

_PROPAGATION_ERROR = 0.03
_BEYOND = 20.0  # Room for a hazard and for the error of the sites, in a log density.
_TIGHT = 1e-4  # As `AGREED`, where the sites' response to a small move of the parameters counts.


class Marks(NamedTuple):
    """Of a block's rows."""

    outcomes: Int[Array, " R"]
    places: Int[Array, " R"]  # Of its value in a flattened (N, m) array, or −1.
    first_variances: Float[
        Array, " R"
    ]  # Of the state behind a value that is conditioned on; or NaN.


class _ByRow(dict[Name, Array]):
    """Parameters for each of an outcome's rows, as they are asked for."""

    def __init__(self, p: Values, lengths: Array) -> None:
        self.p, self.lengths = p, lengths

    def __missing__(self, name: Name) -> Array:
        return self.p[name].repeat(self.lengths, -1).ravel()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SiteLikelihood(Likelihood):
    """Each pair of a parameter set and a subject is a path of its own in the `System`."""

    marks: tuple[Ragged, ...]  # For each block.
    columns: tuple[Ragged, ...]  # For each outcome.
    log_jacobian: Float[Array, " n"]
    outcomes: tuple[Outcome, ...] = field(metadata=STATIC)
    terms: tuple[Term, ...] = field(metadata=STATIC)
    measuring: tuple[int, ...] = field(metadata=STATIC)  # The parameters that move no state.
    is_nearly_normal: bool = field(metadata=STATIC)  # As are normal values with events.
    has_one_mode: bool = field(metadata=STATIC)  # Heavy tails may give a posterior several.
    is_settled_by_theta: bool = field(metadata=STATIC)  # Whether every state is.
    agreed: float = field(metadata=STATIC, default=AGREED)

    @property
    def skewed(self) -> tuple[int, ...]:
        if self.nonlinear and self.is_nearly_normal:  # Windows along all would take minutes.
            return self.nonlinear
        return (*self.nonlinear, *(j for j in self.linear if j in self.random))

    @property
    def cost(self) -> int:
        return int(2 * sum(marks.lengths.mean() for marks in self.marks))

    @property
    def own_error(self) -> float:
        return _PROPAGATION_ERROR if self.is_bent_by_sites else 0.0

    @property
    def can_use_quadrature(self) -> bool:
        is_simple = self.has_one_mode and not (self.nonlinear or self.is_nearly_normal)
        return is_simple and self.is_settled_by_theta and len(self.random) <= 2

    def take(self, index: Array) -> Self:
        return taken(Likelihood.take(self, index), index, "marks", "columns", "log_jacobian")

    def ceiling(self, parameters: Array) -> Array:
        """No value is denser than the peak of normal noise. Under heavy tails, the sites of a path
        that explodes may never agree, and then give any number."""
        if self.has_one_mode:
            return np.inf
        p = self.values(parameters)[0]
        noises = (noise_in(p, name) for each in self.blocks for name in each.noises)
        peak = -np.log(np.sqrt(2 * np.pi) * functools.reduce(np.minimum, noises) + 1e-300).T
        values = (self.steps + len(self.first_moments))[:, None]
        return values * np.maximum(peak, 0) + np.maximum(self.log_jacobian, 0)[:, None] + _BEYOND

    def for_differences(self) -> Self:
        return replace(self, agreed=_TIGHT)

    def quadratic(self, parameters: Array) -> Quadratic:
        """With its own sites held, and up to a constant."""
        system, design = self.system(parameters)
        return self._quadratic(system, design, self._flat(self.sites, system), 0.0)

    def near(self, parameters: Array, loading: Array, sites: Sites) -> Expansion:
        """Sites that agree make log Z stationary, so the copies can share them (Seeger 2005)."""
        if self.is_settled_by_theta and not self.linear:  # There is nothing to integrate.
            return Expansion(partial(self._without_sites, parameters.shape[1]), self.sites)
        (system, design), size = self.system(parameters), parameters.shape[1]
        found, cavity, masses = self.propagated(system, design, loading, sites)
        terms = masses - cavity.log_height()
        centre, given = self._quadratic(system, design, found, terms), self._given_firsts(system)
        gains_under = system.law.gains(cavity, masses)

        def one(moved: Array) -> Quadratic:
            places = set(np.flatnonzero((moved != parameters).any((0, 1))).tolist())
            if not places:
                return centre
            if places <= set(self.measuring):
                own = system._replace(law=self.law(moved))
                gains = self._by_subject(own.totals(gains_under(own.law)))
                return centre._replace(
                    maximum=centre.maximum + gains + given - self._given_firsts(own)
                )
            own, moved_design = self.system(moved)
            return self._quadratic(own, moved_design, found, terms + gains_under(own.law))

        def quadratic(copies: Array) -> Quadratic:
            each = np.split(copies, copies.shape[1] // size, 1)
            return linalg.concatenated(list(map(one, each)), 1)

        # A wild trial must not spoil the next one.
        renewed = np.array([found.values, found.variances / system.law.scale])
        if not (is_sound := np.isfinite(renewed).all(0)).all():
            renewed = np.where(is_sound, renewed, [[0.0], [1.0]])
        return Expansion(quadratic, self.by_block(renewed, size))

    def _without_sites(self, size: int, copies: Array) -> Quadratic:
        def one(parameters: Array) -> Array:
            system = self.system(parameters)[0]
            return self._by_subject(system.totals(system.law.log_density(system.offset[None])[0]))

        found = np.hstack(list(map(one, np.split(copies, copies.shape[1] // size, 1))))
        found, nothing = found + self.log_jacobian[:, None], np.zeros((*found.shape, 0, 0))
        return Quadratic(found, nothing.sum(-1), nothing)

    def log_densities(self, parameters: Array) -> Array:
        if self.nonlinear or not self.is_settled_by_theta:
            known = np.zeros((len(parameters), 1, len(self.linear), 0))
            return self.near(parameters, known, ()).quadratic(parameters).value()
        # The parameter sets differ only in what is linear.
        system, design = self.system(parameters[:, :1])
        moves, states = (parameters - parameters[:, :1])[..., list(self.linear)].T, system.offset
        for move, row in zip(moves, design, strict=True):
            states = states + system.spread(move) * row
        return system.totals(system.law.log_density(states)).T + self.log_jacobian[:, None]

    def left_out(self, parameters: Float[Array, "n P"], loading: Array) -> tuple[Ragged, ...]:
        """For each block (5, 1, R): its rows' cavities, and their noises' variances."""
        system, design = self.system(parameters[:, None])
        cavity = self.propagated(system, design, loading, ())[1]
        return self.by_block(np.array([*cavity, system.law.scale]), 1)

    def held(self, sites: Site) -> Likelihood:
        """With these sites as normal values. JAX can trace and differentiate it."""
        if isinstance(self.blocks[-1], HazardBlock):
            raise ValueError(
                "What is shared cannot be varied where a hazard depends on several markers. Leave "
                "out `shared`, or fit one marker with the events."
            )
        blocks, each = [], self.by_block(np.array(sites), 1)
        for block, (((values,), (variances,)), _, _) in zip(self.blocks, each, strict=True):
            row = block.rows.points
            observed = np.vstack([row.observed[:-1], row.observed[-1] + values])
            rows = block.rows._replace(points=row._replace(weight=1 / variances, observed=observed))
            blocks.append(replace(block, rows=rows, noises=()))
        common = {each.name: getattr(self, each.name) for each in fields(Likelihood)}
        return replace(Likelihood(**common), blocks=tuple(blocks), sites=())

    def gaussian_near(self, parameters: Array) -> Likelihood:
        """One set of sites serves all the draws. Under the posterior it is a little blunt."""
        centre = parameters.mean(1)
        offsets = (parameters - centre[:, None])[..., list(self.linear)]
        spread = linalg.transpose(offsets) @ offsets / offsets.shape[1]
        loading = linalg.cholesky(spread, 1e-12)[:, None]
        sites = self.propagated(*self.system(centre[:, None]), loading, ())[0]
        return self.held(sites)

    def law(self, parameters: Array) -> Law:
        (p, vectors), size = self.values(parameters), parameters.shape[1]
        common = self.layout.values(vectors[0, 0])
        laws = [
            outcome.law(np.tile(own.points, size), self.terms, common, _ByRow(p, own.lengths))
            for outcome, own in zip(self.outcomes, self.columns, strict=True)
        ]
        return laws[0] if len(laws) == 1 else Interleaved(laws, self._marked("outcomes", size))

    def _marked(self, name: str, size: int) -> Array:
        return np.concatenate([np.tile(getattr(marks.points, name), size) for marks in self.marks])

    def system(self, parameters: Array) -> tuple[System, Float[Array, "linear R"]]:
        """With the linear parameters at their given values; and how they move each state."""
        given, parts = self.values(parameters), []
        for block in self.blocks:
            chain, offset, design = block.unrolled(*given)
            if block.columns != self.linear:
                design = np.equal.outer(self.linear, block.columns) @ design
            parts.append((chain, offset, design))
        chain, offset, design = parts[0] if len(parts) == 1 else linalg.concatenated(parts, -1)
        lengths = np.tile([marks.lengths for marks in self.marks], parameters.shape[1])
        return System(self.law(parameters), offset, design[:0], chain, lengths), design

    def _flat(self, sites: Sites, system: System) -> Site:
        """Where they were kept for other nodes, those of the middle one serve all."""
        size, parts = system.lengths.shape[1] // len(self.known), []
        for each, _, _ in sites:
            nodes = each.shape[1]
            parts.append(
                each.reshape(2, -1) if nodes == size else np.tile(each[:, nodes // 2], size)
            )
        values, ratios = np.concatenate(parts, 1)
        return Site(values, ratios * system.law.scale)

    def by_block(self, flat: Float[Array, "fields R"], size: int) -> tuple[Ragged, ...]:
        cuts = np.cumsum([size * marks.lengths.sum() for marks in self.marks[:-1]], dtype=int)
        each = zip(self.marks, np.split(flat, cuts, 1), strict=True)
        return tuple(marks._replace(points=a.reshape(len(a), size, -1)) for marks, a in each)

    def _by_subject(self, each: Float[Array, "paths ..."]) -> Float[Array, "n G ..."]:
        return each.reshape(-1, len(self.known), *each.shape[1:]).swapaxes(0, 1)

    def propagated(
        self, system: System, design: Array, loading: Array, sites: Sites
    ) -> tuple[Site, Cavity, Array]:
        """With the linear parameters moved by loading · z."""
        rows, size = [], system.lengths.shape[1] // len(self.known)
        for column in np.tile(loading[:, 0].T, size):
            if len(used := np.flatnonzero(column.any(1))):
                rows.append(sum(system.spread(column[j]) * design[j] for j in used))
        varying = system._replace(loading=np.reshape(rows, (-1, len(system.offset))))
        return propagate(varying, self._flat(sites or self.sites, system), self.agreed)

    def _given_firsts(self, system: System) -> Array:
        """The log masses of the values that are conditioned on."""
        if all(np.isnan(marks.points.first_variances).all() for marks in self.marks):
            return np.zeros(())
        variances = self._marked("first_variances", system.lengths.shape[1] // len(self.known))
        terms, firsts = np.zeros(len(variances)), np.flatnonzero(~np.isnan(variances))
        start = Cavity(system.offset[firsts], variances[firsts])
        terms[firsts] = recentred(system.law.take(firsts).tilted, start).log_mass
        return self._by_subject(system.totals(terms))

    def _quadratic(self, system: System, design: Array, sites: Site, terms: Array) -> Quadratic:
        solved, gram = system.solve(sites, -design)
        constants = self._by_subject(system.totals(terms - 0.5 * np.log(solved.variances)))
        constants = constants + self.log_jacobian[:, None] - self._given_firsts(system)
        return Quadratic.from_gram(self._by_subject(gram), constants, np.zeros(len(design)))
