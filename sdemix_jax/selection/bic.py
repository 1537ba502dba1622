"""One candidate's BIC, from the density of all observations."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.wording import picked
from ..data.coordinates import stacked
from ..data.paths import Paths, first_values_of, steps_of, value_counts
from ..estimate.curves.adjusted_curve import learned_beside_covariates
from ..estimate.curves.curve_search import USUAL_SHAPES
from ..estimate.curves.learning import Learned, learn_curve
from ..estimate.curves.own_clocks import TimedFit
from ..estimate.curves.reduced_rank import (
    bic_penalty,
    small_sample_factor,
    step_correlation,
)
from ..estimate.optimiser import Solution
from ..estimate.problem import make_problem, with_open_values
from ..estimate.shared_parameters import evidence_near, maximise_one_normal
from ..marginal.integration import exact_log_joint
from ..marginal.quadratic import LOG_TAU
from ..marginal.rules import order_for
from ..mixture.gaussian_factors import Evidence
from ..mixture.likelihood import normalise
from ..mixture.linalg import Array
from ..mixture.mixture import Parts
from ..mixture.pilot_em import added_parameters, cautious_mixtures
from ..mixture.whitening import is_identified
from ..model.adjustment import covariates_in, with_adjustment
from ..model.dosing import require_suitable_doses
from ..model.measurement import for_values, require_suitable_sizes
from ..model.model import Model, curve_of
from ..model.origins import with_origin
from ..model.parameters import SPLINES, Layout
from ..model.specification import specified_model
from ..model.terms import HAZARD
from .candidates import Candidate

_FORGOTTEN = 4.0  # A rate times a gap, which leaves a correlation of 2%.


class Clusters(NamedTuple):
    """The mixture that a score rests on, and the subjects' single factors."""

    evidence: Evidence
    parts: Parts


class Bic(NamedTuple):
    log_densities: Float[Array, " n"]
    parameters: int
    bic: float
    clusters: Clusters
    wanders: bool = True
    misses_smoothly: bool = False  # Whether a curve leaves residuals whose steps correlate.
    bends: bool = False  # Whether a curve does, so that a shift is no mere level.
    timed: TimedFit | None = None
    effects: int = 0  # Of a curve: its shapes and any timing.
    reverts: bool = False  # Whether a curve's wandering returns to it.
    forgets: bool = False  # Whether paths are pulled back so fast that their steps are mere noise.

    @property
    def is_crowded(self) -> bool:
        """Whether a curve has the usual most effects, and needs more, or wandering too.

        A timing or a random σ is then one difference among many, and its quadrature takes minutes.
        """
        return self.effects + self.wanders > USUAL_SHAPES


Attempt = Bic | str  # Or why the model cannot be fitted.


def _first_values(model: Model, paths: Paths) -> tuple[Float[Array, " n"], int]:
    """What a model that conditions on them lacks: a normal log density, and how many means it has.

    Values that are the same for all subjects are part of the design, and need none.
    """
    log_densities, means = np.zeros(len(paths)), 0
    firsts = first_values_of(paths).reshape(len(paths), -1)
    if model.process.is_curve:  # It conditions on each marker's first value, whenever that came.
        series, owners, columns = stacked(paths)
        firsts[owners, columns] = first_values_of(series)
    for scale, column in zip(model.scales, firsts.T, strict=True):
        family, seen = scale.family, ~np.isnan(column)
        # Any other is compared only with models that are given its first values too.
        has_density = family.has_noise and not (family.is_rounded or family.inflates_zeros)
        if has_density and seen.any() and np.ptp(z := scale.inward(column[seen])) > 0:
            normal = -0.5 * (LOG_TAU + np.log(z.var()) + (z - z.mean()) ** 2 / z.var())
            log_densities[seen] += normal + scale.log_slopes(z)
            means += 1
    return log_densities, means


def _mixtures(found: Solution, evidence: Evidence) -> list[tuple[Parts, int]]:
    """One normal, and perhaps a few; each with the parameters that it adds."""
    several = cautious_mixtures(evidence) if is_identified(evidence) else []
    return [(found.population.parts(), 0), *((p, added_parameters(p, pool)) for p, pool in several)]


def model_of(candidate: Candidate, paths: Paths, **changes: Any) -> Model:
    """Of the values alone, without any events. `changes` are to the options of `statistics`."""
    options = candidate.options() | changes
    options.pop("joint", None)
    adjust = {
        target: names for target, names in options.pop("adjust", {}).items() if target != HAZARD
    }
    model = specified_model(
        candidate.sde,
        paths.coordinates,
        data_limits=paths.core.limits,
        adjusted=covariates_in(adjust),
        **options,
    )
    if model.has_family:
        model = for_values(model, partial(value_counts, paths, None), paths)
    model = with_adjustment(with_origin(model, paths, options.get("origin")), paths, adjust)
    require_suitable_doses(model, paths)
    require_suitable_sizes(model, paths)
    return with_open_values(model, paths).for_subjects(paths.subjects)


def _score(each: Array, counts: tuple[int, int], penalty: float, clusters: Clusters) -> Bic:
    bic = np.nan_to_num(-2 * each.sum() + penalty, nan=np.inf, posinf=np.inf)
    return Bic(each, sum(counts), float(bic), clusters)


def _curve_score(learned: Learned, paths: Paths) -> Bic:
    model, data, fit, timed = learned
    firsts, states = (0.0, 0) if model.start.is_modelled else _first_values(model, paths)
    each = fit.log_densities + firsts
    if any(are_logarithms := [scale.takes_logarithms for scale in model.scales]):  # The Jacobian.
        series, owners, columns = stacked(paths)
        for x, i in picked(
            list(zip(series.values, owners, strict=True)), np.take(are_logarithms, columns)
        ):
            each[i] -= np.log(x[0 if model.start.is_modelled else 1 :]).sum()
    clusters = Clusters(learned.evidence(), fit.parts)
    penalty = fit.penalty(data) + bic_penalty(states, states, data.points, data.n)
    means, spreads = fit.parameters(data)
    found = _score(each, (means + states, spreads + states), penalty, clusters)
    wanders = bool(fit.shares.any())
    is_smooth = not (wanders or data.timing.words) and step_correlation(data, fit)[0] > 0
    return found._replace(
        wanders=wanders,
        misses_smoothly=is_smooth,
        bends=fit.basis.bends,
        timed=timed,
        reverts=bool(fit.rate),
        effects=len(model.process.effects),
    )


def _forgets(model: Model, found: Solution, paths: Paths) -> bool:
    if not (model.process.is_linear and model.process.may_revert):
        return False
    p = found.likelihood.layout.values(found.first_component().mean[0], only_scalars=True)
    gap = np.quantile(steps_of(paths, np.concatenate(paths.times)), 0.1)
    return bool((model.process.rates(p) * gap > _FORGOTTEN).all())


def score_of(candidate: Candidate, paths: Paths, **changes: Any) -> Bic:
    """The better of one normal population and a few. A ValueError if the model cannot be fitted.

    One normal alone would overlook an effect that matters only through its groups. Mixtures are
    found from single factors, but judged by the exact likelihood, so those can invent none.
    """
    model = model_of(candidate, paths, **changes)
    if candidate.is_curve:
        if not (model.extras or model.values_need_sites or candidate.adjust):
            return _curve_score(learn_curve(model, paths, paths, rough=True), paths)
        model = learned_beside_covariates(model, paths, paths, rough=True)
    found = maximise_one_normal(make_problem(model, paths), rough=True)[0]
    if not np.isfinite(found.log_likelihood):
        raise ValueError("Its likelihood is 0 for some subject.")
    firsts, states = (0.0, 0) if model.start.is_modelled else _first_values(model, paths)
    # A mean is charged as if it were shared, so that letting it differ never comes cheaper.
    d, points = len(model.names), stacked(paths).paths.lengths.sum()
    shared = Layout.of(r for r in model.parameters if r.is_open and r.name.section != SPLINES).size
    means, spreads = d + shared + states, d * (d + 1) // 2 + states
    if courses := model.process.courses:  # What the weights' mean and covariance do not hold.
        shapes = len(model.process.shapes)
        free = courses.coefficients[..., 0].size - len(model.process.effects)
        means, spreads = (
            means + free + bool(curve_of(model).request.reverts),
            spreads + free * shapes,
        )
    order, evidence, scores = order_for(found.likelihood), evidence_near(found), []
    for parts, added in _mixtures(found, evidence):
        with np.errstate(all="ignore"):
            each = normalise(exact_log_joint(found.likelihood, parts, order, guide=evidence))[0]
        counts = means, spreads + added
        penalty = bic_penalty(*counts, points, len(paths))
        penalty *= small_sample_factor(sum(counts), points) if candidate.is_curve else 1
        scores.append(_score(each + firsts, counts, penalty, Clusters(evidence, parts)))
    best = min(scores, key=lambda score: score.bic)
    return best._replace(
        wanders=not model.is_still,
        bends=bool(courses and courses.basis.bends),
        reverts=bool(courses and curve_of(model).request.reverts),
        forgets=_forgets(model, found, paths),
    )


def outcome(candidate: Candidate, paths: Paths, **changes: Any) -> Attempt:
    """`score_of`, for a comparison that goes on with the other models if this one fails."""
    try:
        return score_of(candidate, paths, **changes)
    except (ValueError, np.linalg.LinAlgError) as error:
        return error.args[0]
