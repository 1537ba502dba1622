"""Doses, inputs and hidden states, against SciPy's solver and dense normals."""

import io
import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats

import sdemix_jax as sm
from sdemix_jax.marginal.model_likelihood import likelihood_of
from sdemix_jax.model.outcomes.event import Association, Event
from sdemix_jax.model.simulation.drawing import FollowUp, draw_paths
from sdemix_jax.model.specification import specified_model
from tests.cases import dosed

TIMES = np.array([0.5, 1, 2.5, 4, 6, 9, 14])
DOSES = {"time": [0, 2, 3, 6], "amount": [100, 40, 60, 30], "duration": [0, 3, 0, 1.5]}
NATURAL = {"clearance": 2.0, "volume": 10.0, "absorption": 1.3}
NATURAL |= {"flow2": 4.0, "volume2": 15.0, "flow3": 0.5, "volume3": 30.0}


def exactly(*theta):
    return sm.Mixture([1], [theta], [np.zeros((len(theta),) * 2)])


def course(sde, design, *theta, **options):
    return sm.simulate(sde, exactly(*theta), like=design, **options).values[0]


def solved(drift, size, design, times=TIMES):
    """(times, size), by SciPy from one dose or value to the next."""
    doses, x, found = design.regimens[0], np.zeros(size), {}
    units, ends = np.eye(size)[doses["compartment"] - 1], doses["time"] + doses["duration"]
    edges = np.unique(np.r_[doses["time"], ends, times, design.times[0]])
    for begin, end in zip(edges, [*edges[1:], edges[-1] + 1], strict=True):
        found[begin] = x = (
            x + (doses["amount"] * (ends == begin) * (doses["duration"] == 0)) @ units
        )
        running = (doses["time"] <= begin) & (begin < ends)
        rates = (doses["amount"][running] / doses["duration"][running]) @ units[running]
        moved = integrate.solve_ivp(
            lambda t, x, u, since: drift(since, x) + u,
            (begin, end),
            x,
            args=(rates, begin),
            rtol=1e-9,
            atol=1e-11,
        )
        x = moved.y[:, -1]
    return np.array([found[t] for t in times])


def amounts_matrix(number, oral):
    """In NONMEM's order."""
    p, c = NATURAL, int(oral)
    matrix = np.zeros((number + c,) * 2)
    matrix[c, c] = -p["clearance"] / p["volume"]
    for j in range(1, number):
        flow, pair = p[f"flow{j + 1}"], [c, c + j]
        matrix[np.ix_(pair, pair)] += np.outer(
            [-1, 1], [flow / p["volume"], -flow / p[f"volume{j + 1}"]]
        )
    if oral:
        matrix[:2, 0] = -p["absorption"], p["absorption"]
    return matrix


def logarithms(sde):
    return [np.log(NATURAL[name.removeprefix("log_")]) for name in sde.names]


@pytest.mark.parametrize("oral", [False, True])
@pytest.mark.parametrize("number", [1, 2, 3])
def test_compartments_follow_their_equations(number, oral):
    sde, matrix = sm.sdes.compartments(number, oral=oral), amounts_matrix(number, oral)
    design = dosed(TIMES, 1, **DOSES, compartment=[1, 1 + oral, 1 + oral, 1])
    expected = solved(lambda t, x: matrix @ x, len(matrix), design)[:, int(oral)] / 10
    np.testing.assert_allclose(course(sde, design, *logarithms(sde)), expected, 1e-6)
    p = sde.core.values_at(np.array(logarithms(sde)), np.zeros((), int))
    slowest = -np.linalg.eigvals(matrix).real.max()
    assert sde.core.process.derived(p)["half_life"] == pytest.approx(np.log(2) / slowest)


def test_equal_rates_of_absorption_and_elimination_are_no_pole():
    found = course(sm.sdes.compartments(oral=True), dosed(TIMES, 1, time=0, amount=1), 0, 0, 0)
    np.testing.assert_allclose(found, TIMES * np.exp(-TIMES), 1e-5)


@pytest.mark.parametrize("duration", [0, 2, 6, 15])
@pytest.mark.parametrize("written", [False, True])
def test_a_steady_state_is_the_limit_of_many_doses_and_forgets_all_before(duration, written):
    sde, theta = sm.sdes.compartments(2), logarithms(sm.sdes.compartments(2))
    if written:
        shown = [[0.1, 0]]
        sde, theta = sm.SDE.linear(amounts_matrix(2, False), None, {"a": 0}, observe=shown), [0]
    many = dosed(TIMES, 1, time=-6.0 * np.arange(200)[::-1], amount=30, duration=duration)
    steady = {
        "time": [-2, 0],
        "amount": [500, 30],
        "duration": [9, duration],
        "steady_interval": [0, 6],
    }
    np.testing.assert_allclose(
        course(sde, dosed(TIMES, 1, **steady), *theta), course(sde, many, *theta), 1e-6
    )


@pytest.mark.parametrize("is_first", [True, False])
def test_a_value_at_the_time_of_a_bolus_is_its_peak_or_its_trough(is_first):
    design = dosed([1.0, 2.0], 1, time=[0, 1], amount=1, after_value=[False, is_first])
    assert course(sm.sdes.compartments(), design, 0, 0)[0] == pytest.approx(
        np.exp(-1) + (not is_first)
    )


def saturable(t, x, p):
    return jnp.array([-x[0], x[0] - jnp.exp(p["log_most"]) * x[1] / (20 + x[1]) + p["feed"]])


def fed(design, feed):
    return replace(design, varying=pd.DataFrame({"feed": np.tile(feed, len(design))}))


def test_a_general_sde_takes_doses_and_inputs_and_is_observed():
    feed = np.array([1.0, 1, 5, 5, 0, 2, 2])
    design = fed(dosed(TIMES, 1, **DOSES, compartment=[1, 2, 2, 1]), feed)
    options = {"sigma": 0, "observe": lambda t, x, p: jnp.log(x[1]), "inputs": ["feed"]}
    sde = sm.SDE.general(saturable, lambda t, x, p: 1.0, {"log_most": 3.0}, **options)

    def drift(t, x):
        held = feed[max(np.searchsorted(TIMES, t, "right") - 1, 0)]
        return np.array([-x[0], x[0] - np.exp(3) * x[1] / (20 + x[1]) + held])

    expected = np.log(solved(drift, 2, design)[:, 1])
    np.testing.assert_allclose(course(sde, design, 3.0), expected, atol=2e-3)
    paths = replace(design, values=(expected + 0.1 * np.sin(TIMES),))
    likelihood = likelihood_of(replace(specified_model(sde, (), noise=0.2), substep=0.1), paths)
    found = likelihood.log_density(likelihood.parameters_at(np.full((1, 1, 1), 3.0))[:, 0])
    assert found[0] == pytest.approx(
        stats.norm(expected, 0.2).logpdf(paths.values[0]).sum(), abs=0.02
    )


MATRIX, SHOWN, OFFSET = np.array([[-0.8, 0.1], [0.5, -0.4]]), np.array([[0.3, 1.0]]), [1.0, 0.5]
SPREAD, NOISE, FEED = np.array([[0.6, 0], [0.2, 0.3]]), 0.4, np.array([2.0, 2, -1, 0, 0, 3, 3])


def system():
    inputs = {"feed": lambda p: [p["gain"], 0.0]}
    return sm.SDE.linear(MATRIX, SPREAD, {"gain": 1.0}, offset=OFFSET, observe=SHOWN, inputs=inputs)


def dense(design, times, gain):
    """The mean (T, 2) and the covariance (T, 2, T, 2) of its state."""

    def drift(t, x):
        return MATRIX @ x + [gain * FEED[max(np.searchsorted(TIMES, t, "right") - 1, 0)], 0]

    means = solved(drift, 2, design, times) - np.linalg.solve(MATRIX, OFFSET)
    settled = linalg.solve_continuous_lyapunov(MATRIX, -SPREAD @ SPREAD.T)
    lagged = [[linalg.expm(MATRIX * abs(s - t)) @ settled for t in times] for s in times]
    blocks = [[b if i >= j else b.T for j, b in enumerate(row)] for i, row in enumerate(lagged)]
    return means, np.array(blocks).swapaxes(1, 2)


@pytest.fixture(scope="module")
def driven():
    design = fed(dosed(TIMES, 30, **DOSES, compartment=[1, 2, 2, 1]), FEED)
    paths = sm.simulate(system(), sm.Mixture([1], [1.5], [0.3]), like=design, noise=NOISE)
    return sm.fit_mle(sm.statistics(system(), paths, noise=NOISE), 1)


def test_a_linear_system_has_the_dense_likelihood_and_a_gain_needs_no_quadrature(driven):
    paths = driven.stats.paths
    means, covariance = dense(paths, TIMES, 0.7)
    seen = np.einsum("a,satb,b->st", SHOWN[0], covariance, SHOWN[0]) + NOISE**2 * np.eye(len(TIMES))
    expected = stats.multivariate_normal(means @ SHOWN[0], seen).logpdf(paths.values)
    np.testing.assert_allclose(sm.log_likelihood(exactly(0.7), driven.stats), expected, 1e-6)
    assert driven.stats.core.likelihood is None


def test_the_states_are_the_dense_posterior(driven):
    paths, asked = driven.stats.paths, np.array([0.25, 2.5, 5.0, 16.0])
    times = np.union1d(TIMES, asked)
    (means, covariance), moved = dense(paths, times, 0.0), dense(paths, times, 1.0)[0]
    slope, (mean,), ((variance,),) = (
        (moved - means).ravel(),
        *(a[0] for a in (driven.mixture.means, driven.mixture.covariances)),
    )
    means = means.ravel() + mean * slope
    covariance = covariance.reshape(len(means), -1) + variance * np.outer(slope, slope)
    seen = np.kron(np.eye(len(times))[np.isin(times, TIMES)], SHOWN)
    gain = covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T + NOISE**2 * np.eye(7))
    wanted = np.kron(np.eye(len(times))[np.isin(times, asked)], np.vstack([SHOWN, np.eye(2)]))
    centres = wanted @ (means + gain @ (paths.values[3] - seen @ means))
    sds = np.sqrt(np.diag(wanted @ (covariance - gain @ seen @ covariance) @ wanted.T))
    found = driven.states(3, asked, level=0.683)
    assert found.loc[3, 5.0].index.tolist() == ["value", "x1", "x2"]
    assert (np.abs(found["estimate"] - centres) < 0.3 * sds).all()
    np.testing.assert_allclose((found["upper"] - found["lower"]) / 2, sds, 0.15)


def test_a_forecast_follows_the_inputs_that_are_given(driven):
    far = [driven.predict(0, [200.0], covariates={"feed": u})["estimate"].iloc[0] for u in (0, 10)]
    gain = driven.effects().loc[(0, "gain"), "estimate"]
    expected = [-SHOWN[0] @ np.linalg.solve(MATRIX, np.add(OFFSET, [gain * u, 0])) for u in (0, 10)]
    assert far == pytest.approx(expected, rel=0.04)


def test_in_equilibrium_the_first_input_has_always_held():
    sde = sm.SDE.linear([[-0.5]], None, {"gain": 1.0}, inputs={"feed": lambda p: [p["gain"]]})
    design = fed(sm.Paths.from_arrays([0, 1, 3.0], [[0, 0, 0]]), [2.0, 0, 0])
    assert course(sde, design, 1.0, stationary=True) == pytest.approx([4, 4, 4 / np.e])


def test_a_first_value_holds_earlier_doses_unless_they_are_hidden():
    design = dosed([1.0, 2, 3], 1, time=[0, 2.5], amount=1)
    one = sm.SDE.linear(lambda p: [[-p["rate"]]], None, {"rate": 1.0})
    assert course(one, design, 1.0, x0=5) == pytest.approx(
        [5, 5 / np.e, 5 / np.e**2 + np.exp(-0.5)]
    )
    two = sm.SDE.linear(lambda p: [[-p["rate"], 1], [0, -1]], None, {"rate": 1.0})
    design = dosed([1.0, 2, 3], 1, time=0, amount=1, compartment=2)
    assert course(two, design, 1.0) == pytest.approx(design.times[0] * np.exp(-design.times[0]))
    with pytest.raises(ValueError, match="before the start"):
        course(two, design, 0.0, 1.0, random=["start", "rate"])


def test_an_oscillator_with_no_wandering_fades_from_its_first_velocity():
    t, damping = np.linspace(0, 30, 13), 0.05
    found = sm.simulate(
        sm.sdes.oscillator(0), exactly(2, np.log(8), np.log(damping), 1.5), t, 2.0, 1
    )
    frequency = np.sqrt((2 * np.pi / 8) ** 2 - damping**2)
    expected = 2 + 1.5 / frequency * np.exp(-damping * t) * np.sin(frequency * t)
    np.testing.assert_allclose(found.values[0], expected, atol=1e-7)


def test_a_coupling_is_named_for_who_pushes_whom():
    sde, t = sm.sdes.coupled(0), np.arange(4.0)
    shared = {"level": 0, "log_rate": 0, "a_on_b": 0}
    options = {"random": ["b_on_a"], "shared": shared, "coordinates": ["a", "b"]}
    found = sm.simulate(sde, exactly(2.0), t, [[0.0, 1.0]], 1, **options).values[0]
    np.testing.assert_allclose(found, np.c_[2 * t, t**0] * np.exp(-t)[:, None], atol=1e-8)


def test_an_event_at_the_time_of_a_dose_has_the_hazard_from_before_it():
    model = sm.SDE.linear([[0.0]], None, {"a": 0}).core.with_events(
        Event(0, (0, 2), (-2, -2), (Association(1.0),))
    )
    p, zero = model.values_at(np.zeros((1, 1, 1)), np.zeros((1, 1), int)), np.zeros(1)
    known, seen = FollowUp(zero, np.ones(1), np.ones(1, int)), dosed([0, 0.5], 1, time=1, amount=3)
    rng, start = np.random.default_rng(0), np.zeros((1, 1, 1))
    (drawn,) = draw_paths(rng, model, list(seen.times), zero, start, p, seen, known=known)
    assert drawn.log_weights[-1, 0] == pytest.approx(-2 - np.exp(-2))


def table(*rows):
    text = "\n".join(
        ["ID,TIME,AMT,DV,CMT,SS,II", "1,0,9,.,1,0,0", "1,1,0,5,.,0,0", "1,3,0,4,.,0,0", *rows]
    )
    return sm.read_paths(io.StringIO(text))


NONLINEAR = sm.SDE.general(lambda t, x, p: -p["a"] * x**2, lambda t, x, p: 1.0, {"a": 1.0})


@pytest.mark.parametrize(
    "sde, rows, problem",
    [
        (sm.sdes.compartments(), ["1,2,5,.,2,0,0"], "row 5.*compartment that does not exist"),
        (sm.sdes.compartments(), ["2,1,0,5,.,0,0"], "no dose before.*'2'.*row 5"),
        (sm.sdes.brownian(), ["1,2,5,.,1,0,0"], "mid-path.*row 5.*compartments.*doses=False"),
        (NONLINEAR, ["1,2,5,.,1,1,12"], "row 5.*steady state"),
    ],
)
def test_doses_that_a_model_cannot_take_are_refused_with_their_row(sde, rows, problem):
    with pytest.raises(ValueError, match=problem):
        sm.statistics(sde, table(*rows))


def test_other_mistakes_name_their_cause():
    plain = sm.Paths.from_arrays(
        TIMES, np.exp(np.random.default_rng(0).normal(0.3 * TIMES, 0.1, (9, 7)))
    )
    unstable = sm.SDE.linear([[0.3]], 1.0, {"a": 0}, offset=lambda p: [p["a"]])
    for call, problem in [
        (lambda: sm.statistics(sm.sdes.compartments(), plain), "needs doses"),
        (lambda: sm.statistics(sm.sdes.coupled(), plain), "several markers"),
        (lambda: sm.statistics(unstable, plain, stationary=True), "no equilibrium"),
        (lambda: sm.statistics(system(), plain), "no covariate 'feed'"),
        (
            lambda: sm.SDE.linear(np.eye(2), 1, {"a": 0}, observe=[[1, 0, 0]]),
            "`observe` has the shape",
        ),
        (lambda: sm.SDE.linear(lambda p: [[p["b"]]], 1, {"a": 0}), "`matrix`.*'b'"),
        (lambda: sm.sdes.compartments(4), "number"),
    ]:
        with pytest.raises(ValueError, match=problem):
            call()


def test_the_predictions_are_nonmems(shared):
    paths = sm.read_paths(shared / "data/doses/records.csv")
    truth = exactly(*np.log([1.1, 20, 1.5]))
    found = sm.simulate(sm.sdes.compartments(oral=True), truth, like=paths)
    np.testing.assert_allclose(np.concatenate(found.values), np.concatenate(paths.values), 1e-3)


def test_phenobarbital_has_the_references_maximum(shared):
    entries = json.loads((shared / "reference/models.json").read_text())
    entry = next(each for each in entries if each.get("file", "").endswith("phenobarbital.csv"))
    found = sm.statistics(sm.sdes.compartments(1), sm.read_paths(shared / entry["file"]))
    fit = sm.fit_mle(found, 1, covariance="diagonal")
    assert fit.log_likelihood == pytest.approx(entry["log_likelihood"], abs=0.1)
    ours = *fit.mixture.means[0], *np.sqrt(np.diag(fit.mixture.covariances[0]))
    expected = [entry[prefix + name] for prefix in ("", "sd_") for name in found.names]
    assert ours == pytest.approx(expected, rel=0.02)
    assert fit.stats.sde.parameters["noise"] == pytest.approx(entry["noise"], rel=0.02)
