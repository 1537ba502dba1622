"""`log_likelihood`: of a mixture, from `Statistics`."""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.settings import in_float64, lenient
from ..mixture import linalg
from ..mixture.evidence import Evidence, Summary
from ..mixture.likelihood import log_joint, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture
from ..mixture.starts import Parts
from ..paths.paths import Paths
from ..sde.model import Model
from .building import likelihood_of
from .euler import Sums, euler_sums
from .linear import LinearLikelihood
from .quadrature import exact_joint, order_for
from .statistics import Reduced, Statistics, origin

_LONG = 200  # Points in a path, from which one factor that passed its probes stands for it.


def _needs_quadrature(core: Reduced) -> bool:
    if isinstance(core.likelihood, LinearLikelihood) and isinstance(core.summary, Evidence):
        return len(core.likelihood.paths.gaps) < _LONG * len(core.summary.y)
    return core.likelihood is not None


@jax.jit
def _from_summary(parts: Parts, summary: Summary) -> Array:
    return normalise(log_joint(summary, *parts))[0]


def without_constant(core: Reduced, parts: Parts) -> Array:
    """Each subject's log-likelihood, from its exact one where the summary is approximate."""
    if core.likelihood is None or not _needs_quadrature(core):
        return _from_summary(parts, core.summary)
    order = order_for(core.likelihood, precise=True)
    return normalise(exact_joint(core.likelihood, parts, order))[0] - core.level


def euler_level(model: Model, paths: Paths, sums: Sums | None = None) -> Array:
    """`Reduced.level` for the plain Euler sums. It takes a pass over the paths, so it waits."""
    sigma, gamma = model.estimates.diffusion(len(paths))
    sums = sums or euler_sums(model.equation, paths, gamma, True)
    return -0.5 * (
        sums.steps * np.log(2 * np.pi * sigma**2)
        + sums.log_variance
        + sums.residual()[0] / sigma**2
    )


def full_level(stats: Statistics, parts: Parts) -> Array:
    """(n,): what turns the summary's log-likelihoods into the log density of the observations.

    A file of format 1 lacks it. There it is found again, exactly so at `parts`.
    """
    if stats.core.level is not None:
        return stats.core.level
    model, paths = origin(stats)
    if paths.core.ends_only:
        raise ValueError("This saved fit lacks the constants of its paths. Fit them again.")
    if model.observation.method == "euler":
        return euler_level(model, paths)
    exact = likelihood_of(model, paths)
    found = normalise(exact_joint(exact, parts, order_for(exact, True)))[0]
    return found - normalise(log_joint(stats.core.summary, *parts))[0]


def data_log_density(stats: Statistics, parts: Parts) -> float:
    """Of all observations, with every constant."""
    core = stats.core._replace(level=full_level(stats, parts))
    with in_float64():
        return float((np.asarray(without_constant(core, parts)) + core.level).sum())


def log_likelihood(mixture: Mixture, stats: Statistics, *, constant: bool = True) -> Array:
    """Each subject's log λᵢ = log Σₖ aₖ ∫ exp(φᵀU − ½ φᵀVφ) N(φ; μₖ, Ωₖ) dφ, shape (n,).

    Called directly, it works in float64 and returns a NumPy array. Inside `jit`, `grad`,
    `vmap` or a NumPyro model it works in the caller's precision. There, `constant=False`
    leaves out ½ UᵀV⁻¹U, which no parameter changes and which swamps float32.

    Where a path's likelihood is not Gaussian in φ, it is integrated by adaptive quadrature.
    With `random=`, `stationary=True` or `mean_reverting`, λᵢ is the density of the observations.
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
    parts, core = (mixture.weights, mixture.means, mixture.covariances), stats.core
    # A new array is a tracer only under jit, where even concrete arguments get traced.
    if linalg.is_traced(mixture, stats, jnp.add(0, 0)):
        with lenient():
            found = without_constant(core, jax.tree.map(lambda a: jnp.asarray(a, float), parts))
            return found + jnp.where(constant, core.constant, 0.0)
    parts, core = jax.tree.map(_widened, (parts, core))
    with in_float64():
        return np.array(without_constant(core, parts)) + (core.constant if constant else 0.0)


def _widened(array: Array) -> Array:
    return np.asarray(array, int if array.dtype.kind == "i" else float)
