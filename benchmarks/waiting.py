"""How long the command takes on the real panels, beside the first release, on all cores.

Our first run has an empty cache, and the second has what the first left.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import harness, release

# What a user of the release would have named.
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


def seconds(root, cache, *flags, codes=(0,)):
    variables = {"XDG_CACHE_HOME": str(cache), "SDEMIX_NO_CACHE": ""}
    spent, done = harness.timed(
        lambda: release.python(root, "-m", "sdemix_jax", *flags, **variables)
    )
    if done.returncode not in codes:
        raise RuntimeError(done.stderr)
    return spent


def runs(cache, *flags):
    """The release's, our first and our second."""
    shutil.rmtree(cache, ignore_errors=True)
    return [seconds(root, cache, *flags) for root in (release.FOLDER, harness.ROOT, harness.ROOT)]


def main(cache):
    for root in (release.unpack(), harness.ROOT):  # As an installation would.
        release.python(root, "-m", "compileall", "-q", "sdemix_jax")
    times = []
    for name, sde in SDES.items():
        file = harness.SHARED / f"data/panels/{name}.csv"
        times.append([*runs(cache, "fit", file, "--sde", sde), *runs(cache, "fit", file)])
        print(name, np.round(times[-1], 1), flush=True)
    heads = [
        f"{how}: {run}" for how in ("Named", "Chosen") for run in ("release", "first", "second")
    ]
    means = np.exp(np.log(times).mean(0))
    rows = [
        {"Seconds": name} | {head: f"{s:.1f}" for head, s in zip(heads, row, strict=True)}
        for name, row in zip([*SDES, "Geometric mean"], [*times, means], strict=True)
    ]
    quick = [
        min(seconds(root, cache, *flags, codes=(0, 2)) for _ in range(3))
        for flags in (["--help"], ["fit", "x", "--nope"])
        for root in (harness.ROOT, release.FOLDER)
    ]
    footer = (
        f"With the SDE named, a first run is **{means[0] / means[1]:.2f}** and a second "
        f"**{means[0] / means[2]:.2f}** times as fast as the release. With the model chosen, a "
        f"second run is **{means[3] / means[5]:.2f}** times as fast. `--help` takes "
        f"{quick[0]:.2f} s against {quick[1]:.2f}, and a wrong flag {quick[2]:.2f} against "
        f"{quick[3]:.2f}."
    )
    harness.write_table("waiting", rows, footer)


if __name__ == "__main__":
    harness.start(needs_shared=True)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder, "cache"))
