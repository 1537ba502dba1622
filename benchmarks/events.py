"""Joint fits of paths and events: bias, intervals, groups, risks and forecasts.

Give `designs`, `others`, `references`, `brier` or `last_points` to run only that.
"""

import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.event_designs import DESIGNS, OTHERS
from sdemix_jax.data.subsets import take, with_points

FRESH = range(5000, 5100)
FEW = 20  # Data sets of the other designs, and of each design for the risks.
TOLERANCE = 0.02  # Of P(M). It only shortens the runs.
LANDMARK, HORIZON, NEW = 2.0, 2.0, 500
PANELS = {"liver": "died", "cd4": "died", "memory": "dementia"}
YEAR = 365.25


def holds(row, truth) -> bool:
    return bool(row["lower"] <= truth <= row["upper"])


def risks(fit, design, seed) -> dict:
    """Of new subjects who reach the landmark, and what became of them."""
    cohort = design.cohort(seed + 10**6, NEW)
    there = cohort.lifetimes > LANDMARK
    new = cohort.paths(design.visits, LANDMARK, subjects=there)
    stated = fit.risk(new, horizon=HORIZON, draws=300)["estimate"].to_numpy()
    return {"stated": stated, "happened": cohort.lifetimes[there] <= LANDMARK + HORIZON}


def one_fit(name, seed):
    design = (DESIGNS | OTHERS)[name]
    cohort = design.cohort(seed)
    stats = design.statistics(cohort.paths(design.visits))
    ignoring = design.statistics(cohort.paths(design.visits, events=False))
    fit = sm.fit_ttmcmc(stats, tolerance=TOLERANCE)
    association = fit.shared_summary().loc["association"]
    found = {
        "groups": int(fit.group_probabilities.idxmax()),
        "events": stats.paths.events["event"].mean(),
        "association": association["estimate"],
        "association_held": holds(association, design.association),
        "warned": any(note.kind == "dropout" for note in ignoring.warnings),
    }
    if design.slope is not None and design.groups == 1:
        ones = fit if fit.components == 1 else sm.fit_mle(stats, 1), sm.fit_mle(ignoring, 1)
        slope, other = (one.summary().loc[1, "mean[drift]"] for one in ones)
        found |= {"slope": slope["estimate"], "ignoring": other["estimate"]}
        found["slope_held"] = holds(slope, design.slope)
    return found | (risks(fit, design, seed) if seed < FRESH[FEW] else {})


def worst_decile(rows) -> float:
    both = pd.DataFrame({key: np.concatenate(rows[key].dropna().tolist()) for key in rows})
    deciles = both.groupby(pd.qcut(both["stated"].rank(method="first"), 10), observed=True).mean()
    return (deciles["stated"] - deciles["happened"]).abs().max()


def simulated(table, designs, seeds):
    found, rows = harness.resumable("events", [(n, s) for s in seeds for n in designs], one_fit), []
    for name, design in designs.items():
        own = found.loc[name].dropna(axis=1, how="all")
        slopes = ["—"] * 3
        if "slope" in own:
            errors = own[["slope", "ignoring"]] - design.slope
            slopes = [f"{errors[key].mean():+.3f} ± {errors[key].sem():.3f}" for key in errors]
            slopes.append(f"{own['slope_held'].mean():.0%}")
        rows.append(
            {
                "Design": name,
                "Events": f"{own['events'].mean():.0%}",
                **dict(zip(["Slope's bias", "Ignoring events", "Slope held"], slopes, strict=True)),
                "α: true, mean": f"{design.association:g}, {own['association'].mean():.3f}",
                "α held": f"{own['association_held'].mean():.0%}",
                "Groups right": f"{(own['groups'] == design.groups).mean():.0%}",
                "Risk: worst decile": f"{worst_decile(own[['stated', 'happened']]):.3f}",
                "Warned": f"{own['warned'].mean():.0%}",
            }
        )
    pooled = worst_decile(found[["stated", "happened"]])
    harness.write_table(
        table, rows, f"The worst decile of all risks together is off by {pooled:.3f}."
    )


def panel(name, **options) -> sm.Paths:
    """In `memory`, visits go on after the onset of dementia. Those are left out."""
    frame = pd.read_csv(harness.SHARED / f"data/panels/{name}.csv").query("time <= end")
    return sm.read_paths(frame, value="value", event=("end", PANELS[name]), **options)


def references():
    entries, rows = json.loads((harness.SHARED / "reference/models.json").read_text()), []
    for entry in (
        each for each in entries if "association" in each and "competing" not in each["model"]
    ):
        name = entry["panel"]
        is_liver = name == "liver"
        sde = (sm.sdes.geometric if is_liver else sm.sdes.brownian)(0)
        paths = panel(name, frame_length=1 / YEAR if is_liver else None)
        fit = sm.fit_mle(sm.statistics(sde, paths, random=["start", *sde.names]), 1)
        ours, slope = fit.shared_summary().loc["association"], fit.mixture.means[0, 1]
        theirs = np.ravel(entry["growth_a_year" if is_liver else "drift"])
        rows.append(
            {
                "Panel": name,
                "α": f"{ours['estimate']:.3f} ± {ours['std_error']:.4f}",
                "JM's α": f"{' to '.join(map(str, entry['association']))} ± {entry['std_error']}",
                "Slope": f"{slope:.4f}",
                "JM's slope": " to ".join(map(str, theirs)),
            }
        )
    harness.write_table("events_references", rows)


def kaplan_meier(ends, happened, times):
    order = np.lexsort((~happened, ends))
    left = np.cumprod(1 - happened[order] / np.arange(len(ends), 0, -1))
    return np.r_[1, left][np.searchsorted(ends[order], times, "right")]


def one_fold(fold):
    """The risk from year 3 to year 5, from what was known at year 3."""
    paths = panel("liver", frame_length=1 / YEAR)
    is_held = np.random.default_rng(0).permutation(len(paths)) % 5 == fold
    known = take(paths, np.flatnonzero(~is_held))
    stats = sm.statistics(sm.sdes.geometric(0), known, random=["start", "growth"])
    fit = sm.fit_ttmcmc(stats, tolerance=TOLERANCE)
    index = np.flatnonzero(is_held & (paths.events["end"] > 3))
    new = with_points(held := take(paths, index), [t <= 3 for t in held.times])
    new = replace(new, events=new.events.assign(end=3.0, event=False))
    at_3, at_5 = kaplan_meier(*(known.events[key].to_numpy() for key in known.events), [3, 5])
    ours = fit.risk(new, horizon=2)["estimate"].to_numpy()
    return {"index": index, "Joint model": ours, "Kaplan–Meier": [1 - at_5 / at_3] * len(index)}


def brier():
    """Subjects count by the inverse of their chance of being uncensored (Graf and others 1999)."""
    found = harness.resumable("brier", [(fold,) for fold in range(5)], one_fold)
    index, events = (
        np.concatenate(found["index"].tolist()),
        panel("liver", frame_length=1 / YEAR).events,
    )
    ends, happened = (events[name].to_numpy()[index] for name in events)
    failed, row = happened & (ends <= 5), {"Patients at year 3": len(index)}
    weights = (failed | (ends > 5)) / kaplan_meier(ends, ~happened, np.minimum(ends, 5) - 1e-9)
    for name in ("Joint model", "Kaplan–Meier"):
        row[name] = f"{np.mean(weights * (failed - np.concatenate(found[name].tolist())) ** 2):.4f}"
    harness.write_table("brier", [row])


def held_out(name):
    """Each last point, from the others and from how the follow-up ended."""
    paths = panel(name)
    known = with_points(paths, [slice(max(k - 1, 1)) for k in paths.lengths])
    seconds, fit = harness.timed(lambda: sm.fit_ttmcmc(sm.choose_model(known).best, draws=400))
    sides = []
    for i in np.flatnonzero(paths.lengths > 1):
        band = fit.predict([paths.subjects[i]], paths.times[i][-1:], level=0.8, draws=1000).iloc[0]
        value = paths.values[i][-1]
        sides.append(int(value > band["upper"]) - int(value < band["lower"]))
    model, limited = fit.models.iloc[0], fit.stats.paths.censored is not None
    words = [model["sde"], model["family"], *["a limit"] * limited]
    return {"sides": sides, "model": ", ".join(words), "seconds": seconds}


def last_points():
    found = harness.resumable("events_last_points", [(name,) for name in PANELS], held_out)
    rows = []
    for name, (sides, model, seconds) in zip(PANELS, found.to_numpy(), strict=True):
        below, covered, above = (f"{np.equal(sides, side).mean():.0%}" for side in (-1, 0, 1))
        cells = {"Covered": covered, "Below": below, "Above": above, "Seconds": f"{seconds:.0f}"}
        rows.append({"Panel": name, "Points": len(sides), "Chosen": model} | cells)
    pooled = (np.concatenate(found["sides"].tolist()) == 0).mean()
    harness.write_table("events_last_points", rows, f"Pooled coverage: **{pooled:.1%}**.")


PARTS = {
    "designs": lambda: simulated("events", DESIGNS, FRESH),
    "others": lambda: simulated("events_others", OTHERS, FRESH[:FEW]),
    "references": references,
    "brier": brier,
    "last_points": last_points,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        harness.start(needs_shared=part not in ("designs", "others"))
        PARTS[part]()
