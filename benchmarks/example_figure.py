"""The README's picture, drawn from the README's own example."""

import contextlib

from matplotlib.figure import Figure

import sdemix_jax as sm
from benchmarks import harness
from tests.manual.examples import program

if __name__ == "__main__":
    harness.start()
    names = {}
    with contextlib.chdir(harness.RESULTS.parent):
        exec(program(harness.ROOT / "README.md"), names)
    picture = Figure((12, 3), layout="constrained")
    plots = sm.plots.trajectories, sm.plots.group_probabilities, sm.plots.quantiles
    for plot, ax in zip(plots, picture.subplots(1, 3, width_ratios=[5, 3, 5]), strict=True):
        plot(names["fit"], ax=ax)
    picture.savefig(harness.RESULTS / "example.png", dpi=100)
