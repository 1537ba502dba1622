"""What the checks see before a fit: an estimated model, its paths, and their residuals."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.notes import Phrase, spell
from ..base.wording import listing
from ..data.paths import Paths
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.likelihood import Score, effect_given_component, score
from ..mixture.linalg import Array
from ..mixture.whitening import is_identified, one_normal
from ..model.measurement import rough_states
from ..model.model import Model
from ..model.specification import EXACT, FILTER
from ..model.starts import GivenFirst
from .informative_starts import starts_inform
from .residuals import residuals


class Residuals(NamedTuple):
    model: Model
    paths: Paths
    z: Float[Array, " steps"]  # End to end.
    owners: Int[Array, " steps"]
    used: Float[Array, " n"]  # Degrees of freedom that each subject's φ took up.
    coarseness: Float[Array, " steps"]  # Each step's length times the rate.

    @property
    def steps(self) -> Array:
        return self.paths.lengths - 1

    def total(self, values: Array) -> Array:
        return np.bincount(self.owners, values, len(self.paths))

    def who(self, index: Array) -> list[Any]:
        return [self.paths.subjects[i] for i in index]

    def names(self, index: Array) -> str:
        return listing(self.who(index))

    def when(self, step: int) -> str:
        """The time at which a step ends."""
        i = self.owners[step]
        return self.paths.core.when(self.paths.times[i][step - np.searchsorted(self.owners, i) + 1])

    def remedy(self, noise: bool) -> Phrase:
        method = {"exact": EXACT, "filter": FILTER}[self.model.process.method_for_any_steps]
        options = Phrase(f"{method}, noise='estimate'", "--noise estimate") if noise else method
        return spell("Pass ", options, Phrase(" to statistics()", ""))


def _robust_scale(r: Residuals) -> tuple[Array, Array]:
    """Each subject's residual sd without its outliers, pooled for short paths, and its dof."""
    kept = np.ones(len(r.z))
    for _ in range(4):
        squares, dof = r.total(kept * r.z**2), np.maximum(r.total(kept) - r.used, 0)
        own = dof >= 20
        pooled = squares.sum() / max(dof.sum(), 1)
        scale = np.sqrt(np.where(own, squares / np.maximum(dof, 1), pooled))
        scale = np.maximum(scale, 1e-3 * np.sqrt((r.z**2).mean()) + 1e-100)
        kept = np.abs(r.z) < 4 * scale[r.owners]
    return scale, np.where(own, dof, max(dof.sum(), 1))


class _Effects(NamedTuple):
    """Each subject's, shrunk to the population: a short path's own would fit its noise."""

    estimates: Float[Array, "n d"]
    used: Float[Array, " n"]  # Degrees of freedom.
    scores: Score | None  # Under the population, if paths are short enough to lean on it.


@dataclass(frozen=True)
class BeforeFit:
    model: Model  # Of the values alone.
    paths: Paths  # Those that are looked at.
    evidence: Evidence
    everyone: Paths | None  # If the model was made for these paths, and no events were given.

    @property
    def has_residuals(self) -> bool:
        return not self.model.values_need_sites and bool(len(self.residuals.z))

    @cached_property
    def effects(self) -> _Effects:
        model, evidence = self.model, self.evidence
        drift = ~np.isin(model.names, model.extras)
        used = np.minimum(evidence.rank(), drift.sum())
        if not (is_identified(evidence) and ((used > 0).sum() >= 5 or model.reference)):
            return _Effects(evidence.estimates(), used, None)
        mean, covariance = (model.reference or one_normal(evidence))[:2]
        scores = score(evidence, mean, covariance)
        used = linalg.diagonal(covariance @ scores.precision)[:, drift].sum(1)
        estimates = effect_given_component(evidence, mean, covariance)[0]
        return _Effects(estimates, used, scores if used.mean() < 0.9 * drift.sum() else None)

    @cached_property
    def starts_inform(self) -> bool:
        model, scores = self.model, self.effects.scores
        if scores is None or model.start != GivenFirst():
            return False
        return starts_inform(model, rough_states(model, self.paths), scores)

    @cached_property
    def residuals(self) -> Residuals:
        """Given each first point."""
        model, markers = self.model, self.model.process.markers
        series, z, coarseness = residuals(model, self.paths, self.effects.estimates)
        used = np.maximum(self.effects.used - model.start.effects_used * markers, 0)
        owners = np.arange(len(series.paths)).repeat(series.paths.lengths - 1)
        used, coarseness = used[series.owners] / markers, np.nan_to_num(coarseness)
        return Residuals(model, series.paths, z, owners, used, coarseness)

    @cached_property
    def scales(self) -> tuple[Float[Array, " steps"], Array]:
        """The robust sd of each residual, and each series' degrees of freedom for it."""
        scale, dof = _robust_scale(self.residuals)
        return scale[self.residuals.owners], dof

    @cached_property
    def trimmed(self) -> Residuals:
        """With jumps cut to 5 robust sds."""
        limit = 5 * self.scales[0]
        return self.residuals._replace(z=np.clip(self.residuals.z, -limit, limit))
