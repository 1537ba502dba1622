"""A fitted curve in the form that a model holds."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ...mixture import linalg
from ...mixture.linalg import Array
from ...mixture.mixture import Parts
from ...model.model import Model, curve_of
from ...model.parameters import LOG_NOISE, SIGMA, Name
from ...model.processes.curve import LOG_RATE, MEAN_SPLINES, SHAPE_SPLINES
from ...model.processes.splines import Courses
from .reduced_rank import CurveData, CurveFit, expectation_of
from .shape_changes import one_normal_parts


def _principal_shapes(data: CurveData, fit: CurveFit) -> Float[Array, "m K d"]:
    """The same span, with weights that are uncorrelated, of falling variance, and in the unit of
    the first marker: over the data, the shapes are orthogonal with a root mean square of 1.

    Each is signed so that more of it means higher values, late ones above all.
    """
    roots, leanings, (begin, end) = [], [], fit.basis.ends
    for marker, spread in zip(data.markers, data.spreads, strict=True):
        functions = fit.basis.at(marker.times, own=marker.own) - (
            0 if fit.basis.levels else fit.basis.at(begin)
        )
        gram = functions.T @ functions / len(functions) * data.spreads[0] / spread
        roots.append(np.linalg.cholesky(gram / len(data.markers)).T)
        leanings.append((1 + (marker.times - begin) / (end - begin)) @ functions)
    scaled = np.array(roots) @ fit.coefficients[..., 1:]
    axes = np.linalg.svd(scaled.reshape(-1, fit.shapes), full_matrices=False)[0]
    shapes = np.linalg.solve(roots, axes.reshape(scaled.shape))
    return shapes * np.where(leanings[0] @ shapes[0] < 0, -1, 1)


def _bending(data: CurveData, fit: CurveFit) -> Float[Array, "2 m"]:
    """The mean square change of the slopes in a unit of time, in each half of the data.

    Each quarter counts the subjects seen across its middle: the others' courses are guesses there.
    """
    times = np.linspace(*fit.basis.ends, 5)
    splines = fit.basis.splines
    slopes = fit.basis.at(times, slope=True)[:, :splines] @ fit.coefficients[:, :splines]
    expected = expectation_of(
        data, fit._replace(parts=one_normal_parts(fit.shapes)) if data.timing.words else fit
    )
    middles = (times[:-1, None] + times[1:, None]) / 2
    seen = ((data.first_times <= middles) & (middles <= data.last_times)) + 1e-9
    moments = np.tensordot(seen / seen.sum(1, keepdims=True), expected.moments(), 1)
    steps = np.diff(slopes, axis=1)
    changes = np.einsum("mqa,qab,mqb->mq", steps, moments, steps) / (times[1] - times[0])
    return linalg.transpose(changes.reshape(-1, 2, 2).mean(-1))


def _population(fit: CurveFit, shapes: Float[Array, "m K d"]) -> Parts:
    """Of the weights of these shapes, and of the timing."""
    (weights, means, covariances), d = fit.parts, fit.shapes
    change = np.eye(means.shape[1])
    change[:d, :d] = np.linalg.lstsq(
        shapes.reshape(-1, d), fit.coefficients[..., 1:].reshape(-1, d)
    )[0]
    return weights, means @ change.T, change @ covariances @ change.T


def with_learned(model: Model, data: CurveData, fit: CurveFit) -> Model:
    """σ and the noise stay open if they were fitted to pseudo-observations, or as if shared."""
    mean = fit.coefficients[..., :1].copy()
    if fit.basis.levels:  # B-splines sum to 1.
        mean[:, : fit.basis.splines] += data.centres[:, None, None]
    coefficients = np.concatenate([mean, _principal_shapes(data, fit)], -1)
    sigmas = np.sqrt(fit.variances * fit.shares / data.gap)
    wandering = sigmas / sigmas.max() if sigmas.any() else np.ones(len(sigmas))
    curve = curve_of(model).with_courses(
        Courses(fit.basis, coefficients, _bending(data, fit)),
        wandering,
        bool(fit.rate),
        data.timing.centre,
    )
    splines: dict[Name, Array] = {
        MEAN_SPLINES: coefficients[..., 0],
        SHAPE_SPLINES: coefficients[..., 1:],
    }
    splines |= {LOG_RATE: np.log(fit.rate)} if fit.rate else {}
    if data.timing.words:
        model = replace(model, learned_population=_population(fit, coefficients[..., 1:]))
    model, noise = (
        model.with_process(curve).estimated(splines),
        np.sqrt(fit.variances * (1 - fit.shares)),
    )
    if LOG_NOISE in model.parameters.random and len(noise) > 1 and noise.all():
        model = model.with_noise(noise / noise.max())
    found = {SIGMA: sigmas.max(), **dict(zip(model.noises, noise, strict=True))}
    if model.extras or model.values_need_sites:
        found = {} if sigmas.any() else {SIGMA: 0.0}
    return model.estimated({name: found[name] for name in model.parameters.open if name in found})
