"""An SDE of one's own that proves linear has exact steps, and an equilibrium."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from scipy import stats as distributions

import sdemix_jax as sm
from sdemix_jax.model.processes.steps import long_run

PAIR, TIMES = ("a", "b"), np.array([0, 0.5, 1.5, 2, 3.5, 4])
ROOT = np.array([[0.4, 0.0], [0.2, 0.3]])
LEVELS = sm.Mixture([1], [[2.0, -1.0]], [[[0.5, 0.1], [0.1, 0.3]]])
SHARED = {"log_rate": 0.0, "push": 0.6}


def drift(t, x, p):
    a, b = x[0] - p["level_a"], x[1] - p["level_b"]
    return jnp.array([-a + 0.6 * b, -0.7 * b])


def inputs(t, x, p):
    a, b = x
    return jnp.stack([p["in_a"] - jnp.exp(p["log_rate"]) * a + p["push"] * b, p["in_b"] - 0.7 * b])


def own(function, **effects):
    return sm.SDE.general(function, lambda t, x, p: ROOT, effects)


COUPLED = own(drift, level_a=1.0, level_b=0.0)


def simulated(n, seed=0, noise=0.2):
    options = {"stationary": True, "coordinates": PAIR, "noise": noise}
    return sm.simulate(COUPLED, LEVELS, TIMES, None, n, seed, **options)


@pytest.mark.parametrize(
    "function, linear",
    [
        (lambda t, x, p: p["a"] - jnp.exp(p["b"]) * x, ("a",)),
        (lambda t, x, p: (p["a"] - x) / 3 + p["b"], ("a", "b")),
        (lambda t, x, p: p["b"] * (p["a"] - x), ("a",)),
        (lambda t, x, p: p["a"] * p["b"] - x, ("a",)),
        (lambda t, x, p: p["a"] - x * x, None),
        (lambda t, x, p: p["a"] / x, None),
        (lambda t, x, p: p["a"] - jnp.sign(x), None),
        (lambda t, x, p: p["a"] - x.astype(int), None),
        (lambda t, x, p: jnp.where(x > 1e9, 0.0, p["a"] - x), None),
        (lambda t, x, p: p["a"] * (t > 1e9) - x, None),
    ],
)
def test_only_what_is_linear_everywhere_is_taken_for_it(function, linear):
    process = sm.SDE.general(function, lambda t, x, p: 1.0, {"a": 1, "b": 1}).core.process
    assert (process.linear_effects("exact") if process.is_linear else None) == linear
    assert not sm.SDE.general(function, lambda t, x, p: x, {"a": 1, "b": 1}).core.process.is_linear


@pytest.mark.parametrize(
    "matrix, exists",
    [
        ([[-1, 0.6], [0, -0.7]], True),
        ([[0, 1], [-40, -0.05]], True),
        ([[-1e-3, 0], [30, -20]], True),
        ([[-1, 6e7], [0, -0.7]], True),
        ([[-1, 2], [2, -1]], False),
        ([[-1, 1], [0, 0]], False),
        ([[0, 1], [-1, 0]], False),
    ],
)
def test_the_long_run_is_that_of_lyapunovs_equation(matrix, exists):
    found = long_run(matrix := np.array(matrix, float), ROOT @ ROOT.T)
    assert found.exists == exists
    if exists:
        expected = linalg.solve_continuous_lyapunov(matrix, -ROOT @ ROOT.T)
        np.testing.assert_allclose(found.covariance, expected, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(found.gain, -np.linalg.inv(matrix), rtol=1e-6, atol=1e-9)


def dense_law(noise=0.2):
    matrix = np.array([[-1, 0.6], [0, -0.7]])
    settled = linalg.solve_continuous_lyapunov(matrix, -ROOT @ ROOT.T)

    def between(t, s):
        return linalg.expm(matrix * (t - s)) @ settled if t >= s else between(s, t).T

    covariance = np.block([[between(t, s) + LEVELS.covariances[0] for s in TIMES] for t in TIMES])
    return np.tile(LEVELS.means[0], len(TIMES)), covariance + noise**2 * np.eye(len(covariance))


def test_a_stationary_pair_has_the_dense_normal_density_and_is_drawn_from_it():
    paths, (mean, covariance) = simulated(2000), dense_law()
    values = np.reshape(paths.values, (2000, -1))
    stats = sm.statistics(COUPLED, paths, noise=0.2, stationary=True, checks=False)
    expected = distributions.multivariate_normal(mean, covariance).logpdf(values)
    np.testing.assert_allclose(sm.log_likelihood(LEVELS, stats), expected, atol=1e-6)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (values - mean).T)
    assert np.abs(white @ white.T / 2000 - np.eye(12)).max() < 0.11


@pytest.mark.slow
def test_a_gap_of_20000_time_constants_can_be_traced():
    paths = sm.Paths.from_arrays(np.r_[TIMES[:-1], 2e4], simulated(20).values, coordinates=PAIR)
    stats = sm.statistics(COUPLED, paths, noise=0.2, stationary=True, checks=False)

    def each(sigma):
        return sm.log_likelihood(LEVELS, stats, shared={"sigma": sigma})

    np.testing.assert_allclose(jax.jit(each)(1.2), each(1.2), atol=1e-3)


def test_the_spreads_and_the_coupling_are_recovered_and_survive_a_file(tmp_path):
    sde = own(inputs, in_a=1.0, in_b=0.0, log_rate=0.5, push=0.2)
    stats = sm.statistics(sde, simulated(300), random=["in_a", "in_b"], stationary=True)
    fit, to_inputs = sm.fit_mle(stats, 1), np.array([[1, -0.6], [0, 0.7]])
    shared = fit.shared_summary()
    for name, truth in (SHARED | {"noise_a": 0.2}).items():
        assert abs(shared.loc[name, "estimate"] - truth) < 3 * shared.loc[name, "std_error"] < 0.7
    expected = to_inputs @ LEVELS.covariances[0] @ to_inputs.T
    np.testing.assert_allclose(np.diag(fit.mixture.covariances[0]), np.diag(expected), rtol=0.4)
    fit.save(tmp_path / "fit.nc")
    assert sm.load(tmp_path / "fit.nc").predict(0, sde=sde).equals(fit.predict(0))


def test_first_values_that_tell_of_the_effects_are_warned_of():
    stats = sm.statistics(COUPLED, simulated(200))
    (note,) = (note for note in stats.warnings if note.kind == "informative starts")
    assert "stationary=True" in note
    assert not sm.statistics(COUPLED, simulated(200), stationary=True).warnings


def test_a_system_with_no_equilibrium_is_refused():
    walk = own(lambda t, x, p: jnp.array([p["a"] - x[0], x[0]]), a=1.0)
    with pytest.raises(ValueError, match="no equilibrium"):
        sm.statistics(walk, simulated(30), stationary=True)
    with pytest.raises(ValueError, match="linear in x"):
        sm.statistics(own(lambda t, x, p: p["a"] - x**3, a=1.0), simulated(30), stationary=True)
