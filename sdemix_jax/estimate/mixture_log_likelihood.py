"""`log_likelihood`: of a mixture, from `Statistics`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.settings import in_float64, lenient
from ..marginal.euler import euler_sums
from ..marginal.factors import Reduced
from ..marginal.filter_block import FilterBlock
from ..marginal.integration import exact_log_joint
from ..marginal.likelihood import Likelihood
from ..marginal.model_likelihood import likelihood_of
from ..marginal.rules import order_for
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.likelihood import log_likelihoods, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture, Parts, parts_of
from .statistics import Statistics, model_and_paths

_LONG = 200  # Points in a path, from which one factor that passed its probes stands for it.


def _needs_quadrature(core: Reduced) -> bool:
    """From shapes alone, which are known under `jit`."""
    if (likelihood := core.likelihood) is None:
        return False
    (block, *others), n = likelihood.blocks, len(likelihood.known)
    if type(block) is not FilterBlock or others or likelihood.sites:
        return True
    points = len(block.rows.points.gap) + (0 if block.start.is_modelled else n)
    return not isinstance(core.summary, Evidence) or points < _LONG * n


_from_summary = jax.jit(log_likelihoods)


def _by_quadrature(likelihood: Likelihood, parts: Parts) -> Array:
    order = order_for(likelihood, precise=True)
    return normalise(exact_log_joint(likelihood, parts, order, by_nodes=True))[0]


def _without_constant(core: Reduced, parts: Parts) -> Float[Array, " n"]:
    """Each subject's log-likelihood, from its exact one where the summary is approximate."""
    if core.likelihood is None or not _needs_quadrature(core):
        return _from_summary(core.summary, parts)
    return _by_quadrature(core.likelihood, parts) - core.log_constants


def log_constants(stats: Statistics, parts: Parts | None = None) -> Float[Array, " n"]:
    """What turns the summary's log-likelihoods into the log density of the observations.

    For the plain Euler sums it takes a pass over the paths, so it waits until it is needed. A file
    of format 1 lacks it under any method. There it is found again, exactly so at `parts`.
    """
    if stats.core.log_constants is not None:
        return stats.core.log_constants
    model, paths = model_and_paths(stats)
    if paths.core.ends_only:
        raise ValueError("This saved fit lacks the constants of its paths. Fit them again.")
    if model.method == "euler":
        sigma, gamma = model.diffusion(len(paths))
        return euler_sums(model.process, paths, gamma, True).log_constants(sigma)
    assert parts is not None
    exact = likelihood_of(model, paths)
    return _by_quadrature(exact, parts) - log_likelihoods(stats.core.summary, parts)


def data_log_density(stats: Statistics, parts: Parts) -> float:
    """Of all observations, with every constant."""
    core = stats.core._replace(log_constants=log_constants(stats, parts))
    parts, core = linalg.fresh_views((parts, core))
    with in_float64():
        return float((np.asarray(_without_constant(core, parts)) + core.log_constants).sum())


def log_likelihood(mixture: Mixture, stats: Statistics, *, constant: bool = True) -> Array:
    """Each subject's log λᵢ = log Σₖ aₖ ∫ exp(φᵀU − ½ φᵀVφ) N(φ; μₖ, Ωₖ) dφ, shape (n,).

    Called directly, it works in float64 and returns a NumPy array. Inside `jit`, `grad`,
    `vmap` or a NumPyro model it works in the caller's precision. There, `constant=False`
    leaves out ½ UᵀV⁻¹U, which no parameter changes and which swamps float32.

    Where a path's likelihood is not Gaussian in φ, it is integrated by adaptive quadrature. Paths
    of 200 points or more keep their one factor, which is too rough for a mixture far from the data.
    Under a family or limits, traced calls use the factors, which hold near the fitted population.
    With those, `random=`, `stationary=True` or `mean_reverting`, λᵢ is the density of the
    observations.
    """
    if not isinstance(mixture, Mixture) or not isinstance(stats, Statistics):
        raise TypeError(
            "log_likelihood takes a Mixture, then Statistics, but got "
            f"{type(mixture).__name__} and {type(stats).__name__}."
        )
    if mixture.means.shape[-1] != stats.u.shape[-1]:
        raise ValueError(
            f"The mixture has {mixture.means.shape[-1]} effects and the statistics have "
            f"{stats.u.shape[-1]}. Give `means` one column for each effect of the SDE."
        )
    parts, core = parts_of(mixture), stats.core
    # A new array is a tracer only under jit, where even concrete arguments get traced.
    if linalg.is_traced(mixture, stats, jnp.add(0, 0)):
        if core.likelihood and core.likelihood.sites:  # They are renewed in NumPy.
            core = core._replace(likelihood=None)
        parts, core = linalg.fresh_views((parts, core))
        with lenient():
            found = _without_constant(core, jax.tree.map(lambda a: jnp.asarray(a, float), parts))
            return found + jnp.where(constant, core.constant, 0.0)
    parts, core = linalg.in_double((parts, core))
    with in_float64():
        return np.array(_without_constant(core, parts)) + (core.constant if constant else 0.0)
