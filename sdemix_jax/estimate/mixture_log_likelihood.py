"""`log_likelihood`: of a mixture, from `Statistics`."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.settings import lenient
from ..marginal.model_likelihood import likelihood_of
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence, Factors
from ..mixture.likelihood import log_likelihoods, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Mixture, Parts, parts_of
from ..model.parameters import Values
from ..model.shared_names import values_from_user
from .exact_densities import by_quadrature
from .shared_response import log_joint_under
from .statistics import Statistics, log_constants, model_and_paths, subject_weights

_LONG = 200  # Points in a path, from which one factor that passed its probes stands for it.

_compiled = jax.jit(log_likelihoods)


def data_log_density(stats: Statistics, parts: Parts) -> float:
    """Of all observations, at a mixture near the data."""
    likelihood, summary, counts = stats.core.likelihood, stats.core.summary, subject_weights(stats)
    if likelihood is None or (
        isinstance(summary, Evidence) and not likelihood.sites and likelihood.steps.mean() >= _LONG
    ):
        return float(counts @ (log_likelihoods(summary, parts) + log_constants(stats)))
    return float(counts @ by_quadrature(likelihood, parts))


def _exactly(stats: Statistics, parts: Parts, values: Values) -> Float[Array, " n"]:
    likelihood = stats.core.likelihood
    if values:
        model, paths = model_and_paths(stats)
        likelihood = likelihood_of(model.at(values), paths)
    if likelihood is not None:
        return by_quadrature(likelihood, parts)
    if isinstance(stats.core.summary, Factors):
        raise ValueError(
            "`exact=True` needs whole paths in memory, and the code of their SDE. Leave it out, or "
            "make the statistics again from those."
        )
    return log_likelihoods(stats.core.summary, parts) + log_constants(stats)


def _values_of(stats: Statistics, shared: Any) -> Values:
    if shared is None or (isinstance(shared, Mapping) and not shared):
        return {}
    if stats.sde is None or stats.paths is None or stats.paths.core.ends_only:
        raise ValueError(
            "`shared` needs whole paths in memory, and these statistics have none. Make them with "
            "statistics(sde, paths), and let your function close over them: as an argument of "
            "jax.jit, jax.vmap or mcmc.run they may keep only their numbers."
        )
    if not stats.sde.core.process.has_code:
        raise ValueError(
            "`shared` needs the code of your SDE, and saved files hold none. Make the statistics "
            "again, with statistics(sde, fit.stats.paths)."
        )
    return values_from_user(stats.sde.core, shared)


def log_likelihood(
    mixture: Mixture,
    stats: Statistics,
    *,
    shared: Mapping[Any, Any] | None = None,
    constant: bool = True,
    exact: bool = False,
) -> Array:
    """The log density of each subject's observations, with its effects drawn from the mixture.

    It has shape (n,), and is given the first values unless the model explains those. From
    `Statistics(u, v)` it is log Σₖ aₖ ∫ exp(φᵀU − ½ φᵀVφ) N(φ; μₖ, Ωₖ) dφ. Called directly, it
    works in float64 and returns a NumPy array. Inside `jit`, `grad`, `vmap` or a NumPyro model it
    gives the same in the caller's precision. It is not multiplied by any sampling weights.

    Args:
        shared: other values for what all subjects share, by their names in `shared_summary`, and
            for coefficients, by their covariates' names. They may be traced.
        constant: False leaves out a term of each subject that no argument changes. A sum over
            many long paths then keeps more digits in float32.
        exact: with normal values and effects that enter linearly, it is exact anyway. Otherwise
            it rests on the Gaussian factors that the fits use, which hold near the data. True
            integrates the likelihood itself, which is slow and cannot be traced.
    """
    if not isinstance(mixture, Mixture) or not isinstance(stats, Statistics):
        raise TypeError(
            "log_likelihood takes a Mixture, then Statistics, but got "
            f"{type(mixture).__name__} and {type(stats).__name__}."
        )
    parts, d = parts_of(mixture), stats.u.shape[-1]
    m = np.shape(parts[0])[-1:]
    if (shapes := tuple(map(np.shape, parts))) != (m, (*m, d), (*m, d, d)):
        raise ValueError(
            f"The statistics have {d} effects, so the mixture's `weights`, `means` and "
            f"`covariances` must have the shapes (M,), (M, {d}) and (M, {d}, {d}). They have "
            f"{shapes[0]}, {shapes[1]} and {shapes[2]}. For many mixtures, use jax.vmap."
        )
    values, summary = _values_of(stats, shared), stats.core.summary
    constants = log_constants(stats) if exact or constant is not False else 0.0
    # A new array is a tracer only under jit, where even concrete arguments get traced.
    if is_traced := linalg.is_traced(parts, summary, values, jnp.add(0, 0)):
        if exact:
            raise ValueError("`exact=True` cannot be traced. Use it outside jit, grad and vmap.")
        parts, summary, constants = linalg.fresh_views((parts, summary, constants))
        parts, values = jax.tree.map(lambda a: jnp.asarray(a, float), (parts, values))
    else:
        parts, summary = linalg.in_double((parts, summary))
    with lenient(), np.errstate(all="ignore"):
        if exact:
            found = _exactly(stats, parts, values) - constants
        elif values:
            found = normalise(log_joint_under(stats, parts, values))[0]
        else:
            found = (_compiled if is_traced else log_likelihoods)(summary, parts)
        return found + linalg.namespace(found).where(constant, constants, 0.0)
