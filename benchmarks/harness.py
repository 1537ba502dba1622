"""What the studies share: where files lie, resuming, and writing tables."""

import json
import multiprocessing
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import sdemix_jax as sm
from sdemix_jax.base.machine import cores

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
RESULTS = ROOT / "build" / "results"
GENERATION = ".".join(jax.__version__.split(".")[:2])


def start(needs_shared: bool = False) -> None:
    """Warnings are counted through `.warnings`, where a study cares."""
    warnings.simplefilter("ignore", sm.SdemixWarning)
    RESULTS.mkdir(parents=True, exist_ok=True)
    if needs_shared and not SHARED.is_dir():
        print("Skipped: this needs the reference data in ../shared, which is absent.")
        sys.exit(0)


def timed(call: Callable, repeats: int = 1) -> tuple:
    """The best time in seconds, and the result."""
    times = []
    for _ in range(repeats):
        begun = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - begun)
    return min(times), result


def python(*arguments: object, **variables: str) -> subprocess.CompletedProcess:
    """In a cold process, with this checkout's package."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=ROOT, env=environment | variables, capture_output=True, text=True, timeout=3000
    )


def answer(program: str, *arguments: object, **variables: str) -> object:
    """What a program prints as JSON."""
    done = python("-W", "ignore", "-c", program, *arguments, **variables)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout)


def peak_gb() -> float:
    """This process's own. `getrusage` would count that of the process that started it too."""
    with open("/proc/self/status") as lines:
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e6


def reference_study(number: int) -> tuple[sm.Statistics, sm.Prior, dict]:
    values = json.loads((SHARED / "reference/values.json").read_text())[f"study-{number}"]
    stats = sm.Statistics(*np.loadtxt(SHARED / f"reference/study-{number}.txt").T)
    prior = sm.Prior(mean_scale=values["mean_scale"], weight_variance=values["weight_variance"])
    return stats, prior, values


def _start_worker(started) -> None:
    """One core each, so that the workers' own threads do not compete."""
    start()
    with started.get_lock():
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[started.value % cores()]])
        started.value += 1


def _apply(work: Callable[..., dict], job: tuple) -> dict:
    return work(*job)


def resumable(name: str, jobs: Iterable[tuple], work: Callable[..., dict]) -> pd.DataFrame:
    """One row for each job. Rows are kept in build/results, so a stopped run goes on from there."""
    file, done = RESULTS / f"{name}.jsonl", {}
    for line in file.read_text().splitlines() if file.exists() else []:
        try:
            job, row = json.loads(line)
            done[tuple(job)] = row
        except ValueError:
            continue  # A line cut off by an interrupt; its job runs again.
    jobs, context = list(jobs), multiprocessing.get_context("spawn")
    left = [job for job in jobs if job not in done]
    with context.Pool(cores(), _start_worker, [context.Value("i")]) as pool, file.open("a") as log:
        for job, row in zip(
            left, pool.imap(partial(_apply, work), left, 1 + len(left) // 100), strict=True
        ):
            done[job] = row
            print(json.dumps([job, row], default=lambda a: a.tolist()), file=log, flush=True)
            print(f"\r{name}: {len(done)} of {len(jobs)}", end="", file=sys.stderr, flush=True)
        pool.close()
        pool.join()
    return pd.DataFrame([done[job] for job in jobs], pd.MultiIndex.from_tuples(jobs))


def write_table(name: str, rows: list[dict], footer: str = "") -> None:
    """Print a Markdown table and keep it for `make publish`."""
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    text = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + f"\n\n{footer}"
    (RESULTS / f"{name}.md").write_text(text.strip() + "\n")
    print(f"\n\n{name}\n\n{text}", flush=True)


def right_and_invented(right: dict, designs: dict) -> str:
    """A table's footer. `right` says, for each design, where the number of groups was right."""
    invented = np.mean([~right[name] for name, design in designs.items() if design.groups == 1])
    return (
        f"Right overall: **{np.mean(list(right.values())):.1%}**. Groups invented where there are "
        f"none: **{invented:.1%}**."
    )


def separate_groups(n: int, d: int, m: int, seed: int) -> sm.Statistics:
    """Equal groups of unit sd whose nearest means lie 6 apart, each subject with its own V."""
    rng = np.random.default_rng(seed)
    means = rng.normal(size=(m, d))
    means *= 6 / min(
        (np.linalg.norm(a - b) for i, a in enumerate(means) for b in means[:i]), default=6
    )
    effects = means[rng.integers(m, size=n)] + rng.normal(size=(n, d))
    design = rng.normal(size=(n, d + 4, d))
    observed = design @ effects[..., None] + rng.normal(size=(n, d + 4, 1))
    return sm.Statistics((design.mT @ observed)[..., 0], design.mT @ design)


def with_last_points_held_out(panel: str) -> tuple[sm.Paths, list[tuple]]:
    """A real panel's paths without them; and those subjects' whole times and values."""
    whole = sm.read_paths(SHARED / f"data/panels/{panel}.csv", "subject", "time", "value")
    rows = [(t, x) for t, x in zip(whole.times, whole.values, strict=True) if len(t) > 1]
    return sm.Paths.from_arrays([t[:-1] for t, _ in rows], [x[:-1] for _, x in rows]), rows
