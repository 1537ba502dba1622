import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from sdemix_jax.data.batches import BATCH
from sdemix_jax.marginal import euler
from tests.cases import OU, TWO_GROUPS, mentions

REVERTING = sm.Mixture([1], [[2, 1]], [np.diag([0.1, 0.02])])


def test_sums_match_plain_numpy_for_any_lengths_with_one_compilation():
    sde = sm.SDE(lambda t, x: [1.0, x, jnp.sin(t)], lambda t, x: jnp.sqrt(1 + x**2), lambda t, x: t)
    rng, size = np.random.default_rng(0), BATCH
    lengths = [1, 2, 50, 127, 128, size - 53, 1, size - 1, size, 2 * size - 3, 3 * size + 7, 5]
    times, values = (
        [f(k) for k in lengths] for f in (lambda k: rng.random(k).cumsum() + 1, rng.standard_normal)
    )
    before = euler._folded_terms._cache_size()
    stats = sm.statistics(sde, sm.Paths.from_arrays(times, values), "euler", checks=False)
    assert euler._folded_terms._cache_size() == before + 1 and mentions(
        stats.warnings, "2 such subjects"
    )
    for t, x, u, v in zip(times, values, stats.u, stats.v, strict=True):
        b, weight, dt = (
            np.array([np.ones_like(x), x, np.sin(t)])[:, :-1],
            1 / (1 + x[:-1] ** 2),
            np.diff(t),
        )
        np.testing.assert_allclose(
            u, b @ ((np.diff(x) - t[:-1] * dt) * weight), rtol=1e-9, atol=1e-9
        )
        np.testing.assert_allclose(v, b * dt * weight @ b.T, rtol=1e-9, atol=1e-9)


def test_ckls_matches_the_reference(shared):
    expected = pd.read_csv(shared / "reference/nse15-ckls.csv", index_col=0)
    stats = sm.statistics(sm.sdes.ckls(), sm.read_paths(shared / "data/nse15.csv", clock="steps"))
    assert stats.subjects == tuple(expected.index)
    np.testing.assert_allclose(stats.u, expected[["u1", "u2"]], rtol=1e-3)
    np.testing.assert_allclose(
        stats.v.reshape(-1, 4), expected[["v11", "v12", "v12", "v22"]], rtol=1e-3
    )
    np.testing.assert_allclose(stats.sde.parameters["gamma"], expected["theta4"], atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"sigma": 0.3}, {"gamma": 0.8}])
def test_shared_ckls_parameters_are_recovered(options):
    paths = sm.simulate(
        sm.sdes.ckls(0.3, 0.8),
        sm.Mixture([1], [[2, -1]], [0.02 * np.eye(2)]),
        np.linspace(0, 2, 501),
        0.5,
        100,
        0,
    )
    found = sm.statistics(sm.sdes.ckls(per_subject=False, **options), paths).sde.parameters
    assert found == pytest.approx({"sigma": 0.3, "gamma": 0.8}, rel=0.03)


def test_very_short_paths_do_not_shrink_sigma():
    times = [np.arange(k, dtype=float) for k in [1, 2, 2, 3] * 1000]
    paths = sm.simulate(sm.sdes.brownian(0.5), TWO_GROUPS, times, 0.0, 4000, 0)
    stats = sm.statistics(sm.sdes.brownian(), paths)
    assert (
        stats.sde.parameters["sigma"] == pytest.approx(0.5, rel=0.07) and len(stats.warnings) == 1
    )
    np.testing.assert_allclose(sm.fit_mle(stats, 2).mixture.means, TWO_GROUPS.means, atol=0.07)


def test_each_subject_can_have_its_own_sigma_and_short_ones_borrow():
    rng = np.random.default_rng(0)
    values = [s * rng.standard_normal(k).cumsum() for s, k in [(1, 2000), (3, 2000), (9, 4)]]
    stats = sm.statistics(
        sm.sdes.brownian(per_subject=True),
        sm.Paths.from_arrays([np.arange(len(x)) for x in values], values),
    )
    np.testing.assert_allclose(stats.sde.parameters["sigma"], [1, 3, np.sqrt(5)], rtol=0.05)
    assert mentions(stats.warnings, "too few points", "'2'")


def two(values):
    return sm.Paths.from_arrays(
        np.arange(len(values)), [np.sin(np.arange(len(values))) + 2, values], subjects=["a", "b"]
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: sm.statistics(sm.sdes.cir(), two([1, 0, 1, 2])), "'b' has the value 0 at time 1"),
        (lambda: sm.statistics(sm.sdes.ckls(), two([1, 2, -1, 2])), "'b'.*positive"),
        (
            lambda: sm.statistics(sm.SDE(lambda t, x: 1.0, lambda t, x: x), two([1, 0, 1])),
            "'b'.*sigma is 0",
        ),
        (
            lambda: sm.statistics(
                sm.SDE(lambda t, x: jnp.log(x), lambda t, x: 1.0), two([1, -1, 1])
            ),
            "'b'.*undefined",
        ),
        (lambda: sm.statistics(sm.sdes.ckls(), two([3.0] * 30)), "'b'.*constant"),
        (lambda: sm.statistics(sm.sdes.brownian(), two([1, 2])), "too short"),
        (lambda: sm.statistics(sm.sdes.cir(), two([1, 2, 3]), "exact"), "linear"),
        (lambda: sm.statistics(OU, two([1, 2, 3]), "euler", 0.1), "method='exact'"),
        (lambda: sm.sdes.cir(0), "`sigma`"),
        (lambda: sm.SDE(lambda t, x: np.sqrt(x), lambda t, x: 1.0), "`basis`.*jax.numpy"),
        (lambda: sm.SDE(lambda t, x: x, lambda t, x: [1.0, x]), "`diffusion` returns shape"),
    ],
)
def test_bad_input_names_the_subject_or_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_dask_gives_the_same_statistics_when_subjects_span_partitions(tmp_path):
    import dask.dataframe
    from distributed import Client, LocalCluster

    frame = sm.simulate(sm.sdes.cir(0.3), REVERTING, np.linspace(0, 3, 101), 1.0, 7, 0).to_frame()
    frame.loc[150, "value"] = np.nan
    dask.dataframe.from_pandas(frame, npartitions=3).to_parquet(tmp_path, write_index=False)
    by_time = dask.dataframe.from_pandas(
        frame.sort_values("time", ignore_index=True), npartitions=4
    )
    shuffled = dask.dataframe.from_pandas(
        frame.sample(frac=1, random_state=0, ignore_index=True), npartitions=9
    )
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
    ):
        for sde, table in [
            (sm.sdes.ckls(), dask.dataframe.read_parquet(tmp_path)),
            (sm.sdes.cir(), by_time),
            (sm.sdes.cir(), shuffled),
        ]:
            expected, found = (
                sm.statistics(sde, sm.Paths.from_frame(frame)),
                sm.statistics(sde, table),
            )
            np.testing.assert_allclose(found.u, expected.u, rtol=1e-5)
            np.testing.assert_allclose(found.v, expected.v, rtol=1e-5)
            assert found.subjects == expected.subjects and mentions(
                found.warnings, "Skipped 1 missing"
            )
            assert found.paths.values[3][-1] == expected.paths.values[3][-1]


@pytest.mark.parametrize("sde", [sm.sdes.ornstein_uhlenbeck(), sm.sdes.ckls(per_subject=False)])
@pytest.mark.slow
def test_short_paths_do_not_bias_sigma_when_the_basis_depends_on_x(sde):
    power = 0.0 if sde.names[0] == "input" else 0.5
    rng, values = np.random.default_rng(0), [np.full(4000, 9.0)]
    for _ in range(10):
        x = values[-1]
        values.append(x + (9 - x) * 0.02 + x**power * rng.normal(0, 0.02**0.5, 4000))
    stats = sm.statistics(
        sde, sm.Paths.from_arrays(np.arange(11) * 0.02, np.transpose(values)), "euler"
    )
    assert stats.sde.diffusion(0.0, 9.0) == pytest.approx(9**power, rel=0.015)
    assert stats.sde.parameters.get("gamma", 0.0) == pytest.approx(power, abs=0.15)
