"""Members of a group that is too rare to show in a sample, found by one pass over all subjects.

A rough curve is learned on the sample. A rare group is a set of subjects that all leave it in the
same way, where heavy tails or uneven noise would make them leave it in all ways.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Int

from ...base.subsampling import at_random, every_kth
from ...data.paths import Paths
from ...data.subsets import shortened
from ...mixture import linalg
from ...mixture.linalg import Array
from ...model import sdes
from ...model.model import curve_of
from ...model.origins import with_origin
from ...model.specification import specified_model
from ..path_source import PathSource, over_parts
from ..problem import with_open_values
from .learning import learn_curve
from .reduced_rank import CurveData, CurveFit, Misfit, bic_penalty, misfit_of
from .shape_changes import on_basis, small_group, strains
from .spline_sizes import bases, is_sound

_SAMPLE, _LONGEST = 1000, 100  # Subjects and points of each, for the rough curve.
_FINEST = 10  # Functions in the basis on which misfits are compared, unless the curve has more.
_SUSPECT = 0.04  # The share of each part that is kept. A larger group shows in any sample.
_FEWEST = 15  # Members. Fewer are outliers, among thousands.
_ADDED = 50  # Members, which are enough to learn a shape from.
_LEAST_SHARE = 1 / 3  # That members must have among all who fit as badly as a typical one.


def _suspects(sample: CurveData, fit: CurveFit, paths: Paths) -> tuple[Array, Misfit]:
    misfit = misfit_of(sample.of_others(shortened(paths, _LONGEST, spread=True)), fit)
    worst = np.argsort(-strains(misfit))[: 1 + int(_SUSPECT * len(paths))]
    return worst, Misfit(*(a[worst] for a in misfit))


def _rough_curve(
    sample: Paths, everyone: Paths, log: bool, origin: float | str | None
) -> tuple[CurveData, CurveFit]:
    model = with_origin(specified_model(sdes.curve(log=log), sample.coordinates), everyone, origin)
    _, data, fit, _ = learn_curve(with_open_values(model, sample), sample, everyone, rough=True)
    finer = bases(data, curve_of(data.model).request, fit.basis.ends)
    finer = [each for each in finer if fit.basis.size < each.size <= _FINEST]
    basis = next((each for each in reversed(finer) if is_sound(data, each)), fit.basis)
    return data, on_basis(data, fit, basis)


def with_rare_group(
    index: Int[Array, " some"], data: PathSource, log: bool, origin: float | str | None
) -> Int[Array, " more"]:
    """A sample's positions, with some members of a rare group added if there is one."""
    if (n := len(data.lengths)) <= max(len(index), _SAMPLE):
        return index
    sample = replace(data.fetch(every_kth(index, _SAMPLE), _LONGEST, spread=True), censored=None)
    try:
        rough, fit = _rough_curve(sample, data.paths, log, origin)
    except (ValueError, np.linalg.LinAlgError):  # The real model will say what is wrong.
        return index
    parts = over_parts(data, partial(_suspects, rough, fit), "scanning")
    positions, misfit = linalg.concatenated([(own[worst], found) for own, (worst, found) in parts])
    group, each = small_group(misfit, n), strains(misfit)
    members, cost = group.members > 0.5, bic_penalty(0, fit.functions + 1, data.lengths.sum(), n)
    if 2 * group.gain <= cost or members.sum() < _FEWEST:
        return index
    if members[each >= np.median(each[members])].mean() < _LEAST_SHARE:
        return index
    added = np.sort(positions[members])[at_random(members.sum(), _ADDED)]
    return np.union1d(index, added)
