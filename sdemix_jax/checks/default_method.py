"""The method and the noise that `statistics` takes when they are left out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..base.notes import has_kind
from ..base.progress import stage
from ..data.paths import Paths, first_values_of
from ..data.subsets import sample_positions, sampled
from ..estimate.path_source import PathSource
from ..estimate.problem import make_problem, with_open_values
from ..estimate.shared_parameters import maximise_one_normal
from ..marginal.integration import exact_log_joint
from ..marginal.rules import order_for
from ..mixture.likelihood import normalise
from ..model.model import Model
from ..model.random_effects import varied
from .residual_tests import LONG_PATH

_SUBJECTS, _POINTS = 2000, 60_000  # What the choice looks at.
# In log-likelihood. Paths with no noise gain more in one case of 40, and then lose only precision.
_GAIN = 2.0
_FAILED = -10.0  # The model with noise holds the other, so only a failed search loses so much.
_FILTERED = 200, 2000  # The subjects and points on which a nonlinear filter is tried.


def _highest(model: Model, paths: Paths, noise: float | None) -> float:
    """The log-likelihood of the values, with one normal population and one σ."""
    model = model.without_event().with_per_subject(False).with_noise(noise)
    model = with_open_values(model, paths).for_subjects(paths.subjects)
    found = maximise_one_normal(make_problem(model, paths), rough=True)[0]
    joint = exact_log_joint(found.likelihood, found.population.parts(), order_for(found.likelihood))
    return float(normalise(joint)[0].sum())


def _gains_by_noise(model: Model, paths: Paths) -> bool:
    # Where first values are taken as given, noise can stand in for what they say of the effects.
    if not model.start.is_modelled and (np.nanstd(first_values_of(paths), axis=0) > 0).all():
        model = varied(model, ["start", *model.names], False)
    paths = paths if model.process.is_linear else sampled(paths, *_FILTERED)[0]
    try:
        with np.errstate(all="ignore"):
            return not _FAILED < _highest(model, paths, None) - _highest(model, paths, 0.0) < _GAIN
    except (ValueError, np.linalg.LinAlgError):  # If the fault is in the paths, the fit will say.
        return False


@stage("choosing the method")
def suitable_options(
    model: Model,
    data: PathSource,
    is_noise_open: bool,
    notes_on: Callable[[Paths], tuple[str, ...]],
) -> dict[str, Any]:
    """Of a model with the cheapest method and no noise, of which `notes_on` gives the warnings.

    The residuals of long paths show noise. Those of short ones hide it, so it is fitted there.
    """
    method = model.method
    few = data.fetch(*sample_positions(data.lengths, _SUBJECTS, _POINTS))
    finer = method if method != "euler" else model.process.method_for_any_steps
    is_short = np.median(few.lengths) < LONG_PATH
    try:
        notes = () if is_short and method != "euler" else notes_on(few)
    except ValueError:
        # A fault of the paths will show again. Very short ones defeat only the sums.
        if not (is_short and model.process.is_linear and few.lengths.max() > 2):
            return {}
        method, notes = finer, ()
    shows_noise = has_kind(notes, "noise") or has_kind(notes, "rounded values")
    if is_noise_open and (
        shows_noise or (is_short and _gains_by_noise(replace(model, method=finer), few))
    ):
        return {"method": finer, "noise": "estimate"}
    method = finer if has_kind(notes, "coarse steps") else method
    return {} if method == model.method else {"method": method}
