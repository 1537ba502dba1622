"""Sampling weights."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks import membership_designs as designs
from sdemix_jax.data.subsets import take
from sdemix_jax.mixture import merging
from sdemix_jax.mixture.likelihood import log_likelihoods


def lines(paths):
    return sm.statistics(sm.sdes.brownian(sigma=0), paths, random=["drift", "start"], checks=False)


def read(frame, **reading):
    return sm.read_paths(frame.drop(columns="group"), weights="weight", **reading)


@pytest.fixture(scope="module")
def frame():
    return designs.oversampled(0, n=200)


@pytest.fixture(scope="module")
def fitted(frame):
    return sm.fit_mle(lines(read(frame)), 2)


def share_in(frame):
    """By Horvitz and Thompson's ratio, from the true groups; and its standard error."""
    group, weight = frame.groupby("subject")[["group", "weight"]].first().to_numpy().T
    share = np.average(group, weights=weight)
    return share, np.linalg.norm(weight * (group - share)) / weight.sum()


@pytest.mark.parametrize("model", ["lines", "sums", "gamma"])
def test_a_whole_weight_gives_the_estimates_of_so_many_copies(model):
    rng = np.random.default_rng(0)
    weights = rng.integers(0, 4, 40)
    steps = rng.normal(0.02 * weights[:, None], 0.02 * (1 + weights[:, None]), (40, 30))
    paths = sm.Paths.from_arrays(np.arange(30), np.exp(steps.cumsum(1)), weights=weights)
    copies = take(replace(paths, weights=None), index := np.arange(40).repeat(weights))
    copies = replace(copies, subjects=tuple(range(len(index))))
    sde = sm.sdes.brownian() if model == "sums" else sm.sdes.ckls(per_subject=False)
    reduce = lines if model == "lines" else lambda p: sm.statistics(sde, p, "euler", checks=False)
    weighted, copied, plain = (
        sm.fit_mle(reduce(each), 1) for each in (paths, copies, replace(paths, weights=None))
    )
    found, expected, other = (f.shared_summary()["estimate"] for f in (weighted, copied, plain))
    np.testing.assert_allclose(found, expected, 0.04 if model == "gamma" else 0.01)
    np.testing.assert_allclose(weighted.mixture.means, copied.mixture.means, 0.03, 2e-3)
    assert not np.allclose(other, expected, 0.05)


def test_shares_are_the_populations_with_the_error_of_a_survey(fitted, frame):
    share, error = share_in(frame)
    assert frame["group"].mean() > share + 0.1
    found = fitted.summary().loc[1, "weight"]
    assert found["estimate"] == pytest.approx(share, abs=0.005)
    assert found["std_error"] == pytest.approx(error, rel=0.1)
    assert fitted.classification()["share"][1] == pytest.approx(share, abs=0.005)
    assert fitted.adequate and "sampling weight" in fitted.methods()
    groups = frame.groupby("subject")[["group"]].first()
    odds = fitted.predictors(groups.assign(group=groups.index % 2)).loc[2]["estimate"] @ [1, 0.5]
    assert odds == pytest.approx(np.log((1 - share) / share), abs=0.1)


def test_covariates_are_related_as_in_the_population(frame):
    frame = designs.oversampled(1, by_stratum=True)
    each = frame.groupby("subject").first()
    heavy = pd.DataFrame({"heavy": 1 * (each["weight"] > 500)})
    found = sm.fit_mle(lines(read(frame)), 2).relate(heavy)["estimate"]
    expected = [
        np.average(heavy["heavy"], weights=each["weight"] * (each["group"] == g)) for g in (1, 0)
    ]
    np.testing.assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("method", ["ttmcmc", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_samplers_heed_them_also_when_loaded(method, fitted, frame, tmp_path):
    if method == "nuts":
        fit = sm.fit_nuts(fitted.stats, 2, chains=1, draws=200, warmup=200)
    else:
        sm.fit_ttmcmc(fitted.stats, draws=10).save(tmp_path / "fit.nc")
        fit = sm.load(tmp_path / "fit.nc").extend(300)
    found = fit.group_summary().loc[(1, "share"), "estimate"]
    assert found == pytest.approx(share_in(frame)[0], abs=0.025)


def test_a_sampler_gives_the_share_of_a_group_that_counts_as_two_subjects():
    rng, is_rare = np.random.default_rng(0), np.arange(300) < 100
    values = rng.normal(rng.normal(50, 4, (300, 1)) - 6 * np.outer(is_rare, range(5)), 1.5)
    paths = sm.Paths.from_arrays(range(5), values, weights=np.where(is_rare, 1, 50))
    share = sm.fit_ttmcmc(lines(paths), draws=200).group_summary(groups=2).loc[1, "share"]
    assert share["lower"] < 100 / 10_100 < share["upper"] < 0.015


def test_covariates_are_centred_on_the_population_and_weight_0_is_outside_it(frame):
    is_man, is_outside = frame["subject"] % 2, frame["subject"] < 30
    frame = frame.assign(man=is_man, weight=(9 - 8 * is_man) * ~is_outside)
    frame["value"] += 20 * is_man + 500 * is_outside
    options = {"random": ["drift", "start"], "adjust": "man"}
    with pytest.warns(sm.SdemixWarning, match="Left out 30 subjects of weight 0"):
        stats = sm.statistics(sm.sdes.brownian(sigma=0), read(frame, covariates="man"), **options)
    assert sm.fit_mle(stats, 1).mixture.means[0, 1] == pytest.approx(50 + 20 * 0.1, abs=1)


def test_a_group_that_is_rare_only_in_the_population_stays_one_among_many_subjects():
    is_rare = np.arange(1200) < 200
    values = np.random.default_rng(0).normal(16 * np.outer(is_rare, [0, 1]), [0, 1])
    paths = sm.Paths.from_arrays([0, 1], values, weights=np.where(is_rare, 1, 50))
    fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(0.7), paths, "euler", checks=False), 2)
    assert fit.group_probabilities.idxmax() == 2


def test_a_constant_factor_changes_nothing_and_equal_weights_are_none(fitted, frame):
    scaled = sm.fit_mle(lines(read(frame.assign(weight=frame["weight"] * 0.0137))), 2)
    pd.testing.assert_frame_equal(scaled.summary(), fitted.summary(), check_exact=True)
    equal = read(frame.assign(weight=7.0))
    tables = [sm.fit_mle(lines(p), 2).summary() for p in (equal, replace(equal, weights=None))]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_merged_subjects_keep_the_weighted_likelihood():
    rng = np.random.default_rng(0)
    evidence = sm.Statistics(4 * rng.normal(size=6000), np.full(6000, 4.0)).core.evidence
    counts = np.where(evidence.y[:, 0] > 1, 0.4, 1.2)
    few, parts = (
        merging.merged(evidence, counts),
        (np.ones(1), np.full((1, 1), 0.3), np.eye(1)[None]),
    )
    each = log_likelihoods(evidence, parts)
    assert few.counts @ each[few.representatives] == pytest.approx(counts @ each, abs=1)


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        (-1, "holds -1.* subject '1'"),
        (np.nan, "is empty for subject '1'"),
        (5, "differ within 1 subject"),
    ],
)
def test_bad_weights_are_refused(frame, cell, words):
    with pytest.raises(ValueError, match=words):
        read(frame.assign(weight=frame["weight"].mask(frame.index == 7, cell)))


def test_a_few_that_dominate_get_a_warning_with_the_effective_size():
    with pytest.warns(sm.SdemixWarning, match="effective size of 4, and '0', "):
        sm.Paths.from_arrays([0, 1], np.ones((100, 2)), weights=[100] + [1] * 99)
