"""The maximum and the information of one normal, in NumPy.

Its derivatives have short closed forms, and to compile the general ones would take ten times as
long as the whole fit. With g and P from `score`, a factor's log f changes by

    gᵀdμ + ½ tr((ggᵀ − P) dΩ).
"""

import numpy as np
from jaxtyping import Float

from ...mixture import linalg
from ...mixture.finite_differences import slopes_and_curvatures
from ...mixture.gaussian_factors import Summary, all_terms, as_factors, by_term, single
from ...mixture.likelihood import Score, score, term_shares
from ...mixture.linalg import Array
from ...mixture.mixture import Parts
from ...mixture.parameter_table import from_table
from .em import Structure
from .optimisers import Maximum

_MOST_STEPS = 500


def _expected(
    summary: Summary, counts: Array, parts: Parts
) -> tuple[float, Float[Array, " T"], Score]:
    """The log-likelihood, each factor's share of its subject's count, and their scores."""
    each, shares = term_shares(summary, *parts)
    shares = shares[:, 0] * by_term(summary, counts)
    return counts @ each, shares, score(all_terms(summary), parts[1][0], parts[2][0])


def _excess(shares: Array, scores: Score) -> Float[Array, "d d"]:
    """Σ (ggᵀ − P)."""
    return (scores.gradient.T * shares) @ scores.gradient - np.tensordot(
        shares, scores.precision, 1
    )


def one_maximum(start: Parts, summary: Summary, counts: Array, structure: Structure) -> Maximum:
    """In the mean and a Cholesky factor, whose diagonal can reach 0."""
    from scipy.optimize import minimize  # Slow to import.

    (n, d), is_free = single(summary).y.shape, np.tril(structure.free)

    def unpack(x: Array) -> tuple[Parts, Array]:
        lower = np.zeros((d, d))
        lower[is_free] = x[d:]
        return (np.ones(1), x[None, :d], (lower @ lower.T)[None]), lower

    def loss(x: Array) -> tuple[float, Array]:
        parts, lower = unpack(x)
        total, shares, scores = _expected(summary, counts, parts)
        slopes = np.r_[shares @ scores.gradient, (_excess(shares, scores) @ lower)[is_free]]
        return -total / n, -slopes / n

    _, (mean,), (covariance,) = structure.impose(*start)
    options = {"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 1e-15, "gtol": 1e-9}
    with np.errstate(all="ignore"):
        first = np.r_[mean, linalg.cholesky(covariance)[is_free]]
        found = minimize(loss, first, jac=True, method="L-BFGS-B", options=options)
    converged = found.nit < _MOST_STEPS and np.abs(found.jac).max() < 1e-2
    return Maximum(unpack(found.x)[0], -n * found.fun, converged)


def one_information(
    table: Array, directions: Array, summary: Summary, counts: Array
) -> tuple[Array, Array]:
    """As `information`."""
    d, count = single(summary).y.shape[1], directions.shape[1]
    # Ω is cubic in the table, so differences are exact. Each has the size of its own entry.
    units = np.abs(table.ravel()) @ np.abs(directions)
    units = np.where(units > 0, units, 1.0)

    def covariance(change: Array) -> Array:
        return from_table(table + directions @ (units * change), d)[2][0]

    turns, bends = slopes_and_curvatures(covariance, count, 1.0)
    turns, bends = turns / units[:, None, None], bends / np.outer(units, units)[..., None, None]
    _, shares, scores = _expected(summary, counts, from_table(table, d))
    (gradient, precision), shifts = scores, directions[1 : 1 + d].T
    pushed = np.einsum("pab,tb->tpa", turns, gradient)
    each = np.einsum("tpa,ta->tp", shifts + pushed / 2, gradient)
    each -= np.einsum("pab,tab->tp", turns, precision) / 2
    moved, pairs = shifts + pushed, np.einsum("t,tab,tcd->abcd", shares, precision, precision)
    observed = np.tensordot(shares[:, None, None] * moved @ precision, moved, ((0, 2), (0, 2)))
    observed -= np.einsum("pbc,qda,abcd->pq", turns, turns, pairs) / 2
    observed -= np.tensordot(bends, _excess(shares, scores)) / 2
    totals = np.add.reduceat(shares[:, None] * each, as_factors(summary).begins())
    observed += (totals.T / np.maximum(counts, 1e-300)) @ totals - (each.T * shares) @ each
    return observed, totals.T @ totals
