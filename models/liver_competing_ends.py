"""Two markers of different kinds, and two ends that compete.

    python models/liver_competing_ends.py ../shared/data/panels/liver.csv

Bilirubin is skewed and albumin is not. Each follows a line of its own in every patient. Death and
transplant each have a hazard that depends on both. Time is in years.

Data: the Mayo Clinic trial, Murtaugh and others (1994), as in survival's pbcseq.
"""

import sys

import pandas as pd

import sdemix_jax as sm

visits = pd.read_csv(sys.argv[1]).rename(columns={"value": "bilirubin"})
visits = visits.assign(years=visits.pop("time") / 365.25, end=visits["end"] / 365.25)
visits["status"] = visits["status"].map({0: "alive", 1: "transplant", 2: "death"})
markers = {"bilirubin": "lognormal", "albumin": "normal"}
paths = sm.read_paths(
    visits,
    time="years",
    value=list(markers),
    event=("end", "status", "death"),
    competing=["transplant"],
)
fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(sigma=0), paths, family=markers), 1)
print(fit, fit.incidence([5, 10]).round(2), sep="\n\n")

# A new patient, whose albumin was not measured.
seen = pd.DataFrame({"subject": "new", "years": [0, 1, 2, 3], "bilirubin": [1.5, 2.4, 3.9, 6.2]})
new = sm.read_paths(seen, time="years", value="bilirubin")
print("\nBoth markers, if neither end has come:", fit.predict(new, [4, 5]).round(1), sep="\n")
for cause in ("death", "transplant"):
    print(
        f"\nThe risk of {cause} by year 5:",
        fit.risk(new, horizon=2, cause=cause).round(2),
        sep="\n",
    )
