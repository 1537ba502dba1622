"""Which models the search spares itself, and that it still reaches the best."""

from unittest import mock

import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.selection import kind_of_values, lookahead, scorecard
from sdemix_jax.selection.candidates import Space
from sdemix_jax.selection.stepwise_search import StepwiseSearch

NAMES = "brownian", "geometric", "gompertz", "mean_reverting", "ornstein_uhlenbeck", "curve"
SPACE = Space(
    NAMES, ("estimate", 0.0), ("random",), (False, True), True, curve_scales=(False, True)
)
TIMES = np.arange(10.0)


def searched(monkeypatch, gains):
    """The winner and all that were scored, where each BIC is a sum of the `gains` that apply."""

    def scored(model, _):
        traits = vars(model) | {"log": model.sde.positive, "reverts": bool(model.rate_effect)}
        traits |= {"curve": model.is_curve}
        bic = 5 * model.size - sum(gain for name, gain in gains.items() if traits[name])
        return scorecard.Bic(np.zeros(1), 1, bic, np.zeros(1, int), 1, wanders=False)

    monkeypatch.setattr(lookahead, "outcome", scored)
    paths = sm.Paths.from_arrays(TIMES, np.random.default_rng(0).normal(20, 1, (30, 10)))
    search = StepwiseSearch(paths, False, mock.Mock())
    return search.run(SPACE, "exact"), list(search.scores)


def test_a_scale_that_loses_twice_gets_no_more_models(monkeypatch):
    best, tried = searched(monkeypatch, {"log": -100, "reverts": 20, "noise": 50})
    assert best.name == "mean_reverting"
    assert {model.name for model in tried if model.sde.positive} == {"geometric", "curve"}


def test_a_change_that_lost_by_far_is_tried_once(monkeypatch):
    best, tried = searched(monkeypatch, {"noise": 200, "sigma": 30})
    assert best.sigma and sum(not model.noise for model in tried) == 1


@pytest.mark.parametrize(("rate", "is_tried"), [(0, False), (60, True)])
def test_two_nonlinear_effects_are_tried_if_each_pays_alone(monkeypatch, rate, is_tried):
    best, tried = searched(monkeypatch, {"reverts": 20, "noise": 50, "sigma": 90, "rate": rate})
    assert any(model.nonlinear == 2 for model in tried) == is_tried
    assert best.sigma and best.rate == is_tried


@pytest.mark.parametrize(("are_counts", "is_compared"), [(True, True), (False, False)])
def test_whole_numbers_too_smooth_for_counts_take_no_fit(monkeypatch, are_counts, is_compared):
    rng, means = np.random.default_rng(0), np.tile(100 + 5 * TIMES, (30, 1))
    values = rng.poisson(means) if are_counts else rng.normal(means, 4).round()
    scores = mock.Mock(wraps=kind_of_values._scores)  # noqa: SLF001
    monkeypatch.setattr(kind_of_values, "_scores", scores)
    kind_of_values.kind_of_values(sm.Paths.from_arrays(TIMES, values), None, None, True, True)
    assert scores.called == is_compared
