"""After a fit: are the factors still right at the components that the fit found?"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.notes import Note, option, spell
from ..base.progress import stage
from ..base.subsampling import evenly_spaced
from ..base.wording import listing, picked
from ..base.workers import on_helpers
from ..estimation.moment_matching import make_reference
from ..estimation.quadrature import exact_log_joint, is_small, order_for
from ..filtering.likelihood import Likelihood
from ..mixture import linalg
from ..mixture.draws import Draws
from ..mixture.gaussian_factors import Summary, as_factors, single
from ..mixture.likelihood import log_likelihoods, normalise
from ..mixture.linalg import Array
from ..mixture.merging import Merged
from ..mixture.mixture import Parts
from ..mixture.parameter_table import width
from ..sde.model import Reference
from .factors import Accuracy, summarise
from .statistics import Statistics, model_and_paths, statistics_from

_DRAWS = 8  # At which they are compared with the exact likelihood.
_MOST = 1500  # Subjects that are compared.
_MEAN_ERROR = 0.02  # Of a subject's log-likelihood: what the factors were made to hold.
# Under a family, where expectation propagation is itself off by about as much as that.
_MEAN_ERROR_OF_FAMILIES = 0.05
_DISTORTION = 0.5  # Half a unit of log-likelihood begins to move probabilities and intervals.


class FitInput(NamedTuple):
    stats: Statistics
    merged: Merged | None = None  # If the fit sees only these, they alone are compared and refined.


class Mismatch(NamedTuple):
    errors: Float[Array, "S compared"]  # The exact log-likelihood less the summary's.
    subjects: Int[Array, " compared"]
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


@stage("checking the factors")
def mismatch(data: FitInput, draws: Draws) -> Mismatch | None:
    """None if the summary is exact, or close enough."""
    stats, few = data
    if (likelihood := stats.core.likelihood) is None:
        return None
    mixtures = draws.mixtures(_DRAWS)
    if few:
        index, summary = few.representatives, few.of(stats.core.summary)
    else:  # Long paths are dear to filter, and a few of them tell the story.
        most = int(np.clip(30_000 / (1 + likelihood.steps.mean()), 20, _MOST))
        index = evenly_spaced(len(stats), most)
        summary, mixtures = stats.core.summary.take(index), _plausible(mixtures, stats.core.summary)
    likelihood, constants = likelihood.take(index), stats.core.log_constants[index]
    allowed = _MEAN_ERROR_OF_FAMILIES if likelihood.has_pseudo_observations else _MEAN_ERROR
    # The usual quadrature has errors of its own, so a finer one must confirm what it finds.
    orders = [order_for(likelihood), order_for(likelihood, precise=True)]
    if is_small(likelihood):  # A subject with two modes takes more still.
        orders[1] = (95, 37)[len(likelihood.nonlinear) - 1]
    for order in dict.fromkeys(orders):
        with np.errstate(all="ignore"):
            joint = partial(exact_log_joint, likelihood, order=order, guide=single(summary))
            exact = [normalise(each)[0] for each in on_helpers(joint, mixtures)]
            errors = np.subtract(exact, [log_likelihoods(summary, parts) for parts in mixtures])
        errors = np.nan_to_num(errors - constants, nan=10.0, posinf=10.0, neginf=-10.0)
        distortion = float((errors @ few.counts).std()) if few else _distortion(errors, len(stats))
        if (found := Mismatch(errors, index, distortion, allowed)).excess <= 1:
            return None
    return found


def _reference_around(
    mixtures: list[Parts], likelihood: Likelihood, stats: Statistics
) -> Reference:
    before = model_and_paths(stats)[0].estimates.reference
    assert before is not None
    weights, means, covariances = linalg.concatenated(mixtures)
    filled = weights * len(stats) >= 2  # An empty component repeats the prior, and may be absurd.
    if not filled.any():
        return before
    scales = np.ones(likelihood.layout.size)
    scales[list(likelihood.random)] = np.sqrt(np.diag(before.spread))
    pooled = weights[filled] / weights[filled].sum(), means[filled], covariances[filled]
    return make_reference(likelihood, pooled, scales)


@stage("refining the factors")
def refined(data: FitInput, draws: Draws, attempt: int) -> FitInput:
    """With more factors, placed around the fitted components."""
    (stats, few), mixtures = data, draws.mixtures(_DRAWS)
    assert stats.core.likelihood is not None
    likelihood = stats.core.likelihood.take(few.representatives) if few else stats.core.likelihood
    model = model_and_paths(stats)[0].estimated(
        reference=_reference_around(mixtures, likelihood, stats)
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


def mismatch_note(stats: Statistics, found: Mismatch) -> Note:
    worst, was_chosen = np.abs(found.errors).mean(0), stats.sde and stats.sde.core.explanation
    simplify = spell("Let less differ between subjects, with ", option("random"), ", and compare.")
    count = max(1, (worst > found.allowed).sum())
    who = [stats.subjects[i] for i in found.subjects[np.argsort(-worst)][:count]]
    return Note(
        "rough likelihood",
        "The approximate likelihood differs from the exact one at the fitted components, by "
        f"{worst.mean():.2g} a subject and most for {listing(who)}. Its total varies by "
        f"{found.distortion:.2g} between draws, so probabilities and intervals may be off.",
        "Read them as approximate." if was_chosen else simplify,
        subjects=who,
    )
