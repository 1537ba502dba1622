"""Diffusion parameters from the Euler likelihood, with each subject's φ profiled out."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..base.notes import Note, option, refusal, spell
from ..base.wording import counted, listing, picked
from ..marginal.euler import Reducer, Sums
from ..mixture import linalg
from ..mixture.finite_differences import slopes_and_curvatures
from ..mixture.gaussian_factors import Evidence
from ..mixture.likelihood import log_density
from ..mixture.linalg import Array
from ..mixture.whitening import is_identified, one_normal_and_variance
from ..model.model import Model
from ..model.parameters import GAMMA, SIGMA

_GAMMA_RANGE = (-3.0, 5.0)  # Far beyond the powers in use, and short of overflow.
_ROUGH_STEPS = 50  # With fewer, a subject's own σ is off by 10% or more.
NO_STEPS = (
    "Every subject has a single point, so there is no step to learn from. "
    "Check which columns were read as the subject and the time."
)
NO_VARIATION = (
    "sigma is estimated as 0: every path is constant or follows its drift exactly. "
    "Check which column was read as the value, or give sigma."
)
_SHARE = option("per_subject", False)
FEWEST_STEPS = 10  # Beyond those that φ uses up, for a subject to get its own parameters.


def estimate_diffusion(model: Model, reduce: Reducer) -> tuple[Model, Sums, list[Note]]:
    """The SDE with every value filled in, the sums at those values, and warnings.

    Per-subject values maximise the likelihood with φ profiled out. For shared ones that is
    not enough: with many short paths it gives a σ that is too small, and the shortfall then
    passes for spread in the effects. So there φ is integrated out.
    """
    subjects, names = model.subjects, [name for name in (SIGMA, GAMMA) if name in model.parameters]
    values = {name.word: model.value(name) for name in names}
    per_subject = model.per_subject
    unknown = tuple(name for name, value in values.items() if value is None)
    gamma = np.zeros(len(subjects)) + (1.0 if "gamma" in unknown else values.get("gamma", 0.0))
    sums = reduce(gamma, False)
    fallback = model.fallback
    if unknown and not sums.steps.any() and not fallback:
        raise ValueError(NO_STEPS)
    if not unknown:
        return model, sums, []
    left, evidence = sums.residual()
    spare = sums.steps - evidence.rank()
    own = per_subject & (spare >= FEWEST_STEPS)
    if own.any() or not fallback:
        _require_variation(subjects, left, spare, own, unknown)
    notes = own_notes(subjects, own, sums.steps, unknown) if per_subject else []
    sigma = np.zeros(len(subjects)) + (values["sigma"] or 0.0)
    if fallback:
        sigma[:], gamma[:] = fallback.get(SIGMA, sigma), fallback.get(GAMMA, gamma)
    elif not own.all():
        sigma[:], gamma[:] = _shared(reduce, sums, values["sigma"], gamma, "gamma" in unknown)
    if "gamma" in unknown:
        if own.any():
            profiles = _profiles(reduce, values["sigma"], np.ones(len(subjects)))
            gamma = _maximise(lambda g: np.where(own, profiles(g)[1], -((g - gamma) ** 2)), gamma)
        if who := picked(subjects, np.isin(gamma, _GAMMA_RANGE)):
            problem = (
                f"gamma reached the end of its range, {_GAMMA_RANGE}, for {listing(who)}: the "
                "values vary too little to settle it, or they jump."
            )
            remedy = spell("Give gamma, or pass ", _SHARE, ".")
            notes.append(Note("gamma at its limit", problem, remedy, subjects=who))
        values["gamma"] = gamma if per_subject else float(gamma[0])
        sums = reduce(gamma, False)
    if "sigma" in unknown:
        # U and V are proportional to 1/σ², which the smaller divisor leaves unbiased.
        # From 100 steps on, the two hardly differ.
        divisor = np.where(sums.steps < 2 * _ROUGH_STEPS, spare - 2, sums.steps)
        sigma[own] = np.sqrt(sums.residual()[0][own] / divisor[own])
        values["sigma"] = sigma if per_subject else float(sigma[0])
    return (
        model.estimated({name: values[name.word] for name in names if name.word in unknown}),
        sums,
        notes,
    )


def own_notes(
    subjects: tuple[Any, ...], own: Array, steps: Array, unknown: tuple[str, ...]
) -> list[Note]:
    """Of values that are estimated for each subject, if it is marked in `own`."""
    notes, wanted = [], " and ".join(unknown)
    if who := picked(subjects, ~own):
        problem = (
            f"{counted(len(who), 'subject')} ({listing(who)}) had too few points for their own "
            f"{wanted}, and got the estimate from all subjects."
        )
        notes.append(Note("borrowed sigma", problem, subjects=who))
    if len(who := picked(subjects, own & (steps < _ROUGH_STEPS))) > 0.1 * len(subjects):
        problem = (
            f"{counted(len(who), 'subject')} ({listing(who)}) got their own {wanted} from under "
            f"{_ROUGH_STEPS} steps. Intervals ignore the error in that, and are too narrow."
        )
        remedy = spell("Pass ", _SHARE, " if the subjects are alike.")
        notes.append(Note("rough sigma", problem, remedy, subjects=who))
    return notes


def _shared(
    reduce: Reducer, sums: Sums, given: Any, gamma: Array, free_gamma: bool
) -> tuple[Array, Array]:
    """sigma and gamma for all subjects together, from the `sums` at `gamma`.

    The restricted likelihood serves for long paths or few subjects. Otherwise it is the start,
    and φ is integrated over one normal population.
    """
    n, d = sums.u.shape
    if free_gamma:
        profiles = _profiles(reduce, given, np.ones(n))
        gamma = np.zeros(n) + _maximise(lambda g: profiles(g)[0], np.ones(1))
        sums = reduce(gamma, True)
    left, evidence = sums.residual()
    steps, used = sums.steps.sum(), evidence.rank().sum()
    sigma = np.sqrt(left.sum() / (steps - used)) if given is None else given
    if steps > 500 * used or used < 10 * d * d or not is_identified(evidence):
        return sigma, gamma
    for _ in range(6):
        left, evidence = sums.residual()
        rest = (left.sum() / sigma**2, steps) if given is None else ()
        *population, factor = one_normal_and_variance(evidence.scaled(sigma), *rest)
        sigma = sigma * np.sqrt(factor)
        if not free_gamma:
            break
        # As gamma moves, a free sigma follows so that the typical diffusion stays.
        typical = sums.log_variance.sum() + steps * np.log(sigma**2) if given is None else None
        integrated = partial(_integrated, reduce, n, population, given, typical)
        before, gamma = gamma, np.zeros(n) + _maximise(integrated, gamma[:1])
        sums = reduce(gamma, True)
        sigma = _tied_sigma(sums, given, typical)
        if abs(gamma[0] - before[0]) < 1e-3:
            break
    return sigma, gamma


def _log_volumes(sums: Sums, evidence: Evidence) -> Array:
    """Each subject's two log determinants in the restricted likelihood."""
    pivots = linalg.diagonal(evidence.root)
    return sums.log_variance + 2 * np.log(np.where(pivots > 0, pivots, 1.0)).sum(1)


def weighted_gamma(reduce: Reducer, sigma: Any, counts: Array) -> float:
    """A shared gamma, by the restricted likelihood in which each subject counts so many times."""
    profiles = _profiles(reduce, sigma, counts)
    return float(_maximise(lambda gamma: profiles(gamma)[0], np.ones(1))[0])


def gamma_beneath_own_sigmas(reduce: Reducer, counts: Array) -> float:
    """A shared gamma, by the restricted likelihood in which every subject has its own σ."""

    def objective(gamma: Array) -> Array:
        sums = reduce(np.zeros(len(counts)) + gamma, True)
        left, evidence = sums.residual()
        spare = sums.steps - evidence.rank()
        if not (used := (spare >= 2) & (left > 0)).any():
            raise ValueError(
                "The paths are too short to estimate gamma when sigma differs. Give gamma."
            )
        volume = _log_volumes(sums, evidence)
        return -counts[None, used] @ (spare[used] * np.log(left[used]) + volume[used])

    return float(_maximise(objective, np.ones(1))[0])


def _tied_sigma(sums: Sums, given: Any, typical: Any) -> Array:
    return given or np.exp((typical - sums.log_variance.sum()) / sums.steps.sum() / 2)


def _integrated(
    reduce: Reducer, n: int, population: Any, given: Any, typical: Any, gamma: Array
) -> Array:
    """Twice the log-likelihood of a shared gamma, with φ integrated out."""
    sums = reduce(np.zeros(n) + gamma, True)
    (left, evidence), sigma = sums.residual(), _tied_sigma(sums, given, typical)
    fitted = 2 * log_density(evidence.scaled(sigma), *population) - left / sigma**2
    return (fitted - sums.log_variance - sums.steps * np.log(sigma**2)).sum(keepdims=True)


def _require_variation(
    subjects: tuple[Any, ...], left: Array, spare: Array, own: Array, unknown: tuple[str, ...]
) -> None:
    wanted = " and ".join(unknown)
    if spare.sum() < len(unknown):
        raise ValueError(
            f"The paths are too short to estimate {wanted}: the effects use up every step. "
            f"Give {wanted} when you make the SDE."
        )
    if (flat := (own | (not left.any())) & (left == 0)).any():
        raise refusal(
            f"sigma is estimated as 0 for {listing(picked(subjects, flat))}: the path is constant "
            f"or follows its drift exactly. Remove such subjects, or give {wanted}",
            spell(", or pass ", _SHARE, ".") if left.any() else ".",
        )


def _profiles(reduce: Reducer, sigma: Any, counts: Array) -> Callable[[Array], tuple[Array, Array]]:
    """gamma → twice the log-likelihood: restricted and summed, and for each subject."""

    def objective(gamma: Array) -> tuple[Array, Array]:
        sums = reduce(np.zeros(len(counts)) + gamma, True)
        left, evidence = sums.residual()
        volume = counts @ _log_volumes(sums, evidence)
        if sigma is not None:
            squares = left / sigma**2
            return -counts[None] @ squares - volume, -squares - sums.log_variance
        shared = counts @ (sums.steps - evidence.rank()) * np.log(counts[None] @ left)
        return -shared - volume, -sums.steps * np.log(np.maximum(left, 1e-300)) - sums.log_variance

    return objective


def _maximise(objective: Callable[[Array], Array], start: Array, h: float = 2e-3) -> Array:
    """Newton's method on many functions of one variable at once, kept inside a bracket."""
    x = start.copy()
    low, high = (np.full_like(x, end) for end in (-np.inf, np.inf))

    def near(change: Array) -> Array:
        return objective(x + change)

    for _ in range(40):
        (slope,), ((curvature,),) = slopes_and_curvatures(near, 1, h)
        low, high = np.where(slope > 0, x, low), np.where(slope < 0, x, high)
        new = x + np.clip(slope / np.maximum(-curvature, 1e-6), -1, 1)
        outside = (new < low) | (new > high)
        new[outside] = (low[outside] + high[outside]) / 2
        x, old = np.clip(new, *_GAMMA_RANGE), x
        if np.abs(x - old).max() < 1e-5:
            break
    return x
