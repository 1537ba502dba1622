"""Whether the first values say something about the effects, which a model may wrongly ignore."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..base.notes import Note
from ..base.subsampling import every_kth
from ..data.paths import Paths, first_values_of
from ..data.subsets import take
from ..estimate.initial_population import best_trial, pooled_start
from ..estimate.optimiser import free_loadings, maximise
from ..estimate.problem import make_problem
from ..mixture.likelihood import Score
from ..mixture.linalg import Array
from ..model.model import Model
from ..model.random_effects import own_start_remedy, varied

_SIGNIFICANCE = 0.001  # Of each of the two tests.
_FEWEST, _MOST = 30, 400  # Subjects for any test, and in the comparison of likelihoods.


def starts_inform(model: Model, paths: Paths, scores: Score) -> bool:
    columns = first_values_of(paths).reshape(len(paths), -1).T
    told = []
    for firsts, noise in zip(columns, np.broadcast_to(model.noise, len(columns)), strict=True):
        firsts = firsts[seen := ~np.isnan(firsts)]
        if len(firsts) >= _FEWEST and np.ptp(firsts) > 0:
            clear = model.process.inward(firsts).std() > 3 * noise
            told.append(clear and _trend(firsts, Score(*(each[seen] for each in scores))))
    return any(told) or bool(told and _correlated(model, paths))


def starts_note(model: Model, also: list[str]) -> Note:
    """`also` is what another warning adds to `random`."""
    return Note(
        "informative starts",
        "The subjects' first values predict their effects, as when each path starts near its "
        "own level. The model takes the start as unrelated, so with paths this short the "
        "population is biased, and a rate comes out too low.",
        own_start_remedy(model, *also),
    )


def mid_ranks(values: Array) -> Array:
    """From ½. Equal values share theirs."""
    ordered = np.sort(values)
    return (ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / 2


def _trend(firsts: Array, scores: Score) -> bool:
    """A score test of whether the population's mean moves with the rank of the first value."""
    ranks = mid_ranks(firsts)
    weighted = np.tensordot(ranks, scores.precision, 1)
    slopes = np.linalg.lstsq(scores.precision.sum(0), weighted, rcond=1e-30)[0]
    terms = ranks[:, None] * scores.gradient - scores.gradient @ slopes
    terms /= np.maximum(np.abs(terms).max(0), 1e-300)
    explained = (terms @ np.linalg.lstsq(terms, np.ones(len(terms)))[0]).sum()
    return _matters(explained, terms.shape[1], len(terms))


def _correlated(model: Model, paths: Paths) -> bool:
    """A likelihood-ratio test of a start that correlates with the level, against one that does not.

    A fit that ignores such a start can hide it by shrinking the rate and the spread of levels
    together. No residual then shows it, and only fitting the alternative does.
    """
    process = model.process
    if not process.is_linear or not (process.may_revert or model.is_noisy):
        return False
    effects = process.linear_effects("exact")
    part = take(paths, every_kth(np.flatnonzero(paths.lengths > 1), _MOST))
    if not effects or len(part) < _FEWEST or np.median(part.lengths) > 50:
        return False
    plain = replace(Model.of(process, sigma=None), method="exact", subjects=part.subjects)
    larger = varied(plain.with_noise(None), [*effects, "start"], False)
    try:
        start = pooled_start(best_trial(make_problem(larger, part)))
    except ValueError:  # The paths cannot inform the larger model, so it has no case to make.
        return False
    apart = free_loadings(start.likelihood)
    apart[len(effects) :, : len(effects)] = False
    # A variance of 0 is a saddle, so the search for the alternative must not begin at the null.
    gain = (
        maximise(start, rounds=2).log_likelihood - maximise(start, apart, rounds=2).log_likelihood
    )
    return _matters(max(2 * gain, 0), len(effects) * process.markers, len(part))


def _matters(chi_square: float, dof: int, n: int) -> bool:
    """Significant, and as large as a correlation of about 0.14."""
    return special.chdtrc(dof, chi_square) <= _SIGNIFICANCE and chi_square >= 0.02 * n
