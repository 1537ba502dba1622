"""Very many subjects: merged ones beside the plain sampler, tracks, files.

Give any of `million`, `agreement`, `tracks` and `reading` to run only those.
"""

import inspect
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sdemix_jax as sm
from benchmarks import harness, tracks
from benchmarks.harness import peak_gb, separate_groups, timed

MILLION = f"""
import json, sys, numpy as np, sdemix_jax as sm
{inspect.getsource(peak_gb)}
{inspect.getsource(separate_groups)}
fit = sm.fit_ttmcmc(separate_groups(int(sys.argv[1]), 1, 3, 1), seed=1)
chains = fit.to_arviz().posterior["components"].values
print(json.dumps([[int(np.bincount(c).argmax()) for c in chains], len(fit.warnings), peak_gb()]))
"""
COMMAND = f"""
import contextlib, io, json, sys
from sdemix_jax.cli import program
{inspect.getsource(peak_gb)}
file, out = sys.argv[1:]
sys.argv[1:] = ["fit", file, "--value", "x", "--value", "y", "--json", "--no-cache", "--out", out]
with contextlib.redirect_stdout(io.StringIO()) as printed:
    program()
print(json.dumps([json.loads(printed.getvalue()), peak_gb()]))
"""


def million():
    seconds, (modes, warnings, peak) = timed(lambda: harness.answer(MILLION, 10**6))
    row = {
        "Subjects": f"{10**6:,}",
        "Each chain's mode": " ".join(map(str, modes)),
        "Warnings": warnings,
        "Seconds": f"{seconds:.0f}",
        "Peak GB": f"{peak:.2f}",
    }
    harness.write_table("million", [row])


def overlapping(n, gap):
    """So close that M is in doubt."""
    rng = np.random.default_rng(0)
    effects, v = gap * rng.integers(2, size=n) + rng.normal(size=n), rng.gamma(4, 2, n)
    return sm.Statistics(v * effects + np.sqrt(v) * rng.normal(size=n), v)


def agreement():
    noisy = sm.statistics(sm.sdes.brownian(), tracks.draw(2, 0, 6000), **tracks.OPTIONS)
    cases = {
        "10,000; three groups": separate_groups(10_000, 1, 3, 1),
        "8,000; two, 1.4 sds apart": overlapping(8000, 1.4),
        "6,000 noisy tracks": noisy,
    }
    rows = []
    for name, stats in cases.items():
        few, plain = (sm.fit_ttmcmc(stats, merge=m, tolerance=0.01) for m in (True, False))
        m, merged = plain.components, few.core.checkpoint.merged
        ours, theirs = few.summary(m), plain.summary(m)
        ends = (ours[["lower", "upper"]] - theirs[["lower", "upper"]]).abs()
        rows.append(
            {
                "Subjects": name,
                "Merged into": f"{len(merged.counts):,}" if merged else "not merged",
                "P(mode): merged, plain": ", ".join(
                    f"{fit.component_probabilities[m]:.3f} ± {fit.component_errors[m]:.3f}"
                    for fit in (few, plain)
                ),
                "Largest shift of an interval's end, as a share of its width": (
                    f"{ends.div(theirs['upper'] - theirs['lower'], axis=0).max(axis=None):.1%}"
                ),
            }
        )
    harness.write_table("merging", rows)


def many_tracks():
    rows = []
    for n in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "tracks.csv")
            frame = tracks.draw(2, 1, n).to_frame().rename(columns={"subject": "track"})
            frame.to_csv(file, index=False, float_format="%.5f")
            seconds, (found, peak) = timed(
                lambda file=file, out=folder: harness.answer(COMMAND, file, out)
            )
        table = pd.DataFrame(found["tables"]["group_summary"]).set_index("quantity")["estimate"]
        rows.append(
            {
                "Tracks": f"{n:,}",
                "Groups": found["groups"],
                "Shares": ", ".join(f"{x:.3f}" for x in table.loc[["share"]]),
                "D": ", ".join(f"{x:.3g}" for x in table.loc[["D"]]),
                "Noise": f"{found['sde']['parameters']['noise']:.4f}",
                "Warnings": len(found["warnings"]),
                "Seconds": f"{seconds:.0f}",
                "Peak GB": f"{peak:.2f}",
            }
        )
        print(found["warnings"], found["sde"], flush=True)
    harness.write_table("many_tracks", rows)


def reading():
    def long(n):
        columns = {"id": np.arange(n) // 10, "time": np.arange(n) % 10}
        return pd.DataFrame(columns | {"value": np.random.default_rng(0).normal(size=n).round(4)})

    shapes = {
        "Long": long,
        "Wide": lambda n: (
            pd.DataFrame(long(n)["value"].to_numpy().reshape(-1, 10))
            .add_prefix("s")
            .rename_axis("time")
            .reset_index()
        ),
        "Weeks across": lambda n: (
            long(n)
            .pivot(index="id", columns="time", values="value")
            .add_prefix("week")
            .reset_index()
        ),
        "Dates and doses": lambda n: long(n).assign(
            time=lambda f: (f["time"] + 10).astype(str) + "-Jan-95",
            EVID=lambda f: 1 * (f.index % 10 == 0),
        ),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "paths.csv")
        for name, make in shapes.items():
            times = []
            for n in (10**5, 10**6):
                make(n).to_csv(file, index=False)
                times.append(timed(lambda: sm.read_paths(file), 2)[0])
            rows.append(
                {
                    "CSV": name,
                    "A million values": f"{times[1]:.1f} s",
                    "Against 100,000": f"{times[1] / times[0]:.1f} ×",
                }
            )
    harness.write_table("reading", rows)


if __name__ == "__main__":
    harness.start()
    parts = {"million": million, "agreement": agreement, "tracks": many_tracks, "reading": reading}
    for part in sys.argv[1:] or parts:
        parts[part]()
