import dataclasses
import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray

import sdemix_jax as sm
from sdemix_jax.saving.covariate_schema import read_covariates, write_covariates
from sdemix_jax.saving.statistics_schema import read_statistics, write_statistics
from tests.cases import TWO_GROUPS
from tests.saving.answers import answers

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_loaded_fit_gives_the_same_answers_and_arviz_opens_it(fit, tmp_path):
    import arviz as az

    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    for name in ("summary", "memberships", "effects", "same_component", "density", "predict"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)())
    assert repr(loaded) == repr(fit) and loaded.stats.subjects == fit.stats.subjects
    opened = az.from_netcdf(tmp_path / "fit.nc")
    if fit.method != "mle":
        xarray.testing.assert_equal(
            opened["posterior"][name := next(iter(opened["posterior"].data_vars))],
            fit.to_arviz()["posterior"][name],
        )
    if fit.method == "ttmcmc":
        np.testing.assert_array_equal(loaded.extend(20).core.counts, fit.extend(20).core.counts)


@pytest.mark.parametrize("method", ["mle", "nuts", "ttmcmc"])
def test_files_of_format_1_still_open(method):
    fit = sm.load(FIXTURES / f"format-1-{method}.nc")
    expected = pd.read_csv(FIXTURES / "format-1-summaries.csv").query("method == @method")
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(fit.summary()[columns].astype(float), expected[columns], rtol=1e-9)
    assert fit.stats.subjects[0] == "007" and np.isfinite(fit.predict("007")).all(axis=None)
    assert fit.stats.paths.core.when(1.0) == "2024-01-02"


def test_a_format_1_fit_still_extends_and_gives_groups_and_its_density():
    fit = sm.load(FIXTURES / "format-1-ttmcmc.nc")
    assert fit.extend(10).core.counts.shape[1] == fit.core.counts.shape[1] + 10
    assert fit.groups().shape[0] == len(fit.stats)
    assert np.isfinite(sm.load(FIXTURES / "format-1-mle.nc").data_log_likelihood)


@pytest.mark.parametrize("name", ["ttmcmc", "mle", "nuts"])
def test_files_of_format_2_still_open(name):
    """Tracks with a random σ and covariates; a filtered `logistic`; and Euler sums with a start."""
    fit = sm.load(FIXTURES / f"format-2-{name}.nc")
    expected = pd.read_csv(FIXTURES / "format-2-summaries.csv").query("method == @name")
    np.testing.assert_allclose(
        fit.summary()["estimate"].astype(float), expected["estimate"], rtol=1e-9
    )
    d = len(fit.stats.names)
    unit = sm.Mixture([1], [np.full(d, 0.5)], [0.1 * np.eye(d)])
    assert sm.log_likelihood(unit, fit.stats, exact=True).sum() == pytest.approx(
        expected["level"].iloc[0], abs=0.01
    )
    assert np.isfinite(fit.predict("007", draws=50)).all(axis=None)
    if name == "ttmcmc":
        assert fit.warnings[0].kind == "missing values" and len(fit.relate("arm")) >= 2
        assert fit.extend(10).stats.paths.coordinates == ("x", "y")


def test_a_user_written_sde_is_asked_for_only_to_predict(tmp_path):
    sde = sm.SDE(lambda t, x: 1.0, lambda t, x: 1.0, lambda t, x: -x, sigma=None)
    paths = sm.simulate(
        sm.sdes.ornstein_uhlenbeck(0.3, rate=1), TWO_GROUPS, np.linspace(0, 2, 101), 0, 100, 0
    )
    fit = sm.fit_mle(sm.statistics(sde, paths), 2)
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.effects(), fit.effects())
    pd.testing.assert_frame_equal(loaded.adequacy(), fit.adequacy())
    with pytest.raises(ValueError, match="Pass it again as sde="):
        loaded.predict(0)
    pd.testing.assert_frame_equal(loaded.predict(0, sde=sde), fit.predict(0))


def test_cut_off_foreign_and_newer_files_are_refused(fits, tmp_path):
    file = tmp_path / "fit.nc"
    fits["mle"].save(file)
    whole = file.read_bytes()
    with h5py.File(file, "r+") as opened:
        opened.attrs["sdemix_format"] = 99
    with pytest.raises(ValueError, match="format version 99.*Upgrade"):
        sm.load(file)
    for size in (0, 100, len(whole) // 2, len(whole) - 10):
        file.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="cut off"):
            sm.load(file)
    xarray.Dataset({"x": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="not a saved fit"):
        sm.load(tmp_path / "other.nc")


def test_a_failed_save_leaves_the_earlier_file(fits, tmp_path, monkeypatch):
    fits["mle"].save(tmp_path / "fit.nc")

    def fail(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(KeyboardInterrupt):
        fits["nuts"].save(tmp_path / "fit.nc")
    assert sm.load(tmp_path / "fit.nc").method == "mle" and len(list(tmp_path.iterdir())) == 1


def test_a_file_of_format_9_keeps_its_checks_and_the_versions_that_made_it(tmp_path):
    """Of a user's own SDE, with a σ that is too small."""
    sm.load(FIXTURES / "format-9-misfit.nc").save(tmp_path / "again.nc")
    fit = sm.load(tmp_path / "again.nc")
    assert fit.adequate is False and fit.adequacy().index[0] == "spread"
    assert repr(fit).count("times as large as the given σ") == 1
    assert "JAX 0.12.1, NumPy 2.5.5" in fit.methods()


def test_a_file_of_format_10_keeps_its_rival_its_finding_and_its_other_ends():
    bent, explained = (sm.load(FIXTURES / f"format-10-{name}.nc") for name in ("bent", "explained"))
    assert bent.group_probabilities[1] > 0.99 and "round one ring" in repr(bent)
    assert bent.prior.learned and bent.prior.mean_scale == 60
    assert explained.explained_by().index.tolist() == ["clinic"]
    assert explained.stats.paths.core.other_ends == ("left", "death")


def test_a_learned_prior_of_format_9_keeps_the_variance_that_it_used():
    prior = sm.load(FIXTURES / "format-9-misfit.nc").prior
    assert prior.learned and prior.mean_scale == 60


def test_an_older_file_is_checked_when_asked():
    assert "mean" in sm.load(FIXTURES / "format-4-curve.nc").adequacy().index


@pytest.mark.parametrize("name", ["1-mle", "2-mle", "8-covariates"])
def test_an_older_maximum_is_reported_as_a_density(name):
    fit = sm.load(FIXTURES / f"format-{name}.nc")
    assert fit.log_likelihood == pytest.approx(fit.data_log_likelihood, abs=0.01)


def test_a_file_of_format_3_still_opens():
    """Of a chosen model."""
    fit = sm.load(FIXTURES / "format-3-ttmcmc.nc")
    expected = pd.read_csv(FIXTURES / "format-3-summary.csv")
    np.testing.assert_allclose(fit.summary()["estimate"], expected["estimate"], rtol=1e-9)
    assert "To repeat it" in repr(fit) and fit.models.iloc[0]["sde"] == "brownian"
    assert np.isfinite(fit.extend(10).predict("007", draws=50)).all(axis=None)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        (3, "merged"),
        (3, "vector"),
        (3, "filtered"),
        (3, "covariates"),
        (4, "curve"),
        (4, "clock"),
        (5, "ratings"),
        (5, "limits"),
        (6, "adjusted"),
        (7, "events"),
        (11, "events"),
        (12, "doses"),
        (13, "timing"),
        (14, "outcomes"),
        (15, "membership"),
    ],
)
def test_every_kind_of_saved_fit_gives_the_answers_that_it_gave(version, name):
    fit = sm.load(FIXTURES / f"format-{version}-{name}.nc")
    expected = json.loads((FIXTURES / f"format-{version}-answers.json").read_text())[name]
    for question, found in answers(fit).items():
        np.testing.assert_allclose(found, expected[question], 1e-5, 1e-7, err_msg=question)
    assert np.isfinite(fit.predict("007", draws=50)).all(axis=None)


def test_merged_subjects_of_format_3_keep_their_finer_factors_and_extend():
    fit = sm.load(FIXTURES / "format-3-merged.nc")
    assert (
        len(fit.core.checkpoint.merged.counts) == 80
        and fit.core.checkpoint.merged.finer is not None
    )
    before, after = np.split(fit.extend(40).core.log_likelihoods, 2, axis=1)
    assert after.mean() == pytest.approx(before.mean(), abs=3)


def test_a_fit_of_an_sde_that_this_version_lacks_opens_like_a_user_written_one(fits):
    plain = write_statistics(fits["mle"].stats)
    plain["sde"]["name"] = "from_a_later_version"
    assert not read_statistics(plain).sde.core.process.has_code


def typed_covariates():
    dates = pd.Series(pd.to_datetime(["2020-03-01 12:30", None, "1999-12-31 00:00"]))
    columns = {
        "stage": pd.Categorical(["mild", "severe", None], ["none", "mild", "severe"], ordered=True),
        "site": pd.Categorical([3, 1, 3]),
        "born": dates,
        "seen": dates.dt.tz_localize("Europe/Berlin"),
        "wait": pd.to_timedelta([36, None, 1], "h"),
        "visits": [2**53 + 1, 2, 3],
        "smokes": [True, False, True],
    }
    return pd.DataFrame(columns).set_axis(pd.Index(["007", "b", "c"], name="subject"))


def test_covariates_keep_their_types_in_a_new_file_and_in_one_of_format_8(tmp_path):
    expected = typed_covariates()
    paths = sm.Paths.from_arrays(
        range(4), [[0, 1, 3, 4], [0, 0, 1, 0], [0, -2, -3, -6]], subjects=expected.index
    )
    stats = sm.statistics(sm.sdes.brownian(1.0), dataclasses.replace(paths, covariates=expected))
    sm.fit_mle(stats, 1).save(tmp_path / "fit.nc")
    for file in (tmp_path / "fit.nc", FIXTURES / "format-8-covariates.nc"):
        found = sm.load(file).stats.paths.covariates
        assert found.map(str).to_dict() == expected.map(str).to_dict()
        assert [dtype.kind for dtype in found.dtypes] == [dtype.kind for dtype in expected.dtypes]
        assert found["stage"].dtype == expected["stage"].dtype


def test_an_arrow_date_can_be_saved():
    dates = pd.DataFrame({"born": pd.to_datetime(["2020-03-01", None])})
    found = read_covariates(write_covariates(dates.astype("date32[pyarrow]")), None)
    assert found["born"].tolist() == dates["born"].tolist()
