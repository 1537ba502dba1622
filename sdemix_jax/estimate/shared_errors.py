"""The error in what subjects share, and how a fit's mixture and subjects would move with it.

A fit holds ψ at its estimate. Its intervals then give each draw a ψ of its own, from the normal
approximation, and move that draw to first order as the whole fit would have moved.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.progress import stage
from ..data.paths import Paths
from ..data.subsets import sampled
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.likelihood import log_weights, normalise, score
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..mixture.whitening import is_identified, typical_spread
from ..model.joint_model import sample_limits
from ..model.model import Model
from .joint_information import directions_of, joint_information, posterior_means
from .statistics import Statistics, model_and_paths

# The information is scaled up from so many subjects, and from so many points under each method.
_MOST_SUBJECTS, _MOST_POINTS = 2000, {"euler": 2_000_000, "exact": 100_000, "filter": 20_000}
_MOST_AXES = 6  # Along which ψ is varied where each variant needs its own pass over the paths.
_LEAST_KEPT = 0.01  # Of a variance, in such a variant.


class SharedErrors(NamedTuple):
    """Of the K entries of a `SharedVector`, around a mixture of M components."""

    covariance: Float[Array, "K K"]
    step: Float[Array, " K"]  # To the maximum under this mixture.
    weights: Float[Array, " M"]
    means: Float[Array, "M d"]
    covariances: Float[Array, "M d d"]
    spreads: Float[Array, "M d d"]  # Of the members' own estimates.
    logit_slopes: Float[Array, "K M"]  # Of each component's parameters in ψ.
    mean_slopes: Float[Array, "K M d"]
    covariance_slopes: Float[Array, "K M d d"]

    @property
    def centre(self) -> Draws:
        return Draws(self.weights[None], self.means[None], self.covariances[None])

    def root(self) -> Float[Array, "K K"]:
        return linalg.cholesky(self.covariance, 1e-13)

    def _bounded(self, model: Model, changes: Array, kept: float) -> Array:
        """A variance stops short of 0, and takes along all that is correlated with it."""
        least = (kept - 1) * (shared := model.parameters.shared).entries
        for j in (bounded := np.flatnonzero(shared.are_variances)):
            lift = np.maximum(least[j] - changes[:, j], 0)
            changes = changes + np.outer(lift, self.covariance[j] / self.covariance[j, j])
        changes[:, bounded] = np.maximum(changes[:, bounded], least[bounded])
        return changes

    def changes(self, model: Model, count: int) -> Float[Array, "count K"]:
        """Draws of ψ less its estimate, in mirrored pairs. They are the same each time."""
        half = np.random.default_rng(0).standard_normal((count // 2, len(self.step)))
        normal = np.r_[half, -half, np.zeros((count % 2, len(self.step)))]
        return self._bounded(model, normal @ self.root().T, 0.0)

    def variants(self, model: Model) -> Float[Array, "J K"]:
        """A few changes in ψ that have its covariance; on average, if it has many entries."""
        size, count = len(self.step), min(len(self.step), _MOST_AXES)
        turn = np.linalg.qr(np.random.default_rng(0).standard_normal((size, count)))[0].T
        half = np.sqrt(size) * turn @ self.root().T
        return self._bounded(model, np.r_[half, -half], _LEAST_KEPT)

    def stepped(self, model: Model) -> Model:
        """After Newton's step."""
        return model.moved_like(model, self._bounded(model, self.step[None], _LEAST_KEPT)[0])

    def moved(self, draws: Draws, changes: Float[Array, "S K"], own: bool = False) -> Draws:
        """Each component goes with those around it; with its `own`, if it is labelled as they."""
        back = linalg.invert_lower(lower := np.linalg.cholesky(self.spreads))
        offsets = linalg.matvec(back, draws.means[:, :, None] - self.means)
        heights = log_weights(self.weights) + np.log(linalg.diagonal(back)).sum(1)
        nearness = normalise(heights - 0.5 * np.minimum((offsets**2).sum(-1), 1e100))[1]
        nearness = np.eye(len(back))[None] if own else nearness * draws.live[..., None]

        def of(slopes: Array) -> Array:
            each = np.tensordot(changes, slopes, 1)
            moves = nearness @ each.reshape(*each.shape[:2], -1)
            return moves.reshape(*moves.shape[:2], *slopes.shape[2:])

        weights = normalise(log_weights(draws.weights) + of(self.logit_slopes))[1]
        covariances = draws.covariances + of(self.covariance_slopes)
        values, vectors = np.linalg.eigh(linalg.sandwich(back[0], covariances))
        lacking = (vectors * np.maximum(-values, 0)[..., None, :]) @ linalg.transpose(vectors)
        covariances = covariances + linalg.sandwich(lower[0], lacking)
        return Draws(weights, draws.means + of(self.mean_slopes), covariances)


@stage("finding the errors of what is shared")
def shared_errors(stats: Statistics, centre: Parts, diagonal: bool) -> SharedErrors | None:
    """None if the paths gave nothing that is shared, or are not at hand."""
    if stats.sde is None or stats.paths is None or stats.paths.core.ends_only:
        return None
    (model, paths), evidence = model_and_paths(stats), stats.core.evidence
    size = model.parameters.shared.layout.size
    if not size or not model.process.has_code or not is_identified(evidence):
        return None
    part = paths
    if not model.terms:  # A coefficient may rest on a few subjects.
        limits = _MOST_SUBJECTS, _MOST_POINTS[model.method]
        part, index = sampled(paths, *sample_limits(model, paths, *limits))
        evidence = evidence.take(index) if is_identified(evidence.take(index)) else evidence
    moments = zip(*centre[1:], strict=True)
    spreads = np.array([typical_spread(score(evidence, *each).precision) for each in moments])
    directions = list(directions_of(centre, spreads, len(paths), diagonal))
    times, model = paths.lengths.sum() / part.lengths.sum(), model.for_subjects(part.subjects)
    with np.errstate(all="ignore"):
        covariance, gradient, sandwich = joint_information(
            model, part, centre, spreads, directions, times
        )
    shared, step = covariance[:size, :size], (covariance @ gradient)[:size]
    unit = np.sqrt(np.diag(shared))[:, None]
    slopes = np.linalg.solve(shared / unit / unit.T, covariance[:size, size:] / unit) / unit
    owners, *changes = map(np.array, zip(*directions, strict=True))
    by_component = slopes[:, None] * (owners == np.arange(len(spreads))[:, None])
    each = (np.tensordot(by_component, change, 1) for change in changes)
    return SharedErrors(sandwich[:size, :size], step, *centre, spreads, *each)


@stage("finding the errors of what is shared")
def effect_moves(
    errors: SharedErrors, fitted: Model, model: Model, paths: Paths
) -> Float[Array, "J n d"] | None:
    """How far each subject's posterior moves under each of the `variants` of a `fitted` model.

    None for subjects that were reduced under another, or whose likelihood is not at hand.
    """
    if paths.core.ends_only or not model.process.has_code or not model.is_like(fitted):
        return None
    variants = errors.variants(fitted)
    mixtures = errors.moved(errors.centre, variants, own=True)
    means = [
        posterior_means(model.moved_like(fitted, change), paths, mixtures.mixture(j))
        for j, change in enumerate(variants)
    ]
    return means - np.mean(means, 0)
