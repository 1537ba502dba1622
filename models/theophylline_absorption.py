"""Absorption and elimination of an oral dose, as an SDE of one's own.

    python models/theophylline_absorption.py ../shared/data/panels/theophylline.csv

The gut empties at the rate ka, so the concentration C follows
dC = (dose · ka · ke / clearance · exp(−ka t) − ke C) dt + σ dW. Concentrations are proportional to
the dose, so each is first scaled to the mean dose.

Data: Upton, in Boeckmann, Sheiner and Beal (1994), as in R's Theoph. The comparison is nlme's fit
of the same curve with no diffusion (`SSfol`, nlme 3.1), with ka and the clearance random.
"""

import sys

import jax.numpy as jnp
import pandas as pd

import sdemix_jax as sm

NLME = {
    "mean[log_ka]": 0.466,
    "mean[log_clearance]": -3.227,
    "sd[log_ka]": 0.644,
    "sd[log_clearance]": 0.167,
    "log_ke": -2.455,
    "noise": 0.709,
}

given = sm.read_paths(sys.argv[1], covariates="dose")
doses = given.covariates["dose"]
scaled = [x * doses.mean() / dose for x, dose in zip(given.values, doses, strict=True)]
paths = sm.Paths.from_arrays(given.times, scaled, subjects=given.subjects)


def drift(t, x, p):
    ka, ke, clearance = (jnp.exp(p[name]) for name in ("log_ka", "log_ke", "log_clearance"))
    return doses.mean() * ka * ke / clearance * jnp.exp(-ka * t) - ke * x


rough = {"log_ka": 0.0, "log_ke": -2.0, "log_clearance": -3.0}
sde = sm.SDE.general(drift, lambda t, x, p: 1.0, rough, sigma=None)
stats = sm.statistics(sde, paths, "filter", "estimate", random=["log_ka", "log_clearance"])
ours = {**sm.fit_mle(stats, 1).summary().loc[1, "estimate"], **stats.sde.parameters}
print(pd.DataFrame({"ours": ours, "nlme": NLME}).loc[list(NLME)].round(3))
print(f"σ = {ours['sigma']:.3f}")
