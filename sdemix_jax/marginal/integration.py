"""The exact likelihood integrated over a normal: ∫ Lᵢ(θ) N(θ; μ, Ω) dθ.

Write θ = μ + Lz, with the k nonlinear parameters first. The last entries of z are integrated in
closed form, and the first k by one of the `rules` around each subject's own mode. Nothing inverts
Ω, so a component may be as narrow as it likes.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.likelihood import effect_given_component, log_weights, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..model.model import Reference
from .likelihood import Likelihood, Sites
from .rules import AFFORDED, MANY, PRECISE, Mode, node_count, nodes_around, spread_points
from .subject_batches import in_batches

IMPOSSIBLE = -1e20  # A log density below this stands for a likelihood of 0, or an undefined one.
_STENCIL = 0.5  # In posterior sds.
_MOST_STEPS = 30
_FOLLOWED = 5.0  # A larger change of a normal, in its sds, would magnify the errors of a mode.
_SCANNED_WIDTH = 0.2  # Of the first stencil after a scan, in the population's sds.
_SCANT = 0.1  # An effective size, as a share of the draws.
_MOST_MATCHES = 6


class Component(NamedTuple):
    """Each subject's parameters are mean + loading · z. Shared ones have no loading."""

    mean: Float[Array, "n P"]
    loading: Float[Array, "n P z"]
    near: Mode | None = None  # From where to search for the mode.
    sites: Sites = ()  # From which to renew them, if not from the likelihood's own.

    def take(self, index: Any) -> "Component":
        near = self.near and Mode(self.near.centre[index], self.near.root[index])
        return Component(
            self.mean[index],
            self.loading[index],
            near,
            tuple(each.take(index) for each in self.sites),
        )

    def linear_loading(self, likelihood: Likelihood) -> Float[Array, "n 1 linear linear"]:
        """Of the linear parameters, on the entries of z that are integrated in closed form."""
        return self.loading[:, None, np.array(likelihood.linear, int), len(likelihood.nonlinear) :]


def embedded(likelihood: Likelihood, mean: Array, loading: Array) -> Component:
    """From θ's mean (d,) and loading (d, z), or one of each for every subject."""
    n, size = likelihood.known.shape
    embedding = np.eye(size)[:, list(likelihood.random)]
    loading = np.matmul(embedding, loading)
    loading = np.broadcast_to(loading, (n, *loading.shape[-2:]))
    return Component(likelihood.known + mean @ embedding.T, loading)


def selection(likelihood: Likelihood) -> Float[Array, "z d"]:
    """Which entry of θ, if any, each entry of z stands for."""
    return 1.0 * np.equal.outer(likelihood.nonlinear + likelihood.linear, likelihood.random)


def loading_of(likelihood: Likelihood, covariance: Float[Array, "d d"]) -> Float[Array, "d z"]:
    chosen = selection(likelihood)
    return chosen.T @ linalg.cholesky(chosen @ covariance @ chosen.T, 1e-14)


def guided(likelihood: Likelihood, normal: Component, guide: Evidence | None) -> Component:
    """With the mode that each subject's one factor leads to expect, which halves the search."""
    if guide is None or not (k := len(likelihood.nonlinear)):
        return normal
    random, used = list(likelihood.random), selection(likelihood).any(1)
    seen = linalg.matmul(guide.root, normal.loading[:, random][..., used])
    residual = guide.y - linalg.matvec(guide.root, normal.mean[:, random])
    nothing, identity = np.zeros(len(random)), np.eye(len(random))
    centre, root = effect_given_component(Evidence(seen, residual), nothing, identity)
    back = linalg.invert_lower(linalg.cholesky(linalg.sandwich(root[:, :k], identity)))
    centre, precision = centre[:, :k], linalg.matmul(linalg.transpose(back), back)
    return normal._replace(near=Mode(centre, _width(precision)))


def with_modes_moved(likelihood: Likelihood, before: Component, normal: Component) -> Component:
    """With its `near` moved from under the normal `before`, so each path says the same of θ."""
    assert normal.near is not None
    nonlinear, unit = list(likelihood.nonlinear), np.eye(k := len(likelihood.nonlinear))
    back = linalg.invert_lower(before.loading[0, nonlinear, :k])
    turn = back @ normal.loading[0, nonlinear, :k]
    shift = back @ (normal.mean - before.mean)[0, nonlinear]
    if not (k and np.abs(np.c_[turn, shift]).max() < _FOLLOWED):
        return normal
    back = linalg.invert_lower(linalg.transpose(normal.near.root))
    precision = linalg.matmul(back, linalg.transpose(back))
    pull = (linalg.matvec(precision, normal.near.centre - shift) + shift) @ turn
    root = _width(unit + turn.T @ (precision - unit) @ turn)
    return normal._replace(near=Mode(linalg.matvec(root @ linalg.transpose(root), pull), root))


def component(
    likelihood: Likelihood, mean: Array, covariance: Array, guide: Evidence | None = None
) -> Component:
    return guided(likelihood, embedded(likelihood, mean, loading_of(likelihood, covariance)), guide)


class Conditional(NamedTuple):
    """The likelihood at each node, whose residuals have the covariance lower · lowerᵀ."""

    log_density: Float[Array, "n G"]  # With the linear parameters integrated out.
    residual: Float[Array, "n G q"]  # Whitened.
    design: Float[Array, "n G q linear"]
    lower: Float[Array, "n G q q"]
    sites: Sites = ()

    def white_design(self) -> Array:
        return linalg.solve_lower(self.lower, self.design)


def parameters_for(normal: Component, z: Float[Array, "n G k"]) -> Float[Array, "n G P"]:
    """From the nonlinear entries of z."""

    def entry(j: int) -> Array:
        moves = (normal.loading[:, None, j, a] * z[..., a] for a in range(z.shape[-1]))
        return sum(moves, normal.mean[:, None, j])

    return linalg.stack([entry(j) for j in range(normal.mean.shape[-1])])


def conditional(
    likelihood: Likelihood, normal: Component, parameters: Array, copies: Array = None
) -> Conditional:
    """At the parameters; or at `copies` of them, each slightly moved, which lie side by side."""
    quadratic, sites = likelihood.near(parameters, normal.linear_loading(likelihood), normal.sites)
    maximum, residual, design = quadratic(asked := parameters if copies is None else copies)
    lower = np.eye(residual.shape[-1])[None, None]
    if len(likelihood.random) > len(likelihood.nonlinear):  # Else there is nothing to integrate.
        seen = linalg.matmul(design, normal.linear_loading(likelihood))
        lower = linalg.cholesky(lower + linalg.matmul(seen, linalg.transpose(seen)))
        residual = linalg.solve_lower(lower, residual[..., None])[..., 0]
    volume = np.log(np.maximum(linalg.diagonal(lower), 1.0)).sum(-1)
    found = maximum - volume - 0.5 * (residual**2).sum(-1) + likelihood.log_window(asked)
    is_sound = np.isfinite(found) & (found < likelihood.ceiling(asked))
    return Conditional(np.where(is_sound, found, -1e30), residual, design, lower, sites)


class _Ascent(NamedTuple):
    best: Array  # The best place so far.
    height: Array
    step: Array
    root: Array
    moving: Array


@cache
def _stencil(k: int) -> tuple[Array, Array, Array]:
    """A stencil, centre first, and the weights that give the slope and the curvature from it."""
    corners = itertools.product((0, 1, -1), repeat=k)
    places = _STENCIL * np.array([p for p in corners if np.count_nonzero(p) <= 2])
    squares = -0.5 * linalg.outer(places, places).reshape(len(places), -1)
    weights = np.linalg.pinv(np.column_stack([np.ones(len(places)), places, squares]))
    return places, weights[1 : 1 + k].T, weights[1 + k :].T


def _width(curvature: Array) -> Array:
    """A mode's root. Where the posterior is not concave it is given about the prior's width."""
    if curvature.shape[-1] == 1:
        return 1 / np.sqrt(np.clip(np.nan_to_num(curvature), 0.5, 1e20))
    values, vectors = np.linalg.eigh(curvature)
    values = np.clip(values, np.maximum(0.5, 1e-10 * values[:, -1:]), 1e20)
    precision = linalg.matmul(vectors * values[:, None], linalg.transpose(vectors))
    return linalg.transpose(linalg.invert_lower(linalg.cholesky(precision)))


def _newton(likelihood: Likelihood, normal: Component, ascent: _Ascent) -> _Ascent:
    """One step uphill, or a shorter try if the last one went down."""
    k = ascent.best.shape[-1]
    places, to_slope, to_curvature = _stencil(k)
    here = ascent.best + ascent.step
    z = here[:, None] + linalg.matvec(ascent.root[:, None], places)
    found = conditional(likelihood, normal, parameters_for(normal, z))
    f = found.log_density - 0.5 * (z**2).sum(-1)
    rise, back = f - f[:, :1], linalg.invert_lower(linalg.transpose(ascent.root))
    root = _width(linalg.sandwich(back, (rise @ to_curvature).reshape(-1, k, k)))
    white = linalg.matvec(linalg.transpose(root), linalg.matvec(back, rise @ to_slope))
    resized = np.abs(np.log(linalg.diagonal(root) / linalg.diagonal(ascent.root) + 1e-30)).max(-1)
    better = f[:, 0] >= ascent.height
    tried = np.abs(linalg.matvec(linalg.transpose(back), ascent.step)).max(-1)
    moving = np.where(better, (np.abs(white).max(-1) > 0.3) | (resized > 0.4), tried > 0.3)
    step = linalg.matvec(root, white)
    if likelihood.is_rugged:  # A leap could land on the slope of another mode.
        reach = 0.7 + 0.5 * np.linalg.norm(here, axis=-1, keepdims=True)
        step *= reach / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), reach)
    return _Ascent(
        np.where(better[:, None], here, ascent.best),
        np.maximum(f[:, 0], ascent.height),
        np.where(better[:, None], step, ascent.step / 4),
        np.where(better[:, None, None], root, ascent.root),
        moving,
    )


class _Proposal(NamedTuple):
    mode: Mode
    moving: Array


def _effective_sizes(shares: Float[Array, "*batch G"]) -> Array:
    """As shares of the nodes (Kish 1965)."""
    return 1 / (shares**2).sum(-1) / shares.shape[-1]


def _matched(likelihood: Likelihood, normal: Component, proposal: _Proposal) -> _Proposal:
    """To the posterior's moments, with the weights tempered while few draws count."""
    z, weights = nodes_around(proposal.mode, 1)
    weights += conditional(likelihood, normal, parameters_for(normal, z)).log_density
    shares = normalise(weights)[1]
    is_moving = _effective_sizes(shares) < _SCANT
    for power in (0.5, 0.25, 0.1):
        is_scant = _effective_sizes(shares)[:, None] < _SCANT
        shares = np.where(is_scant, normalise(power * weights)[1], shares)
    centre = (shares[..., None] * z).sum(1)
    offsets = (z - centre[:, None]) * np.sqrt(shares)[..., None]
    root = _width(np.linalg.pinv(linalg.transpose(offsets) @ offsets, hermitian=True))
    return _Proposal(Mode(centre, root), is_moving)


def _while_moving(
    step: Callable[..., Any], most: int, likelihood: Likelihood, normal: Component, state: Any
) -> Any:
    """The step, repeated for those subjects whose `state.moving` is set."""
    state, normal = jax.tree.map(np.copy, state), normal._replace(near=None)
    for _ in range(most):
        if not len(index := np.flatnonzero(state.moving)):
            break
        part = likelihood if state.moving.all() else likelihood.take(index)
        found = step(part, normal.take(index), jax.tree.map(itemgetter(index), state))
        for whole, new in zip(*map(jax.tree.leaves, (state, found)), strict=True):
            whole[index] = new
    return state


def _best_of_scan(likelihood: Likelihood, normal: Component) -> Float[Array, "n k"]:
    places = spread_points(len(likelihood.nonlinear))
    z = np.broadcast_to(places, (len(normal.mean), *places.shape))
    heights = conditional(likelihood, normal, parameters_for(normal, z)).log_density
    return places[(heights - 0.5 * (places**2).sum(-1)).argmax(1)]


def find_mode(likelihood: Likelihood, normal: Component) -> Mode:
    n, k = len(normal.mean), len(likelihood.nonlinear)
    centre, root = normal.near or (np.zeros((n, k)), np.tile(np.eye(k), (n, 1, 1)))
    if not k:
        return Mode(centre, root)
    if likelihood.is_rugged and normal.near is None:
        centre, root = _best_of_scan(likelihood, normal), _SCANNED_WIDTH * root
    everyone = np.ones(n, bool)
    ascent = _Ascent(centre, np.full(n, -np.inf), 0 * centre, root, everyone)
    ascent = _while_moving(_newton, _MOST_STEPS, likelihood, normal, ascent)
    mode = Mode(ascent.best + ascent.step, ascent.root)
    if k < MANY:
        return mode
    proposal = _Proposal(mode, everyone)
    return _while_moving(_matched, _MOST_MATCHES, likelihood, normal, proposal).mode


class Integral(NamedTuple):
    log_density: Float[Array, " n"]
    shares: Float[Array, "n G"]  # The posterior weights of the nodes.
    z: Float[Array, "n G k"]
    nodes: Conditional


def integrate(likelihood: Likelihood, normal: Component, order: int) -> Integral:
    z, weights = nodes_around(find_mode(likelihood, normal), order, likelihood.is_timed)
    found = conditional(likelihood, normal, parameters_for(normal, z))
    return Integral(*normalise(found.log_density + weights), z, found)


def _log_mass(order: int, likelihood: Likelihood, normal: Component) -> Float[Array, " n"]:
    return integrate(likelihood, normal, order).log_density


def log_integral(likelihood: Likelihood, normal: Component, order: int) -> Float[Array, " n"]:
    if likelihood.can_use_quadrature:
        return _log_integral_by_nodes(likelihood, normal, order, AFFORDED)
    nodes = node_count(len(likelihood.nonlinear), order) * likelihood.cost
    return in_batches(partial(_log_mass, order), nodes, likelihood, normal)


def _log_mass_by_nodes(count: int, likelihood: Likelihood, normal: Component) -> Float[Array, " n"]:
    assert normal.near is not None
    z, weights = nodes_around(normal.near, count)
    found = likelihood.log_densities(parameters_for(normal, z)) + weights
    return normalise(np.nan_to_num(found, nan=-1e30, neginf=-1e30))[0]


def _log_integral_by_nodes(
    likelihood: Likelihood, normal: Component, order: int, counts: tuple[int, ...] = PRECISE
) -> Array:
    """With nodes along the linear parameters too, where expectation propagation puts the mass."""
    used, count = selection(likelihood).any(1), counts[min(len(likelihood.random), 4)]
    _, centres, spreads = posterior_moments(likelihood, normal, order)
    modes = Mode(centres[:, used], linalg.cholesky(spreads[:, used][..., used]))
    normal = Component(normal.mean, normal.loading[..., used], modes)
    nodes = node_count(used.sum(), count) * likelihood.cost // 4
    return in_batches(partial(_log_mass_by_nodes, count), nodes, likelihood, normal)


def exact_log_joint(
    likelihood: Likelihood,
    parts: Parts,
    order: int,
    by_nodes: bool = False,
    guide: Evidence | None = None,
) -> Float[Array, "n M"]:
    """log aₖ + log ∫ Lᵢ dN(μₖ, Ωₖ), with all constants.

    `by_nodes` also removes the small error that a family leaves in the linear parameters.
    """
    is_skewed = by_nodes and likelihood.is_bent_by_sites
    integral = _log_integral_by_nodes if is_skewed else log_integral
    normals = (component(likelihood, *moments, guide) for moments in zip(*parts[1:], strict=True))
    log_densities = [integral(likelihood, normal, order) for normal in normals]
    return np.transpose(log_densities) + log_weights(parts[0])


def _moments(order: int, likelihood: Likelihood, normal: Component) -> tuple[Array, Array, Array]:
    found, k = integrate(likelihood, normal, order), len(likelihood.nonlinear)
    seen = linalg.matmul(found.nodes.white_design(), normal.linear_loading(likelihood))
    seen = np.nan_to_num(seen, posinf=0, neginf=0)
    residual = np.nan_to_num(found.nodes.residual, posinf=0, neginf=0)
    z = np.concatenate([found.z, linalg.matvec(linalg.transpose(seen), residual)], -1)
    mean = np.einsum("ng,nga->na", found.shares, z)
    offsets = (z - mean[:, None]) * np.sqrt(found.shares)[..., None]
    covariance = linalg.transpose(offsets) @ offsets
    gram = linalg.matmul(linalg.transpose(seen), seen)
    explained = np.einsum("ng,ngab->nab", found.shares, gram)
    covariance[:, k:, k:] += np.eye(len(likelihood.linear)) - explained
    return found.log_density, mean, covariance


def posterior_moments(
    likelihood: Likelihood, normal: Component, order: int
) -> tuple[Float[Array, " n"], Float[Array, "n z"], Float[Array, "n z z"]]:
    """The log integral, and the posterior mean and covariance of z."""
    nodes = node_count(len(likelihood.nonlinear), order) * likelihood.cost
    return in_batches(partial(_moments, order), nodes, likelihood, normal)


def _sites_at_mode(likelihood: Likelihood, normal: Component) -> Sites:
    at_mode = parameters_for(normal, find_mode(likelihood, normal).centre[:, None])
    return likelihood.near(at_mode, normal.linear_loading(likelihood), ()).sites


def with_settled_sites(likelihood: Likelihood, reference: Reference | None) -> Likelihood:
    """With those that agree in the population, from which every later integral then sets out."""
    if not likelihood.sites or reference is None:
        return likelihood
    normal = component(likelihood, reference.mean, reference.covariance)
    return replace(
        likelihood, sites=in_batches(_sites_at_mode, likelihood.cost, likelihood, normal)
    )


def _sizes(likelihood: Likelihood, normal: Component) -> Float[Array, " n"]:
    return _effective_sizes(integrate(likelihood, normal, 1).shares)


def has_scant_draws(likelihood: Likelihood, reference: Reference) -> Bool[Array, " n"]:
    """The subjects whose importance sampling rests on too few draws to be trusted."""
    if len(likelihood.nonlinear) < MANY:
        return np.zeros(len(likelihood.known), bool)
    normal = component(likelihood, reference.mean, reference.covariance)
    return ~(
        in_batches(_sizes, node_count(MANY, 1) * likelihood.cost, likelihood, normal) >= _SCANT
    )
