"""The same work on the CPU and on a GPU: whether they agree, and the ratios of their times.

The arguments are numbers of subjects. With `stand-in` among them, a second CPU device takes the
GPU's place. That tries the code, and measures nothing.
"""

import os
import sys
from functools import partial

import jax
import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from sdemix_jax.base import devices, machine

SIZES = 10**3, 10**4, 10**5, 10**6
NOISE, SDE = 0.3, sm.sdes.brownian(sigma=0.3)
MOST_DISTANCE = 5  # Between two devices' estimates, in small changes: for a sampler, posterior sds.


def paths_of(n):
    rng, times = np.random.default_rng(n), np.linspace(0, 4, 4)
    drifts = np.where(rng.random(n) < 0.3, rng.normal(-1, 0.3, n), rng.normal(1.5, 0.4, n))
    walks = (0.3 * np.sqrt(np.diff(times, prepend=0)) * rng.normal(size=(n, 4))).cumsum(1)
    return sm.Paths.from_arrays(times, rng.normal(drifts[:, None] * times + walks, NOISE))


# Each of these gives an estimate, and what would be a small change in it.
def mle(stats):
    return sm.fit_mle(stats, 2).mixture.means.min(), 1e-5


def sampled(fit, *arguments, **options):
    """Of the mean of the subjects below 0."""
    draws = fit(*arguments, **options).core.draws
    weights = draws.weights * (draws.means[..., 0] < 0)
    means = (weights * draws.means[..., 0]).sum(1) / weights.sum(1)
    return means.mean(), means.std()


def work_on(n):
    paths = paths_of(n)
    with jax.default_device(jax.devices("cpu")[0]):
        stats = sm.statistics(SDE, paths, "exact", NOISE, checks=False)
    yield "MLE", partial(mle, stats)
    ttmcmc = partial(sampled, sm.fit_ttmcmc, stats, warmup=600, draws=40, thin=10)
    yield "TTMCMC, not merged", partial(ttmcmc, merge=False)
    if n >= 10**6:  # Few factors are left at any size.
        yield "TTMCMC, merged", ttmcmc
    yield "NUTS", partial(sampled, sm.fit_nuts, stats, 2, chains=1, warmup=40, draws=10)


def compared(name, n, call, cpu, other):
    runs = []
    for device in (cpu, other):
        jax.clear_caches()
        with jax.default_device(device):
            runs.append([harness.timed(call), harness.timed(call)])
    row = {"Work": name, "Subjects": f"{n:,}"}
    for when, (here, ours), (there, theirs) in zip(("First call", "Again"), *runs, strict=True):
        if not abs(ours[0] - theirs[0]) <= MOST_DISTANCE * max(ours[1], theirs[1]):
            sys.exit(f"{name} disagrees at {n:,} subjects: {ours} on {cpu}, {theirs} on {other}.")
        row[when] = f"{here:.3f} / {there:.3f} = {here / there:.2f}"
    row["Difference"] = f"{abs(ours[0] - theirs[0]):.0e}"
    row["Repeats exactly"] = "yes" if all(a[1] == b[1] for a, b in runs) else "no"
    print(*row.values(), sep=" | ", flush=True)
    return row


if __name__ == "__main__":
    harness.start()
    os.environ["SDEMIX_NO_CACHE"] = "1"
    jax.config.update("jax_enable_compilation_cache", False)
    if is_standing_in := "stand-in" in sys.argv[1:]:
        jax.config.update("jax_num_cpu_devices", 2)
        devices.accelerators = lambda: jax.devices("cpu")[1:]
    if not devices.accelerators():
        print("JAX sees no GPU, so nothing was run. STAND_IN=1 uses a second CPU device instead.")
        sys.exit(0)
    cpu, other = jax.devices("cpu")[0], devices.accelerators()[0]
    what = "a second CPU device, which measures nothing" if is_standing_in else other.device_kind
    footer = f"Seconds on {machine.cores()} cores / on {what}, with JAX {jax.__version__}."
    print(footer, flush=True)
    with jax.default_device(cpu):  # The first calls import.
        for _, call in work_on(100):
            call()
    jax.device_put(np.ones(3), other).sum().block_until_ready()
    sizes = [int(n) for n in sys.argv[1:] if n != "stand-in"] or SIZES
    rows = [compared(name, n, call, cpu, other) for n in sizes for name, call in work_on(n)]
    harness.write_table("gpu", sorted(rows, key=lambda row: row["Work"]), footer)
