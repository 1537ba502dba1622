"""How often the checks of a fit fail it: under true models, under wrong ones, and on real panels.

Give `true`, `forced` or `panels` to run only that.
"""

import sys

import pandas as pd

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.adequacy_designs import FORCED, TRUE

SEEDS = {50: range(1000, 1003), 20_000: range(1000, 1001)}  # By the number of subjects.
FORCED_SEEDS = range(1001, 1004)
PANELS = """rats jaws sleep spruce chicks liver cohort soybean theophylline cracks heights classes
adherence offences seizures wheeze memory cd4""".split()


def sampled(stats, seed=0):
    """Briefly: the checks need few draws."""
    return sm.fit_ttmcmc(stats, seed=seed, chains=1, draws=200, warmup=3000)


def fitted(kind, name, seed, *n):
    case = (TRUE | FORCED)[kind][name]
    return sampled(case.reduce(case.draw(seed, *n)), seed)


def verdict(fit) -> dict:
    table = fit.adequacy()
    failed = table.index[~table["passed"]].tolist()
    return {"groups": fit.group_probabilities.idxmax(), "cause": next(iter(failed), "")}


def one_case(*job):
    return verdict(fitted(*job))


def one_panel(name):
    paths = sm.read_paths(harness.SHARED / f"data/panels/{name}.csv", "subject", "time", "value")
    return verdict(sampled(sm.choose_model(paths).best))


def of_all(flags) -> str:
    return f"{flags.sum()} of {len(flags)}"


def true():
    jobs = [(k, name, s, n) for n in SEEDS for s in SEEDS[n] for k in TRUE for name in TRUE[k]]
    failed = harness.resumable("adequacy_true", jobs, one_case)["cause"] != ""
    rows = [
        {"Subjects": f"{n:,}", "True models that fail": f"{of_all(own)} (**{own.mean():.1%}**)"}
        for n, own in failed.groupby(level=3)
    ]
    harness.write_table("adequacy_true", rows)


def forced():
    jobs = [(kind, name, s) for s in FORCED_SEEDS for kind in FORCED for name in FORCED[kind]]
    found = harness.resumable("adequacy_forced", jobs, one_case)
    cases = [FORCED[kind][name] for kind, name, _ in found.index]
    found["named"] = [cause in c.causes for cause, c in zip(found["cause"], cases, strict=True)]
    found["miscounted"] = found["groups"] != [case.groups for case in cases]
    rows = [
        {
            "Wrong model": kind,
            "Failed": of_all(own["cause"] != ""),
            "With the right cause first": of_all(own["named"]),
            "Wrong counts that pass": of_all(own["cause"][own["miscounted"]] == ""),
        }
        for kind, own in found.groupby(level=0, sort=False)
    ]
    passing = (found["cause"][found["miscounted"]] == "").mean()
    harness.write_table("adequacy_forced", rows, f"Of the wrong counts, **{passing:.1%}** pass.")


def panels():
    found = harness.resumable("adequacy_panels", [(name,) for name in PANELS], one_panel)
    causes = pd.Series(PANELS).groupby(found["cause"].to_numpy()).agg(", ".join)
    rows = [{"First check failed": cause or "None", "Panels": who} for cause, who in causes.items()]
    harness.write_table("adequacy_panels", rows)


if __name__ == "__main__":
    parts = sys.argv[1:] or ["true", "forced", "panels"]
    harness.start(needs_shared=parts == ["panels"])
    for part in parts:
        if part != "panels" or harness.SHARED.is_dir():
            {"true": true, "forced": forced, "panels": panels}[part]()
