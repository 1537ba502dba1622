"""Every answer of every fit, when the start and σ differ between subjects."""

import json
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks.short_designs import DESIGNS, NOISY
from sdemix_jax import cli
from sdemix_jax.estimate.guard import FitInput, mismatch
from sdemix_jax.estimate.statistics import build_statistics
from sdemix_jax.fitting import guarded
from sdemix_jax.mixture.gaussian_factors import Factors
from sdemix_jax.selection.bootstrap import resampled
from tests.cases import mentions

RANDOM = ["start", "sigma"]
TRUTH = sm.Mixture([0.5, 0.5], [[0, -0.7], [8, 0.7]], [np.diag([1, 0.09])] * 2)


@pytest.fixture(scope="module")
def whole():
    options = {"random": RANDOM, "shared": {"drift": 0.5}, "noise": 0.2}
    return sm.simulate(sm.sdes.brownian(), TRUTH, np.arange(6.0), None, 150, **options)


@pytest.fixture(scope="module")
def short(whole):
    paths = sm.Paths.from_arrays(np.arange(5.0), np.array(whole.values)[:, :5])
    return sm.statistics(sm.sdes.brownian(), paths, random=RANDOM, **NOISY)


@pytest.fixture(scope="module")
def fits(short):
    return {
        "mle": sm.fit_mle(short, 2, starts=4),
        "nuts": sm.fit_nuts(short, 2, chains=1, draws=200, warmup=200),
        "ttmcmc": sm.fit_ttmcmc(short, chains=2, draws=300),
    }


def inside(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).mean()


def test_each_fit_finds_the_groups_and_covers_effects_and_forecasts(fit, whole):
    assert isinstance(fit.stats.core.summary, Factors) and fit.components == 2
    assert fit.stats.names == ("start", "log_sigma") and set(fit.stats.sde.parameters) == {
        "drift",
        "noise",
    }
    assert ((fit.memberships()[2] > 0.5) == whole.components).all()
    assert 0.9 < inside(fit.effects(), whole.effects.ravel()) < 0.99
    # Forecasts are judged on many fresh futures of the same subjects, so that luck plays no part.
    band, rng = fit.predict(times=[5.0], draws=400, level=0.8).to_numpy(), np.random.default_rng(0)
    steps = 0.5 + np.exp(whole.effects[:, 1]) * rng.normal(size=(50, 150))
    future = np.array(whole.values)[:, 4] + steps + rng.normal(0, 0.2 * np.sqrt(2), steps.shape)
    covered = (band[:, 1] < future) & (future < band[:, 2])
    for k in (0, 1):  # One σ for all would cover the calm group wholly, and half of the other.
        assert 0.68 < covered[:, whole.components == k].mean() < 0.9


def test_the_three_fits_agree(fits):
    tables = [fit.summary().astype({"std_error": float}) for fit in fits.values()]
    for table in tables[:2]:
        assert (
            abs(table["estimate"] - tables[2]["estimate"]) < 0.75 * tables[2]["std_error"]
        ).all()
    mle = fits["mle"]
    assert mle.log_likelihood == pytest.approx(
        sm.log_likelihood(mle.mixture, mle.stats, exact=True).sum()
    )


def test_one_point_tells_the_group_and_so_the_width_of_the_forecast(fits):
    new = sm.Paths.from_arrays([0.0], [[0.0], [8.0]])
    assert fits["mle"].memberships(new).to_numpy() == pytest.approx(np.eye(2), abs=0.01)
    calm, wild = (fits["mle"].predict(x0=x0, times=[9.0]).iloc[0] for x0 in (0, 8))
    assert wild["upper"] - wild["lower"] > 2.5 * (calm["upper"] - calm["lower"])


def test_a_saved_fit_gives_the_same_answers_and_goes_on(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    for name in ("summary", "memberships", "effects"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)())
    for options in ({}, {"replicate": True}):
        pd.testing.assert_frame_equal(loaded.predict(3, **options), fit.predict(3, **options))
    np.testing.assert_allclose(
        sm.log_likelihood(TRUTH, loaded.stats), sm.log_likelihood(TRUTH, fit.stats)
    )
    if fit.method == "ttmcmc":
        np.testing.assert_array_equal(loaded.extend(20).core.counts, fit.extend(20).core.counts)


def test_an_estimated_sde_simulates_its_own_model(fits):
    fit = fits["mle"]
    paths = sm.simulate(fit.stats.sde, fit.mixture, [0.0, 1.0], None, 4000)
    np.testing.assert_array_equal(np.array(paths.values)[:, 0], paths.effects[:, 0])
    steps = (np.diff(paths.values)[:, 0] - fit.stats.sde.parameters["drift"]) / np.exp(
        paths.effects[:, 1]
    )
    assert (steps.mean(), steps.std()) == pytest.approx((0, 1), abs=0.05)


@pytest.fixture(scope="module")
def crude():
    """One factor for each subject, where that is far too few."""
    stats = DESIGNS["two volatilities"].reduce(DESIGNS["two volatilities"].draw(0, 600))
    core, reference = stats.core, stats.sde.core.reference
    population = sm.Mixture([1], [reference.mean], [reference.covariance])
    rough = sm.log_likelihood(population, sm.Statistics(stats.u, stats.v), constant=False)
    constants = sm.log_likelihood(population, stats, exact=True) - rough
    core = core._replace(summary=core.evidence, log_constants=constants, ratio=constants)
    return build_statistics(core, stats.subjects, stats.names, (), stats.sde, stats.paths)


def test_the_guard_refines_a_likelihood_that_is_too_rough(crude):
    fit = sm.fit_ttmcmc(crude, chains=1, draws=50, warmup=2000)
    assert isinstance(fit.stats.core.summary, Factors) and not mentions(fit.warnings, "approximate")
    assert mismatch(FitInput(crude), fit.core.draws)
    assert not mismatch(FitInput(fit.stats), fit.core.draws)


def test_the_guard_warns_if_refining_does_not_help(crude, monkeypatch):
    monkeypatch.setattr(guarded, "with_more_factors", lambda stats, *_: stats)
    with pytest.warns(sm.SdemixWarning, match="differs from the exact one"):
        sm.fit_ttmcmc(crude, chains=1, draws=50, warmup=2000)


def test_the_bootstrap_draws_subjects_from_the_mixture_that_it_is_given(short):
    null = sm.Mixture([1], [[4, 0]], [np.diag([4, 0.04])])
    starts = resampled(np.random.default_rng(0), short, null).single.estimates()[:, 0]
    assert (starts.mean(), starts.std()) == pytest.approx((4, 2), abs=0.45)


@pytest.mark.slow
def test_a_random_sigma_suits_an_sde_of_ones_own_and_dask(tmp_path):
    import dask.dataframe

    sde = sm.SDE(lambda t, x: [1.0, -x], lambda t, x: 1.0, names=["a", "b"])
    truth, options = sm.Mixture([1], [[0, 1]], [np.diag([0.09, 0.2])]), {"random": ["sigma", "a"]}
    paths = sm.simulate(sde, truth, np.arange(40) / 20, 6.0, 60, shared={"b": 0.5}, **options)
    stats = sm.statistics(sde, paths, **options)
    assert stats.sde.parameters["b"] == pytest.approx(0.5, abs=0.2)
    spread = sm.statistics(sde, dask.dataframe.from_pandas(paths.to_frame(), 3), **options)
    np.testing.assert_allclose(
        sm.log_likelihood(truth, spread), sm.log_likelihood(truth, stats), atol=1e-3
    )
    sm.fit_mle(stats, 1).save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.data_log_likelihood == pytest.approx(loaded.log_likelihood)
    ahead = loaded.predict(paths, horizon=1, sde=sde, draws=20)
    assert len(ahead) == 60 * 20
    assert np.corrcoef(ahead.iloc[::20, 0], np.array(paths.values)[:, -1])[0, 1] > 0.9


@pytest.mark.slow
def test_the_command_takes_random_and_stationary(tmp_path, capsys):
    DESIGNS["equilibrium"].draw(0, 60).to_frame().to_csv(file := tmp_path / "a.csv", index=False)
    flags = (
        "--sde mean_reverting --random level,sigma --stationary --noise estimate --draws 100 --json"
    )
    assert cli.main(["fit", str(file), *flags.split(), "--out", str(tmp_path)]) == 0
    sde = json.loads(capsys.readouterr().out)["sde"]
    assert (
        sde["random"] == ["level", "sigma"]
        and sde["stationary"]
        and "log_rate" in sde["parameters"]
    )
    assert cli.main(["fit", str(file), "--sde", "ou", "--random", "level"]) == 2
    assert "Give --random one or more of 'input'" in capsys.readouterr().err


def test_merged_subjects_are_refined_on_pilot_draws_and_fitted_once(crude, monkeypatch):
    excesses, calls = iter([9.0, 3.0]), []

    def found(*_, **__):
        return (excess := next(excesses, None)) and SimpleNamespace(excess=excess)

    def fit(data):
        calls.append("fit")
        return SimpleNamespace(warnings=[], draws=None)

    monkeypatch.setattr(guarded, "calibrated_if_better", lambda data, _: data)
    monkeypatch.setattr(guarded, "mismatch", found)
    monkeypatch.setattr(
        guarded, "with_more_factors", lambda data, _, attempt: calls.append(attempt) or data
    )
    guarded.guarded(fit, FitInput(crude, merged="some"), pilot=lambda data: None)
    assert calls == [1, 2, "fit"]


@pytest.mark.parametrize(
    "excesses, many, expected",
    [
        ([0.7, None], 10**6, ["adjust", "fit"]),
        ([0.7, 1.5, None], 0, ["adjust", "fit", "refine", "fit"]),
        ([1.2, 3.8, None], 0, ["adjust", "fit", "refine", "fit"]),
        ([5.0, 1.5, None], 10**6, ["refine", "fit", "refine", "fit"]),
        ([5.0, 1.5], 0, ["refine", "fit"]),
        ([5.0, 3.0], 0, ["refine", "fit"]),
    ],
)
def test_a_close_call_is_forestalled_and_a_dear_fit_is_seldom_repeated(
    crude, monkeypatch, excesses, many, expected
):
    found = iter([excess and SimpleNamespace(excess=excess) for excess in excesses])
    calls = []

    def fit(data):
        calls.append("fit")
        return SimpleNamespace(warnings=[], draws=None, stats=data.stats)

    def adjusted(data, found):
        return data if found.excess > 2 else calls.append("adjust") or FitInput(*data)

    monkeypatch.setattr(guarded, "_MANY_FACTORS", many)
    monkeypatch.setattr(guarded, "mismatch", lambda *_, **__: next(found))
    monkeypatch.setattr(guarded, "mismatch_note", lambda *_: "rough")
    monkeypatch.setattr(guarded, "calibrated_if_better", adjusted)
    monkeypatch.setattr(
        guarded, "with_more_factors", lambda data, *_: calls.append("refine") or data
    )
    kept = guarded.guarded(fit, FitInput(crude), pilot=lambda data: None)
    assert calls == expected and kept.warnings == ["rough"] * bool(excesses[-1])


def test_statistics_that_have_lost_their_sde_are_never_adjusted(crude, monkeypatch):
    def found(data, draws, least=1.0, shift=0):
        return SimpleNamespace(excess=0.7) if least < 0.7 else None

    monkeypatch.setattr(guarded, "mismatch", found)
    bare = jax.tree.map(lambda leaf: leaf, crude)
    assert bare.sde is None and bare.core.likelihood is not None
    result = SimpleNamespace(warnings=[], draws=None)
    assert guarded.guarded(lambda _: result, FitInput(bare), pilot=lambda _: None) is result


def test_a_refinement_that_does_harm_gives_way_to_the_fit_before_it(crude, monkeypatch):
    excesses, fits = iter([8.0, 1.6, 100.0]), []

    def fit(data):
        fits.append(SimpleNamespace(warnings=[], draws=None, stats=data.stats))
        return fits[-1]

    monkeypatch.setattr(
        guarded, "mismatch", lambda *_, **__: SimpleNamespace(excess=next(excesses))
    )
    monkeypatch.setattr(guarded, "calibrated_if_better", lambda data, _: data)
    monkeypatch.setattr(guarded, "mismatch_note", lambda _, found: found.excess)
    monkeypatch.setattr(guarded, "with_more_factors", lambda data, *_: data)
    kept = guarded.guarded(fit, FitInput(crude))
    assert len(fits) == 3 and kept is fits[1] and kept.warnings == [1.6]
