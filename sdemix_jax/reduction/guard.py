"""After a fit: is the summary still right at the components that the fit found?"""

from typing import NamedTuple

import numpy as np

from ..base.notes import Note, option, spell
from ..base.words import listing
from ..mixture.draws import Draws
from ..mixture.evidence import Summary, as_factors
from ..mixture.likelihood import log_joint, normalise
from ..mixture.linalg import Array
from ..mixture.merging import Merged
from ..mixture.starts import Parts
from ..sde.model import Model
from ..sde.sde import as_sde
from .approximation import Whole, fitted_probes, make_reference
from .modelled import summarise
from .quadrature import exact_joint, is_small, order_for
from .slices import Likelihood
from .statistics import Reduced, Statistics, build_statistics, origin

_DRAWS = 8
_MOST = 1500  # Subjects that are compared.
_MEAN_ERROR = 0.02  # Of a subject's log-likelihood.
_TILT = 0.5  # The sd, over the draws, of the error in the total: what distorts a posterior.


class Mismatch(NamedTuple):
    errors: Array  # (draws, subjects) The exact log-likelihood less the summary's.
    subjects: Array  # Their positions.
    tilt: float

    @property
    def excess(self) -> float:
        """It matters from 1."""
        return max(self.tilt / _TILT, np.abs(self.errors).mean() / _MEAN_ERROR)


def _mixtures(draws: Draws) -> list[Parts]:
    draws = draws.thinned(_DRAWS)
    return [draws.mixture(s) for s in range(len(draws.weights))]


def _plausible(mixtures: list[Parts], summary: Summary) -> list[Parts]:
    """Without those that the likelihood rules out, as a normal approximation may draw.

    They are told by the summary, so that none that it wrongly favours escapes.
    """
    with np.errstate(all="ignore"):
        levels = np.array([normalise(log_joint(summary, *parts))[0].sum() for parts in mixtures])
    m, d = mixtures[0][1].shape
    least = min(np.nanmax(levels) - m * (1 + d * (d + 3) / 2), np.nanmedian(levels))
    return [parts for parts, level in zip(mixtures, levels, strict=True) if not level < least]


def mismatch(stats: Statistics, draws: Draws, few: Merged | None = None) -> Mismatch | None:
    """None if the summary is exact, or close enough. If a fit saw only a `few`, they are asked."""
    if (likelihood := stats.core.likelihood) is None:
        return None
    # Long paths are dear to filter, and a few of them tell the story.
    most = int(np.clip(30_000 / (1 + likelihood.steps.mean()), 20, _MOST))
    index = np.unique(np.linspace(0, len(stats) - 1, most).astype(int))
    index = few.deputies if few else index
    summary = few.of(stats.core.summary) if few else stats.core.summary.take(index)
    likelihood, mixtures = likelihood.take(index), _mixtures(draws)
    mixtures = mixtures if few else _plausible(mixtures, stats.core.summary)
    # The usual quadrature has errors of its own, so a finer one must confirm what it finds.
    orders = [order_for(likelihood), order_for(likelihood, precise=True)]
    if is_small(likelihood):  # A subject with two peaks takes more still.
        orders[1] = (95, 37)[len(likelihood.curved) - 1]
    for order in orders:
        with np.errstate(all="ignore"):
            errors = np.array(
                [
                    normalise(exact_joint(likelihood, parts, order))[0]
                    - normalise(log_joint(summary, *parts))[0]
                    - stats.core.level[index]
                    for parts in mixtures
                ]
            )
        errors = np.nan_to_num(errors, nan=10.0, posinf=10.0, neginf=-10.0)
        # From these subjects to all, errors of their own grow as √n, and a common one as n.
        variance, times = errors.sum(1).var(), len(stats) / len(index)
        common = max(variance - 2 * errors.var(0).sum(), 0.0)
        tilt = np.sqrt(times * (variance + (times - 1) * common))
        found = Mismatch(errors, index, float((errors @ few.counts).std() if few else tilt))
        if found.excess <= 1:
            return None
    return found


def _finer(
    stats: Statistics, likelihood: Likelihood, draws: Draws, attempt: int
) -> tuple[Model, Reduced]:
    model = origin(stats)[0]
    assert model.estimates.reference is not None
    mixtures, before = _mixtures(draws), model.estimates.reference
    weights, means, covariances = map(np.concatenate, zip(*mixtures, strict=True))
    filled = weights * len(stats) >= 2  # An empty component repeats the prior, and may be absurd.
    scales = np.ones(likelihood.known.shape[1])
    scales[list(likelihood.random)] = np.sqrt(np.diag(before.spread))
    reference = before
    if filled.any():
        pooled = weights[filled] / weights[filled].sum(), means[filled], covariances[filled]
        reference = make_reference(likelihood, pooled, scales)
    probes = [probe for parts in mixtures[::2] for probe in fitted_probes(parts, reference)]
    model = model.estimated(reference=reference)
    whole = (
        Whole(len(stats), order_for(likelihood, True))
        if len(likelihood.known) < len(stats)
        else None
    )
    return model, summarise(model, likelihood, probes, 3.0**attempt, whole)


def refined_few(stats: Statistics, draws: Draws, attempt: int, few: Merged) -> Merged:
    """Merged subjects alone need finer factors, since a sampler sees no others."""
    assert stats.core.likelihood is not None
    core = _finer(stats, stats.core.likelihood.take(few.deputies), draws, attempt)[1]
    finer, shifts = as_factors(core.summary), core.level - stats.core.level[few.deputies]
    return few._replace(finer=finer._replace(log_weights=finer.log_weights + shifts[finer.owners]))


def refined(stats: Statistics, draws: Draws, attempt: int) -> Statistics:
    """With more factors, placed around the fitted components."""
    assert stats.core.likelihood is not None
    (model, core), paths = _finer(stats, stats.core.likelihood, draws, attempt), origin(stats)[1]
    return build_statistics(core, stats.subjects, stats.names, stats.warnings, as_sde(model), paths)


def mismatch_note(stats: Statistics, found: Mismatch) -> Note:
    worst, was_chosen = np.abs(found.errors).mean(0), stats.sde and stats.sde.core.account
    simplify = spell("Let less differ between subjects, with ", option("random"), ", and compare.")
    who = [
        stats.subjects[i]
        for i in found.subjects[np.argsort(-worst)][: max(1, (worst > _MEAN_ERROR).sum())]
    ]
    return Note(
        "rough likelihood",
        "The approximate likelihood differs from the exact one at the fitted components, by "
        f"{worst.mean():.2g} a subject and most for {listing(who)}. Its total varies by "
        f"{found.tilt:.2g} between draws, so probabilities and intervals may be off.",
        "Read them as approximate." if was_chosen else simplify,
        subjects=who,
    )
