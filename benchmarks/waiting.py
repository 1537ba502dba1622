"""How long the command takes on the real panels, on all cores.

The first run has an empty cache, and the second has what the first left. Give `ten` or `others` to
run only the ten usual panels, or only all other panels and cases.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import harness

# What a user might name.
SDES = {
    "rats": "brownian",
    "jaws": "brownian",
    "sleep": "brownian",
    "spruce": "ou",
    "chicks": "geometric",
    "liver": "geometric",
    "cohort": "brownian",
    "soybean": "geometric",
    "theophylline": "ou",
    "cracks": "geometric",
}
FLAGS = {"tracks": ("--value", "x", "--value", "y")}  # Without them, the command asks for a column.


def seconds(cache, *flags):
    variables = {"XDG_CACHE_HOME": str(cache), "SDEMIX_NO_CACHE": ""}
    spent, done = harness.timed(lambda: harness.python("-m", "sdemix_jax", *flags, **variables))
    if done.returncode:
        raise RuntimeError(done.stderr)
    return spent


def runs(cache, *flags):
    shutil.rmtree(cache, ignore_errors=True)
    return seconds(cache, *flags), seconds(cache, *flags)


def ten(cache):
    times = []
    for name, sde in SDES.items():
        file = harness.SHARED / f"data/panels/{name}.csv"
        times.append([*runs(cache, "fit", file, "--sde", sde), *runs(cache, "fit", file)])
        print(name, np.round(times[-1], 1), flush=True)
    heads = [f"{how}: {run}" for how in ("Named", "Chosen") for run in ("first", "second")]
    means = np.exp(np.log(times).mean(0))
    rows = [
        {"Seconds": name} | {head: f"{s:.1f}" for head, s in zip(heads, row, strict=True)}
        for name, row in zip([*SDES, "Geometric mean"], [*times, means], strict=True)
    ]
    quick = min(seconds(cache, "--help") for _ in range(3))
    harness.write_table("waiting", rows, f"`--help` takes {quick:.2f} s.")


def others(cache):
    files = [
        file
        for folder in ("data/panels", "cases")
        for file in sorted((harness.SHARED / folder).glob("*.csv"))
    ]
    rows = []
    for file in (file for file in files if file.stem not in SDES):
        first, second = runs(cache, "fit", file, *FLAGS.get(file.stem, ()))
        rows.append({"Seconds": file.stem, "First": f"{first:.1f}", "Second": f"{second:.1f}"})
        print(rows[-1], flush=True)
    harness.write_table("waiting_others", sorted(rows, key=lambda row: -float(row["Second"])))


if __name__ == "__main__":
    harness.start(needs_shared=True)
    harness.python("-m", "compileall", "-q", "sdemix_jax")  # As an installation would.
    parts = {"ten": ten, "others": others}
    with tempfile.TemporaryDirectory() as folder:
        for part in sys.argv[1:] or parts:
            parts[part](Path(folder, "cache"))
