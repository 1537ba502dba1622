"""How long `sm.fit` takes with no options, in a fresh Python process on all cores; and whether it
finds the groups of the hard cases.

Give `panels` or `cases` to run only those.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import harness

PROGRAM = """
import time
begun = time.perf_counter()
import json, sys
import sdemix_jax as sm
from benchmarks.harness import peak_gb
fit = sm.fit(sys.argv[1], value=sys.argv[2:] or "value")
seconds, groups = time.perf_counter() - begun, int(fit.group_probabilities.idxmax())
found = {"seconds": seconds, "gb": peak_gb(), "groups": groups, "subjects": len(fit.stats)}
print(json.dumps(found | {"doubted": fit.adequate is False}))
"""
VALUES = {"tracks": ("x", "y")}


def fitted(file, cache, is_first):
    """The first time, the cache is empty."""
    if is_first:
        shutil.rmtree(cache, ignore_errors=True)
    variables = {"XDG_CACHE_HOME": str(cache), "SDEMIX_NO_CACHE": ""}
    found = harness.answer(PROGRAM, file, *VALUES.get(file.stem, ()), **variables)
    print(file.stem, found, file=sys.stderr, flush=True)
    return found


def panels(cache):
    rows, times = [], []
    for file in sorted((harness.SHARED / "data/panels").glob("*.csv")):
        first, second = (fitted(file, cache, is_first) for is_first in (True, False))
        times.append((first["seconds"], second["seconds"]))
        rows.append(
            {
                "Panel": file.stem,
                "Subjects": f"{first['subjects']:,}",
                "Seconds: first": f"{first['seconds']:.0f}",
                "Again": f"{second['seconds']:.0f}",
                "Peak GB": f"{first['gb']:.1f}",
            }
        )
    first, again = np.exp(np.log(times).mean(0))
    footer = f"Geometric means: **{first:.0f} s**, and again **{again:.0f} s**."
    harness.write_table("waiting", [rows[j] for j in np.argsort(np.array(times)[:, 0])], footer)


def cases(cache):
    files, rows = sorted((harness.SHARED / "cases").glob("*.csv")), []
    for file in files:
        truth, found = pd.read_csv(file)["group"].nunique(), fitted(file, cache, False)
        if found["groups"] != truth:
            rows.append(
                {
                    "Missed": file.stem,
                    "Groups": truth,
                    "Found": found["groups"],
                    "A check fails": "yes" if found["doubted"] else "no",
                }
            )
    footer = f"Right in **{len(files) - len(rows)} of {len(files)}**."
    harness.write_table("cases", rows or [{"Missed": "none"}], footer)


if __name__ == "__main__":
    harness.start(needs_shared=True)
    harness.python("-m", "compileall", "-q", "sdemix_jax")  # As an installation would.
    parts = {"panels": panels, "cases": cases}
    with tempfile.TemporaryDirectory() as folder:
        for part in sys.argv[1:] or parts:
            parts[part](Path(folder, "cache"))
