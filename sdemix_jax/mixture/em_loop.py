"""The loop of every EM in NumPy, and the M-step that those with a latent normal share."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from . import linalg
from .linalg import Array

_State = TypeVar("_State")
_Expected = TypeVar("_Expected")


def iterate_em(
    expect: Callable[[_State], tuple[float, _Expected]],
    maximise: Callable[[_State, _Expected], _State],
    state: _State,
    steps: int,
    tolerance: float,
    may_fall: bool = False,
) -> tuple[_State, float, _Expected]:
    """Up to so many steps, until one gains less than `tolerance` in log-likelihood.

    `expect` gives the log-likelihood too. Both of its results are returned for the last state.
    A larger fall ends it too, unless it `may_fall`, as from a start that breaks a constraint.
    """
    before, (total, expected) = -np.inf, expect(state)
    for _ in range(steps):
        if not (abs(total - before) if may_fall else total - before) >= tolerance:
            break
        state, before = maximise(state, expected), total
        total, expected = expect(state)
    return state, total, expected


def latent_moments(
    centres: Float[Array, "*batch d"], spreads: Float[Array, "*batch d d"]
) -> Float[Array, "*batch 1+d 1+d"]:
    """The mean of (1, z)(1, z)ᵀ, from that of z and its covariance."""
    latent = np.concatenate([np.ones((*centres.shape[:-1], 1)), centres], -1)
    moments = linalg.outer(latent, latent)
    moments[..., 1:, 1:] += spreads
    return moments


def regressed_on_latent(
    grams: Float[Array, "n K+1 K+1"], moments: Float[Array, "n 1+d 1+d"]
) -> tuple[Float[Array, "K 1+d"], float]:
    """(μ, L) in y = B(μ + Lz) + errors, and the errors' expected sum of squares.

    `grams` are each subject's of (B, y). Freeing the moments of z and then folding them into μ and
    L makes a variance near 0 geometrically, where plain EM stalls (Liu, Rubin and Wu 1998).
    """
    n, size, columns = len(grams), grams.shape[-1] - 1, moments.shape[-1]
    sums = moments.reshape(n, -1).T @ grams.reshape(n, -1)
    sums = sums.reshape(columns, columns, size + 1, size + 1)
    normal = sums[..., :-1, :-1].transpose(2, 0, 3, 1).reshape(size * columns, -1)
    right = sums[0, :, :-1, -1].T.ravel()
    solution = np.linalg.solve(normal + np.diag(1e-13 * np.diag(normal)), right)
    return solution.reshape(size, -1), sums[0, 0, -1, -1] - right @ solution
