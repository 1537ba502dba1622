"""How the default prior's scale should grow with the number of effects."""

from dataclasses import replace

import sdemix_jax as sm
from benchmarks import harness
from sdemix_jax.mixture.whitening import data_frame

SEEDS = range(700_000, 700_008)
RATIOS = [0.05, 0.15, 0.3, 0.6]  # scale ÷ dof


def score(d, m, ratio, seed):
    stats = harness.separate_groups(96, d, m, seed)
    default, axes = sm.Prior.default(stats), data_frame(stats.core.evidence).axes
    prior = replace(default, scale=ratio * default.dof * axes @ axes.T)
    return {"p": sm.fit_ttmcmc(stats, prior, chains=2, draws=300).component_probabilities[m]}


if __name__ == "__main__":
    harness.start()
    jobs = [(d, m, r, seed) for d in (2, 3, 5) for m in (1, 2, 3) for r in RATIOS for seed in SEEDS]
    found = (
        harness.resumable("tune_prior_effects", jobs, score)["p"].groupby(level=[2, 0, 1]).mean()
    )
    harness.write_table(
        "tune_prior_effects",
        [
            {"scale ÷ dof": ratio}
            | {f"d = {d}": ", ".join(f"{p:.2f}" for p in found[ratio, d]) for d in (2, 3, 5)}
            for ratio in RATIOS
        ],
        "Each cell is the mean P(true M) for 1, 2 and 3 separate groups among 96 subjects.",
    )
