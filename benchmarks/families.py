"""`sm.fit` with no options on values that are not normal.

Give `groups`, `normal` or `panels` to run only that, or `tune` for the seeds on which the choice of
a family was developed.
"""

import sys

import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.bent import FRESH, TOLERANCE, TUNING, percent
from benchmarks.family_designs import DESIGNS, NORMAL_DESIGNS
from sdemix_jax.fitting.runners_up import moved

PANELS = ("offences", "seizures", "wheeze", "memory")
DRAWS = 5000


def kind_of(stats) -> dict:
    model = stats.sde.core
    return {"family": model.families[0].name, "is_limited": model.limits is not None}


def one_fit(name, seed):
    paths, labels = DESIGNS[name].draw(seed)
    seconds, fit = harness.timed(lambda: sm.fit(paths, tolerance=TOLERANCE))
    return kind_of(fit.stats) | {
        "groups": int(fit.group_probabilities.idxmax()),
        "misplaced": moved(labels, fit.groups().to_numpy().argmax(1)),
        "model": repr(fit.stats.sde),
        "seconds": seconds,
        "kinds": [note.kind for note in fit.warnings],
    }


def one_choice(name, seed):
    return kind_of(sm.choose_model(NORMAL_DESIGNS[name].draw(seed)[0]).best)


def tune():
    for name, designs, work in (("", DESIGNS, one_fit), ("_normal", NORMAL_DESIGNS, one_choice)):
        jobs = [(design, seed) for seed in TUNING for design in designs]
        print(harness.resumable(f"families{name}_tuning", jobs, work).sort_index().to_string())


def as_designed(found, design):
    return (found["family"] == design.family) & (found["is_limited"] == design.is_limited)


def groups():
    found = harness.resumable("families", [(n, s) for s in FRESH for n in DESIGNS], one_fit)
    found, rows, right = found.sort_index(), [], {}
    for name, design in DESIGNS.items():
        own = found.loc[name]
        right[name] = own["groups"] == design.groups
        rows.append(
            {
                "Design": name,
                "Subjects": design.states.subjects,
                "Groups": design.groups,
                "Right, of 20": right[name].sum(),
                "Misplaced": percent(own["misplaced"][right[name]].mean()),
                "Family and limit right": as_designed(own, design).sum(),
                "Median seconds": f"{own['seconds'].median():.0f}",
            }
        )
    harness.write_table("families", rows, harness.right_and_invented(right, DESIGNS))


def normal():
    jobs = [(name, seed) for seed in FRESH for name in NORMAL_DESIGNS]
    found = harness.resumable("families_normal", jobs, one_choice).sort_index()
    kept = {name: as_designed(found.loc[name], design) for name, design in NORMAL_DESIGNS.items()}
    rows = [
        {"Design": name, "Normal and uncensored, of 20": each.sum()} for name, each in kept.items()
    ]
    harness.write_table(
        "families_normal", rows, f"Overall: **{np.mean(list(kept.values())):.1%}**."
    )


def held_out(name, family):
    """Each last point is forecast from a fit to the others. A draw scores if it rounds to it."""
    paths, rows = harness.with_last_points_held_out(name)
    fit = sm.fit_ttmcmc(sm.choose_model(paths, family=family).best, chains=2, draws=200)
    model, scores, outside = fit.stats.sde.core, [], []
    top = {"wheeze": 1, "memory": 30}.get(name, np.inf)
    for i, (t, x) in enumerate(rows):
        drawn = fit.predict([i], [t[-1]], paths=True, draws=DRAWS, seed=i).to_numpy()
        scores.append(np.log(((np.abs(drawn - x[-1]) <= 0.5).sum() + 0.5) / DRAWS))
        outside.append(((drawn < 0) | (drawn > top)).mean())
    limit = ", with a limit" * (model.limits is not None)
    return {"family": model.families[0].name + limit, "scores": scores, "outside": np.mean(outside)}


def panels():
    jobs = [(name, family) for name in PANELS for family in (None, "normal")]
    found, rows = harness.resumable("families_panels", jobs, held_out).to_dict("records"), []
    for name, chosen, usual in zip(PANELS, found[::2], found[1::2], strict=True):
        gains = np.subtract(chosen["scores"], usual["scores"])
        rows.append(
            {
                "Panel": name,
                "Chosen": chosen["family"],
                "Log score": f"{np.mean(chosen['scores']):.3f}",
                "As normal": f"{np.mean(usual['scores']):.3f}",
                "Gain": f"{gains.mean():.3f} ± {gains.std() / len(gains) ** 0.5:.3f}",
                "Draws out of range": percent(chosen["outside"]),
                "As normal ": percent(usual["outside"]),
            }
        )
    harness.write_table("families_panels", rows)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["groups", "normal", "panels"]
    harness.start(needs_shared=parts == ["panels"])
    for part in parts:
        if part != "panels" or harness.SHARED.is_dir():
            {"tune": tune, "groups": groups, "normal": normal, "panels": panels}[part]()
