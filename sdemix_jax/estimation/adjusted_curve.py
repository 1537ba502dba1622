"""A curve beside covariates: each is fitted in turn, with the other held."""

from ..paths.paths import Paths
from ..sde.adjustment import require_distinct
from ..sde.model import Model
from .curve_search import learn_curve
from .problem import make_problem
from .shared_parameters import estimate


def learned_beside_covariates(
    model: Model, paths: Paths, everyone: Paths, rough: bool = False
) -> Model:
    """As `learn_curve`. Open coefficients stay so, and the curve's mean will move with them.

    What a first guess at them misses could pass for a shape, so the curve is learned twice.
    """
    if model.estimates.regressing and model.has_offsets:
        first = learn_curve(model, paths, everyone, rough=True).model
        require_distinct(first, paths)
        problem = make_problem(first.for_subjects(paths.subjects), paths)
        found = estimate(problem, rough=rough).model
        model = model.estimated(coefficients=found.estimates.coefficients)
    learned = learn_curve(model, paths, everyone, rough).model
    if not model.estimates.regressing:
        return learned
    require_distinct(learned, paths)
    # σ and the noise must follow the coefficients. A σ of 0 says that no wandering was found.
    estimates = learned.estimates if learned.is_still else model.estimates
    noise = learned.estimates.noise if "log_noise" in model.extras else model.estimates.noise
    return learned.estimated(values=estimates.values, noise=noise)
