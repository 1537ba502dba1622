"""`sm.fit` with no options where subjects have a timing of their own, and on longer series.

Give `groups` or `power` to run only that, or `tune` for the seeds on which timing was developed.
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans, vq
from scipy.special import comb

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.bent import one_fit, percent, write_right_answers
from benchmarks.timing_designs import DESIGNS

FRESH, TUNING = range(2000, 2020), range(2)


def fits(study, seeds):
    jobs = [(name, seed) for seed in seeds for name in DESIGNS]
    return harness.resumable(study, jobs, partial(one_fit, designs=DESIGNS))


def tune():
    print(fits("timing_tuning", TUNING).sort_index().to_string())


def groups():
    def chosen(own):
        return {"With a timing": own["model"].str.contains("timing").sum()}

    write_right_answers("timing", fits("timing", FRESH), DESIGNS, chosen)


def adjusted_rand(first, second) -> float:
    """Hubert and Arabie's index."""
    table = pd.crosstab(np.asarray(first), np.asarray(second)).to_numpy()
    both, rows, columns = (comb(each, 2).sum() for each in (table, table.sum(1), table.sum(0)))
    chance = rows * columns / comb(table.sum(), 2)
    return 1.0 if rows == columns == both else (both - chance) / ((rows + columns) / 2 - chance)


def power():
    """Days of demand for electricity, by our groups and by k-means, against their seasons."""
    harness.start(needs_shared=True)
    file = harness.SHARED / "data/panels/power.csv"
    seasons = pd.read_csv(file).groupby("subject", sort=False)["season"].first()
    seconds, fit = harness.timed(lambda: sm.fit(file, value="value"))
    values, count = np.array(fit.stats.paths.values), int(fit.group_probabilities.idxmax())
    found = {"`sm.fit`": fit.groups().to_numpy().argmax(1)}
    for k in dict.fromkeys([2, count]):
        found[f"k-means, told {k}"] = vq(values, kmeans(values, k, seed=0)[0])[0]
    rows = [
        {
            "Method": name,
            "Groups": len(set(labels)),
            "ARI with the season": f"{adjusted_rand(labels, seasons):.2f}",
            "Days in their group's commoner season": percent(
                pd.crosstab(labels, seasons.to_numpy()).max(axis=1).sum() / len(labels)
            ),
        }
        for name, labels in found.items()
    ]
    verdict = "passes" if fit.adequate else "fails"
    harness.write_table("power", rows, f"The fit took {seconds:.0f} s, and {verdict} its checks.")
    print(fit)


if __name__ == "__main__":
    harness.start()
    for part in sys.argv[1:] or ["groups", "power"]:
        {"tune": tune, "groups": groups, "power": power}[part]()
