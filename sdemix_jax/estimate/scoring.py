"""Single steps from a maximum to one nearby, by the outer product of the scores (Berndt, Hall,
Hall and Hausman 1974)."""

import numpy as np
from jaxtyping import Float

from ..marginal.integration import log_integral
from ..mixture.finite_differences import slopes_of
from ..mixture.linalg import Array
from .optimiser import RIDGE, Objective, Solution

_CORRECTIONS, _CORRECTING_SHIFT = 4, 1e-4  # The most steps to quadrature's maximum, and the like.


def summed_scores(scores: Float[Array, "n size"]) -> Float[Array, "size+1 size"]:
    """Their sum, above their summed products. Those of several parts of the data add up."""
    return np.vstack([scores.sum(0), scores.T @ scores])


def scoring_step(sums: Array, ridge: float, most_errors: float = np.inf) -> Float[Array, " size"]:
    """Along no principal axis does it go further than so many standard errors."""
    values, vectors = np.linalg.eigh(sums[1:])
    curvatures = np.maximum(values, 0) + ridge
    limits = most_errors / np.sqrt(curvatures)
    return vectors @ np.clip(sums[0] @ vectors / curvatures, -limits, limits)


def score_sums(solution: Solution, order: int) -> Float[Array, "common+1 common"]:
    """`summed_scores`, in units of the parameters' scales."""
    objective = Objective(solution, order=order)
    found = objective(objective.start)
    if not np.isfinite(found.log_likelihood):
        raise ValueError(
            "The likelihood is 0 or undefined for a subject outside the sample that gave the first "
            "estimates. Look for paths with absurd values, and remove them."
        )
    return summed_scores(found.scores * objective.scales)


def moved_to_quadrature_maximum(found: Solution) -> Solution:
    """From the maximum of expectation propagation to that of `log_integral`, by its differences."""

    def each(solution: Solution) -> Float[Array, " n"]:
        likelihood = solution.likelihood
        return likelihood.counts * log_integral(likelihood, solution.first_component(), 1)

    def near(change: Array) -> Array:
        return each(objective.unpack(objective.start + change))

    here = each(found)
    for _ in range(_CORRECTIONS):
        objective = Objective(found)
        scores = slopes_of(near, np.diag(objective.scales), _CORRECTING_SHIFT, here).T
        other = newton_step(found, summed_scores(scores), len(here))[0]
        if not (there := each(other)).sum() > here.sum():
            break
        found, here = other, there
    return found._replace(log_likelihood=float(here.sum()))


def newton_step(found: Solution, sums: Array, n: int) -> tuple[Solution, float]:
    """From a sample's maximum, by the `score_sums` of all n subjects; and the step's length.

    One is as good as their own maximum, to first order (Le Cam 1956). A step far beyond the
    sample's own error shows a flat direction, and is cut short.
    """
    objective, times = Objective(found), n / len(found.likelihood.known)
    step = scoring_step(sums, RIDGE * times, 4 * np.sqrt(times))
    moved = objective.unpack(objective.start + objective.scales * step)
    length = np.abs(step[: len(found.unknowns.shared)]).max()
    return moved._replace(converged=found.converged), float(length)
