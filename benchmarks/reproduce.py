"""The paper's studies on many data sets, by EM with BIC, the paper's priors and our default."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special
from scipy import stats as distributions

import sdemix_jax as sm
from benchmarks import harness
from models import nse_ckls
from models.paper_studies import FOR_TWO, SDE_2, STUDIES, TIMES, Study
from sdemix_jax.mixture.draws import Draws
from sdemix_jax.report.plots import style

DATA_SETS, IF_SLOW = 50, 20
FLOOR = 1e-3  # Under a probability, before its logarithm: a short run cannot see less.
METHODS = {"bic": "EM and BIC", "paper": "Paper's prior", "default": "Default prior"}
OU, ONE = sm.sdes.ornstein_uhlenbeck(0.2), sm.Mixture([1], [-1.0], [0.25])
PLANE = sm.Mixture([0.6, 0.4], [[-1, 1], [-2.2, 1.5]], [np.diag([0.3, 0.25]) ** 2] * 2)
CASES = {f"study {k}": study for k, study in STUDIES.items()} | {
    **{
        f"one component, SDE {j}": STUDIES[k]._replace(truth=ONE)
        for j, k in enumerate((1, 3, 8), 1)
    },
    "d = 2, one component": Study(
        OU, sm.Mixture([1], PLANE.means[:1], PLANE.covariances[:1]), nse_ckls.PAPER_PRIOR
    ),
    "d = 2, two components": Study(OU, PLANE, nse_ckls.PAPER_PRIOR),
    **{f"study {k}, n = {n:,}": STUDIES[k]._replace(n=n) for n in (30, 1000) for k in (4, 6)},
}
# Single populations that are no normal mixture. "Right" would be one component.
SHAPES = {
    "skewed (gamma, shape 2)": distributions.gamma(2, -1.7, 0.35),
    "heavy-tailed (t, 3 dof)": distributions.t(3, -1, 0.3),
}


def data(case, seed):
    """The statistics, the paper's prior, the true M, a grid, and the true density on it."""
    seed = 1000 * [*CASES, *SHAPES].index(case) + seed
    if case in SHAPES:
        effects, grid = (
            SHAPES[case].rvs(100, np.random.default_rng([1, seed])),
            np.linspace(-8, 6, 700),
        )
        # The SDE is linear, so an effect adds φ (1 − e⁻ᵗ) to a path that has none.
        noise = sm.simulate(SDE_2, sm.Mixture([1], [0], [0]), TIMES, 1.0, 100, seed).values
        paths = sm.Paths.from_arrays(TIMES, noise - np.outer(effects, np.expm1(-TIMES)))
        return (
            sm.statistics(SDE_2, paths, "euler", checks=False),
            FOR_TWO,
            1,
            grid[:, None],
            SHAPES[case].pdf(grid),
        )
    study = CASES[case]
    axes = (
        [np.linspace(-8, 3, 550)]
        if study.truth.means.shape[1] == 1
        else [np.linspace(-5, 2, 50), np.linspace(-2, 4.5, 50)]
    )
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    return (
        study.statistics(seed),
        study.prior,
        len(study.truth.weights),
        grid,
        density(study.truth, grid),
    )


def density(mixture, grid):
    return Draws(mixture.weights[None], mixture.means[None], mixture.covariances[None]).density(
        grid
    )[0]


def one(case, seed):
    stats, prior, m, grid, truth = data(case, seed)
    selection = sm.select_components(stats, 5 - grid.shape[1], method="em", starts=4, seed=seed)
    bic = selection.table["bic"]
    found = {
        "bic": (
            pd.Series(special.softmax(-bic / 2), bic.index),
            density(selection.best.mixture, grid),
        )
    }
    for name, each in (("paper", prior), ("default", None)):
        fit = sm.fit_ttmcmc(stats, each, seed, chains=2, draws=1000)
        found[name] = fit.component_probabilities, fit.core.draws.thinned(300).density(grid).mean(0)
    row = {}
    for name, (chances, estimate) in found.items():
        # Total variation distance, in a form that also counts mass in spikes or off the grid.
        error = 1 - np.minimum(estimate, truth).sum() / truth.sum()
        row |= {
            f"{name} p": chances[m],
            f"{name} right": chances.idxmax() == m,
            f"{name} error": error,
        }
    return row


def comparison(name, rows):
    def three(value):
        return " / ".join(value(method) for method in METHODS)

    return {
        "Data": name,
        "Mode is the true M (%)": three(lambda m: f"{100 * rows[f'{m} right'].mean():.0f}"),
        "Mean log P(true M)": three(lambda m: f"{np.log(rows[f'{m} p'].clip(FLOOR)).mean():.2f}"),
        "Error in the density": three(lambda m: f"{rows[f'{m} error'].mean():.3f}"),
    }


def against_the_paper(found):
    picture, rows = Figure((7.5, 3.4), layout="constrained"), []
    ax = style.axes(picture.subplots(), "study", "P(true M), with the paper's prior")
    for k, study in STUDIES.items():
        p = found.loc[f"study {k}", "paper p"]
        ax.plot(
            k + np.linspace(-0.25, 0.25, len(p)),
            p,
            ".",
            color=style.MAIN,
            ms=4,
            label="our data sets" * (k == 1),
        )
        ax.plot(
            [k - 0.35, k + 0.35],
            [study.reported] * 2,
            color=style.colour(1),
            lw=2,
            label="the paper's one data set" * (k == 1),
        )
        rows.append(
            {
                "Study": k,
                "True M": len(study.truth.weights),
                "The paper's P(true M)": f"{study.reported:.2f}",
                "Our median": f"{p.median():.2f}",
                "Our range": f"{p.min():.2f} to {p.max():.2f}",
                "Data sets that reach the paper's": f"{(p >= study.reported).sum()} of {len(p)}",
            }
        )
    style.legend(ax)
    ax.set_xticks(list(STUDIES))
    picture.savefig(harness.RESULTS / "studies.png", dpi=110)
    harness.write_table("studies", rows)


if __name__ == "__main__":
    harness.start()
    cases = [*CASES, *SHAPES]
    sizes = {case: IF_SLOW if "d = 2" in case or "1,000" in case else DATA_SETS for case in cases}
    jobs = [(case, seed) for case in cases for seed in range(sizes[case])]
    found = harness.resumable("reproduce", jobs, one)
    against_the_paper(found)
    pooled = {"**The nine studies**": cases[:9], "**One component**": cases[10:13]}
    rows = [
        comparison(name, found.loc[members])
        for name, members in (pooled | {case: [case] for case in cases}).items()
    ]
    harness.write_table("priors", rows, f"Each cell is: {' / '.join(METHODS.values())}.")
    harness.start(needs_shared=True)
    table = nse_ckls.analyse(harness.SHARED / "data/nse15.csv")[0]
    harness.write_table(
        "stocks",
        [
            {"Prior": name} | {f"P(M={m})": f"{p:.3f}" for m, p in column.head(4).items()}
            for name, column in table.items()
        ],
    )
