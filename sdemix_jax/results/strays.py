"""The stray points of a fit."""

import pandas as pd

from ..checks.stray_points import stray_rows
from ..estimate.statistics import Statistics, model_and_paths
from ..marginal.moment_matching import with_reference


def stray_table(stats: Statistics) -> pd.DataFrame:
    model, paths = model_and_paths(stats)
    if paths.core.ends_only:
        raise ValueError("This fit holds no whole paths. Its warnings name any stray points.")
    if not model.process.is_linear or not (model.is_noisy or model.has_family):
        raise ValueError(
            "Points can stray only from a curve or a linear SDE with measurement noise. Under any "
            "other model, the warnings name them as jumps."
        )
    return stray_rows(with_reference(model, stats.core.evidence), paths)
