"""Whether paths end early for those with extreme values, where no event was given.

No model enters. Both a point's value and its being the last are freed of what time explains, on
the clock and since the path began, and what remains of them should not correlate.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from ..base.notes import Note
from ..data.coordinates import are_tracks
from ..data.paths import Paths, end_to_end, first_times_of, last_times_of, owners_of
from ..data.reading.events import GIVE_EVENT
from ..mixture.linalg import Array
from ..model.processes.splines import hats

_FEWEST = 10  # Paths that end early.
_MOST_ENDS, _MOST_OTHERS = 4000, 16_000  # Points that are looked at.
_MOST_KNOTS = 24
_SIGNIFICANCE = 0.001  # Of each test.
_MATTERS = 0.25  # In sds of what is tested.


def _hats(times: Float[Array, " N"]) -> Float[Array, "K N"]:
    knots = np.unique(times)
    if len(knots) > _MOST_KNOTS:
        knots = np.unique(np.quantile(times, np.linspace(0, 1, _MOST_KNOTS)))
    return hats(times, knots.tolist())


def _gap(leaving: Array, measure: Array) -> float:
    """By how many sds the leavers differ, from two residuals; 0 if by chance, or slightly."""
    terms = leaving * measure
    if abs(terms.sum()) <= -special.ndtri(_SIGNIFICANCE / 2) * np.sqrt(terms @ terms) + 1e-6:
        return 0.0
    gap = terms.sum() / (leaving @ leaving) / measure.std()
    return float(gap) if abs(gap) >= _MATTERS else 0.0


def dropout_notes(paths: Paths) -> list[Note]:
    """Of a vector state, the first coordinate is looked at."""
    firsts, lasts = first_times_of(paths), last_times_of(paths)
    latest, longest = np.quantile(lasts, 0.95), np.quantile(lasts - firsts, 0.95)
    if ((lasts < latest) & (lasts - firsts < longest)).sum() < _FEWEST or are_tracks(paths):
        return []
    owners, times, values = owners_of(paths), np.concatenate(paths.times), end_to_end(paths)[:, 0]
    elapsed, is_last = times - firsts[owners], times == lasts[owners]
    is_early = (times < latest) & (elapsed < longest) & ~np.isnan(values)
    rng, kinds = np.random.default_rng(0), ((is_last, _MOST_ENDS), (~is_last, _MOST_OTHERS))
    ends, others = (rng.permutation(np.flatnonzero(is_early & k))[:most] for k, most in kinds)
    if min(len(ends), len(others)) < _FEWEST:
        return []
    kept = np.r_[ends, others]
    columns = np.vstack([_hats(times[kept]), _hats(elapsed[kept])])
    solver = np.linalg.pinv(columns @ columns.T, 1e-10, hermitian=True)

    def rest(each: Array) -> Array:
        return each - solver @ (columns @ each) @ columns

    leaving = rest(1.0 * is_last[kept])
    scores = rest(special.ndtri((pd.Series(values[kept]).rank().to_numpy() - 0.5) / len(kept)))
    if gap := _gap(leaving, scores):
        which = "high" if gap > 0 else "low"
    elif _gap(leaving, rest(np.abs(scores))) > 0:
        which = "extreme"
    else:
        return []
    return [
        Note(
            "dropout",
            f"Paths end early for subjects with {which} values. Such dropout may bias the fit and "
            "its forecasts towards those who stay.",
            "If you know when and why each follow-up ended, read the paths with ",
            GIVE_EVENT,
            ".",
        )
    ]
