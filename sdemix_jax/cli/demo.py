"""A made-up trial that no SDE generated: courses that bend, missed visits and a covariate."""

import numpy as np
import pandas as pd

from ..base import arguments
from ..data.paths import Paths

_SUBJECTS, _WEEKS = 100, np.arange(13)
TRUTH = (
    "These scores were simulated from 2 groups: all improve, and 35% relapse from about week 6. "
    "Men score 6 higher, three in ten missed their first visits, and one visit in ten was skipped."
)


def demo_paths(seed: int) -> Paths:
    rng, each = arguments.generator(seed), (_SUBJECTS, 1)
    relapses, is_male = rng.permutation(_SUBJECTS)[:, None] < 35, rng.random(each) < 0.5
    fall = rng.normal(18, 2, each) * (1 - np.exp(-_WEEKS / 2))
    rise = rng.normal(15 * relapses, 1.5) / (1 + np.exp(8 - _WEEKS))
    scores = rng.normal(rng.normal(40, 3, each) + 6 * is_male - fall + rise, 1.5)
    entries = (rng.random(each) < 0.3) * rng.integers(1, 5, each)
    patient, week = np.nonzero((entries <= _WEEKS) & (rng.random(scores.shape) < 0.9))
    sex = np.where(is_male[patient, 0], "male", "female")
    visits = {"patient": patient + 1, "week": week, "score": scores[patient, week], "sex": sex}
    return Paths.from_frame(pd.DataFrame(visits), "patient", "week", "score", covariates=["sex"])
