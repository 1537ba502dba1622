"""The default prior, whose scale is learned (Richardson and Green 1997) and integrated out.

With Σ the spread of the effects in the data, and given Ψ ~ Wishart(g, h · Σ), each component has

    Ω ~ InverseWishart(ν, Ψ)   and   μ ~ N(mean, mean_scale · Σ).

The precisions Λ = Ω⁻¹ of M components then have the joint density

    Π |Λₖ|^((ν−d−1)/2) · |I/h + Σ Λₖ|^(−(g+Mν)/2) · h^(−gd/2) Γ_d((g+Mν)/2) / Γ_d(g/2) Γ_d(ν/2)ᴹ

in coordinates where Σ = I. So no sampler has to draw Ψ. The prior is a mixture of a few
choices of (ν, g, h) and of the means' range, which is summed likewise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import multigammaln

from ..mixture import linalg
from ..mixture.linalg import Array
from .prior import MOST_COMPONENTS, Prior

_SINGULAR = 1e-12  # As for `linalg.cholesky`. The prior has about 1e-6 of its mass beyond.


class ComponentSums(NamedTuple):
    """Over components: all that their joint density needs."""

    own: Float[Array, "*batch"]  # The terms that no regime changes.
    squares: Float[Array, "*batch"]  # Of μ.
    log_determinant: Float[Array, "*batch"]  # Of Λ.
    precision: Float[Array, "*batch d d"]


class Hyperprior(NamedTuple):
    """In the prior's frame, for R regimes."""

    component_dofs: Float[Array, " R"]  # ν
    scale_dofs: Float[Array, " R"]  # g
    rates: Float[Array, " R"]  # 1/h
    log_constants: Float[Array, "M+1 R"]  # By the number of components.
    mean_variances: Float[Array, " R"]

    @classmethod
    def of(cls, prior: Prior) -> "Hyperprior | None":
        """None for a prior that is fixed."""
        if not prior.learned:
            return None
        d, spread = len(prior.mean), 1 / (prior.constants.variance * prior.dof)
        regimes = prior.constants.regimes
        alikeness, firmness, variances, odds, _ = map(np.array, zip(*regimes, strict=True))
        nu, g, counts = d - 1 + alikeness, d - 1 + firmness, np.arange(MOST_COMPONENTS + 2)[:, None]
        rates = g / (nu * variances * spread)
        mean_variances = spread * np.array(
            [each.mean_scale(prior.mean_scale, d) for each in regimes]
        )
        chances = (odds / odds.sum(0)).T[(counts[:, 0] > 1).astype(int)]
        each = multigammaln(nu / 2, d) + d / 2 * np.log(2 * np.pi * mean_variances)
        constants = multigammaln((g + counts * nu) / 2, d) - multigammaln(g / 2, d) - counts * each
        constants += np.log(np.maximum(chances, np.finfo(float).tiny)) + g * d / 2 * np.log(rates)
        return cls(nu, g, rates, constants, mean_variances)

    def terms(self, mean: Array, log_squares: Array, a: Array) -> ComponentSums:
        """Of a component with Λ = AᵀA, for a density in μ, log Aⱼⱼ² and A below its diagonal."""
        d = mean.shape[-1]
        own = sum((d - 1 - j) * log_squares[..., j] for j in range(d))
        squares = sum(mean[..., j] ** 2 for j in range(d))
        log_determinant = sum(log_squares[..., j] for j in range(d))
        precision = linalg.matmul(linalg.transpose(a), a)
        return ComponentSums(-0.5 * own, squares, log_determinant, precision)

    def log_density(self, sums: ComponentSums, count: Array) -> Array:
        """Of `count` components, from their summed `terms`."""
        d = sums.precision.shape[-1]
        lower = linalg.cholesky(sums.precision + self.rates[:, None, None] * np.eye(d), _SINGULAR)
        # Where rounding has lost a pivot, the density must not pass for high.
        pivots = [jnp.where(lower[:, j, j] > 0, lower[:, j, j] ** 2, np.inf) for j in range(d)]
        powers = self.scale_dofs + count * self.component_dofs
        each = self.component_dofs * sums.log_determinant - powers * sum(map(jnp.log, pivots))
        each = (
            0.5 * (each - sums.squares / self.mean_variances)
            + jnp.asarray(self.log_constants)[count]
        )
        return sums.own + each.max() + jnp.log(jnp.exp(each - each.max()).sum())
