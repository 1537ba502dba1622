"""Single-particle tracks, beside saSPT.

saSPT needs older libraries, so it gets an environment of its own in build/saspt.
"""

import json
import os
import subprocess
import sys

import numpy as np
from scipy import stats as distributions

import sdemix_jax as sm
from benchmarks import harness

FRAME, NOISE, SEEDS = 0.01, 0.035, range(1000, 1020)
# Shares, and D in µm²/s. The slow group's step, √(2 D Δt), is 0.032 µm.
GROUPS = {1: ([1], [5]), 2: ([0.3, 0.7], [0.05, 5]), 3: ([0.3, 0.3, 0.4], [0.05, 0.8, 12])}
OPTIONS = {"method": "exact", "noise": "estimate", "random": ["sigma"]}
SASPT = """
import json, sys, time, pandas as pd, saspt
frame, begun = pd.read_csv(sys.argv[1]), time.perf_counter()
found = saspt.StateArray.from_detections(
    frame, likelihood_type=saspt.RBME, pixel_size_um=1.0, frame_interval=float(sys.argv[2]),
    focal_depth=float("inf"), progress_bar=False,
)
shares = found.posterior_occs.sum(1)
spent = time.perf_counter() - begun
print(json.dumps([found.likelihood.diff_coefs.tolist(), shares.tolist(), spent]))
"""


def draw(m, seed, n=2000):
    """4 steps on average. Within a group, log σ has an sd of 0.1."""
    (shares, speeds), rng = GROUPS[m], np.random.default_rng([seed, m])
    truth = sm.Mixture(shares, np.log(2 * np.array(speeds)) / 2, [0.01] * m)
    times = [FRAME * np.arange(1 + steps) for steps in rng.geometric(1 / 4, n)]
    still = {"random": ["sigma"], "shared": {"drift_x": 0, "drift_y": 0}}
    return sm.simulate(
        sm.sdes.brownian(), truth, times, rng.uniform(0, 40, (n, 2)), n, seed, noise=NOISE, **still
    )


def distance(paths, log_d, shares):
    """Wasserstein's, in log₁₀ D, from the true distribution over the steps."""
    truth = np.log10(np.exp(2 * paths.effects[:, 0]) / 2)
    return distributions.wasserstein_distance(truth, log_d, paths.lengths - 1, shares)


def fitted(paths, seed):
    return sm.fit_ttmcmc(
        sm.statistics(sm.sdes.brownian(), paths, **OPTIONS),
        seed=seed,
        chains=1,
        draws=300,
        warmup=3000,
    )


def ours(m, seed):
    paths = draw(m, seed)
    spent, fit = harness.timed(lambda: fitted(paths, seed))
    table, grid = fit.group_summary()["estimate"].unstack(), np.linspace(-5, 4, 901)
    right = len(table) == m
    return {
        "right": right,
        "share": np.abs(table["share"] - GROUPS[m][0]).max() if right else np.nan,
        "fast": abs(table["D"].iloc[-1] / GROUPS[m][1][-1] - 1) if right else np.nan,
        "noise": abs(fit.stats.sde.parameters["noise"] / NOISE - 1),
        "distance": distance(paths, np.log10(np.exp(2 * grid) / 2), fit.density(grid)["estimate"]),
        "seconds": spent,
    }


def theirs(python, m, seed):
    paths, file = draw(m, seed), harness.RESULTS / "tracks.csv"
    frame = paths.to_frame().rename(columns={"subject": "trajectory"})
    frame.assign(frame=(frame.pop("time") / FRAME).round().astype(int)).to_csv(file, index=False)
    single = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # Threads slow its many tiny inversions.
    speeds, shares, spent = json.loads(
        subprocess.check_output([python, "-c", SASPT, file, str(FRAME)], env=single)
    )
    return distance(paths, np.log10(speeds), shares), spent


def saspt_python():
    """Made from Python 3.11 or 3.12, for which NumPy 1 has wheels; name one as the argument."""
    folder = harness.ROOT / "build" / "saspt"
    if not (folder / "ready").exists():
        subprocess.run([*(sys.argv[1:2] or [sys.executable]), "-m", "venv", folder], check=True)
        subprocess.run(
            [
                folder / "bin/pip",
                "install",
                "-q",
                "saspt==0.4.0",
                "numpy<2",
                "matplotlib<3.9",
                "pandas<3",
            ],
            check=True,
        )
        (folder / "ready").touch()
    return folder / "bin/python"


if __name__ == "__main__":
    harness.start()
    found = harness.resumable("tracks", [(m, seed) for m in GROUPS for seed in SEEDS], ours)
    harness.write_table(
        "tracks",
        [
            {
                "Groups": m,
                "Number right": f"{each['right'].sum()}/{len(each)}",
                "Shares within 0.05": (each["share"] < 0.05).sum(),
                "Fast D within 10%": (each["fast"] < 0.1).sum(),
                "Noise within 10%": (each["noise"] < 0.1).sum(),
            }
            for m, each in found.groupby(level=0)
        ],
    )
    python, rows = saspt_python(), []
    for m in GROUPS:
        error, spent = theirs(python, m, SEEDS[0])
        again = harness.timed(lambda m=m: fitted(draw(m, SEEDS[0]), SEEDS[0]), repeats=2)[0]
        rows.append(
            {
                "Groups": m,
                "Error: ours": f"{found.loc[m]['distance'].iloc[0]:.3f}",
                "saSPT": f"{error:.3f}",
                "Seconds: ours, compiled": f"{again:.1f}",
                "saSPT ": f"{spent:.1f}",
            }
        )
    harness.write_table("saspt", rows)
