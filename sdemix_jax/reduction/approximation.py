"""How many factors each subject needs, found by comparing them with its exact likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..base.workers import progress_bar
from ..mixture import linalg
from ..mixture.evidence import Factors, Summary
from ..mixture.frame import typical_spread
from ..mixture.likelihood import score
from ..mixture.linalg import Array
from ..mixture.starts import Parts
from ..sde.model import Reference
from .quadrature import component, is_small, log_integral, order_for
from .slices import Likelihood
from .windows import Terms, one_factor, windowed

_TOLERANCE = 0.02  # Of a subject's likelihood, at components like those that a fit may try.
_LADDERS: dict[int, list[tuple[int, ...]]] = {
    1: [(5,), (7,), (10,), (14,), (20,), (28,)],
    2: [(6, 1), (1, 6), (6, 6), (8, 8), (11, 11), (14, 14)],
}

_BLOCK = 8000  # Subjects at a time; fewer with more curved coordinates.


class Probe(NamedTuple):
    """A component at which to compare. Errors either way count in proportion to the two weights."""

    mean: Array
    covariance: Array
    if_high: float = 1.0
    if_low: float = 1.0


class Whole(NamedTuple):
    """What a part of a data set must know of the whole, to be reduced as it would be within it."""

    subjects: int
    order: int  # Of the quadrature.


def make_reference(likelihood: Likelihood, parts: Parts, scales: Array) -> Reference:
    """`scales` (P,) is a large change in each coordinate of a point."""
    weights, means, covariances = parts
    mean, scales = weights @ means, scales[list(likelihood.random)]
    covariance = np.tensordot(weights, covariances + linalg.outer(means - mean, means - mean), 1)
    if not likelihood.curved:
        return Reference(mean, covariance, covariance)
    # An effect that does not seem to vary must still span a region.
    widened = covariance + np.diag((0.05 * scales) ** 2)
    evidence = one_factor(likelihood, mean, widened).evidence
    # Nor may one that the data say little about span an absurd region.
    farthest = np.where(np.isin(likelihood.random, likelihood.curved), 1.5, 30.0) * scales
    floor = np.diag(1 / (4 * np.diag(covariance) + farthest**2))
    spread = typical_spread(score(evidence, mean, covariance).precision + floor)
    return Reference(mean, covariance + 0.1 * spread, spread)


def usual_probes(likelihood: Likelihood, reference: Reference) -> list[Probe]:
    """The population first; then narrow parts of it, a wide component, and far ones."""
    mean, covariance, spread = reference
    probes, k = [Probe(mean, covariance), Probe(mean, spread, 0.5, 0.5)], len(likelihood.curved)
    near, far = (
        component(likelihood, mean, c).loading[0, list(likelihood.random)].T
        for c in (covariance, spread)
    )
    for j, axis in enumerate(near):
        narrow = covariance - 0.85 * np.outer(axis, axis)
        shifts = {0.0: 1.0, -1.2: 1.0, 1.2: 1.0} if j < k else {-1.0: 0.5, 1.0: 0.5}
        probes += [Probe(mean + s * axis, narrow, w, w) for s, w in shifts.items() if axis.any()]
    for axis in far[:k]:
        for shift, if_high, if_low in ((2, 0.1, 0.05), (5, 0.03, 0.0), (15, 0.03, 0.0)):
            probes += [
                Probe(mean + s * axis, 0.1 * spread, if_high, if_low) for s in (-shift, shift)
            ]
    return probes


def _errors(terms: Terms, probes: Sequence[Probe], exact: Array) -> Array:
    """Each subject's worst, as a share of its likelihood there or under the population."""
    worst = np.zeros(len(exact))
    for probe, truth in zip(probes, exact.T, strict=True):
        unit = np.maximum(truth, exact[:, 0])
        found = terms.level(len(exact), probe.mean, probe.covariance)
        error = np.exp(np.minimum(found - unit, 50)) - np.exp(truth - unit)
        worst = np.maximum(worst, np.maximum(probe.if_high * error, -probe.if_low * error))
    return worst


def _ladder(k: int) -> list[tuple[int, ...]]:
    return _LADDERS.get(
        k, [tuple(6 if a == b else 1 for a in range(k)) for b in range(k)] + [(5,) * k] * (k == 3)
    )


def _joined(parts: Sequence[Terms]) -> Terms:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def _climb(
    likelihood: Likelihood,
    reference: Reference,
    probes: Sequence[Probe],
    tolerance: float,
    order: int,
) -> tuple[Terms, Terms]:
    """The single factors, and for each subject the fewest that pass, or else the best."""
    exact = np.transpose(
        [log_integral(likelihood, component(likelihood, *probe[:2]), order) for probe in probes]
    )
    first = terms = one_factor(likelihood, reference.mean, reference.covariance, order)
    errors = _errors(terms, probes, exact)
    for counts in _ladder(len(likelihood.curved)):
        if not len(index := np.flatnonzero(errors > tolerance)):
            break
        finer = windowed(likelihood.take(index), reference, counts, order)
        found = _errors(finer, probes, exact[index])
        better = found < np.maximum(0.8 * errors[index], tolerance)
        errors[index[better]] = found[better]
        finer = finer._replace(owners=index[finer.owners]).take(better[finer.owners])
        terms = _joined([terms.take(~np.isin(terms.owners, index[better])), finer])
    return first, terms


def approximate(
    likelihood: Likelihood,
    reference: Reference,
    fitted: Sequence[Probe] = (),
    strictness: float = 1.0,
    whole: Whole | None = None,
) -> tuple[Summary, Array]:
    """The summary, and what to add to its log-likelihoods for the density of the observations."""
    n, probes = len(likelihood.known), [*usual_probes(likelihood, reference), *fitted]
    # Errors add up over subjects, so a larger sample needs smaller ones.
    tolerance, blocks = (
        _TOLERANCE * np.clip(np.sqrt(100 / (whole.subjects if whole else n)), 0.15, 1) / strictness,
        [],
    )
    # A second try takes the finer quadrature, where that is cheap.
    order = order_for(likelihood, strictness > 1 and is_small(likelihood))
    order = whole.order if whole else order
    with progress_bar(False if whole else None, " subjects", "reducing") as bar:
        bar.total = n
        for index in np.array_split(np.arange(n), -(-n // (_BLOCK // len(likelihood.curved) ** 2))):
            with np.errstate(all="ignore"):
                found = _climb(likelihood.take(index), reference, probes, tolerance, order)
            blocks.append([terms._replace(owners=index[terms.owners]) for terms in found])
            bar.update(len(index))
    first, terms = map(_joined, zip(*blocks, strict=True))
    if len(terms.owners) == n:
        return first.evidence, first.log_weights
    terms = terms.take(np.argsort(terms.owners, kind="stable"))
    level = terms.level(n, reference.mean, reference.covariance)
    weights = terms.log_weights - level[terms.owners]
    return Factors(terms.evidence, weights, terms.owners, first.evidence), level


def fitted_probes(parts: Parts, reference: Reference) -> list[Probe]:
    """A mixture's components, each counting by its weight."""
    return [
        Probe(
            mean, covariance + 0.002 * reference.spread, min(1.0, 3 * weight), min(1.0, 3 * weight)
        )
        for weight, mean, covariance in zip(*parts, strict=True)
        if weight > 0
    ]
