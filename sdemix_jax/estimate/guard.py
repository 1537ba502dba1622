"""After a fit: are the factors still right at the components that the fit found?"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.notes import Note, option, spell
from ..base.progress import stage
from ..base.subsampling import evenly_spaced
from ..base.wording import listing, picked
from ..base.workers import side_by_side
from ..marginal.calibration import calibrated
from ..marginal.factors import Accuracy, summarise
from ..marginal.integration import exact_log_joint
from ..marginal.likelihood import Likelihood
from ..marginal.moment_matching import make_reference
from ..marginal.rules import is_small, order_for
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import Factors, Summary, as_factors
from ..mixture.likelihood import log_likelihoods, normalise
from ..mixture.linalg import Array
from ..mixture.merging import Merged
from ..mixture.mixture import Parts
from ..mixture.parameter_table import width
from ..model.model import Reference
from .statistics import Statistics, model_and_paths, statistics_from

_DRAWS = 8  # At which they are compared with the exact likelihood.
_MOST = 1500  # Subjects that are compared.
_MEAN_ERROR = 0.02  # Of a subject's log-likelihood: what the factors were made to hold.
_DISTORTION = 0.5  # Half a unit of log-likelihood begins to move probabilities and intervals.


class FitInput(NamedTuple):
    stats: Statistics
    merged: Merged | None = None  # If the fit sees only these, they alone are compared and refined.


class Exact(NamedTuple):
    """The exact likelihood of some subjects, at some of a fit's draws."""

    subjects: Int[Array, " compared"]
    mixtures: list[Parts]
    joints: list[Float[Array, "compared M"]]  # As `exact_log_joint` gives them.

    def halves(self) -> list["Exact"]:
        """Of a sampler's draws, those from different chains."""
        parts = slice(len(self.mixtures) // 2), slice(len(self.mixtures) // 2, None)
        return [Exact(self.subjects, self.mixtures[part], self.joints[part]) for part in parts]

    def for_summary(self, stats: Statistics) -> list[Array]:
        """The joints without the constants that its summary leaves out."""
        return [joint - stats.core.log_constants[self.subjects, None] for joint in self.joints]


class Mismatch(NamedTuple):
    exact: Exact
    errors: Float[Array, "S compared"]  # The exact log-likelihood less the summary's.
    distortion: float  # The sd, over the draws, of the error in the total.
    allowed: float  # The mean size of the errors.

    @property
    def excess(self) -> float:
        """It matters from 1."""
        return max(self.distortion / _DISTORTION, np.abs(self.errors).mean() / self.allowed)


def _plausible(mixtures: list[Parts], summary: Summary) -> list[Parts]:
    """Without those that the likelihood rules out, as a normal approximation may draw.

    They are told by the summary, so that none that it wrongly favours escapes.
    """
    with np.errstate(all="ignore"):
        totals = np.array([log_likelihoods(summary, parts).sum() for parts in mixtures])
    m, d = mixtures[0][1].shape
    least = min(np.nanmax(totals) - m * width(d), np.nanmedian(totals))
    return picked(mixtures, ~(totals < least))


def _distortion(errors: Float[Array, "S compared"], n: int) -> float:
    """From some subjects to all n, errors of their own grow as √n, and a common one as n."""
    variance, times = errors.sum(1).var(), n / errors.shape[1]
    common = max(variance - 2 * errors.var(0).sum(), 0.0)
    return float(np.sqrt(times * (variance + (times - 1) * common)))


def _errors(data: FitInput, exact: Exact) -> Float[Array, "S compared"]:
    stats, few = data
    summary = few.of(stats.core.summary) if few else stats.core.summary.take(exact.subjects)
    with np.errstate(all="ignore"):
        truths = [normalise(joint)[0] for joint in exact.for_summary(stats)]
        errors = np.subtract(truths, [log_likelihoods(summary, parts) for parts in exact.mixtures])
    return np.nan_to_num(errors, nan=10.0, posinf=10.0, neginf=-10.0)


def _weighed(data: FitInput, exact: Exact, errors: Float[Array, "S compared"]) -> Mismatch:
    stats, few = data
    assert stats.core.likelihood is not None
    distortion = float((errors @ few.counts).std()) if few else _distortion(errors, len(stats))
    allowed = _MEAN_ERROR + stats.core.likelihood.own_error
    return Mismatch(exact, errors, distortion, allowed)


@stage("checking the factors")
def mismatch(data: FitInput, draws: Draws, least: float = 1.0, shift: int = 0) -> Mismatch | None:
    """None if the summary is exact, or its excess is at most `least`. `shift` picks other draws."""
    stats, few = data
    if (likelihood := stats.core.likelihood) is None:
        return None
    mixtures = draws.take(np.roll(np.arange(len(draws.weights)), shift)).mixtures(_DRAWS)
    if few:
        index = few.representatives
    else:  # Long paths are dear to filter, and a few of them tell the story.
        most = int(np.clip(30_000 / (1 + likelihood.steps.mean()), 20, _MOST))
        index, mixtures = evenly_spaced(len(stats), most), _plausible(mixtures, stats.core.summary)
        least = least if len(index) == len(stats) else 1.0  # Nothing less could be mended.
    likelihood, guide = likelihood.take(index), stats.core.evidence.take(index)
    # The usual quadrature has errors of its own, so a finer one must confirm what it finds.
    orders = [order_for(likelihood), order_for(likelihood, precise=True)]
    if is_small(likelihood):  # A subject with two modes takes more still.
        orders[1] = (95, 37)[len(likelihood.nonlinear) - 1]
    for order in dict.fromkeys(orders):
        with np.errstate(all="ignore"):
            joint = partial(exact_log_joint, likelihood, order=order, guide=guide)
            exact = Exact(index, mixtures, side_by_side(joint, mixtures))
        if (found := _weighed(data, exact, _errors(data, exact))).excess <= least:
            return None
    return found


def _reference_around(
    mixtures: list[Parts], likelihood: Likelihood, stats: Statistics
) -> Reference:
    before = model_and_paths(stats)[0].reference
    assert before is not None
    weights, means, covariances = linalg.concatenated(mixtures)
    filled = weights * len(stats) >= 2  # An empty component repeats the prior, and may be absurd.
    if not filled.any():
        return before
    scales = np.ones(likelihood.layout.size)
    scales[list(likelihood.random)] = np.sqrt(np.diag(before.spread))
    pooled = weights[filled] / weights[filled].sum(), means[filled], covariances[filled]
    return make_reference(likelihood, pooled, scales)


def _refactorised(data: FitInput, mixtures: list[Parts], attempt: int) -> FitInput:
    """Placed around the fitted components."""
    stats, few = data
    assert stats.core.likelihood is not None
    likelihood = stats.core.likelihood.take(few.representatives) if few else stats.core.likelihood
    model = replace(
        model_and_paths(stats)[0], reference=_reference_around(mixtures, likelihood, stats)
    )
    order = order_for(likelihood, precise=bool(few) or is_small(likelihood))
    accuracy = Accuracy.of(len(stats), order).after(attempt)
    accuracy = accuracy.of_representatives() if few else accuracy
    core = summarise(model, likelihood, mixtures[::2], accuracy)
    if not few:
        return FitInput(statistics_from(model, model_and_paths(stats)[1], core, stats.warnings))
    finer = as_factors(core.summary)
    shifts = core.log_constants - stats.core.log_constants[few.representatives]
    finer = finer._replace(log_weights=finer.log_weights + shifts[finer.owners])
    return FitInput(stats, few._replace(finer=finer))


def _calibrated(data: FitInput, exact: Exact) -> FitInput:
    """The same `data`, unless it has factors and all were compared."""
    stats, few = data
    factors = few.of(stats.core.summary) if few else stats.core.summary
    if not isinstance(factors, Factors) or len(exact.subjects) < len(factors.single.y):
        return data
    factors = calibrated(factors, exact.mixtures, exact.for_summary(stats))
    if few:
        return FitInput(stats, few._replace(finer=factors))
    core = stats.core._replace(summary=factors)
    return FitInput(statistics_from(*model_and_paths(stats), core, stats.warnings))


@stage("refining the factors")
def calibrated_if_better(data: FitInput, found: Mismatch) -> FitInput:
    """Calibrated, if that lowers the excess and leaves less than 1. Otherwise the same `data`.

    With too few factors it can do harm. So each half of the draws judges what the other gave.
    """
    halves = found.exact.halves()
    if not halves[0].mixtures:
        return data
    errors = [_errors(_calibrated(data, seen), unseen) for seen, unseen in (halves, halves[::-1])]
    left = _weighed(data, found.exact, np.vstack(errors)).excess
    return _calibrated(data, found.exact) if left < min(found.excess, 1) else data


@stage("refining the factors")
def with_more_factors(data: FitInput, found: Mismatch, attempt: int) -> FitInput:
    """With more factors, and calibrated."""
    return _calibrated(_refactorised(data, found.exact.mixtures, attempt), found.exact)


def mismatch_note(stats: Statistics, found: Mismatch) -> Note:
    worst, was_chosen = np.abs(found.errors).mean(0), stats.sde and stats.sde.core.explanation
    simplify = spell("Let less differ between subjects, with ", option("random"), ", and compare.")
    count = max(1, (worst > found.allowed).sum())
    who = [stats.subjects[i] for i in found.exact.subjects[np.argsort(-worst)][:count]]
    return Note(
        "rough likelihood",
        "The approximate likelihood differs from the exact one at the fitted components, by "
        f"{worst.mean():.2g} a subject and most for {listing(who)}. Its total varies by "
        f"{found.distortion:.2g} between draws, so probabilities and intervals may be off.",
        "Read them as approximate." if was_chosen else simplify,
        subjects=who,
    )
