"""Logistic growth of soybean leaves, and whether it goes with the year.

    python models/soybean_logistic.py ../shared/data/panels/soybean.csv

Data: Davidian and Giltinan (1995), as in nlme's Soybean.
"""

import sys

import sdemix_jax as sm

paths = sm.read_paths(sys.argv[1], covariates=["year", "variety"])
stats = sm.statistics(
    sm.sdes.logistic(), paths, "filter", "estimate", random=["start", "log_rate", "log_capacity"]
)
fit = sm.fit_ttmcmc(stats, tolerance=0.02)
print(stats.sde, fit, fit.group_summary(), sep="\n\n")

years = paths.covariates.astype({"year": int}).astype("category")
# The years differ by less than it takes to form separate groups, so components are compared.
print(fit.relate(years, components=fit.components).round(2))
