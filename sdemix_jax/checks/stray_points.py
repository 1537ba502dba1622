"""Values that lie far from what the rest of their paths suggest."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..base.limits import NO_LIMITS
from ..base.notes import Note, Phrase
from ..base.wording import counted
from ..data.paths import Paths, end_to_end, locate, owners_of, place_of
from ..marginal.integration import component, find_mode, parameters_for
from ..marginal.model_likelihood import likelihood_of
from ..marginal.site_likelihood import SiteLikelihood
from ..marginal.subject_batches import in_batches
from ..mixture.linalg import Array
from ..model.families.family import Family
from ..model.families.tilted_moments import Cavity, Interval
from ..model.measurement import intervals_of, sizes_of
from ..model.model import Model, Reference
from ..model.ragged import Ragged
from ..model.scales import Scale, by_marker

_RARE = 3e-7  # A tail's probability: that of 5 sds.
_FALSE_ALARMS = 0.01  # To be expected in a data set, however large.
_MOST_NAMED = 30
_TOGETHER = 2**15  # Values.


def _cavities(reference: Reference, likelihood: SiteLikelihood) -> tuple[Ragged, ...]:
    normal = component(likelihood, reference.mean, reference.covariance)
    parameters = parameters_for(normal, find_mode(likelihood, normal).centre[:, None])[:, 0]
    return likelihood.left_out(parameters, normal.linear_loading(likelihood))


def _log_tails(family: Family, lower: Array, upper: Array, noise: Array, *cavity: Array) -> Array:
    """The lesser of each value's two."""
    endless = np.full(len(lower), np.inf)
    tails = Interval(-endless, upper), Interval(lower, endless)
    with np.errstate(all="ignore"):
        return np.minimum(*(family.marginal(t, Cavity(*cavity), noise).log_mass for t in tails))


def strays(model: Model, paths: Paths) -> Float[Array, "N m"]:
    """For each stray value, the one that was expected; NaN for all others.

    Under heavy tails nothing is improbable, so values are held to normal noise of the same scale.
    """
    model = model.without_event().with_limits(model.limits or NO_LIMITS)
    whole, seen = (
        likelihood_of(model.for_subjects(paths.subjects), paths),
        intervals_of(model, paths),
    )
    assert isinstance(whole, SiteLikelihood) and model.reference is not None
    sizes, families = sizes_of(model, paths), [each.without_strays() for each in model.families]
    least, expected = (
        np.log(min(_RARE, _FALSE_ALARMS / seen.lower.size)),
        np.full(seen.lower.shape, np.nan),
    )
    found = in_batches(partial(_cavities, model.reference), whole.cost, whole)
    for (rows, _, _), (marks, _, _) in zip(found, whole.marks, strict=True):
        for c, family in enumerate(families):
            values = np.flatnonzero((marks.places >= 0) & (marks.outcomes == c))
            for some in np.array_split(values, 1 + len(values) // _TOGETHER):
                (*cavity, noise), places = rows[:, 0, some], marks.places[some]
                noise = noise if family.has_noise else sizes.flat[places]
                chances = _log_tails(family, *(end.flat[places] for end in seen), noise, *cavity)
                expected.flat[places] = np.where(chances < least, cavity[0], np.nan)
    return by_marker(Scale.expected_at, model.scales, expected) * sizes


def stray_rows(model: Model, paths: Paths) -> pd.DataFrame:
    expected = strays(model, paths)
    points, columns = np.nonzero(~np.isnan(expected))
    owners = owners_of(paths)[points]
    table = {
        "subject": pd.Index(paths.subjects)[owners],
        "time": np.concatenate(paths.times)[points],
    }
    if paths.coordinates:
        table["coordinate"] = np.take(paths.coordinates, columns)
    table |= {"value": end_to_end(paths)[points, columns], "expected": expected[points, columns]}
    if paths.rows is not None:
        rows, files = np.concatenate(paths.rows)[points].T
        table |= {"row": rows, "file": np.take(paths.core.files, files)}
    return pd.DataFrame(table).set_index(["subject", "time"])


def stray_notes(model: Model, paths: Paths) -> list[Note]:
    expected, values = strays(model, paths), end_to_end(paths)
    if not len(found := np.argwhere(~np.isnan(expected))):
        return []
    gaps = np.abs(values - expected)[tuple(found.T)]
    named = [
        f"{values[j, c]:.6g} for about {expected[j, c]:.3g}, of {place_of(paths, j)}"
        for j, c in found[np.sort(np.argsort(-gaps)[:_MOST_NAMED])]
    ]
    more = f"; and {len(found) - _MOST_NAMED:,} nearer ones" * (len(found) > _MOST_NAMED)
    kind, weight = "improbable values", "count in full"
    if all(model.families[c].expects_strays for c in found[:, 1]):
        kind, weight = "stray points", "count for little"
    return [
        Note(
            kind,
            f"Found {counted(len(found), 'stray point')}, far from the rest of the path: "
            f"{'; '.join(named)}{more}. They were kept, and {weight}.",
            "Correct any that are errors. ",
            Phrase("fit.stray_points() lists them.", "With --out, stray_points.csv lists them."),
            subjects=dict.fromkeys(
                paths.subjects[locate(paths, j)[0]] for j in found[:, 0].tolist()
            ),
        )
    ]
