"""The search for the highest maximum of the likelihood."""

from typing import NamedTuple

import jax
import numpy as np

from ...base.progress import stage
from ...base.workers import compiled_map
from ...mixture.gaussian_factors import Summary, single, width_for_devices, work
from ...mixture.initial_mixtures import InitialMixtures
from ...mixture.linalg import Array
from ...mixture.whitening import Frame, data_frame
from .em import Structure
from .one_component import one_maximum
from .optimisers import Maximum, local_maxima

_TOGETHER = 4  # Starts in one compiled call.


class Multistart(NamedTuple):
    """How to look for a maximum."""

    fixed: Array
    diagonal: bool
    equal: bool
    method: str
    starts: int | None

    @property
    def structure(self) -> Structure:
        return Structure.of(self.fixed, self.diagonal, self.equal)

    def maximise(
        self, rng: np.random.Generator, summary: Summary, counts: Array, m: int
    ) -> tuple[Maximum, Array]:
        """The highest maximum, and the log-likelihood that each start reached."""
        frame, structure = data_frame(single(summary)), self.structure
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
            if m == 1 and self.method == "lbfgs":
                each = (
                    one_maximum(start, local, counts, structure)
                    for start in zip(*some, strict=True)
                )
                return jax.tree.map(lambda *a: np.array(a), *each)
            return jax.device_get(local_maxima(self.method, some, local, counts, structure))

        with stage(f"maximising with M = {m}", "sets of starts") as bar:
            groups = compiled_map(
                climb, range(0, count, _TOGETHER), width_for_devices(local), bar=bar
            )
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
