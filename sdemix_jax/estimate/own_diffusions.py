"""A subject's density when its own σ and γ are not known, as for one that is left out."""

import numpy as np
from jaxtyping import Float

from ..marginal.integration import exact_log_joint
from ..marginal.model_likelihood import likelihood_of
from ..marginal.rules import order_for
from ..mixture import linalg
from ..mixture.finite_differences import slopes_and_curvatures
from ..mixture.gaussian_factors import Evidence
from ..mixture.likelihood import log_density, normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..mixture.whitening import is_identified, one_normal
from ..model.parameters import SIGMA
from .euler_diffusion import FEWEST_STEPS
from .statistics import Statistics, model_and_paths

_STEP = 0.01  # Of log σ and of γ, for differences.
_FOLDS = 20


def overfit(stats: Statistics, parts: Parts) -> Float[Array, " n"]:
    """What each log density owes to values that were fitted to that subject alone.

    The log-likelihood is taken as quadratic in ψ = (log σ, γ), and integrated over the normal
    population of ψ that suits the subjects of the other folds.
    """
    values = {} if stats.sde is None else stats.sde.core.by_subject
    if not (names := list(values)):
        return np.zeros(len(stats))
    model, paths = model_and_paths(stats)
    if paths.core.ends_only or not model.process.has_code:
        raise ValueError(
            "Each subject has its own sigma, and to leave one out takes the whole paths and the "
            "SDE, which this fit lacks. Fit Paths in memory, or put 'sigma' in `random`."
        )
    own = np.column_stack([np.log(values[n]) if n == SIGMA else values[n] for n in names])

    def at(change: Array) -> Array:
        moved = zip(names, (own + change).T, strict=True)
        changed = {name: np.exp(each) if name == SIGMA else each for name, each in moved}
        likelihood = likelihood_of(model.at(changed), paths)
        return normalise(exact_log_joint(likelihood, parts, order_for(likelihood)))[0]

    slopes, bends = (each.T for each in slopes_and_curvatures(at, len(names), _STEP))
    sizes, directions = np.linalg.eigh(-bends)
    information = (directions * np.maximum(sizes, 1e-6)[:, None]) @ linalg.transpose(directions)
    # A short path borrowed its values, and says nothing of their population.
    is_own = paths.lengths > FEWEST_STEPS
    evidence = Evidence.of(slopes + linalg.matvec(information, own), information)
    at_own = -0.5 * ((evidence.y - linalg.matvec(evidence.root, own)) ** 2).sum(1)
    found, folds = np.zeros(len(stats)), np.arange(len(stats)) % _FOLDS
    for fold in np.unique(folds[is_own]):
        left_out, others = is_own & (folds == fold), evidence.take(is_own & (folds != fold))
        if is_identified(others):
            found[left_out] = at_own[left_out] - log_density(
                evidence.take(left_out), *one_normal(others)
            )
    return found
