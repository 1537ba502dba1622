"""`summarise`: each subject as the fewest Gaussian factors that match its exact likelihood."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.progress import stage
from ..estimation.moment_matching import Terms, exact_factor, one_factor
from ..estimation.quadrature import component, loading_of, log_integral, order_for, selection
from ..filtering.likelihood import Likelihood
from ..mixture import linalg
from ..mixture.gaussian_factors import Factors, Summary
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..sde.model import Model, Reference
from .partition_of_unity import windowed_factors
from .statistics import Reduced

# Of a subject's likelihood, at components like those that a fit may try. It moves a membership
# by at most 0.01.
_TOLERANCE = 0.02
# The numbers of windows to try in turn, by the number of skewed parameters.
_GRIDS: dict[int, list[tuple[int, ...]]] = {
    1: [(5,), (7,), (10,), (14,), (20,), (28,)],
    2: [(6, 1), (1, 6), (6, 6), (8, 8), (11, 11), (14, 14)],
    3: [(6, 1, 1), (1, 6, 1), (1, 1, 6), (5, 5, 5)],
}
_FEW = 150  # Subjects, whose least factors cost too little to be worth pruning.
# Every step of the sampler sums them, so they are bounded: in all, and else for each subject. The
# guard tells if that did harm.
_MOST, _MOST_EACH = 8000, 16
_BLOCK = 8000  # Subjects at a time; fewer with more skewed parameters.


class Accuracy(NamedTuple):
    """What is asked of the factors. Every part of a large data set gets that of the whole."""

    tolerance: float
    order: int  # Of the quadrature.
    most_each: float  # Factors of a subject, on average.
    prunes: bool

    @classmethod
    def of(cls, subjects: int, order: int) -> "Accuracy":
        # Errors add up over subjects, so beyond 100 they must fall as 1/√n, down to 0.3%.
        tolerance = _TOLERANCE * np.clip(np.sqrt(100 / subjects), 0.15, 1)
        return cls(tolerance, order, max(_MOST / subjects, _MOST_EACH), subjects > _FEW)


class _Probe(NamedTuple):
    """A component at which to compare. Errors either way count in proportion to the two weights."""

    mean: Array
    covariance: Array
    if_high: float = 1.0
    if_low: float = 1.0


def summarise(
    model: Model,
    likelihood: Likelihood,
    mixtures: Sequence[Parts] = (),
    accuracy: Accuracy | None = None,
    strictness: float = 1.0,
) -> Reduced:
    """The factors are also made to hold at the components of these `mixtures`, and so many times
    more strictly there."""
    # λ is a ratio to the process with no drift where there is such a process, as in the paper.
    has_base = model.equation.has_sums and model.observation.method != "filter"
    is_ratio = has_base and model.observation.random is None and not model.models_start
    is_ratio = is_ratio and not (model.has_family or model.hazard or model.observation.terms)
    if not likelihood.skewed:
        _, evidence, constants = exact_factor(likelihood)
        return Reduced(evidence, None if is_ratio else constants, constants)
    reference = model.estimates.reference
    assert reference is not None
    probes = [
        *_usual_probes(likelihood, reference),
        *_fitted_probes(mixtures, reference, strictness),
    ]
    accuracy = accuracy or Accuracy.of(len(likelihood.known), order_for(likelihood))
    summary, constants = _approximate(likelihood, reference, probes, accuracy)
    base = likelihood.log_density(likelihood.known) if is_ratio else 0.0
    return Reduced(summary, constants - base, constants, likelihood)


def _usual_probes(likelihood: Likelihood, reference: Reference) -> list[_Probe]:
    """The population first; then narrow parts of it, a wide component, and far ones."""
    mean, covariance, spread = reference
    probes = [_Probe(mean, covariance), _Probe(mean, spread, 0.5, 0.5)]
    k, used = len(likelihood.skewed), selection(likelihood).any(1)
    for j, axis in enumerate(loading_of(likelihood, covariance).T[used]):
        narrow = covariance - 0.85 * np.outer(axis, axis)
        shifts = {0.0: 1.0, -1.2: 1.0, 1.2: 1.0} if j < k else {-1.0: 0.5, 1.0: 0.5}
        probes += [_Probe(mean + s * axis, narrow, w, w) for s, w in shifts.items()]
    for axis in loading_of(likelihood, spread).T[used][:k]:
        for shift, *weights in ((2, 0.1, 0.05), (5, 0.03, 0.0), (15, 0.03, 0.0)):
            probes += [_Probe(mean + s * axis, 0.1 * spread, *weights) for s in (-shift, shift)]
    return probes


def _fitted_probes(
    mixtures: Sequence[Parts], reference: Reference, strictness: float
) -> Iterator[_Probe]:
    """Each component counts by its weight, and in full from a third."""
    for parts in mixtures:
        for weight, mean, covariance in zip(*parts, strict=True):
            share = strictness * min(1.0, 3 * weight)
            yield _Probe(mean, covariance + 0.002 * reference.spread, share, share)


def _errors(terms: Terms, probes: Sequence[_Probe], exact: Float[Array, "n probes"]) -> Array:
    """Each subject's worst, as a share of its likelihood there or under the population."""
    worst = np.zeros(len(exact))
    for probe, truth in zip(probes, exact.T, strict=True):
        unit = np.maximum(truth, exact[:, 0])
        found = terms.log_integrals(len(exact), probe.mean, probe.covariance)
        error = np.exp(np.minimum(found - unit, 50)) - np.exp(truth - unit)
        worst = np.maximum(worst, np.maximum(probe.if_high * error, -probe.if_low * error))
    return worst


def _pruned(terms: Terms, probes: Sequence[_Probe], exact: Array, allowed: float) -> Terms:
    """Without each subject's least factors, which together hold at most `allowed` at any probe."""
    units = np.maximum(exact, exact[:, :1])[terms.owners]
    shares = np.array(
        [
            probe.if_low * np.exp(np.minimum(terms.each(probe.mean, probe.covariance) - unit, 0))
            for probe, unit in zip(probes, units.T, strict=True)
        ]
    )
    order = np.lexsort((shares.max(0), terms.owners))
    owners, totals = terms.owners[order], np.pad(shares[:, order].cumsum(1), [(0, 0), (1, 0)])
    lost = totals[:, 1:] - totals[:, np.searchsorted(owners, owners)]
    is_last = np.diff(owners, append=-1) != 0
    return terms.take(order[(lost.max(0) > allowed) | is_last])


def _affordable(
    better: Array, gains: Array, index: Array, finer: Terms, terms: Terms, most_each: float
) -> Array:
    """Of the subjects at `index` whose `finer` factors are better, those that gain most."""
    counts = np.bincount(terms.owners)
    added = (np.bincount(finer.owners, minlength=len(index)) - counts[index]) * better
    order, room = np.argsort(-gains), most_each * len(counts) - counts.sum()
    return better & (added[order].cumsum() <= room)[np.argsort(order)]


def _fewest_factors(
    likelihood: Likelihood, reference: Reference, probes: Sequence[_Probe], accuracy: Accuracy
) -> tuple[Terms, Terms]:
    """The single factors; and for each subject the fewest that pass, or else the best."""
    (tolerance, order, most_each, prunes), k = accuracy, len(likelihood.skewed)
    normals = (component(likelihood, probe.mean, probe.covariance) for probe in probes)
    exact = np.transpose([log_integral(likelihood, normal, order) for normal in normals])
    first = terms = one_factor(likelihood, reference.mean, reference.covariance, order)
    errors = _errors(terms, probes, exact)
    one_at_a_time = [tuple(6 if a == b else 1 for a in range(k)) for b in range(k)]
    for counts in _GRIDS.get(k, one_at_a_time):
        if not len(index := np.flatnonzero(errors > tolerance)):
            break
        finer = windowed_factors(likelihood.take(index), reference, counts, order)
        found = _errors(finer, probes, exact[index])
        better = found < np.maximum(0.8 * errors[index], tolerance)
        better = _affordable(better, errors[index] - found, index, finer, terms, most_each)
        errors[index[better]] = found[better]
        finer = finer._replace(owners=index[finer.owners]).take(better[finer.owners])
        terms = linalg.concatenated([terms.take(~np.isin(terms.owners, index[better])), finer])
    if prunes or likelihood.has_pseudo_observations:  # Windows then spread far along a plateau.
        terms = _pruned(terms, probes, exact, tolerance / 3)
    return first, terms


def _approximate(
    likelihood: Likelihood, reference: Reference, probes: Sequence[_Probe], accuracy: Accuracy
) -> tuple[Summary, Float[Array, " n"]]:
    """The summary, and what to add to its log-likelihoods for the density of the observations."""
    n, size, blocks = len(likelihood.known), _BLOCK // len(likelihood.skewed) ** 2, []
    with stage("reducing", "subjects", n) as bar, np.errstate(all="ignore"):
        for index in np.array_split(np.arange(n), math.ceil(n / size)):
            found = _fewest_factors(likelihood.take(index), reference, probes, accuracy)
            blocks.append([terms._replace(owners=index[terms.owners]) for terms in found])
            bar.update(len(index))
    first, terms = linalg.concatenated(blocks)
    if len(terms.owners) == n:
        return first.evidence, first.log_weights
    terms = terms.take(np.argsort(terms.owners, kind="stable"))
    constants = terms.log_integrals(n, reference.mean, reference.covariance)
    weights = terms.log_weights - constants[terms.owners]
    return Factors(terms.evidence, weights, terms.owners, first.evidence), constants
