"""From a trial's visits and deaths to the risk of a new patient.

    python models/liver_risk.py ../shared/data/panels/liver.csv

Bilirubin rises along a line of logarithms that is each patient's own, and the hazard of death
follows its true value. A transplant ends follow-up without the event. Time is in years.

Data: the Mayo Clinic trial, Murtaugh and others (1994), as in survival's pbcseq.
"""

import sys

import pandas as pd

import sdemix_jax as sm

visits = pd.read_csv(sys.argv[1]).rename(columns={"value": "bilirubin"})
visits = visits.assign(years=visits.pop("time") / 365.25, end=visits["end"] / 365.25)
paths = sm.read_paths(visits, time="years", value="bilirubin", event=("end", "died"))
stats = sm.statistics(sm.sdes.geometric(sigma=0), paths, random=["start", "growth"])
fit = sm.fit_ttmcmc(stats, tolerance=0.02)
print(fit, fit.survival([2, 5, 10]).round(2), sep="\n\n")

# Two new patients, seen each year. Both began with a bilirubin of about 1.5.
years, values = [0, 1, 2, 3], [[1.5, 1.4, 1.6, 1.5], [1.5, 2.4, 3.9, 6.2]]
new = sm.Paths.from_arrays(years, values, subjects=["steady", "rising"])
print("\nTheir bilirubin, if they are alive:", fit.predict(new, [4, 5]).round(1), sep="\n")
print("\nTheir risk of death by year 5:", fit.risk(new, horizon=2).round(2), sep="\n")
