"""How often the 80% band of a forecast holds each subject's last point, on the real panels.

Give `tune` for the half of the panels on which the bands were developed.
"""

import sys

import numpy as np

import sdemix_jax as sm
from benchmarks import harness

# Those with continuous values, dealt out by their numbers of subjects.
TUNING = ("theophylline", "cracks", "jaws", "spruce", "heights", "cohort", "memory")
KEPT_BACK = ("rats", "sleep", "soybean", "chicks", "liver", "cd4", "power")
MOST_ASKED, DRAWS = 300, 1000


def held_out(name):
    """Each last point's place among the draws of a fit to the others; at random among ties."""
    paths, rows = harness.with_last_points_held_out(name)
    fit = sm.fit_ttmcmc(sm.choose_model(paths).best, chains=2, draws=200)
    rng, ends, places = np.random.default_rng(0), np.array([t[-1] for t, _ in rows]), []
    asked = rng.permutation(len(rows))[:MOST_ASKED]
    for end in np.unique(ends[asked]):
        who = asked[ends[asked] == end].tolist()
        drawn = fit.predict(who, [end], paths=True, draws=DRAWS).to_numpy()
        seen = np.array([[rows[i][1][-1]] for i in who])
        places += list((drawn < seen).mean(1) + rng.random(len(who)) * (drawn == seen).mean(1))
    return {"places": places, "model": repr(fit.stats.sde), "sde": fit.models.iloc[0]["sde"]}


def table(halves):
    jobs = [(name,) for half in halves.values() for name in half]
    found, rows, means = harness.resumable("bands", jobs, held_out), [], []
    for half, names in halves.items():
        held = []
        for name in names:
            own = found.loc[(name,)]
            below, above = (
                np.mean(np.less(own["places"], 0.1)),
                np.mean(np.greater(own["places"], 0.9)),
            )
            held.append(1 - below - above)
            shares = {"Held": held[-1], "Below": below, "Above": above}
            rows.append(
                {"Half": half, "Panel": name, "Model": own["sde"], "Points": len(own["places"])}
                | {column: f"{share:.0%}" for column, share in shares.items()}
            )
        means.append(f"{half}, **{np.mean(held):.1%}**")
    harness.write_table("bands", rows, f"The mean over the panels: {'; '.join(means)}.")


if __name__ == "__main__":
    harness.start(needs_shared=True)
    table({"tuning": TUNING} | ({} if "tune" in sys.argv[1:] else {"kept back": KEPT_BACK}))
