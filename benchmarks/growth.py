"""How time and memory grow with the subjects and with their points, each from a cold process.

Give any of `curve`, `family`, `event` and `rare` to run only those.
"""

import sys

import numpy as np

import sdemix_jax as sm
from benchmarks import bent_designs, event_designs, family_designs, harness

SMALL, MANY, LONG = (10_000, 10), (100_000, 10), (10_000, 100)  # Subjects, and points of each.
RUN = """
import json, sys
from benchmarks import growth
print(json.dumps(growth.measured(sys.argv[1], *map(int, sys.argv[2:]))))
"""


def at_times(design, points):
    return design._replace(times=bent_designs.fixed(*np.linspace(0, 9, points)))


def curve(n, points):
    paths = at_times(bent_designs.DESIGNS["A rebound, in few subjects"], points).draw(0, n)[0]
    return lambda: sm.fit_ttmcmc(sm.statistics(sm.sdes.curve(), paths))


def family(n, points):
    design = family_designs.DESIGNS["Poisson, with a hump"]
    paths = design._replace(states=at_times(design.states, points)).draw(0, n)[0]
    return lambda: sm.fit_ttmcmc(sm.statistics(sm.sdes.curve(), paths, family="poisson"))


def event(n, points):
    design = event_designs.Design(visits=np.linspace(0, 6, points))
    paths = design.cohort(0, n).paths(design.visits)
    return lambda: sm.fit_ttmcmc(design.statistics(paths))


def rare(n, points):
    paths = at_times(bent_designs.VERY_RARE, points).draw(0, n)[0]
    return lambda: sm.fit(paths)


KINDS = {"curve": curve, "family": family, "event": event, "rare": rare}
SIZES = dict.fromkeys(KINDS, (SMALL, MANY, LONG)) | {"rare": (MANY,)}


def measured(kind, n, points):
    """The peak is that since the data were drawn."""
    run = KINDS[kind](n, points)
    with open("/proc/self/clear_refs", "w") as peaks:
        peaks.write("5")
    seconds, shares = harness.timed(lambda: run().group_summary().xs("share", level="quantity"))
    return {
        "Shares found": ", ".join(f"{share:.1%}" for share in shares["estimate"]),
        "Seconds": round(seconds),
        "Peak GB": f"{harness.peak_gb():.2f}",
    }


if __name__ == "__main__":
    harness.start()
    rows = []
    for kind in sys.argv[1:] or KINDS:
        for n, points in SIZES[kind]:
            size = {"Model": kind, "Subjects": f"{n:,}", "Points": points}
            rows.append(size | harness.answer(RUN, kind, n, points))
            print(rows[-1], flush=True)
    harness.write_table("growth", rows)
