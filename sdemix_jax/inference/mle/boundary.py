"""Maxima on the edge of the parameter space, where standard errors do not exist."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...mixture import linalg
from ...mixture.gaussian_factors import Summary, single
from ...mixture.likelihood import log_joint, log_likelihoods, normalise, score
from ...mixture.linalg import Array
from ...mixture.parameter_table import from_table
from .em import Structure

_SAME = 1e-4  # A loss of log-likelihood that counts as none.


class Boundary(NamedTuple):
    table: Float[Array, "M p"]  # With the parameters that are on an edge put exactly there.
    marks: Array  # For each cell of the table, why it has no standard error, or "".
    notes: list[str]
    sd_scales: Float[Array, "M d"]  # How large a zero standard deviation could well be.


def examine(
    table: Array, summary: Summary, counts: Array, structure: Structure, names: tuple[str, ...]
) -> Boundary:
    """A parameter is on an edge if putting it there costs no likelihood: a test with no units."""
    table, d = table.copy(), len(names)
    marks, notes = np.full(table.shape, "", object), []
    rows, columns = np.tril_indices(d, -1)

    def log_likelihood(candidate: Array) -> float:
        return float(counts @ log_likelihoods(summary, from_table(candidate, d)))

    def snaps(k: int, cells: Array, value: Array) -> bool:
        candidate = table.copy()
        candidate[slice(None) if structure.equal else k, cells] = value
        if lossless := log_likelihood(candidate) > top - _SAME:
            table[:] = candidate
        return lossless

    top = log_likelihood(table)
    weights, means, covariances = from_table(table.copy(), d)
    shares = normalise(log_joint(summary, weights, means, covariances))[1]
    sizes = shares[single(summary).rank() > 0].sum(0)
    for k in range(len(table)):
        for j in np.flatnonzero(structure.fixed):
            marks[k, 1 + d + j] = "fixed effect"
        marks[k, 1 + 2 * d :][~structure.free[rows, columns]] = "not in the model"
        for j in np.flatnonzero(~structure.fixed):
            if snaps(k, 1 + d + j, 0.0):
                marks[k, 1 + d + j] = "boundary: zero variance"
                involved = ((rows == j) | (columns == j)) & structure.free[rows, columns]
                pairs = 1 + 2 * d + np.flatnonzero(involved)
                table[k, pairs], marks[k, pairs] = 0.0, "boundary: zero variance"
                notes.append(f"{names[j]!r} has zero variance in component {k + 1}")
        pairs = 1 + 2 * d + np.flatnonzero(marks[k, 1 + 2 * d :] == "")
        unit = from_table(np.r_[table[k, : 1 + d], np.ones(d), table[k, 1 + 2 * d :]], d)[2]
        is_strong = len(pairs) == 1 and abs(table[k, pairs[0]]) > 0.5
        if is_strong and snaps(k, pairs, np.sign(table[k, pairs])):
            marks[k, pairs] = f"boundary: correlation of {table[k, pairs[0]]:+.0f}"
            notes.append(f"component {k + 1} has a correlation of {table[k, pairs[0]]:+.0f}")
        elif len(pairs) > 1 and np.linalg.eigvalsh(unit)[0] < 1e-5:
            marks[k, pairs] = "boundary: singular covariance"
            notes.append(f"component {k + 1} has a singular covariance")

    for k in range(len(table)):
        twins = (j for j in range(k) if min(sizes[j], sizes[k]) >= 0.5)
        twin = next(
            (j for j in twins if log_likelihood(_merged(table, j, k)) > top - 10 * _SAME), None
        )
        if sizes[k] < 0.5 or twin is not None:
            kind = "an empty" if twin is None else "a doubled"
            marks[marks == ""] = f"boundary: {kind} component"
            notes.append(
                f"component {k + 1} is empty"
                if twin is None
                else f"component {k + 1} doubles component {twin + 1}"
            )

    precision = linalg.diagonal(
        score(single(summary), means[:, None], covariances[:, None]).precision
    )
    members = (counts * shares.T)[..., None]
    information = 0.5 * (members * precision**2).sum(1)  # About each variance.
    if structure.equal:
        information[:] = information.sum(0)
    return Boundary(
        table, marks, notes, np.where(sizes[:, None] >= 0.5, (information + 1e-300) ** -0.25, 0.0)
    )


def _merged(table: Array, j: int, k: int) -> Array:
    """With components j and k both replaced by their weighted average."""
    merged = table.copy()
    merged[[j, k], 1:] = np.average(table[[j, k], 1:], 0, table[[j, k], 0])
    return merged
