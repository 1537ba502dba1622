"""Short, noisy paths whose subjects differ in level and volatility too."""

import inspect
import json
import subprocess
import sys

import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.short_designs import DESIGNS, NOISY
from sdemix_jax.mixture.likelihood import log_joint
from tests import exact

SEEDS = range(1000, 1040)  # The tests and all tuning used seeds below 100.
JUDGED = 200  # Subjects of each data set whose intervals are checked.
CENTRE = {"level": 2.0, "log_rate": -0.7, "log_sigma": 0.0}
COHORT = f"""
import sys, warnings, sdemix_jax as sm
{inspect.getsource(harness.peak_gb)}
warnings.simplefilter("ignore")
paths, copies = sm.read_paths(sys.argv[1]), int(sys.argv[2])
paths = sm.Paths.from_arrays(paths.times * copies, paths.values * copies)
stats = sm.statistics(sm.sdes.ornstein_uhlenbeck(), paths, "exact", "estimate")
fit = sm.fit_ttmcmc(stats, draws=int(sys.argv[3]) or None)
print(fit.component_probabilities[1], peak_gb())
"""


def inside(table, truth):
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def answers(name, seed):
    """Every path is simulated one visit further than it is fitted."""
    design, rng = DESIGNS[name], np.random.default_rng([seed, 2])
    gap = np.diff(design.times(np.random.default_rng(0))).mean()
    longer = design._replace(times=lambda rng: np.r_[(t := design.times(rng)), t[-1] + gap])
    whole = longer.draw(seed)
    paths = sm.Paths.from_arrays([t[:-1] for t in whole.times], [x[:-1] for x in whole.values])
    stats = design.reduce(paths)
    fit = sm.fit_ttmcmc(stats, seed=seed, chains=1, draws=600, warmup=4000)
    who = np.sort(rng.permutation(design.n)[:JUDGED]).tolist()
    effects = fit.effects().loc[who]
    band = fit.predict(who, horizon=gap, draws=400, seed=seed).groupby("subject").last()
    truth = design.fitted(whole.effects)[who]
    return {
        "right": fit.components == len(design.truth.weights),
        "probability": fit.component_probabilities[len(design.truth.weights)],
        "effects": [inside(effects.xs(e, level=1), truth[:, j]) for j, e in enumerate(stats.names)],
        "forecast": inside(band, np.array([whole.values[i][-1] for i in who])),
        "rate": np.exp(stats.sde.parameters.get("log_rate", 0)),
        "rough": any(note.kind == "rough likelihood" for note in fit.warnings),
        "alarm": any(note.kind != "single points" for note in stats.warnings),
    }


def ignored_start(seed):
    stats = sm.statistics(sm.sdes.ornstein_uhlenbeck(), DESIGNS["equilibrium"].draw(seed), **NOISY)
    return {"warned": any(note.kind == "informative starts" for note in stats.warnings)}


def accuracy(names, points):
    """The worst error of 10 subjects against dense matrices on a grid."""
    names = names.split()
    d, mean = len(names), np.array([CENTRE[name] for name in names])
    wide, sde = 0.16 * (0.7 * np.eye(d) + 0.3), sm.sdes.mean_reverting(1.0)
    times = np.random.default_rng(points).uniform(0.5, 1.5, points).cumsum()
    options = {"random": names, "stationary": True, "noise": 0.3}
    shared = {name: CENTRE[name] for name in ("level", "log_rate") if name not in names}
    truth = sm.Mixture([1], [mean], [wide])
    paths = sm.simulate(sde, truth, times, None, 400, 1000, shared=shared, **options)
    stats, row = sm.statistics(sde, paths, **options), {}
    known = CENTRE | stats.sde.parameters
    for kind, parts in {"population": (mean, wide), "narrow": (mean + 0.2, wide / 400)}.items():
        brute = [exact.integrated(times, y, names, *parts, known, 71) for y in paths.values[:10]]
        mixture = sm.Mixture([1], [parts[0]], [parts[1]])
        seen = log_joint(stats.core.summary, mixture.weights, mixture.means, mixture.covariances)
        row[f"`log_likelihood`, {kind}"] = np.abs(
            sm.log_likelihood(mixture, stats, exact=True)[:10] - brute
        ).max()
        row[f"Factors, {kind}"] = np.abs((seen[:, 0] + stats.core.log_constants)[:10] - brute).max()
    return row


def panel_rows():
    for name, expected in json.loads(
        (harness.SHARED / "reference/panels.json").read_text()
    ).items():
        paths = sm.read_paths(harness.SHARED / f"data/panels/{name}.csv")
        if expected["scale"] == "log":
            paths = sm.Paths.from_arrays(paths.times, [np.log(x) for x in paths.values])
        stats = sm.statistics(sm.sdes.brownian(), paths, random=["start", "drift"], **NOISY)
        ours = sm.fit_mle(stats, 1).data_log_likelihood
        yield {"Panel": name, "Ours": f"{ours:.3f}", "lcmm": f"{expected['log_likelihood']:.3f}"}


def cohort_rows():
    file = harness.SHARED / "data/panels/cohort.csv"
    for copies, draws in [(1, 0), (1, 500), (10, 500)]:
        command = [sys.executable, "-c", COHORT, str(file), str(copies), str(draws)]
        spent, printed = harness.timed(lambda command=command: subprocess.check_output(command))
        one, memory = map(float, printed.split())
        yield {
            "Copies": copies,
            "Draws a chain": draws or "default",
            "Seconds": f"{spent:.0f}",
            "Peak GB": f"{memory:.2f}",
            "P(M = 1)": f"{one:.2f}" if copies == 1 else "",
        }


def populations():
    found = harness.resumable(
        "short", [(name, seed) for name in DESIGNS for seed in SEEDS], answers
    )
    rows = [
        {
            "Design": name,
            "Mode of M is right": f"{each['right'].sum()}/{len(each)}",
            "Mean P(true M)": f"{each['probability'].mean():.2f}",
            "95% effect intervals": ", ".join(
                f"{c:.1%}" for c in np.mean(each["effects"].tolist(), 0)
            ),
            "95% forecast bands": f"{each['forecast'].mean():.1%}",
            "Model warned of": each["alarm"].sum(),
            "Guard warned": each["rough"].sum(),
        }
        for name, each in found.groupby(level=0, sort=False)
    ]
    warned = harness.resumable("ignored_start", [(seed,) for seed in SEEDS[:20]], ignored_start)
    footer = (
        f"On the first 20 data sets in equilibrium the median rate is "
        f"{found.loc['equilibrium']['rate'][:20].median():.3f}, where the truth is 0.5. Fitted "
        f"with no model of the start, {warned['warned'].sum()} of those 20 get the warning on "
        "first values."
    )
    harness.write_table("short_paths", rows, footer)


def likelihoods():
    jobs = [(n, p) for n in ("log_sigma", "log_rate", "log_rate log_sigma") for p in (2, 5, 50)]
    rows = [
        {"Random": names.replace(" ", ", "), "Points": points} | row.map("{:.4f}".format).to_dict()
        for (names, points), row in harness.resumable("accuracy", jobs, accuracy).iterrows()
    ]
    harness.write_table("short_accuracy", rows)


def real_data():
    harness.start(needs_shared=True)
    harness.write_table("cohort", list(cohort_rows()))
    harness.write_table("lcmm", list(panel_rows()))


if __name__ == "__main__":
    harness.start()
    for study in sys.argv[1:] or ["populations", "likelihoods", "real_data"]:
        globals()[study]()
