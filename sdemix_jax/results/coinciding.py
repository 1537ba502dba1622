"""Groups that may be no more than a covariate for which the model does not allow."""

import numpy as np
import pandas as pd
from scipy import special

from ..base.notes import Note, spell
from ..base.wording import listing
from ..mixture.linalg import Array
from ..paths.paths import Paths, owners_of
from ..sde.adjustment import MOST_CATEGORIES, spelled_adjustment
from ..sde.model import Model
from ..sde.terms import ACCUMULATES, ADDS, SHIFTS, SLOPE, TILTS, VALUE
from .stored_result import Result

# The share of a covariate's variance that the groups must explain. That of a yes or no, if it
# agrees with two equal groups for 92% of the subjects.
_EXPLAINED = 0.7
_SIGNIFICANCE = 0.001


def _by_subject(paths: Paths, name: str, cells: pd.Series) -> pd.DataFrame:
    """As numbers. One that changes gives its mean, and whether it does."""
    if cells.dtype.kind in "biuf":
        numbers = cells.astype(float).to_frame()
    elif cells.dtype.kind not in "Mm" and cells.nunique() <= min(MOST_CATEGORIES, len(paths) / 5):
        numbers = pd.get_dummies(cells, dtype=float).mask(cells.isna(), axis=0)
    else:
        return pd.DataFrame()
    if paths.varying is None or name not in paths.varying:
        return numbers
    own = numbers.groupby(owners_of(paths))
    return pd.concat([own.mean(), 1.0 * (own.max() > own.min())], axis=1)


def _coincides(labels: Array, z: Array) -> bool:
    labels, z = np.unique(labels[np.isfinite(z)], return_inverse=True)[1], z[np.isfinite(z)]
    if not len(z) or not z.var() or not 0 < labels.max() < len(z) - 1:
        return False
    explained = (np.bincount(labels, z) / np.bincount(labels))[labels].var() / z.var()
    halves = labels.max() / 2, (len(z) - labels.max() - 1) / 2
    chance = special.betainc(*halves[::-1], max(1 - explained, 0))  # As by the F test.
    return bool(explained >= _EXPLAINED and chance <= _SIGNIFICANCE)


def _open_targets(model: Model, name: str) -> list[str]:
    """Those of the value and the slope for which the covariate could still be allowed."""
    terms = [term for term in model.observation.terms if term.covariate == name]
    if any(term.action in (SHIFTS, ACCUMULATES) for term in terms):  # An effect may do for either.
        return []
    sees_levels = model.models_start or model.equation.has_pull
    targets = {ADDS: VALUE, TILTS: SLOPE} if sees_levels else {TILTS: SLOPE}
    return [target for action, target in targets.items() if all(t.action != action for t in terms)]


def coinciding_notes(result: Result) -> list[Note]:
    sde, paths = result.stats.sde, result.stats.paths
    if sde is None or paths is None:
        return []
    frames = (frame for frame in (paths.covariates, paths.varying) if frame is not None)
    others = {
        name: cells for f in frames for name, cells in f.items() if _open_targets(sde.core, name)
    }
    if not others or result.grouping.count == 1:
        return []
    labels = result.grouping.likeliest()
    names = [
        name
        for name, cells in others.items()
        if any(_coincides(labels, z) for z in _by_subject(paths, name, cells).to_numpy(float).T)
    ]
    if not names:
        return []
    problem = f"The groups almost coincide with {listing(names)}, and may show no more than that."
    name, targets = str(names[0]), _open_targets(sde.core, names[0])
    remedy = spell("For the groups that remain, add ", spelled_adjustment({targets[0]: name}))
    if len(targets) > 1:
        remedy = spell(
            remedy,
            "; or ",
            spelled_adjustment(dict.fromkeys(targets, name)),
            " if it changes the slope too",
        )
    return [Note("covariate groups", problem, remedy, ".")]
