"""The options of a maximum likelihood fit, checked."""

from typing import Any

import numpy as np

from ..base import arguments
from ..base.notes import option, refusal
from ..base.wording import listing
from ..estimate.statistics import Statistics
from ..inference.mle.multistart import Multistart
from ..mixture.gaussian_factors import UNIDENTIFIED
from ..mixture.whitening import is_identified


def multistart_of(
    stats: Statistics, covariance: str, fixed: Any, method: str, starts: int | None
) -> Multistart:
    mask = np.zeros(len(stats.names), bool)
    for effect in [fixed] if isinstance(fixed, str | int) else () if fixed is None else fixed:
        if isinstance(effect, bool | np.bool_) or (
            effect not in stats.names and effect not in range(len(mask))
        ):
            raise ValueError(
                f"`fixed` holds {effect!r}. Give names among "
                f"{listing(stats.names, 20)}, or positions from 0."
            )
        mask[stats.names.index(effect) if isinstance(effect, str) else effect] = True
    if (model := stats.sde and stats.sde.core) and model.random_start and not model.is_noisy:
        if mask[np.isin(stats.names, [name.word for name in model.process.starts])].any():
            raise refusal(
                "With no noise, first values that differ rule out one start for all. "
                "Leave it out of ",
                option("fixed"),
                ".",
            )
    if not is_identified(stats.core.evidence):
        raise ValueError(UNIDENTIFIED)
    covariance = arguments.choice("covariance", covariance, ["full", "diagonal", "equal"])
    return Multistart(
        mask,
        covariance == "diagonal",
        covariance == "equal",
        arguments.choice("method", method, ["lbfgs", "em"]),
        None if starts is None else arguments.whole("starts", starts),
    )
