"""A common clock, and σ = 0."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats as scipy_stats

import sdemix_jax as sm
from sdemix_jax.marginal.model_likelihood import likelihood_of
from sdemix_jax.model.parameters import effect
from sdemix_jax.model.specification import specified_model
from tests.cases import mentions

LINES = ["start", "drift"]
CROSSING = sm.Mixture([0.5, 0.5], [[12, 1], [22, -1]], [np.diag([4, 0.2])] * 2)


def lines(times, n, seed=0, **options):
    return sm.simulate(
        sm.sdes.brownian(0.5), CROSSING, times, None, n, seed, random=LINES, **options
    )


def entering(n):
    return [np.arange(i % 4, 6.0) for i in range(n)]


@pytest.mark.parametrize("sigma", [0.4, 0])
@pytest.mark.parametrize("method", ["exact", "filter"])
def test_a_late_path_has_the_density_of_its_unseen_start(sigma, method):
    paths = lines(entering(8), 8, noise=1.0, origin=0)
    sde = sm.sdes.ornstein_uhlenbeck(sigma, rate=0.3)
    stats = sm.statistics(sde, paths, method, 1.0, random=["start", "input"], origin=-1)
    mean, covariance, expected = np.array([15, 4]), np.array([[9, 1], [1, 2]]), []
    for t, x in zip(paths.times, paths.values, strict=True):
        decay = np.exp(-0.3 * (t + 1))
        design = np.c_[decay, (1 - decay) / 0.3]
        walk = (np.exp(-0.3 * abs(t - t[:, None])) - np.outer(decay, decay)) * sigma**2 / 0.6
        whole = design @ covariance @ design.T + walk + np.eye(len(t))
        expected.append(scipy_stats.multivariate_normal(design @ mean, whole).logpdf(x))
    found = sm.log_likelihood(sm.Mixture([1], [mean], [covariance]), stats)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.slow
def test_a_late_nonlinear_path_is_linearised_near_its_own_start(monkeypatch):
    truth, shared = sm.Mixture([1], [0.0], [0.8**2]), {"log_rate": 0.0, "log_capacity": np.log(20)}
    times, sde = [np.arange(i % 3, 5.0) for i in range(30)], sm.sdes.logistic(0.05)
    paths = sm.simulate(
        sde, truth, times, None, 30, random="start", shared=shared, noise=0.05, origin=0
    )
    model = replace(specified_model(sde, (), "filter", 0.05, "start"), origin=0.0, substep=0.1)

    def errors():
        """Of each path's density at its true start."""
        late = likelihood_of(model.fixed({effect(k): v for k, v in shared.items()}), paths)
        return np.abs(late.log_density(late.parameters_at(paths.effects[:, None])[:, 0]) - expected)

    rng, expected = np.random.default_rng(0), []
    for start, t, y in zip(
        paths.effects[:, 0], paths.times, map(np.log, paths.values), strict=True
    ):
        z, now, total = np.full(4000, start), 0.0, 0.0
        for time, value in zip(t, y, strict=True):  # A particle filter.
            for _ in range(round(100 * (time - now))):
                z += 0.01 * (1 - np.exp(z) / 20 - 0.05**2 / 2) + 0.005 * rng.normal(size=len(z))
            weights, now = scipy_stats.norm.pdf(value, z, 0.05), time
            total += np.log(weights.mean()) - value
            z = rng.choice(z, len(z), p=weights / weights.sum())
        expected.append(total)
    near = errors().mean()
    monkeypatch.setattr("sdemix_jax.marginal.sigma_point_block._PASSES", 0)
    assert near < 0.1 < 1 < errors().mean()


def test_estimates_hold_at_the_origin_and_simulation_begins_there():
    paths = lines(entering(1500), 1500, noise=1.0, origin=0)
    stats = sm.statistics(sm.sdes.brownian(), paths, noise="estimate", random=LINES, origin=0)
    assert stats.sde.parameters == pytest.approx({"sigma": 0.5, "noise": 1.0}, abs=0.12)
    np.testing.assert_allclose(sm.fit_mle(stats, 2).mixture.means, CROSSING.means, atol=0.3)
    own = sm.statistics(sm.sdes.brownian(), paths, "exact", "estimate", random=LINES)
    assert sm.fit_mle(own, 2).mixture.means[0, 0] > 13


@pytest.mark.parametrize(
    "sde", [sm.sdes.brownian(0), pytest.param(sm.sdes.mean_reverting(0), marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_with_no_wandering_the_noise_is_estimated_and_crossings_are_exact(sde):
    effects = {"brownian": [0, 1], "mean_reverting": [0, 10, -2]}[sde.core.process.name]
    random = ["start", *sde.names]
    truth = sm.Mixture([1], [effects], [0.01 * np.eye(len(effects))])
    paths = sm.simulate(sde, truth, np.arange(6.0), None, 60, noise=0.02, random=random)
    stats = sm.statistics(sde, paths, random=random)
    assert stats.sde.parameters == pytest.approx({"sigma": 0, "noise": 0.02}, abs=0.003)
    start, *rest = paths.effects.T
    expected = (7 - start) / rest[0]
    if len(rest) == 2:
        expected = np.log((rest[0] - start) / (rest[0] - 7)) / np.exp(rest[1])
    found = sm.fit_mle(stats, 1).time_to(7, horizon=12, draws=200)["estimate"].to_numpy(float)
    assert np.median(np.abs(found / expected - 1)) < 0.02


@pytest.fixture(scope="module", params=["exact", "euler"])
def together(request):
    noise = 1.0 * (request.param == "exact")
    paths = lines(np.arange(11.0), 300, noise=noise)
    stats = sm.statistics(sm.sdes.brownian(), paths, request.param, noise, random=LINES)
    return sm.fit_mle(stats, 2), noise


def test_new_subjects_that_come_late_are_put_on_the_clock(together):
    fit, noise = together
    new = lines([8.0, 9.0], 3000, seed=1, noise=noise, origin=0)
    stated = fit.groups(new)[1].to_numpy()
    bins = pd.Series(stated - (new.components == 0)).groupby(stated // 0.2)
    assert (bins.mean().abs() < 0.02 + 3 * bins.sem()).all()  # The fit has an error of its own.
    with pytest.warns(sm.SdemixWarning, match="on another clock"):
        own = sm.statistics(fit.stats.sde, new, fit.stats.sde.core.method, noise)
        assert (fit.groups(own)[1].round() == (new.components == 0)).mean() < 0.6
    rises = fit.predict(x0=22, t0=9, times=[9, 10])["estimate"].diff().iloc[-1]
    assert rises == pytest.approx(1, abs=0.4)


@pytest.mark.slow
def test_a_clock_from_each_first_point_is_kept_if_it_was_asked_for(tmp_path):
    paths = lines(np.arange(6.0), 100, noise=1.0)
    stats = sm.statistics(sm.sdes.brownian(0.5), paths, "exact", 1.0, random=LINES, origin="first")
    sm.fit_mle(stats, 2).save(tmp_path / "fit.nc")
    fit, later = (
        sm.load(tmp_path / "fit.nc"),
        sm.Paths.from_arrays(np.arange(4.0, 10), paths.values),
    )
    np.testing.assert_allclose(fit.groups(later), fit.groups(), atol=1e-9)


def test_new_subjects_outside_the_clock_are_warned_of(together):
    fit = together[0]
    for times, text in (([-2.0, 0], "came earlier"), ([50.0, 51], "had ended before")):
        with pytest.warns(sm.SdemixWarning, match=text):
            fit.groups(sm.Paths.from_arrays(times, [[12, 13]]))


def test_dates_are_one_clock_across_files():
    def dated(paths):
        frame = paths.to_frame()
        return sm.read_paths(
            frame.assign(time=pd.Timestamp("2024-03-01") + pd.to_timedelta(frame["time"], "D"))
        )

    paths, new = lines(entering(100), 100, noise=1.0, origin=-2), lines([4.0, 5], 20, 1, origin=-2)
    fits = [
        sm.fit_mle(
            sm.statistics(sm.sdes.brownian(), data, noise=1.0, random=LINES, origin=origin), 2
        )
        for data, origin in ((paths, -2), (dated(paths), "2024-02-28"))
    ]
    np.testing.assert_allclose(fits[0].memberships(new), fits[1].memberships(dated(new)), atol=1e-6)
    again = [
        sm.statistics(f.stats.sde, p, noise=1.0)
        for f, p in zip(fits, (new, dated(new)), strict=True)
    ]
    np.testing.assert_allclose(again[0].u, again[1].u, 1e-6)
    assert mentions(repr(fits[1]).splitlines(), "one clock from 2024-02-28")
    with pytest.raises(ValueError, match="origin, time -2, is after the first point"):
        fits[0].groups(sm.Paths.from_arrays([-3.0, 0], [[12, 13]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"origin": 0.5, "random": LINES},
            r"origin, time 0.5, is after the first point of 2 subjects \('0', '4",
        ),
        ({"origin": 0}, r"takes each first value as given. Pass random=\['drift', 'start'\]"),
        ({"origin": "last", "random": LINES}, "must be 'first', or a number"),
        ({"origin": np.nan, "random": LINES}, "must be 'first', or a number"),
    ],
)
def test_bad_origins_are_refused_with_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        sm.statistics(sm.sdes.brownian(), lines(entering(8), 8), **options)


@pytest.mark.slow
def test_paths_that_wander_against_a_sigma_of_0_get_a_wide_noise_and_a_warning(simulated):
    stats = sm.statistics(sm.sdes.ornstein_uhlenbeck(0), simulated)
    assert 0.1 < stats.sde.parameters["noise"] < 0.2 and mentions(stats.warnings, "correlate")
