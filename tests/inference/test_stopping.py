"""When a default run stops, and what it then says."""

import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.base.notes import has_kind
from sdemix_jax.fitting import ttmcmc
from sdemix_jax.inference.ttmcmc import stopping
from sdemix_jax.inference.ttmcmc.chain import Record
from sdemix_jax.results.settling import groups_settled

pytestmark = pytest.mark.filterwarnings("ignore::sdemix_jax.SdemixWarning")


def statistics(effects):
    return sm.Statistics(100 * effects, np.full(len(effects), 100.0))


SKEWED = statistics(np.random.default_rng(0).gamma(3, size=100))


@pytest.fixture
def dear(monkeypatch):
    """Steps count a thousandfold, and no error of P(M) is small enough."""
    monkeypatch.setattr(stopping, "step_cost", lambda _: 1000.0)
    monkeypatch.setattr(stopping, "ENOUGH", 1e-4)


def test_a_dear_run_stops_at_settled_groups_and_says_so(dear):
    fit = sm.fit_ttmcmc(SKEWED, max_steps=400_000)
    assert fit.core.checkpoint.steps < 200_000 and fit.group_probabilities[1] > 0.9
    assert has_kind(fit.warnings, "rough components") and "falls short" in fit.methods()


def test_a_tolerance_that_was_asked_for_is_never_relaxed(dear):
    fit = sm.fit_ttmcmc(SKEWED, tolerance=1e-3, max_steps=60_000)
    assert has_kind(fit.warnings, "step limit") and not has_kind(fit.warnings, "rough components")


def test_groups_that_never_settle_bring_the_warning(dear, monkeypatch):
    monkeypatch.setattr(ttmcmc, "groups_settled", lambda *_: False)
    assert has_kind(sm.fit_ttmcmc(SKEWED, max_steps=60_000).warnings, "step limit")


@pytest.mark.parametrize("fault", [None, "number", "shares"])
def test_chains_must_agree_on_the_number_of_groups_and_on_their_shares(monkeypatch, fault):
    runs, judge = [], ttmcmc.judge
    monkeypatch.setattr(ttmcmc, "judge", lambda run: runs.append(run) or judge(run))
    effects = np.random.default_rng(0).normal(size=100) + 12 * (np.arange(100) < 30)
    fit = sm.fit_ttmcmc(statistics(effects), draws=300)
    rows, counts, log_likelihoods = (np.array(a) for a in runs[0].record)
    if fault == "number":
        counts[0] = 1
    elif fault == "shares":
        rows[0, ..., -1] *= 3  # The logits.
    runs[0].blocks = [Record(rows, counts, log_likelihoods)]
    assert groups_settled(fit.stats, runs[0]) == (fault is None)


def test_a_tolerance_that_is_out_of_reach_ends_the_run_at_the_usual_limit(stats, monkeypatch):
    monkeypatch.setattr(stopping, "_FOR_GROUPS", 1e4)
    monkeypatch.setattr(stopping, "_FOR_A_TOLERANCE", 1e6)
    fit = sm.fit_ttmcmc(stats, tolerance=1e-6)
    assert fit.core.checkpoint.steps < 1e5 and any("reached its limit" in w for w in fit.warnings)
