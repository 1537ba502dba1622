"""The search for the maximum under the sigma-point filter or a user's own equation: there may be
several."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..base.notes import Note
from ..base.wording import listing
from ..marginal.integration import posterior_moments
from ..marginal.sigma_point_block import with_substep
from ..mixture import linalg
from ..mixture.linalg import Array
from ..model.parameters import EFFECT
from .initial_population import best_trial, pooled_start, unpooled_start, with_trial
from .optimiser import Solution, best_of, maximise
from .problem import Problem
from .sigma_point_safeguards import enough_substeps, require_finite, require_identified

_FAR = 20  # Scales between an effect's rough value and its estimate.


def _stepping(solution: Solution, substep: float) -> Solution:
    return solution._replace(likelihood=with_substep(solution.likelihood, substep))


def maximise_filtered(problem: Problem) -> tuple[Solution, list[Note]]:
    """From the best rough values pooled, and from the plainest ones unpooled.

    The substeps are chosen at each start, and again at each subject's own estimate.
    """
    best, paths = best_trial(problem), problem.paths
    likelihood = best.likelihood
    require_finite(likelihood.log_density(likelihood.known), paths, "at the rough values")
    substep = enough_substeps(likelihood, likelihood.known, paths)[0]
    require_identified(best := best._replace(likelihood=with_substep(likelihood, substep)))

    starts = [pooled := pooled_start(best)]
    substep = enough_substeps(pooled.likelihood, pooled.first_component().mean, paths)[0]
    plain = with_trial(problem, problem.trials[0] if problem.trials else {})
    plain = plain._replace(likelihood=with_substep(plain.likelihood, substep))
    plain = plain._replace(unknowns=pooled.unknowns)
    if set(likelihood.layout.section(EFFECT)) & set(likelihood.random):
        with suppress(ValueError):  # The filter may diverge there.
            starts.append(unpooled_start(plain))
    found = maximise(best_of(*(maximise(_stepping(each, substep), rounds=1) for each in starts)))
    found, own_notes = _with_other_signs(found, plain)

    normal = found.first_component()
    log_densities, z, _ = posterior_moments(found.likelihood, normal, 3)
    require_finite(log_densities, paths, "in the fitted population")
    estimates = normal.mean + linalg.matvec(normal.loading, z)
    needed, notes = enough_substeps(found.likelihood, estimates, paths)
    found = _stepping(found, needed)
    return maximise(found) if needed < substep else found, notes + own_notes


def _with_other_signs(found: Solution, plain: Problem) -> tuple[Solution, list[Note]]:
    """A shared effect guessed with the wrong sign can run off to infinity: try the other."""
    rough, scales, process = plain.likelihood.known, plain.unknowns.scales, plain.model.process
    layout = found.likelihood.layout
    shared = np.array(
        [j for j in plain.unknowns.shared if layout.name_at(j).section == EFFECT], int
    )

    def runaways(solution: Solution) -> Array:
        distances = np.abs(solution.likelihood.known[0] - rough[0])
        return shared[(distances > _FAR * scales)[shared]]

    if not process.joint or not len(gone := runaways(found)):
        return found, []
    known = rough.copy()
    known[:, gone] = -np.sign(found.likelihood.known[0, gone]) * scales[gone]
    other = plain._replace(likelihood=replace(plain.likelihood, known=known))
    with suppress(ValueError):
        found = best_of(found, maximise(unpooled_start(other)))
    if not (names := [layout.name_at(j).word for j in runaways(found)]):
        return found, []
    problem = (
        f"The estimate of {listing(names)} is very far from its rough value, so the search "
        "may have found a false maximum."
    )
    remedy = "Try other rough values, and compare data_log_likelihood."
    return found, [Note("far from the guess", problem, remedy)]
