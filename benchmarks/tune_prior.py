"""The default prior beside its neighbours. These seeds are used nowhere else."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

import sdemix_jax as sm
from benchmarks import groups, harness
from models.paper_studies import STUDIES
from sdemix_jax.inference.prior import REGIMES, Constants

SEEDS = range(500_000, 500_030)
UNLIKE, ALIKE, TIGHT = REGIMES
# The regimes, or None for a fixed prior; and the variance of the means.
VARIANTS = {
    "the default": (REGIMES, 60.0),
    "means within a sixth of the variance": (REGIMES, 10.0),
    "means within three times the variance": (REGIMES, 180.0),
    "no components of the same shape": ((UNLIKE, TIGHT), 60.0),
    "no subjects that hardly differ": ((UNLIKE, ALIKE), 60.0),
    "a fixed scale": (None, 10.1),
}
SINGLE = {
    f"one {k}": STUDIES[k]._replace(truth=sm.Mixture([1.0], [-1.0], [0.25])) for k in (1, 3, 8)
}
CASES = {f"study {k}": STUDIES[k] for k in range(1, 10)} | SINGLE
THREE = "three normals, 5 sds apart"


@lru_cache(1)
def data(case, seed):
    """And the true M."""
    if case == THREE:
        return groups.case(THREE, 3, 100, seed), 3
    study = CASES[case]
    return study.statistics(seed * 100 + list(CASES).index(case)), len(study.truth.weights)


def score(case, seed, variant):
    stats, m = data(case, seed)
    regimes, variance = VARIANTS[variant]
    prior = replace(sm.Prior.default(stats), mean_scale=variance, learned=bool(regimes))
    prior = replace(prior, constants=Constants(regimes=regimes or REGIMES))
    fit = sm.fit_ttmcmc(stats, prior, chains=1, draws=600, warmup=3000 * len(stats.names))
    return {"right": fit.components == m}


if __name__ == "__main__":
    harness.start()
    jobs = [(case, seed, name) for seed in SEEDS for case in [*CASES, THREE] for name in VARIANTS]
    found = harness.resumable("tune_prior", jobs, score)["right"].unstack()
    kinds = {
        "Nine studies": list(CASES)[:9],
        "One component": list(SINGLE),
        "Three, d = 3": [THREE],
    }
    rows = [
        {"Mode of M is right under": name}
        | {kind: f"{np.mean(found.loc[cases, name]):.0%}" for kind, cases in kinds.items()}
        for name in VARIANTS
    ]
    harness.write_table("tune_prior", rows)
