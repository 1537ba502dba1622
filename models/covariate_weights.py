"""Our likelihood in your own NumPyro model: a covariate shifts each subject's group weights.

python models/covariate_weights.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import sdemix_jax as sm

SDE = sm.sdes.ornstein_uhlenbeck(sigma=0.3, rate=1.0)


def model(stats: sm.Statistics, dose: np.ndarray) -> None:
    # Ordered means pin down which group is which.
    means = numpyro.sample(
        "means",
        dist.TransformedDistribution(
            dist.Normal(0, 2).expand([2]), dist.transforms.OrderedTransform()
        ),
    )
    sds = numpyro.sample("sds", dist.HalfNormal(1).expand([2]))
    logit = (
        numpyro.sample("intercept", dist.Normal(0, 2))
        + numpyro.sample("slope", dist.Normal(0, 2)) * dose
    )

    # A mixture of one gives a subject's likelihood within that group.
    low, high = (
        sm.log_likelihood(sm.Mixture([1.0], [means[k]], [sds[k] ** 2]), stats, constant=False)
        for k in range(2)
    )
    numpyro.factor(
        "paths", jnp.logaddexp(jax.nn.log_sigmoid(-logit) + low, jax.nn.log_sigmoid(logit) + high)
    )


def simulate(n: int, slope: float, seed: int) -> tuple[sm.Statistics, np.ndarray]:
    """Doses of N(±slope/2, 1) in two equal groups give the upper one log odds slope · dose."""
    truth = sm.Mixture([0.5, 0.5], [0.0, 2.0], [0.09, 0.09])
    paths = sm.simulate(SDE, truth, np.linspace(0, 5, 251), 0.0, n, seed)
    dose = np.random.default_rng(seed + 1).normal(slope * (paths.components - 0.5))
    return sm.statistics(SDE, paths), dose


if __name__ == "__main__":
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), *simulate(300, slope=1.5, seed=0))
    print("Truth: intercept 0, slope 1.5, means 0 and 2, sds 0.3")
    mcmc.print_summary(prob=0.95)
