"""Each subject's likelihood as Gaussian factors that JAX can trace in the shared parameters.

The nodes along its nonlinear parameters are held where its posterior lies. At each, one pass of the
filter gives a factor in the linear ones. If the likelihood is Gaussian in θ there is one node, and
the factor is exact. Otherwise only the ratio of two such sums is of use.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..mixture import linalg
from ..mixture.gaussian_factors import Evidence, Factors
from ..mixture.likelihood import log_density
from ..mixture.linalg import Array
from ..model.model import Reference
from .held_sites import MovingSites, Remainder, held_sites
from .integration import component, integrate, parameters_for
from .likelihood import Likelihood
from .rules import node_count, order_for
from .site_likelihood import SiteLikelihood
from .subject_batches import in_batches

_NEGLIGIBLE = 3e-4  # A node's share of a subject's posterior.
_BLUR = 0.35  # A node's width in posterior sds, so that a narrow component lies near several.


class HeldNodes(NamedTuple):
    likelihood: Likelihood  # With a subject for each node, and all its parameters `known`.
    sites: tuple[MovingSites, Remainder] | None
    places: tuple[int, ...]  # Of the parameters that move.
    owners: Int[Array, " T"]
    blurs: Float[Array, "T d d"]  # Precisions, along the nonlinear parameters.
    log_weights: Float[Array, " T"]
    single: Evidence

    def factors(self, changes: Float[Array, " K"]) -> Factors:
        """With the free numbers at `places` so changed."""
        likelihood, added = self.likelihood, 0.0
        if self.sites:
            moving, remainder = self.sites
            likelihood, added = moving.moved(changes), remainder.at(moving.coordinates.of(changes))
        known, size = self.likelihood.known, likelihood.layout.size
        moved = known + (changes[:, None] * np.eye(size)[list(self.places)]).sum(0)
        found = likelihood.quadratic(moved[:, None])
        absent = np.zeros(found.residual.shape)
        columns = dict(zip(likelihood.linear, linalg.unstack(found.design), strict=True))
        design = linalg.stack([columns.get(j, absent) for j in likelihood.random], -2)[:, 0]
        # About the node, where the residuals are small enough for single precision.
        root, y = Evidence.of(
            linalg.matvec(design, found.residual[:, 0]) + 0 * moved[:, list(likelihood.random)],
            linalg.matmul(design, linalg.transpose(design)) + self.blurs,
        )
        heights = found.value()[:, 0] + 0.5 * (y**2).sum(-1) + added + self.log_weights
        terms = Evidence(root, y + linalg.matvec(root, known[:, list(likelihood.random)]))
        return Factors(terms, heights, self.owners, self.single)


def one_node(likelihood: Likelihood, evidence: Evidence, places: Sequence[int]) -> HeldNodes:
    """For a likelihood that is Gaussian in θ, at each subject's own estimate."""
    known = likelihood.parameters_at(evidence.estimates()[:, None])[:, 0]
    n, d = evidence.y.shape
    blurs, log_weights = np.zeros((1, d, d)), np.zeros(1)
    at_node = replace(likelihood, known=known)
    return HeldNodes(at_node, None, tuple(places), np.arange(n), blurs, log_weights, evidence)


def nodes_in_population(
    likelihood: Likelihood, evidence: Evidence, places: Sequence[int], reference: Reference
) -> HeldNodes:
    """Weighed so that in that population they are the posterior's quadrature."""
    normal, order = component(likelihood, *reference[:2], evidence), order_for(likelihood)
    nonlinear, k = list(likelihood.nonlinear), len(likelihood.nonlinear)
    cost = node_count(k, order) * likelihood.cost
    shares, z = in_batches(
        lambda some, own: integrate(some, own, order)[1:3], cost, likelihood, normal
    )
    parameters = parameters_for(normal, z)
    offsets = (parameters - (shares[..., None] * parameters).sum(1)[:, None])[..., nonlinear]
    spreads = linalg.transpose(offsets * shares[..., None]) @ offsets
    chosen = np.equal.outer(likelihood.random, nonlinear).astype(float)
    blurs = chosen @ np.linalg.pinv(_BLUR**2 * spreads, hermitian=True) @ chosen.T

    owners, nodes = np.nonzero(shares >= np.minimum(_NEGLIGIBLE, shares.max(1, keepdims=True)))
    each, sites = replace(likelihood.take(owners), known=parameters[owners, nodes]), None
    if isinstance(each, SiteLikelihood):
        sites = held_sites(each, normal.loading[owners], places)
        each = sites[0].likelihood
    held = HeldNodes(each, sites, tuple(places), owners, blurs[owners], np.zeros(1), evidence)
    terms, heights, *_ = held.factors(np.zeros(len(places)))
    masses = heights + log_density(terms, *reference[:2])
    return held._replace(log_weights=np.log(shares[owners, nodes]) - masses)
