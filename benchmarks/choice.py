"""`sm.fit` with no options: groups found, forecasts, and changes of unit.

Give any of `groups`, `forecasts` and `units` to run only those, or `tune` for the seeds on which
the search was developed.
"""

import sys

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.choice_designs import DESIGNS
from sdemix_jax.fitting.runners_up import moved

FRESH, TUNING = range(2000, 2020), range(2)
TOLERANCE = 0.02  # Of P(M). It only shortens the runs.
PANELS = "rats jaws sleep spruce chicks liver cohort soybean theophylline cracks".split()


def described(fit) -> str:
    model = fit.models.iloc[0]
    extras = [word for word in ("stationary", "noise") if model[word]]
    return ", ".join([f"{model['sde']} ({model['random']})", *extras])


def ours(name, seed):
    seconds, fit = harness.timed(lambda: sm.fit(DESIGNS[name].draw(seed), tolerance=TOLERANCE))
    return {
        "groups": int(fit.group_probabilities.idxmax()),
        "model": described(fit),
        "seconds": seconds,
        "kinds": [note.kind for note in fit.warnings],
    }


def tune():
    jobs = [(name, seed) for seed in TUNING for name in DESIGNS]
    print(harness.resumable("choice_tuning", jobs, ours).sort_index().to_string())


def groups():
    found = harness.resumable("choice", [(name, s) for s in FRESH for name in DESIGNS], ours)
    rows, right = [], {}
    for name, design in DESIGNS.items():
        right[name] = found.loc[name]["groups"] == design.groups
        models = found.loc[name]["model"].value_counts()
        rows.append(
            {
                "Groups differ in": name,
                "Points": design.points,
                "Noise": "yes" if design.noisy else "no",
                "Right, of 20": right[name].sum(),
                "Most often chosen": f"{models.index[0]}: {models.iloc[0]}",
            }
        )
    harness.write_table("choice", rows, harness.right_and_invented(right, DESIGNS))


def panel(name) -> sm.Paths:
    return sm.read_paths(harness.SHARED / f"data/panels/{name}.csv")


def held_out(name):
    frame = panel(name).to_frame()
    last = frame[frame.groupby("subject")["time"].transform("size") > 1].groupby("subject").tail(1)
    fit, covered, scores = sm.fit(frame.drop(last.index), tolerance=TOLERANCE), [], []
    for subject, time, value in last.itertuples(index=False):
        _, lower, upper = fit.predict(subject, [time], level=0.8).iloc[0]
        covered.append(lower <= value <= upper)
        scores.append(upper - lower + 10 * max(lower - value, value - upper, 0))
    sde = fit.models.iloc[0]["sde"]
    return {"points": len(last), "sde": sde, "covered": np.mean(covered), "score": np.mean(scores)}


def forecasts():
    jobs = [(name,) for name in [*PANELS, "heights", "adherence"]]
    found = harness.resumable("last_points", jobs, held_out)
    rows = [
        {
            "Panel": name,
            "Points": int(row["points"]),
            "Chosen": row["sde"],
            "Covered": f"{row['covered']:.0%}",
            "Interval score": f"{row['score']:.3g}",
        }
        for (name,), row in found.iterrows()
    ]
    pooled = np.average(found["covered"], weights=found["points"])
    harness.write_table("last_points", rows, f"Pooled coverage: **{pooled:.1%}**.")


def in_other_units(name):
    paths = panel(name)
    other = sm.Paths.from_arrays([t * 86.4 for t in paths.times], [x / 2205 for x in paths.values])
    fits = [sm.fit(each, tolerance=TOLERANCE) for each in (paths, other)]
    counts = [int(fit.group_probabilities.idxmax()) for fit in fits]
    return {
        "model": described(fits[0]) == described(fits[1]),
        "groups": counts[0] == counts[1],
        "moved": moved(*(fit.groups().to_numpy().argmax(1) for fit in fits)),
    }


def units():
    found: pd.DataFrame = harness.resumable("units", [(name,) for name in PANELS], in_other_units)
    row = {
        "Panels": len(found),
        "Same model": found["model"].sum(),
        "Same number of groups": found["groups"].sum(),
        "Most subjects moved": f"{found['moved'].max():.1%}",
    }
    harness.write_table("units", [row])


if __name__ == "__main__":
    parts = sys.argv[1:] or ["groups", "forecasts", "units"]
    harness.start(needs_shared=bool({"forecasts", "units"} & set(parts)))
    for part in parts:
        {"tune": tune, "groups": groups, "forecasts": forecasts, "units": units}[part]()
