"""Do intervals hold the truth once shared parameters and coefficients are estimated too?"""

import json
import sys

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.interval_designs import DESIGNS, LINE, bump_columns, bump_truth, sexes, treated
from benchmarks.short_designs import NOISY

SEEDS = range(1000, 1200)  # The tests and all tuning used seeds below 100.
COHORTS = {"like sexes.csv": (sexes, "sex", 13.0), "like treated.csv": (treated, "on_drug", -15.0)}


def holds(table, truth):
    """Where a row has no interval, it does not."""
    ends = table.reindex(list(truth))[["lower", "upper"]].astype(float)
    return {name: bool(low <= truth[name] <= high) for name, (low, high) in ends.iterrows()}


def sample(stats, seed):
    return sm.fit_ttmcmc(stats, seed=seed, chains=1, draws=500, warmup=4000)


def covered(fit, truth):
    try:
        table = pd.concat([fit.summary(1).loc[1], fit.shared_summary()])
    except ValueError:  # Too few draws have one component.
        table = fit.shared_summary()
    if not fit.stats.sde.core.process.is_curve:
        return holds(table, truth)
    shapes = {k: v for k, v in bump_truth(fit.stats).items() if k.endswith(("1]", "2]"))}
    course = fit.group_summary().loc[1].iloc[1:]
    mean = dict(zip(course.index, bump_columns(np.linspace(0, 8, 5))[0], strict=True))
    course = {"the mean course": np.mean(list(holds(course, mean).values()))}
    return holds(table, shapes | truth) | course


def shared(name, seed):
    stats, truth = DESIGNS[name].statistics(seed), DESIGNS[name].truth
    fits = {"MLE": sm.fit_mle(stats, 1, starts=1), "TTMCMC": sample(stats, seed)}
    return {method: covered(fit, truth) for method, fit in fits.items()}


def coverage():
    found = harness.resumable("intervals", [(n, s) for n in DESIGNS for s in SEEDS], shared)
    rows = []
    for name, fits in found.groupby(level=0, sort=False):
        shares = {method: pd.DataFrame(each.tolist()).mean() for method, each in fits.items()}
        rows += [
            {"Design": name, "Interval for": f"`{row}`" if " " not in row else row}
            | cells.map("{:.1%}".format).to_dict()
            for row, cells in pd.DataFrame(shares).iterrows()
        ]
    harness.write_table("intervals", rows)


def adjusted(name, tied, seed):
    draw, covariate, truth = COHORTS[name]
    frame = draw(seed, tied)
    paths = sm.Paths.from_frame(frame, value="value", varying=covariate)
    stats = sm.statistics(sm.sdes.brownian(), paths, checks=False, adjust=covariate, **NOISY | LINE)
    fit = sample(stats, seed)
    estimate, _, lower, upper = fit.coefficients().iloc[0]
    return {
        "holds": bool(lower <= truth <= upper),
        "error": estimate - truth,
        "right": bool(fit.group_probabilities.idxmax() == frame["group"].nunique()),
    }


def coefficients():
    jobs = [(name, tied, seed) for name in COHORTS for tied in (False, True) for seed in SEEDS]
    found = harness.resumable("coefficients", jobs, adjusted)
    rows = [
        {
            "Data": name,
            "Covariate commoner in one group": "yes" if tied else "no",
            "Interval holds it": f"{each['holds'].mean():.1%}",
            "Bias ± sd": f"{each['error'].mean():.2f} ± {each['error'].std():.2f}",
            "Groups right": f"{each['right'].mean():.1%}",
        }
        for (name, tied), each in found.groupby(level=[0, 1], sort=False)
    ]
    harness.write_table("coefficients", rows)


def reference_fits():
    """Each entry with `adjust`, its fit, and what makes its density one of logarithms."""
    entries = json.loads((harness.SHARED / "reference/models.json").read_text())
    entries = {entry.get("panel"): entry for entry in entries if "adjust" in entry["model"]}
    schooling = {"origin": 65, "adjust": {"value": ["schooling"], "slope": ["schooling"]}}
    for panel, sde, covariate, options in (
        ("cohort", sm.sdes.brownian(0), "schooling", schooling),
        ("liver", sm.sdes.geometric(0), "albumin", {"adjust": ["albumin"]}),
    ):
        file = harness.SHARED / f"data/panels/{panel}.csv"
        paths = sm.read_paths(file, value="value", varying=covariate)
        fit = sm.fit_mle(sm.statistics(sde, paths, random=["start", *sde.names], **options), 1)
        jacobian = np.log(np.concatenate(paths.values)).sum() if sde.positive else 0.0
        yield entries[panel], fit, jacobian


def references():
    harness.start(needs_shared=True)
    rows = [
        {
            "Panel": entry["panel"],
            "Coefficient": " on ".join(label[::-1]),
            "Log-likelihood": f"{fit.data_log_likelihood + jacobian:.3f} / "
            f"{entry['log_likelihood']:.3f}",
            "Estimate": f"{ours['estimate']:.5g} / {entry['coefficients'][j]:.5g}",
            "Standard error": f"{ours['std_error']:.4g} / {entry['std_errors'][j]:.4g}",
        }
        for entry, fit, jacobian in reference_fits()
        for j, (label, ours) in enumerate(fit.coefficients().iterrows())
    ]
    harness.write_table("adjusted_references", rows, "Each cell is ours / that of lme4 and lcmm.")


if __name__ == "__main__":
    harness.start()
    for study in sys.argv[1:] or ["coverage", "coefficients", "references"]:
        globals()[study]()
