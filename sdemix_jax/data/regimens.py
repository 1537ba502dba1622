"""A subject's doses, as one array of records in order of time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.notes import option, refusal
from ..base.wording import counted, listing

_RECORD = np.dtype(
    [
        ("time", float),
        ("amount", float),
        ("duration", float),  # Of an infusion, or 0.
        ("compartment", int),  # From 1.
        ("steady_interval", float),  # At which it has always been given, or 0.
        ("after_value", bool),  # Whether a value at its very time was measured before it.
        ("row", int),  # As in `Paths.rows`, or −1.
        ("file", int),
    ]
)
Regimens = tuple[np.ndarray, ...]
NO_DOSES = np.zeros(0, _RECORD)
_ALWAYS_SHOWN, _SHOWN_IF_USED = list(_RECORD.names or ())[:4], list(_RECORD.names or ())[4:6]
_USUAL = {"compartment": 1, "row": -1}


def dose_records(count: int, **fields: Any) -> np.ndarray:
    """What is left out is as for one bolus into the first compartment."""
    doses = np.zeros(count, _RECORD)
    for name, cells in (_USUAL | fields).items():
        doses[name] = cells
    return doses


def all_doses(regimens: Regimens) -> tuple[np.ndarray, np.ndarray]:
    """End to end; and whose each is."""
    owners = np.arange(len(regimens)).repeat(list(map(len, regimens)))
    return np.concatenate([NO_DOSES, *regimens], dtype=_RECORD), owners


def as_regimens(doses: np.ndarray, owners: np.ndarray, n: int) -> Regimens:
    """The reverse of `all_doses`. Those at one time keep their order."""
    order = np.lexsort((doses["after_value"], doses["time"], owners))
    return tuple(np.split(doses[order], np.searchsorted(owners[order], np.arange(1, n))))


def moments_of(doses: np.ndarray) -> np.ndarray:
    """Their times, such that a dose acts on the values at its moment and after."""
    return np.where(doses["after_value"], np.nextafter(doses["time"], np.inf), doses["time"])


def next_steady_times(times: np.ndarray, is_steady: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """For doses in order of time: when each subject's next steady state ends them, or infinity."""
    later = pd.Series(np.where(is_steady, times, np.nan)).groupby(owners).shift(-1)
    return later.groupby(owners).bfill().fillna(np.inf).to_numpy()


def first_dose_times(regimens: Regimens) -> np.ndarray:
    """Infinite for a subject who has none."""
    return np.array([own["time"][0] if len(own) else np.inf for own in regimens])


def dose_frame(regimens: Regimens, subjects: Sequence[Any]) -> pd.DataFrame:
    doses, owners = all_doses(regimens)
    names = _ALWAYS_SHOWN + [name for name in _SHOWN_IF_USED if doses[name].any()]
    return pd.DataFrame({"subject": pd.Index(subjects)[owners]} | {k: doses[k] for k in names})


def rescaled_doses(doses: np.ndarray, factor: float) -> np.ndarray:
    """In another unit of time."""
    doses = doses.copy()
    for name in ("time", "duration", "steady_interval"):
        doses[name] *= factor
    return doses


def place_of_dose(dose: np.void, files: Sequence[str]) -> str:
    return f"row {dose['row']} of {files[dose['file']]}" if dose["row"] >= 0 else "`doses`"


def are_in_mid_path(regimens: Regimens, times: Sequence[np.ndarray]) -> np.ndarray:
    """Marks those of `all_doses` that are given between a subject's first and last point."""
    doses, owners = all_doses(regimens)
    first, last = np.array([t[[0, -1]] for t in times])[owners].T
    return (doses["time"] < last) & (doses["time"] + doses["duration"] > first) & (first < last)


def require_none_in_mid_path(
    regimens: Regimens,
    times: Sequence[np.ndarray],
    subjects: Sequence[Any],
    files: Sequence[str],
    *problem: str,
) -> None:
    """`problem` says why they cannot be modelled, and how they could be."""
    doses, owners = all_doses(regimens)
    if (within := are_in_mid_path(regimens, times)).any():
        who = [subjects[i] for i in np.unique(owners[within])]
        raise refusal(
            f"There are doses in mid-path for {counted(len(who), 'subject')} ({listing(who)}), the "
            f"first in {place_of_dose(doses[within][0], files)}. Their effect would pass for "
            "chance or for groups, since ",
            *problem,
            ". If they do not act on these values, read them with ",
            option("doses", False),
            ".",
        )
