"""For every process and family, the simulator draws what the likelihood describes.

If they agree, each subject's score has mean 0 at the truth, in every parameter.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.estimate.optimiser import component_scores
from sdemix_jax.marginal.integration import component
from sdemix_jax.marginal.model_likelihood import likelihood_of
from sdemix_jax.marginal.rules import order_for
from sdemix_jax.model.catalogue import FAMILY_NAMES, NAMES
from sdemix_jax.model.outcomes.event import Association, Event
from sdemix_jax.model.parameters import (
    EVENT,
    FAMILY,
    GAMMA,
    LOG_NOISE,
    LOG_SIGMA,
    SIGMA,
    Name,
    effect,
)
from sdemix_jax.model.processes.splines import Basis, Courses
from sdemix_jax.model.sde import as_sde
from sdemix_jax.model.specification import specified_model
from tests.cases import dosed
from tests.model.test_new_parts import depot

N, TIMES, SIGMA_, NOISE = 500, [0, 0.4, 1, 2.2, 3], 0.3, 0.2
MOST = 4.2  # Of some 900 scores, in standard errors: 2 runs in 100 would have one beyond it.


def curve(coordinates=(), **options):
    rng, m = np.random.default_rng(0), len(coordinates) or 1
    basis = Basis((0.0, 3.0), (1.5,), 2, None, 0, options.get("levels", True))
    courses = Courses(basis, rng.normal(0.5, 0.5, (m, basis.size, 3)), np.zeros((2, m)))
    model = sm.sdes.curve(**{"sigma": SIGMA_} | options).core
    process = model.process.on(coordinates)
    process = process.with_courses(courses, [1.0, 0.5][:m], "reverts" in options, 1.4)
    return as_sde(model.with_process(process))


def spiral(t, x, p):
    return jnp.array([p["push"] - x[1], 0.8 * x[0] - 0.5 * x[1]])


def saturable(t, x, p):
    return jnp.array([-2 * x[0], 2 * x[0] - jnp.exp(p["log_most"]) * x[1] / (3 + x[1])])


def root(t, x, p):
    return jnp.sqrt(1 + x[1])


GROWTH = {"log_capacity": 1.0}, {"log_rate": -0.5}
CLEARED = {"log_clearance": -1.0, "log_volume": 0.0}
ABSORBED = {"log_absorption": 1.0, "log_flow2": -0.5, "log_volume2": 0.5}
DOSES = {"time": [-1, 0.7, 1], "amount": [3, 1, 2], "duration": [0, 2, 0]}
PAIR = ("a", "b")
SHAPES = {"shape1": 0.2, "shape2": 0.0}
# The SDE, the means of the effects that are random, the values of the others, and the markers.
PROCESSES = {
    "brownian": (sm.sdes.brownian(SIGMA_), {"drift": 0.2}, {}, ()),
    "geometric": (sm.sdes.geometric(SIGMA_), {"growth": 0.2}, {}, ()),
    "ornstein_uhlenbeck": (sm.sdes.ornstein_uhlenbeck(SIGMA_), {"input": 0.5}, {"rate": 0.6}, ()),
    "mean_reverting": (sm.sdes.mean_reverting(SIGMA_), {"level": 1.0, "log_rate": 0.0}, {}, ()),
    "gompertz": (sm.sdes.gompertz(SIGMA_), *GROWTH, ()),
    "logistic": (sm.sdes.logistic(SIGMA_), *GROWTH, ()),
    "cir": (sm.sdes.cir(SIGMA_), {"input": 2.0}, {"rate": 0.6}, ()),
    "ckls": (sm.sdes.ckls(SIGMA_, 0.7), {"intercept": 2.0}, {"slope": -0.6}, ()),
    "curve": (curve(), {"shape1": 0.2, "shape2": 0.0}, {}, ()),
    "curves of logarithms": (curve(PAIR, log=True), {"shape1": 0.2, "shape2": 0.0}, {}, PAIR),
    "side by side": (sm.sdes.brownian(SIGMA_), {"drift_a": 0.2, "drift_b": -0.1}, {}, PAIR),
    "general": (
        sm.SDE.general(spiral, lambda t, x, p: 1.0, {"push": 1.0}, sigma=SIGMA_),
        {"push": 1.0},
        {},
        PAIR,
    ),
    "hidden": (depot(SIGMA_), {"response": 1.5}, {"log_rate": 0.2}, ()),
    "oscillator": (
        sm.sdes.oscillator(SIGMA_),
        {"level_a": 1.5, "level_b": 1.0},
        {"log_period_a": 1.0, "log_period_b": 1.5, "log_damping_a": -1, "log_damping_b": -0.5},
        PAIR,
    ),
    "coupled": (
        sm.sdes.coupled(SIGMA_),
        {"level_a": 1.5, "b_on_a": 0.4},
        {"level_b": 1.0, "log_rate_a": 0.0, "log_rate_b": -0.5, "a_on_b": -0.3},
        PAIR,
    ),
    "compartments": (sm.sdes.compartments(2, oral=True), CLEARED, ABSORBED, ()),
    "compartments that wander": (sm.sdes.compartments(sigma=SIGMA_), CLEARED, {}, ()),
    "observed": (
        sm.SDE.general(saturable, lambda t, x, p: 1.0, {"log_most": 0}, sigma=0.05, observe=root),
        {"log_most": 0.0},
        {},
        (),
    ),
    "curve that reverts": (curve(reverts=True), SHAPES, {"log_rate": 0.3}, ()),
    "shifted curve": (curve(timing="shift", sigma=0), SHAPES | {"shift": 0.1}, {}, ()),
    "paced changes": (
        curve(PAIR, timing=["shift", "pace"], levels=False),
        SHAPES | {"shift": 0.1, "log_pace": 0.0},
        {},
        PAIR,
    ),
    "still lines": (sm.sdes.brownian(0), {"drift_a": 0.2, "drift_b": -0.1}, {}, PAIR),
}
OWN = {"student": {"dof": 4.0}, "negative_binomial": {"size": 3.0}, "ordinal": {"cuts": [0, 1, 2]}}
# These are one class each beside those above, and meet two processes.
LATER = {
    "lognormal": {},
    "hurdle_lognormal": {"zeros": 0.3},
    "zero_inflated_poisson": {"zeros": 0.3},
    "zero_inflated_negative_binomial": {"zeros": 0.2, "size": 3.0},
    "beta": {"precision": 12.0},
    "binomial": {},
}
OWN |= LATER
OUTCOMES = {name: {"family": name} for name in FAMILY_NAMES}
OUTCOMES["two kinds and two ends"] = {"family": {"a": "normal", "b": "poisson"}}
OUTCOMES |= {"limits": {"limits": (0.9, 2.5)}, "event": {}}


def can_have(process, outcome):
    """Under the systems, each node of a quadrature makes every family dear."""
    sde = PROCESSES[process][0]
    if process.startswith("compartments"):
        return outcome in ("normal", "lognormal", "limits", "event")
    if process in ("curve that reverts", "shifted curve"):
        return outcome in ("normal", "poisson", "event")
    if (
        process in ("oscillator", "coupled", "paced changes", "still lines")
        or not sde.core.process.is_linear
    ):
        return outcome == "normal"
    return outcome not in (*LATER, "two kinds and two ends")


CASES = [(p, outcome) for p in PROCESSES for outcome in OUTCOMES if can_have(p, outcome)]
CASES += [(p, outcome) for p in ("ornstein_uhlenbeck", "curve") for outcome in LATER]
CASES += [(p, "two kinds and two ends") for p in ("still lines", "curves of logarithms")]


def model_and_population(process, outcome):
    sde, random, shared, coordinates = PROCESSES[process]
    if not (sde.core.process.is_curve or sde.core.process.has_own_start):
        starts = [name.word for name in sde.core.process.on(coordinates).starts]
        random = dict.fromkeys(starts, 0.5) | random
    options = {"random": list(random), **OUTCOMES[outcome]}
    model = specified_model(sde, coordinates, sde.core.process.method_for_any_steps, **options)
    if not model.has_own_families:
        model = model.with_family(model.families[0].given(**OWN.get(outcome, {})))
    model = model.with_noise(NOISE)
    model = model.fixed({effect(word): value for word, value in shared.items()})
    if outcome == "event":
        model = model.with_events(Event(0, (0.5, 2.5), (-2.0, -1.2), (Association(0.6),)))
    if outcome == "two kinds and two ends":
        links = [
            (Association(a, 0.5), Association(b, suffix="_b")) for a, b in ((0.6, -0.4), (0, 0.5))
        ]
        model = model.with_events(
            Event(0, (0.5, 2.5), (-2.0, -1.2), links[0]),
            Event(0, (1.0,), (-2.2,), links[1], cause="other", place=1),
        )
    return model, np.array(list(random.values())), 0.09 * np.eye(len(random))


def drawn(model, mean, covariance, n, seed):
    truth, process = sm.Mixture([1], [mean], [covariance]), model.process
    design = {"times": TIMES, "n": n}
    if process.is_curve and not model.start.is_modelled:
        design["x0"] = [1.0] * process.markers
    if process.has_own_start or (process.hidden and process.dose_compartments):
        own = slice(None) if process.has_own_start else slice(1, None)
        design = {"like": dosed(TIMES, n, **{k: v[own] for k, v in DOSES.items()})}
    if word := {"binomial": "trials", "zero_inflated_poisson": "exposure"}.get(
        model.families[0].name
    ):
        sizes = np.random.default_rng(seed).integers(0, 6, (n, len(TIMES)))
        design = {"like": replace(sm.Paths.from_arrays(TIMES, sizes), **{word: tuple(1.0 * sizes)})}
    return sm.simulate(as_sde(model), truth, **design, seed=seed, noise=model.noise)


def largest_score(process, outcome, drawn_with=None):
    """In standard errors. `drawn_with` are other values for the simulator."""
    model, mean, covariance = model_and_population(process, outcome)
    other, seed = model.at(drawn_with or {}), CASES.index((process, outcome))
    paths = drawn(other, mean, covariance, N, seed)
    likelihood = likelihood_of(replace(model, substep=0.2), paths)
    layout, normal = likelihood.layout, component(likelihood, mean, covariance)
    idle = layout.places(
        LOG_SIGMA, LOG_NOISE, *(m.noise for m in model.measured if not m.family.has_noise)
    )
    moved = [j for j in range(layout.size) if j not in (*likelihood.linear, *idle)]
    found = component_scores(likelihood, normal, moved, np.ones(layout.size), order_for(likelihood))
    of_spreads = found.by_loading[:, list(likelihood.random)].reshape(N, -1)
    scores = np.column_stack([np.delete(found.by_mean, idle, 1), of_spreads])
    sizes = np.linalg.norm(scores, axis=0)
    return np.abs(scores.sum(0)[sizes > 0] / sizes[sizes > 0]).max()


def test_no_ready_made_process_is_left_out():
    assert set(NAMES) <= set(PROCESSES)


@pytest.mark.parametrize("process, outcome", CASES)
def test_the_scores_of_simulated_paths_have_mean_0(process, outcome):
    assert largest_score(process, outcome) < MOST


@pytest.mark.parametrize(
    "process, outcome, wrong",
    [
        ("curve", "normal", {SIGMA: 1.3 * SIGMA_}),
        ("curve that reverts", "normal", {effect("log_rate"): 1.0}),
        ("ckls", "normal", {GAMMA: 1.0}),
        ("hidden", "limits", {effect("log_rate"): -0.1}),
        ("compartments", "lognormal", {effect("log_flow2"): -0.3}),
        ("ornstein_uhlenbeck", "poisson", {effect("rate"): 0.4}),
        ("curve", "zero_inflated_poisson", {Name(FAMILY, "zeros"): 0.4}),
        ("still lines", "two kinds and two ends", {Name(EVENT, "association_b[other]"): -0.3}),
    ],
)
def test_a_simulator_that_is_a_little_off_is_noticed(process, outcome, wrong):
    assert largest_score(process, outcome, wrong) > MOST
