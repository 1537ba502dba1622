"""A likelihood as a sum of Gaussian factors.

Gaussian windows φⱼ that sum to 1 are laid along the curved coordinates, so that L = Σⱼ φⱼL.
Within a window L is nearly Gaussian, and φⱼL is replaced by the factor that has its mass, mean
and covariance under a reference normal (as in expectation propagation, Minka 2001). Past the
last window the sum is too low, which is the safe side.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..mixture import linalg
from ..mixture.evidence import Evidence
from ..mixture.likelihood import log_density
from ..mixture.linalg import Array
from ..sde.model import Reference
from .quadrature import component, in_blocks, order_for, placed, posterior_moments, selection
from .slices import Likelihood

_OVERLAP = 1.8  # The windows' spacing in their own sds. Their sum then ripples by 0.5%.
_REACH = 1.5  # Of the normal that says where windows are needed, in sds of the spread.
_NEGLIGIBLE = 2e-5  # A window's share of a subject's mass.
_FLATTEST = 1e-4  # A factor's precision, against the reference's.


class Terms(NamedTuple):
    """Factors in one list. Their weights hold all the constants."""

    owners: Array
    evidence: Evidence
    log_weights: Array

    def take(self, index: Array) -> "Terms":
        return Terms(self.owners[index], self.evidence.take(index), self.log_weights[index])

    def level(self, n: int, mean: Array, covariance: Array) -> Array:
        """Each of n subjects' log-likelihood of one component."""
        levels = self.log_weights + log_density(self.evidence, mean, covariance)
        top = np.full(n, -1e300)
        np.maximum.at(top, self.owners, levels)
        return top + np.log(np.bincount(self.owners, np.exp(levels - top[self.owners]), n) + 1e-300)


def centred_evidence(u: Array, v: Array, centre: Array) -> Evidence:
    """From U and V for θ − centre. About 0, a precise start would swamp everything else."""
    root, y = Evidence.of(u, (v + linalg.transpose(v)) / 2)
    return Evidence(root, y + root @ centre)


def exact_factor(likelihood: Likelihood) -> tuple[Evidence, Array]:
    """With no curved coordinate in θ: the evidence, and the log weight that makes it exact."""
    centre = np.zeros(likelihood.known.shape[1])
    centre[likelihood.layout.start] = likelihood.firsts[..., 0] if likelihood.random_start else 0.0
    columns = [likelihood.straight.index(j) for j in likelihood.random]

    def work(index: Array) -> tuple[Array, Array, Array]:
        found = likelihood.take(index).slice((likelihood.known[index] + centre)[:, None])
        design = linalg.transpose(found.design[:, 0][..., columns])
        return (
            linalg.matvec(design, found.residual[:, 0]),
            design @ linalg.transpose(design),
            found.value()[:, 0],
        )

    u, v, value = in_blocks(work, len(likelihood.known), 1)
    centre = centre[list(likelihood.random)]
    evidence = centred_evidence(u, v, centre)
    return evidence, value + 0.5 * ((evidence.y - evidence.root @ centre) ** 2).sum(1)


class _Tilt(NamedTuple):
    """A reference normal: θ = mean + loading · z."""

    mean: Array
    loading: Array  # (d, k + straight)
    used: Array  # The d entries of z that stand for something random.

    @classmethod
    def of(cls, likelihood: Likelihood, mean: Array, covariance: Array) -> "_Tilt":
        loading = component(likelihood, mean, covariance).loading[0, list(likelihood.random)]
        return cls(mean, loading, selection(likelihood).any(1))


def _matched(
    likelihood: Likelihood,
    tilt: _Tilt,
    owners: Array,
    moments: tuple[Array, Array, Array],
    ceiling: Array,
) -> Terms:
    """The factors that turn the reference into these masses, means and covariances of z.

    A nearly flat factor with a slope peaks far away, and may promise there what the path does
    not give. Where a peak stands above both the exact likelihood and the subject's `ceiling`,
    the factor is made narrower.
    """
    mass, mean, covariance = (
        moments[0],
        moments[1][:, tilt.used],
        moments[2][:, tilt.used][..., tilt.used],
    )
    variances, axes = np.linalg.eigh(covariance)
    gained, shift = (
        1 / np.maximum(variances, 1e-13) - 1,
        linalg.matvec(linalg.transpose(axes), mean),
    )
    silent = (np.abs(gained) < 1e-7) & (np.abs(shift) < 1e-7)
    gained, shift = (
        np.where(silent, 0.0, np.maximum(gained, _FLATTEST)),
        np.where(silent, 0.0, shift),
    )
    loading, suspects = tilt.loading[:, tilt.used], np.arange(len(mass))
    for floor in _FLATTEST * 4.0 ** np.arange(1, 8):
        g, a = gained[suspects], shift[suspects]
        peaks = a * (1 + 1 / np.maximum(g, _FLATTEST))
        heights = mass[suspects] + 0.5 * (np.log1p(g) + a * peaks).sum(1)
        points = likelihood.known[owners[suspects]]
        points[:, list(likelihood.random)] = (
            tilt.mean + linalg.matvec(axes[suspects], peaks) @ loading.T
        )
        with np.errstate(all="ignore"):
            exact = likelihood.take(owners[suspects]).slice(points[:, None]).value()[:, 0]
        suspects = suspects[heights > np.fmax(exact, ceiling[owners[suspects]]) + 1.5]
        if not len(suspects):
            break
        sloping = shift[suspects] ** 2 > gained[suspects]
        gained[suspects] = np.maximum(gained[suspects], floor * sloping)
    back = linalg.transpose(axes) @ np.linalg.inv(loading)
    u = linalg.matvec(linalg.transpose(back), shift * (1 + gained))
    evidence = centred_evidence(u, (linalg.transpose(back) * gained[:, None]) @ back, tilt.mean)
    return Terms(owners, evidence, mass - log_density(evidence, tilt.mean, loading @ loading.T))


def one_factor(
    likelihood: Likelihood, mean: Array, covariance: Array, order: int | None = None
) -> Terms:
    """With no window: the factor that serves best near this normal."""
    tilt = _Tilt.of(likelihood, mean, covariance)
    moments = posterior_moments(
        likelihood, placed(likelihood, mean, tilt.loading), order or order_for(likelihood)
    )
    return _matched(likelihood, tilt, np.arange(len(moments[0])), moments, moments[0])


def windowed(
    likelihood: Likelihood, reference: Reference, counts: tuple[int, ...], order: int
) -> Terms:
    """With `counts` windows along each curved coordinate: 1, or at least 4.

    They cover the subject's posterior under a normal that is wide along those coordinates.
    """
    k = len(counts)
    tilt = _Tilt.of(likelihood, reference.mean, reference.covariance)
    wide = _Tilt.of(likelihood, reference.mean, _REACH**2 * reference.spread).loading
    cut = np.array(counts) > 1
    tilt.loading[:, :k] = np.where(cut, wide[:, :k], tilt.loading[:, :k])
    total, centre, covariance = posterior_moments(
        likelihood, placed(likelihood, tilt.mean, tilt.loading), order
    )
    covariance = covariance[:, :k, :k][:, cut][..., cut]
    spacings = np.array(
        [2 * (2.4 + 0.35 * np.sqrt(count)) / (count - 2) for count in counts if count > 1]
    )
    axes = linalg.cholesky(covariance) * spacings  # From one window to the next.
    places = np.array(
        list(itertools.product(*(np.arange(c) - (c - 1) / 2 for c in counts if c > 1)))
    )
    places = places[((places / (np.abs(places).max(0) + 0.5)) ** 2).sum(1) <= 1.3]

    # The window times the reference is N(middle, inner), times a constant.
    owners = np.arange(len(total)).repeat(len(places))
    centres = (centre[:, None, :k][..., cut] + places @ linalg.transpose(axes)).reshape(
        len(owners), -1
    )
    window = (axes @ linalg.transpose(axes) / _OVERLAP**2)[owners]
    both = np.linalg.inv(window + np.eye(cut.sum()))
    middle, inner = linalg.matvec(both, centres), linalg.cholesky(window @ both)
    constant = np.log(linalg.diagonal(axes)).sum(1)[owners] + 0.5 * (
        np.linalg.slogdet(both / (2 * np.pi))[1] - (centres * middle).sum(1)
    )
    size, at = tilt.loading.shape[1], np.flatnonzero(cut)
    offset, scaling = np.zeros((len(owners), size)), np.tile(np.eye(size), (len(owners), 1, 1))
    offset[:, at], scaling[:, at[:, None], at] = middle, inner
    each = likelihood.take(owners)
    normal = placed(each, tilt.mean + offset @ tilt.loading.T, tilt.loading @ scaling)
    mass, mean, covariance = posterior_moments(each, normal, min(order, 5))
    moments = (
        mass + constant,
        offset + linalg.matvec(scaling, mean),
        linalg.sandwich(scaling, covariance),
    )
    best = moments[0].reshape(len(total), -1).max(1)
    kept = moments[0] >= best[owners] + np.log(_NEGLIGIBLE)
    return _matched(
        likelihood,
        tilt,
        owners[kept],
        (moments[0][kept], moments[1][kept], moments[2][kept]),
        total,
    )
