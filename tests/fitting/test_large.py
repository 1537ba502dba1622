"""Many subjects: merged for the sampler, and reduced in chunks or on Dask."""

import os
import sys

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks import event_designs
from benchmarks.harness import separate_groups
from benchmarks.short_designs import DESIGNS
from sdemix_jax.base import progress
from sdemix_jax.estimate import chunks, dask_paths
from sdemix_jax.estimate.guard import FitInput, mismatch
from sdemix_jax.fitting import ttmcmc, warm_start
from sdemix_jax.marginal import factors
from sdemix_jax.mixture import merging
from tests.cases import mentions


@pytest.fixture(scope="module")
def many():
    return separate_groups(6000, 1, 2, seed=0)


@pytest.fixture(scope="module")
def merged(many):
    return sm.fit_ttmcmc(many, draws=1500)


@pytest.mark.slow
def test_merged_subjects_give_the_plain_samplers_answer(many, merged, tmp_path):
    plain = sm.fit_ttmcmc(many, draws=1500, merge=False)
    assert len(merged.core.checkpoint.merged.counts) < 1500 and plain.core.checkpoint.merged is None
    ours, theirs = merged.summary(), plain.summary()
    for column in ("estimate", "lower", "upper"):
        assert (np.abs(ours[column] - theirs[column]) < 0.5 * theirs["std_error"]).all()
    assert merged.component_probabilities[2] == pytest.approx(
        plain.component_probabilities[2], abs=0.02
    )
    merged.save(tmp_path / "fit.nc")
    again = sm.load(tmp_path / "fit.nc").extend(20).core.log_likelihoods
    np.testing.assert_array_equal(again, merged.extend(20).core.log_likelihoods)


def test_a_bad_merging_is_measured_and_replaced(many, merged, monkeypatch):
    summary, naive = many.core.summary, merging.Merged(np.arange(1000), np.full(1000, 6.0))
    good = merged.core.checkpoint.merged
    assert (
        merging.distortion(good, summary, np.ones(len(many)), merged.core.draws)
        < 0.05
        < 1
        < merging.distortion(naive, summary, np.ones(len(many)), merged.core.draws)
    )
    monkeypatch.setattr(ttmcmc, "merged", lambda *_: naive)
    monkeypatch.setattr(warm_start, "merged", lambda *_: naive)
    assert sm.fit_ttmcmc(many, draws=8, chains=1, warmup=600).core.checkpoint.merged is None


@pytest.mark.slow
def test_a_sample_and_a_few_passes_come_close_to_the_whole_maximum(monkeypatch):
    design = DESIGNS["equilibrium"]
    paths = design.draw(0, 3000)
    whole = design.reduce(paths, checks=False).sde.parameters
    monkeypatch.setattr(chunks, "MOST_SUBJECTS", 300)
    stepped = design.reduce(paths, checks=False).sde.parameters
    monkeypatch.setattr(chunks, "newton_step", lambda found, *_: (found, 0.0))
    sampled = design.reduce(paths, checks=False).sde.parameters
    near, far = (max(abs(p[name] - whole[name]) for name in whole) for p in (stepped, sampled))
    assert near < 0.02 and near < far / 2


def assert_alike(spread, plain):
    assert spread.subjects == plain.subjects and spread.names == plain.names
    if plain.sde.per_subject:
        # Each chunk has a search of its own. They agree to a small part of any standard error.
        sigmas = (stats.sde.parameters["sigma"] for stats in (spread, plain))
        np.testing.assert_allclose(*sigmas, atol=0.005)
        errors = np.abs(spread.u / spread.v[:, 0] - plain.u / plain.v[:, 0]) * plain.v[:, 0] ** 0.5
        assert errors.max() < 0.02
        return
    for name, value in plain.sde.parameters.items():
        np.testing.assert_allclose(spread.sde.parameters[name], value, rtol=1e-6)
    np.testing.assert_allclose(spread.u, plain.u, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(spread.v, plain.v, rtol=1e-4, atol=1e-5)
    if plain.core.log_constants is not None:
        np.testing.assert_allclose(
            spread.core.log_constants.sum(), plain.core.log_constants.sum(), rtol=1e-3
        )


CASES = {
    "euler": (sm.sdes.geometric(), {"method": "euler"}),
    "exact": (
        sm.sdes.geometric(),
        {"method": "exact", "noise": "estimate", "random": ["start", "sigma"]},
    ),
    "own sigma": (sm.sdes.geometric(per_subject=True), {"method": "exact", "noise": 0.05}),
    "filter": (sm.sdes.geometric(), {"method": "filter", "noise": "estimate"}),
}


@pytest.fixture(scope="module")
def frame():
    truth = sm.Mixture([1], [[2.0, 0.05, -2.0]], [np.diag([0.2, 0.001, 0.1])])
    times = [np.arange(5.0 + i % 12) for i in range(150)]
    random = ["start", "growth", "sigma"]
    paths = sm.simulate(sm.sdes.geometric(), truth, times, None, 150, noise=0.05, random=random)
    return paths.to_frame().sample(frac=1, random_state=0)


@pytest.mark.parametrize("case, most", [("exact", 4000), ("exact", 60), ("own sigma", 60)])
@pytest.mark.slow
def test_dask_gives_the_result_in_memory_whether_or_not_the_data_fit(
    frame, monkeypatch, case, most
):
    import dask.dataframe

    monkeypatch.setattr(chunks, "MOST_SUBJECTS", most)
    monkeypatch.setattr(dask_paths, "_TAIL", 10)
    sde, options = CASES[case]
    spread = sm.statistics(sde, dask.dataframe.from_pandas(frame, 3, sort=False), **options)
    plain = sm.statistics(sde, sm.read_paths(frame), **options)
    assert_alike(spread, plain)
    assert spread.paths.core.ends_only == (most < 150)
    if (case, most) == ("exact", 60):
        assert mentions(spread.warnings, "stay on Dask's workers")
        bands = [sm.fit_mle(stats, 1).predict(11, horizon=1.0) for stats in (spread, plain)]
        np.testing.assert_allclose(*bands, rtol=0.05)


@pytest.mark.parametrize("tail", [20, 2])
@pytest.mark.slow
def test_dask_gives_the_coefficients_and_the_hazard_of_memory(monkeypatch, recwarn, tail):
    import dask.dataframe

    frame = event_designs.Design().cohort(0, 300).paths(event_designs.VISITS).to_frame()
    frame["sex"] = np.where(frame["subject"] % 2, "F", "M")
    frame["drug"] = 1 * ((frame["subject"] % 3 == 0) & frame["time"].between(2, 3))
    frame.loc[frame["subject"] == 299, "sex"] = "X"
    frame["value"] += 4 * (frame["sex"] == "M") - 3 * frame["drug"]
    monkeypatch.setattr(chunks, "MOST_SUBJECTS", 200)
    monkeypatch.setattr(dask_paths, "_TAIL", tail)
    line, event = sm.sdes.brownian(0), ("end", "event")
    options = {"random": ["start", "drift"], "origin": 0, "adjust": ["sex", "drug"]}
    paths = sm.read_paths(frame, covariates=["sex"], varying=["drug"], event=event)
    parts = dask.dataframe.from_pandas(frame, 3, sort=False)
    spread = sm.fit_mle(sm.statistics(line, parts, event=event, **options), 1)
    plain = sm.fit_mle(sm.statistics(line, paths, **options), 1)
    for table in ("coefficients", "shared_summary"):
        ours, theirs = (getattr(fit, table)() for fit in (spread, plain))
        assert (abs(ours["estimate"] - theirs["estimate"]) < 0.3 * theirs["std_error"]).all()
        assert ours["std_error"].isna().all() == spread.stats.paths.core.ends_only == (tail == 2)
    centres = ([t.centre for t in fit.stats.sde.core.terms] for fit in (spread, plain))
    np.testing.assert_allclose(*centres)
    recwarn.clear()
    risks = [fit.risk(horizon=2.0)["estimate"] for fit in (spread, plain)]
    assert mentions([str(w.message) for w in recwarn], "holds no errors") == (tail == 2)
    np.testing.assert_allclose(*risks, atol=0.06)
    with pytest.raises(TypeError, match="Give them to read_paths"):
        sm.statistics(line, paths, event=event)


def die_once(marker, work, *arguments):
    """The first worker to come here is lost, with all that it holds."""
    try:
        os.close(os.open(marker, os.O_CREAT | os.O_EXCL))
    except FileExistsError:
        return work(*arguments)
    os._exit(1)


@pytest.mark.slow
def test_every_method_survives_the_loss_of_a_worker(frame, monkeypatch, tmp_path):
    import dask.dataframe
    from dask.distributed import Client, LocalCluster

    monkeypatch.setattr(chunks, "MOST_SUBJECTS", 60)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        for case in ("euler", "exact", "filter"):
            (sde, options), marker = CASES[case], tmp_path / case
            plain = sm.statistics(sde, sm.read_paths(frame), **options)
            module, name = (dask_paths, "euler_sums") if case == "euler" else (chunks, "_summary")
            work, driver = getattr(module, name), os.getpid()

            def risky(*arguments, work=work, driver=driver, marker=marker):
                return (
                    work(*arguments)
                    if os.getpid() == driver
                    else die_once(marker, work, *arguments)
                )

            with monkeypatch.context() as patch:
                patch.setattr(module, name, risky)
                spread = sm.statistics(
                    sde, dask.dataframe.from_pandas(frame, 4, sort=False), **options
                )
            assert marker.exists()
            assert_alike(spread, plain)


@pytest.mark.parametrize(
    "ids",
    [
        [" a", "a ", "b", "b", "B.", "B."],
        [1.0, 1.0, 2.0, 2.0, 10.0, 10.0],
        [1.0, 1.0, 2.5, 2.5, 10.0, 10.0],
        pd.Categorical([1, 1, 2, 2, 10, 10]),
        pd.Categorical(["x", "x ", "y", "y", "z", "z"]),
    ],
)
def test_dask_cleans_names_as_memory_does(ids):
    import dask.dataframe

    frame = pd.DataFrame({"id": ids, "t": [0, 1] * 3, "x": [1.0, 2, 4, 3, 5, 9]})
    sources = dask.dataframe.from_pandas(frame, 2), sm.read_paths(frame)
    spread, plain = (sm.statistics(sm.sdes.brownian(1.0), source) for source in sources)
    assert repr(spread.subjects) == repr(plain.subjects) and spread.warnings == plain.warnings
    np.testing.assert_allclose(spread.u, plain.u)


@pytest.mark.slow
def test_merged_subjects_alone_get_finer_factors_and_keep_them(monkeypatch, tmp_path):
    monkeypatch.setattr(factors, "_TOLERANCE", 1.0)
    design = DESIGNS["two volatilities"]
    stats = design.reduce(design.draw(0, 5000))
    monkeypatch.undo()
    monkeypatch.setattr(warm_start, "MOST_DISTORTION", np.inf)  # Merging is never given up.
    fit = sm.fit_ttmcmc(stats, chains=2, draws=200, warmup=4000)
    few, draws = fit.core.checkpoint.merged, fit.core.draws
    assert fit.stats is stats and not mentions(fit.warnings, "approximate likelihood")
    assert mismatch(FitInput(stats, few._replace(finer=None)), draws)
    assert not mismatch(FitInput(stats, few), draws)
    fit.save(tmp_path / "fit.nc")
    again = sm.load(tmp_path / "fit.nc").extend(8).core.log_likelihoods
    np.testing.assert_array_equal(again, fit.extend(8).core.log_likelihoods)


@pytest.mark.parametrize("shown", [True, False])
def test_progress_reaches_every_stage_of_a_search(monkeypatch, capsys, shown):
    monkeypatch.setitem(sys.modules, "ipykernel", None)  # In a notebook, stages show by default.
    monkeypatch.setattr(progress, "_TICK", 0.001)
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setattr(chunks, "MOST_SUBJECTS", 30)
    values = np.random.default_rng(0).normal(size=(60, 5)).cumsum(1)
    sm.choose_model(sm.Paths.from_arrays(np.arange(5), values), sdes="brownian", progress=shown)
    lines = capsys.readouterr().err
    assert ("choosing (1 models)" in lines, "models): estimating" in lines) == (shown, shown)
    assert shown or not lines
