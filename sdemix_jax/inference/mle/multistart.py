"""The search for the highest maximum of the likelihood."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ...base import arguments
from ...base.notes import option, refusal
from ...base.progress import stage
from ...base.wording import listing
from ...base.workers import compiled_map
from ...estimate.statistics import Statistics
from ...mixture.gaussian_factors import UNIDENTIFIED, Summary, single, work
from ...mixture.initial_mixtures import InitialMixtures
from ...mixture.linalg import Array
from ...mixture.whitening import Frame, data_frame, is_identified
from .em import Structure
from .optimisers import Maximum, local_maxima

_TOGETHER = 4  # Starts in one compiled call.


class Multistart(NamedTuple):
    """How to look for a maximum."""

    fixed: Array
    diagonal: bool
    method: str
    starts: int | None

    @classmethod
    def of(
        cls, stats: Statistics, covariance: str, fixed: Any, method: str, starts: int | None
    ) -> "Multistart":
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
        return cls(
            mask,
            arguments.choice("covariance", covariance, ["full", "diagonal"]) == "diagonal",
            arguments.choice("method", method, ["lbfgs", "em"]),
            None if starts is None else arguments.whole("starts", starts),
        )

    def maximise(self, rng: np.random.Generator, summary: Summary, m: int) -> tuple[Maximum, Array]:
        """The highest maximum, and the log-likelihood that each start reached."""
        frame, structure = data_frame(single(summary)), Structure.of(self.fixed, self.diagonal)
        if not structure.free.all():  # Mixing the effects would move the zeros.
            frame = Frame(frame.centre, np.diag(np.linalg.norm(frame.axes, axis=1)))
        local = frame.evidence(summary)
        count = self.starts or (
            4 if m == 1 else int(np.clip(40_000 // work(local), 8, 32 if m == 2 else 160))
        )
        starts = InitialMixtures(rng, single(local)).varied(
            rng, m, _TOGETHER * -(-count // _TOGETHER)
        )

        def climb(first: int) -> Maximum:
            some = tuple(a[first : first + _TOGETHER] for a in starts)
            return jax.device_get(local_maxima(self.method, some, local, structure))

        with stage(f"maximising with M = {m}", "sets of starts") as bar:
            groups = compiled_map(climb, range(0, count, _TOGETHER), bar=bar)
        maxima = jax.tree.map(lambda *a: np.concatenate(a)[:count], *groups)
        reached = np.nan_to_num(maxima.log_likelihood, nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(reached.max()):
            raise ValueError(
                "No start reached a finite likelihood. Look for subjects with extreme U or V."
            )
        best = jax.tree.map(lambda a: a[reached.argmax()], maxima)
        weights, (means, covariances) = best.parts[0], frame.outward(*best.parts[1:])
        order = np.argsort(means[:, self.fixed.argmin()], kind="stable")
        converged = maxima.converged[reached > reached.max() - 1e-3].any()
        return Maximum(
            (weights[order], means[order], covariances[order]), best.log_likelihood, converged
        ), reached
