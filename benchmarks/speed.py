"""Effective samples of M per second: ours against both modes of the C baseline, on one core.

Each sampler gets 16 independent runs of each study. The time is all of it: for us the whole
`fit_ttmcmc` call with its default run length, warm-up and diagnostics; for C the process,
which discards its first half. Compilation is timed apart.
"""

import os
import subprocess

# Before JAX starts its threads. The baseline inherits it.
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import numpy as np  # noqa: E402

import sdemix_jax as sm  # noqa: E402
from benchmarks import harness  # noqa: E402
from sdemix_jax.inference.arviz_bridge import ess  # noqa: E402

RUNS = 16
BINARY = harness.RESULTS / "sampler"


def ours(number, seed):
    stats, prior, _ = harness.reference_study(number)
    spent, fit = harness.timed(lambda: sm.fit_ttmcmc(stats, prior, seed, progress=False))
    return fit.to_arviz().posterior["components"].values, spent


def baseline(mode, number, seed):
    prior, file = (
        harness.reference_study(number)[1],
        harness.SHARED / f"reference/study-{number}.txt",
    )
    command = [BINARY, mode, file, prior.mean_scale, prior.weight_variance, 30, 1_000_000, 20, seed]
    spent, done = harness.timed(
        lambda: subprocess.run(list(map(str, command)), capture_output=True, check=True)
    )
    return np.array(done.stdout.split(), int)[None], spent


def rates(runs, mode):
    """ESS per second; and the spread of P(mode) over the runs, over what the ESS predicts."""
    shares = np.array([(draws == mode).mean() for draws, _ in runs])
    predicted = (
        shares.mean()
        * (1 - shares.mean())
        * np.mean([1 / ess(draws == mode, "mean") for draws, _ in runs])
    )
    # A run that never moved shows nothing, though ArviZ would count all its draws.
    total = sum(ess(draws, "mean") if np.ptp(draws) else 0 for draws, _ in runs)
    return (
        total / sum(spent for _, spent in runs),
        shares.std(ddof=1) / np.sqrt(predicted),
        shares.mean(),
    )


def main():
    harness.start(needs_shared=True)
    source = harness.SHARED / "baseline/sampler.c"
    subprocess.run(
        ["gcc", "-O3", "-march=native", "-ffast-math", source, "-o", BINARY, "-lm"], check=True
    )
    ess(np.arange(10.0)[None])  # Imports ArviZ.
    compilation = [ours(number, 0)[1] - ours(number, 0)[1] for number in (1, 10)]
    rows, ratios = [], []
    for number in range(1, 11):
        expected = harness.reference_study(number)[2]["p_m1_to_m5"]
        mode = int(np.argmax(expected)) + 1
        runs = [
            (ours(number, s), baseline("birth", number, s), baseline("additive", number, s))
            for s in range(1, RUNS + 1)
        ]
        mine, birth, additive = (rates(each, mode) for each in zip(*runs, strict=True))
        ratios.append(mine[0] / max(birth[0], additive[0]))
        rows.append(
            {
                "Study": number,
                "Ours": f"{mine[0]:,.0f}",
                "C, birth": f"{birth[0]:,.0f}",
                "C, additive": f"{additive[0]:,.0f}",
                "Ratio to the better": f"{ratios[-1]:.1f}",
                "Spread ÷ predicted (ours, birth, additive)": ", ".join(
                    f"{r[1]:.2f}" for r in (mine, birth, additive)
                ),
                "P(mode): ours, birth, reference": (
                    f"{mine[2]:.3f}, {birth[2]:.3f}, {max(expected):.3f}"
                ),
            }
        )
    footer = (
        f"Geometric mean of the ratios: **{np.exp(np.log(ratios).mean()):.1f}**. Compiling took "
        f"{np.mean(compilation):.1f} s for each shape."
    )
    harness.write_table(f"speed_jax_{harness.GENERATION}", rows, footer)


if __name__ == "__main__":
    main()
