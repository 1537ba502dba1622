"""`doses=` of a forecast: those that a user plans, beside those that were recorded."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.wording import listing
from ..data.paths import Paths
from ..data.regimens import NO_DOSES, Regimens, all_doses, as_regimens, dose_records
from ..data.subsets import take
from ..model.dosing import can_settle
from ..model.model import Model

_NEEDED, _OPTIONAL = ("time", "amount"), ("duration", "compartment", "steady_interval")


def planned_regimens(
    model: Model, paths: Paths, index: np.ndarray | None, doses: Any
) -> tuple[Regimens, np.ndarray]:
    """Of all the subjects, or with no `index` of one who is unseen; and the plan's times."""
    if index is None:
        regimens = _planned(model, replace(take(paths, [0]), subjects=("new",)), doses)
        return regimens, regimens[0]["time"]
    planned = _planned(model, paths, doses)
    times = np.concatenate([planned[i]["time"] for i in index])
    return _after_recorded(paths, planned, index), times


def _planned(model: Model, paths: Paths, doses: Any) -> Regimens:
    """For each of the subjects. A dose comes after a value at its time."""
    if not model.process.dose_compartments:
        raise ValueError("This model knows of no doses. Leave out `doses`.")
    is_one = isinstance(doses, dict) and not any(map(np.ndim, doses.values()))
    frame = pd.DataFrame([doses] if is_one else doses)
    known = ("subject", *_NEEDED, *_OPTIONAL, "after_value")
    if not set(_NEEDED) <= set(frame) <= set(known):
        raise ValueError(
            f"`doses` has the columns {listing(frame.columns, 10)}. It needs 'time' and 'amount', "
            f"and may have {listing(['subject', *_OPTIONAL], 10)}."
        )
    frame["time"] = paths.core.numeric(frame["time"]) if len(frame) else []
    own = {
        k: arguments.finite(f"doses[{k!r}]", frame[k]) for k in (*_NEEDED, *_OPTIONAL) if k in frame
    }
    most, places = model.process.dose_compartments, own.get("compartment", np.ones(len(frame)))
    faults = {f"a negative {name}": own[name] < 0 for name in own if name != "time"}
    faults[f"a compartment other than 1{f' to {most}' * (most > 1)}"] = ~np.isin(
        places, 1 + np.arange(most)
    )
    if "steady_interval" in own and not can_settle(model):
        fault = "a steady_interval, which needs a linear system that begins at rest"
        faults[fault] = own["steady_interval"] > 0
    for fault, where in faults.items():
        if where.any():
            raise ValueError(f"Row {frame.index[where][0]} of `doses` has {fault}. Correct it.")
    records = dose_records(len(frame), **own, after_value=True)
    if "subject" not in frame:
        return as_regimens(records, np.zeros(len(frame), int), 1) * len(paths)
    owners = pd.Index(paths.subjects).get_indexer(pd.Index(frame["subject"]))
    if (owners < 0).any():
        who = frame["subject"][owners < 0].unique()
        raise ValueError(
            f"`doses` names {listing(who)}, who are not among the subjects. Correct it."
        )
    return as_regimens(records, owners, len(paths))


def _after_recorded(paths: Paths, planned: Regimens, index: np.ndarray) -> Regimens:
    """For the subjects at `index`, planned doses replace any recorded from the first one on."""
    found = list(paths.regimens or (NO_DOSES,) * len(paths))
    for i in np.unique(index):
        last, own = paths.times[i][-1], planned[i]
        if (first := own["time"].min(initial=np.inf)) < last:
            raise ValueError(
                f"`doses` begins at {first:g}, before the last point of subject "
                f"{paths.subjects[i]!r}, at {last:g}. Give only those still to come."
            )
        is_past = (found[i]["time"] == last) & ~found[i]["after_value"]
        found[i] = all_doses((found[i][(found[i]["time"] < first) | is_past], own))[0]
    return tuple(found)
