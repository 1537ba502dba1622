"""The README's picture: the Berkeley children's heights, fitted with no options."""

from matplotlib.figure import Figure

import sdemix_jax as sm
from benchmarks import harness
from sdemix_jax.fitting.runners_up import moved

if __name__ == "__main__":
    harness.start(needs_shared=True)
    paths = sm.read_paths(harness.SHARED / "data/panels/heights.csv", covariates=["sex"])
    fit = sm.fit(paths)
    picture = Figure((12, 3.4), layout="constrained")
    for group, ax in zip([None, 1, 2], picture.subplots(1, 3, sharey=True), strict=True):
        sm.plots.trajectories(fit, ax, group=group)
        ax.set(xlabel="age", ylabel="" if group else "height (cm)")
    picture.savefig(harness.RESULTS / "example.png", dpi=100)
    others = moved(paths.covariates["sex"].factorize()[0], fit.groups().to_numpy().argmax(1))
    print(fit, f"The groups match the sexes for {1 - others:.0%} of the children.", sep="\n\n")
