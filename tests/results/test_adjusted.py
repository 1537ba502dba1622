"""What an adjusted fit answers: forecasts, trajectories, crossings, and the command."""

import json

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks.interval_designs import LINE, sexes, treated
from benchmarks.short_designs import NOISY
from sdemix_jax import cli
from tests.cases import mentions

ADJUST = {"value": ["on_drug"], "slope": ["arm"]}


def cohort(seed, n=200):
    """Arm b rises by 2 more in each unit of time."""
    frame = treated(seed, n=n)
    frame["arm"] = np.where(frame["subject"] % 2, "b", "a")
    frame["value"] += 2 * (frame["subject"] % 2) * frame["time"]
    return frame


def read(frame):
    return sm.Paths.from_frame(frame, value="value", covariates="arm", varying="on_drug")


@pytest.fixture(scope="module")
def adjusted():
    options = NOISY | {"random": ["start"], "adjust": ADJUST}
    stats = sm.statistics(sm.sdes.brownian(), read(cohort(0)), **options)
    return sm.fit_ttmcmc(stats, chains=1, draws=300)


def test_a_forecast_keeps_the_last_covariates_unless_others_are_given(adjusted):
    frame = cohort(1, 600)
    last = frame.query("time == 7").set_index("subject")
    unchanged = last["on_drug"] == frame.query("time == 5").set_index("subject")["on_drug"]
    seen = read(frame.query("time <= 5"))

    def held(who, **options):
        band = adjusted.predict(seen, [7], level=0.8, draws=300, **options).droplevel("time")
        return ((band["lower"] < last["value"]) & (last["value"] < band["upper"]))[who].mean()

    assert 0.74 < held(unchanged) < 0.86 and held(~unchanged) < 0.1
    assert 0.73 < held(last["on_drug"] == 1, covariates={"on_drug": 1}) < 0.87
    steps = adjusted.predict(0, [8, 8.001, 8.002], covariates={"on_drug": [0, 1, 0]}, draws=20_000)
    np.testing.assert_allclose(np.diff(steps["estimate"]), [-15, 15], atol=1)


def test_trajectories_hold_at_the_means_or_where_asked(adjusted):
    def line(**covariates):
        table = adjusted.trajectories([0, 6], covariates=covariates, draws=20_000)
        return table["estimate"].to_numpy()

    np.testing.assert_allclose(line(on_drug=0, arm="a"), [150, 153], atol=1.5)
    np.testing.assert_allclose(line(on_drug=[0, 1], arm="b"), [150, 150], atol=1.5)
    share = cohort(0)["on_drug"].mean()
    np.testing.assert_allclose(line(), np.array([150, 159]) - 15 * share, atol=1.5)


def test_an_unseen_subject_sets_out_from_its_value_under_its_covariates(adjusted):
    # At the average of `on_drug`, 135 is low, and about 2 of that is taken for noise.
    for covariates, expected in (({"on_drug": 1, "arm": "a"}, 137), ({"arm": "b"}, 147)):
        band = adjusted.predict(x0=135, times=[4], covariates=covariates)
        assert band["estimate"].item() == pytest.approx(expected, abs=1)


def test_crossing_times_follow_the_covariates(adjusted):
    frame = pd.DataFrame({"subject": list("uuvvww"), "time": [6, 7] * 3, "value": 160})
    new = read(frame.assign(arm=list("aabbbb"), on_drug=[0, 0, 0, 0, 1, 1]))
    found = adjusted.time_to(175, new, horizon=60, level=0.5)["estimate"].astype(float) - 7
    middle = adjusted.predict(new, [7.001], draws=8000)["estimate"].to_numpy()
    slope = adjusted.coefficients().loc["slope", "arm=b"]["estimate"]
    drifts = adjusted.shared_summary().loc["drift", "estimate"] + slope * np.array([-1, 1, 1]) / 2
    np.testing.assert_allclose(found, (175 - middle) / drifts, rtol=0.12)


def test_groups_that_coincide_with_a_covariate_suggest_adjusting_for_it():
    frame = sexes(0).assign(coin=lambda rows: rows["subject"] % 2)
    paths = sm.Paths.from_frame(frame, value="value", covariates=["sex", "coin"])
    plain, allowed = (
        sm.fit_ttmcmc(
            sm.statistics(sm.sdes.brownian(), paths, adjust=adjust, **NOISY | LINE),
            chains=1,
            draws=300,
        )
        for adjust in (None, "sex")
    )
    assert "adjust=['sex']" in plain.explained_by().loc["sex", "remedy"]
    assert allowed.group_probabilities.idxmax() == 2 and "sex" not in allowed.explained_by().index


def test_groups_that_differ_in_slope_are_still_told_of_once_the_value_is_adjusted():
    frame = cohort(0, 60)
    frame["value"] += 4 * (frame["subject"] % 2) * frame["time"]
    stats = sm.statistics(
        sm.sdes.brownian(), read(frame), adjust=["arm", "on_drug"], **NOISY | LINE
    )
    assert "adjust={'slope': ['arm']}" in repr(sm.fit_ttmcmc(stats, chains=1, draws=200))


def test_the_command_reads_what_it_adjusts_for_and_its_recipe_repeats_it(tmp_path, capsys):
    cohort(2, 60).rename(columns={"arm": "=arm"}).to_csv(file := tmp_path / "a.csv", index=False)
    flags = ["--adjust", "on_drug", "slope==arm", "--sdes", "brownian", "--draws", "100"]
    assert cli.main(["fit", str(file), *flags, "--json", "--out", str(tmp_path)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert [row["covariate"] for row in found["tables"]["coefficients"]] == ["on_drug", "=arm=b"]
    assert mentions(found["answer"], "--adjust on_drug slope==arm", "adjust={'value': ['on_drug']")
    assert pd.read_csv(tmp_path / "coefficients.csv")["covariate"][1] == "'=arm=b"
    assert "noise" in pd.read_csv(tmp_path / "shared_summary.csv")["parameter"].tolist()
    assert "What each covariate adds" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "covariate"), [("sexes", "sex"), ("treated", "on_drug")])
def test_the_shared_cases_have_their_true_groups_once_adjusted(shared, name, covariate):
    fit = sm.fit(file := shared / f"cases/{name}.csv", value="value", adjust=[covariate])
    truth = pd.read_csv(file).groupby("subject")["group"].first().to_numpy()
    assert (fit.groups().idxmax(axis=1).to_numpy() == truth).mean() >= 0.98
    assert fit.group_probabilities[truth.max()] > 0.9


def test_the_first_value_of_an_unseen_subject_carries_its_noise():
    """Under Brownian motion the next value differs by the noise at both ends, and by the walk."""
    sde, times = sm.sdes.brownian(sigma=1.0), np.arange(6.0)
    paths = sm.simulate(sde, sm.Mixture([1.0], [0.0], [0.1]), times, 0.0, 50, noise=2.0)
    fit = sm.fit_mle(sm.statistics(sde, paths, noise=2.0), 1)
    drawn = fit.predict(x0=1.0, times=[0.01], paths=True, draws=20_000).to_numpy()
    assert drawn.std() == pytest.approx((2 * 2.0**2 + 0.01) ** 0.5, rel=0.03)


def test_an_unseen_subject_is_not_drawn_to_where_the_others_began():
    sde, mixture = (
        sm.sdes.ornstein_uhlenbeck(sigma=1.0),
        sm.Mixture([1.0], [[0, 0.5]], [0.01 * np.eye(2)]),
    )
    paths = sm.simulate(sde, mixture, np.arange(6.0), 0.0, 50, noise=1.0)
    fit = sm.fit_mle(sm.statistics(sde, paths, noise=1.0), 1)
    assert fit.predict(x0=3.0, times=[0.01])["estimate"].item() == pytest.approx(3, abs=0.2)
