"""The grid from which the default prior was chosen. Its seeds are used nowhere else."""

import itertools
from dataclasses import replace
from functools import lru_cache

import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from models.paper_studies import STUDIES
from sdemix_jax.inference.prior import DEFAULT_VARIANCE

SEEDS = range(500_000, 500_030)
GRID = list(itertools.product([0.2, 1.0], [0.02, 0.06, 0.2], [10, 30, 100]))
GRID += [(0.2, 0.06, 5), (0.2, 0.12, 5), (0.2, 0.12, 10), (1.0, 0.4, 30), (1.0, 0.4, 100)]
GRID += [
    (0.4, 0.06, 30),
    (0.4, 0.12, 10),
    (0.4, 0.12, 30),
    (0.4, 0.2, 10),
    (0.6, 0.12, 50),
    (0.6, 0.2, 20),
    (0.6, 0.2, 40),
]
SINGLE = {
    f"one {k}": STUDIES[k]._replace(truth=sm.Mixture([1.0], [-1.0], [0.25])) for k in (1, 3, 8)
}
CASES = {f"study {k}": STUDIES[k] for k in range(1, 10)} | SINGLE


@lru_cache(1)
def data(case, seed):
    return CASES[case].statistics(seed * 100 + list(CASES).index(case))


def score(case, seed, dof, scale, mean_scale):
    stats, study = data(case, seed), CASES[case]
    prior = study.prior
    if dof:
        default = sm.Prior.default(stats)
        spread = default.scale / default.dof / DEFAULT_VARIANCE
        prior = replace(default, dof=dof, scale=scale * spread, mean_scale=mean_scale)
    fit = sm.fit_ttmcmc(stats, prior, chains=1, draws=1200, warmup=2000)
    m = len(study.truth.weights)
    return {
        "right": fit.components == m,
        "log_p": np.log(max(fit.component_probabilities[m], 1e-3)),
    }


if __name__ == "__main__":
    harness.start()
    jobs = [
        (case, seed, *prior) for seed in SEEDS for case in CASES for prior in [(0, 0, 0), *GRID]
    ]
    rows = []
    for (dof, scale, mean_scale), found in harness.resumable("tune_prior", jobs, score).groupby(
        level=[2, 3, 4]
    ):
        single = found.index.get_level_values(0).isin(SINGLE)
        rows.append(
            {
                "dof, scale, mean_scale": f"{dof:g}, {scale:g}, {mean_scale}"
                if dof
                else "the paper's priors",
                "Nine studies: right": f"{found['right'][~single].mean():.0%}",
                "Mean log P(true M)": f"{found['log_p'][~single].mean():.2f}",
                "One component: right": f"{found['right'][single].mean():.0%}",
                "Mean log P(M=1)": f"{found['log_p'][single].mean():.2f}",
            }
        )
    harness.write_table("tune_prior", rows)
