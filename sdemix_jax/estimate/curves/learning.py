"""`learn_curve`: the search for a curve, with any pseudo-observations and own clocks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.notes import option, refusal
from ...base.subsampling import at_random
from ...data.paths import Paths, first_times_of, last_times_of
from ...mixture.gaussian_factors import Evidence
from ...model.first_values import begin_alike
from ...model.measurement import check_values, rough_states
from ...model.model import Model, curve_of
from ...model.processes.splines import CurveRequest
from ...model.processes.timing import NO_BEND
from ..euler_diffusion import NO_STEPS, NO_VARIATION
from .curve_search import ROUGH, AlignedSearch, CurveSearch, best_for_normal_values
from .learned_curve import with_learned
from .own_clocks import (
    TIMED_FINE,
    TIMED_ROUGH,
    Clocks,
    TimedFit,
    first_clocks,
    for_everyone,
    run_timed_em,
    shifts_in_shapes,
    under_timed_mixture,
    with_fewer_shapes,
    with_timing,
)
from .pseudo_observations import PseudoObservations
from .reduced_rank import (
    CurveData,
    CurveFit,
    evidence_of,
    with_own_noises,
)

_RENEWALS = (8, 30)  # The most, of pseudo-observations: for a rough fit and for a fine one.
_SETTLED = 0.08  # A change in the clocks, against their sd, that calls for no other size.
_FEWEST, _POINTS = 60, 6000  # Subjects and points on which a timed curve's size is chosen.
_HIDDEN, _AS_GOOD = 0.25, 6.0  # Shifts in the shapes, against those that are known as such; in BIC.
_ALIGNMENTS = 3  # Times that the size is chosen, each on the clocks that the last one gave.
_OUTERMOST = 0.02  # The share of the times on own clocks that may lie beyond either end.


class Learned(NamedTuple):
    model: Model
    data: CurveData
    fit: CurveFit
    timed: TimedFit | None = None

    def evidence(self) -> Evidence:
        """About what the fit's `parts` describe."""
        if self.timed:
            return self.timed.evidence()
        return evidence_of(self.data.design(self.fit.basis), self.fit)[0]


class _Agreed(NamedTuple):
    bic: float
    pseudo: PseudoObservations
    fit: CurveFit


def _agreed(
    pseudo: PseudoObservations,
    fit: CurveFit,
    searching: Callable[[CurveData], CurveSearch],
    rounds: int,
) -> _Agreed:
    """At the fit's size, with pseudo-observations that are renewed while that helps."""
    best = _Agreed(np.inf, pseudo, fit)
    for _ in range(rounds):
        pseudo = pseudo.renewed(fit)
        gain = best.bic - (bic := pseudo.bic(fit))
        best = _Agreed(bic, pseudo, fit) if gain > 0 else best
        if not gain > 2 * ROUGH[0]:
            break
        fit = searching(pseudo.data()).fitted(fit)
    return best


def _for_a_family(
    pseudo: PseudoObservations, searching: Callable[[CurveData], CurveSearch], rough: bool
) -> tuple[CurveData, CurveFit]:
    """Pseudo-observations favour the size that they came from, so the search is repeated."""
    search, rounds = searching(pseudo.data()), _RENEWALS[not rough]
    found = [_agreed(pseudo, search.best(search.under_one_normal()), searching, _RENEWALS[0])]
    for _ in range(2):
        last, search = found[-1], searching(found[-1].pseudo.data())
        fit = search.best(search.finalists())
        found.append(_agreed(last.pseudo, fit, searching, rounds))
        if (fit.basis, fit.shapes) == (last.fit.basis, last.fit.shapes):
            break
    best = min(found, key=lambda each: each.bic)
    return best.pseudo.data(), best.fit


def _sized(
    data: CurveData,
    pseudo: PseudoObservations | None,
    searching: Callable[[CurveData], CurveSearch],
    rough: bool,
) -> tuple[CurveData, CurveFit]:
    """The best fit, and the normal values that it is of."""
    if pseudo is None:
        return data, best_for_normal_values(searching(data), rough)
    with np.errstate(all="ignore"):  # Among tied values, a trial's noise may fall to nothing.
        return _for_a_family(pseudo._replace(rough=data), searching, rough)


def _with_timing(
    data: CurveData,
    pseudo: PseudoObservations | None,
    curve: CurveRequest,
    ends: tuple[float, float],
    rough: bool,
) -> TimedFit:
    """The size is chosen with each subject on its likeliest clock, and then fitted with all the
    doubt about those."""
    if pseudo is None and (count := max(_FEWEST, data.n * _POINTS // data.points)) < data.n / 1.5:
        some = _with_timing(data.take(at_random(data.n, count)), None, curve, ends, rough)
        return for_everyone(data, some.fit)

    def on(clocks: Clocks) -> TimedFit:
        aligned = data.on_own_clocks((clocks := clocks.centred(curve.period)).likeliest)
        low, high = np.quantile(aligned.distinct_times, [_OUTERMOST, 1 - _OUTERMOST])
        reach = min(ends[0], float(low)), max(ends[1], float(high))
        normal, fit = _sized(
            aligned, pseudo, partial(AlignedSearch, curve=curve, ends=reach), rough
        )
        if not fit.basis.bends:
            raise refusal(NO_BEND)
        values = data.with_markers(normal.model, normal.markers)
        found = run_timed_em(values, with_timing(fit, clocks), clocks, *TIMED_ROUGH)
        return found if curve.shapes else with_fewer_shapes(found)

    normal = pseudo.data() if pseudo else data
    found = first_clocks(normal, CurveSearch(normal, curve, ends))
    for _ in range(_ALIGNMENTS):
        before = found.clocks.centred(curve.period).means
        found = on(found.clocks)
        if ((found.clocks.means - before).std(0) < _SETTLED * before.std(0)).all():
            break
    # A shape that only tells groups apart can undo any shift between them. The plainer is meant.
    for _ in range(0 if pseudo else _ALIGNMENTS):
        hidden = shifts_in_shapes(found)
        if hidden.std() < _HIDDEN * found.clocks.means[:, 0].std():
            break
        if (other := on(found.clocks.shifted(hidden))).bic > found.bic + _AS_GOOD:
            break
        found = other
    if curve.shapes != found.fit.functions:
        found = under_timed_mixture(found)
    return found if rough else run_timed_em(*found[:3], *TIMED_FINE)


def learn_curve(model: Model, paths: Paths, everyone: Paths, rough: bool = False) -> Learned:
    """From `paths`, which may be a sample. Of `everyone` only the ends are needed.

    A `rough` fit is within a few units of its maximum, which is enough to compare models.
    """
    check_values(model, paths)
    curve, firsts = curve_of(model).request, first_times_of(everyone)
    if paths.lengths.max() < 2:
        raise ValueError(NO_STEPS)
    zeros = model.clock_zeros(firsts)
    ends = float((firsts - zeros).min()), float((last_times_of(everyone) - zeros).max())
    if begin_alike(model, everyone):  # Such values are part of the design.
        if curve.reverts:
            problem = "All first values are equal, so there are no levels to return to. Leave out "
            raise refusal(problem, option("reverts", True), ".")
        curve = curve._replace(levels=False)
        model = model.with_process(replace(curve_of(model), request=curve))
    data = CurveData(model, states := rough_states(model, paths))
    if not (data.spreads > 0).all():
        raise ValueError(NO_VARIATION)
    pseudo = PseudoObservations.first(data, paths) if model.values_need_sites else None
    if "log_noise" in model.extras and not pseudo:  # Its value of 1 is no size, but a factor.
        search = CurveSearch(data := CurveData(model.with_noise(None), states), curve, ends)
        data = with_own_noises(data, search.best(search.under_one_normal()))
    if curve.timing:
        timed = _with_timing(data, pseudo, curve, ends, rough)
        data, fit = timed.data.on_own_clocks(timed.clocks.likeliest), timed.fit
        return Learned(with_learned(model, data, fit), data, fit, timed)
    data, fit = _sized(data, pseudo, partial(CurveSearch, curve=curve, ends=ends), rough)
    return Learned(with_learned(model, data, fit), data, fit)
