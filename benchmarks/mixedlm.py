"""Linear mixed models beside statsmodels' `MixedLM`: each side's first call in a fresh process."""

import importlib
import json
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness

PROGRAM = "import sys; from benchmarks import mixedlm; mixedlm.{}(sys.argv[1])"
SQUARE = "I((time - 80) / 10) + I(((time - 80) / 10) ** 2)"
SPLINE = "bs(time, knots=[4], degree=2)"


class Entry(NamedTuple):
    panel: str
    formula: str
    random: str
    sde: sm.SDE
    options: dict
    varying: tuple[str, ...] = ()

    @property
    def file(self):
        return harness.SHARED / f"data/panels/{self.panel}.csv"


ENTRIES = {
    "A quadratic": Entry(
        "cohort", f"value ~ {SQUARE}", SQUARE, sm.sdes.curve([], degree=2, shapes=3, sigma=0), {}
    ),
    "A spline": Entry(
        "adherence",
        f"value ~ {SPLINE}",
        SPLINE,
        sm.sdes.curve([4], degree=2, shapes=4, sigma=0),
        {},
    ),
    "A covariate on value and slope": Entry(
        "cohort",
        "value ~ I((time - 65) / 10) * schooling",
        "I((time - 65) / 10)",
        sm.sdes.brownian(sigma=0),
        {
            "random": ["start", "drift"],
            "origin": 65,
            "adjust": {"value": ["schooling"], "slope": ["schooling"]},
        },
        ("schooling",),
    ),
    "A covariate that changes": Entry(
        "liver",
        "log_value ~ I(time / 365) + albumin",
        "I(time / 365)",
        sm.sdes.geometric(sigma=0),
        {"random": ["start", "growth"], "adjust": ["albumin"]},
        ("albumin",),
    ),
}


def ours(name):
    entry = ENTRIES[name]
    for module in ("optax", "scipy.interpolate", "scipy.optimize", "sdemix_jax.fitting.mle"):
        importlib.import_module(module)
    varying = list(entry.varying) or None
    paths = sm.read_paths(entry.file, "subject", "time", "value", varying=varying)
    statistics = sm.statistics

    def fit():
        return sm.fit_mle(statistics(entry.sde, paths, checks=False, **entry.options), 1)

    print(json.dumps(harness.timed(fit)[0]))


def theirs(name):

    from statsmodels.formula.api import mixedlm

    entry = ENTRIES[name]
    frame = pd.read_csv(entry.file).dropna(subset=["value", *entry.varying])
    frame["log_value"] = np.log(frame["value"].where(frame["value"] > 0))

    def fit():
        model = mixedlm(entry.formula, frame, groups="subject", re_formula=entry.random)
        return model.fit(reml=False)

    print(json.dumps(harness.timed(fit)[0]))


if __name__ == "__main__":
    harness.start(needs_shared=True)
    if not importlib.util.find_spec("statsmodels"):
        print("Skipped: this needs statsmodels, which is absent.")
        sys.exit(0)
    rows = []
    for name, entry in ENTRIES.items():
        own, other = (harness.answer(PROGRAM.format(side), name) for side in ("ours", "theirs"))
        times = {"Seconds: ours": f"{own:.2f}", "MixedLM": f"{other:.2f}"}
        rows.append({"Model": name, "Panel": entry.panel, **times, "Ratio": f"{own / other:.1f}"})
    harness.write_table("mixedlm", rows)
