"""Priors on what subjects share: σ, the noise, and how investment follows a firm's market value.

python models/investment_priors.py

The data are Grunfeld's (1958), as Kleiber and Zeileis restored them. They come with statsmodels.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS
from statsmodels.datasets import grunfeld

import sdemix_jax as sm


def firms() -> pd.DataFrame:
    frame = grunfeld.load_pandas().data
    return frame.assign(log_invest=np.log(frame["invest"]), log_value=np.log(frame["value"]))


def statistics(frame: pd.DataFrame) -> sm.Statistics:
    paths = sm.read_paths(frame, "firm", "year", "log_invest", varying="log_value")
    options = {"random": ["start", "drift"], "adjust": "log_value", "checks": False}
    return sm.statistics(sm.sdes.brownian(), paths, "exact", "estimate", **options)


def model(stats: sm.Statistics) -> None:
    shared = {
        "sigma": numpyro.sample("sigma", dist.HalfNormal(0.5)),
        "noise": numpyro.sample("noise", dist.HalfNormal(0.5)),
        "log_value": numpyro.sample("log_value", dist.Normal(0.5, 1)),
    }
    means = numpyro.sample("means", dist.Normal(jnp.array([3.0, 0.0]), jnp.array([3.0, 0.1])))
    sds = numpyro.sample("sds", dist.HalfNormal(jnp.array([2.0, 0.05])))
    mixture = sm.Mixture([1.0], [means], [jnp.diag(sds**2)])
    numpyro.factor("paths", sm.log_likelihood(mixture, stats, shared=shared))


if __name__ == "__main__":
    mcmc = MCMC(
        NUTS(partial(model, statistics(firms()))),
        num_warmup=300,
        num_samples=1000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    mcmc.print_summary(prob=0.95)
