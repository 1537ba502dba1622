"""The NumPyro model at a fixed M, and NumPyro's NUTS kernel compiled in blocks."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...mixture import linalg
from ...mixture.gaussian_factors import Summary, single
from ...mixture.likelihood import log_likelihoods, normalise
from ...mixture.linalg import Array
from ...mixture.mixture import Parts
from ..hyperprior import Hyperprior
from ..prior import Prior, prior_frame
from ..ttmcmc.target import Component, from_moments, triangle

BLOCK = 50


class Posterior(NamedTuple):
    """Evidence and prior in the prior's own frame, where its mean is 0 and its scale is I."""

    evidence: Summary
    counts: Array  # Of each subject in the likelihood.
    mean_scale: Array
    dof: Array
    weight_variance: Array
    hyperprior: Hyperprior | None

    @classmethod
    def of(cls, summary: Summary, counts: Array, prior: Prior) -> "Posterior":
        evidence = prior_frame(prior).evidence(summary)
        return cls(
            evidence,
            counts,
            prior.mean_scale,
            prior.dof,
            prior.weight_variance,
            Hyperprior.of(prior),
        )


def _lower(log_precisions: Array, shears: Array) -> Array:
    """The Cholesky factors of the covariances, from Bartlett's coordinates."""
    d = log_precisions.shape[-1]
    xp = linalg.namespace(log_precisions)
    return linalg.invert_lower(triangle(xp.concatenate([log_precisions, shears], -1), d))


def sample_mixture(m: int, problem: Posterior) -> Parts:
    import numpyro  # Slow to import, and only needed here.
    import numpyro.distributions as dist

    d, hyperprior = single(problem.evidence).y.shape[1], problem.hyperprior

    def sample(name: str, law: Any) -> Array:
        """A learned scale ties the components together, so their density comes in one term."""
        return numpyro.sample(name, law.mask(hyperprior is None))

    with numpyro.plate("component", m):
        logits = numpyro.sample("logits", dist.Normal(0, jnp.sqrt(problem.weight_variance)))
        precisions = sample("precisions", dist.Chi2(problem.dof - np.arange(d)[::-1]).to_event(1))
        shears = jnp.zeros((m, 0))
        if d > 1:
            shears = sample("shears", dist.Normal().expand([d * (d - 1) // 2]).to_event(1))
        lower = _lower(jnp.log(precisions), shears)
        spread = jnp.sqrt(problem.mean_scale) * lower
        means = sample("centres", dist.MultivariateNormal(jnp.zeros(d), scale_tril=spread))
    if hyperprior is not None:
        logs = jnp.log(precisions)
        terms = hyperprior.terms(means, logs, triangle(jnp.concatenate([logs, shears], -1), d))
        density = hyperprior.log_density(jax.tree.map(lambda a: a.sum(0), terms), m)
        numpyro.factor("scale", density - logs.sum())  # The site holds Aⱼⱼ², and not its logarithm.
    parts = jax.nn.softmax(logits), means, linalg.matmul(lower, linalg.transpose(lower))
    numpyro.factor("paths", problem.counts * log_likelihoods(problem.evidence, parts))
    return parts


def to_sites(parts: Parts) -> dict[str, Array]:
    """A mixture as the model's unconstrained sites."""
    rows, d = from_moments(*parts), parts[1].shape[1]
    sites = {
        "logits": rows[:, -1],
        "precisions": Component.of(rows).log_precision,
        "centres": parts[1],
    }
    return sites | ({"shears": rows[:, 2 * d : -1]} if d > 1 else {})


def from_sites(sites: dict[str, Array]) -> Parts:
    """The inverse of `to_sites`. Leading axes broadcast."""
    lower = _lower(sites["precisions"], sites.get("shears", sites["precisions"][..., :0]))
    return normalise(sites["logits"])[1], sites["centres"], lower @ linalg.transpose(lower)


@lru_cache(16)
def compiled(m: int, warmup: int, target_accept: float) -> tuple[Callable[..., Any], ...]:
    """`start(key, sites, problem)` and `advance(state, problem)`, which takes BLOCK steps.

    The data are arguments here. NumPyro's own driver would compile again for each data set.
    """
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import potential_energy

    def potential(problem: Posterior) -> Callable[[dict[str, Array]], Array]:
        return partial(potential_energy, sample_mixture, (m, problem), {})

    initialise, step = hmc(potential_fn_gen=potential, algo="NUTS")

    def start(key: Array, sites: dict[str, Array], problem: Posterior) -> Any:
        options = {"step_size": 0.05, "dense_mass": True, "target_accept_prob": target_accept}
        state = initialise(
            sites, warmup, model_args=(problem,), rng_key=key, trajectory_length=None, **options
        )
        return jax.tree.map(lambda a: a.astype(a.dtype), state)  # Weak types would compile twice.

    def advance(state: Any, problem: Posterior) -> tuple[Any, tuple[dict[str, Array], ...]]:
        def one(state: Any, _: None) -> tuple[Any, tuple[dict[str, Array], ...]]:
            state = step(state, model_args=(problem,))
            facts = {
                "diverging": state.diverging,
                "energy": state.energy,
                "lp": -state.potential_energy,
                "n_steps": state.num_steps,
                "acceptance_rate": state.accept_prob,
            }
            return state, (state.z, facts)

        return jax.lax.scan(one, state, length=BLOCK)

    return jax.jit(start), jax.jit(advance)
