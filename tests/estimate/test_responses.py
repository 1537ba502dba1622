"""Coefficients that differ between subjects."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats as scipy_stats

import sdemix_jax as sm
from benchmarks import membership_designs as designs
from benchmarks.timing import adjusted_rand

OPTIONS = {"random": ["start", "on_drug"], "adjust": ["on_drug"], "checks": False}


def read(frame, **reading):
    return sm.read_paths(frame.drop(columns="group"), varying="on_drug", **reading)


@pytest.fixture(scope="module")
def frame():
    """The first five never take the drug."""
    frame = designs.responders(0, n=100, visits=8)
    untreated = designs.responders(0, effects=[0, 0], spread=0, n=100, visits=8).assign(on_drug=0)
    return pd.concat([untreated[:40], frame[40:]])


@pytest.fixture(scope="module")
def fitted(frame):
    return sm.fit_mle(sm.statistics(sm.sdes.brownian(sigma=0), read(frame), **OPTIONS), 2)


def test_the_likelihood_is_that_of_a_dense_normal(frame):
    frame = frame.assign(on_drug=30 * frame["on_drug"])
    options = OPTIONS | {"random": ["on_drug", "start", "drift"]}
    stats = sm.statistics(sm.sdes.brownian(0.7), read(frame), noise=2.0, **options)
    assert stats.names == ("on_drug", "start", "drift")
    mean, root = np.array([-0.1, 138, 0.2]), np.array([[0.2, 0, 0], [3, 8, 0], [0.1, 0.1, 0.3]])
    found = sm.log_likelihood(sm.Mixture([1], [mean], [root @ root.T]), stats)
    for i, own in list(frame.groupby("subject"))[:10]:
        t, z = own["time"].to_numpy(), own["on_drug"] - frame["on_drug"].mean()
        design = np.column_stack([z, np.ones(8), t])
        spread = design @ root @ root.T @ design.T + 0.49 * np.minimum.outer(t, t) + 4 * np.eye(8)
        expected = scipy_stats.multivariate_normal.logpdf(own["value"], design @ mean, spread)
        assert found[i] == pytest.approx(expected, abs=1e-4)


def test_the_answer_says_who_responds_and_the_checks_pass(fitted):
    sentence = r"'on_drug' lowers the value by (9\.\d|10) in group 1, and (not|hardly) in group 2\."
    assert re.search(sentence, str(fitted))
    assert "'on_drug' never changes for " in str(fitted) and fitted.adequate
    assert fitted.coefficients().empty


def test_a_subject_who_never_takes_the_drug_is_left_in_doubt(fitted):
    share, chances = fitted.group_summary().loc[(1, "share"), "estimate"], fitted.groups()[1]
    assert np.abs(chances[:5] - share).max() < 0.2
    assert np.median(np.abs(chances[5:] - 0.5)) > 0.49


def test_forecasts_states_and_simulations_use_each_subjects_own_coefficient(fitted):
    own = fitted.effects().xs("on_drug", level="effect")["estimate"]
    for subject in own.idxmin(), own.idxmax():
        off, on = (fitted.predict(subject, [9], covariates={"on_drug": z}) for z in (0, 1))
        assert (on - off)["estimate"].iloc[0] == pytest.approx(own[subject], abs=0.7)
        taken = fitted.stats.paths.varying["on_drug"].to_numpy().reshape(100, 8)[int(subject)]
        slope = np.polyfit(taken, fitted.states(subject)["estimate"], 1)[0]
        assert slope == pytest.approx(own[subject], abs=0.7)
    off, on = (fitted.trajectories([3], covariates={"on_drug": z})["estimate"] for z in (0, 1))
    np.testing.assert_allclose(on - off, [-10, 0], atol=1)
    made = sm.simulate(fitted.stats.sde, fitted.mixture, like=fitted.stats.paths, noise=0.01)
    taken = made.varying["on_drug"].to_numpy().reshape(100, 8)
    design = np.column_stack([taken[7], np.ones(8), np.arange(8)])
    assert np.linalg.lstsq(design, made.values[7])[0][0] == pytest.approx(
        made.effects[7, 1], abs=0.05
    )


def test_first_values_that_are_given_are_moved_by_each_members_own_coefficient():
    rng, taken = np.random.default_rng(0), np.tile([0, 1, 0, 1, 1], (80, 1))
    responses = rng.normal(-10 * (np.arange(80) < 30), 0.5)[:, None]
    values = 50 + rng.normal(0, 0.5, taken.shape).cumsum(1) + responses * taken
    frame = sm.Paths.from_arrays(range(5), values).to_frame().assign(on_drug=taken.ravel(), group=0)
    options = OPTIONS | {"random": ["on_drug", "drift"]}
    fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(), read(frame), noise=0, **options), 2)
    found = fit.trajectories([0, 1], covariates={"on_drug": 0})["estimate"]
    np.testing.assert_allclose(found, 50, atol=0.4)
    made = sm.simulate(fit.stats.sde, fit.mixture, like=fit.stats.paths)
    np.testing.assert_allclose(np.array(made.values)[:, 0], values[:, 0])


def test_new_subjects_get_what_the_fitted_ones_did(fitted, frame):
    new = fitted.groups(read(frame[frame["subject"].between(10, 12)]))
    np.testing.assert_allclose(new, fitted.groups()[10:13], atol=1e-6)


def test_what_cannot_differ_is_refused(frame):
    paths = read(frame.assign(sex=frame["subject"] % 2), covariates="sex")
    for options, words in [
        ({"random": ["start", "on_drug"]}, "must be in adjust= too"),
        ({"random": ["start", "sex"], "adjust": "sex"}, "'sex' never changes"),
    ]:
        with pytest.raises(ValueError, match=words):
            sm.statistics(sm.sdes.brownian(sigma=0), paths, **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["curve", "counts", "categories"])
def test_responders_are_found_under_other_models(kind):
    frame, rng = designs.responders(1, n=100), np.random.default_rng(0)
    sde, options, response = sm.sdes.brownian(sigma=0), OPTIONS, -10
    if kind == "curve":
        frame["value"] += 15 * np.sin(frame["time"] / 2)
        sde, options = sm.sdes.curve(), OPTIONS | {"random": ["shapes", "on_drug"]}
    elif kind == "counts":
        frame["value"] = rng.poisson(
            np.exp(3 - 1.2 * frame["on_drug"] * frame["group"] + 0.3 * np.sin(frame["subject"]))
        )
        options, response = OPTIONS | {"family": "poisson"}, -1.2
    else:
        frame["on_drug"] = frame["on_drug"].map({0: "no", 1: "yes"})
    fit = sm.fit_mle(sm.statistics(sde, read(frame), **options), 2, starts=8)
    found = np.sort(fit.mixture.means[:, -1])
    np.testing.assert_allclose(found, [response, 0], atol=0.1 * abs(response))


def test_the_reference_case_agrees_with_lmer_and_one_call_finds_its_responders(shared):
    frame = pd.read_csv(shared / "cases/responders.csv")
    models = json.loads((shared / "reference/models.json").read_text())
    (expected,) = (each for each in models if each.get("file") == "cases/responders.csv")
    one = sm.fit_mle(sm.statistics(sm.sdes.brownian(sigma=0), read(frame), **OPTIONS), 1)
    assert one.log_likelihood == pytest.approx(expected["log_likelihood"], abs=0.05)
    fit = sm.fit(frame.drop(columns="group"), adjust="on_drug", tolerance=0.02)
    assert "'on_drug' lowers the value by 10 in group 1, and not in group 2." in str(fit)
    truth = frame.groupby("subject")["group"].first().to_numpy()
    assert adjusted_rand(truth, fit.groups().to_numpy().argmax(1)) >= 0.9
