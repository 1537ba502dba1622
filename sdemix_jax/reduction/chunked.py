"""Data too large to filter again and again, in memory or on Dask, with one result for both.

Shared parameters come from a sample, and are corrected by a pass or a few over all subjects.
A last pass gives each subject's factors.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np

from ..base.machine import cores
from ..base.notes import Note
from ..base.workers import progress_bar, side_by_side
from ..mixture.evidence import Factors, as_factors
from ..mixture.linalg import Array
from ..paths.paths import Paths, cut_short, sample_positions, take
from ..sde.model import Model
from .approximation import Probe, Whole
from .building import likelihood_of
from .diffusion import FEWEST_STEPS, own_notes
from .filter_checks import substep_of
from .modelled import estimate, summarise
from .population import Optimum, Population, Unknowns, score_sums, stepped
from .problem import Problem, check_values, make_problem
from .quadrature import component, log_integral, order_for
from .slices import Likelihood
from .statistics import Reduced

MOST_SUBJECTS, MOST_POINTS = 4000, 2_000_000  # Of the sample.
_MOST_STEPS, _SHORT_STEP = 4, 0.04  # After one so short, in a parameter's scale, the next is nil.
# Threads gain nothing on smaller chunks: NumPy would hand the interpreter's lock to and fro.
_CHUNK_SUBJECTS, _CHUNK_POINTS = 8000, 500_000


class Chunks(Protocol):
    """Whole subjects, a part at a time."""

    subjects: tuple[Any, ...]
    lengths: Array

    def fetch(self, index: Array, longest: int) -> Paths:
        """Those subjects, in order, with at most so many points each."""

    def each(self, work: Callable[[Paths], Any]) -> Iterator[tuple[Array, Any]]:
        """The positions of each part's subjects, and what `work` makes of their paths."""


class InMemory:
    def __init__(self, paths: Paths) -> None:
        self.paths, self.subjects, self.lengths = paths, paths.subjects, paths.lengths

    def fetch(self, index: Array, longest: int) -> Paths:
        return cut_short(take(self.paths, index), longest)

    def each(self, work: Callable[[Paths], Any]) -> Iterator[tuple[Array, Any]]:
        needed = max(len(self.paths) / _CHUNK_SUBJECTS, self.lengths.sum() / _CHUNK_POINTS)
        count = 2 * math.ceil(needed / 2)  # Not by the cores, or rounding would depend on them.
        # Paths of like length are filtered together at no waste.
        order = np.argsort(self.lengths, kind="stable")
        parts = np.array_split(order, min(count, len(order)))
        for first in range(0, len(parts), 2 * cores()):
            some = parts[first : first + 2 * cores()]
            found = side_by_side(lambda index: work(take(self.paths, index)), some)
            yield from zip(some, found, strict=True)


def is_large(lengths: Array) -> bool:
    return len(lengths) > MOST_SUBJECTS or lengths.sum() > MOST_POINTS


def _over(chunks: Chunks, work: Callable[[Paths], Any], stage: str) -> list[tuple[Array, Any]]:
    found = []
    with progress_bar(None, " subjects", stage) as bar:
        bar.total = len(chunks.lengths)
        for index, result in chunks.each(work):
            found.append((index, result))
            bar.update(len(index))
    return found


def _scores(
    model: Model, point: Array, population: Population, unknowns: Unknowns, order: int, paths: Paths
) -> Array:
    check_values(model, paths)
    likelihood = likelihood_of(model.for_subjects(paths.subjects), paths)
    likelihood = replace(likelihood, known=np.tile(point, (len(paths), 1)))
    return score_sums(
        likelihood, population, unknowns._replace(own=np.zeros(len(paths), bool)), order
    )


def _polished(chunks: Chunks, model: Model, found: Optimum, unknowns: Unknowns) -> Optimum:
    # With a σ for each subject, the sample's estimates stand.
    if (
        unknowns.own.any()
        or np.ndim(model.estimates.values.get("sigma", 0.0))
        or not unknowns.shared
    ):
        return found
    likelihood = found.likelihood
    model = model.estimated(firsts=likelihood.firsts, substep=substep_of(likelihood), subjects=())
    for _ in range(_MOST_STEPS):
        point, order = found.likelihood.known[0], order_for(likelihood)
        work = partial(_scores, model, point, found.population, unknowns, order)
        sums = sum(part for _, part in _over(chunks, work, "estimating"))
        found, length = stepped(found, unknowns, sums, len(chunks.lengths))
        if length < _SHORT_STEP:
            break
    return found


def _with_own_sigmas(problem: Problem, order: int) -> Likelihood:
    """By halving steps for each subject alone, so that its neighbours in a chunk have no say."""
    likelihood, reference = problem.likelihood, problem.model.estimates.reference
    known, place, own = likelihood.known.copy(), likelihood.layout.log_sigma, problem.unknowns.own
    assert reference is not None and problem.model.estimates.lent is not None
    known[:, place] = np.log(problem.model.estimates.lent["sigma"])
    part = replace(likelihood, known=known).take(np.flatnonzero(own))

    def level(log_sigma: Array) -> Array:
        tried = replace(part, known=part.known.copy())
        tried.known[:, place] = log_sigma
        return log_integral(tried, component(tried, reference.mean, reference.covariance), order)

    if own.any():
        middle, reach = part.known[:, place], 4.0
        best = level(middle)
        for _ in range(14):  # The maximum stays within twice the reach.
            tries = np.array([middle, middle - reach, middle + reach])
            levels = np.array([best, level(tries[1]), level(tries[2])])
            middle, best, reach = np.choose(levels.argmax(0), tries), levels.max(0), reach / 2
        known[own, place] = middle
    return replace(likelihood, known=known)


def _summary(
    model: Model, probes: list[Probe], whole: Whole, paths: Paths
) -> tuple[Reduced, Array]:
    """With each subject's σ."""
    problem = make_problem(model.for_subjects(paths.subjects), paths, False)
    if problem.model.open:
        likelihood = _with_own_sigmas(problem, whole.order)
    else:
        likelihood = estimate(problem, paths, False).likelihood
    core = summarise(problem.model, likelihood, probes, whole=whole)._replace(likelihood=None)
    return core, likelihood.layout.sigma(likelihood.known)


def _joined(parts: list[Reduced], positions: Array) -> Reduced:
    """`positions` lists the parts' subjects, end to end."""
    back, factors, first = np.argsort(positions), [], 0
    for core in parts:
        summary, n = as_factors(core.summary), len(core.level)
        factors.append(summary._replace(owners=summary.owners + first))
        first += n
    whole = jax.tree.map(lambda *arrays: np.concatenate(arrays), *factors).take(back)
    ratio, level = (
        None if arrays[0] is None else np.concatenate(arrays)[back]
        for arrays in ([core.ratio for core in parts], [core.level for core in parts])
    )
    plain = not any(isinstance(core.summary, Factors) for core in parts)
    return Reduced(whole.single if plain else whole, ratio, level)


def reduce_in_chunks(
    model: Model, chunks: Chunks, noisy: bool
) -> tuple[Model, Reduced, list[Note]]:
    """As `reduce_exactly`, but the result holds no likelihood."""
    sample = chunks.fetch(*sample_positions(chunks.lengths, MOST_SUBJECTS, MOST_POINTS))
    problem = make_problem(model.for_subjects(sample.subjects), sample, noisy)
    found = estimate(problem, sample, noisy, partial(_polished, chunks, problem.model))
    whole, notes = Whole(len(chunks.lengths), order_for(found.likelihood)), found.notes
    # A σ of each subject's own is estimated where the subject lies.
    own = model.observation.per_subject and model.estimates.values["sigma"] is None
    shared = found.model.for_newcomers() if own else found.model
    if np.ndim(model.estimates.values.get("sigma", 0.0)):
        values = {**shared.estimates.values, "sigma": model.estimates.values["sigma"]}
        shared = shared.estimated(values=values, subjects=chunks.subjects)
    results = _over(chunks, partial(_summary, shared, found.probes, whole), "reducing")
    positions = np.concatenate([index for index, _ in results])
    values = dict(shared.estimates.values)
    if own:
        values["sigma"] = np.concatenate([sigma for _, (_, sigma) in results])[
            np.argsort(positions)
        ]
        steps = (chunks.lengths - 1) * len(model.equation.starts)
        enough = steps - len(model.equation.effects) >= FEWEST_STEPS
        notes = [note for note in notes if note not in problem.notes]
        notes += own_notes(chunks.subjects, enough, steps, ("sigma",))
    core = _joined([core for _, (core, _) in results], positions)
    return found.model.estimated(values=values, subjects=chunks.subjects), core, notes
