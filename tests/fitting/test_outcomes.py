"""Markers of different kinds, exposures and trials, from a table to the answers."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks.outcome_designs import DESIGNS, KINDS
from sdemix_jax.cli import flags
from sdemix_jax.fitting.runners_up import moved

STILL = sm.sdes.brownian(sigma=0)


@pytest.fixture(scope="module")
def cohort():
    table, labels = DESIGNS["A skewed marker, a score and a symptom"].draw(0, 100)
    return table.assign(score=table["score"].clip(28)), labels


@pytest.fixture(scope="module")
def fit(cohort):
    return sm.fit_mle(sm.choose_model(sm.read_paths(cohort[0], **KINDS)).best, 2)


@pytest.mark.slow
def test_each_marker_gets_its_own_family_and_limits_and_the_telling_ones_are_named(fit, cohort):
    assert "{'marker': 'lognormal', 'score': 'normal', 'symptom': 'binary'}" in repr(fit.stats.sde)
    assert "limits={'score': (28.0, None)}" in repr(fit.stats.sde) and len(fit.stats.names) <= 4
    assert moved(cohort[1], fit.groups().to_numpy().argmax(1)) < 0.05
    assert "differ clearly in 'score' and 'symptom', and little in 'marker'" in repr(fit)


@pytest.mark.slow
def test_the_flags_that_repeat_the_choice_parse_to_it(fit):
    words = shlex.split(fit.stats.sde.core.explanation.recipe.shell)
    args = flags.parser().parse_args(["fit", "visits.csv", *words])
    assert args.family["marker"] == "lognormal" and args.limits == {"score": (28, None)}


@pytest.mark.slow
def test_a_saved_fit_forecasts_within_each_range_for_a_newcomer_with_one_marker(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    seen = pd.DataFrame({"subject": "new", "time": [0, 2, 4], "score": [50, 43, 36]})
    new, loaded = sm.read_paths(seen, value="score"), sm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.groups(new), fit.groups(new))
    drawn = loaded.predict(new, [7], paths=True).droplevel([0, 1])
    assert drawn.loc["marker"].min() > 0 and drawn.loc["score"].min() == 28
    assert set(drawn.loc["symptom"]) == {0, 1} and drawn.loc["symptom"].mean() > 0.5


def test_a_covariate_can_shift_one_marker_alone(cohort):
    table = cohort[0].assign(old=lambda f: f["subject"] % 2)
    table["marker"] *= np.exp(0.8 * table["old"])
    paths = sm.read_paths(table, value=["score", "marker"], covariates="old")
    options = {"family": {"marker": "lognormal"}, "adjust": {"marker": ["old"]}, "checks": False}
    found = sm.fit_mle(sm.statistics(STILL, paths, **options), 1).coefficients()
    assert found.index.tolist() == [("value_marker", "old")]
    assert found["estimate"].item() == pytest.approx(0.8, abs=3 * found["std_error"].item())


def test_a_lognormal_line_is_a_geometric_one(cohort):
    paths = sm.read_paths(cohort[0][["subject", "time", "marker"]].dropna(), value="marker")
    linked = sm.statistics(STILL, paths, family="lognormal")
    logged = sm.statistics(sm.sdes.geometric(sigma=0), paths, random=["start", "growth"])
    first, second = (sm.fit_mle(each, 1).log_likelihood for each in (linked, logged))
    assert first == pytest.approx(second, abs=0.01)


def test_trajectories_are_rates_and_a_point_with_no_exposure_changes_nothing():
    rng, subjects = np.random.default_rng(0), np.arange(80).repeat(5)
    table = pd.DataFrame({"subject": subjects, "time": np.tile(np.arange(5), 80)})
    table["days"] = rng.uniform(50, 400, 400) * ((table["time"] == 0) | (rng.random(400) > 0.1))
    table["value"] = rng.poisson(0.02 * table["days"] * rng.lognormal(0, 0.3, 80)[subjects])
    fit, without = (
        sm.fit_mle(
            sm.statistics(
                STILL, sm.read_paths(rows, exposure="days"), random="start", family="poisson"
            ),
            1,
        )
        for rows in (table, table.query("days > 0"))
    )
    assert fit.log_likelihood == pytest.approx(without.log_likelihood, abs=0.01) and fit.adequate
    assert fit.trajectories([2])["estimate"].item() == pytest.approx(0.02, rel=0.12)
    unit, year = (
        fit.predict(0, [5], covariates=c)["estimate"].item() for c in ({}, {"exposure": 365})
    )
    assert year == pytest.approx(365 * unit, rel=0.01)
    with pytest.raises(ValueError, match="fitted subjects have exposure, and the others do not"):
        fit.groups(sm.Paths.from_arrays([0, 1], [[3, 4]]))


@pytest.mark.slow
def test_successes_are_forecast_among_the_last_trials_or_those_given():
    design = DESIGNS["None: successes among few or many trials"]
    paths = sm.read_paths(design.draw(0, 40)[0], **design.reading)
    fit = sm.fit_mle(sm.statistics(STILL, paths, random="start", family="binomial"), 1)
    i = int(np.argmin([own[-1] for own in paths.trials]))
    assert fit.predict(i, [20], paths=True).max(axis=None) == paths.trials[i][-1]
    band = fit.predict(i, [7], covariates={"trials": 100}).iloc[0]
    assert 10 < band["lower"] < band["estimate"] < band["upper"] <= 100
    assert fit.trajectories()["upper"].max() < 1


REFERENCES = {
    "poisson": (-10767.348, {"exposure": "at_risk"}),
    "zero_inflated_poisson": (-9360.593, {"exposure": "at_risk"}),
    "beta": (720.958, {}),
    "hurdle_lognormal": (-11661.095, {}),
}


@pytest.mark.parametrize("family", REFERENCES)
def test_the_reference_fits_are_matched(shared, family):
    log_likelihood, reading = REFERENCES[family]
    entries = json.loads((shared / "reference/models.json").read_text())
    (entry,) = (each for each in entries if each.get("log_likelihood") == log_likelihood)
    file = entry.get("file") or f"data/panels/{entry['panel']}.csv"
    paths, random = sm.read_paths(shared / file, value="value", **reading), ["start"]
    random += ["drift"] * ("sd_drift" in entry)
    options = {"random": random, "family": family, "origin": 9 if reading else None}
    fit = sm.fit_mle(sm.statistics(STILL, paths, checks=False, **options), 1)
    found = dict(fit.stats.sde.parameters)
    for j, name in enumerate(random):
        found |= {
            name: fit.mixture.means[0, j],
            f"sd_{name}": fit.mixture.covariances[0, j, j] ** 0.5,
        }
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=0.1)
    for name in found.keys() - {"sigma"}:
        assert found[name] == pytest.approx(entry[name], rel=0.02), name


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, family",
    [
        ("Whole percentages that reach the ends", "beta"),
        ("Nothing, or a gamma amount", "hurdle_lognormal"),
        ("None: four counts, with extra zeros", "zero_inflated_poisson"),
    ],
)
def test_zeros_and_shares_are_recognised(name, family):
    paths = sm.read_paths(DESIGNS[name].draw(1, 100)[0])
    assert sm.choose_model(paths, sdes="curve").table.iloc[0]["family"] == family


def test_an_exposure_goes_to_the_marker_that_counts_and_may_be_missing_with_it():
    rng, subjects = np.random.default_rng(0), np.arange(40).repeat(5)
    table = pd.DataFrame({"subject": subjects, "time": np.tile(np.arange(5), 40)})
    table["days"] = np.where(table["time"] > 0, rng.uniform(5, 60, 200), np.nan)
    table["falls"] = rng.poisson(0.1 * table["days"].fillna(0)) + 0 * table["days"]
    table["pressure"] = rng.normal(rng.normal(130, 10, 40)[subjects], 5).round()
    paths = sm.read_paths(table, value=["falls", "pressure"], exposure="days")
    fit = sm.fit_mle(sm.choose_model(paths).best, 1)
    assert fit.models.iloc[0]["family"] in ("poisson,normal", "poisson,lognormal")
    new = sm.read_paths(table.query("subject < 2")[["subject", "time", "pressure"]])
    assert fit.predict(new, [5]).xs("falls", level=2)["estimate"].between(0.07, 0.14).all()
    rates = fit.trajectories([2], covariates={"exposure": 30}).xs("falls", level=2)
    assert rates["estimate"].item() == pytest.approx(3, rel=0.15)
    with pytest.raises(ValueError, match="count of subject '0' at time 0.* has no exposure"):
        sm.statistics(STILL, paths, family={"pressure": "poisson"})


def test_markers_that_share_a_family_keep_their_own_ranges_and_limits():
    shares = np.random.default_rng(0).beta(4, 4, (20, 4, 2)) * [1, 100]
    table = sm.Paths.from_arrays(range(4), shares, coordinates=["a", "b"]).to_frame()
    paths = sm.read_paths(table, value=["a", "b"], limits={"b": (None, 80)})
    options = {"random": "start", "limits": {"a": (0.2, None)}, "checks": False}
    model = sm.statistics(STILL, paths, family="beta", **options).sde.core
    assert [family.top for family in model.families] == [1, 100]
    assert model.limits == ((0.2, -np.inf), (np.inf, 80))


@pytest.mark.slow
def test_a_shape_that_pays_only_under_a_mixture_is_kept():
    """Subjects differ in level and groups in a flare. One shape for both hides the groups."""
    design = DESIGNS["Flares, with extra zeros and time at risk"]
    paths = sm.read_paths(design.draw(3)[0], **design.reading)
    stats = sm.statistics(sm.sdes.curve(sigma=0), paths, family="zero_inflated_negative_binomial")
    assert len(stats.names) == 2
    assert sm.fit_mle(stats, 2).bic < sm.fit_mle(stats, 1).bic - 10
