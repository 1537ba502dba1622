"""A model and its paths as a problem: the likelihood at rough values, and what is unknown."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from ..base.notes import Note
from ..base.settings import in_float64
from ..base.words import listing
from ..mixture.evidence import UNIDENTIFIED, Evidence
from ..mixture.frame import one_normal
from ..mixture.linalg import Array
from ..paths.batches import make_batch, plan_batches
from ..paths.coordinates import Stacked, stacked
from ..paths.paths import Paths
from ..sde.equation import Equation, Guess
from ..sde.model import Model
from .building import likelihood_of
from .diffusion import (
    FEWEST_STEPS,
    NO_STEPS,
    NO_VARIATION,
    estimate_diffusion,
    gamma_beneath_own_sigmas,
    own_notes,
)
from .euler import Reducer, check_domain, euler_sums
from .population import Unknowns
from .slices import Likelihood
from .summed import EulerLikelihood


class Problem(NamedTuple):
    model: Model
    likelihood: Likelihood
    unknowns: Unknowns
    trials: list[dict[int, tuple[float, float]]]  # Place → value and scale; the likeliest first.
    notes: list[Note]


class _Steps(NamedTuple):
    """The increments of every coordinate of every subject, on the scale of the start."""

    times: Array
    values: Array  # Where each begins, on the scale of the values.
    gaps: Array
    moves: Array  # Less the mean drift.
    owners: Array
    columns: Array
    span: float  # Of a usual path.

    @classmethod
    def of(cls, equation: Equation, series: Stacked) -> "_Steps":
        lengths, t, x = (
            series.paths.lengths,
            np.concatenate(series.paths.times),
            np.concatenate(series.paths.values),
        )
        at = np.delete(np.arange(len(t)), np.cumsum(lengths) - 1)
        z, gaps, columns = equation.inward(x), t[at + 1] - t[at], series.columns.repeat(lengths - 1)
        moves = z[at + 1] - z[at]
        misfit = (
            moves
            - gaps * (np.bincount(columns, moves) / (np.bincount(columns, gaps) + 1e-300))[columns]
        )
        if (misfit**2).sum() <= 1e-20 * (moves**2).sum():
            misfit[:] = 0.0  # What is left is rounding error.
        spans = [t[-1] - t[0] for t in series.paths.times if len(t) > 1]
        return cls(
            t[at],
            x[at],
            gaps,
            misfit,
            series.owners.repeat(lengths - 1),
            columns,
            float(np.median(spans or [1.0])),
        )


def _diffusion_only(model: Model, equation: Equation) -> Model:
    """The model as the Euler estimates of σ and gamma expect it."""
    return replace(model, equation=equation).observed(random=None).estimated(shared={})


def _by_sums(model: Model, paths: Paths, reduce: Reducer | None) -> tuple[Model, list[Note]]:
    """gamma, and a σ for each scalar path, are settled by the Euler sums alone."""
    values, notes, equation = dict(model.estimates.values), list[Note](), model.equation.scalar
    found, series = [name for name, value in values.items() if value is None], stacked(paths).paths
    own = model.observation.per_subject and not paths.coordinates
    reduce = reduce or partial(euler_sums, equation, series)
    if "gamma" in found and ("sigma" not in values or paths.coordinates):
        values["gamma"], found = gamma_beneath_own_sigmas(reduce, len(series)), ["gamma"]
    elif "gamma" in found or (found and own):
        rough, _, notes = estimate_diffusion(_diffusion_only(model, equation), reduce)
        found = found if own else ["gamma"]
        values |= {name: rough.estimates.values[name] for name in found}
    else:
        found = []
    return model.estimated(values=values, estimated=tuple(found)), notes


def _effect_guesses(equation: Equation, series: Stacked, rates: Array) -> list[Guess]:
    """For the filter. An equation that is linear in its effects begins at its Euler fit."""
    if equation.guess is not None:
        values = np.concatenate(series.paths.values)
        return [
            equation.guess(values, rate)
            for rate in (rates[:1] if equation.joint else np.roll(rates, -2))
        ]
    paths = series.paths
    if equation.positive:  # Noise that adds can take a value below 0.
        least = min(x[x > 0].min(initial=np.inf) for x in paths.values)
        paths = replace(paths, values=tuple(np.maximum(x, least) for x in paths.values))
    sums = euler_sums(equation, paths, np.full(len(paths), 0.5))
    pooled = Evidence.of(sums.u.sum(0), sums.v.sum(0))
    if pooled.rank() < len(equation.effects):
        raise ValueError(UNIDENTIFIED)
    variance, effects = sums.q.sum() / sums.steps.sum(), pooled.estimates()
    left, each = sums.residual()
    if (spare := (sums.steps - each.rank()).sum()) >= FEWEST_STEPS and left.any():
        effects = one_normal(each.scaled(np.sqrt(left.sum() / spare)))[0]
    scales = np.sqrt(variance * np.diag(np.linalg.inv(sums.v.mean(0))))
    return [Guess(factor * effects, scales) for factor in (1.0, 0.4, 1.6, 3.0)]


def _trials(model: Model, series: Stacked, steps: _Steps) -> list[dict[int, tuple[float, float]]]:
    equation, copies = (
        model.equation.scalar,
        len(model.equation.effects) // len(model.equation.scalar.effects),
    )
    if model.observation.method == "euler" or not len(steps.gaps):
        return []
    rates = np.geomspace(0.2 / steps.span, 1 / np.median(steps.gaps), 5)
    if model.observation.method == "filter":
        trials = [
            dict(enumerate(zip(*guess, strict=True)))
            for guess in _effect_guesses(equation, series, rates)
        ]
    elif (linear := equation.transition).rate is not None:
        sizes = [
            linear.from_rate(np.e * r) - linear.from_rate(r)
            for r in np.maximum(rates, 1 / steps.span)
        ]
        trials = [
            {linear.rate: (linear.from_rate(r), size)} for r, size in zip(rates, sizes, strict=True)
        ]
    else:
        return []
    is_open = [model.estimates.shared.get(name) is None for name in model.equation.effects]
    return [
        {j: trial[j // copies] for j in range(len(is_open)) if j // copies in trial and is_open[j]}
        for trial in trials
    ]


def _unit_variances(model: Model, steps: _Steps, gamma: float) -> Array:
    """What each step's variance would be at σ = 1, where no effect has a say in it."""
    equation = model.equation
    if equation.joint or (equation.linear and model.observation.method != "euler"):
        return steps.gaps
    with in_float64():
        shapes = np.asarray(
            jax.vmap(equation.form.spread, (0, 0, None))(steps.times, steps.values, gamma)
        )
    shapes = shapes / steps.values if equation.logarithmic else shapes
    return steps.gaps * np.nan_to_num(shapes) ** 2


def _rough_sigma(
    model: Model, likelihood: Likelihood, steps: _Steps, own: Array, gamma: float
) -> Array:
    if model.estimates.lent and not own.any():
        return np.full(len(own), model.estimates.lent["sigma"])
    if model.equation.joint:
        return np.ones(len(own))
    if isinstance(likelihood, EulerLikelihood):  # Its paths may be elsewhere.
        spare = (likelihood.steps - likelihood.evidence.rank()).sum()
        whole = (likelihood.left.sum() + (likelihood.evidence.y**2).sum()) / max(
            likelihood.steps.sum(), 1
        )
        variances = np.full(
            len(own), likelihood.left.sum() / spare if spare >= FEWEST_STEPS else whole
        )
    else:
        squares, units = (
            np.bincount(steps.owners, a, len(own))
            for a in (steps.moves**2, _unit_variances(model, steps, gamma))
        )
        pooled = (model.estimates.lent or {}).get("sigma", 0) ** 2 or squares.sum() / (
            units.sum() + 1e-300
        )
        variances = np.where(own, squares / (units + 1e-300), pooled)
    if not (variances > 0).all():
        flat = [model.estimates.subjects[i] for i in np.flatnonzero(variances <= 0)]
        raise ValueError(
            NO_VARIATION
            if not variances.any()
            else f"σ is estimated as 0 for {listing(flat)}: the path is constant. Remove them."
        )
    return np.sqrt(variances)


def _noise_share(steps: _Steps, n: int) -> float:
    """Of a step's variance, from the correlation of successive steps; 0 unless paths are long.

    There every pass of the filter is dear, and a close guess saves most of them.
    """
    if len(steps.moves) < 100 * n or not steps.moves.any():
        return 0.0
    return float(
        np.clip(-(steps.moves[1:] @ steps.moves[:-1]) / (steps.moves @ steps.moves), 0.02, 0.48)
    )


def check_values(model: Model, paths: Paths) -> None:
    """That they are positive, if the SDE needs that. Noise that adds can take one below 0."""
    equation = model.equation
    if equation.positive and (model.observation.method != "filter" or equation.logarithmic):
        series = stacked(paths).paths
        for part in plan_batches(series):
            check_domain(equation, series, make_batch(series, *part))


def make_problem(model: Model, paths: Paths, noisy: bool, reduce: Reducer | None = None) -> Problem:
    """`noisy` asks for the noise to be estimated. `reduce` gives the sums of paths elsewhere."""
    series, notes, method = stacked(paths), list[Note](), model.observation.method
    check_values(model, series.paths)
    if method == "euler":
        model, notes = _by_sums(model, paths, reduce)
    likelihood, steps = likelihood_of(model, paths, reduce), _Steps.of(model.equation, series)
    values, lent, layout = model.estimates.values, model.estimates.lent, likelihood.layout
    needs_data = model.open or noisy or (likelihood.curved and model.estimates.reference is None)
    if needs_data and not likelihood.steps.any() and not lent:
        raise ValueError(NO_STEPS)

    known, scales = likelihood.known, np.ones(layout.size)
    shared = [
        j
        for j, name in enumerate(model.equation.effects)
        if model.estimates.shared.get(name, 0) is None
    ]
    own = np.zeros(len(paths), bool)
    if model.observation.per_subject and values["sigma"] is None:
        own = likelihood.steps - layout.effects >= FEWEST_STEPS
        notes += own_notes(paths.subjects, own, likelihood.steps, ("sigma",))
    if not needs_data:
        return Problem(model, likelihood, Unknowns((), own, scales, 1.0), [], notes)
    if values.get("sigma", 0) is None and not own.all() and not lent:
        shared.append(layout.log_sigma)
    if values.get("gamma", 0) is None:
        known[:, layout.gamma] = 0.75
        shared.append(layout.gamma)
    if values.get("sigma") is None:
        known[:, layout.log_sigma] = np.log(
            _rough_sigma(model, likelihood, steps, own, known[0, layout.gamma])
        )
    sigma = float(np.exp(np.median(known[:, layout.log_sigma])))
    if noisy:
        columns = steps.columns % layout.noises
        sizes = np.sqrt(
            np.bincount(columns, steps.moves**2, layout.noises)
            / np.maximum(np.bincount(columns, minlength=layout.noises), 1)
        )
        scales[layout.noise] = np.where(sizes > 0, sizes, sigma)
        share = _noise_share(steps, len(paths))
        known[:, layout.noise] = np.sqrt(share or 0.16) * scales[layout.noise]
        if values.get("sigma") is None and not lent:
            known[:, layout.log_sigma] += np.log1p(-2 * share) / 2
            sigma *= np.sqrt(1 - 2 * share)
        shared += range(layout.size)[layout.noise]
    trials = _trials(model, series, steps) if model.estimates.reference is None else []
    return Problem(model, likelihood, Unknowns(tuple(shared), own, scales, sigma), trials, notes)
