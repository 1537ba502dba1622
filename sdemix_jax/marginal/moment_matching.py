"""A subject's likelihood as one Gaussian factor in θ.

With normal values and no nonlinear random parameter that is exact. Otherwise the factor has the
likelihood's mass, mean and covariance under a reference normal, as in expectation propagation
(Minka 2001).
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.likelihood import log_density, score
from ..mixture.linalg import Array
from ..mixture.mixture import Parts, overall_moments
from ..mixture.whitening import data_frame, one_normal, typical_spread
from ..model.model import Model, Reference
from ..model.parameters import START
from .integration import embedded, loading_of, posterior_moments, selection
from .likelihood import Likelihood
from .rules import order_for
from .subject_batches import in_batches

_FLATTEST = 1e-4  # A factor's precision, against the reference's.
_OVERSHOOT = 1.5  # How far a factor's peak may stand above the exact log-likelihood.

# The log integral, and the posterior mean and covariance of z.
Moments = tuple[Float[Array, " T"], Float[Array, "T z"], Float[Array, "T z z"]]


class Terms(NamedTuple):
    """Factors in one list. Their weights hold all the constants."""

    owners: Int[Array, " T"]
    evidence: Evidence
    log_weights: Float[Array, " T"]

    def take(self, index: Array) -> "Terms":
        return Terms(self.owners[index], self.evidence.take(index), self.log_weights[index])

    def each(self, mean: Array, covariance: Array) -> Float[Array, " T"]:
        """Each factor's log integral over one component."""
        return self.log_weights + log_density(self.evidence, mean, covariance)

    def log_integrals(self, n: int, mean: Array, covariance: Array) -> Float[Array, " n"]:
        """Each subject's log-likelihood of one component."""
        return self.log_totals(n, self.each(mean, covariance))

    def log_totals(self, n: int, terms: Float[Array, " T"]) -> Float[Array, " n"]:
        top = np.full(n, -1e300)
        np.maximum.at(top, self.owners, terms)
        return top + np.log(np.bincount(self.owners, np.exp(terms - top[self.owners]), n) + 1e-300)


def _centred_evidence(u: Array, v: Array, centre: Array) -> Evidence:
    """From U and V for θ − centre. About 0, a precise start would swamp everything else."""
    root, y = Evidence.of(u, (v + linalg.transpose(v)) / 2)
    return Evidence(root, y + root @ centre)


def _sums_at(centre: Float[Array, " P"], likelihood: Likelihood) -> tuple[Array, Array, Array]:
    """U, V and the log-likelihood."""
    columns = [likelihood.linear.index(j) for j in likelihood.random]
    found = likelihood.quadratic((likelihood.known + centre)[:, None])
    design = linalg.transpose(found.design[:, 0][..., columns])
    u, v = linalg.matvec(design, found.residual[:, 0]), design @ linalg.transpose(design)
    return u, v, found.value()[:, 0]


def exact_factor(likelihood: Likelihood) -> Terms:
    """For a likelihood that is Gaussian in θ."""
    n, centre = len(likelihood.known), np.zeros(likelihood.layout.size)
    if starts := likelihood.layout.section(START):
        centre[starts] = likelihood.first_moments[:, 0]
    u, v, value = in_batches(partial(_sums_at, centre), 1, likelihood)
    theta = centre[list(likelihood.random)]
    evidence = _centred_evidence(u, v, theta)
    misfit = evidence.y - evidence.root @ theta
    return Terms(np.arange(n), evidence, value + 0.5 * (misfit**2).sum(1))


def matched_factors(
    likelihood: Likelihood,
    mean: Float[Array, " d"],
    loading: Float[Array, "d z"],
    owners: Int[Array, " T"],
    moments: Moments,
    ceiling: Float[Array, " n"],
) -> Terms:
    """The factors that turn the normal θ = mean + loading · z into these moments.

    A nearly flat factor with a slope peaks far away, and may promise there what the path does
    not give. Where a peak stands above both the exact likelihood and the subject's `ceiling`,
    the factor is made narrower.
    """
    used = selection(likelihood).any(1)  # The entries of z that stand for something random.
    mass, loading = moments[0], loading[:, used]
    variances, axes = np.linalg.eigh(moments[2][:, used][..., used])
    gained = 1 / np.maximum(variances, 1e-13) - 1
    shift = linalg.matvec(linalg.transpose(axes), moments[1][:, used])
    silent = (np.abs(gained) < 1e-7) & (np.abs(shift) < 1e-7)
    gained, shift = np.where(silent, 0.0, [np.maximum(gained, _FLATTEST), shift])
    is_cleared = np.zeros(len(mass), bool)
    for floor in _FLATTEST * 4.0 ** np.arange(1, 8):
        peaks = shift * (1 + 1 / np.maximum(gained, _FLATTEST))
        heights = mass + 0.5 * (np.log1p(gained) + shift * peaks).sum(1) - _OVERSHOOT
        is_flat = (gained < np.minimum(shift**2, floor)) & ~(heights <= ceiling[owners])[:, None]
        if len(suspects := np.flatnonzero(is_flat.any(1) & ~is_cleared)):
            whose = likelihood.take(owners[suspects])
            theta = mean + linalg.matvec(axes[suspects], peaks[suspects]) @ loading.T
            exact = whose.log_density(whose.parameters_at(theta[:, None])[:, 0])
            is_cleared[suspects] = exact >= heights[suspects]
            gained[is_flat & ~is_cleared[:, None]] = floor
    back = linalg.transpose(axes) @ np.linalg.inv(loading)
    u = linalg.matvec(linalg.transpose(back), shift * (1 + gained))
    evidence = _centred_evidence(u, (linalg.transpose(back) * gained[:, None]) @ back, mean)
    return Terms(owners, evidence, mass - log_density(evidence, mean, loading @ loading.T))


def one_factor(
    likelihood: Likelihood, mean: Array, covariance: Array, order: int | None = None
) -> Terms:
    """The factor that serves best near this normal."""
    loading, order = loading_of(likelihood, covariance), order or order_for(likelihood)
    moments = posterior_moments(likelihood, embedded(likelihood, mean, loading), order)
    owners = np.arange(len(likelihood.known))
    return matched_factors(likelihood, mean, loading, owners, moments, moments[0])


def make_reference(likelihood: Likelihood, parts: Parts, scales: Float[Array, " P"]) -> Reference:
    """Around a population. `scales` is a large change in each parameter."""
    (mean, covariance), scales = overall_moments(parts), scales[list(likelihood.random)]
    if not likelihood.skewed:
        return Reference(mean, covariance, covariance)
    # An effect that does not seem to vary must still span a region.
    evidence = one_factor(likelihood, mean, covariance + np.diag((0.05 * scales) ** 2)).evidence
    # Nor may one that the data say little about span an absurd region.
    farthest = np.where(np.isin(likelihood.random, likelihood.nonlinear), 1.5, 30.0) * scales
    floor = np.diag(1 / (4 * np.diag(covariance) + farthest**2))
    spread = typical_spread(score(evidence, mean, covariance).precision + floor)
    return Reference(mean, covariance + 0.1 * spread, spread)


def with_reference(model: Model, evidence: Evidence) -> Model:
    """For a model whose factors were exact, and so needed none."""
    if model.reference is not None:
        return model
    axes = data_frame(evidence).axes
    return replace(model, reference=Reference(*one_normal(evidence), axes @ axes.T))
