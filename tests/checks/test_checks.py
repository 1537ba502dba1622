import numpy as np
import pytest

import sdemix_jax as sm
from tests.cases import OU, TWO_GROUPS, mentions

TIMES = np.linspace(0, 4, 201)


def warnings_after(change, sde=None, seed=0):
    values = np.array(sm.simulate(OU, TWO_GROUPS, TIMES, 0.0, 40, seed).values)
    change(values)
    return sm.statistics(
        sde or sm.sdes.ornstein_uhlenbeck(rate=1), sm.Paths.from_arrays(TIMES, values), "euler"
    ).warnings


def test_clean_data_rarely_raise_an_alarm():
    assert sum(bool(warnings_after(lambda x: None, seed=seed)) for seed in range(60)) <= 3


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda x: np.add(x[7, 100:], 0.5, out=x[7, 100:]), ["1 jump", "'7' at time 2 "]),
        (lambda x: np.multiply(x[3], 2, out=x[3]), ["sigma differs", "'3'", "per_subject=True"]),
        (
            lambda x: np.add(x, np.random.default_rng(0).normal(0, 0.02, x.shape), out=x),
            ["noise='estimate'"],
        ),
        (lambda x: np.round(x, 1, out=x), ["rounded", "0.1"]),
        (lambda x: x[5].fill(1.0), ["'5' is constant"]),
        (lambda x: np.copyto(x[:, 1:], (x[:, 1:] + x[:, :-1]) / 2), ["smoothed"]),
    ],
)
def test_each_fault_is_named_with_its_place(change, words):
    assert mentions(warnings_after(change), *words)


def test_a_wrong_given_sigma_is_noticed():
    assert mentions(
        warnings_after(lambda x: None, sm.sdes.ornstein_uhlenbeck(0.1, rate=1)), "times as large"
    )


def test_the_stock_splits_are_reported_with_their_dates(shared):
    stats = sm.statistics(sm.sdes.ckls(), sm.read_paths(shared / "data/nse-as-exported.csv"))
    splits = [
        "'AXISBANK' at 2014-07-28",
        "'INFY' at 2014-12-02",
        "'INFY' at 2015-06-15",
        "'SBIN' at 2014-11-20",
    ]
    assert mentions(stats.warnings, *splits) and mentions(stats.warnings, "column 'Close'")


@pytest.mark.parametrize(
    "name, arguments, mean",
    [
        ("brownian", [0.1], [0.5]),
        ("geometric", [0.1], [-0.5]),
        ("ornstein_uhlenbeck", [0.1], [3, 1]),
        ("cir", [0.1], [3, 1]),
        ("ckls", [0.1, 1.4], [3, -1]),
    ],
)
def test_the_true_sde_ranks_first(name, arguments, mean):
    mixture = sm.Mixture([1], [mean], [0.02 * np.eye(len(mean))])
    ranking = sm.rank_sdes(
        sm.simulate(
            getattr(sm.sdes, name)(*arguments), mixture, np.linspace(0, 1, 2001), 1.0, 20, 0
        )
    )
    assert (
        ranking.table.index[0] == name == ranking.best.core.process.name
        and len(ranking.per_subject) == 20
    )


def test_a_subjects_bic_is_that_of_its_normal_increments_and_impossible_sdes_are_skipped():
    values = np.random.default_rng(0).standard_normal((3, 101)).cumsum(1) - 5
    ranking = sm.rank_sdes(sm.Paths.from_arrays(np.arange(101) / 4, values))
    expected = 100 * (np.log(2 * np.pi * np.diff(values).var(1)) + 1) + 2 * np.log(100)
    np.testing.assert_allclose(ranking.per_subject["brownian"], expected)
    assert set(ranking.skipped) == {"cir", "ckls", "geometric"}


@pytest.mark.parametrize("related", [True, False])
def test_starts_that_predict_the_effects_are_noticed(related):
    sde, truth = sm.sdes.ornstein_uhlenbeck(0.5), sm.Mixture([1], [[0, 1]], [np.diag([1.0, 0])])
    levels = sm.simulate(sde, truth, [0.0], 0.0, 200, 0).effects[:, 0]
    starts = (levels if related else levels[::-1]) + np.random.default_rng(1).normal(0, 0.35, 200)
    stats = sm.statistics(sde, sm.simulate(sde, truth, TIMES[:100], starts, 200, 0))
    assert mentions(stats.warnings, "first values predict") == related
