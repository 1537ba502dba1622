"""What users ask after the groups: covariates, crossing times, and how long they wait."""

import sys

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.groups import population, sample

SEEDS = range(1000, 1100)
CROSSING = {
    "`brownian` with noise, upwards": (sm.sdes.brownian, [[0.3], [1.2]], [0.04], 0.0, 0.3, 9.0),
    "`geometric`, downwards": (sm.sdes.geometric, [[-0.3], [0.1]], [0.01], 10.0, 0.0, 1.0),
    "`ornstein_uhlenbeck`, upwards": (
        sm.sdes.ornstein_uhlenbeck,
        [[0.5, 0.3], [1.5, 0.3]],
        [0.04, 0.003],
        0.0,
        0.0,
        4.5,
    ),
}


def related(method, seed):
    """The groups' means are 0 and 1, and their shares of the category 0.2 and 0.7."""
    rng = np.random.default_rng(seed)
    stats, groups = population(rng, ("normal", [0.5, 0.5], [0, 3]), 1000, 1)
    frame = pd.DataFrame(
        {"mean": groups + rng.normal(size=1000), "share": rng.random(1000) < 0.2 + groups / 2}
    )
    fit = (
        sm.fit_mle(stats, 2, starts=4, seed=seed) if method == "components" else sample(stats, seed)
    )
    if method == "groups" and fit.group_probabilities.idxmax() != 2:
        return {"found": False}
    table = fit.relate(frame, **({"components": 2} if method == "components" else {}))
    likeliest = (fit.memberships() if method == "components" else fit.groups()).to_numpy().argmax(1)
    flipped, row = (likeliest == groups).mean() < 0.5, {"found": True}
    for name, truth in {"mean": [0, 1], "share": [0.2, 0.7]}.items():
        estimate, lower, upper = table.loc[name].to_numpy(float)[:: -1 if flipped else 1].T
        naive = frame[name].groupby(likeliest ^ flipped).agg(["mean", "sem"])
        row |= {
            f"{name} gap": estimate[1] - estimate[0],
            f"{name} covered": ((lower <= truth) & (truth <= upper)).mean(),
            f"{name} naive gap": naive["mean"].diff().iloc[1],
            f"{name} naive covered": (abs(naive["mean"] - truth) < 1.96 * naive["sem"]).mean(),
        }
    return row


def crossing(name, seed):
    """Fit 6 points up to time 5, and follow the same paths for 5 more in steps of 0.001."""
    make, means, variances, x0, noise, threshold = CROSSING[name]
    truth = sm.Mixture([0.5, 0.5], means, [np.diag(variances)] * 2)
    times = np.r_[np.arange(5), np.linspace(5, 10, 5001)]
    values = np.array(sm.simulate(make(0.5), truth, times, x0, 200, seed).values)
    seen = values[:, :6] + noise * np.random.default_rng(seed).normal(size=(200, 6))
    stats = sm.statistics(
        make(), sm.Paths.from_arrays(times[:6], seen), "exact", noise, checks=False
    )
    table = sample(stats, seed).time_to(threshold, horizon=5, level=0.8, draws=500, seed=seed)
    sign = np.sign(threshold - x0)
    past, waiting = sign * (values[:, 5:] - threshold) >= 0, (sign * (seen - threshold) < 0).all(1)
    when = np.where(past.any(1), times[5:][past.argmax(1)], np.inf)[waiting]
    table = table[waiting].astype(float)
    bins = [
        np.histogram(table["probability"], [0, 0.1, 0.5, 0.9, 1.01], weights=w)[0]
        for w in (None, table["probability"], 1.0 * np.isfinite(when))
    ]
    ends = [
        (when[known] <= table[end][known])
        for end in ("lower", "estimate", "upper")
        for known in [table[end].notna().to_numpy()]
    ]
    return {"bins": np.array(bins), "ends": np.array([[e.sum(), len(e)] for e in ends])}


def covariates():
    found = harness.resumable(
        "related", [(m, s) for m in ("groups", "components") for s in SEEDS], related
    )
    rows = []
    for method, each in found.groupby(level=0, sort=False):
        row = each[each["found"]].mean()
        rows += [
            {
                "Fit": "TTMCMC, by group" if method == "groups" else "MLE, `components=2`",
                "Data sets": each["found"].sum(),
                "Covariate (true gap)": f"{name} ({gap})",
                "Gap": f"{row[f'{name} gap']:.3f}",
                "Covered": f"{row[f'{name} covered']:.1%}",
                "Naive gap": f"{row[f'{name} naive gap']:.3f}",
                "Naive covered": f"{row[f'{name} naive covered']:.1%}",
            }
            for name, gap in (("mean", 1), ("share", 0.5))
        ]
    harness.write_table("relate", rows)


def crossings():
    found = harness.resumable(
        "crossing", [(name, s) for name in CROSSING for s in SEEDS[:20]], crossing
    )
    rows = []
    for name, each in found.groupby(level=0, sort=False):
        subjects, stated, observed = np.sum(each["bins"].tolist(), 0)
        below, counted = np.sum(each["ends"].tolist(), 0).T
        rows.append(
            {
                "Design": name,
                "Chance: stated, observed": "; ".join(
                    f"{s / n:.2f}, {o / n:.2f}"
                    for n, s, o in zip(subjects, stated, observed, strict=True)
                    if n >= 50
                ),
                "Crossed by the 10%, 50% and 90% times": ", ".join(
                    f"{p:.0%}" for p in below / counted
                ),
            }
        )
    harness.write_table("time_to", rows)


def waiting():
    truth, n = sm.Mixture([0.6, 0.4], [0.0, 2.0], [0.04, 0.04]), 100_000
    paths = sm.simulate(sm.sdes.brownian(1.0), truth, np.arange(11), 0.0, n)
    fit = sm.fit_ttmcmc(sm.statistics(sm.sdes.brownian(), paths), chains=2, draws=200, warmup=3000)
    frame = pd.DataFrame({"x": paths.effects[:, 0], "kind": np.array(["a", "b"])[paths.components]})
    calls = {
        "group_probabilities": lambda: fit.group_probabilities,
        "groups": fit.groups,
        "group_summary": fit.group_summary,
        "trajectories": fit.trajectories,
        "relate": lambda: fit.relate(frame),
        "time_to": lambda: fit.time_to(30.0),
    }
    harness.write_table(
        "questions",
        [{f"`{name}`": f"{harness.timed(call)[0]:.1f} s" for name, call in calls.items()}],
    )


if __name__ == "__main__":
    harness.start()
    for study in sys.argv[1:] or ["covariates", "crossings", "waiting"]:
        globals()[study]()
