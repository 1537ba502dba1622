from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy import stats as distributions

import sdemix_jax as sm
from sdemix_jax.mixture.draws import Draws
from sdemix_jax.results.crossing_times import Crossing, crossing_table

QUANTILES = np.array([0.5, 0.1, 0.9])


def known(sde, effects, values, threshold, horizon, direction=None):
    """For one path that ends at time 11, whose effects are certain."""
    paths = sm.Paths.from_arrays(11.0 - np.arange(len(values))[::-1], [values])
    stats, d = sm.statistics(sde, paths, checks=False), len(effects)
    draws = Draws(np.ones((1, 1)), np.array([[effects]], float), np.zeros((1, 1, d, d)))
    result = SimpleNamespace(draws=draws, moves_of=lambda _: None)
    asked = threshold, horizon, direction, QUANTILES, 40_000
    return crossing_table(
        np.random.default_rng(0), result, stats, stats.sde.core, np.arange(1), Crossing(*asked)
    ).iloc[0]


@pytest.mark.parametrize(
    "sde, effect, last, threshold",
    [
        (sm.sdes.brownian(0.8), 0.5, 1.0, 3.0),
        (sm.sdes.brownian(0.8), -0.5, 1.0, -1.0),
        (sm.sdes.geometric(0.8), 0.82, 1.0, np.exp(2)),
        (sm.SDE(lambda t, x: 1.0, lambda t, x: 0.8), 0.5, 1.0, 3.0),
    ],
    ids=["up", "down", "log scale", "by steps"],
)
def test_a_known_drift_gives_the_inverse_gaussian_law(sde, effect, last, threshold):
    law = distributions.invgauss(4 / 6.25, scale=6.25)
    row = known(sde, [effect], [last, last], threshold, 12.0)
    assert row["probability"] == pytest.approx(law.cdf(12), abs=0.005)
    assert (row.iloc[1:] - 11).tolist() == pytest.approx(law.ppf(QUANTILES), rel=0.025)


def test_a_subject_that_drifts_away_may_never_cross():
    row = known(sm.sdes.brownian(1.0), [-0.4], [0.0, 0.0], 1.0, 1e4)
    assert row["probability"] == pytest.approx(np.exp(-0.8), abs=0.01)
    assert row["estimate"] is pd.NA and row["upper"] is pd.NA and row["lower"] > 11


def test_a_reverting_process_reaches_its_level_by_the_law_of_a_time_changed_walk():
    row = known(sm.sdes.ornstein_uhlenbeck(0.7), [0, 1.5], [2.0, 2.0], 0.0, 1.2)
    clock = 0.49 * np.expm1(2 * 1.5 * 1.2) / 3
    assert row["probability"] == pytest.approx(2 * special.ndtr(-2 / np.sqrt(clock)), abs=0.01)


def test_a_subject_that_has_crossed_gets_the_step_in_which_it_did():
    sde = sm.sdes.brownian(1.0)
    assert known(sde, [0], [0, 1, 5, 1], 2.0, 1.0).tolist() == [1, 9.25, 9, 10]
    assert known(sde, [0], [5, 6, 7], 2.0, 1.0, "up").tolist() == [1, 9, 9, 9]
    assert known(sde, [0], [5, 6, 7], 2.0, 1.0)["probability"] < 0.001
