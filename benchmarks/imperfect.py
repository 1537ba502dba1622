"""Data as people have them: coarse and noisy sampling, false alarms, and choosing the SDE."""

import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from models.paper_studies import PI_1, TIMES
from sdemix_jax.mixture.likelihood import log_joint, normalise

OU = sm.sdes.ornstein_uhlenbeck
SAMPLING = {
    "40 steps of 0.5": (np.arange(41) * 0.5, 0.0),
    "1,000 steps of 0.01, noise 0.1": (np.arange(1001) * 0.01, 0.1),
}
GROUPS = {
    1: sm.Mixture([1], [[2, 2]], [np.diag([0.4, 0.2]) ** 2]),
    2: sm.Mixture([0.5, 0.5], [[0, 1.6], [5, 2.4]], [np.diag([0.3, 0.15]) ** 2] * 2),
}
REVERTING = sm.Mixture([0.5, 0.5], [[1, 1], [3, 1.5]], [np.diag([0.2, 0.15]) ** 2] * 2)
GROWING = sm.Mixture(REVERTING.weights, REVERTING.means * [1, -1], REVERTING.covariances)
TRUTHS = {
    "brownian": (sm.sdes.brownian(0.1), PI_1),
    "geometric": (sm.sdes.geometric(0.1), PI_1),
    "ornstein_uhlenbeck": (OU(0.1), REVERTING),
    "cir": (sm.sdes.cir(0.1), REVERTING),
    "ckls": (sm.sdes.ckls(0.1, 0.75), GROWING),
}


def against_quadrature(stats, truth):
    """The largest error in a subject's log λ under the true mixture, as the fits see it."""
    seen = normalise(log_joint(stats.core.summary, truth.weights, truth.means, truth.covariances))
    return np.abs(seen[0] - sm.log_likelihood(truth, stats, constant=False, exact=True)).max()


def recovery(sampling, m, seed):
    (times, noise), truth = SAMPLING[sampling], GROUPS[m]
    paths = sm.simulate(OU(0.5), truth, times, 4.0, 200, seed, noise=noise)
    rough, stats = (
        sm.statistics(OU(), paths, "euler"),
        sm.statistics(OU(), paths, "exact", "estimate" if noise else 0.0),
    )
    rates = [
        (mixture := sm.fit_mle(each, m, starts=4).mixture).weights @ mixture.means[:, 1]
        for each in (rough, stats)
    ]
    return (
        {"noise": 0.0}
        | stats.sde.parameters
        | {
            "euler": rates[0],
            "rate": rates[1],
            "warned": any(("noise" if noise else "coarse") in text for text in rough.warnings),
            "right": sm.fit_ttmcmc(stats, seed=seed, tolerance=0.02).components == m,
            "error": against_quadrature(stats, truth),
        }
    )


def ranking(name, seed):
    found = sm.rank_sdes(sm.simulate(*TRUTHS[name], TIMES, 1.0, 100, seed))
    return {
        "first": found.table.index[0] == name,
        "subjects": (found.per_subject["best"] == name).mean(),
    }


if __name__ == "__main__":
    harness.start()
    found = harness.resumable(
        "recovery", [(s, m, seed) for s in SAMPLING for m in GROUPS for seed in range(20)], recovery
    )
    harness.write_table(
        "recovery",
        [
            {
                "Sampling": sampling,
                "Groups": m,
                "Euler rate": f"{rows['euler'].mean():.2f}",
                "Euler warned": f"{rows['warned'].sum()}/{len(rows)}",
                **{
                    f"Exact {name}": f"{rows[name].min():.3f} to {rows[name].max():.3f}"
                    for name in ("rate", "sigma", "noise")
                },
                "Right M": f"{rows['right'].sum()}/{len(rows)}",
                "Worst error in log λ": f"{rows['error'].mean():.3f}",
            }
            for (sampling, m), rows in found.groupby(level=[0, 1], sort=False)
        ],
    )
    found = harness.resumable(
        "ranking", [(name, seed) for name in TRUTHS for seed in range(20)], ranking
    )
    harness.write_table(
        "ranking",
        [
            {
                "True SDE": f"`{name}`",
                "Ranked first overall": f"{row['first']:.0%}",
                "For a single subject": f"{row['subjects']:.0%}",
            }
            for name, row in found.groupby(level=0, sort=False).mean().iterrows()
        ],
    )
    harness.start(needs_shared=True)
    table = sm.rank_sdes(sm.read_paths(harness.SHARED / "data/nse15.csv", clock="steps")).table
    harness.write_table(
        "ranking_nse",
        [
            {
                "SDE": f"`{name}`",
                "Diffusion": row["diffusion"],
                "BIC above the best": f"{row['delta_bic']:.1f}",
                "Best for (companies)": row["subjects_best"],
            }
            for name, row in table.iterrows()
        ],
    )
