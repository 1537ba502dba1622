"""The prior on mixtures that NUTS and TTMCMC share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..base import arguments
from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..mixture.pilot_em import pilot_mixture
from ..mixture.whitening import Frame, data_frame, is_identified
from ..summaries.statistics import Statistics, require_statistics

MOST_COMPONENTS = 30
_LEAST_EXTRA_DOF = 0.02
_FILLED = 30  # Subjects, from which a component's own data should set its width.

# The default prior in the coordinates of `data_frame`. docs/figures.md shows how it was chosen.
DEFAULT_MEAN_SCALE = 10.0
DEFAULT_EXTRA_DOF = 0.2
# scale ÷ dof: the inverse of a component's expected precision, the same for any d. With a
# fixed scale, more effects would favour ever thinner components, and too many of them.
DEFAULT_VARIANCE = 0.3
DEFAULT_WEIGHT_VARIANCE = 0.5


@dataclass(frozen=True, eq=False)
class Prior:
    """M ~ Uniform(1..max_components), and for each component, independently:

        Ω ~ InverseWishart(dof, scale),  μ | Ω ~ N(mean, mean_scale · Ω),
        logit ~ N(0, weight_variance);   the weights are the softmax of the logits.

    `mean` is a number or (d,). `scale` is a number (times I), a diagonal (d,) or (d, d).
    Both are in the units of the effects. `dof` must exceed d − 1 by 0.02. The defaults are the
    paper's prior for one effect, 1/ω² ~ Gamma(0.1, rate 0.1). For a prior that does not
    depend on units, see `Prior.default`.
    """

    mean: Any = 0.0
    mean_scale: float = 10.0
    dof: float = 0.2
    scale: Any = 0.2
    weight_variance: float = 0.5
    max_components: int = MOST_COMPONENTS

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: arguments.number(name, getattr(self, name), above=0)
            for name in ("mean_scale", "dof", "weight_variance")
        }
        checked["max_components"] = arguments.whole(
            "max_components", self.max_components, most=MOST_COMPONENTS
        )
        mean, scale = arguments.finite("mean", self.mean), arguments.finite("scale", self.scale)
        sizes = {*mean.shape, *scale.shape}
        if mean.ndim > 1 or scale.ndim > 2 or len(sizes) > 1 or 0 in sizes:
            raise ValueError(
                f"`mean` and `scale` have the shapes {mean.shape} and {scale.shape}. "
                "Give a number or (d,) for `mean`, and a number, (d,) or (d, d) for `scale`."
            )
        d = max(sizes, default=1)
        matrix = _as_matrix(scale, d)
        singular = (linalg.diagonal(linalg.cholesky(matrix, 1e-14)) <= 0).any()
        if singular or linalg.first_indefinite(matrix[None]) is not None:
            raise ValueError(
                f"`scale` is {scale.tolist()}, which makes the prior improper. "
                "Give a positive number or a symmetric positive definite matrix."
            )
        if checked["dof"] <= d - 1:
            raise ValueError(
                f"`dof` is {self.dof}, which makes the prior improper for {d} effects. "
                f"Give more than {d - 1}."
            )
        if checked["dof"] < d - 1 + _LEAST_EXTRA_DOF:
            raise ValueError(
                f"`dof` is {self.dof}, which puts much of the prior on variances too large for "
                f"float64, and would make P(M) wrong. Give at least {d - 1 + _LEAST_EXTRA_DOF}."
            )
        checked["mean"], checked["scale"] = (a if a.ndim else float(a) for a in (mean, scale))
        vars(self).update(checked)

    @classmethod
    def default(cls, stats: Statistics, max_components: int = MOST_COMPONENTS) -> "Prior":
        """What `prior=None` means: a vague prior placed by the spread of the effects in `stats`.

        It is narrower if the subjects lie in clusters far tighter than that spread. It gives the
        same answer in any units. Vary it with `dataclasses.replace`.
        """
        evidence = require_statistics(stats).core.evidence
        centre, axes = data_frame(evidence)
        dof = len(centre) - 1 + DEFAULT_EXTRA_DOF
        prior = cls(
            centre,
            DEFAULT_MEAN_SCALE,
            dof,
            DEFAULT_VARIANCE * dof * axes @ axes.T,
            DEFAULT_WEIGHT_VARIANCE,
            max_components,
        )
        if stats.core.informed < _FILLED or not is_identified(evidence):
            return prior
        weights, means, covariances = pilot_mixture(evidence)
        sizes = weights * stats.core.informed
        for _ in range(2):
            widened = covariances + _floors(prior, sizes, means)
            if not is_too_wide(prior, evidence, (weights, means, widened)):
                break
            prior = narrowed(prior)
        return prior


def narrowed(prior: Prior) -> Prior:
    """For components a tenth as wide, whose means range as far."""
    return replace(prior, scale=prior.scale / 100, mean_scale=prior.mean_scale * 100)


def prior_frame(prior: Prior) -> Frame:
    """Coordinates in which a resolved prior has mean 0 and scale I."""
    return Frame(prior.mean, linalg.cholesky(prior.scale))


def _floors(prior: Prior, sizes: Array, means: Array) -> Array:
    """What the prior adds to each covariance: `scale` and the mean's own offset, per subject."""
    offsets = means - prior.mean
    added = prior.scale + linalg.outer(offsets, offsets) / prior.mean_scale
    return added / np.maximum(sizes, 1)[:, None, None]


def is_too_wide(prior: Prior, evidence: Evidence, fitted: Parts) -> bool:
    """Whether the prior, and not the data, sets the width of a well-filled component."""
    weights, means, covariances = fitted
    sizes, d = weights * (evidence.rank() > 0).sum(), means.shape[1]
    filled = sizes >= _FILLED
    floors = _floors(prior, sizes[filled], means[filled])
    shares = (np.linalg.pinv(covariances[filled]) * floors).sum((1, 2)) / d
    precision = np.median(linalg.transpose(evidence.root) @ evidence.root, 0)
    visible = (precision * floors).sum((1, 2)) / d  # Against a subject's own error.
    return bool(((shares > 0.5) & (visible > 1)).any())


def _as_matrix(scale: Any, d: int) -> np.ndarray:
    return np.asarray(scale) if np.ndim(scale) == 2 else np.eye(d) * scale


def resolve_prior(prior: Prior | None, stats: Statistics) -> Prior:
    """The prior with `mean` as (d,) and `scale` as (d, d)."""
    if prior is None:
        return Prior.default(stats)
    if not isinstance(prior, Prior):
        raise TypeError(f"`prior` must be a Prior or None, but is {type(prior).__name__}.")
    d = stats.u.shape[1]
    if sizes := {*np.shape(prior.mean), *np.shape(prior.scale)} - {d}:
        raise ValueError(
            f"The prior is for {sizes.pop()} effects and the statistics have {d}. "
            "Give `mean` and `scale` that size, or as plain numbers."
        )
    return replace(prior, mean=np.zeros(d) + prior.mean, scale=_as_matrix(prior.scale, d))
