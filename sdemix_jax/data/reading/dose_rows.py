"""The rows of a table that give doses: checked, and turned into each subject's regimen."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base.notes import Note, option, refusal
from ...base.runs import begins_of
from ...base.wording import counted
from ..regimens import (
    Regimens,
    as_regimens,
    dose_records,
    next_steady_times,
    require_none_in_mid_path,
)
from .dosing import DOSE_ITEMS
from .points import Points, Series

COLUMNS = (*DOSE_ITEMS, "row", "table")  # Of the cells, which `regimens_of` needs.
_MOST_REPEATS = 100_000
_SINGLE = Note(
    "single doses",
    "Each subject has one amount on all its rows, which was taken as a single dose at time 0.",
    "For other doses, put each amount only on a row at the time when it was given.",
)


def has_amounts(points: Points) -> bool:
    return "AMT" in points.cells and bool((points.cells["AMT"].abs() > 0).any())


def _faults(cells: pd.DataFrame, times: np.ndarray, are_dated: bool) -> dict[str, Any]:
    amounts, rates, durations, places, repeats, intervals, steady = (cells[k] for k in DOSE_ITEMS)
    has_units = (cells[["RATE", "TINF", "II"]] != 0).any(axis=1) | cells["single"].eq(True)
    return {
        "has no time. Fill it in": np.isnan(times),
        **{
            f"has text for its {item}, and no number. Write it with digits alone": np.isinf(
                cells[item]
            )
            for item in DOSE_ITEMS
        },
        "is blank or changes, where most subjects have one amount on all their rows. Fill it in, "
        "or mark the doses with a column EVID": cells["single"].eq(-1),
        "has a negative amount. Correct it": amounts < 0,
        "has RATE=-1, which asks for a rate to be estimated. Give the rate": rates == -1,
        "has RATE=-2, which asks for a duration to be estimated. Give the rate": rates == -2,
        "has a negative RATE, TINF or II. Correct it": (rates < 0)
        | (durations < 0)
        | (intervals < 0),
        "has a RATE and a TINF that disagree. Give one of them": (rates > 0)
        & (durations > 0)
        & ~np.isclose(rates * durations, amounts, rtol=0.01),
        "has SS=2, which adds a steady state to earlier doses. Write them out with ADDL": steady
        == 2,
        "has an SS other than 0 or 1. Write the doses out with ADDL": ~steady.isin([0, 1]),
        "has SS=1 with no II, as for a constant infusion. Give it as one long infusion": (
            steady == 1
        )
        & (intervals == 0),
        f"has an ADDL that is no whole number from 0 to {_MOST_REPEATS:,}. Correct it": (
            (repeats % 1 != 0) | ~repeats.between(0, _MOST_REPEATS)
        ),
        "has an ADDL but no II. Give the time between its doses": (repeats > 0) & (intervals == 0),
        "has a compartment that is no whole number from 0 up. Correct it": (places % 1 != 0)
        | (places < 0),
        "needs times that are numbers, in the unit of any RATE, TINF and II, and from 0 for a "
        "single dose. Give those in place of the dates": has_units & are_dated,
    }


def dose_times(points: Points, times: np.ndarray, are_dated: bool, notes: list[Note]) -> np.ndarray:
    """For each row that gives a dose which can be modelled; NaN for those that give none."""
    cells = points.cells
    if "AMT" not in cells:
        return np.full(len(times), np.nan)
    is_dose, is_single = cells["AMT"].notna().to_numpy(), cells["single"].eq(True).to_numpy()
    for fault, where in _faults(cells, times, are_dated).items():
        if (found := np.asarray(where) & is_dose).any():
            problem = f"The dose of {points.subject_and_place(int(found.argmax()))} {fault}"
            raise refusal(problem, "; or read no doses, with ", option("doses", False), ".")
    notes += [_SINGLE] * bool(is_single.any())
    if is_dose.any() and not is_single.any() and (odd := cells["undosed"].eq(True)).any():
        problem = (
            f"Passed over {counted(odd.sum(), 'amount')} on rows whose EVID says no dose, the "
            f"first of {points.subject_and_place(int(odd.argmax()))}."
        )
        notes.append(Note("flagged rows", problem, "If they are doses, set EVID to 1."))
    return np.where(is_dose, np.where(is_single, 0.0, times), np.nan)


def regimens_of(
    cells: pd.DataFrame,
    owners: np.ndarray,
    names: Sequence[Any],
    subjects: Sequence[Any],
    given_at: np.ndarray,
    measured_at: np.ndarray,
) -> Regimens | None:
    """Of the subjects, from rows in their file's order. Times are NaN where a row has no dose, or
    no value. A value comes before a dose on its own row, and before one that ADDL implies."""
    places = np.r_[pd.Index(subjects).get_indexer(pd.Index(names)), -1][owners]
    if not len(rows := np.flatnonzero(~np.isnan(given_at) & (places >= 0))):
        return None
    own = {name: cells[name].to_numpy()[rows] for name in COLUMNS}
    is_steady, counts = own["SS"] == 1, 1 + own["ADDL"].astype(int)
    durations = own["AMT"] / np.where(own["RATE"] > 0, own["RATE"], np.inf)
    doses = dose_records(
        len(rows),
        time=given_at[rows],
        amount=own["AMT"],
        duration=np.where(own["RATE"] > 0, durations, own["TINF"]),
        compartment=np.maximum(own["CMT"], 1),
        steady_interval=own["II"] * is_steady,
        row=own["row"],
        file=own["table"],
    )
    # A steady state cancels the repeats that are still to come.
    order, stops = np.lexsort((doses["time"], places[rows])), np.empty(len(rows))
    stops[order] = next_steady_times(doses["time"][order], is_steady[order], places[rows][order])
    source = np.arange(len(rows)).repeat(counts)
    doses, repeats = doses[source], np.arange(len(source)) - begins_of(counts)[source]
    later = np.round(doses["time"] + repeats * own["II"][source], 10)  # As a file would have them.
    doses["time"][repeats > 0], doses["steady_interval"][repeats > 0] = later[repeats > 0], 0.0
    values = pd.Series(np.arange(len(places))).groupby([places, measured_at]).min()
    whose = places[rows][source]
    value_rows = values.reindex(pd.MultiIndex.from_arrays([whose, doses["time"]])).to_numpy()
    doses["after_value"] = value_rows <= np.where(repeats > 0, np.inf, rows[source])
    is_kept = (repeats == 0) | (doses["time"] < stops[source])
    return as_regimens(doses[is_kept], whose[is_kept], len(subjects))


def dropped_if_no_amounts(regimens: Regimens | None, series: Series) -> Regimens | None:
    """None if no dose has an amount. Those must then have come before the paths."""
    if regimens is None or any(own["amount"].any() for own in regimens):
        return regimens
    problem = "they have no amounts. Name that column with ", option("doses")
    require_none_in_mid_path(regimens, series.times, series.subjects, series.source.files, *problem)
    return None
