"""`log_likelihood`: of a mixture, from `Statistics`."""

import jax
import jax.numpy as jnp
import numpy as np

from ..mixture import linalg
from ..mixture.evidence import Evidence
from ..mixture.likelihood import log_joint, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture
from .statistics import Statistics


@jax.jit
def _log_likelihood(mixture: Mixture, evidence: Evidence, constant: bool) -> Array:
    joint = log_joint(evidence, mixture.weights, mixture.means, mixture.covariances)
    return normalise(joint)[0] + jnp.where(constant, 0.5 * (evidence.y**2).sum(-1), 0.0)


def log_likelihood(mixture: Mixture, stats: Statistics, *, constant: bool = True) -> Array:
    """Each subject's log λᵢ = log Σₖ aₖ ∫ exp(φᵀU − ½ φᵀVφ) N(φ; μₖ, Ωₖ) dφ, shape (n,).

    Called directly, it works in float64 and returns a NumPy array. Inside `jit`, `grad`,
    `vmap` or a NumPyro model it works in the caller's precision. There, `constant=False`
    leaves out ½ UᵀV⁻¹U, which no parameter changes and which swamps float32.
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
    # A new array is a tracer only under jit, where even concrete arguments get traced.
    if linalg.is_traced(mixture, stats, jnp.add(0, 0)):
        return _log_likelihood(mixture, stats.core.evidence, constant)
    with jax.enable_x64(True):
        wide = jax.tree.map(lambda a: np.asarray(a, float), (mixture, stats.core.evidence))
        return np.array(_log_likelihood(*wide, constant))
