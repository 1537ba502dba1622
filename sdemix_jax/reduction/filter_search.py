"""The search for the maximum under the Gaussian filter, whose likelihood can have several."""

import contextlib
from dataclasses import replace

import numpy as np

from ..base.notes import Note
from ..base.words import listing
from ..mixture import linalg
from ..mixture.linalg import Array
from ..paths.paths import Paths
from .filter_checks import enough_substeps, require_finite, require_identified, with_substep
from .guesses import first_guess, unpooled_guess
from .population import Optimum, maximise
from .problem import Problem
from .quadrature import placed, posterior_moments

_FAR = 20  # Scales between an effect's rough value and its estimate.


def maximise_filtered(problem: Problem, plain: Problem, paths: Paths) -> tuple[Optimum, list[Note]]:
    """From the best rough values pooled, and from the `plain` ones unpooled.

    The substeps are chosen at each guess, and again at each subject's own estimate.
    """
    likelihood = problem.likelihood
    with np.errstate(all="ignore"):
        require_finite(
            likelihood.slice(likelihood.known[:, None]).value()[:, 0], paths, "at the rough values"
        )
    rough = with_substep(likelihood, enough_substeps(likelihood, likelihood.known, paths)[0])
    require_identified(problem := problem._replace(likelihood=rough))
    likelihood, start, unknowns = first_guess(problem)
    centres = placed(likelihood, start.means[0], start.loadings[0]).mean
    substep = enough_substeps(likelihood, centres, paths)[0]
    starts = [(likelihood, start)]
    if any(j < likelihood.layout.effects for j in likelihood.random):
        plain = plain._replace(likelihood=with_substep(plain.likelihood, substep))
        with contextlib.suppress(ValueError):  # The filter may diverge there.
            starts.append(unpooled_guess(plain._replace(unknowns=unknowns))[:2])
    tried = [
        maximise(with_substep(each, substep), population, unknowns, rounds=1)
        for each, population in starts
    ]
    found = maximise(*max(tried, key=lambda each: each.level)[:2], unknowns)
    found, doubts = _reined_in(found, plain._replace(unknowns=unknowns), substep)
    normal = placed(found.likelihood, found.population.means[0], found.population.loadings[0])
    levels, z, _ = posterior_moments(found.likelihood, normal, 3)
    require_finite(levels, paths, "in the fitted population")
    needed, notes = enough_substeps(
        found.likelihood, normal.mean + linalg.matvec(normal.loading, z), paths
    )
    likelihood, notes = with_substep(found.likelihood, needed), notes + doubts
    if needed < substep:
        return maximise(likelihood, found.population, unknowns), notes
    return found._replace(likelihood=likelihood), notes


def _reined_in(found: Optimum, plain: Problem, substep: float) -> tuple[Optimum, list[Note]]:
    """A shared effect guessed with the wrong sign can run off to infinity: try the other."""
    rough, scales = plain.likelihood.known, plain.unknowns.scales
    shared = np.array(
        [j for j in plain.unknowns.shared if j < plain.likelihood.layout.effects], int
    )

    def runaways(optimum: Optimum) -> Array:
        return shared[
            np.abs(optimum.likelihood.known[0] - rough[0])[shared] > _FAR * scales[shared]
        ]

    if not plain.model.equation.joint or not len(gone := runaways(found)):
        return found, []
    known = rough.copy()
    known[:, gone] = -np.sign(found.likelihood.known[0, gone]) * scales[gone]
    other = with_substep(replace(plain.likelihood, known=known), substep)
    with contextlib.suppress(ValueError):
        found = max(
            found,
            maximise(*unpooled_guess(plain._replace(likelihood=other))),
            key=lambda each: each.level,
        )
    if not (names := [plain.model.equation.effects[j] for j in runaways(found)]):
        return found, []
    return found, [
        Note(
            "far from the guess",
            f"The estimate of {listing(names)} is very far from its rough value, so the search "
            "may have found a false maximum.",
            "Try other rough values, and compare data_log_likelihood.",
        )
    ]
