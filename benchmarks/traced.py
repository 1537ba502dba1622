"""`log_likelihood` in a model of one's own: how right it is, and how fast.

Give any of `agreement`, `errors`, `speed` and `coverage` to run only those. They need the
development dependencies.
"""

import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import sdemix_jax as sm
from benchmarks import harness
from models import investment_priors as investment
from sdemix_jax.marginal.model_likelihood import likelihood_of
from tests.estimate.test_traced_likelihood import disagreements, simulated
from tests.model.test_agreement import CASES

LINE, EXACT = {"random": ["start", "drift"]}, {"method": "exact", "noise": "estimate"}
# A panel, its SDE, and the options of `statistics`.
PANELS = {
    "Random σ": ("cd4", sm.sdes.brownian(), EXACT | {"random": ["start", "drift", "sigma"]}),
    "Random rate": ("chicks", sm.sdes.gompertz(), EXACT | {"random": ["start", "log_rate"]}),
    "Student": ("liver", sm.sdes.geometric(), {"random": ["start", "growth"], "family": "student"}),
    "Student, weakly told": ("cd4", sm.sdes.brownian(), LINE | {"family": "student"}),
    "Limits": ("memory", sm.sdes.brownian(), LINE | {"limits": (0, 30)}),
    "Negative binomial": ("seizures", sm.sdes.brownian(0), LINE | {"family": "negative_binomial"}),
    "Yes or no": ("wheeze", sm.sdes.brownian(0), {"random": "start", "family": "binary"}),
}
SPEEDS = [
    ("brownian", "normal"),
    ("curve", "normal"),
    ("brownian", "negative_binomial"),
    ("brownian", "ordinal"),
    ("brownian", "event"),
    ("mean_reverting", "normal"),
    ("logistic", "normal"),
]
TRUTH = {"sigma": 0.15, "noise": 0.1, "log_value": 0.6}


def agreement():
    found = harness.resumable("traced_agreement", CASES, disagreements)
    rows = [
        {"Of": name, "Largest error": f"{column.max():.1e}", "Where": ", ".join(column.idxmax())}
        for name, column in found.items()
    ]
    harness.write_table("traced_agreement", rows, f"{len(found)} pairs of process and outcome.")


def errors_on(name):
    """At the MLE with one component: of the factors, and of changes of two standard errors."""
    panel, sde, options = PANELS[name]
    paths = sm.read_paths(harness.SHARED / f"data/panels/{panel}.csv", value="value")
    fit = sm.fit_mle(sm.statistics(sde, paths, checks=False, **options), 1)

    def both(**shared):
        each = (sm.log_likelihood(fit.mixture, fit.stats, shared=shared, exact=e) for e in (0, 1))
        return np.array(list(each))

    centre, shifts, widths = both(), [], []
    for label, row in fit.shared_summary().iterrows():
        # A parabola through the estimate and the ends of its interval.
        ends = row[["lower", "upper"]].to_numpy(float)
        if ends[0] > 0 or label not in ("sigma", "noise"):
            x = np.r_[ends, row["estimate"]]
            x = 1 / x if label in ("size", "dof") else x
            y = [*((both(**{label: end}) - centre).sum(1) for end in ends), np.zeros(2)]
            curvatures, slopes, _ = np.polyfit(x - x[2], y, 2)
            peaks, sds = -slopes / (2 * curvatures), (-2 * curvatures) ** -0.5
            shifts.append(abs(peaks[0] - peaks[1]) / sds[1])
            widths.append(abs(sds[0] / sds[1] - 1))
    gaps = np.abs(centre[0] - centre[1])
    return {
        "Model": name,
        "Panel": panel,
        "A subject: mean": f"{gaps.mean():.3f}",
        "Largest": f"{gaps.max():.2f}",
        "Shared: peak": f"{np.max(shifts):.2f}",
        "Width": f"{np.max(widths):.0%}",
    }


def errors():
    harness.start(needs_shared=True)
    found = harness.resumable("traced_errors", [(name,) for name in PANELS], errors_on)
    harness.write_table("traced_errors", found.to_dict("records"))


def seconds_of(function, *arguments):
    compiled = jax.jit(function)
    return harness.timed(lambda: jax.block_until_ready(compiled(*arguments)), 12)[0]


def speed_of(process, outcome):
    stats, mixture, values = simulated(process, outcome, 1000)
    likelihood = likelihood_of(stats.sde.core, stats.paths)

    def gradient(stats, shared):
        def total(mixture, shared):
            return sm.log_likelihood(mixture, stats, shared=shared, constant=False).sum()

        return seconds_of(jax.grad(total, (0, 1)), mixture, shared)

    def one_pass():
        """As `statistics` makes it, at one set of parameters for each subject."""
        theta = np.broadcast_to(mixture.means[0], (len(stats), 1, len(stats.names)))
        return likelihood.quadratic(likelihood.parameters_at(theta))

    papers, own = gradient(sm.Statistics(stats.u, stats.v), {}), gradient(stats, {})
    with_shared = gradient(stats, values)
    return {
        "Model": f"{process}, {outcome}",
        "Gradient, ms": f"{1e3 * own:.2f}",
        "Over the paper's": f"{own / papers:.1f}",
        "With `shared`, ms": f"{1e3 * with_shared:.1f}",
        "Filter passes": f"{with_shared / harness.timed(one_pass, 12)[0]:.1f}",
    }


def speed():
    harness.write_table("traced_speed", [speed_of(*case) for case in SPEEDS])


def covers(seed):
    """Grunfeld's firms, years and market values, with investments drawn from the model."""
    rng, frame = np.random.default_rng(seed), investment.firms()
    firm, year = pd.factorize(frame["firm"])[0], frame["year"].to_numpy() - frame["year"].min()
    starts, growths = rng.normal([3.5, 0.04], [0.8, 0.02], (firm.max() + 1, 2)).T
    steps = pd.Series(TRUTH["sigma"] * rng.normal(size=len(frame)) * (year > 0))
    logs = starts[firm] + growths[firm] * year + steps.groupby(firm).cumsum().to_numpy()
    logs += TRUTH["log_value"] * (frame["log_value"] - frame["log_value"].mean()).to_numpy()
    stats = investment.statistics(frame.assign(log_invest=rng.normal(logs, TRUTH["noise"])))
    mcmc = MCMC(
        NUTS(partial(investment.model, stats)), num_warmup=300, num_samples=1000, progress_bar=False
    )
    mcmc.run(jax.random.key(seed))
    jax.clear_caches()
    draws = mcmc.get_samples()
    ends = {name: np.quantile(draws[name], [0.025, 0.975]) for name in TRUTH}
    return {name: bool(low < TRUTH[name] < high) for name, (low, high) in ends.items()}


def coverage():
    found = harness.resumable("traced_coverage", [(seed,) for seed in range(100)], covers)
    harness.write_table(
        "traced_coverage", [{f"`{k}`": f"{v:.0%}" for k, v in found.mean().items()}]
    )


if __name__ == "__main__":
    harness.start()
    parts = {"agreement": agreement, "errors": errors, "speed": speed, "coverage": coverage}
    for part in sys.argv[1:] or parts:
        parts[part]()
