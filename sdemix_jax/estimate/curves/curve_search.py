"""`learn_curve`: the splines, the number of shapes and the wandering, by BIC.

Sizes are first compared under one normal population. The best is then fitted again under a
mixture, which may call for a shape more.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ...data.paths import Paths, first_times_of, last_times_of
from ...mixture.linalg import Array
from ...mixture.pilot_em import cautious_mixtures
from ...mixture.whitening import is_identified
from ...model.first_values import begin_alike
from ...model.measurement import check_values, rough_states
from ...model.model import Model, curve_of
from ...model.parameters import SIGMA
from ...model.processes.splines import Basis, CurveRequest
from ..euler_diffusion import NO_STEPS, NO_VARIATION
from .learned_curve import with_learned
from .pseudo_observations import PseudoObservations
from .reduced_rank import (
    CurveData,
    CurveFit,
    bic_penalty,
    evidence_of,
    run_reduced_rank_em,
    standardised,
    step_correlation,
    with_own_noises,
)
from .shape_changes import (
    first_fit,
    on_basis,
    with_another_shape,
    with_small_group,
    without_a_shape,
)
from .spline_sizes import bases, is_sound, most_shapes, richer_cycles

_SHARES = expit(np.arange(-12.0, 7.0, 1.5))  # Of wandering in the errors, that are tried.
_FIRST_SHARE = _SHARES[7]
_ROUGH, _FINE = (0.2, 25), (2e-4, 400)  # A gain that no longer counts, and the most steps.
_RENEWALS = (8, 30)  # The most, of pseudo-observations: for a rough fit and for a fine one.
_PATIENCE = 2  # Larger bases that may fail in a row.
_SMOOTH = 0.05  # A correlation of successive steps that counts. Noise gives a negative one.
_ABOUT_AS_NEAR = 2.0  # As a ratio of the errors' sds.


class Learned(NamedTuple):
    model: Model
    data: CurveData
    fit: CurveFit


class _Search:
    def __init__(self, data: CurveData, curve: CurveRequest, ends: tuple[float, float]) -> None:
        self.data, self.curve, self.most = data, curve, most_shapes(data, curve)
        self.bases = bases(data, curve, ends)
        sigma, noise = data.model.sigma, data.model.noise
        is_sized = curve.knots is not None and curve.shapes is not None  # Then σ is just estimated.
        self.may_be_still = SIGMA in data.model.parameters.open and not is_sized
        self.fixed_shares: Array = None
        if sigma == 0 or (noise is not None and not np.all(noise)):
            self.fixed_shares = np.full(len(data.markers), float(sigma != 0))
        elif sigma is not None and noise is not None:
            wandering = np.full(len(data.markers), sigma**2 * data.gap)
            self.fixed_shares = wandering / (wandering + noise**2)

    def bic(self, fit: CurveFit) -> float:
        return fit.bic(self.data)

    def best(self, fits: Iterable[CurveFit]) -> CurveFit:
        return min(fits, key=self.bic)

    def _free(self, fit: CurveFit) -> list[int]:
        """The markers whose share of wandering is to be estimated."""
        return np.flatnonzero(fit.shares).tolist() if self.fixed_shares is None else []

    def _at_share(self, fit: CurveFit, c: int, share: float, effort: tuple[float, int]) -> CurveFit:
        shares = np.where(np.arange(len(fit.shares)) == c, share, fit.shares)
        return run_reduced_rank_em(self.data, fit._replace(shares=shares), *effort)

    def fitted(self, fit: CurveFit) -> CurveFit:
        """Roughly, with each marker that wanders at all at its best share."""
        fit = run_reduced_rank_em(self.data, fit, *_ROUGH)
        for c in self._free(fit):
            place = begun = int(np.abs(logit(_SHARES) - logit(fit.shares[c])).argmin())
            for step in (-1, 1):
                while 0 <= place + step < len(_SHARES):
                    other = self._at_share(fit, c, _SHARES[place + step], _ROUGH)
                    if other.log_densities.sum() < fit.log_densities.sum() + _ROUGH[0]:
                        break
                    fit, place = other, place + step
                if place != begun:
                    break
        return fit

    def with_best_variance_shares(self, fit: CurveFit) -> CurveFit:
        from scipy.optimize import minimize_scalar  # Slow to import.

        fit = run_reduced_rank_em(self.data, fit, *_FINE)

        def loss(log_odds: float, c: int) -> float:
            nonlocal fit
            other = self._at_share(fit, c, float(expit(log_odds)), _FINE)
            fit = max(fit, other, key=lambda each: each.log_densities.sum())
            return -other.log_densities.sum()

        for c in self._free(fit):
            around = logit(fit.shares[c]) + np.array([-2.0, 2.0])
            minimize_scalar(loss, bounds=around, args=(c,), options={"xatol": 0.03})
        return fit

    def _with_enough_shapes(self, fit: CurveFit) -> CurveFit:
        while fit.shapes < min(self.most, fit.functions):
            larger = self.fitted(with_another_shape(self.data, fit))
            if self.curve.shapes is None and self.bic(larger) >= self.bic(fit):
                break
            fit = larger
        return fit

    def _climbed(self, fits: list[CurveFit], larger: Iterable[Basis]) -> list[CurveFit]:
        """The best that each fit leads to, on ever larger bases."""
        best, failures = fits, 0
        for basis in larger:
            if failures == _PATIENCE or not is_sound(self.data, basis):
                break
            moved = (self.fitted(on_basis(self.data, fit, basis)) for fit in fits)
            fits, least = list(map(self._with_enough_shapes, moved)), self.bic(self.best(best))
            best = [self.best(pair) for pair in zip(best, fits, strict=True)]
            failures = 0 if self.bic(self.best(best)) < least else failures + 1
        return best

    def under_one_normal(self) -> list[CurveFit]:
        """Without wandering and then with it, since it and a shape can stand in for each other."""
        starts = [self.fixed_shares]
        if self.fixed_shares is None:
            shares = [0.0, _FIRST_SHARE] if self.may_be_still else [_FIRST_SHARE]
            starts = [np.full(len(self.data.markers), share) for share in shares]
        fits = [self.fitted(first_fit(self.data, self.bases[0], shares)) for shares in starts]
        fits = self._climbed(
            list(map(self._with_enough_shapes, fits)), richer_cycles(self.bases[0])
        )
        harmonics = self.best(fits).basis.harmonics
        self.bases = [basis._replace(harmonics=harmonics) for basis in self.bases]
        return list(map(self._with_fewer_shapes, self._climbed(fits, self.bases[1:])))

    def _with_fewer_shapes(self, fit: CurveFit) -> CurveFit:
        while self.curve.shapes is None and fit.shapes > 1:
            if self.bic(smaller := self.fitted(without_a_shape(self.data, fit))) >= self.bic(fit):
                break
            fit = smaller
        return fit

    def _clustered(self, fit: CurveFit) -> CurveFit:
        evidence = evidence_of(self.data.design(fit.basis), fit)[0]
        mixtures = cautious_mixtures(evidence) if is_identified(evidence) else []
        starts = (fit._replace(parts=parts, pooling=pooling) for parts, pooling in mixtures)
        return self.best([fit, *(self.fitted(standardised(start)) for start in starts)])

    def _with_small_groups(self, fit: CurveFit) -> Iterator[CurveFit]:
        """On the fit's own basis, and on finer ones, since few subjects do not sway the choice.

        Only the group's own shape needs the finer splines, so it may be charged for that alone.
        """
        place = self.bases.index(fit.basis) if fit.basis in self.bases else 0
        for basis in [fit.basis, *self.bases[place + 2 :: 2][:3]]:
            if basis != fit.basis and not is_sound(self.data, basis):
                return
            start = fit if basis == fit.basis else on_basis(self.data, fit, basis)
            if start.functions <= fit.shapes:
                continue
            larger, gain = with_small_group(self.data, start)
            # Other knots cannot repeat the courses exactly.
            gain += (
                run_reduced_rank_em(self.data, start, 0, 0).log_densities - fit.log_densities
            ).sum()
            cost = bic_penalty(0, start.functions + 1, self.data.points, self.data.n)
            if 2 * gain > cost:
                larger, lean = self.fitted(larger), self.bic(fit) - 2 * gain + cost
                yield larger._replace(excused=max(self.bic(larger) - lean, 0.0))

    def under_mixture(self, fit: CurveFit) -> CurveFit:
        base = best = self._clustered(fit)
        if fit.shapes == self.most:  # A new shape must take the place of another.
            if fit.shapes == 1:
                return best
            base = self._clustered(self.fitted(without_a_shape(self.data, fit)))
        rivals = [base] if self.curve.shapes is None else []
        return self.best([best, *rivals, *self._with_small_groups(base)])

    def finalists(self) -> list[CurveFit]:
        fits = self.under_one_normal()
        # The full mixed model has every shape already, and stays as other programs fit it.
        is_full = self.curve.shapes == fits[0].functions
        return fits if is_full else list(map(self.under_mixture, fits))


def _is_mere_smoothness(data: CurveData, wandering: CurveFit, still: CurveFit) -> bool:
    """Whether wandering only stands in for more shapes than a curve may have.

    It is then smoother than a random walk, and shapes alone come about as near to each point. It
    would take some of what tells subjects apart out of their weights.
    """
    correlation, pairs = step_correlation(data, wandering)
    is_smooth = correlation > max(_SMOOTH, 3 / np.sqrt(max(pairs, 1)))
    return bool(is_smooth and (still.variances < _ABOUT_AS_NEAR**2 * wandering.variances).all())


def _for_normal_values(search: _Search, rough: bool) -> CurveFit:
    fits = search.finalists()
    fit = search.best(fits)
    if fit is not fits[0] and _is_mere_smoothness(search.data, fit, fits[0]):
        fit = fits[0]
    return fit if rough else search.with_best_variance_shares(fit)


class _Agreed(NamedTuple):
    bic: float
    pseudo: PseudoObservations
    fit: CurveFit


def _agreed(
    pseudo: PseudoObservations,
    fit: CurveFit,
    searching: Callable[[CurveData], _Search],
    rounds: int,
) -> _Agreed:
    """At the fit's size, with pseudo-observations that are renewed while that helps."""
    best = _Agreed(np.inf, pseudo, fit)
    for _ in range(rounds):
        pseudo = pseudo.renewed(fit)
        gain = best.bic - (bic := pseudo.bic(fit))
        best = _Agreed(bic, pseudo, fit) if gain > 0 else best
        if not gain > 2 * _ROUGH[0]:
            break
        fit = searching(pseudo.data()).fitted(fit)
    return best


def _for_a_family(
    pseudo: PseudoObservations, searching: Callable[[CurveData], _Search], rough: bool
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
        curve = curve._replace(levels=False)
        model = model.with_process(replace(curve_of(model), request=curve))
    data = CurveData(model, states := rough_states(model, paths))
    if not (data.spreads > 0).all():
        raise ValueError(NO_VARIATION)
    searching = partial(_Search, curve=curve, ends=ends)
    if model.has_family:
        with np.errstate(all="ignore"):  # Among tied values, a trial's noise may fall to nothing.
            data, fit = _for_a_family(PseudoObservations.first(data, paths), searching, rough)
    else:
        if "log_noise" in model.extras:  # Its value of 1 is no size, but a factor.
            search = searching(data := CurveData(model.with_noise(None), states))
            data = with_own_noises(data, search.best(search.under_one_normal()))
        fit = _for_normal_values(searching(data), rough)
    return Learned(with_learned(model, data, fit), data, fit)
