"""A model and its paths as a problem: what is unknown, and the likelihood at rough values."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..base.notes import Note
from ..filtering.euler import Reducer, check_values, euler_sums
from ..filtering.likelihood import Likelihood
from ..filtering.model_likelihood import likelihood_of
from ..mixture.linalg import Array
from ..paths.coordinates import Stacked, stacked
from ..paths.paths import Paths
from ..sde.adjustment import with_rough_coefficients
from ..sde.measurement import rough_states
from ..sde.model import COURSES, Model
from .euler_diffusion import (
    FEWEST_STEPS,
    NO_STEPS,
    estimate_diffusion,
    gamma_beneath_own_sigmas,
    own_notes,
)
from .initial_values import Increments, Trial, effect_trials, rough_sigma
from .optimiser import Unknowns

_FIRST_GAMMA = 0.75  # Between the powers of `cir` and `geometric`.
_FIRST_NOISE_SHARE = 0.16  # Of a move's variance, where paths are too short to suggest one.
_FIRST_WANDERING = 0.25  # Of a move's size, under a link.


class Problem(NamedTuple):
    model: Model
    paths: Paths
    likelihood: Likelihood
    unknowns: Unknowns
    trials: list[Trial]
    notes: list[Note]


def with_open_values(model: Model, paths: Paths) -> Model:
    """Marked with what these paths are to give it, and with a first guess at any coefficients."""
    is_new_curve = bool(model.equation.curve and not model.equation.courses)
    if is_new_curve and model.hazard:  # Its mean is learned as if nobody left, and must then move.
        model = model.estimated(regressing=True)
    if model.estimates.regressing:
        check_values(model, paths)
    model = with_rough_coefficients(model, paths)
    return model.estimated(from_paths=(*model.open, *[COURSES] * is_new_curve))


def make_problem(model: Model, paths: Paths, reduce: Reducer | None = None) -> Problem:
    """`reduce` gives the Euler sums, if they lie elsewhere."""
    check_values(model, paths)
    series = stacked(rough_states(model, paths))
    model, notes = _with_euler_estimates(model, paths, series, reduce)
    likelihood = likelihood_of(model, paths, reduce)
    unknowns = _unknowns(model, likelihood)
    if model.has_own_sigmas:
        notes += own_notes(paths.subjects, unknowns.own_sigma, likelihood.steps, ("sigma",))
    needs_population = model.estimates.reference is None
    if not (model.open or (likelihood.skewed and needs_population)):
        return Problem(model, paths, likelihood, unknowns, [], notes)
    if not (likelihood.steps.any() or model.estimates.fallback):
        raise ValueError(NO_STEPS)
    increments = Increments.of(model.equation, series)
    trials = effect_trials(model, series, increments) if needs_population else []
    return Problem(model, paths, *_roughly(model, likelihood, unknowns, increments), trials, notes)


def _with_euler_estimates(
    model: Model, paths: Paths, series: Stacked, reduce: Reducer | None
) -> tuple[Model, list[Note]]:
    """Under the Euler method, gamma and a σ for each scalar path come from the sums alone."""
    if model.observation.method != "euler":
        return model, []
    estimates, equation = model.estimates, model.equation.scalar
    reduce = reduce or partial(euler_sums, equation, series.paths)
    own = model.observation.per_subject and not paths.coordinates
    wanted = tuple(name for name in estimates.values if own or name == "gamma")
    wanted, found, notes = tuple(filter(estimates.is_open, wanted)), {}, list[Note]()
    if wanted and ("sigma" not in estimates.values or paths.coordinates):
        found = {"gamma": gamma_beneath_own_sigmas(reduce, len(series.paths))}
    elif wanted:
        plain = replace(model, equation=equation).observed(random=None).estimated(shared={})
        plain, _, notes = estimate_diffusion(plain, reduce)
        found = {name: plain.estimates.values[name] for name in wanted}
    return model.estimated(values={**estimates.values, **found}, estimated=wanted), notes


def gets_own_sigma(model: Model, steps: Int[Array, " n"]) -> Bool[Array, " n"]:
    return model.has_own_sigmas & (steps - len(model.equation.effects) >= FEWEST_STEPS)


def _unknowns(model: Model, likelihood: Likelihood) -> Unknowns:
    estimates, layout = model.estimates, likelihood.layout
    own = gets_own_sigma(model, likelihood.steps)
    effects = enumerate(model.equation.effects)
    shared = [j for j, name in effects if estimates.shared.get(name, 0) is None]
    if estimates.is_open("sigma") and not own.all() and not estimates.fallback:
        shared.append(layout.log_sigma)
    if estimates.is_open("gamma"):
        shared.append(layout.gamma)
    if estimates.noise is None:
        shared += range(layout.size)[layout.noise]
    if model.family.open:
        shared += range(layout.size)[layout.family]
    if model.hazard and model.hazard.is_open:
        shared += range(layout.size)[layout.hazard]
    shared += range(layout.size)[layout.coefficients]
    return Unknowns(tuple(shared), own, np.ones(layout.size), 1.0)


def _roughly(
    model: Model, likelihood: Likelihood, unknowns: Unknowns, increments: Increments
) -> tuple[Likelihood, Unknowns]:
    """With rough values of gamma, σ and the noise where they are open, and with their scales."""
    estimates, layout = model.estimates, likelihood.layout
    known, scales = likelihood.known.copy(), unknowns.scales.copy()
    is_guessed = estimates.values.get("sigma") is None  # It is open, or random.
    scales[layout.columns] = increments.sizes(1)[0] or 1.0
    if estimates.is_open("gamma"):
        known[:, layout.gamma] = _FIRST_GAMMA
    if is_guessed:
        own, gamma = unknowns.own_sigma, known[0, layout.gamma]
        known[:, layout.log_sigma] = np.log(rough_sigma(model, likelihood, increments, own, gamma))
    sigma = float(np.exp(np.median(known[:, layout.log_sigma])))
    if model.family.is_discrete and is_guessed:  # Most of a step is the family's own scatter.
        known[:, layout.log_sigma] += np.log(_FIRST_WANDERING)
    if estimates.noise is None or "log_noise" in model.extras:
        sizes, share = increments.sizes(layout.noises), increments.noise_share(len(known))
        if model.is_still:  # Whatever wandering there is must pass for noise.
            sizes, share = sizes * np.sqrt(1 + np.median(likelihood.steps) / 15), 0.5
        sizes = np.where(sizes > 0, sizes, sigma)
        noise = np.sqrt(share or _FIRST_NOISE_SHARE) * sizes
        if estimates.noise is None:
            known[:, layout.noise], scales[layout.noise] = noise, sizes
        else:
            known[:, layout.log_noise] = np.log(noise.max())
        if is_guessed and not estimates.fallback:  # The noise at both ends was counted in σ.
            known[:, layout.log_sigma] += np.log1p(-2 * share) / 2
            sigma *= np.sqrt(1 - 2 * share)
    return replace(likelihood, known=known), unknowns._replace(scales=scales, sigma_scale=sigma)
