"""Jumps at the edges: at a path's start, long before its end, and at its event."""

from dataclasses import replace

import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.model.outcomes.event import Event
from sdemix_jax.model.processes.process import Jump
from sdemix_jax.model.simulation.drawing import FollowUp, draw_paths
from sdemix_jax.results.prediction import present
from tests.model.test_new_parts import GIVEN, depot

POPULATION = sm.Mixture([1], [[5.0, -3.0]], [1e-8 * np.eye(2)])


@pytest.mark.parametrize("first", [GIVEN, GIVEN + 0.1])
def test_a_hidden_jump_that_a_path_would_miss_is_refused(first):
    times = first + np.arange(4.0)
    with pytest.raises(ValueError, match="would miss"):
        sm.simulate(depot(0.1), POPULATION, times, 0.0, 5)
    paths = sm.Paths.from_arrays(times, np.random.default_rng(0).normal(size=(9, 4)))
    with pytest.raises(ValueError, match="would miss"):
        sm.statistics(depot(0.1), paths, noise=0.1)


@pytest.mark.parametrize("sde", [sm.sdes.cir(), sm.sdes.curve()])
def test_only_a_linear_sde_can_jump(sde):
    with pytest.raises(ValueError, match="can jump"):
        replace(sde.core.process, jumps=(Jump(1.0, 0),))


def test_a_hidden_state_is_remembered_along_a_long_path():
    paths = sm.simulate(depot(0.1), POPULATION, np.linspace(0, 20, 700), 0.0, 1)
    model = replace(depot(0.1).core, first_moments=np.array([[0, -1.0]]))
    now = present(np.random.default_rng(0), model, paths, POPULATION.means[None], np.arange(1))
    assert now[0, 0, 1] == pytest.approx(5 * np.exp(-np.exp(-3) * (20 - GIVEN)), rel=1e-3)


def test_an_event_at_the_time_of_a_jump_has_the_hazard_from_before_it():
    model = sm.sdes.brownian(sigma=0.0).core
    model = model.with_process(replace(model.process, jumps=(Jump(1.0, 0, 3.0),)))
    model = model.with_event(Event(0, (0.0, 2.0), (-2.0, -2.0), 1.0))
    p, zero = model.values_at(np.zeros((1, 1, 1)), np.zeros((1, 1), int)), np.zeros(1)
    known = FollowUp(zero, np.ones(1), np.ones(1, bool))
    rng, grid = np.random.default_rng(0), np.array([0, 0.5])
    (drawn,) = draw_paths(rng, model, [grid], zero, np.zeros((1, 1, 1)), p, known=known)
    assert drawn.log_weights[-1, 0] == pytest.approx(-2 - np.exp(-2))
