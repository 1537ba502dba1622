"""Which models the search spares itself, and that it still reaches the best."""

import time
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.base.notes import has_kind
from sdemix_jax.base.progress import Stage
from sdemix_jax.selection import bic, kind_of_values, moves, scorecard
from sdemix_jax.selection.candidates import Space
from sdemix_jax.selection.search import search
from tests.cases import dosed, scored_as
from tests.model.test_new_parts import depot

NAMES = "brownian", "geometric", "gompertz", "mean_reverting", "ornstein_uhlenbeck", "curve"
SPACE = Space(
    NAMES, ("estimate", 0.0), ("random",), (False, True), True, curve_scales=(False, True)
)
TIMES = np.arange(10.0)


def searched(monkeypatch, gains, space=SPACE, fails=lambda model: False):
    """The winner and all that were scored, where each BIC is a sum of the `gains` that apply."""

    def scored(model, _):
        if fails(model):
            return "It cannot be fitted."
        traits = vars(model) | {"log": model.sde.positive, "reverts": bool(model.rate_effect)}
        traits |= {"curve": model.is_curve}
        size = len(model.random) + bool(model.noise)
        value = 5 * size - sum(gain for name, gain in gains.items() if traits[name])
        return scored_as(value, 1, wanders=space is not SPACE or not model.is_curve)

    monkeypatch.setattr(scorecard, "outcome", scored)
    paths = sm.Paths.from_arrays(TIMES, np.random.default_rng(0).normal(20, 1, (30, 10)))
    scores = scorecard.Scorecard(paths, Stage("choosing"))
    return search(scores, space, "exact", False), list(scores.found)


def test_a_scale_that_loses_twice_gets_no_more_models(monkeypatch):
    best, tried = searched(monkeypatch, {"log": -100, "reverts": 20, "noise": 50})
    assert best.name == "mean_reverting"
    assert {model.name for model in tried if model.sde.positive} == {"geometric", "curve"}


def test_a_change_that_lost_by_far_is_tried_once(monkeypatch):
    best, tried = searched(monkeypatch, {"noise": 200, "sigma": 30})
    assert best.sigma and sum(not model.noise for model in tried) == 1


def test_curves_alone_try_a_sigma_that_differs(monkeypatch):
    assert searched(monkeypatch, {"sigma": 90}, replace(SPACE, names=("curve",)))[0].sigma


def test_one_failed_fit_does_not_ban_its_move(monkeypatch):
    failed = []

    def fails(model):
        return model.sigma and not failed and not failed.append(model)

    assert searched(monkeypatch, {"sigma": 500}, fails=fails)[0].sigma and failed


@pytest.mark.parametrize(("rate", "is_tried"), [(0, False), (60, True)])
def test_two_nonlinear_effects_are_tried_if_each_pays_alone(monkeypatch, rate, is_tried):
    best, tried = searched(monkeypatch, {"reverts": 20, "noise": 50, "sigma": 90, "rate": rate})
    assert any(model.nonlinear == 2 for model in tried) == is_tried
    assert best.sigma and best.rate == is_tried


@pytest.mark.parametrize(("are_counts", "is_compared"), [(True, True), (False, False)])
def test_whole_numbers_too_smooth_for_counts_take_no_fit(monkeypatch, are_counts, is_compared):
    rng, means = np.random.default_rng(0), np.tile(100 + 5 * TIMES, (30, 1))
    values = rng.poisson(means) if are_counts else rng.normal(means, 4).round()
    scores = mock.Mock(wraps=kind_of_values.family_costs)
    monkeypatch.setattr(kind_of_values, "family_costs", scores)
    kind_of_values.kind_of_values(sm.Paths.from_arrays(TIMES, values), None, None, True, True)
    assert scores.called == is_compared


@pytest.mark.slow
def test_a_new_process_joins_the_search_by_a_move(monkeypatch):
    sde = depot(0.2)
    mixture = sm.Mixture([1.0], [[8.0, 0.0]], [np.diag([4.0, 0.01])])
    paths = sm.simulate(sde, mixture, x0=0.0, like=dosed(TIMES, 40, time=2, amount=1), noise=0.2)

    def with_depot(at):
        return [replace(at.model, name="depot", own_sde=sde, start="given", origin=None)]

    move = moves.SearchMove("a depot", lambda at: at.model.name == "brownian", with_depot, np.inf)
    without = sm.choose_model(replace(paths, regimens=None), sdes="brownian")
    monkeypatch.setattr(bic, "require_suitable_doses", mock.Mock())  # For a line to set out from.
    monkeypatch.setattr(moves, "MOVES", [*moves.MOVES, move])
    choice = sm.choose_model(paths, sdes="brownian")
    assert choice.table["sde"].iloc[0] == "depot" and choice.best.sde.core.process.hidden
    assert choice.table["bic"].iloc[0] < without.table["bic"].iloc[0] - 100


@pytest.mark.parametrize("scored", [0, 3])
def test_an_interrupted_search_gives_the_best_so_far_and_says_so(monkeypatch, scored):
    paths, found = sm.Paths.from_arrays(TIMES, np.random.default_rng(0).normal(20, 1, (30, 10))), []

    def outcome(model, paths):
        if len(found) == scored:
            raise KeyboardInterrupt
        found.append(bic.outcome(model, paths))
        return found[-1]

    monkeypatch.setattr(scorecard, "outcome", outcome)
    if not scored:
        with pytest.raises(KeyboardInterrupt):
            sm.choose_model(paths)
        return
    with pytest.warns(sm.SdemixWarning, match="interrupted after 3 models"):
        choice = sm.choose_model(paths)
    assert has_kind(choice.best.warnings, "search interrupted") and len(choice.table) == 3
    assert choice.table["bic"].iloc[0] == min(each.bic for each in found[:2])


def test_the_line_of_progress_names_the_model(monkeypatch, capsys):
    monkeypatch.setattr(scorecard, "outcome", lambda *a: time.sleep(0.5) or bic.outcome(*a))
    paths = sm.Paths.from_arrays(TIMES, np.random.default_rng(0).normal(20, 1, (30, 10)))
    sm.choose_model(paths, sdes="brownian", noise=1, ignore=["levels", "sigma"], progress=True)
    assert "trying brownian (drift)" in capsys.readouterr().err


def test_noise_that_differs_is_not_told_as_a_fast_pull(shared):
    paths = sm.read_paths(shared / "cases/scatter.csv", "subject", "time", "value")
    assert "log_noise" in sm.choose_model(paths).best.names
