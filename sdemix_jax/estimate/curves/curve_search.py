"""The size of a curve: its splines, the number of shapes and the wandering, by BIC.

Sizes are first compared under one normal population. The best is then fitted again under a
mixture, which may call for a shape more.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, logit

from ...mixture import linalg
from ...mixture.linalg import Array
from ...mixture.pilot_em import Expectation, cautious_mixtures
from ...mixture.whitening import is_identified
from ...model.parameters import SIGMA
from ...model.processes.splines import Basis, CurveRequest
from .reduced_rank import (
    CurveData,
    CurveFit,
    bic_penalty,
    evidence_of,
    run_reduced_rank_em,
    standardised,
    step_correlation,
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
ROUGH, FINE = (0.2, 25), (2e-4, 400)  # A gain that no longer counts, and the most steps.
_RATES = 2.0 ** np.arange(-7, 1)  # That are tried, times a usual gap. A faster one is noise.
LONG_SERIES = 16  # Points in a usual path, from which wandering that returns is told from a walk.
USUAL_SHAPES = 4  # With any timing. The sampler slows with each, so more must tell groups apart.
_MANY, _SURE = 12, 0.97  # Components that they may show, and how surely subjects must be placed.
_EARNED = 0.4  # The share of a shape's cost in BIC from which it is tried under a mixture.
_PATIENCE = 2  # Larger bases that may fail in a row.
_SMOOTH = 0.05  # A correlation of successive steps that counts. Noise gives a negative one.
_ABOUT_AS_NEAR = 2.0  # As a ratio of the errors' sds.


def _at_share(c: int, fit: CurveFit, share: float) -> CurveFit:
    return fit._replace(shares=np.where(np.arange(len(fit.shares)) == c, share, fit.shares))


def _at_rate(fit: CurveFit, rate: float) -> CurveFit:
    return fit._replace(rate=float(rate))


def _telling_directions(data: CurveData, fit: CurveFit) -> int:
    """In how many the components lie further apart than their members' own estimates do.

    In none, if subjects lie between them, as along one bent population.
    """
    (weights, means, covariances), evidence = fit.parts, evidence_of(data.design(fit.basis), fit)[0]
    if Expectation.of(evidence, fit.parts).shares.max(0).mean() < _SURE:
        return 0
    error = np.linalg.pinv((linalg.transpose(evidence.root) @ evidence.root).mean(0))
    within, between = np.tensordot(weights, covariances, 1) + error, (weights * means.T) @ means
    return int((np.linalg.eigvals(np.linalg.solve(within, between)).real > 0.5).sum())


class CurveSearch:
    def __init__(self, data: CurveData, curve: CurveRequest, ends: tuple[float, float]) -> None:
        self.data, self.curve, self.room = data, curve, most_shapes(data, curve)
        self.most = curve.shapes or min(self.room, USUAL_SHAPES - len(curve.timing))
        self.bases = bases(data, curve, ends)
        sigma, noise = data.model.sigma, data.model.noise
        is_sized = curve.knots is not None and curve.shapes is not None  # Then σ is just estimated.
        is_long = np.median(data.markers[0].lengths) >= LONG_SERIES and not is_sized
        self.may_revert = curve.levels and (is_long if curve.reverts is None else curve.reverts)
        self.may_be_still = SIGMA in data.model.parameters.open and not (is_sized or curve.reverts)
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

    def _best_along(
        self, fit: CurveFit, moved: Callable[[CurveFit, float], CurveFit], ladder: Array, begun: int
    ) -> CurveFit:
        """From that rung, down or up while it helps."""
        place = begun
        for step in (-1, 1):
            while 0 <= place + step < len(ladder):
                other = run_reduced_rank_em(self.data, moved(fit, ladder[place + step]), *ROUGH)
                if other.log_densities.sum() < fit.log_densities.sum() + ROUGH[0]:
                    break
                fit, place = other, place + step
            if place != begun:
                break
        return fit

    def fitted(self, fit: CurveFit) -> CurveFit:
        """Roughly, with each marker that wanders at all at its best share; and at the best rate."""
        fit, rates = run_reduced_rank_em(self.data, fit, *ROUGH), _RATES / self.data.gap
        for c in self._free(fit):
            begun = int(np.abs(logit(_SHARES) - logit(fit.shares[c])).argmin())
            fit = self._best_along(fit, partial(_at_share, c), _SHARES, begun)
        if fit.rate:
            fit = self._best_along(
                fit, _at_rate, rates, int(np.abs(np.log(rates / fit.rate)).argmin())
            )
        return fit

    def with_best_wandering(self, fit: CurveFit) -> CurveFit:
        from scipy.optimize import minimize_scalar  # Slow to import.

        fit = run_reduced_rank_em(self.data, fit, *FINE)

        def loss(
            x: float, moved: Callable[[CurveFit, float], CurveFit], link: Callable[[float], float]
        ) -> float:
            nonlocal fit
            other = run_reduced_rank_em(self.data, moved(fit, float(link(x))), *FINE)
            fit = max(fit, other, key=lambda each: each.log_densities.sum())
            return -other.log_densities.sum()

        def search(centre: float, reach: float, *arguments: Any) -> None:
            around = centre - reach, centre + reach
            minimize_scalar(loss, bounds=around, args=arguments, options={"xatol": 0.03})

        for _ in range(1 + bool(fit.rate)):  # The rate and the shares lean on each other.
            if fit.rate:
                search(np.log(fit.rate), 0.7, _at_rate, np.exp)
            for c in self._free(fit):
                search(logit(fit.shares[c]), 2.0, partial(_at_share, c), expit)
        return fit

    def _with_enough_shapes(self, fit: CurveFit) -> CurveFit:
        while fit.shapes < min(self.most, fit.functions):
            larger = self.fitted(with_another_shape(self.data, fit))
            if self.curve.shapes is None and self.bic(larger) >= self.bic(fit):
                break
            fit = larger
        return fit

    def _on(self, fit: CurveFit, basis: Basis) -> CurveFit:
        """A shape that was asked for may have shrunk to 0 on fewer splines, where EM leaves it."""
        moved = self._with_enough_shapes(self.fitted(on_basis(self.data, fit, basis)))
        if (self.curve.shapes or 1) == 1:
            return moved
        anew = first_fit(self.data, basis, moved.shares)._replace(rate=moved.rate)
        return self.best([moved, self._with_enough_shapes(self.fitted(anew))])

    def _climbed(self, fits: list[CurveFit], larger: Iterable[Basis]) -> list[CurveFit]:
        """The best that each fit leads to, on ever larger bases."""
        best, failures = fits, 0
        for basis in larger:
            if failures == _PATIENCE or not is_sound(self.data, basis):
                break
            fits, least = [self._on(fit, basis) for fit in fits], self.bic(self.best(best))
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
        fits = list(map(self._with_fewer_shapes, self._climbed(fits, self.bases[1:])))
        if not (self.may_revert and fits[-1].shares.any()):
            return fits
        returning = self._returning(fits[-1])
        # A walk that is too smooth will be dropped, and must not take all correlation with it.
        is_better = self.bic(returning) < self.bic(fits[-1])
        if (
            self.curve.reverts
            or is_better
            or (len(fits) > 1 and _is_mere_smoothness(self.data, fits[-1], fits[0]))
        ):
            return [*fits[:-1], returning]
        return fits

    def _returning(self, fit: CurveFit) -> CurveFit:
        """A walk also stands in for shapes and for splines, which may now be needed."""
        if self.fixed_shares is None:  # One that fell to nothing as a walk would never rise again.
            fit = fit._replace(shares=np.maximum(fit.shares, _FIRST_SHARE))
        starts = (_at_rate(fit, rate / self.data.gap) for rate in _RATES[[-4, -1]])
        fit = self._with_enough_shapes(self.best(map(self.fitted, starts)))
        larger = (basis for basis in self.bases if basis.size > fit.basis.size)
        return self._with_fewer_shapes(self._climbed([self.fitted(fit)], larger)[0])

    def _with_fewer_shapes(self, fit: CurveFit) -> CurveFit:
        while self.curve.shapes is None and fit.shapes > 1:
            if self.bic(smaller := self.fitted(without_a_shape(self.data, fit))) >= self.bic(fit):
                break
            fit = smaller
        return fit

    def _clustered(self, fit: CurveFit, most: int = 4) -> CurveFit:
        evidence = evidence_of(self.data.design(fit.basis), fit)[0]
        mixtures = cautious_mixtures(evidence, most) if is_identified(evidence) else []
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

    def _with_a_doubtful_shape(self, fit: CurveFit) -> Iterator[CurveFit]:
        """One that earned much of its cost under one normal may earn all of it under a mixture.

        Without it, one shape must serve both for what parts the groups and for what blurs them.
        """
        if self.curve.shapes is None and fit.shapes < min(self.most, fit.functions):
            larger = self.fitted(with_another_shape(self.data, fit))
            gain = 2 * (larger.log_densities - fit.log_densities).sum()
            if gain > _EARNED * (self.bic(larger) - self.bic(fit) + gain):
                yield self._clustered(larger)

    def under_mixture(self, fit: CurveFit) -> CurveFit:
        base = best = self.best([self._clustered(fit), *self._with_a_doubtful_shape(fit)])
        if fit.shapes == self.most:  # A new shape must take the place of another.
            if fit.shapes == 1:
                return best
            base = self._clustered(self.fitted(without_a_shape(self.data, fit)))
        rivals = [base] if self.curve.shapes is None else []
        small = self._with_small_groups(base) if base.shapes < self.most else []
        return self.best([best, *rivals, *small])

    def with_telling_shapes(self, fit: CurveFit) -> CurveFit:
        """Beyond the usual number, while each tells groups apart in a new direction."""
        if (
            self.curve.shapes
            or fit.shapes < self.most
            or self.room == self.most
            or len(fit.parts[0]) < 4
        ):
            return fit
        best = self.best([fit, self._clustered(fit, _MANY)])
        while (told := _telling_directions(self.data, best)) and best.shapes < min(
            self.room, best.functions
        ):
            larger = self._clustered(self.fitted(with_another_shape(self.data, best)), _MANY)
            if self.bic(larger) >= self.bic(best) or _telling_directions(self.data, larger) <= told:
                break
            best = larger
        if best.shapes == fit.shapes:  # It keeps as few components as its rivals in a search have.
            return fit
        finer = [basis for basis in self.bases if basis.size > best.basis.size][:_PATIENCE]
        moved = (on_basis(self.data, best, b) for b in finer if is_sound(self.data, b))
        return self.best([best, *map(self.fitted, moved)])

    def finalists(self) -> list[CurveFit]:
        fits = self.under_one_normal()
        # The full mixed model has every shape already, and stays as other programs fit it.
        is_full = self.curve.shapes == fits[0].functions
        if is_full:
            return fits
        first, *others = map(self.under_mixture, fits)
        if (larger := self.with_telling_shapes(first)) is not first and others and others[-1].rate:
            others.append(
                self.fitted(larger._replace(shares=others[-1].shares, rate=others[-1].rate))
            )
        return [larger, *others]


class AlignedSearch(CurveSearch):
    """With each subject on its own clock. A mixture must wait, since it is of the timing too."""

    def finalists(self) -> list[CurveFit]:
        return self.under_one_normal()


def _is_mere_smoothness(data: CurveData, wandering: CurveFit, still: CurveFit) -> bool:
    """Whether wandering only stands in for more shapes than a curve may have.

    It is then smoother than a random walk, and shapes alone come about as near to each point. It
    would take some of what tells subjects apart out of their weights.
    """
    correlation, pairs = step_correlation(data, wandering)
    is_smooth = correlation > max(_SMOOTH, 3 / np.sqrt(max(pairs, 1)))
    return bool(is_smooth and (still.variances < _ABOUT_AS_NEAR**2 * wandering.variances).all())


def best_for_normal_values(search: CurveSearch, rough: bool) -> CurveFit:
    fits = search.finalists()
    fit = search.best(fits)
    if fit is not fits[0] and not fit.rate and _is_mere_smoothness(search.data, fit, fits[0]):
        fit = fits[0]
    return fit if rough else search.with_best_wandering(fit)
