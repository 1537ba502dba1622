"""Each subject's chance and time of reaching a threshold."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base import arguments
from ..base.notes import Note, warn
from ..base.progress import stage
from ..base.wording import listing
from ..checks.stray_points import strays
from ..data.paths import (
    Paths,
    beginnings,
    censored_sides,
    end_to_end,
    first_times_of,
    last_times_of,
)
from ..data.reading.points import pieces
from ..data.subsets import take
from ..estimate.statistics import Statistics, model_and_paths
from ..mixture.linalg import Array
from ..model.extrapolation import WIDENED, extrapolation_notes
from ..model.model import Model
from ..model.regressors import first_covariates, individual_values
from ..model.simulation.first_passage import passage_times
from .prediction import own_effects, present
from .stored_result import Result
from .variants import interleaved, share_of, subject_variants


class Crossing(NamedTuple):
    threshold: float
    horizon: float
    direction: str | None
    probabilities: Array  # Of the quantiles to report.
    size: int  # Simulated paths for each subject.
    column: int | None = None


def _records(model: Model, paths: Paths, column: int) -> list[tuple[Array, Array, Array]]:
    """Each subject's times, values and censored sides, where they show its state."""
    values, sides = end_to_end(paths)[:, column], censored_sides(paths)[:, column]

    def find_strays() -> Array:
        if paths.core.ends_only:
            return np.zeros(len(values), bool)
        return ~np.isnan(strays(model, paths)[:, column])

    kept = model.families[column].shows_state(values, find_strays)
    rows = (pieces(a, beginnings(paths)) for a in (values, sides, kept))
    return [(t[k], x[k], s[k]) for t, x, s, k in zip(paths.times, *rows, strict=True)]


def _seen(t: Array, x: Array, threshold: float, sign: float) -> tuple[float, ...] | None:
    """If a recorded value has reached it: the time by interpolation, and the two around it."""
    if not (past := sign * (x - threshold) >= 0).any():
        return None
    j = int(past.argmax())
    if j == 0:
        return t[0], t[0], t[0]
    return t[j - 1] + (t[j] - t[j - 1]) * (threshold - x[j - 1]) / (x[j] - x[j - 1]), t[j - 1], t[j]


def _waits(
    rng: np.random.Generator,
    model: Model,
    paths: Paths,
    theta: Array,
    index: Array,
    target: float,
    question: Crossing,
) -> tuple[Array, Array]:
    """As `passage_times`."""
    starts = present(rng, model, paths, theta, index)
    p = individual_values(model, theta, index[:, None], first_covariates(model, paths))
    return passage_times(
        rng, model, paths, starts, p, question.column or 0, target, question.horizon
    )


@stage("simulating crossings")
def crossing_table(
    rng: np.random.Generator,
    result: Result,
    stats: Statistics,
    model: Model,
    index: Array,
    question: Crossing,
) -> pd.DataFrame:
    threshold, horizon, direction, probabilities, size, column = question
    paths = model_and_paths(stats)[1]
    names = pd.Index([stats.subjects[i] for i in index], name="subject")
    asked, target = take(paths, index), model.scales[column or 0].state_at(threshold, "threshold")
    blank = np.logical_and.reduceat(np.isnan(end_to_end(asked)[:, column or 0]), beginnings(asked))
    if blank.any() and column is not None:
        who = names[blank].tolist()
        problem = f"There is no {paths.coordinates[column]!r} to start from for {listing(who)}."
        if blank.all():
            raise ValueError(f"{problem} Choose other subjects.")
        warn(Note("no values", f"{problem} Their rows are <NA>.", subjects=who))
        table = crossing_table(rng, result, stats, model, np.unique(index[~blank]), question)
        return table.astype("Float64").reindex(names)
    records = _records(model, asked, column or 0)
    signs = np.sign(threshold - np.array([x[0] if len(x) else np.nan for _, x, _ in records]))
    if direction is not None:
        signs[:] = 1 if arguments.choice("direction", direction, ["up", "down"]) == "up" else -1
    if paths.core.ends_only:
        warn(
            Note(
                "ends only",
                "Only each path's first and last point were kept, so an earlier crossing "
                "that it came back from is not seen.",
            )
        )
    chances, times, waiting = np.ones(len(index)), np.zeros((len(index), 3)), []
    for row, (t, x, sides) in enumerate(records):
        # A bound that is past the threshold says nothing, if the value lies on its near side.
        telling = (sides * signs[row] >= 0) | (signs[row] * (x - threshold) < 0)
        if (seen := _seen(t[telling], x[telling], threshold, signs[row])) is None:
            waiting.append(row)
        else:
            times[row] = seen
    ahead = take(paths, index[waiting])
    ends = last_times_of(ahead)
    warn(*extrapolation_notes(model, paths, first_times_of(ahead), ends, ends + horizon, WIDENED))
    draws, together = result.draws.enough_for(4 * len(index)), max(1, 2**18 // size)
    variants = subject_variants(result, stats, model) if waiting else []
    for first in range(0, len(waiting), together):
        rows, count = np.array(waiting[first : first + together]), len(variants)
        part, summary = take(paths, index[rows]), stats.core.summary.take(index[rows])
        effects = own_effects(rng, draws, summary, count * share_of(size, count))
        parts = [
            _waits(
                rng,
                own,
                part,
                effects[:, j::count] + moves[index[rows], None],
                index[rows],
                target,
                question,
            )
            for j, (own, moves) in enumerate(variants)
        ]
        distances, waits = (interleaved(list(each), size) for each in zip(*parts, strict=True))
        lasts = last_times_of(part)[:, None]
        signs[rows] = np.where(np.isnan(signs[rows]), np.sign(np.median(distances, 1)), signs[rows])
        waits[signs[rows, None] * distances <= 0] = 0.0  # Noise has hidden it.
        chances[rows] = np.isfinite(waits).mean(1)
        times[rows] = lasts + np.quantile(waits, probabilities, axis=1, method="inverted_cdf").T
    columns = {
        name: pd.arrays.FloatingArray(np.where(np.isinf(column), 0.0, column), np.isinf(column))
        for name, column in zip(("estimate", "lower", "upper"), times.T, strict=True)
    }
    return pd.DataFrame({"probability": chances, **columns}, names)
