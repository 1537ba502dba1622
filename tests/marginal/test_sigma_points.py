import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sdemix_jax as sm
from benchmarks import nonlinear
from benchmarks.short_designs import normal, visits
from sdemix_jax.results.new_subjects import fitted_model
from sdemix_jax.saving.statistics_schema import read_statistics, write_statistics
from tests.cases import mentions

TIMES = [visits(1, 8, 1.0)(np.random.default_rng(k)) for k in range(30)]


@pytest.mark.parametrize(
    "sde, truth, random",
    [
        (sm.sdes.ornstein_uhlenbeck(0.5, rate=0.8), normal([1], [0.4]), None),
        (sm.sdes.geometric(0.3), normal([0.2, 1], [0.2, 0.5], 0.3), ["growth", "start"]),
        (sm.sdes.gompertz(0.2), normal([-0.5, 2], [0.2, 0.3]), None),
    ],
    ids=["ou", "geometric", "gompertz"],
)
def test_the_filter_equals_the_exact_method_on_linear_sdes(sde, truth, random):
    paths = sm.simulate(sde, truth, TIMES, None if random else 2.0, 30, noise=0.1, random=random)
    found = []
    for method in ("exact", "filter"):
        stats = sm.statistics(sde, paths, method, 0.1, random=random, checks=False)
        found.append(sm.log_likelihood(truth, stats, exact=True))
    np.testing.assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("name, size", [("logistic", 0.05), ("cir", 0.2)])
def test_the_filter_is_close_to_a_fine_grid(name, size):
    assert np.abs(nonlinear.errors(name, 6)).mean() < size


@pytest.mark.slow
def test_logistic_growth_is_recovered_from_its_own_first_guess_and_forecast():
    paths = nonlinear.draw("logistic", 0, 60)[0]
    stats = sm.statistics(sm.sdes.logistic(), paths, noise="estimate", random=["log_capacity"])
    assert np.exp(stats.sde.parameters["log_rate"]) == pytest.approx(1, rel=0.1)
    fit = sm.fit_ttmcmc(stats, chains=1, draws=100, warmup=2000)
    assert fit.group_summary().loc[(1, "capacity"), "estimate"] == pytest.approx(10, rel=0.08)
    assert fit.predict(times=[15.0], draws=200)["estimate"].median() == pytest.approx(10, rel=0.1)


def general(drift, effects, diffusion=lambda t, x, p: 0.3):
    return sm.SDE.general(drift, diffusion, effects)


@pytest.fixture(scope="module")
def walks():
    return sm.simulate(sm.sdes.brownian(0.3), normal([0.5], [0.2]), np.arange(6), 2.0, 30)


@pytest.mark.slow
def test_an_effect_in_the_diffusion_gives_what_a_random_sigma_gives(walks):
    own = general(
        lambda t, x, p: p["drift"],
        {"drift": 0.3, "log_sigma": -1},
        lambda t, x, p: jnp.exp(p["log_sigma"]),
    )
    ours = sm.statistics(own, walks, random=["log_sigma"], checks=False)
    ready = sm.statistics(sm.sdes.brownian(), walks, random=["sigma"])
    assert ours.sde.parameters == pytest.approx(ready.sde.parameters, rel=0.005)
    truth = normal([-1], [0.3])
    np.testing.assert_allclose(*(sm.log_likelihood(truth, s) for s in (ours, ready)), atol=0.02)
    with jax.enable_x64(True):
        np.testing.assert_allclose(
            jax.jit(sm.log_likelihood)(truth, ours), sm.log_likelihood(truth, ours), atol=1e-4
        )


@pytest.mark.parametrize(
    "sde, message",
    [
        (general(lambda t, x, p: p["a"] * p["b"], {"a": 1, "b": 1}), "cannot identify 'a', 'b'"),
        (general(lambda t, x, p: p["a"], {"a": 1, "b": 1}), "cannot identify 'b'"),
        (general(lambda t, x, p: p["c"], {"a": 1}), r"asks for p\['c'\]"),
        (general(lambda t, x, p: jnp.ones(2), {"a": 1}), "returns shape"),
        (
            general(lambda t, x, p: p["a"] * jnp.log(5 - x), {"a": 0.5}),
            r"diverges for \d+ subjects \('",
        ),
    ],
)
def test_a_model_that_cannot_work_is_reported_by_name(walks, sde, message):
    with pytest.raises(ValueError, match=message):
        sm.statistics(sde, walks)


@pytest.mark.slow
def test_shared_effects_that_the_subjects_differences_tell_apart_are_accepted():
    sde = general(
        lambda t, x, p: jnp.array([p["a"], p["b"] + p["c"] * p["a"]]), {"a": 1, "b": 1, "c": 1}
    )
    paths = sm.simulate(
        sde, normal([1], [1]), range(5), [0, 0], 40, random=["a"], shared={"b": 2, "c": -1}
    )
    found = sm.statistics(sde, paths, random=["a"], checks=False).sde.parameters
    assert found == pytest.approx({"b": 2, "c": -1}, abs=0.15)


@pytest.mark.slow
def test_subjects_that_differ_greatly_do_not_trap_the_search_at_a_weak_pull():
    truth = sm.Mixture([0.5, 0.5], [2, 8], [0.05, 0.05])
    paths = sm.simulate(
        sm.sdes.cir(0.2), truth, np.arange(6), 1.0, 30, random=["input"], shared={"rate": 1}
    )
    found = sm.statistics(
        sm.sdes.ckls(per_subject=False), paths, "filter", random=["intercept"], checks=False
    ).sde.parameters
    assert (found["slope"], found["gamma"]) == pytest.approx((-1, 0.5), abs=0.25)


def test_a_loaded_fit_refuses_its_effects_in_another_order(walks):
    sde = general(lambda t, x, p: p["a"] + p["b"] * t, {"a": 1, "b": 1})
    stats = sm.statistics(sde, walks, random=["a"], checks=False)
    loaded = read_statistics(write_statistics(stats))
    assert fitted_model(loaded, sde).process.code is sde.core.process.code
    with pytest.raises(ValueError, match="'a', 'b' in that order"):
        fitted_model(loaded, general(lambda t, x, p: p["a"], {"b": 1, "a": 1}))


def test_noise_on_a_nonlinear_sde_points_to_the_filter():
    paths = nonlinear.draw("cir", 0)[0]
    assert mentions(
        sm.statistics(sm.sdes.cir(), paths, "euler").warnings, "too coarse", "method='filter'"
    )
    with pytest.raises(ValueError, match="method='filter'"):
        sm.statistics(sm.sdes.cir(), paths, "euler", noise=0.1)
