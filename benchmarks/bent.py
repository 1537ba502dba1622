"""`sm.fit` with no options on courses that bend, and new subjects that come late.

Give `groups` or `late` to run only that, or `tune` for the seeds on which curves were developed.
"""

import sys

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.bent_designs import DESIGNS
from sdemix_jax.fitting.runners_up import moved
from sdemix_jax.results.relabelling import cheapest_orders

FRESH, TUNING = range(1000, 1020), range(2)
TOLERANCE = 0.02  # Of P(M). It only shortens the runs.
NEW = 600  # Subjects on which the bands are tried.


def matched(fit, labels) -> np.ndarray:
    """The fitted group that stands for each true one, from 0."""
    shares = fit.groups().to_numpy()
    return cheapest_orders(-(np.eye(shares.shape[1])[labels].T @ shares)[None])[0]


def coverage(fit, design, labels, seed) -> float:
    """Of new members' values by their own group's 95% band, at the times that it is drawn for."""
    bands, order = fit.trajectories(), matched(fit, labels)
    new, groups = design.draw(seed + 10**6, NEW)
    held = []
    for t, x, g in zip(new.times, new.values, groups, strict=True):
        band = bands.loc[order[g] + 1]
        lower, upper = (np.interp(t, band.index, band[end]) for end in ("lower", "upper"))
        held.extend(((lower <= x) & (x <= upper))[(band.index[0] <= t) & (t <= band.index[-1])])
    return float(np.mean(held))


def one_fit(name, seed, designs=DESIGNS):
    design = designs[name]
    paths, labels = design.draw(seed)
    seconds, fit = harness.timed(lambda: sm.fit(paths, tolerance=TOLERANCE))
    groups = int(fit.group_probabilities.idxmax())
    return {
        "groups": groups,
        "misplaced": moved(labels, fit.groups().to_numpy().argmax(1)),
        "covered": coverage(fit, design, labels, seed) if groups == design.groups else np.nan,
        "sde": fit.models.iloc[0]["sde"],
        "model": repr(fit.stats.sde),
        "seconds": seconds,
        "kinds": [note.kind for note in fit.warnings],
    }


def tune():
    jobs = [(name, seed) for seed in TUNING for name in DESIGNS]
    print(harness.resumable("bent_tuning", jobs, one_fit).sort_index().to_string())


def percent(share) -> str:
    return "—" if np.isnan(share) else f"{share:.1%}"


def write_right_answers(study, found, designs, more) -> None:
    """A row for each design. `more(own)` gives further cells from its fits."""
    rows, right = [], {}
    for name, design in designs.items():
        own = found.loc[name]
        right[name] = own["groups"] == design.groups
        rows.append(
            {
                "Design": name,
                "Subjects": f"{design.subjects:,}",
                "Groups": design.groups,
                "Right, of 20": right[name].sum(),
                "Misplaced": percent(own["misplaced"][right[name]].mean()),
                "Bands cover": percent(own["covered"].mean()),
                **more(own),
            }
        )
    harness.write_table(study, rows, harness.right_and_invented(right, designs))


def groups():
    found = harness.resumable("bent", [(name, s) for s in FRESH for name in DESIGNS], one_fit)
    write_right_answers(
        "bent", found, DESIGNS, lambda own: {"Curves chosen": (own["sde"] == "curve").sum()}
    )


def crossing_lines(t, g, rng):
    return rng.normal(12 + 10 * g, 2.5) + rng.normal(1 - 2 * g, 0.5) * t


LATE = {
    "Lines that cross": DESIGNS["A rebound, in few subjects"]._replace(
        subjects=200, course=crossing_lines, sigma=0.5
    ),
    "A rebound": DESIGNS["A rebound, in few subjects"]._replace(subjects=200),
    "Groups 4 sds apart": DESIGNS["Groups 4 sds apart"],
}


def late_comers(name, seed):
    """Fitted on whole paths. New subjects are seen once to three times, from time 2 to 7 on."""
    design, rng = LATE[name], np.random.default_rng(seed)
    paths, labels = design.draw(seed)
    fit, (new, groups) = sm.fit(paths, tolerance=TOLERANCE), design.draw(seed + 10**6, 2000)
    seen = [slice(a, a + k) for a, k in rng.integers([2, 1], [8, 4], (len(new), 2))]
    late = ([row[k] for row, k in zip(rows, seen, strict=True)] for rows in (new.times, new.values))
    stated = fit.groups(sm.Paths.from_arrays(*late), groups=2).to_numpy()[
        :, matched(fit, labels)[0]
    ]
    return {"stated": stated, "true": groups == 0}


def late():
    jobs = [(name, seed) for seed in FRESH[:5] for name in LATE]
    found, rows = harness.resumable("late", jobs, late_comers), []
    for name in LATE:
        both = pd.DataFrame({key: np.concatenate(found.loc[name][key].tolist()) for key in found})
        bins = both.groupby(np.minimum(both["stated"] // 0.2, 4)).mean()
        rows.append(
            {
                "Design": name,
                "Between 10% and 90%": f"{both['stated'].between(0.1, 0.9).mean():.0%}",
                "Largest error": f"{(bins['stated'] - bins['true']).abs().max():.3f}",
            }
        )
    harness.write_table("late", rows)


if __name__ == "__main__":
    harness.start()
    for part in sys.argv[1:] or ["groups", "late"]:
        {"tune": tune, "groups": groups, "late": late}[part]()
