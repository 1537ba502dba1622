"""The Gaussian filter on nonlinear SDEs: 10 noisy points, with rate × step near 1."""

from dataclasses import replace

import numpy as np

import sdemix_jax as sm
from benchmarks import harness
from benchmarks.short_designs import normal
from sdemix_jax.marginal.model_likelihood import likelihood_of
from tests import exact

TIMES, NOISE, SEEDS = np.arange(10.0), 0.1, range(1000, 1020)
DESIGNS = {
    "logistic": (0.15, normal([0, np.log(10)], [0.2, 0.2]), 0.5),
    "cir": (0.4, normal([3, 1], [0.4, 0.12]), 8.0),
}


def draw(name, seed, n=100):
    """Starts are spread about their usual value, and the noise multiplies."""
    (sigma, truth, x0), rng = DESIGNS[name], np.random.default_rng([seed, 1])
    clean = sm.simulate(
        getattr(sm.sdes, name)(sigma), truth, TIMES, x0 * rng.lognormal(0, 0.4, n), n, seed
    )
    return sm.Paths.from_arrays(
        TIMES, np.array(clean.values) * rng.lognormal(0, NOISE, (n, 10))
    ), clean.effects


def errors(name, n):
    """The filter's log-likelihood less the grid's, at each subject's true effects."""
    (paths, effects), sigma = draw(name, 1000, n), DESIGNS[name][0]
    model = replace(getattr(sm.sdes, name)(sigma).core.with_noise(NOISE), method="filter")
    # The grid takes a first point at face value, so the filter must not shrink it.
    likelihood = likelihood_of(
        replace(model, substep=0.25, first_moments=np.array([[0, -1.0]])), paths
    )
    ours = likelihood.quadratic(likelihood.parameters_at(effects[:, None])).value()[:, 0]
    grid = np.linspace(-2.5, 3.7, 621) if name == "logistic" else np.linspace(-1.5, 3.7, 261)
    transitions = (
        exact.logistic_transition(grid, *np.exp(own), sigma, 1.0)
        if name == "logistic"
        else exact.cir_transition(grid, *own, sigma, 1.0)
        for own in effects
    )
    return ours - [
        exact.grid_filter(step, grid, y, NOISE)
        for step, y in zip(transitions, paths.values, strict=True)
    ]


def recovery(name, seed):
    stats = sm.statistics(getattr(sm.sdes, name)(), draw(name, seed)[0], "filter", "estimate")
    fit = sm.fit_ttmcmc(stats, seed=seed, chains=1, draws=400, warmup=4000)
    draws, natural = fit.core.draws, np.exp if name == "logistic" else np.asarray
    means = np.median((draws.weights[..., None] * draws.means).sum(1), 0)
    return stats.sde.parameters | {
        "errors": natural(means) / natural(DESIGNS[name][1].means[0]) - 1,
        "m": fit.components == 1,
        "groups": fit.group_probabilities.idxmax() == 1,
        "warned": [
            note.kind for note in fit.warnings if note.kind not in ("low ESS", "chains disagree")
        ],
    }


if __name__ == "__main__":
    harness.start()
    found, rows = (
        harness.resumable("nonlinear", [(n, s) for n in DESIGNS for s in SEEDS], recovery),
        [],
    )
    for name, each in found.groupby(level=0, sort=False):
        gaps, misses = errors(name, 30), np.array(each["errors"].tolist())
        rows.append(
            {
                "SDE": f"`{name}`",
                "Error: mean, size": f"{gaps.mean():+.3f}, {np.abs(gaps).mean():.3f}",
                "Bias of the means": ", ".join(f"{e:+.1%}" for e in misses.mean(0)),
                "Both within 5%": f"{(np.abs(misses) < 0.05).all(1).sum()}/{len(each)}",
                "σ": f"{each['sigma'].median():.3f}",
                "Noise": f"{each['noise'].median():.3f}",
                "M = 1": f"{each['m'].sum()}/{len(each)}",
                "One group": f"{each['groups'].sum()}/{len(each)}",
                "Warned": each["warned"].map(bool).sum(),
            }
        )
    harness.write_table("nonlinear", rows)
