"""Counts of parameters, comparisons of models, means and errors, each against another source."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sdemix_jax as sm
from tests.cases import sample

DRIFTS = sm.Mixture([1], [0.5], [0.25])


def test_aic_and_bic_are_those_of_lme4(shared):
    paths = sm.read_paths(shared / "data/panels/sleep.csv")
    fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(0), paths, random=["start", "drift"]), 1)
    assert (fit.parameters, fit.aic, fit.bic) == pytest.approx((6, 1763.9, 1769.3), abs=0.06)


def test_all_that_was_estimated_is_counted():
    paths = sm.simulate(sm.sdes.brownian(1.0), DRIFTS, range(30), 0.0, 20, noise=0.5)
    for sde, options, count in (
        (sm.sdes.brownian(1.0), {"noise": 0.5}, 2),
        (sm.sdes.brownian(), {"noise": "estimate"}, 4),
        (sm.sdes.brownian(per_subject=True), {"method": "euler"}, 22),
        (sm.sdes.curve([], degree=2, shapes=1, sigma=0), {}, 2 + 1 + 2 + 2),
    ):
        assert sm.fit_mle(sm.statistics(sde, paths, **options), 1).parameters == count


@pytest.mark.parametrize("spread, least, most", [(0.0, -4, 2), (0.5, 200, np.inf)])
def test_a_sigma_for_each_subject_wins_in_loo_only_if_they_differ(spread, least, most):
    rng = np.random.default_rng(0)
    steps = rng.normal(rng.normal(size=(100, 1)), rng.lognormal(0, spread, (100, 1)), (100, 40))
    paths, scores = sm.Paths.from_arrays(range(40), steps.cumsum(1)), []
    for per_subject in (False, True):
        found = sm.statistics(sm.sdes.brownian(per_subject=per_subject), paths, "euler")
        loo = az.loo(sm.fit_ttmcmc(found, draws=200).to_arviz(log_likelihood=True))
        scores.append(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
    assert least < scores[1] - scores[0] < most


def test_the_mean_of_a_capped_count_is_that_of_the_capped_values():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(1, 1 / (1 + rng.lognormal(2.3, 0.1, (150, 1))), (150, 8))
    paths = sm.Paths.from_arrays(range(8), np.minimum(counts, 10))
    options = {"family": "negative_binomial", "limits": (None, 10), "random": "start"}
    fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(0), paths, **options), 1)
    expected = stats.nbinom(1, 1 / 11).sf(np.arange(10)).sum()
    assert fit.predict(range(20), [7.5])["estimate"].mean() == pytest.approx(expected, abs=0.4)


@pytest.mark.slow
def test_the_stated_error_of_the_groups_is_their_spread_between_seeds():
    found = sample(sm.Mixture([0.5, 0.5], [0, 2.9], [1, 1]), 100, 3, 3.0)
    fits = [sm.fit_ttmcmc(found, seed=seed, draws=1000) for seed in range(10)]
    chances, errors = np.transpose([(f.group_probabilities[2], f.group_errors[2]) for f in fits])
    assert 0.1 < chances.mean() < 0.9 and chances.std(ddof=1) < 0.015
    assert 0.4 < chances.std(ddof=1) / errors.mean() < 1.8 and "Monte Carlo error" in repr(fits[0])


def test_straight_courses_have_straight_trajectories():
    line = sm.Mixture([1], [[10, 0.5]], [np.diag([1, 0.01])])
    random = ["start", "drift"]
    paths = sm.simulate(sm.sdes.brownian(0), line, range(6), None, 60, noise=3.0, random=random)
    table = sm.fit_mle(sm.statistics(sm.sdes.brownian(0), paths, random=random), 1).trajectories()
    assert table.diff().diff().abs().max().max() < 0.02


def test_risks_wait_until_other_ends_are_said_to_be_censoring(tmp_path):
    rng, subject = np.random.default_rng(0), np.arange(90).repeat(3)
    ends = {
        "end": rng.uniform(2, 6, 90)[subject],
        "cause": np.take(["none", "relapse", "death"], subject % 3),
    }
    frame = pd.DataFrame({"id": subject, "t": [0, 1, 2] * 90, "x": rng.normal(subject % 7), **ends})

    def fitted(**options):
        paths = sm.read_paths(frame, event=("end", "cause", "relapse"), **options)
        return sm.fit_mle(sm.statistics(sm.sdes.brownian(0), paths, random="start"), 1)

    fitted().save(tmp_path / "fit.nc")
    fit = sm.load(tmp_path)
    for question in (fit.survival, lambda: fit.risk(horizon=1)):
        with pytest.raises(ValueError, match=r"'none', 'death'.*competing=\[\]"):
            question()
    fit.report(tmp_path / "report.html")
    assert "would have it" not in repr(fit) and len(fitted(competing=[]).risk(horizon=1)) == 60
