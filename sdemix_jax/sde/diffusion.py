"""Diffusion parameters from the Euler likelihood, with each subject's φ profiled out."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.arguments import counted, listing
from ..mixture import linalg
from ..mixture.linalg import Array
from .euler import Reducer, Sums
from .model import SDE

_GAMMA_RANGE = (-3.0, 5.0)
FEWEST_STEPS = 10  # Beyond those that φ uses up, for a subject to get its own parameters.


def estimate_diffusion(sde: SDE, reduce: Reducer) -> tuple[SDE, Sums, list[str]]:
    """The SDE with every value filled in, the sums at those values, and warnings.

    Per-subject values maximise the likelihood. Shared ones maximise the restricted
    likelihood, which allows for the steps that each φ uses up: without that, many short
    paths would give a σ that is far too small.
    """
    subjects, values = sde._subjects, dict(sde._values)
    unknown = tuple(name for name, value in values.items() if value is None)
    gamma = np.zeros(len(subjects)) + (1.0 if "gamma" in unknown else values.get("gamma", 0.0))
    sums = reduce(gamma, False)
    if not sums.steps.any():
        raise ValueError(
            "Every subject has a single point, so there is no step to learn from. "
            "Check which columns were read as the subject and the time."
        )
    if not unknown:
        return sde, sums, []
    left, evidence = sums.residual()
    spare = sums.steps - evidence.rank()
    own = sde.per_subject & (spare >= FEWEST_STEPS)
    _require_variation(subjects, left, spare, own, unknown)
    notes = []
    if sde.per_subject and not own.all():
        notes.append(
            f"{counted((~own).sum(), 'subject')} ({listing(_named(subjects, ~own))}) had too few "
            f"points for their own {' and '.join(unknown)}, and got the estimate from all subjects."
        )
    if "gamma" in unknown:
        objective = _profiles(reduce, values["sigma"], len(subjects))
        if not own.all():
            gamma[:] = _maximise(lambda g: objective(g)[0], np.ones(1))
        if own.any():
            gamma = _maximise(lambda g: np.where(own, objective(g)[1], -((g - gamma) ** 2)), gamma)
        if (stuck := np.isin(gamma, _GAMMA_RANGE)).any():
            notes.append(
                f"gamma reached the end of its range, {_GAMMA_RANGE}, for "
                f"{listing(_named(subjects, stuck))}: the values vary too little to settle it, or "
                "they jump. Give gamma, or pass per_subject=False."
            )
        values["gamma"] = gamma if sde.per_subject else float(gamma[0])
    if "sigma" in unknown:
        if "gamma" in unknown:
            # Subjects that borrow must pool at the gamma they borrow.
            sums = reduce(gamma, False)
            left = sums.residual()[0]
        same = own.all() or (gamma == gamma[0]).all()
        pooled = (
            left if same else reduce(np.full(len(gamma), gamma[own.argmin()]), False).residual()[0]
        )
        sigma = np.sqrt(np.where(own, left / np.maximum(sums.steps, 1), pooled.sum() / spare.sum()))
        values["sigma"] = sigma if sde.per_subject else float(sigma[0])
    else:
        sums = reduce(gamma, False)
    return sde._with(_values=values, _estimated=unknown), sums, notes


def _named(subjects: tuple[Any, ...], mask: Array) -> list[Any]:
    return [subjects[i] for i in np.flatnonzero(mask)]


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
        raise ValueError(
            f"σ is estimated as 0 for {listing(_named(subjects, flat))}: the path is constant or "
            f"follows its drift exactly. Remove such subjects, or give {wanted}"
            f"{', or pass per_subject=False' * bool(left.any())}."
        )


def _profiles(reduce: Reducer, sigma: Any, n: int) -> Callable[[Array], tuple[Array, Array]]:
    """gamma → twice the log-likelihood: restricted and summed, and for each subject."""

    def objective(gamma: Array) -> tuple[Array, Array]:
        sums = reduce(np.zeros(n) + gamma, True)
        left, evidence = sums.residual()
        pivots = linalg.diagonal(evidence.root)
        volume = sums.log_variance.sum() + 2 * np.log(pivots[pivots > 0]).sum()
        if sigma is not None:
            return -(left / sigma**2).sum(
                keepdims=True
            ) - volume, -left / sigma**2 - sums.log_variance
        shared = (sums.steps - evidence.rank()).sum() * np.log(left.sum(keepdims=True))
        return -shared - volume, -sums.steps * np.log(np.maximum(left, 1e-300)) - sums.log_variance

    return objective


def _maximise(objective: Callable[[Array], Array], start: Array, h: float = 2e-3) -> Array:
    """Newton's method on many functions of one variable at once, kept inside a bracket."""
    x = start.copy()
    low, high = (np.full_like(x, end) for end in (-np.inf, np.inf))
    for _ in range(40):
        before, here, after = (objective(x + shift) for shift in (-h, 0.0, h))
        slope, bend = (after - before) / (2 * h), (after - 2 * here + before) / h**2
        low, high = np.where(slope > 0, x, low), np.where(slope < 0, x, high)
        new = x + np.clip(slope / np.maximum(-bend, 1e-6), -1, 1)
        outside = (new < low) | (new > high)
        new[outside] = (low[outside] + high[outside]) / 2
        x, old = np.clip(new, *_GAMMA_RANGE), x
        if np.abs(x - old).max() < 1e-5:
            break
    return x
