"""States with several coordinates."""

import contextlib
import io
import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg
from scipy import stats as distributions

import sdemix_jax as sm
from benchmarks import tracks
from benchmarks.short_designs import normal
from sdemix_jax import cli
from sdemix_jax.marginal.model_likelihood import likelihood_of
from sdemix_jax.model.random_effects import varied
from sdemix_jax.model.vector_state import for_state

SLOPE, MATRIX = np.array([[-0.5, 1.0], [-1.0, -0.3]]), np.array([[0.4, 0.0], [0.2, 0.3]])
SPIRAL = sm.SDE.general(
    lambda t, x, p: jnp.asarray(SLOPE) @ x + jnp.array([p["push"], 0.0]),
    lambda t, x, p: MATRIX,
    {"push": 1.0},
)


def with_gaps(paths, share=0.25):
    rng, values = np.random.default_rng(0), np.array(paths.values)
    values[..., 0][rng.random(values.shape[:2]) < share] = np.nan
    values[..., 1][(rng.random(values.shape[:2]) < share) & ~np.isnan(values[..., 0])] = np.nan
    return sm.Paths.from_arrays(paths.times, values)


def spiral_moments(times, start, push):
    """Of the states at all times, from the stationary covariance and matrix exponentials."""
    level, settled = (
        np.linalg.solve(-SLOPE, [push, 0]),
        linalg.solve_continuous_lyapunov(SLOPE, -MATRIX @ MATRIX.T),
    )
    decay = [linalg.expm(SLOPE * t) for t in times]
    own = [settled - d @ settled @ d.T for d in decay]
    blocks = [
        [
            linalg.expm(SLOPE * (s - t)) @ own[j]
            if s >= t
            else own[i] @ linalg.expm(SLOPE * (t - s)).T
            for j, t in enumerate(times)
        ]
        for i, s in enumerate(times)
    ]
    return np.concatenate([level + d @ (start - level) for d in decay]), np.block(blocks)


def test_a_coupled_sde_with_gaps_has_the_dense_normal_density():
    times, noise, start = (
        np.array([0, 0.7, 1.1, 2.5, 3.0]),
        np.array([0.2, 0.1]),
        np.array([1.0, -1.0]),
    )
    paths = with_gaps(sm.simulate(SPIRAL, normal([1], [0.1]), times, start, 12, noise=noise))
    model = varied(for_state(SPIRAL.core, paths.coordinates), ["push", "start"], False)
    likelihood = likelihood_of(
        replace(model.with_noise(noise), method="filter", substep=9.0), paths
    )
    found = likelihood.log_density(
        likelihood.parameters_at(np.tile([0.8, *start], (12, 1, 1)))[:, 0]
    )
    mean, covariance = spiral_moments(times, start, 0.8)
    covariance += np.diag(np.tile(noise**2, 5))
    for x, level in zip(paths.values, found, strict=True):
        seen = ~np.isnan(x.ravel())
        dense = distributions.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
        assert level == pytest.approx(dense.logpdf(x.ravel()[seen]), abs=1e-3)


def test_a_coupled_sde_is_simulated_with_its_moments():
    paths = sm.simulate(SPIRAL, normal([1], [0]), [0, 1.5], [1.0, -1.0], 4000)
    mean, covariance = spiral_moments([1.5], np.array([1.0, -1.0]), 1)
    ends = np.array(paths.values)[:, 1]
    np.testing.assert_allclose(ends.mean(0), mean, atol=0.02)
    np.testing.assert_allclose(np.cov(ends.T), covariance, atol=0.01)


@pytest.mark.parametrize("method, noise", [("euler", 0.0), ("exact", 0.2), ("filter", 0.2)])
def test_a_ready_made_sde_acts_on_each_coordinate(method, noise):
    sde, truth = sm.sdes.brownian(0.5), normal([1, -1], [0.3, 0.2])
    paths = sm.simulate(sde, truth, np.arange(6), np.zeros((20, 2)), 20, noise=noise)
    values = np.array(paths.values)
    values[::3, 2, 0] = values[::4, -1, 1] = np.nan
    stats = sm.statistics(sde, sm.Paths.from_arrays(paths.times, values), method, noise)
    assert stats.names == ("drift_x", "drift_y") and stats.warnings == ()
    for c in (0, 1):
        frame = pd.DataFrame(values[..., c].T).rename_axis("time").reset_index()
        alone = sm.statistics(sde, sm.read_paths(frame, layout="wide"), "exact", noise)
        np.testing.assert_allclose(stats.u[:, c], alone.u[:, 0], rtol=2e-3, atol=0.01)
        np.testing.assert_allclose(stats.v[:, c, c], alone.v[:, 0, 0], rtol=2e-3)


def test_values_are_read_as_coordinates_in_the_users_units():
    text = "trajectory,frame,y,x\n1,0,10,20\n1,1,,30\n1,2,,\n2,5,1,2\n"
    with pytest.warns(sm.SdemixWarning, match="Skipped 2 missing values"):
        paths = sm.read_paths(io.StringIO(text), value=["x", "y"], frame_length=0.5, pixel_size=0.1)
    assert paths.coordinates == ("x", "y") and [t.tolist() for t in paths.times] == [
        [0, 0.5],
        [2.5],
    ]
    np.testing.assert_allclose(paths.values[0], [[2, 1], [3, np.nan]])
    assert list(paths.to_frame()) == ["subject", "time", "x", "y"]
    with pytest.raises(ValueError, match="not finite"):
        sm.Paths.from_arrays([0, 1], [[[0, 1], [np.nan, np.nan]]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracks")
    tracks.draw(2, 0, 400).to_frame().to_csv(folder / "tracks.csv", index=False)
    flags = "--value x --value y --chains 1 --draws 200 --warmup 3000 --json"
    flags += " --time-to 45 --coordinate x"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert (
            cli.main(["fit", str(folder / "tracks.csv"), *flags.split(), "--out", str(folder)]) == 0
        )
    return folder, json.loads(printed.getvalue())


@pytest.mark.slow
def test_one_command_finds_slow_and_fast_tracks(folder):
    table = sm.load(folder[0]).group_summary()["estimate"].unstack()
    assert folder[1]["groups"] == 2 and folder[1]["sde"]["parameters"]["noise"] == pytest.approx(
        0.035, rel=0.15
    )
    assert table["D"][2] == pytest.approx(5, rel=0.15) == table["sigma"][2] ** 2 / 2
    assert table.loc[1, ["share", "step_share"]].tolist() == pytest.approx([0.3, 0.3], abs=0.07)


@pytest.mark.slow
def test_tracks_are_forecast_in_each_coordinate_from_a_gap_too(folder):
    fit = sm.load(folder[0])
    values = [[[1.0, 2.0], [1.4, 2.3], [1.0, 2.7], [1.3, np.nan]]]
    band = fit.predict(sm.Paths.from_arrays(np.arange(4) / 100, values), times=[0.04]).loc[0, 0.04]
    assert band["estimate"].tolist() == pytest.approx([1.3, 2.7], abs=0.07)
    widths = band["upper"] - band["lower"]
    assert widths["y"] / widths["x"] == pytest.approx(np.sqrt(2), rel=0.1)
    assert fit.trajectories().index.names == ["group", "time", "coordinate"]
    new = sm.Paths.from_arrays([0, 0.01], [[[1, np.nan], [1.2, np.nan]], [[1, 2], [1.2, 2.3]]])
    assert fit.time_to(3.0, new, coordinate="y")["probability"].isna().tolist() == [True, False]
    assert sm.plots.paths(fit).get_xlabel() == "x"
    with pytest.raises(ValueError, match="one number for each of 'x', 'y'"):
        fit.predict(x0=1.0)
    with pytest.raises(ValueError, match="estimated for the state 'x', 'y'"):
        fit.groups(sm.Paths.from_arrays([0, 1], [[0, 1]]))
