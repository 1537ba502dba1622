"""The three fits on the CPU and on a GPU: whether they agree, and the ratios of their times.

With `stand-in`, a second CPU device takes the GPU's place. That tries the code, and measures
nothing. Runs are short and of fixed length, and their times include compiling.
"""

import sys

import jax
import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from sdemix_jax.base import devices

SIZES = 10**3, 10**4, 10**5, 10**6
TIMES, NOISE = np.array([0.0, 1, 2, 4]), 0.3
SDE = sm.sdes.brownian(sigma=0.3)
TRUTH = sm.Mixture([0.3, 0.7], [-1.0, 1.5], [0.09, 0.16])
MOST_DISTANCE = 5  # Between two devices' estimates of a sampler, in posterior sds.


def paths_of(n):
    rng = np.random.default_rng(n)
    groups = (rng.random(n) > TRUTH.weights[0]).astype(int)
    drifts = rng.normal(TRUTH.means[groups], np.sqrt(TRUTH.covariances[groups, 0]))
    walks = (0.3 * np.sqrt(np.diff(TIMES, prepend=0)) * rng.normal(size=(n, 4))).cumsum(1)
    return sm.Paths.from_arrays(TIMES, rng.normal(drifts * TIMES + walks, NOISE))


def lower_mean(draws):
    """The estimate and the sd of the mean of the subjects below 0."""
    weights = draws.weights * (draws.means[..., 0] < 0)
    means = (weights * draws.means[..., 0]).sum(1) / weights.sum(1)
    return means.mean(), means.std()


def runs(paths):
    """Each stage's seconds, an estimate, and what would be a small change in that."""
    seconds, stats = harness.timed(lambda: sm.statistics(SDE, paths, "exact", NOISE, checks=False))
    yield "Filter", seconds, stats.u.mean(), 1e-9
    seconds, fit = harness.timed(lambda: sm.fit_mle(stats, 2, starts=4))
    yield "MLE", seconds, fit.mixture.means.min(), 1e-5
    seconds, fit = harness.timed(lambda: sm.fit_nuts(stats, 2, chains=1, draws=20, warmup=80))
    yield "NUTS", seconds, *lower_mean(fit.core.draws)
    seconds, fit = harness.timed(lambda: sm.fit_ttmcmc(stats, chains=2, draws=100, warmup=4000))
    yield "TTMCMC", seconds, *lower_mean(fit.core.draws)


def row_for(n, cpu, other):
    paths, found = paths_of(n), []
    for device in (cpu, other):
        with jax.default_device(device):
            found.append(list(runs(paths)))
    row = {"Subjects": f"{n:,}"}
    for (name, here, first, unit), (_, there, second, other_unit) in zip(*found, strict=True):
        if not abs(first - second) <= MOST_DISTANCE * max(unit, other_unit):
            sys.exit(f"{name} disagrees at {n:,} subjects: {first} on {cpu}, {second} on {other}.")
        row[name] = f"{here:.2f} s / {there:.2f} s = {here / there:.1f}"
    print(row, file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    harness.start()
    if is_standing_in := "stand-in" in sys.argv[1:]:
        jax.config.update("jax_num_cpu_devices", 2)
        devices.accelerators = lambda: jax.devices("cpu")[1:]
    if not devices.accelerators():
        print("JAX sees no GPU, so nothing was run. STAND_IN=1 uses a second CPU device instead.")
        sys.exit(0)
    cpu, other = jax.devices("cpu")[0], devices.accelerators()[0]
    what = "a second CPU device, which measures nothing" if is_standing_in else other.device_kind
    sm.statistics(SDE, paths_of(10), "exact", NOISE, checks=False)  # The first call imports.
    rows = [row_for(n, cpu, other) for n in SIZES]
    harness.write_table("gpu", rows, f"Time on the CPU over that on {what}. All estimates agree.")
