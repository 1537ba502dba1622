import os
import subprocess
import sys
from dataclasses import replace
from unittest import mock

import jax
import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.inference.hyperprior import Hyperprior
from sdemix_jax.inference.ttmcmc.chain import Chain
from tests.cases import TWO_GROUPS, TWO_GROUPS_2D, mentions, observed, sample


@pytest.mark.parametrize("number", range(1, 11))
def test_p_of_m_matches_the_reference(study, number):
    stats, prior, values = study(number)
    fit = sm.fit_ttmcmc(stats, prior)
    np.testing.assert_allclose(
        fit.component_probabilities.loc[1:5], values["p_m1_to_m5"], atol=0.04
    )
    assert fit.warnings == [] and fit.component_errors.max() <= 0.005


def test_the_papers_moves_reach_the_same_values(study):
    stats, prior, values = study(2)
    fit = sm.fit_ttmcmc(stats, prior, moves="paper", tolerance=0.012, warmup=20_000)
    np.testing.assert_allclose(
        fit.component_probabilities.loc[1:5], values["p_m1_to_m5"], atol=0.04
    )
    assert list(fit.acceptance.index) == ["no change", "birth", "death"]
    assert 0.02 < fit.acceptance.mean() < 0.1


@pytest.mark.slow
def test_two_effects_match_the_reference_that_used_no_chain(reference):
    case = reference["plane"]
    prior = sm.Prior(0, case["mean_scale"], case["dof"], case["scale"], case["weight_variance"], 4)
    fit = sm.fit_ttmcmc(sm.Statistics(case["u"], case["v"]), prior)
    np.testing.assert_allclose(fit.component_probabilities, case["p_m1_to_m4"], atol=0.02)
    assert mentions(fit.warnings, "cap", "Raise max_components")


@pytest.mark.parametrize("time, value", [(1000, 1), (1, 1000)])
@pytest.mark.slow
def test_units_do_not_change_the_answer(time, value):
    truth = sm.Mixture([0.5, 0.5], [[1, 1], [2.2, 1.2]], [0.05 * np.eye(2)] * 2)
    paths = sm.simulate(sm.sdes.cir(0.4), truth, np.linspace(0, 5, 201), 3.0, 16, seed=0)
    scaled = sm.Paths.from_arrays(
        [t * time for t in paths.times], [x * value for x in paths.values]
    )
    a, b = (
        sm.fit_ttmcmc(sm.statistics(sm.sdes.cir(), p), seed=seed, tolerance=0.01)
        for seed, p in enumerate([paths, scaled])
    )
    assert a.component_probabilities.max() < 0.95
    gap = (a.component_probabilities - b.component_probabilities).abs()
    assert (gap <= 4 * np.hypot(a.component_errors, b.component_errors) + 0.002).all()


def test_a_seed_fixes_the_result_and_a_second_fit_compiles_nothing(stats):
    first, events = sm.fit_ttmcmc(stats, seed=3, draws=100), []
    sm.fit_ttmcmc(stats, sm.Prior(), draws=8)  # A fixed prior has a kernel of its own.
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    again = sm.fit_ttmcmc(stats, seed=3, draws=100)
    other = sm.fit_ttmcmc(sample(TWO_GROUPS, 100, 5), sm.Prior(max_components=9), 4, 3, 50)
    assert not mentions(events, "backend_compile")
    jax.jit(lambda x: x + 1)(1.0)
    assert mentions(events, "backend_compile")
    np.testing.assert_array_equal(first.core.draws.means, again.core.draws.means)
    assert other.to_arviz().posterior["components"].shape == (3, 50)


def test_a_chain_that_rightly_stays_at_one_m_gets_no_warning():
    fit = sm.fit_ttmcmc(
        sample(TWO_GROUPS, 100, 0, 3.0), sm.Prior(mean_scale=1e12, weight_variance=0.01)
    )
    assert fit.component_probabilities[2] == 1 and fit.warnings == []


def test_chains_that_disagree_are_warned_of(stats):
    with pytest.warns(sm.SdemixWarning) as caught:
        fit = sm.fit_ttmcmc(stats, moves="paper", scales=1e-4, draws=50, thin=5, warmup=0)
    messages = [str(found.message) for found in caught]
    assert mentions(messages, "chains disagree", "extend") and mentions(messages, "ESS")
    assert caught[0].filename == __file__ and np.isfinite(fit.diagnostics).all(axis=None)


def test_a_run_stops_at_its_limit_and_says_so(stats):
    fit = sm.fit_ttmcmc(stats, tolerance=1e-4, max_steps=20_000)
    assert mentions(fit.warnings, "limit of 20,000 steps") and fit.core.checkpoint.steps <= 20_000


def test_extending_keeps_the_draws_and_shrinks_the_error(fits):
    short = fits["ttmcmc"]
    longer = short.extend(4500)
    np.testing.assert_array_equal(longer.core.counts[:, :1500], short.core.counts)
    assert longer.core.counts.shape == (4, 6000)
    assert longer.component_errors.max() < 0.7 * short.component_errors.max()


def test_an_interrupt_returns_the_draws_so_far(stats, monkeypatch):
    calls, advance = [], Chain.advance

    def interrupted(self, draws, thin, power=1.0):
        calls.append(draws)
        if sum(calls) > 5000:
            raise KeyboardInterrupt
        return advance(self, draws, thin, power)

    monkeypatch.setattr(Chain, "advance", interrupted)
    fit = sm.fit_ttmcmc(stats, draws=10**6)
    assert mentions(fit.warnings, "interrupted") and fit.components == 2
    monkeypatch.undo()
    assert fit.extend(100).core.counts.shape[1] == fit.core.counts.shape[1] + 100


def test_a_far_outlier_gets_a_component_of_its_own():
    rng = np.random.default_rng(0)
    fit = sm.fit_ttmcmc(observed(rng, np.r_[rng.normal(size=(99, 1)), [[1e3]]], 3.0), draws=500)
    assert fit.component_probabilities[1] == 0 and fit.same_component([0, 99]).iloc[0, 1] < 0.01


@pytest.mark.slow
def test_every_chain_finds_the_groups_when_the_posterior_is_narrow():
    fit = sm.fit_ttmcmc(sample(TWO_GROUPS_2D, 2000, 0), draws=200)
    assert ((fit.core.counts == 2).mean(1) > 0.8).all()


@pytest.mark.slow
def test_the_default_prior_does_not_multiply_groups_when_there_are_more_effects():
    truth = sm.Mixture([0.5, 0.5], [[0, 0, 0], [6, 0, 0]], [np.eye(3)] * 2)
    fits = [sm.fit_ttmcmc(sample(truth, 96, seed), chains=2, draws=300) for seed in range(6)]
    assert np.mean([fit.component_probabilities[2] for fit in fits]) > 0.75


def test_the_default_prior_shows_the_variance_that_it_uses_and_keeps_its_kind():
    default = sm.Prior.default(sample(TWO_GROUPS, 100, 0))
    spread = default.scale / (0.3 * default.dof)
    assert Hyperprior.of(default).mean_variances[0] * default.scale == pytest.approx(
        default.mean_scale * spread
    )
    assert (
        replace(default, mean_scale=11).learned
        and replace(default, scale=2 * default.scale).learned
    )
    with pytest.raises(ValueError, match="learned=False"):
        replace(default, dof=12)


def test_a_prior_too_wide_for_tight_groups_stays_so_with_a_warning_and_the_default_learns():
    stats = sample(sm.Mixture([0.3, 0.3, 0.4], [0, 6, 500], [1, 1, 1]), 100, 0)
    default = sm.Prior.default(stats)
    wide = replace(default, scale=2 * default.scale, mean_scale=10, learned=False)
    blurred = sm.fit_ttmcmc(stats, wide, draws=500)
    assert blurred.components == 2 and mentions(blurred.warnings, "far tighter")
    np.testing.assert_array_equal(blurred.prior.scale, wide.scale)
    sharp = sm.fit_ttmcmc(stats, draws=500)
    assert sharp.components == 3 and not mentions(sharp.warnings, "far tighter")
    nuts = sm.fit_nuts(stats, 3, chains=1, draws=200, warmup=200)
    assert nuts.summary()["estimate"].xs("sd[phi]", level=1).max() < 2


def test_the_repr_shows_the_most_probable_numbers_and_not_the_first():
    fit = sm.fit_ttmcmc(sample(TWO_GROUPS, 30, 0), draws=30, chains=1)
    fit.core.counts[0] = [*range(1, 15), *[20] * 16]
    assert fit.core.probabilities_table()["probability"].idxmax() == 20
    with mock.patch("sdemix_jax.results.stored_result.Result.shown", return_value=[]):
        assert 20 in fit.core.shown()[0].index


@pytest.mark.slow
def test_chains_spread_over_devices_and_give_the_same_draws():
    program = (
        "import jax, sdemix_jax as sm; from sdemix_jax.base.workers import devices\n"
        "fit = sm.fit_ttmcmc(sm.Statistics([1., 9, -4], [2., 3, 4]), chains=2, draws=50)\n"
        "print(len(set(devices(2, 0))), fit.core.counts.tolist())"
    )
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    printed = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True
    )
    here = sm.fit_ttmcmc(sm.Statistics([1.0, 9, -4], [2.0, 3, 4]), chains=2, draws=50)
    assert printed.stdout.strip() == f"2 {here.core.counts.tolist()}"


def test_prior_sensitivity_shows_a_wider_prior_favouring_fewer_components():
    weak = sample(sm.Mixture([0.5, 0.5], [0, 1.1], [0.1, 0.1]), 100, 0, 2.0)
    table = sm.prior_sensitivity(weak, tolerance=0.02)
    np.testing.assert_allclose(table.sum(axis=1), 1, atol=0.01)
    wide, narrow = (
        table.loc["farther means (mean_scale × 4)"],
        table.loc["closer means (mean_scale / 4)"],
    )
    assert wide @ table.columns < narrow @ table.columns
