"""`numpyro_model`: the posterior at a fixed M, for any NumPyro inference."""

from ..base import arguments
from ..base.settings import lenient
from ..estimate.statistics import Statistics, require_statistics, subject_weights
from ..inference.nuts.model import Posterior, sample_mixture
from ..inference.prior import MOST_COMPONENTS, Prior, prior_frame
from ..mixture import linalg
from .priors import resolve_prior


@lenient()
def numpyro_model(stats: Statistics, components: int, prior: Prior | None = None) -> None:
    """The model that `fit_nuts` samples, for use with any NumPyro inference.

    It records `weights` (M,), `means` (M, d) and `covariances` (M, d, d) in the units of the
    effects, not relabelled. Its latent sites are in the coordinates where the prior has mean
    0 and scale I. `stats` must be concrete, so leave `jit_model_args` off.
    """
    import numpyro

    prior = resolve_prior(prior, require_statistics(stats))
    m = arguments.whole("components", components, most=MOST_COMPONENTS)
    weights, *shapes = sample_mixture(
        m, linalg.fresh_views(Posterior.of(stats.core.summary, subject_weights(stats), prior))
    )
    values = weights, *linalg.fresh_views(prior_frame(prior)).outward(*shapes)
    for name, value in zip(("weights", "means", "covariances"), values, strict=True):
        numpyro.deterministic(name, value)
