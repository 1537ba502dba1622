"""The library in other people's Python: their settings, their pickles, their files."""

import pickle
import stat
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats as distributions

import sdemix_jax as sm
from sdemix_jax.report.findings import findings
from sdemix_jax.saving import schema
from sdemix_jax.saving.output_folder import write_folder

ONE = sm.Mixture([1], [1.0], [0.2])


@pytest.mark.parametrize("name", sm.sdes.__all__)
def test_every_ready_made_sde_can_be_pickled(name):
    sde = getattr(sm.sdes, name)(
        sigma=0.3, **{"ornstein_uhlenbeck": {"rate": 2.0}, "ckls": {"gamma": 0.7}}.get(name, {})
    )
    copy, effects = pickle.loads(pickle.dumps(sde)), np.full(len(sde.names), 0.5)
    assert repr(copy) == repr(sde)
    if hasattr(
        sde.core.process, "form"
    ):  # A curve is still to be learned, and a system is a matrix.
        forms = [each.core.process.form for each in (sde, copy)]
        assert copy.diffusion(0.0, 2.0) == sde.diffusion(0.0, 2.0)
        assert forms[0].velocity(0.0, 2.0, effects) == forms[1].velocity(0.0, 2.0, effects)


def test_a_pickled_fit_gives_the_same_answers(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert repr(copy) == repr(fit)
    pd.testing.assert_frame_equal(copy.predict("007"), fit.predict("007"))


def test_arviz_ranks_the_true_sde_first():
    import arviz as az

    paths = sm.simulate(
        sm.sdes.ornstein_uhlenbeck(0.5, rate=2), ONE, np.linspace(0, 2, 101), 3.0, 100
    )
    stats = {str(r): sm.statistics(sm.sdes.ornstein_uhlenbeck(rate=r), paths) for r in (10, 2)}
    fits = {name: sm.fit_ttmcmc(each, draws=200) for name, each in stats.items()}
    exported = {name: fit.to_arviz(log_likelihood=True) for name, fit in fits.items()}
    assert az.compare(exported).index[0] == "2"

    x, sigma = paths.values[0], stats["2"].sde.parameters["sigma"]
    weights, means, covariances = fits["2"].core.draws.take(0)
    densities = [
        distributions.multivariate_normal(
            np.full(100, 0.02 * m), 0.02**2 * c + 0.02 * sigma**2 * np.eye(100)
        ).logpdf(np.diff(x) + 0.04 * x[:-1])
        for m, c in zip(means[weights > 0, 0], covariances[weights > 0, 0, 0], strict=True)
    ]
    expected = np.logaddexp.reduce(np.log(weights[weights > 0]) + densities)
    assert float(exported["2"]["log_likelihood"]["paths"][0, 0, 0]) == pytest.approx(expected)


def test_zoned_times_over_a_clock_change_are_saved_and_loaded(tmp_path, monkeypatch):
    local = pd.date_range("2024-10-26 22:00", periods=8, freq="h", tz="Europe/Berlin")
    values = np.random.default_rng(0).normal(size=80)
    frame = pd.DataFrame({"id": np.repeat(range(10), 8), "time": np.tile(local, 10), "x": values})
    frame["time"] = frame["time"].astype("timestamp[us, tz=Europe/Berlin][pyarrow]")
    fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(), sm.read_paths(frame, clock="steps")), 1)
    fit.save(tmp_path / "new.nc")
    write = schema.write_statistics

    def with_offsets(stats):
        """As files were once written."""
        plain = write(stats)
        plain["paths"]["calendar"]["dates"] = local.astype(str).tolist()
        return plain

    monkeypatch.setattr(schema, "write_statistics", with_offsets)
    fit.save(tmp_path / "old.nc")
    for name in ("new.nc", "old.nc"):
        assert sm.load(tmp_path / name).stats.paths.core.when(7) == "2024-10-27 03:00:00"


@pytest.mark.skipif(sys.platform == "win32", reason="there are no modes")
def test_writing_over_a_private_file_keeps_it_private(fits, tmp_path):
    files = [tmp_path / name for name in ("mine.nc", "fit.nc", "groups.csv", "report.html")]
    write_folder(tmp_path, findings(fits["mle"]), "")
    for file in files:
        file.touch()
        file.chmod(0o600)
    fits["mle"].save(files[0])
    write_folder(tmp_path, findings(fits["mle"]), "")
    assert [(stat.S_IMODE(f.stat().st_mode), f.stat().st_size > 0) for f in files] == [
        (0o600, True)
    ] * 4


PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, sdemix_jax as sm
from numpyro import handlers
truth = sm.Mixture([1], [[-1.0, 2.0]], [0.05 * np.eye(2)])
paths = sm.simulate(sm.sdes.logistic(0.1), truth, np.arange(8), 1.0, 30, noise=0.05)
sm.statistics(sm.sdes.cir(), paths, "euler")
sm.statistics(sm.sdes.logistic(), paths, "filter", 0.05, random="log_capacity")
random = ["log_capacity", "sigma"]
stats = sm.statistics(sm.sdes.gompertz(), paths, "exact", "estimate", random=random)
short = {"chains": 2, "draws": 20, "warmup": 50}
for fit in (sm.fit_mle(stats, 1), sm.fit_nuts(stats, 1, **short), sm.fit_ttmcmc(stats, **short)):
    assert np.isfinite(fit.predict(0).to_numpy()).all() and len(fit.time_to(9.0, draws=20)) == 30
spread = 0.1 * jnp.eye(2)[None]
level = lambda means: sm.log_likelihood(sm.Mixture(jnp.ones(1), means, spread), stats).sum()
assert jnp.isfinite(jax.jit(jax.grad(level))(jnp.array([[2.0, -2.0]]))).all()
handlers.seed(sm.numpyro_model, 0)(stats, 2, sm.Prior(dof=5.0))
assert jax.config.jax_debug_nans and jax.config.jax_numpy_rank_promotion == "raise"
"""


def run(program, *settings):
    lines = "".join(f"jax.config.update({name!r}, {value!r})\n" for name, value in settings)
    done = subprocess.run(
        [sys.executable, "-c", f"import jax\n{lines}{program}"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
def test_strict_settings_of_jax_break_nothing():
    strict = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
    run(PROGRAM, ("jax_debug_nans", True), *strict.items())


ELSEWHERE = """
import dask.dataframe, numpy as np, sdemix_jax as sm, jax.numpy as jnp
from sdemix_jax.base import devices, workers
from sdemix_jax.inference.mle import multistart
from sdemix_jax.inference.nuts import run
from sdemix_jax.inference.ttmcmc import chain
from sdemix_jax.marginal import euler
(first, second), seen = jax.devices(), {}

def watched(name, function):
    def call(*arguments):
        found = function(*arguments)
        seen.setdefault(name, set()).update(*(leaf.devices() for leaf in jax.tree.leaves(found)))
        return found
    return call

kernel, nuts = chain.compiled, run.compiled
chain.compiled = lambda *key: watched("chain", kernel(*key))
run.compiled = lambda *key: [watched("nuts", each) for each in nuts(*key)]
euler._folded_terms = watched("sums", euler._folded_terms)
multistart.local_maxima = watched("mle", multistart.local_maxima)
values = np.random.default_rng(0).normal(size=(30, 9000)).cumsum(1)
paths = sm.Paths.from_arrays(np.arange(9000), values)
short = sm.Paths.from_arrays(np.arange(5), values[:, :5])

def places():
    seen.clear()
    sm.statistics(sm.sdes.brownian(), paths, checks=False)
    frame = dask.dataframe.from_pandas(short.to_frame(), 3)
    sm.statistics(sm.sdes.brownian(1.0), frame, "euler", checks=False)
    stats = sm.statistics(sm.sdes.brownian(1.0), short, "exact", 0.1, checks=False)
    sm.fit_mle(stats, 2, method="em", starts=4)
    sm.fit_nuts(stats, 1, chains=1, draws=8, warmup=8)
    sm.fit_ttmcmc(stats, draws=8, warmup=12)
    return stats.u, dict(seen)

devices.accelerators = lambda: [second]
everywhere = dict.fromkeys(["sums", "mle", "nuts", "chain"], {second})
with jax.default_device(second):
    workers.side_by_side(watched("threads", jnp.ones), [1, 2, 3])
    assert seen["threads"] == {second} and places()[1] == everywhere, seen
small, found = places()
assert found == dict.fromkeys(everywhere, {first}), found
devices.WIDE = 20
large, found = places()
assert found == everywhere | {"sums": {first}, "chain": {first}}, found
assert np.allclose(small, large)
stats = sm.statistics(sm.sdes.brownian(), short, "exact", 0.1, random=["sigma"], checks=False)
seen.clear()
sm.fit_mle(stats, 2, method="em", starts=4)
assert hasattr(stats.core.summary, "owners") and seen["mle"] == {first}, seen
with jax.default_device(first):
    assert places()[1] == dict.fromkeys(everywhere, {first}), seen
"""


@pytest.mark.slow
def test_work_goes_to_the_default_device_and_otherwise_by_its_size():
    """A second CPU device stands for an accelerator."""
    assert not jax.config.jax_default_device
    run(ELSEWHERE, ("jax_num_cpu_devices", 2))
