"""When will a crack reach its critical length? Predicted from the first half of each path.

    python models/crack_failures.py ../shared/data/panels/cracks.csv

By Paris's law a crack of length a grows like a^(1 + power). Each crack has its own speed and power.

Data: Lu and Meeker (1993), as in nlme's Fatigue.
"""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sdemix_jax as sm

FAILURE, END = 1.6 / 0.9, 0.12  # Relative length, and the millions of cycles when the test ended.

whole = sm.read_paths(sys.argv[1])
times = [t[: (len(t) + 1) // 2] for t in whole.times]
lengths = [x[: (len(x) + 1) // 2] for x in whole.values]


def drift(t, x, p):
    # Past failure the law no longer matters, and it would soon explode.
    return jnp.exp(p["log_speed"]) * jnp.minimum(x, 2 * FAILURE) ** (1 + p["power"])


sde = sm.SDE.general(
    drift, lambda t, x, p: x, {"log_speed": 1.0, "power": 1.0}, sigma=None, positive=True
)
stats = sm.statistics(
    sde, sm.Paths.from_arrays(times, lengths, subjects=whole.subjects), noise="estimate"
)
fit = sm.fit_ttmcmc(stats, draws=500)
table = fit.time_to(FAILURE, horizon=0.3).drop(columns="probability")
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
print(fit.group_summary().round(2), table.round(4).to_string(), sep="\n")
print(f"{inside.sum()} of {len(failed)} failures lie in their 95% intervals.")
print(f"{(survivors['estimate'] > END).sum()} of {len(survivors)} survivors are predicted to last.")
