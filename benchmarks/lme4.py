"""One-component fits beside lme4's, each timed on its second call in a running process.

It needs R with lme4 (Debian's r-cran-lme4).
"""

import shutil
import subprocess
import sys
from typing import NamedTuple

import sdemix_jax as sm
from benchmarks import harness

R = """
suppressMessages(library(lme4)); library(splines)
d <- read.csv(commandArgs(TRUE)[1])
run <- function() suppressWarnings(suppressMessages({call}))
first <- run()
cat(system.time(run())[["elapsed"]])
"""
LINE = sm.sdes.brownian(sigma=0)
COUNTED = "value ~ time + (1 | subject), d"


class Entry(NamedTuple):
    panel: str
    call: str  # In R.
    sde: sm.SDE
    options: dict
    varying: tuple[str, ...] = ()


def lmer(fixed: str, random: str) -> str:
    return f"lmer({fixed} + ({random} | subject), d, REML = FALSE)"


SQUARE, SPLINE = "poly(time, 2)", "bs(time, knots = 4, degree = 2)"
ENTRIES = {
    "A quadratic": Entry(
        "cohort",
        lmer(f"value ~ {SQUARE}", SQUARE),
        sm.sdes.curve([], degree=2, shapes=3, sigma=0),
        {},
    ),
    "A spline": Entry(
        "adherence",
        lmer(f"value ~ {SPLINE}", SPLINE),
        sm.sdes.curve([4], degree=2, shapes=4, sigma=0),
        {},
    ),
    "Poisson": Entry(
        "seizures",
        f"glmer({COUNTED}, poisson, nAGQ = 25)",
        LINE,
        {"random": ["start"], "origin": 1, "family": "poisson"},
    ),
    "Negative binomial": Entry(
        "seizures",
        f"glmer.nb({COUNTED})",
        LINE,
        {"random": ["start"], "origin": 1, "family": "negative_binomial"},
    ),
    "Yes or no": Entry(
        "wheeze",
        f"glmer({COUNTED}, binomial, nAGQ = 25)",
        LINE,
        {"random": ["start"], "origin": 7, "family": "binary"},
    ),
    "A covariate on value and slope": Entry(
        "cohort",
        lmer("value ~ I(time - 65) * schooling", "I((time - 65) / 10)"),
        LINE,
        {
            "random": ["start", "drift"],
            "origin": 65,
            "adjust": {"value": ["schooling"], "slope": ["schooling"]},
        },
        ("schooling",),
    ),
    "A covariate that changes": Entry(
        "liver",
        lmer("log(value) ~ I(time / 365) + albumin", "I(time / 365)"),
        sm.sdes.geometric(sigma=0),
        {"random": ["start", "growth"], "adjust": ["albumin"]},
        ("albumin",),
    ),
}


def compared(name: str, entry: Entry) -> dict:
    file = harness.SHARED / f"data/panels/{entry.panel}.csv"
    paths = sm.read_paths(file, "subject", "time", "value", varying=list(entry.varying) or None)

    def ours():
        return sm.fit_mle(sm.statistics(entry.sde, paths, **entry.options), 1)

    seconds = [harness.timed(ours)[0] for _ in range(2)][1]
    program = "; ".join(R.format(call=entry.call).strip().splitlines())
    theirs = float(subprocess.check_output(["Rscript", "-e", program, file], text=True))
    return {
        "Model": name,
        "Panel": entry.panel,
        "Seconds: ours": f"{seconds:.2f}",
        "lme4": f"{theirs:.2f}",
        "Ratio": f"{seconds / theirs:.1f}",
    }


if __name__ == "__main__":
    harness.start(needs_shared=True)
    if not shutil.which("Rscript"):
        print("Skipped: this needs R with lme4, which is absent.")
        sys.exit(0)
    harness.write_table("lme4", [compared(*each) for each in ENTRIES.items()])
