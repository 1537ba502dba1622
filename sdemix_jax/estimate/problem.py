"""A model and its paths as a problem: what is unknown, and the likelihood at rough values."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..base.notes import Note
from ..data.coordinates import Stacked, stacked
from ..data.paths import Paths, is_weighted, weights_of
from ..marginal.euler import Reducer, euler_sums
from ..marginal.likelihood import Likelihood
from ..marginal.model_likelihood import likelihood_of
from ..mixture.linalg import Array
from ..model.adjustment import with_rough_coefficients
from ..model.measurement import check_values, rough_states
from ..model.model import Model
from ..model.parameters import COEFFICIENT, GAMMA, LOG_NOISE, LOG_SIGMA, SIGMA, Name, Role
from ..model.regressors import additive_names, cells_of
from .euler_diffusion import (
    FEWEST_STEPS,
    NO_STEPS,
    estimate_diffusion,
    gamma_beneath_own_sigmas,
    own_notes,
    weighted_gamma,
)
from .initial_values import Increments, Trial, effect_trials, rough_sigma
from .optimiser import Unknowns

_FIRST_NOISE_SHARE = 0.16  # Of a move's variance, where paths are too short to suggest one.
_NO_SIZE = 1e-35  # Of the noise of paths that lie exactly on one line.


class Problem(NamedTuple):
    model: Model
    paths: Paths
    likelihood: Likelihood
    unknowns: Unknowns
    trials: list[Trial]
    notes: list[Note]


def with_open_values(model: Model, paths: Paths) -> Model:
    """With only what is open left to these paths, and with a first guess at any coefficients."""
    model = replace(model, parameters=model.parameters.for_new_paths())
    if has_open_coefficients(model) or model.random_terms:
        check_values(model, paths)
    return with_rough_coefficients(model, paths)


def has_open_coefficients(model: Model) -> bool:
    return any(row.is_open for row in model.parameters.section(COEFFICIENT))


def open_by_subject(model: Model) -> list[Name]:
    return [name for name in model.parameters.names(Role.OWN) if name in model.parameters.open]


def make_problem(model: Model, paths: Paths, reduce: Reducer | None = None) -> Problem:
    """`reduce` gives the Euler sums, if they lie elsewhere."""
    check_values(model, paths)
    series = stacked(rough := rough_states(model, paths))
    model, notes = _with_euler_estimates(model, paths, series, reduce)
    likelihood = likelihood_of(model, paths, reduce)
    unknowns = _unknowns(model, likelihood)
    if SIGMA in open_by_subject(model):
        notes += own_notes(paths.subjects, unknowns.has_own, likelihood.steps, ("sigma",))
    needs_population = model.reference is None
    if not (model.parameters.open or (likelihood.skewed and needs_population)):
        return Problem(model, paths, likelihood, unknowns, [], notes)
    if not (likelihood.steps.any() or model.fallback):
        raise ValueError(NO_STEPS)
    increments = Increments.of(model.process, series)
    trials = effect_trials(model, rough, series, increments) if needs_population else []
    likelihood, unknowns = _roughly(model, likelihood, unknowns, increments)
    for term in model.random_terms:  # Unlike the others, these are for one unit of a covariate.
        spread = term.standardised(cells_of(paths, term.covariate)).std() or 1.0
        unknowns.scales[likelihood.layout.place(term.name)] = (increments.sizes(1)[0] or 1) / spread
    return Problem(model, paths, likelihood, unknowns, trials, notes)


def _with_euler_estimates(
    model: Model, paths: Paths, series: Stacked, reduce: Reducer | None
) -> tuple[Model, list[Note]]:
    """Under the Euler method, gamma and a σ for each scalar path come from the sums alone."""
    if model.method != "euler":
        return model, []
    reduce = reduce or partial(euler_sums, model.process.scalar, series.paths)
    names = (SIGMA, GAMMA) if model.per_subject and not paths.coordinates else (GAMMA,)
    if not (wanted := [name for name in names if name in model.parameters.open]):
        return model, []
    if LOG_SIGMA in model.parameters.random or paths.coordinates:
        gamma = gamma_beneath_own_sigmas(reduce, weights_of(paths)[series.owners])
        return model.estimated({GAMMA: gamma}), []
    if is_weighted(paths) and not model.per_subject:
        return model.estimated({GAMMA: weighted_gamma(reduce, model.sigma, weights_of(paths))}), []
    found, _, notes = estimate_diffusion(model, reduce)
    return model.estimated({name: found.value(name) for name in wanted}), notes


def gets_own_sigma(model: Model, steps: Int[Array, " n"]) -> Bool[Array, " n"]:
    return (SIGMA in open_by_subject(model)) & (steps - len(model.process.effects) >= FEWEST_STEPS)


def _unknowns(model: Model, likelihood: Likelihood) -> Unknowns:
    layout, has_own = likelihood.layout, gets_own_sigma(model, likelihood.steps)
    is_borrowed = not has_own.all() and not model.fallback  # By those with too few steps.
    shared = layout.places(
        *(name for name in model.parameters.open if name != SIGMA or is_borrowed)
    )
    own = layout.places(SIGMA) if has_own.any() else []
    return Unknowns(tuple(shared), tuple(own), has_own, np.ones(layout.size))


def _roughly(
    model: Model, likelihood: Likelihood, unknowns: Unknowns, increments: Increments
) -> tuple[Likelihood, Unknowns]:
    """With rough values of σ and the noise where they are open or random, and with their scales."""
    layout, known, scales = likelihood.layout, likelihood.known.copy(), unknowns.scales.copy()
    scales[layout.places(*additive_names(model))] = increments.sizes(1)[0] or 1.0
    sigma, is_guessed = known[:, layout.place(SIGMA)], model.sigma is None
    if is_guessed:
        sigma = rough_sigma(model, likelihood, increments, unknowns.has_own)
    typical = float(np.median(sigma))
    if is_guessed:
        sigma = sigma * min(family.state_share for family in model.families)
    if model.common_noise is None:
        sizes, share = increments.sizes(len(model.noises)), increments.noise_share(len(known))
        if model.is_still:  # Whatever wandering there is must pass for noise.
            sizes, share = sizes * np.sqrt(1 + np.median(likelihood.steps) / 15), 0.5
        sizes = np.where(sizes > 0, sizes, typical or _NO_SIZE)
        noise, places = np.sqrt(share or _FIRST_NOISE_SHARE) * sizes, layout.places(*model.noises)
        if model.noise is None:
            is_open = [name in model.parameters.open for name in model.noises]
            known[:, places], scales[places] = noise * is_open, sizes
        else:
            known[:, layout.place(LOG_NOISE)] = np.log(noise.max())
        if is_guessed and not model.fallback:  # The noise at both ends was counted in σ.
            sigma, typical = (each * np.sqrt(1 - 2 * share) for each in (sigma, typical))
    if LOG_SIGMA in model.parameters.random:
        known[:, layout.place(LOG_SIGMA)] = np.log(sigma)
    else:
        known[:, layout.place(SIGMA)], scales[layout.place(SIGMA)] = sigma, typical
    return replace(likelihood, known=known), unknowns._replace(scales=scales)
