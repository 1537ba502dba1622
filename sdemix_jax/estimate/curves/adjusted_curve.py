"""A curve beside covariates: each is fitted in turn, with the other held."""

from ...data.paths import Paths, is_weighted
from ...model.adjustment import require_distinct
from ...model.model import Model
from ...model.parameters import COEFFICIENT, EVENT, SIGMA
from ...model.processes.curve import MEAN_SPLINES
from ..problem import make_problem
from ..shared_parameters import estimate
from .learning import learn_curve


def learned_beside_covariates(
    model: Model, paths: Paths, everyone: Paths, rough: bool = False
) -> Model:
    """As `learn_curve`. Open coefficients stay so, and the curve's mean will move with them.

    What a first guess at them misses could pass for a shape, so the curve is learned twice.
    """
    if {term.name for term in model.terms if term.moves_state} & {*model.parameters.open}:
        first = learn_curve(model, paths, everyone, rough=True).model.opened(MEAN_SPLINES)
        require_distinct(first, paths)
        found = estimate(make_problem(first.for_subjects(paths.subjects), paths), rough=rough).model
        model = model.at({term.name: found.value(term.name) for term in model.shared_terms})
    learned = learn_curve(model, paths, everyone, rough).model
    # Beside events its mean was learned as if nobody left, and must move too.
    has_others = any(name.section in (COEFFICIENT, EVENT) for name in model.parameters.open)
    # And as if all subjects counted alike, and had the typical coefficients.
    has_others = has_others or is_weighted(everyone) or bool(model.random_terms)
    # So must a timed one from a sample, or from the pseudo-observations of one clock a subject.
    is_approximate = model.process.timing.words and (
        model.values_need_sites or len(paths) < len(everyone)
    )
    if not (has_others or (is_approximate and not rough)):
        return learned
    require_distinct(learned, paths)
    # σ and the noise must follow. A σ of 0 says that no wandering was found.
    again = (name for name in model.parameters.open if not (name == SIGMA and learned.is_still))
    return learned.opened(MEAN_SPLINES, *again)
