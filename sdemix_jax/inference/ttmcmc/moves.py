"""The default moves. Each is a pure function from random inputs and a state to a proposal.

Steps are taken in a component's own whitened coordinates, so they suit its size and shape.

Weights depend only on the differences between logits, so these moves keep the logits
centred and sample the differences, with the common shift integrated out. A shift that had
to wander into place would hold up every change of M.
"""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...mixture import linalg
from ...mixture.linalg import Array
from ...mixture.parameter_table import width
from .kernel import Move
from .split_merge import combine, composition_jacobian, divide
from .state import Proposal, State, at, put
from .target import Component, Target, draw_prior, for_twins, log_prior, triangle

_LIGHT, _LIGHT_SD = 0.5, 0.9  # The share of births with a low logit, and its sd.
_TWINS = 0.4  # The share of births and splits that keep covariances alike, under a learned scale.
_TWIN_SIZES = 0.3, 0.2  # Of the stretches and shears between the two parts of such a split.


def _last(state: State, back: int = 1) -> Component:
    return Component.of(at(state.rows, state.count - back))


def _log_shift_factor(count: Array) -> Array:
    """Integrating out the shift multiplies the density at centred logits by √(2πv / M)."""
    return -0.5 * jnp.log(count)


def _replace_last(state: State, removed: int, added: list[Array], log_ratio: Array) -> Proposal:
    rows, kept = state.rows, state.count - removed
    for k, row in enumerate(added):
        rows = put(rows, kept + k, row)
    count = jnp.where(kept < 0, 0, kept + len(added))
    if len(added) != removed:
        log_ratio = log_ratio + _log_shift_factor(count / state.count)
    shift = lax.fori_loop(0, count, lambda k, total: total + at(rows, k)[-1], 0.0) / count
    return Proposal(
        rows - shift * np.eye(rows.shape[1])[-1], count, jnp.maximum(kept, 0), log_ratio
    )


def _light_logit(target: Target) -> Array:
    """For a component with hardly a subject: about where its prior and the others' loss meet."""
    xp = linalg.namespace(target.subjects, target.variances)
    return -0.7 * xp.log1p(2 * target.variances[-1] * target.subjects)


def _log_birth_density(row: Array, target: Target) -> Array:
    """Of `_draw_births`."""
    logit, variance = row[-1], target.variances[-1]
    light = -0.5 * ((logit - _light_logit(target)) / _LIGHT_SD) ** 2 - np.log(_LIGHT_SD)
    usual = -0.5 * (logit**2 / variance + jnp.log(variance))
    mixed = jnp.logaddexp(np.log(1 - _LIGHT), np.log(_LIGHT) + light - usual)
    return log_prior(row, target) + mixed


def _log_newborn_jacobian(newborn: Component, model: Component, target: Target) -> Array:
    """Of (μ, B) ↦ (Aμ, A), where A = B · A_model / √ν."""
    d, log_dof = len(model.w), jnp.log(target.dofs[-1])
    shear = sum((d - 1 - j) * (model.log_precision[j] - log_dof) for j in range(d))
    return 0.5 * (newborn.log_precision.sum() + shear)


def _law_of_births(target: Target) -> Array:
    return np.r_[target.variances, target.dofs, target.log_constant]


def _with_law(inputs: Array, target: Target) -> Target:
    """The one that these inputs of a birth or a death begin with."""
    p, d = len(target.variances), len(target.dofs)
    return target._replace(variances=inputs[:p], dofs=inputs[p : p + d], log_constant=inputs[p + d])


def birth(inputs: Array, state: State, target: Target) -> Proposal:
    """Add a component from `_draw_births`. Under a learned scale it takes after another."""
    (p,), (d,), target = target.variances.shape, target.dofs.shape, _with_law(inputs, target)
    row = inputs[p + d + 1 : 2 * p + d + 1]
    log_ratio = -_log_birth_density(row, target)
    if target.hyperprior is not None:
        mean, log_precision, b, logit = Component.of(row)
        model = _last(state)
        dof = target.dofs[-1]
        a = linalg.matmul(b, model.a) * lax.rsqrt(dof)
        log_precision = log_precision + model.log_precision - jnp.log(dof)
        newborn = Component(linalg.matvec(a, mean), log_precision, a, logit)
        row, log_ratio = newborn.row(), log_ratio + _log_newborn_jacobian(newborn, model, target)
    return _replace_last(state, 0, [row], log_ratio)


def death(inputs: Array, state: State, target: Target) -> Proposal:
    """Remove a component. The reverse of `birth`, which sees its logit against the others'."""
    row, log_jacobian, target = at(state.rows, state.count - 1), 0.0, _with_law(inputs, target)
    row = row * (1 + np.eye(len(row))[-1] / (state.count - 1))
    if target.hyperprior is not None:
        old, model, dof = Component.of(row), _last(state, 2), target.dofs[-1]
        b = linalg.matmul(old.a, linalg.invert_lower(model.a)) * jnp.sqrt(dof)
        log_precision = old.log_precision - model.log_precision + jnp.log(dof)
        row = Component(old.moments()[0], log_precision, b, old.logit).row()
        log_jacobian = _log_newborn_jacobian(old, model, target)
    return _replace_last(state, 1, [], _log_birth_density(row, target) - log_jacobian)


def _step_size(state: State, target: Target) -> Array:
    """About 1/√(subjects in a component): the posterior's width in its own units."""
    return lax.rsqrt(1 + target.power * target.subjects / state.count)


def walk(inputs: Array, state: State, target: Target) -> Proposal:
    """Shift, stretch, shear and reweight one component."""
    old = _last(state)
    d = len(old.w)
    z = inputs[: state.rows.shape[1]] * _step_size(state, target)
    q, shift, stretch = triangle(1.4 * z[d:-1], d), z[:d], 1.4 * z[d : 2 * d]
    # Negating z does not invert a shear, so the logit's sign picks the map or its inverse.
    forward = z[-1] > 0
    shift = jnp.where(forward, linalg.matvec(q, shift), -shift)
    q = jnp.where(forward, q, linalg.invert_lower(q))
    stretch = jnp.where(forward, stretch, -stretch)
    new = Component(
        linalg.matvec(q, old.w) + shift,
        old.log_precision + stretch,
        linalg.matmul(q, old.a),
        old.logit + z[-1],
    )
    return _replace_last(state, 1, [new.row()], composition_jacobian(stretch))


def shift(inputs: Array, state: State, target: Target) -> Proposal:
    """Move one mean by as much as its subjects' errors allow, however thin the component is."""
    old = _last(state)
    z = inputs[: 2 * len(old.w)].reshape(2, -1) * _step_size(state, target)
    step = z[0] + linalg.matvec(old.a, linalg.matvec(target.error, z[1]))
    return _replace_last(state, 1, [old._replace(w=old.w + step).row()], jnp.zeros(()))


def _log_rescaling_jacobian(stretch: Array, count: Array) -> Array:
    """The last A is multiplied from the left, and each other one from the right."""
    d = len(stretch)
    others = sum(0.5 * (d - j) * stretch[j] for j in range(d))
    return composition_jacobian(stretch) + (count - 1) * others


def rescale(inputs: Array, state: State, target: Target) -> Proposal:
    """Stretch and shear all components alike, each about its mean.

    A learned scale holds their shapes together, so one at a time they would hardly move.
    """
    model, d = _last(state), len(target.dofs)
    # As in `walk`, a sign picks the map or its inverse.
    q, forward = triangle(inputs[: width(d) - d - 1], d), inputs[width(d) - d - 1] > 0
    q = jnp.where(forward, q, linalg.invert_lower(q))
    stretch = jnp.where(forward, inputs[:d], -inputs[:d])
    change = linalg.matmul(linalg.invert_lower(model.a), linalg.matmul(q, model.a))

    def one(k: Array, rows: Array) -> Array:
        old = Component.of(at(state.rows, k))
        a = linalg.matmul(old.a, change)
        new = Component(
            linalg.matvec(a, old.moments()[0]), old.log_precision + stretch, a, old.logit
        )
        return put(rows, k, new.row())

    rows = lax.fori_loop(0, state.count, one, state.rows)
    log_ratio = _log_rescaling_jacobian(stretch, state.count)
    return Proposal(rows, state.count, jnp.zeros_like(state.count), log_ratio)


def reweight(inputs: Array, state: State, target: Target) -> Proposal:
    """Move one logit. This computes no density, so it is cheap."""
    row = at(state.rows, state.count - 1)
    row = row + np.eye(len(row))[-1] * inputs[0] * _step_size(state, target)
    return _replace_last(state, 1, [row], jnp.zeros(()))._replace(kept=state.count)


def _log_contrast_density(contrast: Array, inputs: Array) -> Array:
    p = len(contrast)
    return -0.5 * ((contrast / inputs[:p]) ** 2).sum() - inputs[p] - p / 2 * np.log(2 * np.pi)


def split(inputs: Array, state: State, target: Target) -> Proposal:
    """Replace a component by two that share its moments."""
    p = state.rows.shape[1]
    contrast = inputs[:p] * inputs[p + 1 : 2 * p + 1]
    first, second, log_jacobian = divide(_last(state), contrast)
    log_ratio = log_jacobian - _log_contrast_density(contrast, inputs)
    return _replace_last(state, 1, [first.row(), second.row()], log_ratio)


def merge(inputs: Array, state: State, target: Target) -> Proposal:
    """Replace two components by one that shares their moments. The reverse of `split`."""
    parent, contrast, log_jacobian = combine(_last(state, 2), _last(state))
    log_ratio = _log_contrast_density(contrast, inputs) - log_jacobian
    return _replace_last(state, 2, [parent.row()], log_ratio)


def reshape(inputs: Array, state: State, target: Target) -> Proposal:
    """Change how two components differ while their joint moments stay.

    Overlapping components lie on a ridge of the likelihood, which this move follows.
    """
    parent, contrast, before = combine(_last(state, 2), _last(state))
    step = inputs[: len(contrast)] * _step_size(state, target)
    first, second, after = divide(parent, contrast + step)
    return _replace_last(state, 2, [first.row(), second.row()], after - before)


def _draw_steps(
    size: float, wide: float, rng: np.random.Generator, count: int, target: Target
) -> Array:
    """Normal steps. A share `wide` of them has any size up to the prior's, which serves
    components with few subjects, and effects that are mostly hidden by noise."""
    p = len(target.variances)
    sizes = np.full(count, size / np.sqrt(p))
    rare = rng.binomial(count, wide)  # The kernel shuffles the rows.
    sizes[:rare] *= (1 + target.subjects) ** rng.uniform(-0.25, 0.5, rare)
    return sizes[:, None] * rng.standard_normal((count, p))


def _draw_strides(rng: np.random.Generator, count: int, target: Target) -> Array:
    return _draw_steps(3.0, 0.2, rng, count, target) * target.strides


def _draw_deviations(rng: np.random.Generator, count: int, target: Target) -> Array:
    """Standard deviations for a contrast, and their log sum.

    They are drawn alike for a split and a merge, so each value of them makes a reversible pair
    of moves by itself.
    """
    d, p = len(target.dofs), len(target.variances)
    parts = [d, d, p - 2 * d - 1, 1]  # Separation, stretch, shear, share.
    log_sizes = np.log([1.1, 1.4, 1.1, 0.9]) + np.log(min(1, 2 / d)) * np.array([1, 2, 2, 0]) / 4
    inputs = np.append(np.exp(log_sizes).repeat(parts), log_sizes @ parts)[None].repeat(count, 0)
    rare = rng.binomial(count, 0.1 if target.subjects < 300 and d == 1 else 0.3)
    varied = log_sizes + rng.uniform(-1.5, 1.5, (rare, 3))[:, [0, 1, 1, 2]]
    inputs[:rare, :p], inputs[:rare, p] = np.exp(varied).repeat(parts, 1), varied @ parts
    if target.hyperprior is not None and (twins := rng.binomial(count - rare, _TWINS)):
        log_sizes[1:3] = np.log(_TWIN_SIZES)
        inputs[-twins:] = np.append(np.exp(log_sizes).repeat(parts), log_sizes @ parts)
    return inputs


def _draw_contrast(rng: np.random.Generator, count: int, target: Target) -> Array:
    """Those deviations, then a standard normal vector."""
    deviations = _draw_deviations(rng, count, target)
    return np.hstack([deviations, rng.standard_normal((count, len(target.variances)))])


def _kinds_of_birth(
    rng: np.random.Generator, count: int, target: Target
) -> list[tuple[int, Target]]:
    """How many come from each law. Each makes a reversible pair of moves by itself."""
    twins = rng.binomial(count, _TWINS)
    return [(count - twins, target), (twins, for_twins(target))]


def _draw_deaths(rng: np.random.Generator, count: int, target: Target) -> Array:
    kinds = _kinds_of_birth(rng, count, target)
    return np.vstack([np.tile(_law_of_births(law), (size, 1)) for size, law in kinds])


def _draw_births(rng: np.random.Generator, count: int, target: Target) -> Array:
    """A law, and a row from it; but many with a weight far lower than it would offer."""
    parts = []
    for size, law in _kinds_of_birth(rng, count, target):
        rows, light = draw_prior(rng, size, law), rng.binomial(size, _LIGHT)
        rows[:light, -1] = rng.normal(_light_logit(law), _LIGHT_SD, light)
        parts.append(np.hstack([np.tile(_law_of_births(law), (size, 1)), rows]))
    return np.vstack(parts)


def _draw_shifts(rng: np.random.Generator, count: int, target: Target) -> Array:
    return 2.4 / np.sqrt(d := len(target.dofs)) * rng.standard_normal((count, 2 * d))


def _draw_rescalings(rng: np.random.Generator, count: int, target: Target) -> Array:
    """One stretch or shear, of any size from that which the data could show; and a sign."""
    size = len(target.variances) - len(target.dofs) - 1
    sizes = 3 * (1 + target.subjects) ** rng.uniform(-0.4, 0, (count, 1))
    chosen = np.eye(size + 1)[rng.integers(size, size=count)] + np.eye(size + 1)[-1]
    return sizes * chosen * rng.standard_normal((count, size + 1))


@cache
def default_moves(d: int, learned: bool = False) -> tuple[Move, ...]:
    """A random walk needs more steps in more dimensions, so its share grows with d."""
    more = width(d) / 3
    for_learned_scale = (
        Move("shift", 0.4 * more, _draw_shifts, shift, aim=0.35),
        Move("rescale", 0.3 * more, _draw_rescalings, rescale),
    )
    return (
        Move("walk", 0.8 * more**1.3, _draw_strides, walk, aim=0.27),
        Move("reweight", 0.4, partial(_draw_steps, 4.5, 0.15), reweight, aim=0.5),
        Move("reshape", 0.2 * more, partial(_draw_steps, 5.0, 0.3), reshape),
        Move("split", 2.0, _draw_contrast, split),
        Move("merge", 2.0, _draw_deviations, merge),
        Move("birth", 1.0, _draw_births, birth),
        Move("death", 1.0, _draw_deaths, death),
        *(for_learned_scale if learned else ()),
    )
