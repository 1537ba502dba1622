"""How each subject's likelihood of each component responds to the shared parameters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from jaxtyping import Float

from ..base.settings import outside_any_trace
from ..marginal.held_nodes import HeldNodes, nodes_in_population, one_node
from ..marginal.model_likelihood import likelihood_of
from ..mixture import linalg
from ..mixture.gaussian_factors import Factors, Summary, as_factors
from ..mixture.likelihood import log_joint
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..model.parameters import Name, Values
from ..model.regressors import additive_names, first_covariates
from ..model.terms import SHIFTS
from .statistics import Statistics, log_constants, model_and_paths


class _Response(NamedTuple):
    # A coefficient on a random effect only shifts each subject's θ: by this much for each unit.
    shifts: dict[Name, Float[Array, "n d"]]
    nodes: HeldNodes | None  # For the other parameters.
    unmoved: Factors | None  # Their factors as they are, unless those are exact.


_PREPARED: WeakKeyDictionary[Statistics, dict[tuple[Name, ...], Callable[..., Array]]] = (
    WeakKeyDictionary()
)


def _prepared(stats: Statistics, names: tuple[Name, ...]) -> _Response:
    (model, paths), evidence = model_and_paths(stats), stats.core.evidence
    shifts = {
        term.name: np.outer(column, np.equal(model.names, term.target))
        for term, column in zip(model.terms, first_covariates(model, paths).T, strict=True)
        if term.action == SHIFTS and term.target in model.names and term.name in names
    }
    if not (filtered := [name for name in names if name not in shifts]):
        return _Response(shifts, None, None)
    adding = (name for name in filtered if name in additive_names(model))
    likelihood = likelihood_of(replace(model, parameters=model.parameters.opened(*adding)), paths)
    places = likelihood.layout.places(*filtered)
    if not likelihood.skewed and not likelihood.sites:
        return _Response(shifts, one_node(likelihood, evidence, places), None)
    assert model.reference is not None
    nodes = nodes_in_population(likelihood, evidence, places, model.reference)
    return _Response(shifts, nodes, nodes.factors(np.zeros(len(places))))


def _shifted(summary: Summary, shifts: Float[Array, "n d"]) -> Factors:
    """For θ + shifts in the place of θ."""
    (root, y), owners = (factors := as_factors(summary)).terms, factors.owners
    moved = factors.terms._replace(y=y - linalg.matvec(root, shifts[owners]))
    return factors._replace(terms=moved)


def _log_joint(
    response: _Response, summary: Summary, constants: Array, changes: Values, *parts: Array
) -> Float[Array, "n M"]:
    """`changes` are in the parameters' free numbers."""
    (shifts, nodes, unmoved), summary, constants = linalg.fresh_views(
        (response, summary, constants)
    )
    moves = sum(each * changes[name] for name, each in shifts.items())

    def joint(factors: Summary, weights: Array) -> Array:
        return log_joint(_shifted(factors, moves) if shifts else factors, weights, *parts[1:])

    if nodes is None:
        return joint(summary, parts[0])
    each = [changes[name] for name in sorted(changes) if name not in shifts]
    moved = nodes.factors(linalg.namespace(*each).concatenate(each))
    if unmoved is None:
        return joint(moved, parts[0]) - constants[:, None]
    ones = np.ones(len(parts[0]))
    return joint(summary, parts[0]) + (joint(moved, ones) - joint(unmoved, ones))


def log_joint_under(stats: Statistics, parts: Parts, values: Values) -> Float[Array, "n M"]:
    """`log_joint`, with other values for some shared parameters."""
    table, names = model_and_paths(stats)[0].parameters, tuple(sorted(values))
    if names not in (prepared := _PREPARED.setdefault(stats, {})):
        with outside_any_trace(), np.errstate(all="ignore"):
            response = _prepared(stats, names)
        # NumPyro runs a model several times before it compiles the whole.
        prepared[names] = linalg.traced_once(
            partial(_log_joint, response, stats.core.summary, log_constants(stats))
        )
    changes = {name: table[name].constraint.free(values[name]) - table[name].free for name in names}
    return prepared[names](changes, *parts)
