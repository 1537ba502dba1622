"""Factors moved slightly, so that they meet the exact likelihood at the components of a fit.

Their errors there are small, but alike for like subjects, and so add up. Each factor is
exp(a − ½|w|²), with w = Rθ − y. Its weight a, its centre and its shape are changed by as little as
will do, which adds no factor and needs no more of the exact likelihood.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence, Factors, work
from ..mixture.likelihood import log_terms, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts

# The error that may stay, against the change that may be made. With less, a few draws are learned
# by heart, and others fare worse.
_RIDGE = 0.02
_LEAST_RIDGE = 1e-12  # Of the trace, which is vast far from every component. Less is rounded off.
_LONGEST, _STEPS = 0.5, 5  # Any change in one step of Gauss–Newton; and how many there are.
_CHUNK = 2**20  # Numbers in the largest array.


def _slopes(terms: Evidence, means: Array, covariances: Array) -> Float[Array, "K T changes"]:
    """Of each factor's log integral: in a, in y, and in C, where w becomes (I + C) w.

    C is upper triangular, as R is. Given a component, w has the posterior N(−S⁻¹r, I − S⁻¹),
    with r = y − Rμ and S = I + RΩRᵀ.
    """
    identity, upper = np.eye(d := means.shape[-1]), np.triu_indices(d)
    spread = identity + linalg.sandwich(terms.root, covariances[:, None])
    back = linalg.invert_lower(linalg.cholesky(spread))
    inverse = linalg.matmul(linalg.transpose(back), back)
    mean = linalg.matvec(inverse, linalg.matvec(terms.root, means[:, None]) - terms.y)
    squares = (linalg.outer(mean, mean) + identity - inverse)[..., upper[0], upper[1]]
    return np.concatenate([np.ones((*mean.shape[:2], 1)), mean, -squares], -1)


def _moved(factors: Factors, changes: Float[Array, "T changes"]) -> Factors:
    (root, y), d = factors.terms, factors.terms.y.shape[1]
    shape = np.tile(np.eye(d), (len(y), 1, 1))
    shape[:, *np.triu_indices(d)] += changes[:, 1 + d :]
    terms = Evidence(shape @ root, linalg.matvec(shape, y + changes[:, 1 : 1 + d]))
    return factors._replace(terms=terms, log_weights=factors.log_weights + changes[:, 0])


def _finite_or_zero(array: Array) -> Array:
    """What overflows changes nothing."""
    return np.nan_to_num(array, posinf=0, neginf=0)


def _stepped(
    factors: Factors, means: Array, covariances: Array, exact: Array, shares: Array
) -> Factors:
    """The least change, by ridge regression in its dual form: one small system for each subject."""
    owners, begins = factors.owners, factors.begins()
    each = log_terms(factors, np.ones(len(means)), means, covariances)
    totals = factors.log_totals(each)
    weights = np.exp(each - totals[:, owners]) * shares.T[:, owners]
    slopes = weights[..., None] * _slopes(factors.terms, means, covariances)
    slopes = _finite_or_zero(slopes).swapaxes(0, 1)
    errors = _finite_or_zero(shares * (exact - totals.T))
    gram = np.add.reduceat(slopes @ linalg.transpose(slopes), begins)
    ridges = np.maximum(_RIDGE**2, _LEAST_RIDGE * np.trace(gram, axis1=1, axis2=2))
    pulls = np.linalg.solve(gram + ridges[:, None, None] * np.eye(len(means)), errors[..., None])
    changes = _finite_or_zero(linalg.transpose(slopes) @ pulls[owners])[..., 0]
    longest = np.maximum.reduceat(np.abs(changes).max(1), begins)
    return _moved(factors, changes / np.maximum(longest / _LONGEST, 1)[owners, None])


def calibrated(
    factors: Factors, mixtures: Sequence[Parts], joints: Sequence[Float[Array, "n M"]]
) -> Factors:
    """Towards what `log_joint` should give. A component counts by the subject's share in it."""
    weights, means, covariances = linalg.concatenated(mixtures)
    exact = np.hstack(joints) - np.log(weights)
    n, parts = len(exact), []
    count = min(n, 1 + work(factors) * len(weights) ** 2 // _CHUNK)
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(np.hstack([normalise(joint)[1] for joint in joints]))
        for index in np.array_split(np.arange(n), count):
            part = factors.take(index)
            for _ in range(_STEPS):
                part = _stepped(part, means, covariances, exact[index], shares[index])
            parts.append(part._replace(owners=index[part.owners]))
    return linalg.concatenated(parts)
