"""Giving the components of many draws the same labels (Stephens 2000)."""

import itertools

import numpy as np
from jaxtyping import Float, Int

from ..base.progress import stage
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import Summary, single
from ..mixture.linalg import Array

_PER_COMPONENT = 60  # Subjects used to recognise a component.
LEAST_PURITY = 0.8


def _permuted(array: Array, orders: Array) -> Array:
    return array[np.arange(len(orders))[:, None], orders]


def cheapest_orders(costs: Float[Array, "S m m"]) -> Int[Array, "S m"]:
    """For each matrix, the column to assign to each row."""
    if (m := costs.shape[-1]) <= 4:  # Trying all, for all draws at once, is quicker then.
        orders = np.array(list(itertools.permutations(range(m))))
        return orders[costs[:, np.arange(m), orders].sum(-1).argmin(1)]
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


@stage("labelling the draws")
def relabel(draws: Draws, evidence: Summary, pivot: Draws, keep_pivot: bool = False) -> Draws:
    """The draws, each permuted by its `matching_orders`."""
    orders = matching_orders(draws, evidence, pivot, keep_pivot)
    return Draws(*(_permuted(a, orders) for a in draws))


def matching_orders(
    draws: Draws, evidence: Summary, pivot: Draws, keep_pivot: bool = False
) -> Array:
    """For each draw, the order in which its components hold the same subjects as in the others.

    Components are matched as wholes, through the memberships they imply, starting from those
    of the single mixture `pivot`. They end up in the order of their first effect's mean,
    unless `keep_pivot` asks for the pivot's own labels.
    """
    m = draws.weights.shape[1]
    if m == 1:
        return np.zeros((len(draws.weights), 1), int)
    evidence = single(evidence)  # One factor each is enough to recognise a component by.
    reference = pivot.memberships(evidence)
    if len(reference) > m * _PER_COMPONENT:
        groups = [np.flatnonzero(reference.argmax(1) == k) for k in range(m)]
        chosen = np.concatenate(
            [group[:: max(1, len(group) // _PER_COMPONENT)] for group in groups]
        )
        evidence, reference = evidence.take(chosen), reference[chosen]
    shares = draws.memberships_by_draw(evidence).swapaxes(1, 2)
    orders: Array = None
    for _ in range(1 if keep_pivot else 20):
        costs = -np.log(reference + 1e-6).T @ shares.swapaxes(1, 2)
        before, orders = orders, cheapest_orders(costs)
        if np.array_equal(before, orders):
            break
        reference = _permuted(shares, orders).mean(0).T
    if not keep_pivot:
        orders = orders[:, np.argsort(np.median(_permuted(draws.means[..., 0], orders), 0))]
    return orders


def purity(memberships: Array) -> Array:
    """For each component, the average membership of its own members."""
    return (memberships**2).sum(0) / np.maximum(memberships.sum(0), 1e-300)
