"""A quick look at whether subjects follow a curve each on a clock of their own."""

from dataclasses import replace

import numpy as np

from ..data.paths import Paths, by_subject, end_to_end
from ..data.subsets import sample_positions, shortened, take
from ..model.processes.timing import SHIFT
from .bic import Bic, outcome
from .candidates import NORMAL, Candidate

_SUBJECTS, _POINTS = 300, 3000
_LONGEST = 40  # Points of one path.


def is_quick(model: Candidate, paths: Paths) -> bool:
    """Whether the model with a timing is scored as soon as a look would be taken."""
    return not (model.has_family or model.adjust) and paths.lengths.sum() <= 1.5 * _POINTS


def shows_timing(model: Candidate, paths: Paths) -> bool:
    """On a sample whose values are made about normal."""
    part = shortened(paths, _LONGEST, spread=True)
    most = min(_SUBJECTS, int(_POINTS / part.lengths.mean()))
    part = take(part, sample_positions(part.lengths, most, part.lengths.sum())[0])
    plain = replace(model, family=NORMAL, own_families=(), limits=None, adjust=())
    if any(are_linked := [bool(family.link) for family in model.families]):
        values = end_to_end(part)
        values = np.where(are_linked, np.sqrt(values - np.nanmin(values, 0) + 0.375), values)
        part = replace(part, values=by_subject(part, values), exposure=None, trials=None)
        plain = replace(plain, noise="estimate")
    part = replace(part, censored=None, core=part.core._replace(limits=None))
    without, timed = (outcome(replace(plain, timing=words), part) for words in ((), (SHIFT,)))
    if not (isinstance(without, Bic) and isinstance(timed, Bic)):
        return False
    return timed.bic < without.bic and not timed.is_crowded
