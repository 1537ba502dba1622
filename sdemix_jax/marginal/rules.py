"""The nodes of an integral around a mode: Gauss–Hermite's for a few parameters, a grid where more
nodes are asked for, and fixed draws for importance sampling of many."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..mixture import linalg
from ..mixture.linalg import Array
from .likelihood import Likelihood

_STRETCHED = 15  # Nodes along a coordinate, from which they are not Gauss–Hermite's.
_NEARLY_NORMAL = 5  # Nodes that suffice for such a posterior.
MANY = 5  # Nonlinear parameters, from which a product rule is too dear.
_DRAWS = 512, 2048  # In their place: usually, and where precision is asked for.
# They are Student's t, a little wider than the posterior. Normal ones miss the ends of a bent
# ridge, and give too low a likelihood with no sign of it in their effective size.
_TAILS, _WIDENED = 10.0, 1.15
PRECISE = (1, 29, 17, 7, 4)  # Nodes along each parameter, by how many need them.
AFFORDED = (1, 11, 6)  # Likewise, where they only correct expectation propagation.
_USUAL, _ROUGH = (1, 9, 7, 4, 3), (1, 5, 4, 3, 3)


class Mode(NamedTuple):
    """Each subject's posterior in the nonlinear entries of z is about N(centre, root · rootᵀ)."""

    centre: Float[Array, "n k"]
    root: Float[Array, "n k k"]  # Upper triangular.


def _sobol_nodes(k: int, count: int) -> tuple[Array, Array]:
    """Fixed draws in mirrored pairs, whose weights integrate a standard normal exactly."""
    from scipy.stats import qmc  # Slow to import.

    radii, *others = qmc.Sobol(1 + k, seed=0).random(count // 2).T
    half = (special.ndtri(others) / np.sqrt(special.chdtri(_TAILS, radii) / _TAILS)).T
    squares = np.tile((half**2).sum(-1), 2)
    weights = (_TAILS + k) / 2 * np.log1p(squares / _TAILS)
    total = special.logsumexp(weights - _WIDENED**2 * squares / 2)
    return _WIDENED * np.r_[half, -half], weights - total


@cache
def spread_points(k: int) -> Float[Array, "31 k"]:
    """A lattice over a standard normal and a little beyond, with its centre (Korobov 1959)."""
    shares = (np.outer(np.arange(31), 12 ** np.arange(k) % 31) / 31 + 0.5) % 1
    return 1.3 * special.ndtri(shares)


@cache
def _nodes(k: int, order: int) -> tuple[Array, Array]:
    """Nodes (G, k) and their log weights against Lebesgue measure, less k/2 · log 2π."""
    if k >= MANY:
        return _sobol_nodes(k, _DRAWS[order >= PRECISE[-1]])
    grid = np.array(list(itertools.product(range(order), repeat=k)), int)
    if order >= _STRETCHED:
        # Trapezoids that widen outwards also follow a tail that flattens out or bends away.
        t, step = np.linspace(-1, 1, order, retstep=True)
        reach = np.sqrt(order) / 1.7
        x, widths = 2.2 * np.sinh(reach * t), 2.2 * reach * step * np.cosh(reach * t)
        kept = (t[grid] ** 2).sum(-1) <= 1.2
        return x[grid[kept]], np.log(widths[grid[kept]] / np.sqrt(2 * np.pi)).sum(-1)
    if order == 3 and k > 2:  # Of the same degree, with a third of the nodes (Stroud 1971).
        nodes, off = np.sqrt(3) * (grid - 1), np.count_nonzero(grid - 1, axis=1)
        weights = np.array([k * k - 7 * k + 18, 4 - k, 0.5, 0, 0])[off] / 18
        nodes, weights = nodes[weights > 0], weights[weights > 0]
        return nodes, np.log(weights) + 0.5 * (nodes**2).sum(-1)
    x, w = np.polynomial.hermite_e.hermegauss(order)
    nodes, weights = x[grid], (w / w.sum())[grid].prod(-1)
    kept = weights > 1e-3 * weights.max() * (w.min() / w.max())  # Not the far corners.
    return nodes[kept], np.log(weights[kept]) + 0.5 * (nodes[kept] ** 2).sum(-1)


@cache
def far_reaching_nodes(k: int, first: int, others: int) -> tuple[Array, Array]:
    """As `_nodes`, with more along the first parameter: for a plateau there, or a second mode."""
    if k == 1:
        return _nodes(1, first)
    (line, widths), (rest, weights) = _nodes(1, first), _nodes(k - 1, others)
    nodes = np.column_stack([line.repeat(len(rest)), np.tile(rest, (len(line), 1))])
    return nodes, np.add.outer(widths, weights).ravel()


def node_count(k: int, order: int) -> int:
    return order**k if k < 3 else len(_nodes(k, order)[0])


def nodes_around(
    mode: Mode, order: int, reaches_far: bool = False
) -> tuple[Float[Array, "n G k"], Float[Array, "n G"]]:
    """`order` along each nonlinear parameter, and their log weights under N(0, I).

    Low orders are for posteriors that are nearly normal, and never reach far.
    """
    k = mode.centre.shape[-1]
    if not k:
        return mode.centre[:, None], np.zeros((len(mode.centre), 1))
    nodes, weights = _nodes(k, order)
    if reaches_far and order > _NEARLY_NORMAL:
        nodes, weights = far_reaching_nodes(
            k, *((2 * order + 3, 3) if order < _STRETCHED else (order + 6, 5))
        )
    z = mode.centre[:, None] + linalg.matvec(mode.root[:, None], nodes)
    volume = np.log(linalg.diagonal(mode.root)).sum(-1, keepdims=True)
    return z, weights + volume - 0.5 * (z**2).sum(-1)


def order_for(likelihood: Likelihood, precise: bool = False, rough: bool = False) -> int:
    """Nodes along each nonlinear parameter, by how many there are.

    Long paths have nearly normal posteriors, and each of their nodes is dear.
    """
    k = min(len(likelihood.nonlinear), 4)
    if precise:
        return PRECISE[k]
    typical = np.median(likelihood.steps)
    return 3 if typical > 150 else min(5 if typical > 30 else 9, (_ROUGH if rough else _USUAL)[k])


def is_small(likelihood: Likelihood) -> bool:
    """Whether there are so few points that many nodes cost little."""
    return 0 < len(likelihood.nonlinear) <= 2 and (likelihood.steps + 1).sum() <= 1500
