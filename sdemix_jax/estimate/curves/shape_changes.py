"""Starting points for a curve of another size: other splines, or a shape more or fewer."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...base.subsampling import evenly_spaced
from ...mixture import linalg
from ...mixture.linalg import Array
from ...mixture.mixture import Parts
from ...model.processes.splines import Basis
from .reduced_rank import CurveData, CurveFit, Misfit, misfit_of, standardised

_SUSPECTS = 20  # Subjects around each of whom a small group is sought.
_FEWEST = 3.0  # Subjects in such a group.
_MOST = 0.15  # Its share of all. A larger one shows in the variance.


def one_normal_parts(d: int) -> Parts:
    return np.ones(1), np.zeros((1, d)), np.eye(d)[None]


def first_fit(data: CurveData, basis: Basis, shares: Array) -> CurveFit:
    """A flat mean, and one shape to which every function contributes."""
    coefficients = np.zeros((len(shares), basis.size, 2))
    coefficients[..., 1] = np.outer(np.sqrt(data.spreads), np.linspace(0.5, 1, basis.size))
    return CurveFit(basis, coefficients, shares, data.spreads / 4, one_normal_parts(1))


def on_basis(data: CurveData, fit: CurveFit, basis: Basis) -> CurveFit:
    """The nearest courses, by least squares at a sample of the times."""
    times = data.distinct_times[evenly_spaced(len(data.distinct_times), 1000)]
    new, old = basis.at(times), fit.basis.at(times)
    if not basis.levels:
        new, old = new - new.mean(0), old - old.mean(0)
    change = np.linalg.lstsq(new, old, rcond=None)[0]
    return fit._replace(basis=basis, coefficients=change @ fit.coefficients)


def _with_shape(fit: CurveFit, shape: Array, parts: Parts) -> CurveFit:
    added = shape.reshape(*fit.coefficients.shape[:2], 1)
    return fit._replace(coefficients=np.concatenate([fit.coefficients, added], -1), parts=parts)


def _usual_curvature(misfit: Misfit) -> Array:
    mean = misfit.curvatures.mean(0)
    return mean + np.diag(1e-6 * np.abs(np.diag(mean)) + 1e-300)


def with_another_shape(data: CurveData, fit: CurveFit) -> CurveFit:
    """Under one normal, in the direction in which subjects vary most beyond what is expected."""
    misfit = misfit_of(data, fit)
    back = linalg.invert_lower(linalg.cholesky(_usual_curvature(misfit)))
    white = misfit.slopes @ back.T
    ratios, axes = np.linalg.eigh(white.T @ white / data.n)
    shape = back.T @ axes[:, -1] * np.sqrt(max(ratios[-1] - 1, 0.1))
    return _with_shape(fit, shape, one_normal_parts(fit.shapes + 1))


def without_a_shape(data: CurveData, fit: CurveFit) -> CurveFit:
    """Under one normal, less the direction that the subjects show least."""
    grams = [each[0].sum(0)[:-1, :-1] for each in data.design(fit.basis).sums(fit.shares, fit.rate)]
    shapes = fit.coefficients[..., 1:]
    information = (linalg.transpose(shapes) @ grams @ shapes / fit.variances[:, None, None]).sum(0)
    kept = shapes @ np.linalg.eigh(information)[1][:, 1:]
    coefficients = np.concatenate([fit.coefficients[..., :1], kept], -1)
    return fit._replace(coefficients=coefficients, parts=one_normal_parts(fit.shapes - 1))


def strains(misfit: Misfit) -> Float[Array, " n"]:
    """How badly each subject fits."""
    return (misfit.slopes * np.linalg.solve(_usual_curvature(misfit), misfit.slopes.T).T).sum(1)


class SmallGroup(NamedTuple):
    members: Float[Array, " some"]  # The probability that each subject is one.
    weight: float
    offset: Float[Array, " mK"]  # Of its coefficients from those of the rest.
    gain: float  # In log-likelihood.


def small_group(misfit: Misfit, n: int) -> SmallGroup:
    """Among n subjects, of whom those that are left out of the `misfit` are no members.

    A few subjects add little variance, so one normal can miss their shape. It is sought by EM over
    the group's weight and its offset from the rest, from each of the subjects that fit worst.
    """
    slopes, size, usual = misfit.slopes, len(misfit.slopes), _usual_curvature(misfit)
    flat = misfit.curvatures.reshape(size, -1)
    members = 1.0 * np.equal.outer(np.argsort(-strains(misfit))[:_SUSPECTS], np.arange(size))
    for _ in range(8):
        weights = np.clip(members.sum(1) / n, _FEWEST / n, 0.5)[:, None]
        pooled = (members @ flat).reshape(-1, *usual.shape) + 0.5 * usual
        offsets = np.linalg.solve(pooled, (members @ slopes)[..., None])[..., 0]
        squares = linalg.outer(offsets, offsets).reshape(len(offsets), -1)
        inside = np.log(weights) + offsets @ slopes.T - 0.5 * squares @ flat.T
        each = np.logaddexp(inside, np.log1p(-weights))
        members = np.exp(inside - each)
    is_small = (members.sum(1) >= _FEWEST - 0.5) & (members.sum(1) <= _MOST * n)
    gains = np.where(is_small, each.sum(1) + (n - size) * np.log1p(-weights[:, 0]), -np.inf)
    best = gains.argmax()
    return SmallGroup(members[best], weights[best, 0], offsets[best], float(gains[best]))


def with_small_group(data: CurveData, fit: CurveFit) -> tuple[CurveFit, float]:
    """With a new component along a new shape, and the log-likelihood that this gains at once."""
    misfit, (shares, means, covariances) = misfit_of(data, fit), fit.parts
    members, weight, offset, gain = small_group(misfit, data.n)
    order = np.r_[: len(shares), np.bincount(misfit.labels, members).argmax()]
    means = np.column_stack([means[order], np.arange(len(order)) == len(shares)])
    covariances = np.pad(covariances[order], [(0, 0), (0, 1), (0, 1)])
    covariances[:, -1, -1] = 0.1**2
    parts = np.r_[shares * (1 - weight), weight], means, covariances
    return standardised(_with_shape(fit, offset, parts)), gain
