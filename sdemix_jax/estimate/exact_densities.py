"""The log density of each subject's observations, where its summary leaves something out."""

import numpy as np
from jaxtyping import Float

from ..data.paths import Paths
from ..marginal.euler import euler_sums
from ..marginal.integration import exact_log_joint
from ..marginal.likelihood import Likelihood
from ..marginal.model_likelihood import likelihood_of
from ..marginal.rules import order_for
from ..mixture.gaussian_factors import Summary, single
from ..mixture.likelihood import log_likelihoods, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..mixture.whitening import one_normal
from ..model.model import Model


def by_quadrature(likelihood: Likelihood, parts: Parts) -> Float[Array, " n"]:
    order = order_for(likelihood, precise=True)
    return normalise(exact_log_joint(likelihood, parts, order, by_nodes=True))[0]


def missing_constants(model: Model, paths: Paths, summary: Summary) -> Float[Array, " n"]:
    """For the plain Euler sums they take a pass over the paths, so they wait until they are needed.

    A file of format 1 lacks them under any method. There they are exact at the population.
    """
    if paths.core.ends_only:
        raise ValueError("This saved fit lacks the constants of its paths. Fit them again.")
    if model.method == "euler":
        sigma, gamma = model.diffusion(len(paths))
        return euler_sums(model.process, paths, gamma, True).log_constants(sigma)
    mean, covariance = one_normal(single(summary))
    parts = np.ones(1), mean[None], covariance[None]
    return by_quadrature(likelihood_of(model, paths), parts) - log_likelihoods(summary, parts)
