"""Data that several test files use."""

from dataclasses import replace

import numpy as np
import pandas as pd

import sdemix_jax as sm
from sdemix_jax.data.regimens import dose_records
from sdemix_jax.mixture.gaussian_factors import Evidence
from sdemix_jax.selection.bic import Bic, Clusters

AWKWARD_NAMES = ["<script>x</script>", "=1+1", "$a_b$", "007", "NA", "$\\nosuch$"]
OU = sm.sdes.ornstein_uhlenbeck(0.3, rate=1.0)
TWO_GROUPS = sm.Mixture([0.6, 0.4], [0.0, 2.0], [0.09, 0.09])
TWO_GROUPS_2D = sm.Mixture(
    [0.6, 0.4], [[0.0, 0.0], [4.0, 3.0]], [[[1.0, 0.4], [0.4, 0.5]], [[0.5, -0.2], [-0.2, 0.8]]]
)


def observed(rng, effects, strength=1.0):
    """Statistics of a linear regression on the given effects, each subject with its own design."""
    n, d = effects.shape
    design = strength * rng.normal(size=(n, d + 3, d))
    response = design @ effects[..., None] + rng.normal(size=(n, d + 3, 1))
    return sm.Statistics((design.mT @ response)[..., 0], design.mT @ design)


def sample(mixture, n, seed, strength=1.0):
    rng = np.random.default_rng(seed)
    groups = rng.choice(len(mixture.weights), n, p=mixture.weights)
    effects = [rng.multivariate_normal(mixture.means[k], mixture.covariances[k]) for k in groups]
    return observed(rng, np.array(effects), strength)


def mentions(messages, *words):
    return any(all(word in message for word in words) for message in messages)


def scored_as(bic, n, **traits):
    """A score for n subjects, who form one cluster."""
    evidence = Evidence(np.ones((n, 1, 1)), np.zeros((n, 1)))
    clusters = Clusters(evidence, (np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))))
    return Bic(np.zeros(n), 1, bic, clusters, **traits)


def dosed(times, n, **doses):
    """A design in which all n subjects have these times, and the doses with these fields."""
    paths = sm.Paths.from_arrays(times, np.ones((n, len(times))))
    return replace(paths, regimens=(dose_records(np.size(doses["time"]), **doses),) * n)


def as_records(paths):
    """A NONMEM table of scalar paths with boluses."""
    doses = paths.doses.rename(columns={"amount": "AMT", "compartment": "CMT"}).assign(EVID=1)
    rows = [doses[["subject", "time", "AMT", "CMT", "EVID"]], paths.to_frame().assign(EVID=0)]
    return pd.concat(rows).sort_values(["subject", "time"], kind="stable", ignore_index=True)
