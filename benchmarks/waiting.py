"""How long the command takes on the real panels, on all cores.

The first run has an empty cache, and the second has what the first left.
"""

import shutil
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


def seconds(cache, *flags):
    variables = {"XDG_CACHE_HOME": str(cache), "SDEMIX_NO_CACHE": ""}
    spent, done = harness.timed(lambda: harness.python("-m", "sdemix_jax", *flags, **variables))
    if done.returncode:
        raise RuntimeError(done.stderr)
    return spent


def runs(cache, *flags):
    shutil.rmtree(cache, ignore_errors=True)
    return seconds(cache, *flags), seconds(cache, *flags)


def main(cache):
    harness.python("-m", "compileall", "-q", "sdemix_jax")  # As an installation would.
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


if __name__ == "__main__":
    harness.start(needs_shared=True)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "cache"))
