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

# Both have a bilirubin of 3 at year 3. One has always had it, and the other's has tripled.
years, values = [0, 1, 2, 3], [[3.1, 2.9, 3.0, 3.0], [1.0, 1.5, 2.1, 3.0]]
new = sm.Paths.from_arrays(years, values, subjects=["steady", "rising"])
print("\nTheir bilirubin, if they are alive:", fit.predict(new, [4, 5]).round(1), sep="\n")
print("\nTheir risk of death by year 5:", fit.risk(new, horizon=2).round(2), sep="\n")
