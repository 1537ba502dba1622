"""A drug's concentration and its delayed effect, as one linear system with a hidden gut.

    python models/warfarin_response.py ../shared/data/doses/warfarin.csv

Warfarin is absorbed and cleared as in one compartment. The log of the clotting activity (`pca`)
follows it with a lag: it turns over at a rate of its own, towards a level that each unit of
concentration lowers by `potency`. Both markers are taken to be measured with errors that add.

Data: O'Reilly and others (1963, 1968).
"""

import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sdemix_jax as sm

table = pd.read_csv(sys.argv[1])
is_value = table["evid"] == 0
table["cp"] = table["dv"].where(is_value & (table["dvid"] == "cp"))
table["log_pca"] = np.log(table["dv"].where(is_value & (table["dvid"] == "pca")))
paths = sm.read_paths(
    table.drop(columns=["dv", "dvid"]), "id", "time", ["cp", "log_pca"], duplicates="mean"
)


def matrix(p):  # Of the amounts in the gut and in the blood, and the log of the activity.
    absorption, volume, turnover = (jnp.exp(p[f"log_{k}"]) for k in RATES)
    return [
        [-absorption, 0, 0],
        [absorption, -jnp.exp(p["log_clearance"]) / volume, 0],
        [0, -turnover * p["potency"] / volume, -turnover],
    ]


RATES = "absorption", "volume", "turnover"
rough = {"log_clearance": -2, "log_volume": 2, "log_absorption": 0, "log_turnover": -3}
sde = sm.SDE.linear(
    matrix,
    None,
    rough | {"potency": 0.2, "level": 4.5},
    offset=lambda p: [0, 0, jnp.exp(p["log_turnover"]) * p["level"]],
    observe=lambda p: [[0, jnp.exp(-p["log_volume"]), 0], [0, 0, 1]],
)
differ = ["log_clearance", "log_volume", "log_absorption", "potency"]
fit = sm.fit_mle(sm.statistics(sde, paths, noise="estimate", random=differ), 1)
print(fit.group_summary().round(3), fit.shared_summary().round(3), sep="\n")

daily = pd.DataFrame({"time": np.arange(0, 336, 24), "amount": 5})
print("After two weeks on 5 mg a day:", fit.predict(x0=0, times=[336], doses=daily), sep="\n")
