"""Predictors of membership, responses that differ, and sampling weights, on fresh data sets.

Name `predictors`, `responses` or `weights` to run only those.
"""

import sys
from functools import partial

import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from benchmarks import membership_designs as designs
from benchmarks.timing import adjusted_rand
from sdemix_jax.results.multinomial import Logit

FIRST_SEED = 5000
FITS = {
    "`fit_mle`": partial(sm.fit_mle, components=2),
    "`fit_nuts`": partial(sm.fit_nuts, components=2, chains=2, draws=300, warmup=300),
    "`fit_ttmcmc`": partial(sm.fit_ttmcmc, draws=250),
}
PREDICTED = {"`fit_mle`": 200, "`fit_ttmcmc`": 200}  # How many data sets.
WEIGHTED = {"`fit_mle`": 100, "`fit_nuts`": 20, "`fit_ttmcmc`": 40}
SAMPLINGS = {"The group": False, "A stratum": True}
RESPONSES = {  # Each design, and how many data sets.
    "Four in ten respond": (designs.responders, 10),
    "Stocks that follow an index more or less": (designs.stocks, 10),
    "All respond alike": (partial(designs.responders, effects=[-5], spread=0), 35),
    "Responses form one normal": (partial(designs.responders, effects=[-5], spread=3), 35),
    "The same, with 4 noisy visits": (
        partial(designs.responders, effects=[-5], spread=3, visits=4, noise=6),
        30,
    ),
}


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def lines(frame, **reading):
    """The steeper group comes first."""
    paths = sm.read_paths(frame.drop(columns="group"), **reading)
    return sm.statistics(sm.sdes.brownian(sigma=0), paths, random=["drift", "start"], checks=False)


def on_assigned_classes(fit, options):
    """The plain logistic regression of each subject's likeliest group."""
    covariates, labels = fit.stats.paths.covariates, fit.memberships(**options).to_numpy().argmax(1)
    design = np.column_stack([np.ones(len(labels)), covariates.to_numpy(float)])
    logit = Logit(design, -700.0 * np.eye(2)[1 - labels], np.ones(len(labels)), np.full(3, 1e3))
    return (beta := logit.maximum()), np.sqrt(np.diag(logit.covariance(beta)))


def predicted(method, seed):
    stats = lines(designs.members(seed), covariates=["smoker", "age"])
    fitting, fit = harness.timed(lambda: FITS[method](stats, seed=seed))
    seconds, table = harness.timed(lambda: fit.predictors(components=2))
    estimates, errors = on_assigned_classes(fit, {"components": 2})
    return {
        "Two steps": [-table["estimate"].to_numpy(), table["std_error"].to_numpy()],
        "Assigned classes": [-estimates, errors],
        "entropy": fit.classification(components=2)["entropy"].iloc[0],
        "ratio": seconds / fitting,
    }


def predictors():
    jobs = [(method, seed) for method, count in PREDICTED.items() for seed in seeds(count)]
    found, rows = harness.resumable("predictors", jobs, predicted), []
    truth = np.array(list(designs.LOG_ODDS.values()))
    for method in PREDICTED:
        for way in ("Two steps", "Assigned classes"):
            estimates, errors = np.stack(found.loc[method][way], 1)
            biases = estimates.mean(0) / truth - 1
            covered = (np.abs(estimates - truth) < 1.96 * errors).mean(0)
            each = zip(designs.LOG_ODDS, biases, covered, strict=True)
            rows.append(
                {"Fit": method, "Method": way}
                | {f"`{n}`": f"{b:+.1%}, {c:.1%}" for n, b, c in each}
            )
    ratios = " and ".join(f"{found.loc[m]['ratio'].median():.2f} of {m}" for m in PREDICTED)
    footer = (
        f"Each cell has the bias, and how often the 95% interval covers. The mean entropy is "
        f"{found['entropy'].mean():.2f}. The median time of `predictors` is {ratios}."
    )
    harness.write_table("predictors", rows, footer)


def responded(name, seed):
    frame = RESPONSES[name][0](seed)
    truth, fit = (
        frame.groupby("subject")["group"].first(),
        sm.fit(frame.drop(columns="group"), adjust=frame.columns[3], seed=seed),
    )
    return {
        "right": fit.group_probabilities.idxmax() == truth.nunique(),
        "ari": adjusted_rand(truth.to_numpy(), fit.groups().to_numpy().argmax(1)),
        "differs": frame.columns[3] in fit.stats.names,
        "groups": truth.nunique(),
    }


def responses():
    jobs = [(name, seed) for name, (_, count) in RESPONSES.items() for seed in seeds(count)]
    found = harness.resumable("responses", jobs, responded)
    rows = [
        {
            "Design": name,
            "Groups": (own := found.loc[name])["groups"].max(),
            "Right number": f"{own['right'].sum()} of {len(own)}",
            "Coefficient taken to differ": own["differs"].sum(),
            "Mean ARI": f"{own['ari'].mean():.2f}" if own["groups"].max() > 1 else "",
        }
        for name in RESPONSES
    ]
    harness.write_table("responses", rows)


def weighted(sampling, method, seed):
    frame = designs.oversampled(seed, by_stratum=SAMPLINGS[sampling])
    fit = FITS[method](lines(frame, weights="weight"), seed=seed)
    share, noise = fit.group_summary(groups=2).loc[1, "share"], fit.shared_summary().loc["noise"]
    return {
        "share": share["estimate"],
        "covers": share["lower"] < designs.RARE_SHARE < share["upper"],
        "noise": noise["lower"] < 1.5 < noise["upper"],
        "adequate": fit.adequate,
        "sample": frame["group"].mean(),
    }


def invented(seed):
    fit = sm.fit_ttmcmc(lines(designs.skewed_weights(seed), weights="weight"), seed=seed, draws=250)
    return {"groups": fit.group_probabilities.idxmax()}


def weights():
    jobs = [
        (s, m, seed) for s in SAMPLINGS for m, count in WEIGHTED.items() for seed in seeds(count)
    ]
    found = harness.resumable("weights", jobs, weighted)
    rows = [
        {
            "Oversampled": sampling,
            "Fit": method,
            "Data sets": len(own),
            "Share in the sample": f"{own['sample'].mean():.3f}",
            "Estimate": f"{own['share'].mean():.3f}",
            "Its interval covers": f"{own['covers'].mean():.0%}",
            "That of the noise": f"{own['noise'].mean():.0%}",
            "Checks pass": f"{own['adequate'].mean():.0%}",
        }
        for (sampling, method), own in found.groupby(level=[0, 1], sort=False)
    ]
    groups = harness.resumable("skewed-weights", [(seed,) for seed in seeds(50)], invented)[
        "groups"
    ]
    footer = f"Under log-normal weights, one population is split in {(groups > 1).sum()} of 50."
    harness.write_table("weights", rows, footer)


if __name__ == "__main__":
    harness.start()
    for study in (predictors, weights, responses):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
