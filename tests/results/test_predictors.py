"""What predicts membership."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as statsmodels

import sdemix_jax as sm
from benchmarks import membership_designs as designs
from sdemix_jax.cli import main
from sdemix_jax.mixture.finite_differences import slopes_and_curvatures
from sdemix_jax.results.multinomial import Logit

TRUTH = -np.array(list(designs.LOG_ODDS.values()))  # The steep group comes first.


def lines(frame, **reading):
    paths = sm.read_paths(frame.drop(columns="group"), covariates=["smoker", "age"], **reading)
    return sm.statistics(sm.sdes.brownian(sigma=0), paths, random=["drift", "start"], checks=False)


@pytest.fixture(scope="module")
def frame():
    return designs.members(0, noise=1.5)


@pytest.fixture(scope="module")
def fitted(frame):
    return sm.fit_mle(lines(frame), 2)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_with_groups_that_are_known_it_is_the_logit_of_statsmodels(is_weighted):
    rng, count = np.random.default_rng(0), 2 if is_weighted else 3
    design = np.column_stack([np.ones(300), rng.normal(size=(300, 2))])
    labels = (design @ rng.normal(size=(3, count)) + rng.gumbel(size=(300, count))).argmax(1)
    counts = rng.uniform(0.2, 2, 300) if is_weighted else np.ones(300)
    logit = Logit(design, -700 * (1 - np.eye(count)[labels]), counts, np.full(3, 1e4))
    if is_weighted:
        family = statsmodels.families.Binomial()
        other = statsmodels.GLM(labels, design, family, var_weights=counts).fit(cov_type="HC0")
    else:
        other = statsmodels.MNLogit(labels, design).fit(disp=0)
    beta = logit.maximum()
    np.testing.assert_allclose(beta, other.params.T.ravel(), atol=1e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(logit.covariance(beta))), other.bse.T.ravel(), 1e-3)


def test_with_doubtful_groups_the_information_and_the_moves_are_those_of_differences():
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(200), rng.normal(size=200)])
    logit = Logit(design, 3 * rng.normal(size=(200, 3)), np.ones(200), np.full(2, 5.0))
    beta, other = logit.maximum(), logit.log_likelihoods + 0.01 * rng.normal(size=(200, 3))
    curvatures = slopes_and_curvatures(lambda step: logit._loss(beta + step)[0], 4, 1e-3)[1]
    np.testing.assert_allclose(logit.covariance(beta), np.linalg.inv(curvatures), 1e-3, 1e-6)
    moved = logit._replace(log_likelihoods=other).maximum(beta) - beta
    np.testing.assert_allclose(logit.moves(beta, other[None])[0], moved, atol=0.05 * np.ptp(moved))


def test_log_odds_are_right_where_those_of_assigned_classes_shrink():
    fit = sm.fit_mle(lines(designs.members(1, 4000, noise=2.6)), 2, starts=4)
    table = fit.predictors(components=2)
    assert table.index.tolist() == [(2, "intercept"), (2, "smoker"), (2, "age")]
    assert list(table) == ["estimate", "std_error", "lower", "upper"]
    assert (np.abs(table["estimate"] - TRUTH) < 2.5 * table["std_error"]).all()
    design = statsmodels.add_constant(fit.stats.paths.covariates.to_numpy(float))
    assigned = statsmodels.Logit(fit.memberships().to_numpy().argmax(1), design).fit(disp=0)
    assert (np.abs(assigned.params - TRUTH) > 2.5 * assigned.bse).any()


def test_every_fit_gives_them_and_so_does_a_saved_one(fit, tmp_path):
    rng, groups = np.random.default_rng(0), fit.groups()
    gene = (groups[2] > 0.5) ^ (rng.random(100) < 0.2)
    covariates = pd.DataFrame({"gene": gene.map({True: "yes", False: "no"})})
    counts = pd.crosstab(gene, groups[2] > 0.5).to_numpy()
    found = fit.predictors(covariates).loc[2, "gene=yes"]
    assert found["estimate"] == pytest.approx(np.log(counts).ravel() @ [1, -1, -1, 1], abs=0.15)
    assert found["std_error"] == pytest.approx(np.sqrt((1 / counts).sum()), rel=0.1)
    fit.save(tmp_path / "fit.nc")
    again = sm.load(tmp_path / "fit.nc").predictors(covariates).loc[2, "gene=yes"]
    np.testing.assert_allclose(again, found, 1e-4)


def test_units_change_only_the_units(fitted):
    table, months = fitted.predictors(), fitted.stats.paths.covariates * [1, 12]
    np.testing.assert_allclose(fitted.predictors(months).mul([1, 1, 12], axis=0), table, 1e-5)


def test_separation_gives_a_finite_estimate_and_a_warning(fitted, frame):
    marker = frame.groupby("subject")[["group"]].first().rename(columns={"group": "marker"})
    with pytest.warns(sm.SdemixWarning, match="separated by 'marker'"):
        table = fitted.predictors(marker)
    assert np.isfinite(table).all(axis=None) and table.loc[(2, "marker"), "upper"] < -3


@pytest.mark.filterwarnings("error::sdemix_jax.SdemixWarning")
def test_subjects_with_a_gap_are_counted_and_named(fitted):
    covariates, whole = fitted.stats.paths.covariates.astype(float), fitted.predictors()
    covariates.iloc[[3, 5], 1] = np.nan
    with pytest.warns(sm.SdemixWarning, match=r"2 subjects \('3', '5'\): 'age' for 2"):
        np.testing.assert_allclose(fitted.predictors(covariates), whole, 0.05)


def test_bad_predictors_are_refused(fitted):
    covariates = fitted.stats.paths.covariates
    for given, words in [
        (covariates.assign(same=1), "'same' is the same for all"),
        (covariates.assign(months=12 * covariates["age"]), "'months' follows from"),
        (covariates.assign(empty=np.nan), "No subject has all"),
        (["height"], "no covariate 'height'"),
    ]:
        with pytest.raises(ValueError, match=words):
            fitted.predictors(given)
    with pytest.raises(TypeError, match="give the names"):
        fitted.methods(predictors=covariates)
    with pytest.raises(ValueError, match="one separate group"):
        sm.fit_mle(fitted.stats, 1).predictors()


def test_covariates_place_a_new_subject_whose_path_says_little(fitted):
    new = pd.DataFrame({"subject": ["a", "b"], "smoker": [1, 0], "age": [70, 30]})
    new = sm.read_paths(new.assign(time=0, value=50), covariates=["smoker", "age"])
    logits = np.c_[[1, 1], new.covariates] @ fitted.predictors()["estimate"].to_numpy()
    found = fitted.groups(new, predictors=["smoker", "age"])[2]
    np.testing.assert_allclose(found, 1 / (1 + np.exp(-logits)), atol=0.02)
    assert np.ptp(found) > 0.4 and np.ptp(fitted.groups(new)[2]) < 1e-9


@pytest.mark.slow
def test_the_command_reports_them_and_its_saved_fit_remembers(frame, tmp_path, capsys):
    frame.drop(columns="group").rename(columns={"age": "<$a_b$>"}).to_csv(
        tmp_path / "a.csv", index=False
    )
    flags = "--sde brownian --sigma 0 --random drift,start --components 2 --json".split()
    out, names = tmp_path / "out", "smoker,<$a_b$>"
    assert (
        main(["fit", str(tmp_path / "a.csv"), *flags, "--predictors", names, "--out", str(out)])
        == 0
    )
    told, page = json.loads(capsys.readouterr().out), (out / "report.html").read_text("utf-8")
    assert "'smoker' multiplies the odds of group 2" in " ".join(told["answer"])
    assert "odds ratio against group 1" in page and "<$a_b$>" not in page
    assert "Bakk and Kuha" in told["methods"] and "Bakk and Kuha" in sm.load(out).methods()
    assert len(pd.read_csv(out / "predictors.csv")) == 3
