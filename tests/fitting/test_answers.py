import numpy as np
import pandas as pd
import pytest
from scipy import stats as distributions

import sdemix_jax as sm
from sdemix_jax.data.subsets import take
from tests.cases import OU, TWO_GROUPS, sample


def true_posterior(stats):
    """Memberships, means and variances under the true mixture, for one effect."""
    u, v, omega = stats.u, stats.v[:, 0], TWO_GROUPS.covariances[:, 0, 0]
    shares = TWO_GROUPS.weights * distributions.norm.pdf(
        u / v, TWO_GROUPS.means.T, np.sqrt(omega + 1 / v)
    )
    return (
        shares / shares.sum(1, keepdims=True),
        (u + TWO_GROUPS.means.T / omega) / (v + 1 / omega),
        1 / (v + 1 / omega),
    )


def test_the_summary_brackets_the_truth(fit):
    table, truth = fit.summary(level=0.999), [0.6, 0, 0.3, 0.4, 2, 0.3]
    assert (table["lower"] < truth).all() and (table["upper"] > truth).all()
    assert (table["upper"] - table["lower"]).max() < 0.5 and not table["note"].any()
    assert "<table" in fit._repr_html_() and "100 subjects" in repr(fit)


def test_memberships_and_effects_are_near_those_of_the_true_mixture(fit):
    shares, means, variances = true_posterior(fit.stats)
    memberships, effects = fit.memberships(), fit.effects()
    assert memberships.index[3] == "007" and list(memberships.columns) == [1, 2]
    assert np.abs(memberships - shares).mean(axis=None) < 0.01
    assert np.median(np.abs(effects["estimate"] - (shares * means).sum(1))) < 0.03
    width = (effects["upper"] - effects["lower"]).median()
    assert width == pytest.approx(2 * 1.96 * np.sqrt(variances[0, 0]), rel=0.06)
    np.testing.assert_allclose(effects["raw"], fit.stats.u[:, 0] / fit.stats.v[:, 0, 0])
    assert np.abs(fit.same_component() - shares @ shares.T).mean(axis=None) < 0.04


def test_new_subjects_need_no_refit(fit):
    same = take(fit.stats.paths, [5, 9])
    pd.testing.assert_frame_equal(fit.memberships(same), fit.memberships().iloc[[5, 9]])
    pd.testing.assert_frame_equal(fit.effects(same), fit.effects().iloc[[5, 9]], atol=1e-5)
    np.testing.assert_allclose(
        fit.predict(same, horizon=1), fit.predict(same.subjects, horizon=1), 1e-12
    )
    with pytest.warns(sm.SdemixWarning, match="were reduced with"):
        fit.memberships(sm.statistics(OU, same))
    unseen = sm.Statistics([0.0], [0.0])
    assert fit.memberships(unseen).iloc[0, 0] == pytest.approx(fit.summary().iloc[0, 0], abs=0.01)
    assert fit.effects(unseen)["raw"].iloc[0] is pd.NA


def test_the_density_integrates_to_one_and_its_band_holds_the_truth(fit):
    table = fit.density(level=0.999)
    assert np.trapezoid(table["estimate"], table.index) == pytest.approx(1, abs=0.01)
    peaks, truth = (
        fit.density([0.0, 2.0], level=0.999),
        TWO_GROUPS.weights / np.sqrt(2 * np.pi * 0.09),
    )
    assert ((peaks["lower"] < truth) & (truth < peaks["upper"])).all()


def test_a_forecast_has_the_closed_form_of_the_process(fit):
    band = fit.predict("007", [5.0], draws=20_000).iloc[0]
    effect, decay = fit.effects().loc["007"].iloc[0], np.exp(-1)
    sigma, last = fit.stats.sde.parameters["sigma"], fit.stats.paths.values[3][-1]
    variance = (
        sigma**2 * (1 - decay**2) / 2
        + ((effect["upper"] - effect["lower"]) / 3.92 * (1 - decay)) ** 2
    )
    expected = (
        last * decay
        + effect["estimate"] * (1 - decay)
        + np.array([0, -1.96, 1.96]) * np.sqrt(variance)
    )
    np.testing.assert_allclose(band, expected, atol=0.015)


def test_new_and_replicated_subjects_span_both_groups(fit):
    new = fit.predict(x0=0.0, times=[4]).iloc[-1]
    replicated = fit.predict("007", replicate=True).iloc[-1]
    for band in (new, replicated):
        np.testing.assert_allclose(band[["lower", "upper"]], [-0.63, 2.52], atol=0.25)
    assert fit.predict(["007", "NA"], horizon=1, paths=True, draws=7).shape == (40, 7)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_forecast_bands_cover_the_future_and_would_not_without_the_noise(noise):
    paths = sm.simulate(OU, TWO_GROUPS, np.linspace(0, 5, 26), 0.0, 2000, 0, noise=noise)
    seen = sm.Paths.from_arrays(paths.times[0][:-2], np.array(paths.values)[:, :-2])
    fit, future = (
        sm.fit_mle(sm.statistics(OU, seen, "exact", noise), 2),
        np.array(paths.values)[:, -1],
    )

    def coverage():
        band = fit.predict(times=[5.0], draws=500)
        return ((band["lower"] < future) & (future < band["upper"])).mean()

    assert 0.93 < coverage() < 0.97
    if noise:
        fit.stats.sde.core = fit.stats.sde.core.with_noise(0.0)
        assert coverage() < 0.8


def test_two_subjects_leave_the_number_open_and_the_fit_says_so():
    with pytest.warns(sm.SdemixWarning, match="cannot tell how many"):
        fit = sm.fit_ttmcmc(sm.Statistics([1.0, 5.0], [2.0, 3.0]), draws=2000)
    assert "most probably" not in repr(fit)


def test_overlapping_components_are_flagged():
    stats = sample(sm.Mixture([0.5, 0.5], [0, 1], [1, 1]), 100, 0)
    with pytest.warns(sm.SdemixWarning, match="labels cannot be trusted"):
        assert "overlaps" in set(sm.fit_ttmcmc(stats, draws=1000).summary(2)["note"])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda fit: fit.predict("nobody"), "no subject 'nobody'"),
        (lambda fit: fit.predict("007", [1.0]), "before the last point"),
        (lambda fit: fit.predict(times=[6, 5]), "increasing"),
        (lambda fit: fit.summary(25), "components"),
        (lambda fit: fit.effects(level=95), "`level`"),
        (lambda fit: fit.density(effects="x"), "'input'"),
    ],
)
def test_bad_questions_get_clear_errors(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)
