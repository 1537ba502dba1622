"""`sm.fit`, told only which columns are what, on outcomes of many kinds.

Give any of `groups`, `plain`, `risks` and `speed` to run only those, or `tune` for the seeds on
which these families were developed.
"""

import sys

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.bent import TOLERANCE, TUNING, percent
from benchmarks.outcome_designs import CAUSES, DESIGNS, KINDS, PLAIN, competing_cohort
from sdemix_jax.fitting.runners_up import moved

FRESH = range(3020, 3040)
LANDMARK, HORIZON = 3, 3
ENDS = {"event": ("end", "cause", "relapse"), "competing": ["death"]}


def one_fit(name, seed):
    table, labels = DESIGNS[name].draw(seed)
    seconds, fit = harness.timed(
        lambda: sm.fit(table, **DESIGNS[name].reading, tolerance=TOLERANCE)
    )
    return {
        "groups": int(fit.group_probabilities.idxmax()),
        "misplaced": moved(labels, fit.groups().to_numpy().argmax(1)),
        "family": fit.models.iloc[0]["family"],
        "adequate": fit.adequate,
        "seconds": seconds,
    }


def fits(study, seeds):
    return harness.resumable(study, [(n, s) for s in seeds for n in DESIGNS], one_fit).sort_index()


def tune():
    print(fits("outcomes_tuning", TUNING).to_string())


def groups():
    found, rows, right = fits("outcomes", FRESH), [], {}
    for name, design in DESIGNS.items():
        own = found.loc[name]
        right[name], families = own["groups"] == design.groups, own["family"].value_counts()
        rows.append(
            {
                "Design": name,
                "Subjects": design.subjects,
                "Groups": design.groups,
                "Right, of 20": right[name].sum(),
                "Misplaced": percent(own["misplaced"][right[name]].mean()),
                "Most often chosen": f"{families.index[0].replace(',', ', ')}: {families.iloc[0]}",
                "Median seconds": f"{own['seconds'].median():.0f}",
            }
        )
    harness.write_table("outcomes", rows, harness.right_and_invented(right, DESIGNS))


def keeps_its_family(name, seed):
    design, family = PLAIN[name]
    paths = sm.read_paths(design.draw(seed)[0], **design.reading)
    return {"kept": sm.choose_model(paths).table.iloc[0]["family"] == family}


def plain():
    jobs = [(name, seed) for seed in FRESH for name in PLAIN]
    kept = harness.resumable("outcomes_plain", jobs, keeps_its_family)["kept"].sort_index()
    rows = [{"Design": name, "Keeps its family, of 20": kept[name].sum()} for name in PLAIN]
    harness.write_table("outcomes_plain", rows, f"Overall: **{kept.mean():.1%}**.")


def risks_of_newcomers(seed):
    """Of those who are free of both at the landmark, from their visits until then."""
    fit = sm.fit(competing_cohort(seed, 500), **ENDS, tolerance=TOLERANCE)
    new = competing_cohort(seed + 10**6, 1500).query(f"time <= {LANDMARK} < end")
    paths, ends = sm.read_paths(new[["subject", "time", "value"]]), new.groupby("subject").first()
    found = {}
    for cause in CAUSES:
        found[cause] = fit.risk(paths, horizon=HORIZON, cause=cause)["estimate"].to_numpy()
        found[f"had {cause}"] = (
            (ends["cause"] == cause) & (ends["end"] <= LANDMARK + HORIZON)
        ).to_numpy()
    return found


def risks():
    found = harness.resumable("competing", [(seed,) for seed in FRESH[:4]], risks_of_newcomers)
    both, rows = pd.DataFrame({key: np.concatenate(found[key].tolist()) for key in found}), []
    for cause in CAUSES:
        fifths = both.groupby(pd.qcut(both[cause], 5), observed=True).mean()
        rows += [
            {"Cause": cause, "By fifths": word}
            | {str(k): f"{share:.3f}" for k, share in enumerate(fifths[column], 1)}
            for word, column in (("stated", cause), ("seen", f"had {cause}"))
        ]
    footer = f"Of {len(both):,} new subjects, the largest sum of both risks is "
    harness.write_table("competing", rows, f"{footer}{both[list(CAUSES)].sum(axis=1).max():.2f}.")


def speed():
    table = DESIGNS["A skewed marker, a score and a symptom"].draw(FRESH[0], 800)[0]
    rows = []
    for value in [*KINDS["value"], KINDS["value"]]:
        columns = np.ravel(value).tolist()
        paths = sm.read_paths(table[["subject", "time", *columns]].dropna(thresh=3), value=value)
        seconds, fit = harness.timed(lambda paths=paths: sm.fit(paths))
        found = {"Effects": len(fit.stats.names), "Groups": fit.group_probabilities.idxmax()}
        rows.append({"Markers": ", ".join(columns), **found, "Seconds": round(seconds, 1)})
    ratio = rows[-1]["Seconds"] / sum(row["Seconds"] for row in rows[:-1])
    harness.write_table("markers_speed", rows, f"Together they take **{ratio:.1f}** times as long.")


if __name__ == "__main__":
    harness.start()
    for part in sys.argv[1:] or ["groups", "plain", "risks", "speed"]:
        {"tune": tune, "groups": groups, "plain": plain, "risks": risks, "speed": speed}[part]()
