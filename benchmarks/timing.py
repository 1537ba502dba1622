"""`sm.fit` with no options where subjects have a timing of their own, and on longer series.

Give `groups` or `power` to run only that, or `tune` for the seeds on which timing was developed.
"""

import sys

from benchmarks import harness
from benchmarks.bent import FRESH, TUNING, one_fit, write_right_answers
from benchmarks.timing_designs import DESIGNS


def fits(study, seeds):
    jobs = [(name, seed) for seed in seeds for name in DESIGNS]
    return harness.resumable(study, jobs, timed_fit)


def timed_fit(name, seed):
    return one_fit(name, seed, DESIGNS)


def tune():
    print(fits("timing_tuning", TUNING).sort_index().to_string())


def groups():
    def chosen(own):
        return {"With a timing": own["model"].str.contains("timing").sum()}

    write_right_answers("timing", fits("timing", FRESH), DESIGNS, chosen)


if __name__ == "__main__":
    harness.start()
    for part in sys.argv[1:] or ["groups"]:
        {"tune": tune, "groups": groups}[part]()
