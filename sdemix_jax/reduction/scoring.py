"""One candidate's BIC, from the density of all observations."""

from typing import NamedTuple

import numpy as np

from ..mixture.frame import is_identified
from ..mixture.likelihood import normalise
from ..mixture.linalg import Array
from ..mixture.pilot import cautious_mixtures
from ..paths.coordinates import stacked
from ..paths.paths import Paths
from ..sde.model import Model
from ..sde.state import for_state
from ..sde.variation import varied
from .approximation import make_reference
from .candidates import Candidate
from .filter_search import maximise_filtered
from .guesses import best_trial, first_guess
from .population import Optimum, maximise
from .problem import Problem, make_problem
from .quadrature import exact_joint, order_for
from .slices import LOG_TAU
from .windows import exact_factor, one_factor


class Score(NamedTuple):
    levels: Array  # (n,) Each subject's log density.
    parameters: int
    bic: float
    labels: Array  # Each subject's likeliest component.
    components: int


def _first_values(model: Model, paths: Paths) -> tuple[Array, int]:
    """What a model that conditions on them lacks: a normal density, and its parameters.

    Values that are the same for all subjects are part of the design, and need none.
    """
    levels, parameters = np.zeros(len(paths)), 0
    firsts = model.equation.inward(np.array([x[0] for x in paths.values]).reshape(len(paths), -1))
    for column in firsts.T:
        seen = ~np.isnan(column)
        if seen.any() and np.ptp(z := column[seen]) > 0:
            density = -0.5 * (LOG_TAU + np.log(z.var()) + (z - z.mean()) ** 2 / z.var())
            levels[seen] += density - z * model.equation.logarithmic
            parameters += 1
    return levels, parameters


def _one_normal(problem: Problem, paths: Paths) -> tuple[Optimum, Problem]:
    best = best_trial(problem)
    if problem.model.observation.method != "filter":
        return maximise(*first_guess(best, rough=True), rounds=3, rough=True), best
    plain = best_trial(problem._replace(trials=problem.trials[:1]))
    return maximise_filtered(best, plain, paths)[0], best


def score(candidate: Candidate, paths: Paths) -> Score:
    """The better of one normal population and a few. A ValueError if the model cannot be fitted.

    One normal alone would overlook an effect that matters only through its groups. Mixtures are
    found from single factors, but judged by the exact likelihood, so those can invent none.
    """
    model = varied(
        for_state(candidate.sde.core, paths.coordinates),
        candidate.random,
        candidate.start == "stationary",
    )
    noisy = isinstance(candidate.noise, str)
    model = model.for_subjects(paths.subjects).observed(method=candidate.method)
    model = model.estimated(noise=0.0 if noisy else candidate.own_noise)
    found, problem = _one_normal(make_problem(model, paths, noisy), paths)
    if not np.isfinite(found.level):
        raise ValueError("Its likelihood is 0 for some subject.")
    likelihood, normal, n, d = (
        found.likelihood,
        found.population.parts(),
        len(paths),
        len(model.names),
    )
    if likelihood.curved:
        reference = make_reference(likelihood, normal, problem.unknowns.scales)
        evidence = one_factor(likelihood, reference.mean, reference.covariance).evidence
    else:
        evidence = exact_factor(likelihood)[0]

    firsts, states = (0.0, 0) if model.models_start else _first_values(model, paths)
    # A parameter is charged the log of the number of observations that inform it. A mean is
    # charged as if it were shared, so that letting it differ never comes cheaper.
    means = d + len(model.open) + noisy + states
    points = np.log(stacked(paths).paths.lengths.sum())
    mixtures = [(normal, 0), *(cautious_mixtures(evidence) if is_identified(evidence) else ())]
    scores = []
    for parts, added in mixtures:
        with np.errstate(all="ignore"):
            levels, shares = normalise(exact_joint(likelihood, parts, order_for(likelihood)))
        spreads = d * (d + 1) // 2 + states + added
        bic = -2 * (levels + firsts).sum() + means * points + spreads * np.log(max(n, 2))
        scores.append(
            Score(
                levels + firsts,
                means + spreads,
                float(np.nan_to_num(bic, nan=np.inf, posinf=np.inf)),
                shares.argmax(1),
                len(parts[0]),
            )
        )
    return min(scores, key=lambda each: each.bic)
