"""Studies with doses, from the search to the answers."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from sdemix_jax.cli.command import main
from sdemix_jax.estimate import chunks
from sdemix_jax.fitting.runners_up import moved
from sdemix_jax.selection.cycles import have_own_periods
from sdemix_jax.selection.systems import are_concentrations, clear_couplings
from tests.cases import as_records, dosed, mentions

TIMES, ORAL, NOISE = [0, 0.5, 1.5, 4, 8, 13, 20], sm.sdes.compartments(oral=True), 0.1
MEANS = np.log([[1.5, 30, 1.2], [5, 30, 1.2]])
TRUTH = sm.Mixture([0.5, 0.5], MEANS, [0.15**2 * np.eye(3)] * 2)


def study(n, seed=0, truth=TRUTH):
    """Each has a dose of 50, 100 or 200, and then another."""
    designs = [dosed(TIMES, 1, time=[0, 12], amount=amount) for amount in (50, 100, 200)]
    regimens = tuple(designs[i % 3].regimens[0] for i in range(n))
    design = replace(dosed(TIMES, n, time=0, amount=1), regimens=regimens)
    return sm.simulate(ORAL, truth, like=design, seed=seed, noise=NOISE, family="lognormal")


def level(theta, doses, t):
    clearance, volume, rate = np.exp(theta)
    since, out = np.maximum(t - doses["time"].to_numpy(), 0), clearance / volume
    return (
        doses["amount"]
        @ (np.exp(-out * since) - np.exp(-rate * since))
        * rate
        / (rate - out)
        / volume
    )


@pytest.fixture(scope="module")
def paths():
    return study(48)


@pytest.fixture(scope="module")
def fit(paths):
    return sm.fit(as_records(paths), tolerance=0.03)


def test_the_search_finds_the_model_and_the_groups_are_told_by_clearance(fit, paths):
    assert fit.models.iloc[0][["compartments", "oral", "family"]].tolist() == [1, True, "lognormal"]
    assert {1, 2} <= set(fit.models["compartments"]) and fit.models["family"].nunique() == 2
    assert moved(paths.components, fit.groups().to_numpy().argmax(1)) == 0 and fit.adequate
    summary = fit.group_summary()["estimate"]
    assert summary[:, "clearance"].tolist() == pytest.approx([1.5, 5], rel=0.1)
    assert summary[:, "half_life"].tolist() == pytest.approx([13.9, 4.16], rel=0.1)
    assert "half-life" in str(fit) and mentions(fit.warnings, "Left out 48 values")
    assert not mentions(fit.warnings, "slower than elimination")


def test_a_new_patient_with_one_sample_is_forecast_on_a_regimen(fit):
    new, plan = study(60, seed=1), pd.DataFrame({"time": [24, 36, 48], "amount": 300})
    one = sm.read_paths(as_records(new).query("EVID == 1 or time == 8"))
    bands = fit.predict(one, [55.0], doses=plan, level=0.9)
    truths = np.array(
        [
            level(new.effects[i], pd.concat([own, plan]), 55)
            for i, own in new.doses.groupby("subject")
        ]
    )
    assert ((bands["lower"] < truths) & (truths < bands["upper"])).mean() > 0.85
    unseen = fit.predict(x0=0, times=[55.0], doses=plan, level=0.9).iloc[0]
    assert unseen["lower"] < level(MEANS[1], plan, 55) < level(MEANS[0], plan, 55) < unseen["upper"]
    assert (bands["upper"] / bands["lower"]).median() < 0.8 * unseen["upper"] / unseen["lower"]
    assert fit.predict(0, doses=plan).index[-1][1] > 48


@pytest.mark.parametrize(
    "doses, problem",
    [
        ({"time": [30], "amount": [-1]}, "Row 0.*negative amount"),
        ({"time": [30], "amount": [1], "compartment": [3]}, "Row 0.*compartment"),
        ({"time": [5], "amount": [1]}, "before the last point"),
        ({"time": [30], "dose": [1]}, "needs 'time' and 'amount'"),
        ({"subject": ["x"], "time": [30], "amount": [1]}, "not among the subjects"),
    ],
)
def test_a_plan_that_cannot_be_is_refused(fit, doses, problem):
    with pytest.raises(ValueError, match=problem):
        fit.predict(0, doses=pd.DataFrame(doses))


def test_a_newcomers_values_are_never_ignored_nor_made_a_limit(fit):
    rows = pd.DataFrame({"ID": "a", "TIME": [0, 2, 60], "DV": [None, 2.5, 0], "AMT": [100, 0, 0]})
    for options, problem in [
        ({"subjects": sm.read_paths(rows)}, "limits"),
        ({"x0": 8}, "must be 0"),
        ({"x0": 0, "t0": 100}, "give `doses` too"),
    ]:
        with pytest.raises(ValueError, match=problem):
            fit.predict(**options)
    new, dose = sm.read_paths(rows, limits=(0.02, None)), {"time": 72, "amount": 20}
    assert 0.3 < fit.predict(new, [74], doses=dose)["estimate"].iloc[0] < 0.8
    assert (fit.states(0, [0]).xs("value", level="state") == 0).all(axis=None)


def test_a_pressure_after_one_dose_is_no_concentration(paths):
    rows = as_records(paths).query("time > 0 or EVID == 1").query("time != 12 and time < 13")
    pressures = 120 + np.where(rows["subject"] % 2, 2, -2) * rows["time"] + rows["subject"] % 7
    assert are_concentrations(sm.read_paths(rows), None)
    assert not are_concentrations(
        sm.read_paths(rows.assign(value=pressures, MDV=rows["EVID"])), None
    )


def test_the_states_show_the_gut_and_a_crossing_waits_for_the_dose(fit, paths):
    gut = fit.states(range(48), [1.0])["estimate"].xs("gut", level="state")
    amounts = paths.doses.groupby("subject")["amount"].first()
    assert (
        np.median(np.abs(gut / (amounts * np.exp(-np.exp(paths.effects[:, 2]))).to_numpy() - 1))
        < 0.15
    )
    early = sm.read_paths(as_records(paths).query("subject == 0 and (EVID == 1 or time < 9)"))
    peak = max(level(paths.effects[0], early.doses, t) for t in np.arange(12, 18.0))
    assert (
        12
        < fit.time_to(0.5 * (peak + early.values[0].max()), early, horizon=10)["estimate"].iloc[0]
        < 16
    )


def test_it_is_saved_loaded_and_drawn_with_its_doses(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.stats.paths.doses, fit.stats.paths.doses)
    for question in (
        lambda f: f.predict(0, draws=50),
        lambda f: f.states(0),
        lambda f: f.group_summary(),
    ):
        pd.testing.assert_frame_equal(question(loaded), question(fit))
    for ax in (sm.plots.trajectories(loaded), sm.plots.paths(loaded), sm.plots.forecast(loaded)):
        (marks,) = (line for line in ax.lines if line.get_label() == "dose")
        assert marks.get_xdata().tolist() == [0, 12]


@pytest.mark.slow
def test_the_recipe_repeats_the_model_on_the_command_line(fit, paths, tmp_path, capsys):
    as_records(paths).to_csv(file := tmp_path / "study.csv", index=False)
    flags = fit.stats.sde.core.explanation.recipe.shell.split()
    assert (
        main(["fit", str(file), *flags, "--components", "2", "--out", str(tmp_path / "out")]) == 0
    )
    assert "clearance of 1." in capsys.readouterr().out
    assert set(pd.read_csv(tmp_path / "out/states.csv")["state"]) == {"value", "gut"}


@pytest.mark.parametrize("most", [4000, 30])
def test_dask_gives_the_same_statistics(paths, most, monkeypatch):
    monkeypatch.setattr(chunks, "MOST_SUBJECTS", most)
    frames = as_records(paths), dd.from_pandas(as_records(paths), npartitions=5)
    here, there = (
        sm.statistics(ORAL, each, family="lognormal")
        for each in (sm.read_paths(frames[0]), frames[1])
    )
    pd.testing.assert_frame_equal(there.paths.doses, here.paths.doses)
    np.testing.assert_allclose(
        sm.log_likelihood(TRUTH, there), sm.log_likelihood(TRUTH, here), atol=0.05
    )


@pytest.mark.slow
def test_zeros_after_a_dose_lie_below_a_limit_and_weight_acts_on_clearance():
    paths, rng = (
        study(60, truth=sm.Mixture([1], MEANS[1:], [0.15**2 * np.eye(3)])),
        np.random.default_rng(0),
    )
    frame = as_records(paths)
    weights = 10 * (paths.effects[:, 0] + rng.normal(0, 0.1, 60))
    frame = frame.assign(
        value=frame["value"].mask(frame["value"] < 0.55, 0), weight=weights[frame["subject"]]
    )
    read = sm.read_paths(frame, covariates="weight")
    found = sm.statistics(ORAL, read, family="lognormal", adjust={"clearance": "weight"})
    assert np.concatenate(found.paths.censored).sum() < -5 and mentions(found.warnings, "Zeros")
    assert found.sde.parameters["noise"] == pytest.approx(NOISE, rel=0.15)
    slope = sm.fit_mle(found, 1).coefficients().iloc[0]
    assert (
        slope["lower"]
        < np.polyfit(weights, paths.effects[:, 0], 1)[0]
        < slope["upper"]
        < 2 * slope["lower"]
    )


@pytest.mark.slow
def test_slow_absorption_keeps_to_the_usual_branch_and_rates_alike_are_told():
    slow, alike = (
        sm.Mixture([1], [np.log([6, 10, rate])], [0.2**2 * np.eye(3)]) for rate in (0.15, 0.55)
    )
    found = sm.statistics(ORAL, study(30, truth=slow), family="lognormal")
    assert np.exp(found.sde.core.reference.mean) == pytest.approx([6, 40, 0.6], rel=0.2)
    doubts = sm.statistics(ORAL, study(30, truth=alike), family="lognormal").warnings
    assert mentions(doubts, "slower than elimination")


def test_only_periods_of_their_own_call_for_an_oscillator():
    rng, t = np.random.default_rng(0), np.arange(40.0)
    phases, noise = rng.uniform(0, 7, (40, 1)), rng.normal(0, 0.4, (40, 40))
    cases = {
        "own": np.sin(2 * np.pi * t / rng.uniform(8, 14, (40, 1)) + phases) + noise,
        "common": np.sin(2 * np.pi * t / 10 + phases) + noise,
        "noise": noise,
        "walks": noise.cumsum(1),
    }
    assert [k for k, x in cases.items() if have_own_periods(sm.Paths.from_arrays(t, x))] == ["own"]


def test_a_coupling_is_noticed_though_its_sign_differs():
    rng = np.random.default_rng(0)
    x, signs = rng.normal(size=(40, 25, 2)), rng.choice([-0.5, 0.5], (40, 1))
    assert clear_couplings(sm.Paths.from_arrays(range(25), x)) == []
    x[:, 1:, 0] += signs * x[:, :-1, 1]
    assert clear_couplings(sm.Paths.from_arrays(range(25), x)) == ["y_on_x"]


@pytest.mark.parametrize(
    "name, options, sde, words",
    [
        ("doses", {"doses": "dose"}, "compartments", "their clearance"),
        ("rhythms", {}, "oscillator", "their period"),
    ],
)
def test_the_cases_have_their_two_groups(shared, name, options, sde, words):
    found = sm.fit(file := shared / f"cases/{name}.csv", **options, tolerance=0.03)
    truth = pd.read_csv(file).groupby("subject")["group"].first().to_numpy() - 1
    assert found.models["sde"].iloc[0] == sde and words in str(found)
    assert moved(truth, found.groups().to_numpy().argmax(1)) < 0.03
