"""When will a crack reach its critical length? Predicted from the first half of each path.

    python models/crack_failures.py ../shared/data/panels/cracks.csv

By Paris's law a crack of length a grows like a^(1 + p), so a^(−p) falls along a straight line.
The power is chosen from the first halves alone. Data: Lu and Meeker (1993), as in nlme's Fatigue.
"""

import sys

import numpy as np
import pandas as pd

import sdemix_jax as sm

FAILURE, END = 1.6 / 0.9, 0.12  # Relative length, and the millions of cycles when the test ended.

whole = sm.read_paths(sys.argv[1])
times = [t[: (len(t) + 1) // 2] for t in whole.times]
lengths = [x[: (len(x) + 1) // 2] for x in whole.values]


def straightened(length, power):
    return (1 - length**-power) / power


def reduce(power):
    paths = sm.Paths.from_arrays(
        times, [straightened(x, power) for x in lengths], subjects=whole.subjects
    )
    return sm.statistics(sm.sdes.brownian(), paths, "exact", "estimate", checks=False)


def density(power):
    """Of the lengths themselves, so with the Jacobian of the change of scale."""
    jacobian = -(1 + power) * sum(np.log(x[1:]).sum() for x in lengths)
    return sm.fit_mle(reduce(power), 1).data_log_likelihood + jacobian


power = max(np.arange(0.25, 3.1, 0.25), key=density)
fit = sm.fit_ttmcmc(reduce(power), tolerance=0.02)
table = fit.time_to(straightened(FAILURE, power), horizon=0.3).drop(columns="probability")
table["observed"] = pd.array(
    [
        np.interp(FAILURE, x[-2:], t[-2:]) if x[-1] >= FAILURE else None
        for t, x in zip(whole.times, whole.values, strict=True)
    ],
    "Float64",
)
failed = table.dropna(subset="observed")
inside = (failed["lower"] <= failed["observed"]) & (failed["observed"] <= failed["upper"])
survivors = table[table["observed"].isna()]
print(f"The power is {power:g}.", table.round(4).to_string(), sep="\n")
print(f"{inside.sum()} of {len(failed)} failures lie in their 95% intervals.")
print(f"{(survivors['estimate'] > END).sum()} of {len(survivors)} survivors are predicted to last.")
