"""Whether the first values say something about the effects, which a model may wrongly ignore."""

import numpy as np
from scipy import special

from ..base.notes import Note, option, spell
from ..mixture.likelihood import Score
from ..mixture.linalg import Array
from ..paths.paths import Paths, take
from ..sde.model import Estimates, Model, Observation
from ..sde.variation import also_random, varied
from .guesses import best_trial, first_guess
from .population import free_loadings, maximise
from .problem import make_problem

_LEVEL = 0.001  # Of each of the two tests.
_MOST = 400  # Subjects in the comparison of likelihoods.


def starts_inform(model: Model, paths: Paths, scores: Score) -> bool:
    if paths.coordinates:
        return False
    firsts = np.array([x[0] for x in paths.values])
    if len(firsts) < 30 or np.ptp(firsts) == 0:
        return False
    clear = model.equation.inward(firsts).std() > 3 * model.estimates.noise
    return bool((clear and _trend(firsts, scores)) or _correlated(model, paths))


def starts_note(model: Model, also: list[str]) -> Note:
    """`also` is what another warning adds to `random`."""
    settled = spell(", or ", option("stationary", True), " if each path starts in equilibrium")
    return Note(
        "informative starts",
        "The subjects' first values predict their effects, as when each path starts near its "
        "own level. The model takes the start as unrelated, so with paths this short the "
        "population is biased, and a rate comes out too low.",
        "Pass ",
        also_random(model, "start", *also),
        settled if model.equation.reverts else "",
        ".",
    )


def _trend(firsts: Array, scores: Score) -> bool:
    """A score test of whether the population's mean moves with the rank of the first value."""
    ordered = np.sort(firsts)
    ranks: Array = (
        np.searchsorted(ordered, firsts) + np.searchsorted(ordered, firsts, "right")
    ) / 2
    slopes = np.linalg.lstsq(
        scores.precision.sum(0), np.tensordot(ranks, scores.precision, 1), rcond=1e-30
    )[0]
    terms = ranks[:, None] * scores.gradient - scores.gradient @ slopes
    terms /= np.maximum(np.abs(terms).max(0), 1e-300)
    explained = (terms @ np.linalg.lstsq(terms, np.ones(len(terms)))[0]).sum()
    return special.chdtrc(terms.shape[1], explained) <= _LEVEL and explained >= 0.02 * len(terms)


def _correlated(model: Model, paths: Paths) -> bool:
    """A likelihood-ratio test of a start that correlates with the level, against one that does not.

    A fit that ignores such a start can hide it by shrinking the rate and the spread of levels
    together. No residual then shows it, and only fitting the alternative does.
    """
    linear = model.equation.linear
    if linear is None or (linear.rate is None and not model.estimates.noise):
        return False
    effects = [name for j, name in enumerate(model.equation.effects) if j != linear.rate]
    informed = np.flatnonzero(paths.lengths > 1)
    part = take(paths, informed[:: 1 + len(informed) // (_MOST + 1)])
    if not effects or len(part) < 30 or np.median(part.lengths) > 50:
        return False
    blank = Model(model.equation, Observation("exact"), Estimates({}, subjects=part.subjects))
    try:
        problem = make_problem(varied(blank, [*effects, "start"], False), part, noisy=True)
        likelihood, start, unknowns = first_guess(best_trial(problem))
    except ValueError:  # The paths cannot inform the larger model, so it has no case to make.
        return False
    free = free_loadings(likelihood)
    apart = free.copy()
    apart[-1, :-1] = False
    null = maximise(likelihood, start, unknowns, apart, rounds=2)
    # A variance of 0 is a saddle, so the search for the alternative must not begin there.
    gain = maximise(likelihood, start, unknowns, free, rounds=2).level - null.level
    return special.chdtrc(len(effects), max(2 * gain, 0)) <= _LEVEL and gain >= 0.01 * len(part)
