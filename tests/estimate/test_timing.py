"""Curves on each subject's own clock, against dense grids and the truth."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy import stats as scipy_stats
from scipy.interpolate import BSpline

import sdemix_jax as sm
from benchmarks.bent_designs import Design, fixed, step
from benchmarks.timing_designs import DESIGNS
from sdemix_jax.model.processes.splines import Basis, Pieces

curve = sm.sdes.curve
ONSETS = DESIGNS["Groups that differ only in onset"]


def decline(t, g, rng):
    return rng.normal(20, 1) - 8 * step(t, rng.normal(6, 2), 0.6)


DECLINE = Design(100, (1,), fixed(*range(10)), decline, 0.5)


@pytest.fixture(scope="module")
def stats():
    return sm.statistics(curve(timing="shift", shapes=1, sigma=0), DECLINE.draw(0)[0])


def on_a_grid(stats, t, x, mean, covariance):
    """The log density of one path, and the grid of shifts with its posterior weights."""
    courses, shifts = stats.sde.core.process.courses, mean[1] + np.linspace(-15, 15, 1201)
    slope = covariance[0, 1] / covariance[1, 1]
    variance, logs = covariance[0, 0] - slope * covariance[0, 1], []
    for shift in shifts:
        usual, shape = courses.columns(t - shift)[:, 0].T
        spread = variance * np.outer(shape, shape) + stats.sde.parameters["noise"] ** 2 * np.eye(
            len(t)
        )
        centre = usual + shape * (mean[0] + slope * (shift - mean[1]))
        logs.append(scipy_stats.multivariate_normal.logpdf(x, centre, spread))
    logs += scipy_stats.norm.logpdf(shifts, mean[1], covariance[1, 1] ** 0.5) + np.log(0.025)
    return special.logsumexp(logs), shifts, special.softmax(logs)


@pytest.mark.parametrize("period", [None, 2.5])
@pytest.mark.parametrize("degree", [1, 3])
def test_polynomial_pieces_are_the_splines_and_go_on_straight(degree, period):
    basis, rng = (
        Basis((0.0, 4.0), (1.0, 2.5), degree, period, 2 * bool(period), True),
        np.random.default_rng(0),
    )
    coefficients, (times, own) = rng.normal(size=(basis.size, 2)), rng.uniform(-2, 6, (2, 50))
    found = Pieces.of(basis, coefficients).at(times, own).T
    np.testing.assert_allclose(found, basis.at(times, own=own) @ coefficients, atol=1e-10)
    if not period:
        knots = [0] * degree + [0, 1, 2.5, 4] + [4] * degree
        inside = (own > 0) & (own < 4)
        np.testing.assert_allclose(found[inside], BSpline(knots, coefficients, degree)(own[inside]))


def test_a_shift_that_is_bounded_on_one_side_has_the_likelihood_of_a_dense_grid(stats):
    mean, covariance = np.array([0.3, 0.5]), np.array([[1.2, 0.6], [0.6, 5.0]])
    t, noise = np.arange(10.0), np.random.default_rng(1).normal(0, 0.5, 10)
    rows = [
        (t, 20 + noise),
        (t[:4], 20 + noise[:4]),
        (t[7:], 12 + noise[7:]),
        (t, stats.paths.values[0]),
    ]
    new = sm.statistics(stats.sde, sm.Paths.from_arrays(*zip(*rows, strict=True)), checks=False)
    expected = [on_a_grid(stats, *row, mean, covariance)[0] for row in rows]
    for exact, tolerance in ((True, 0.01), (False, 0.05)):
        found = sm.log_likelihood(sm.Mixture([1], [mean], [covariance]), new, exact=exact)
        np.testing.assert_allclose(found, expected, atol=tolerance)


def test_the_spread_of_the_shifts_is_found_and_a_new_subject_gets_its_own(stats):
    fit = sm.fit_mle(stats, 1)
    mean, covariance = fit.mixture.means[0], fit.mixture.covariances[0]
    assert stats.names == ("shape1", "shift")
    assert covariance[1, 1] ** 0.5 == pytest.approx(2, rel=0.15)
    assert stats.sde.parameters["noise"] == pytest.approx(0.5, rel=0.08)
    t, never = np.arange(8.0), np.full(8, 20.0)
    found = fit.effects(sm.Paths.from_arrays(t, [never])).loc[(0, "shift")]
    _, shifts, weights = on_a_grid(stats, t, never, mean, covariance)
    expected = np.interp([0.5, 0.025, 0.975], weights.cumsum(), shifts)
    np.testing.assert_allclose(
        found[["estimate", "lower", "upper"]].astype(float), expected, atol=0.5
    )


@pytest.mark.parametrize("options", [{}, {"knots": [], "degree": 1}])
def test_a_shift_along_a_straight_line_is_refused(options):
    lines = DECLINE._replace(course=lambda t, g, rng: rng.normal(5, 2) + t).draw(0)[0]
    with pytest.raises(ValueError, match="cannot be told from a level"):
        sm.statistics(curve(timing="shift", **options), lines)


@pytest.mark.parametrize("timing", ["pace", ["shift", "shift"], "phase", True])
def test_an_unknown_timing_is_refused(timing):
    with pytest.raises(ValueError, match="must be 'shift', or 'shift' and 'pace'"):
        curve(timing=timing)


@pytest.mark.slow
def test_groups_that_differ_in_timing_alone_are_told_so_or_ignored():
    paths = ONSETS.draw(0)[0]
    fit = sm.fit(paths, tolerance=0.02)
    assert fit.group_probabilities.idxmax() == 2
    delay = re.search(r"the same decline as group \d, (\d+) units of 'time' later", repr(fit))
    assert abs(int(delay[1]) - 14) <= 1
    assert sm.fit(paths, ignore="timing", tolerance=0.02).group_probabilities.idxmax() == 1


@pytest.mark.slow
def test_a_typical_path_keeps_the_peak_that_every_member_has():
    flares = DESIGNS["Low or high flares, at any time"]._replace(shares=(1,))
    fit = sm.fit_mle(sm.statistics(curve(timing="shift"), flares.draw(0)[0]), 1)
    assert fit.trajectories()["estimate"].max() == pytest.approx(9, abs=0.3)
    lines = sm.plots.paths(fit, aligned=True).collections[0].get_segments()
    assert np.std([t[x.argmax()] for t, x in map(np.transpose, lines)]) < 0.8


@pytest.mark.slow
def test_markers_share_one_timing_and_counts_can_have_one():
    rng, t = np.random.default_rng(0), np.arange(10.0)
    shifts = rng.normal(0, 1.5, (120, 1))
    course = step(t, 5 + shifts, 0.7)
    both = np.stack([10 - 4 * course, 3 * course], -1) + rng.normal(0, 0.5, (120, 10, 2))
    markers = sm.Paths.from_arrays(t, both + rng.normal(0, 1, (120, 1, 1)), coordinates=["a", "b"])
    counts = sm.Paths.from_arrays(t, rng.poisson(np.exp(rng.normal(0, 0.3, (120, 1)) + 3 * course)))
    for paths, family in ((markers, None), (counts, "poisson")):
        stats = sm.statistics(curve(timing="shift", shapes=1, sigma=0), paths, family=family)
        found = sm.fit_mle(stats, 1).effects()["estimate"].xs("shift", level=1)
        assert np.std(found - shifts[:, 0]) < 0.4


def test_the_girls_of_berkeley_grow_as_sitar_has_them(shared):
    entries = json.loads((shared / "reference/models.json").read_text())
    (expected,) = (entry for entry in entries if entry.get("panel") == "heights")
    girls = pd.read_csv(shared / "data/panels/heights.csv").query("sex == 'F' and time >= 8")
    sde = curve(timing=["shift", "pace"], shapes=1, sigma=0)
    fit = sm.fit_mle(sm.statistics(sde, sm.read_paths(girls, value="value"), checks=False), 1)
    sds = np.sqrt(np.diag(fit.mixture.covariances[0]))
    np.testing.assert_allclose(
        sds, [expected[f"sd_{x}"] for x in ("level", "shift", "log_pace")], 0.15
    )
    ages = np.arange(9, 16, 0.02)
    speeds = np.diff(fit.trajectories(times=ages)["estimate"]) / 0.02
    assert ages[speeds.argmax()] == pytest.approx(expected["age_at_peak"], abs=0.2)


@pytest.mark.slow
def test_a_given_sigma_is_kept():
    stats = sm.statistics(
        curve([4, 6], shapes=1, timing="shift", sigma=0.2), DECLINE.draw(0, 40)[0]
    )
    assert stats.sde.parameters["sigma"] == 0.2


@pytest.mark.slow
def test_a_marker_that_tells_groups_apart_does_not_shift_them():
    rng, t = np.random.default_rng(0), np.arange(10.0)
    shifts, groups = rng.normal(0, 1, (40, 1)), np.arange(40)[:, None] % 2
    first = (
        rng.normal(20, 1, (40, 1)) - 8 * step(t, 4.5 + shifts, 0.6) + rng.normal(0, 0.4, (40, 10))
    )
    both = np.stack([first, rng.normal(0.1 * groups, 0.005, (40, 10))], -1)
    stats = sm.statistics(
        curve(timing="shift", sigma=0), sm.Paths.from_arrays(t, both, coordinates=["a", "b"])
    )
    found = sm.fit_mle(stats, 1).effects()["estimate"].xs("shift", level=1)
    assert np.corrcoef(found, shifts[:, 0])[0, 1] > 0.95


@pytest.mark.slow
def test_a_curve_from_a_sample_places_all_subjects():
    stats = sm.statistics(curve(timing="shift", sigma=0), DECLINE.draw(2, 1000)[0])
    assert stats.sde.parameters["noise"] == pytest.approx(0.5, rel=0.03)
    assert sm.fit_mle(stats, 1).mixture.covariances[0, -1, -1] == pytest.approx(4, rel=0.15)


def long_series(n, seed, points=60):
    rng, t = np.random.default_rng(seed), np.arange(float(points))
    covariance = np.exp(-0.2 * np.abs(t[:, None] - t)) + 0.09 * np.eye(points)
    errors = rng.multivariate_normal(np.zeros(points), covariance, n)
    return sm.Paths.from_arrays(t, rng.normal(0, 3, (n, 1)) + 4 * np.sin(t / 6) + errors)


@pytest.mark.slow
def test_wandering_that_returns_is_found_and_has_the_dense_likelihood():
    paths = long_series(60, 0)
    stats = sm.statistics(curve(), paths)
    found, t = stats.sde.parameters, paths.times[0]
    assert not stats.warnings
    rate, d = np.exp(found["log_rate"]), len(stats.names)
    assert (d, rate, found["noise"]) == pytest.approx((1, 0.2, 0.3), rel=0.25)
    usual, shape = stats.sde.core.process.courses.columns(t)[:, 0].T
    spread = found["sigma"] ** 2 / (2 * rate) * np.exp(-rate * np.abs(t[:, None] - t))
    spread += 9 * np.outer(shape, shape) + found["noise"] ** 2 * np.eye(len(t))
    expected = scipy_stats.multivariate_normal.logpdf(np.array(paths.values), usual, spread)
    np.testing.assert_allclose(sm.log_likelihood(sm.Mixture([1], [0.0], [9.0]), stats), expected)


def test_common_times_change_nothing_but_the_cost():
    paths = long_series(30, 1, 24)
    nudged = replace(paths, times=(paths.times[0] + 1e-9 * (np.arange(24) == 5), *paths.times[1:]))
    sde = curve([6, 12, 18], shapes=1, reverts=True)
    first, second = (
        sm.statistics(sde, each, checks=False).sde.parameters for each in (paths, nudged)
    )
    assert first == pytest.approx(second, rel=1e-4)
