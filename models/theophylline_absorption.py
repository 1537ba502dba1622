"""Absorption and elimination of one oral dose, whose size differs between subjects.

    python models/theophylline_absorption.py ../shared/data/panels/theophylline.csv

Data: Upton, in Boeckmann, Sheiner and Beal (1994), as in R's Theoph. The comparison is nlme's fit
(`SSfol`, nlme 3.1). There the rate of elimination is shared, where here the volume differs too.
"""

import sys

import pandas as pd

import sdemix_jax as sm

NLME = {
    "mean[log_absorption]": 0.466,
    "mean[log_clearance]": -3.227,
    "mean[log_volume]": -0.772,
    "sd[log_absorption]": 0.644,
    "noise": 0.709,
}

paths = sm.read_paths(sys.argv[1], doses="dose")
fit = sm.fit_mle(sm.statistics(sm.sdes.compartments(oral=True), paths), 1)
ours = {**fit.summary().loc[1, "estimate"], **fit.stats.sde.parameters}
print(pd.DataFrame({"ours": ours, "nlme": NLME}).loc[list(NLME)].round(3))
print(fit.group_summary().round(3))
