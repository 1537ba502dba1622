"""`summarise`: each subject as the fewest Gaussian factors that match its exact likelihood."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.progress import stage
from ..base.workers import side_by_side
from ..mixture import linalg
from ..mixture.cells import Cells, places_of
from ..mixture.gaussian_factors import Evidence, Factors, Summary, single
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..model.model import Model, Reference
from .integration import component, loading_of, log_integral, selection, with_settled_sites
from .likelihood import Likelihood
from .moment_matching import Terms, exact_factor, one_factor
from .partition_of_unity import Grid, windowed_factors
from .rules import order_for

# Of a subject's likelihood, at components like those that a fit may try. It moves a membership
# by at most 0.01.
_TOLERANCE = 0.02
# The numbers of windows to try in turn, by the number of skewed parameters.
_GRIDS: dict[int, list[Grid]] = {
    1: [(5,), (7,), (10,), (14,), (20,), (28,)],
    2: [(6, 1), (1, 6), (6, 6), (8, 8), (11, 11), (14, 14)],
    3: [(6, 1, 1), (1, 6, 1), (1, 1, 6), (5, 5, 5)],
}
_FEW = 150  # Subjects, whose least factors cost too little to be worth pruning.
# Every step of the sampler sums them, so they are bounded: in all, and else for each subject. The
# guard tells if that did harm.
_MOST, _MOST_EACH = 8000, 16
_FEWEST_CELLS, _IN_A_CELL = 300, 25  # Of many subjects, one in each cell is probed.
_BLOCK = 8000  # Subjects at a time; fewer with more skewed parameters.
_WINDOWS = 60_000  # At a time.


class Reduced(NamedTuple):
    """The numbers that the algorithms work on. Their log-likelihoods leave out a constant."""

    summary: Summary
    ratio: Array = None  # The constant of log λ, if it is not ½|y|².
    log_constants: Array = None  # That of the observations' log density.
    likelihood: Likelihood | None = None  # The exact one, if the summary only comes close.

    @property
    def evidence(self) -> Evidence:
        return single(self.summary)

    @property
    def informed(self) -> int:
        """How many subjects say something about the effects."""
        return int((self.evidence.rank() > 0).sum())

    @property
    def constant(self) -> Array:
        return 0.5 * (self.evidence.y**2).sum(-1) if self.ratio is None else self.ratio


class Accuracy(NamedTuple):
    """What is asked of the factors. Every part of a large data set gets that of the whole."""

    tolerance: float
    order: int  # Of the quadrature.
    most_each: float = np.inf  # Factors of a subject, on average.
    economical: bool = False  # Whether the least factors go, and like subjects share their probes.
    strictness: float = 1.0  # How many times more is asked at the components of a fit.

    @classmethod
    def of(cls, subjects: int, order: int) -> "Accuracy":
        # Errors add up over subjects, so beyond 100 they must fall as 1/√n, down to 0.3%.
        tolerance = _TOLERANCE * np.clip(np.sqrt(100 / subjects), 0.15, 1)
        return cls(tolerance, order, max(_MOST / subjects, _MOST_EACH), subjects > _FEW)

    def after(self, failures: int) -> "Accuracy":
        return self._replace(most_each=failures * self.most_each, strictness=3.0**failures)

    def of_representatives(self) -> "Accuracy":
        """Their errors count many times over, and they can afford any number of factors."""
        return Accuracy(self.tolerance / self.strictness, self.order)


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
) -> Reduced:
    """The factors are also made to hold at the components of these `mixtures`."""
    is_ratio = model.has_driftless_base
    if not likelihood.skewed:
        _, evidence, constants = exact_factor(likelihood)
        return Reduced(evidence, None if is_ratio else constants, constants)
    reference = model.reference
    assert reference is not None
    likelihood = with_settled_sites(likelihood, reference)
    accuracy = accuracy or Accuracy.of(len(likelihood.known), order_for(likelihood))
    probes = [
        *_usual_probes(likelihood, reference),
        *_fitted_probes(mixtures, reference, accuracy.strictness),
    ]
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


def _pruned(terms: Terms, probes: Sequence[_Probe], allowed: float) -> Terms:
    """Without each subject's least factors, which together hold at most `allowed` at any probe."""
    n = terms.owners.max() + 1
    each = [terms.each(probe.mean, probe.covariance) for probe in probes]
    totals = np.array([terms.log_totals(n, logs) for logs in each])
    units = np.maximum(totals, totals[0])[:, terms.owners]
    shares = np.array([[probe.if_low] for probe in probes]) * np.exp(np.minimum(each - units, 0))
    order = np.lexsort((shares.max(0), terms.owners))
    owners, totals = terms.owners[order], np.pad(shares[:, order].cumsum(1), [(0, 0), (1, 0)])
    lost = totals[:, 1:] - totals[:, np.searchsorted(owners, owners)]
    is_last = np.diff(owners, append=-1) != 0
    return terms.take(order[(lost.max(0) > allowed) | is_last])


def _replaced(terms: Terms, index: Array, finer: Terms) -> Terms:
    """With other factors for subjects at `index`, among which the owners of `finer` count."""
    finer = finer._replace(owners=index[finer.owners])
    return linalg.concatenated([terms.take(~np.isin(terms.owners, finer.owners)), finer])


def _affordable(gains: Array, costs: Array, room: float) -> Array:
    """Marks those that gain most, as far as there is room."""
    order = np.argsort(-gains)
    return (costs[order].cumsum() <= room)[np.argsort(order)]


def _fewest_factors(
    likelihood: Likelihood,
    terms: Terms,
    sizes: Array,
    windowed: Callable[[Likelihood, Evidence, Grid], Terms],
    probes: Sequence[_Probe],
    accuracy: Accuracy,
) -> tuple[Terms, dict[Grid, Array]]:
    """From one factor each to the fewest that pass, or else the best; and who needs which grid.

    Each subject stands for so many in `sizes`.
    """
    guide = terms.evidence
    normals = [component(likelihood, probe.mean, probe.covariance, guide) for probe in probes]
    exact = np.transpose(
        side_by_side(partial(log_integral, likelihood, order=accuracy.order), normals)
    )
    errors, k = _errors(terms, probes, exact), len(likelihood.skewed)
    grids = _GRIDS.get(k, [tuple(6 if a == b else 1 for a in range(k)) for b in range(k)])
    chosen = np.full(len(sizes), -1)
    for g, grid in enumerate(grids):
        if not len(index := np.flatnonzero(errors > accuracy.tolerance)):
            break
        finer = windowed(likelihood.take(index), guide.take(index), grid)
        found = _errors(finer, probes, exact[index])
        better = found < np.maximum(0.8 * errors[index], accuracy.tolerance)
        counts = np.bincount(terms.owners)
        added = (np.bincount(finer.owners, minlength=len(index)) - counts[index]) * better
        room = accuracy.most_each * sizes.sum() - counts @ sizes
        better &= _affordable(errors[index] - found, added * sizes[index], room)
        errors[index[better]], chosen[index[better]] = found[better], g
        terms = _replaced(terms, index, finer.take(better[finer.owners]))
    return terms, {grid: chosen == g for g, grid in enumerate(grids)}


def _probed(first: Terms, reference: Reference, accuracy: Accuracy) -> Cells:
    n = len(first.owners)
    if not accuracy.economical or n <= 2 * _FEWEST_CELLS:
        return Cells(np.arange(n), np.arange(n))
    places = places_of(first.evidence, reference.mean, reference.covariance)
    return Cells.of(np.nan_to_num(places), max(_FEWEST_CELLS, n // _IN_A_CELL))


def _factors(
    likelihood: Likelihood, reference: Reference, probes: Sequence[_Probe], accuracy: Accuracy
) -> tuple[Terms, Terms]:
    """The single factors; and those of the grid that each cell's representative needs."""
    windowed = partial(windowed_factors, reference=reference, order=accuracy.order)
    first = one_factor(likelihood, reference.mean, reference.covariance, accuracy.order)
    cells, n = _probed(first, reference, accuracy), len(first.owners)

    def probed(index: Array, sizes: Array) -> tuple[Terms, dict[Grid, Array]]:
        singles = first.take(index)._replace(owners=np.arange(len(index)))
        return _fewest_factors(likelihood.take(index), singles, sizes, windowed, probes, accuracy)

    found, needs = probed(cells.representatives, cells.sizes)
    terms = _replaced(first, cells.representatives, found)
    is_other = cells.representatives[cells.labels] != np.arange(n)
    for grid, is_needed in needs.items():
        others = np.flatnonzero(is_needed[cells.labels] & is_other)
        most = _WINDOWS // math.prod(grid)
        for some in (others[begin : begin + most] for begin in range(0, len(others), most)):
            finer = windowed(likelihood.take(some), first.evidence.take(some), grid)
            terms = _replaced(terms, some, finer)
    # One factor is exact at the population. Those whom a grid does not suit show it there.
    errors = np.subtract(*(each.log_integrals(n, *reference[:2]) for each in (terms, first)))
    errors = is_other * np.nan_to_num(np.abs(errors), nan=1e9, posinf=1e9)
    if len(worst := np.argsort(-errors)[: min((errors > _TOLERANCE).sum(), len(cells.sizes))]):
        terms = _replaced(terms, worst, probed(worst, np.ones(len(worst)))[0])
    # Under sites, windows spread far along a plateau.
    if accuracy.economical or likelihood.is_bent_by_sites:
        terms = _pruned(terms, probes, accuracy.tolerance / 3)
    return first, terms


def _approximate(
    likelihood: Likelihood, reference: Reference, probes: Sequence[_Probe], accuracy: Accuracy
) -> tuple[Summary, Float[Array, " n"]]:
    """The summary, and what to add to its log-likelihoods for the density of the observations."""
    n, size, blocks = len(likelihood.known), _BLOCK // len(likelihood.skewed), []
    with stage("reducing", "subjects", n) as bar, np.errstate(all="ignore"):
        for index in np.array_split(np.arange(n), math.ceil(n / size)):
            found = _factors(likelihood.take(index), reference, probes, accuracy)
            blocks.append([terms._replace(owners=index[terms.owners]) for terms in found])
            bar.update(len(index))
    first, terms = linalg.concatenated(blocks)
    if len(terms.owners) == n:
        return first.evidence, first.log_weights
    terms = terms.take(np.argsort(terms.owners, kind="stable"))
    constants = terms.log_integrals(n, reference.mean, reference.covariance)
    weights = terms.log_weights - constants[terms.owners]
    return Factors(terms.evidence, weights, terms.owners, first.evidence), constants
