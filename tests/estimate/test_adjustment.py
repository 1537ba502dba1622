"""`adjust`: its likelihood, its coefficients and its refusals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks.interval_designs import LINE, bumps, sexes, treated
from benchmarks.intervals import reference_fits
from benchmarks.short_designs import NOISY, normal
from sdemix_jax.estimate import chunks
from sdemix_jax.estimate.shared_parameters import reopened
from sdemix_jax.marginal.model_likelihood import likelihood_of
from sdemix_jax.model.parameters import COEFFICIENT, SPLINES
from tests.cases import mentions

N, TIMES = 120, np.arange(7.0)
DOSE = np.random.default_rng(0).normal(size=(N, 7)).cumsum(1)
WEIGHT = np.random.default_rng(1).normal(70, 10, N)
HEAVY = (WEIGHT[:, None] - 70) / 10


def described(values, late=0):
    """With a `dose` that changes and a `weight` that does not. Every `late`th misses two points."""
    columns = ["x", "y"] if np.ndim(values) == 3 else "value"
    frame = sm.Paths.from_arrays(TIMES, values).to_frame()
    frame = frame.assign(dose=DOSE.ravel(), weight=WEIGHT.repeat(7))
    frame = frame[(frame["subject"] % late > 0) | (frame["time"] > 1)] if late else frame
    return sm.Paths.from_frame(frame, value=columns, covariates="weight", varying="dose")


def walks(seed=2, sigma=0.5, noise=0.5):
    truth = normal([10, 1], [2, 0.4])
    paths = sm.simulate(sm.sdes.brownian(sigma), truth, TIMES, None, N, seed, noise=noise, **LINE)
    return np.array(paths.values)


def reverting(heavier=0.0, start=None):
    """Its log rate rises by `heavier` for 10 of weight. Without a `start` it is in equilibrium."""
    rng, rate = np.random.default_rng(3), np.exp(-0.7 + heavier * HEAVY[:, 0])
    level, decay = rng.normal(5, 1, N), np.exp(-rate)
    sd = 0.5 / np.sqrt(2 * rate)
    x = [level + sd * rng.normal(size=N) if start is None else rng.normal(start, 1, N)]
    for _ in range(6):
        x.append(level + decay * (x[-1] - level) + sd * np.sqrt(1 - decay**2) * rng.normal(size=N))
    return np.transpose(x) + 0.3 * rng.normal(size=(N, 7))


def logistic():
    truth = normal([np.log(20)], [0.2])
    options = {"random": ["log_capacity"], "shared": {"log_rate": -0.2}, "noise": 0.03}
    return np.array(sm.simulate(sm.sdes.logistic(0.03), truth, TIMES, 2.0, N, 4, **options).values)


def counts(extra):
    return np.random.default_rng(5).poisson(np.exp(0.1 * walks(sigma=0, noise=0.1) + extra))


def bent():
    return np.array(bumps(6, N).values)[:, :7]


BOTH = {"value": ["dose"], "slope": ["weight"]}
SHIFTED = 2 * DOSE + 0.3 * HEAVY * TIMES
TAKEN = np.cumsum(DOSE, 1) - DOSE  # Each dose holds until the next point.
LEVEL = NOISY | {"random": ["level"]}
# The values, the SDE, the options, and the true coefficients.
KINDS = {
    "late entry": (
        lambda: walks() + SHIFTED,
        "brownian",
        NOISY | LINE | {"adjust": BOTH, "origin": 0},
        [2, 0.03],
    ),
    "logarithms": (
        lambda: np.exp((walks() + SHIFTED) / 10),
        "geometric",
        NOISY | {"random": ["start", "growth"], "adjust": BOTH},
        [0.2, 0.003],
    ),
    "euler": (
        lambda: walks(noise=0) + 0.3 * HEAVY * TIMES,
        "brownian",
        {"adjust": {"drift": "weight"}},
        [0.03],
    ),
    "a drift that changes": (
        lambda: walks() + 0.5 * TAKEN,
        "brownian",
        NOISY | LINE | {"adjust": {"drift": "dose"}},
        [0.5],
    ),
    "a shared rate, given the first": (
        lambda: reverting(0.4, 12) + 2 * DOSE,
        "mean_reverting",
        LEVEL | {"adjust": {"rate": "weight", "value": "dose"}},
        [0.04, 2],
    ),
    "equilibrium": (
        lambda: reverting() + 2 * DOSE + HEAVY,
        "mean_reverting",
        LEVEL | {"stationary": True, "adjust": {"level": "weight", "value": "dose"}},
        [0.1, 2],
    ),
    "curve": (lambda: bent() + SHIFTED, "curve", {"adjust": BOTH}, [2, 0.03]),
    "counts": (
        lambda: counts(0.1 * SHIFTED),
        "brownian",
        {"family": "poisson", "adjust": BOTH},
        [0.2, 0.003],
    ),
    "two coordinates": (
        lambda: np.stack([walks() + 2 * DOSE, walks(7) - DOSE], -1),
        "brownian",
        NOISY | LINE | {"adjust": ["dose"]},
        [2, -1],
    ),
    "a rate that differs": (
        lambda: reverting(0.4, 12),
        "mean_reverting",
        NOISY | {"adjust": {"log_rate": "weight"}},
        [0.04],
    ),
    "sigma": (
        lambda: (
            walks(noise=0)[:, :1] + (walks(noise=0) - walks(noise=0)[:, :1]) * np.exp(HEAVY / 4)
        ),
        "brownian",
        {"adjust": {"sigma": "weight", "drift": "weight"}},
        [0.025, None],
    ),
    "filter": (
        lambda: logistic() * np.exp(0.1 * DOSE),
        "logistic",
        {"random": ["log_capacity"], "noise": "estimate"}
        | {"adjust": {"capacity": "weight", "value": "dose"}},
        [0, 0.1],
    ),
    "a curve of counts": (
        lambda: counts(0.1 * SHIFTED + np.sin(TIMES / 2)),
        "curve",
        {"family": "negative_binomial", "adjust": BOTH},
        [0.2, 0.003],
    ),
    "a curve with a limit": (
        lambda: bent() + SHIFTED,
        "curve",
        {"limits": (None, 31), "adjust": BOTH},
        [2, 0.03],
    ),
    "two markers": (
        lambda: np.stack([bent() + 2 * DOSE, walks() - DOSE], -1),
        "curve",
        {"adjust": ["dose"]},
        [2, -1],
    ),
    "yes or no, given the first": (
        lambda: 1.0 * (walks() - 13 + DOSE + np.random.default_rng(8).logistic(size=(N, 7)) > 0),
        "brownian",
        {"family": "binary", "random": ["drift"], "adjust": ["dose"]},
        [1],
    ),
}
QUICK = ("late entry", "a shared rate, given the first", "curve")


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind not in QUICK)) for kind in KINDS]
)
def test_every_kind_of_model_finds_its_coefficients_and_answers_every_question(kind, tmp_path):
    values, name, options, truth = KINDS[kind]
    paths = described(values(), late=3 * ("origin" in options))
    stats = sm.statistics(getattr(sm.sdes, name)(), paths, **options)
    fit = sm.fit_ttmcmc(stats, chains=1, draws=100, warmup=2000)
    for (_, row), true in zip(fit.coefficients().iterrows(), truth, strict=True):
        assert true is None or abs(row["estimate"] - true) < 3.5 * row["std_error"]
        assert not true or row["std_error"] < abs(true) / 3
    assert fit.group_probabilities[1] > 0.5

    # Columns stand for what other coefficients would do to the values themselves.
    model = fit.stats.sde.core
    opened = likelihood_of(reopened(model), paths)
    places = opened.layout.section(COEFFICIENT, SPLINES)
    theta = np.tile(model.reference.mean, (N, 1, 1))
    at = opened.parameters_at(theta)[:, 0]
    at[:, places] += 0.05 * np.cos(np.arange(len(places)))
    there = opened.layout.values(at[0])
    moved = likelihood_of(
        model.at({n: there[n] for n in map(opened.layout.name_at, places)}), paths
    )
    expected = moved.log_density(moved.parameters_at(theta)[:, 0])
    np.testing.assert_allclose(opened.log_density(at), expected, atol=0.01)

    fit.save(tmp_path / "fit.nc")
    loaded, column = sm.load(tmp_path / "fit.nc"), next(iter(paths.coordinates), None)
    x0, threshold = paths.values[1][0], 0.5 if "yes" in kind else np.quantile(values(), 0.7)
    for ask in (
        lambda f: f.coefficients(),
        lambda f: f.shared_summary(),
        lambda f: f.effects(),
        lambda f: f.group_summary(),
        lambda f: f.trajectories(draws=50),
        lambda f: f.predict([0, 1], horizon=2, draws=50),
        lambda f: f.predict([0, 1], replicate=True, draws=50),
        lambda f: f.predict(x0=x0, draws=50),
        lambda f: f.time_to(threshold, [0, 1], draws=48, coordinate=column)[["probability"]],
    ):
        assert np.isfinite((answer := ask(fit)).drop(columns="raw", errors="ignore")).all(axis=None)
        pd.testing.assert_frame_equal(ask(loaded), answer)
    again = loaded.effects(paths)[["estimate", "lower", "upper"]]
    own = fit.effects()[["estimate", "lower", "upper"]]
    assert ((again - own).abs().max(axis=1) < 0.1 * (own["upper"] - own["lower"])).all()


@pytest.mark.slow
def test_the_reference_fits_match(shared):
    for entry, fit, jacobian in reference_fits():
        table = fit.coefficients()
        assert fit.data_log_likelihood + jacobian == pytest.approx(
            entry["log_likelihood"], abs=0.05
        )
        np.testing.assert_allclose(table["estimate"], entry["coefficients"], rtol=0.03)
        np.testing.assert_allclose(table["std_error"], entry["std_errors"], rtol=0.03)


@pytest.mark.slow
def test_a_covariate_that_is_commoner_in_one_group_is_not_given_that_groups_difference():
    frame = sexes(0, tied=True, n=600)
    paths = sm.Paths.from_frame(frame, value="value", covariates="sex")
    stats = sm.statistics(sm.sdes.brownian(), paths, adjust="sex", **NOISY | LINE)
    fit = sm.fit_ttmcmc(stats, chains=1, draws=200)
    row = fit.coefficients().loc["value", "sex=M"]
    assert (
        abs(row["estimate"] - 13) < 3 * row["std_error"] and fit.group_probabilities.idxmax() == 2
    )
    # One normal population gives the men some of what is the second group's.
    frame["value"] -= frame["group"] * frame["time"] * 0.7 - frame["group"] * 10
    paths = sm.Paths.from_frame(frame, value="value", covariates="sex")
    stats = sm.statistics(sm.sdes.brownian(), paths, adjust="sex", **NOISY | LINE)
    one, two = (sm.fit_mle(stats, m, starts=2).coefficients().iloc[0] for m in (1, 2))
    assert one["estimate"] > 16 and abs(two["estimate"] - 13) < 3 * two["std_error"]


@pytest.mark.slow
def test_large_data_give_the_same_coefficients_even_for_a_rare_category(monkeypatch):
    frame = treated(0, n=600)
    frame["site"] = np.where(frame["subject"] < 4, "rare", "usual")
    paths = sm.Paths.from_frame(frame, value="value", covariates="site", varying="on_drug")
    options = NOISY | {"random": ["start"], "adjust": ["on_drug", "site"]}

    def coefficients():
        stats = sm.statistics(sm.sdes.brownian(), paths, **options)
        return sm.fit_ttmcmc(stats, chains=1, draws=100).coefficients()

    whole = coefficients()
    monkeypatch.setattr(chunks, "MOST_SUBJECTS", 100)
    assert ((coefficients() - whole).abs().max(axis=1) < 0.4 * whole["std_error"]).all()


@pytest.fixture(scope="module")
def awkward():
    frame = treated(1, n=30)
    site = np.array(["a", "b", "c"])[frame["subject"] % 3]
    frame = frame.assign(site=site, at_b=1 * (site == "b"), unit=7, later=2 * frame["time"] + 1)
    frame["age"] = frame["subject"].where(frame["subject"] != 5)
    return sm.Paths.from_frame(
        frame,
        value="value",
        covariates=["site", "at_b", "unit", "age"],
        varying=["on_drug", "later"],
    )


@pytest.mark.parametrize(
    ("adjust", "message"),
    [
        (["unit"], "'unit' is constant"),
        (["site", "at_b"], "'at_b' on 'value' is collinear with 'site=b'"),
        ({"start": "at_b", "value": "at_b"}, "'at_b' on 'value' is collinear with 'at_b' on 'st"),
        ({"drift": "site", "slope": "at_b"}, "'at_b' on 'slope' is collinear with 'site=b' on 'dr"),
        (["later"], "'later' on 'value' is collinear with time"),
        (["age"], r"'age' is missing for 1 subject \('5'\)"),
        (["height"], "no covariate 'height'.*'site'"),
        ({"level": "site"}, "no 'level'.*'drift'"),
        ({"sigma": "on_drug"}, "'on_drug' changes over time"),
        ([["site"]], "must be a list"),
    ],
)
def test_covariates_that_cannot_be_used_are_named(awkward, adjust, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sm.statistics(sm.sdes.brownian(), awkward, adjust=adjust, **NOISY | LINE)


def test_a_shift_of_whole_paths_needs_a_model_of_the_start(awkward):
    with pytest.raises(ValueError, match="each first value as given.*'site'.*'start'"):
        sm.statistics(sm.sdes.brownian(), awkward, adjust="site")


def test_new_subjects_need_the_covariates_and_the_categories_that_were_fitted(awkward):
    stats = sm.statistics(sm.sdes.brownian(), awkward, adjust="site", **NOISY | LINE)
    fit = sm.fit_ttmcmc(stats, chains=1, draws=50)
    other = replace(awkward, covariates=awkward.covariates.replace({"site": {"c": "d"}}))
    with pytest.raises(ValueError, match="'site' is 'd' for subject '2'.*only 'a', 'b', 'c'"):
        fit.groups(other)
    with pytest.raises(ValueError, match="no covariate 'site'"):
        fit.predict(sm.Paths.from_arrays(TIMES, [TIMES]))
    with pytest.raises(ValueError, match="'site' is 'd'"):
        fit.trajectories(covariates={"site": "d"})
    with pytest.raises(ValueError, match="not adjusted for 'age'"):
        fit.predict(covariates={"age": 3})


def test_a_gap_in_a_changing_covariate_takes_the_value_before_it_with_a_note():
    frame = pd.DataFrame(
        {
            "subject": list("aaaaabb"),
            "time": [4, 0, 1, 2, 3, 0, 1],
            "value": [1, 2, 3, None, 5, 6, 7],
            "dose": [9, None, 1, 2, None, 4, 4],
            "arm": [None, "x", None, None, None, "y", None],
        }
    )
    paths = sm.Paths.from_frame(frame, value="value", varying=["dose", "arm"])
    assert paths.varying["dose"].tolist() == [1, 1, 2, 9, 4, 4] == paths.to_frame()["dose"].tolist()
    assert paths.varying["arm"].tolist() == list("xxxxyy")
    assert mentions(paths.warnings, "'dose' is missing at 2 points, of 'a'")
    assert mentions(paths.warnings, "'dose' changes at 1 point with no value")
    late = frame.assign(dose=frame["dose"].where(frame["time"] == 4))  # Blank until it is given.
    assert mentions(sm.Paths.from_frame(late, value="value", varying="dose").warnings, "3 points")
    assert not mentions(paths.warnings, "'arm'")
    twice = pd.concat([frame, frame.iloc[:1].assign(dose=5)])
    for how, dose in (("mean", 7), ("first", 9), ("last", 5)):
        merged = sm.Paths.from_frame(twice, value="value", varying="dose", duplicates=how)
        assert merged.varying["dose"][3] == dose
    with pytest.raises(ValueError, match="varies within.*varying="):
        sm.Paths.from_frame(frame, value="value", covariates="dose")


def test_a_coefficient_that_rests_on_one_subject_has_the_error_of_least_squares():
    rng, t = np.random.default_rng(0), np.arange(30.0)
    on = 1.0 * (t % 10 >= 5)
    frame = pd.DataFrame({"subject": 0, "time": t, "on": on, "value": rng.normal(t + 3 * on, 0.4)})
    paths = sm.Paths.from_frame(frame, value="value", varying="on")
    fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(0), paths, adjust="on"), 1)
    design = np.column_stack([np.ones(30), t, on])
    error = fit.stats.sde.parameters["noise"] * np.linalg.inv(design.T @ design)[2, 2] ** 0.5
    assert fit.coefficients()["std_error"].item() == pytest.approx(error, rel=0.05)


def test_an_effect_that_only_repeats_the_value_is_refused():
    options = LEVEL | {"stationary": True, "adjust": {"level": "weight", "value": "weight"}}
    with pytest.raises(ValueError, match="on 'value' is collinear with 'weight' on 'level'"):
        sm.fit_mle(sm.statistics(sm.sdes.mean_reverting(), described(reverting()), **options), 1)


@pytest.mark.slow
def test_a_fixed_effect_gives_the_maximum_that_a_shared_one_does():
    paths = sm.Paths.from_frame(sexes(0, n=40), value="value", covariates="sex")
    options = NOISY | {"adjust": {"slope": "sex"}}
    own, shared = (
        sm.statistics(sm.sdes.brownian(), paths, random=random, **options)
        for random in (["start", "drift"], ["start"])
    )
    fixed = sm.fit_mle(own, 1, fixed="drift")
    expected = sm.fit_mle(shared, 1).data_log_likelihood
    assert fixed.data_log_likelihood == pytest.approx(expected, abs=0.05)
    pd.testing.assert_frame_equal(fixed.effects(own), fixed.effects())


def test_covariates_keep_their_meaning_in_another_order_or_spelling():
    frame = sexes(0, n=30).assign(male=lambda rows: rows["sex"] == "M")
    frame["dose"] = np.array(["1", "2", "3", "3mg"])[frame["subject"] % 4]
    paths = sm.Paths.from_frame(frame, value="value", covariates="male", categories="dose")
    stats = sm.statistics(sm.sdes.brownian(), paths, adjust=["male", "dose"], **NOISY | LINE)
    fit, texts = sm.fit_mle(stats, 1), paths.covariates.astype(str).sort_values("male")
    again = fit.effects(replace(paths, covariates=texts))
    np.testing.assert_allclose(again["estimate"], fit.effects()["estimate"], atol=1e-6)
