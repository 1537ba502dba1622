"""Two markers of liver disease at once, with correlated fluctuations.

    python models/liver_markers.py ../shared/data/panels/liver.csv

Patients differ in where both markers start, and in one speed of disease that raises log bilirubin
and lowers albumin. Each marker has its own measurement noise. Time is in years.

Data: the Mayo Clinic trial, Murtaugh and others (1994), as in survival's pbcseq.
"""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sdemix_jax as sm

frame = pd.read_csv(sys.argv[1])
frame = frame.assign(time=frame["time"] / 365.25, bilirubin=np.log(frame.pop("value")))
frame["status"] = frame["status"].map({0: "alive", 1: "transplant", 2: "dead"})
paths = sm.read_paths(frame, value=["bilirubin", "albumin"], covariates="status")


def drift(t, x, p):
    return jnp.array([p["speed"], p["ageing"] + p["loss"] * p["speed"]])


def diffusion(t, x, p):
    return jnp.array([[jnp.exp(p["log_first"]), 0.0], [p["coupling"], jnp.exp(p["log_second"])]])


rough = {
    "speed": 0.15,
    "ageing": -0.05,
    "loss": -0.3,
    "log_first": -1.3,
    "log_second": -2.0,
    "coupling": -0.05,
}
stats = sm.statistics(
    sm.SDE.general(drift, diffusion, rough), paths, "filter", "estimate", random=["start", "speed"]
)
fit = sm.fit_ttmcmc(stats, tolerance=0.02)
print(stats.sde, fit, fit.relate(components=fit.components).round(2), sep="\n\n")
print(
    fit.time_to(np.log(10), paths.subjects[:5], horizon=5, coordinate="bilirubin", direction="up")
)
