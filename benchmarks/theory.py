"""The paper's theorems at work: consistency, normality of MLE and posterior, and P(M)."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats as distributions

import sdemix_jax as sm
from benchmarks import harness
from sdemix_jax.mixture.parameter_table import to_table
from sdemix_jax.report.plots import style

SIZES = {50: 300, 200: 300, 1000: 1000, 5000: 100}  # n: data sets
BAYESIAN = 20  # Of those, how many also get a TTMCMC fit.
MODELS = {
    1: (
        sm.sdes.ornstein_uhlenbeck(0.3, rate=1.0),
        sm.Mixture([0.6, 0.4], [-0.5, 1.0], [0.09, 0.16]),
    ),
    2: (
        sm.sdes.ornstein_uhlenbeck(0.2),
        sm.Mixture(
            [0.6, 0.4],
            [[0, 1], [2, 1.5]],
            [[[0.09, 0.02], [0.02, 0.04]], [[0.16, -0.02], [-0.02, 0.06]]],
        ),
    ),
}


def statistics(d, identical, n, seed):
    """U and V of a chain with the Euler transition, so that discretisation plays no part."""
    (sde, truth), rng = MODELS[d], np.random.default_rng([d, identical, n, seed])
    steps = np.full(n, 150) if identical else rng.integers(50, 251, n)
    effects = sm.simulate(sde, truth, [0.0], 0.0, n, int(rng.integers(2**31))).effects
    rate, dt = effects[:, 1] if d == 2 else 1.0, 0.02
    values = np.empty((251, n))
    values[0] = 4.0 if identical else rng.uniform(2, 6, n)
    for j, noise in enumerate(rng.normal(0, sde.parameters["sigma"] * dt**0.5, (250, n))):
        values[j + 1] = values[j] + (effects[:, 0] - rate * values[j]) * dt + noise
    times = np.arange(251) * dt
    paths = sm.Paths.from_arrays(
        [times[: k + 1] for k in steps], [x[: k + 1] for x, k in zip(values.T, steps, strict=True)]
    )
    return sm.statistics(sde, paths, "euler", checks=False)


def one(d, identical, n, seed):
    stats, truth = statistics(d, identical, n, seed), MODELS[d][1]
    mle, true = (
        sm.fit_mle(stats, 2, starts=4, seed=seed),
        to_table(truth.weights, truth.means, truth.covariances).ravel(),
    )
    table = mle.summary()
    # A missing interval, on the boundary, counts as a miss.
    covered = ((table["lower"] <= true) & (true <= table["upper"])).fillna(False).to_numpy(bool)
    row = {
        "error": ((table["estimate"] - true) ** 2).mean(),
        "covered": covered,
        "boundary": bool(mle.boundary),
    }
    if seed < BAYESIAN:
        fit = sm.fit_ttmcmc(stats, seed=seed, chains=2, draws=1000)
        row["p"] = fit.component_probabilities[2]
        if not mle.boundary and row["p"] > 0.05:
            psi = sm.theory.standardised_posterior(fit, mle)
            row["distance"] = distributions.kstest(psi, "norm").statistic.max()
    return row


def figure(found):
    picture = Figure((10, 2.9), layout="constrained")
    titles = {
        "error": "root mean square error",
        "covered": "coverage of 95% intervals",
        "distance": "distance of Ψ from N(0, I)",
        "p": "P(true M)",
    }
    for ax, (column, title) in zip(picture.subplots(1, 4), titles.items(), strict=True):
        style.axes(ax, "subjects, n", title).set(
            xscale="log", yscale="log" if column in ("error", "distance") else "linear"
        )
        for k, ((d, identical), rows) in enumerate(found.groupby(level=[0, 1], sort=False)):
            ax.plot(
                list(SIZES),
                rows[column],
                label=f"d = {d}, {'non-' * (not identical)}identical",
                ms=4,
                **style.line(k) | style.marker(k),
            )
    picture.axes[0].plot([50, 5000], [0.03, 0.003], color=style.GREY, label="slope of 1/√n")
    picture.axes[1].axhspan(0.93, 0.97, color="#E8E8E8")
    picture.legend(
        *picture.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=5,
        frameon=False,
    )
    picture.savefig(harness.RESULTS / "theory.png", dpi=110)


if __name__ == "__main__":
    harness.start()
    jobs = [
        (d, same, n, seed)
        for d in (1, 2)
        for same in (1, 0)
        for n, count in SIZES.items()
        for seed in range(count)
    ]
    groups = harness.resumable("theory", jobs, one).groupby(level=[0, 1, 2], sort=False)
    each = groups["covered"].apply(lambda rows: np.mean(rows.tolist(), 0))
    found = (
        groups[["error", "boundary", "p"]]
        .mean()
        .assign(covered=each.map(np.mean), distance=groups["distance"].median())
    )
    found["error"] **= 0.5
    figure(found)
    harness.write_table(
        "theory",
        [
            {
                "d": d,
                "Design": "identical" if same else "non-identical",
                "n": f"{n:,}",
                "Data sets": f"{SIZES[n]:,}",
                "Error × √n": f"{row['error'] * n**0.5:.2f}",
                "Coverage (lowest to highest parameter)": (
                    f"{row['covered']:.1%} "
                    f"({each[d, same, n].min():.1%} to {each[d, same, n].max():.1%})"
                ),
                "On the boundary": f"{row['boundary']:.0%}",
                "Distance of Ψ": f"{row['distance']:.2f}",
                "P(true M)": f"{row['p']:.2f}",
            }
            for (d, same, n), row in found.iterrows()
        ],
    )
