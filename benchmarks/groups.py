"""Counting separate groups. `python -m benchmarks.groups tune` compares the rule with others."""

import itertools
import sys

import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from sdemix_jax.mixture.pilot_em import pilot_mixture
from sdemix_jax.results.component_grouping import Rule

ERROR = 0.3  # Of a subject's estimate, in a group's sds.
SHAPES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "gamma": lambda rng, size: (rng.gamma(2, size=size) - 2) / np.sqrt(2),
    "t": lambda rng, size: rng.standard_t(3, size=size) / np.sqrt(3),
    "log-normal": lambda rng, size: (rng.lognormal(0, 0.6, size) - 1.197) / 0.788,
    "uniform": lambda rng, size: rng.uniform(-np.sqrt(3), np.sqrt(3), size),
}
# The shape along every axis, then each group's share and its place on the first.
POPULATIONS = {f"one {shape}": (shape, [1], [0]) for shape in SHAPES} | {
    "two normals, 4 sds apart": ("normal", [0.5, 0.5], [0, 4]),
    "three normals, 5 sds apart": ("normal", [0.4, 0.3, 0.3], [0, 5, 10]),
    "two gammas, 5 sds apart": ("gamma", [0.5, 0.5], [0, 5]),
    "8% of normals, 6 sds away": ("normal", [0.92, 0.08], [0, 6]),
}
WEAK = {
    "two tight groups, 2 errors apart": (("normal", [0.5, 0.5], [0, 10]), 5.0),
    "one normal, as wide": (("normal", [1], [0]), 1.0),
    "one gamma, as wide": (("gamma", [1], [0]), 1.0),
    "one uniform, as wide": (("uniform", [1], [0]), 1.0),
}
RULES = [
    Rule(*values)
    for values in itertools.product([1.4, 1.8, 2.2], [0.3, 0.45, 0.6], [1.2], [0.06, 0.11, 0.2])
]


def population(rng, kind, n, d, error=ERROR):
    """Statistics, in axes that are turned and stretched at random, and each subject's group."""
    shape, shares, places = kind
    groups, effects = rng.choice(len(shares), n, p=shares), SHAPES[shape](rng, (n, d))
    effects[:, 0] += np.array(places)[groups]
    back = np.linalg.qr(rng.normal(size=(d, d)))[0] * rng.lognormal(size=d)
    v = 1 / (error * rng.uniform(0.8, 1.2, (n, 1))) ** 2
    u = v * effects + np.sqrt(v) * rng.normal(size=(n, d))
    return sm.Statistics(u @ back, v[..., None] * (back.T @ back)), groups


def sample(stats, seed):
    d = len(stats.names)
    return sm.fit_ttmcmc(stats, seed=seed, chains=2, draws=250, warmup=4000 * d)


def case(name, d, n, seed):
    rng = np.random.default_rng([seed, d, n, list(POPULATIONS).index(name)])
    return population(rng, POPULATIONS[name], n, d)[0]


def tuning(name, d, n, seed):
    grouping = sample(case(name, d, n, seed), seed).core.grouping
    grouping.draws, grouping.sizes = grouping.draws.take(slice(None, None, 8)), grouping.sizes[::8]
    found = [np.bincount(grouping.labels_by(rule).max(1) + 1).argmax() for rule in RULES]
    return {"right": np.array(found) == len(POPULATIONS[name][1])}


def counts(name, d, n, seed):
    stats = case(name, d, n, seed)
    fit, truth = sample(stats, seed), len(POPULATIONS[name][1])
    found = {
        "Groups": fit.group_probabilities.idxmax(),
        "Mode of M": fit.components,
        "BIC": bic_choice(stats),
    }
    return {method: count == truth for method, count in found.items()}


def bic_choice(stats):
    """By the quick clustering and EM in NumPy: `select_components` would compile for each size."""
    return len(pilot_mixture(stats.core.evidence, 5)[0])


def weak(name, seed):
    kind, error = WEAK[name]
    fit = sample(population(np.random.default_rng(seed), kind, 5000, 1, error)[0], seed)
    return {
        "right": fit.group_probabilities.idxmax() == len(kind[1]),
        "m": fit.components == len(kind[1]),
    }


def other_errors(name, error, n, seed):
    rng = np.random.default_rng([seed, n, list(POPULATIONS).index(name)])
    fit = sample(population(rng, POPULATIONS[name], n, 1, error)[0], seed)
    return {"right": fit.group_probabilities.idxmax() == len(POPULATIONS[name][1])}


def separation(gap, n, seed):
    kind = "normal", [0.5, 0.5], [0, gap]
    fit = sample(population(np.random.default_rng([seed, n]), kind, n, 1)[0], seed)
    return {"groups": fit.group_probabilities.idxmax() == 2, "m": fit.components == 2}


def jobs(seeds):
    return [
        (name, d, n, seed)
        for d in (1, 2, 3)
        for n in (100, 1000)
        for name in POPULATIONS
        for seed in seeds
    ]


def tune():
    found = harness.resumable("groups_tuning", jobs(range(5)), tuning)["right"]
    right = np.array(found.tolist())
    for r in np.argsort(-right.mean(0), kind="stable")[:20]:
        missed = found.index[~right[:, r]].get_level_values(0).value_counts().to_dict()
        print(RULES[r], f"{right[:, r].mean():.1%}", missed)


def report():
    found = harness.resumable("groups", jobs(range(1000, 1010)), counts)
    rows = []
    for name, each in [*found.groupby(level=0, sort=False), ("**All**", found)]:
        cells = {
            f"d = {d}": " / ".join(
                f"{100 * share:.0f}" for share in part["Groups"].groupby(level=2).mean()
            )
            for d, part in each.groupby(level=1)
        }
        rows.append({"Population": name} | cells | each.mean().map("{:.1%}".format).to_dict())
    others = [
        (name, e, n, s)
        for name in POPULATIONS
        for e in (0.05, 0.9)
        for n in (100, 1000)
        for s in range(1000, 1005)
    ]
    found = harness.resumable("other_errors", others, other_errors)["right"]
    for row in rows:
        each = found if row["Population"] == "**All**" else found.loc[[row["Population"]]]
        row["Errors of 0.05 / 0.9"] = " / ".join(
            f"{100 * p:.0f}" for p in each.groupby(level=1).mean()
        )
    harness.write_table("groups", rows)
    found = harness.resumable(
        "weak", [(name, seed) for name in WEAK for seed in range(1000, 1010)], weak
    )
    harness.write_table(
        "groups_weak",
        [
            {
                "5,000 weakly observed subjects": name,
                "Groups": f"{row['right']}/10",
                "Mode of M": f"{row['m']}/10",
            }
            for name, row in found.groupby(level=0, sort=False).sum().iterrows()
        ],
    )
    gaps = [2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0]
    found = harness.resumable(
        "separation",
        [(g, n, s) for n in (100, 1000) for g in gaps for s in range(1000, 1010)],
        separation,
    )
    shares = found.groupby(level=[1, 0]).mean()
    harness.write_table(
        "groups_separation",
        [
            {"Separation in sds": f"{label}, n = {n:,}"}
            | {f"{g:g}": f"{shares.loc[(n, g), column]:.0%}" for g in gaps}
            for column, label in (("groups", "Two groups"), ("m", "M = 2"))
            for n in (100, 1000)
        ],
    )


if __name__ == "__main__":
    harness.start()
    tune() if sys.argv[1:] == ["tune"] else report()
