"""`sm.fit` with no options on doses, swings and coupled markers.

Give `tune` for the seeds on which these models were developed.
"""

import sys

import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.bent import FRESH, TOLERANCE, TUNING, write_right_answers
from benchmarks.dosing_designs import DESIGNS
from sdemix_jax.fitting.runners_up import moved


def one_fit(name, seed):
    design = DESIGNS[name]
    table, labels, later = design.draw(seed)
    markers = list(design.markers) if len(design.markers) > 1 else design.markers[0]
    paths = sm.read_paths(table, "ID", "TIME", markers)
    seconds, fit = harness.timed(lambda: sm.fit(paths, tolerance=TOLERANCE))
    bands = fit.predict(times=[design.later])
    return {
        "groups": int(fit.group_probabilities.idxmax()),
        "misplaced": moved(labels, fit.groups().to_numpy().argmax(1)),
        "covered": np.mean((bands["lower"] <= later.ravel()) & (later.ravel() <= bands["upper"])),
        "sde": fit.models.iloc[0]["sde"],
        "model": repr(fit.stats.sde),
        "adequate": fit.adequate,
        "seconds": seconds,
    }


def study():
    found = harness.resumable("dosing", [(name, s) for s in FRESH for name in DESIGNS], one_fit)
    write_right_answers(
        "dosing", found, DESIGNS, lambda own: {"Pass the checks": own["adequate"].sum()}
    )


if __name__ == "__main__":
    harness.start()
    if sys.argv[1:] == ["tune"]:
        jobs = [(name, seed) for seed in TUNING for name in DESIGNS]
        print(harness.resumable("dosing_tuning", jobs, one_fit).sort_index().to_string())
    else:
        study()
