import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy import stats as distributions

import sdemix_jax as sm
from benchmarks.groups import POPULATIONS, WEAK, population
from sdemix_jax.mixture.draws import Draws
from sdemix_jax.results import component_grouping
from sdemix_jax.results.dip_test import DipTest
from sdemix_jax.results.groups import Grouping

BARE = component_grouping.Rule(depth=0.1, fewest=0.0)


def count(weights, means, covariances, rule=BARE):
    draws = Draws(*(np.array([a], float) for a in (weights, means, covariances)))
    return component_grouping.group_labels(draws, 1e4 * draws.weights, 1e4, rule).max() + 1


def quick(stats):
    return sm.fit_ttmcmc(stats, chains=2, draws=300, warmup=4000)


@pytest.mark.parametrize("depth", [0.1, 0.5, 2.0])
def test_two_equal_normals_part_where_their_valley_reaches_the_depth(depth):
    def valley(gap):
        return np.log((1 + np.exp(-(gap**2) / 2)) / (2 * np.exp(-(gap**2) / 8))) - depth

    gap, rule = optimize.brentq(valley, 2, 9), BARE._replace(depth=depth)
    assert [count([0.5, 0.5], [[0], [g]], [[[1]]] * 2, rule) for g in (0.99 * gap, 1.01 * gap)] == [
        1,
        2,
    ]


def test_a_chain_of_components_is_one_group_though_its_ends_are_far_apart():
    angles = np.linspace(0, 1.5 * np.pi, 12)
    ring = 4 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert count([1 / 12] * 12, ring, [np.eye(2)] * 12) == 1
    assert count([1 / 8] * 8, ring[[0, 1, 2, 3, 8, 9, 10, 11]], [np.eye(2)] * 8) == 2


@given(st.integers(0, 10**6))
def test_no_change_of_units_or_order_changes_the_count(seed):
    rng = np.random.default_rng(seed)
    weights, means = rng.dirichlet([3] * 4), rng.normal(0, 3, (4, 3))
    covariances = distributions.wishart.rvs(6, np.eye(3) / 6, 4, rng)
    axes, order = rng.normal(size=(3, 3)) * 10.0 ** rng.integers(-6, 6, (3, 1)), rng.permutation(4)
    changed = weights[order], means[order] @ axes.T, axes @ covariances[order] @ axes.T
    assert count(weights, means, covariances) == count(*changed)


def test_a_skewed_population_takes_several_components_and_is_one_group():
    fit = quick(population(np.random.default_rng(0), POPULATIONS["one gamma"], 1000, 1)[0])
    assert fit.components > 1 and fit.group_probabilities[1] > 0.9
    assert "more than one normal component" in repr(fit) and (fit.groups()[1] > 0.999).all()
    lax = Grouping(fit.stats, fit.core.draws, component_grouping.Rule(depth=-1.0, fewest=0.0))
    assert lax.count > 1  # With no valley asked for, components are groups again.


def test_two_skewed_groups_are_found_with_their_members_shares_and_medians():
    stats, truth = population(
        np.random.default_rng(1), POPULATIONS["two gammas, 5 sds apart"], 1000, 1
    )
    fit, raw = quick(stats), stats.u[:, 0] / stats.v[:, 0, 0]
    truth = truth if raw[truth == 1].mean() > raw[truth == 0].mean() else 1 - truth
    assert fit.components > 2 and fit.group_probabilities.idxmax() == 2
    assert ((fit.groups()[2] > 0.5) == truth).mean() > 0.97
    table = fit.group_summary(level=0.99)
    for g in (0, 1):
        assert table.loc[(g + 1, "share"), "estimate"] == pytest.approx(
            (truth == g).mean(), abs=0.03
        )
        assert table.loc[(g + 1, "phi"), "estimate"] == pytest.approx(
            np.median(raw[truth == g]), abs=0.06 * raw.std()
        )


def test_many_weak_subjects_show_groups_that_few_cannot():
    kind, error = WEAK["two tight groups, 2 errors apart"]
    many, few = (population(np.random.default_rng(0), kind, n, 1, error)[0] for n in (5000, 100))
    assert quick(many).group_probabilities.idxmax() == 2
    with pytest.warns(sm.SdemixWarning, match="No groups can be seen"):
        quick(few).groups()


@pytest.mark.parametrize("gap, low, high", [(0, 0, 0.35), (3, 0.65, 1)])
def test_the_subjects_bear_out_a_real_valley_and_not_a_ripple(gap, low, high):
    rng = np.random.default_rng(0)
    effects = (
        rng.normal(size=4000) + rng.choice([-1.5, 1.5], 4000) if gap else rng.uniform(-3, 3, 4000)
    )
    dip_test = DipTest.of(sm.Statistics(1e4 * effects, np.full(4000, 1e4)).core.evidence)
    parts, first = (
        (np.full(2, 0.5), np.array([[-1.5], [1.5]]), np.ones((2, 1, 1))),
        np.array([True, False]),
    )
    assert low <= dip_test.support(parts, first, ~first) <= high


def test_a_few_strays_are_outliers_and_not_a_group():
    effects = np.r_[np.random.default_rng(0).normal(size=98), 12, 12.5]
    fit = quick(sm.Statistics(10 * effects, np.full(100, 10.0)))
    assert fit.group_probabilities.idxmax() == 1 and fit.outliers == [98, 99]
    assert "2 outliers ('98', '99')" in repr(fit)


@pytest.fixture(scope="module")
def lines():
    truth = sm.Mixture([0.5, 0.5], [[0, -0.5], [10, 1.0]], [np.diag([0.25, 0.01])] * 2)
    paths = sm.simulate(
        sm.sdes.brownian(0.3), truth, np.arange(2.0, 12), None, 1000, random=["start", "drift"]
    )
    return quick(sm.statistics(sm.sdes.brownian(), paths, random=["start", "drift"]))


def test_a_groups_path_is_its_line_with_the_normal_band(lines):
    table = lines.trajectories([2.0, 6.0], draws=4000)
    spread = 1.96 * np.sqrt(0.25 + 0.01 * 16 + 0.09 * 4)
    assert table.loc[(2, 6.0)].tolist() == pytest.approx([14, 14 - spread, 14 + spread], abs=0.4)
    assert table.loc[(1, 2.0), "estimate"] == pytest.approx(0, abs=0.25)
    assert re.search(r"Group 2 .* rise from (9\.9|10|10\.1) to \S+ by time 11", repr(lines))
    with pytest.raises(ValueError, match="before any path"):
        lines.trajectories([0.0, 1.0])


@pytest.mark.slow
def test_a_loaded_fit_has_the_same_groups_and_plots_them(lines, tmp_path):
    lines.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    for name in ("groups", "group_summary", "trajectories"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(lines, name)())
    assert loaded.groups(sm.Paths.from_arrays([2.0], [[9.0]])).loc[0, 2] > 0.99
    assert len(sm.plots.trajectories(loaded).lines) == 2
    loaded.report(tmp_path / "report.html")
    assert "form 2 groups" in (tmp_path / "report.html").read_text(encoding="utf-8")
