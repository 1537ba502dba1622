"""A likelihood as a sum of Gaussian factors.

Gaussian windows φⱼ that sum to 1 are laid along the skewed parameters, so that L = Σⱼ φⱼL.
Within a window L is nearly Gaussian, and φⱼL is replaced by the factor that has its moments. Past
the last window the sum is too low, which is the safe side.
"""

import itertools

import numpy as np
from jaxtyping import Float

from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence
from ..mixture.linalg import Array
from ..model.model import Reference
from .integration import embedded, guided, loading_of, posterior_moments, selection
from .likelihood import Likelihood
from .moment_matching import Terms, matched_factors

Grid = tuple[int, ...]  # The number of windows along each skewed parameter: 1, or at least 4.

# The windows' spacing in their own sds, by their number. Their sum ripples by 0.5% at 1.8, and by
# 0.01% at 1.4. Many windows are narrow enough to afford that.
_SPACINGS = {7: 1.8, 10: 1.7, 14: 1.55, 20: 1.45, 28: 1.4}
_REACH = 1.5  # Of the normal that says where windows are needed, in sds of the spread.
_NEGLIGIBLE = 2e-5  # A window's share of a subject's mass.


def _grid(counts: list[int]) -> tuple[Float[Array, "windows cut"], Float[Array, " cut"]]:
    """The windows' places, without the corners; and their spacing in posterior sds."""
    places = np.array(list(itertools.product(*(np.arange(c) - (c - 1) / 2 for c in counts))))
    places = places[((places / (np.abs(places).max(0) + 0.5)) ** 2).sum(1) <= 1.3]
    return places, np.array([2 * (2.4 + 0.35 * np.sqrt(c)) / (c - 2) for c in counts])


def windowed_factors(
    likelihood: Likelihood, guide: Evidence, counts: Grid, reference: Reference, order: int
) -> Terms:
    """The windows cover each subject's posterior under a normal that is wide along their axes."""
    skewed = np.flatnonzero(selection(likelihood).any(1))[: len(counts)]  # Their places in z.
    cut, mean = skewed[np.array(counts) > 1], reference.mean
    loading = loading_of(likelihood, reference.covariance)
    loading[:, cut] = loading_of(likelihood, _REACH**2 * reference.spread)[:, cut]
    wide = guided(likelihood, embedded(likelihood, mean, loading), guide)
    total, centre, spread = posterior_moments(likelihood, wide, order)
    places, spacings = _grid([count for count in counts if count > 1])
    axes = linalg.cholesky(spread[:, cut][..., cut]) * spacings  # From one window to the next.
    owners = np.arange(len(total)).repeat(len(places))
    centres = (centre[:, None, cut] + places @ linalg.transpose(axes)).reshape(len(owners), -1)

    # A window times N(z; 0, I) is a constant times the normal of z = offset + scaling · z′.
    spacing = np.interp(max(counts), list(_SPACINGS), list(_SPACINGS.values()))
    window = (axes @ linalg.transpose(axes) / spacing**2)[owners]
    both, size = np.linalg.inv(window + np.eye(len(cut))), loading.shape[1]
    offset, scaling = np.zeros((len(owners), size)), np.tile(np.eye(size), (len(owners), 1, 1))
    offset[:, cut] = linalg.matvec(both, centres)
    scaling[:, cut[:, None], cut] = linalg.cholesky(window @ both)
    exponent = np.linalg.slogdet(both / (2 * np.pi))[1] - (centres * offset[:, cut]).sum(1)
    log_constant = np.log(linalg.diagonal(axes)).sum(1)[owners] + 0.5 * exponent

    each = likelihood.take(owners)
    normal = embedded(each, mean + offset @ loading.T, loading @ scaling)
    normal = guided(each, normal, guide.take(owners))
    mass, centre, spread = posterior_moments(each, normal, min(order, 5))
    mass, centre = mass + log_constant, offset + linalg.matvec(scaling, centre)
    kept = mass >= mass.reshape(len(total), -1).max(1)[owners] + np.log(_NEGLIGIBLE)
    moments = mass[kept], centre[kept], linalg.sandwich(scaling, spread)[kept]
    return matched_factors(likelihood, mean, loading, owners[kept], moments, total)
