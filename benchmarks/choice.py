"""`sm.fit` beside the first release's default: groups found, forecasts, and changes of unit.

Give any of `groups`, `forecasts` and `units` to run only those, or `tune` for the seeds on which
the search was developed.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness, release
from benchmarks.choice_designs import DESIGNS
from sdemix_jax.fitting.runners_up import moved

FRESH, TUNING = range(1000, 1020), range(2)
TOLERANCE = 0.02  # Of P(M). It only shortens the runs.
PANELS = "rats jaws sleep spruce chicks liver cohort soybean theophylline cracks".split()

RELEASED = f"""
import json, sys, pandas as pd, sdemix_jax as sm
def fit(file):
    paths = sm.read_paths(file)
    return sm.fit_ttmcmc(sm.statistics(sm.rank_sdes(paths).best, paths), tolerance={TOLERANCE})
"""
OURS = f"""
import json, sys, pandas as pd, sdemix_jax as sm
fit = lambda file: sm.fit(file, tolerance={TOLERANCE})
"""
COUNT = "print(json.dumps([fit(file).components for file in sys.argv[1:]]))"
FORECAST = """
found, last = fit(sys.argv[1]), pd.read_csv(sys.argv[2], dtype={"subject": str})
bands = [found.predict(s, [t], level=0.8).iloc[0] for s, t in zip(last["subject"], last["time"])]
print(json.dumps([[band["lower"], band["upper"]] for band in bands]))
"""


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


def released(name):
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{seed}.csv") for seed in FRESH]
        for seed, file in zip(FRESH, files, strict=True):
            DESIGNS[name].draw(seed).to_frame().to_csv(file, index=False)
        return {"groups": release.answer(release.FOLDER, RELEASED + COUNT, *files)}


def tune():
    jobs = [(name, seed) for seed in TUNING for name in DESIGNS]
    print(harness.resumable("choice_tuning", jobs, ours).sort_index().to_string())


def groups():
    found = harness.resumable("choice", [(name, s) for s in FRESH for name in DESIGNS], ours)
    before = harness.resumable("choice_released", [(name,) for name in DESIGNS], released)
    counts = np.array([[found.loc[name]["groups"] for name in DESIGNS], list(before["groups"])])
    truth = np.array([design.groups for design in DESIGNS.values()])
    right, rows = counts == truth[:, None], []
    for j, (name, design) in enumerate(DESIGNS.items()):
        models = found.loc[name]["model"].value_counts()
        rows.append(
            {
                "Groups differ in": name,
                "Points": design.points,
                "Noise": "yes" if design.noisy else "no",
                "Right, of 20": right[0, j].sum(),
                "The release": right[1, j].sum(),
                "Most often chosen": f"{models.index[0]}: {models.iloc[0]}",
            }
        )
    shares, invented = right.mean((1, 2)), (~right[:, truth == 1]).mean((1, 2))
    footer = (
        f"Right overall: **{shares[0]:.1%}**, against {shares[1]:.1%} for the release. Groups "
        f"invented where there are none: **{invented[0]:.1%}**, against {invented[1]:.1%}."
    )
    harness.write_table("choice", rows, footer)


def panel(name) -> sm.Paths:
    return sm.read_paths(harness.SHARED / f"data/panels/{name}.csv")


def held_out(name):
    frame = panel(name).to_frame()
    last = frame[frame.groupby("subject")["time"].transform("size") > 1].groupby("subject").tail(1)
    row, seen = {"points": len(last)}, last["value"].to_numpy()
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "kept.csv"), Path(folder, "last.csv")
        frame.drop(last.index).to_csv(files[0], index=False)
        last.to_csv(files[1], index=False)
        for who, root, program in (
            ("ours", harness.ROOT, OURS),
            ("then", release.FOLDER, RELEASED),
        ):
            low, high = np.transpose(release.answer(root, program + FORECAST, *files))
            outside = np.maximum(low - seen, 0) + np.maximum(seen - high, 0)
            row |= {f"{who} score": (high - low + 10 * outside).mean(), who: (outside == 0).mean()}
    return row


def forecasts():
    found = harness.resumable("last_points", [(name,) for name in PANELS], held_out)
    ratios = found["ours score"] / found["then score"]
    rows = [
        {
            "Panel": name,
            "Points": int(row["points"]),
            "Score ÷ the release's": f"{ratio:.2f}",
            "Covered": f"{row['ours']:.0%}",
            "The release": f"{row['then']:.0%}",
        }
        for ((name,), row), ratio in zip(found.iterrows(), ratios, strict=True)
    ]
    pooled = [np.average(found[who], weights=found["points"]) for who in ("ours", "then")]
    footer = (
        f"Geometric mean of the ratios: **{np.exp(np.log(ratios).mean()):.2f}**. Pooled coverage: "
        f"**{pooled[0]:.1%}**, against {pooled[1]:.1%} for the release."
    )
    harness.write_table("last_points", rows, footer)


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
    release.unpack()
    for part in parts:
        {"tune": tune, "groups": groups, "forecasts": forecasts, "units": units}[part]()
