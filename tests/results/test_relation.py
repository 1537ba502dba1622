import io
import json

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks.groups import population
from sdemix_jax import cli
from sdemix_jax.results.covariates import _estimate

FILE = (
    "id,time,value,sex,age,arm\na,0,1,F,40,None\na,1,2,,40,None\nb,0,1,M,NA,drug\nb,1,3,M,,drug\n"
)


def test_overlap_biases_the_naive_means_and_not_ours():
    rng, ours, naive = np.random.default_rng(0), [], []
    for _ in range(300):
        groups = rng.integers(2, size=300)
        second = 1 / (1 + np.exp(-2 * (2 * groups + rng.normal(size=300) - 1)))
        z = groups + rng.normal(size=300)
        ours.append(
            _estimate(np.column_stack([1 - second, second])[None], np.ones(300), z, False, 0.025)[1]
        )
        naive.append(z[second > 0.5].mean())
    estimate, lower, upper = np.transpose(ours)
    assert estimate.mean() == pytest.approx(1, abs=0.02) and np.mean(naive) < 0.87
    assert 0.92 < ((lower < 1) & (1 < upper)).mean() < 0.98


@pytest.fixture(scope="module")
def apart():
    stats, groups = population(np.random.default_rng(0), ("normal", [0.5, 0.5], [0, 12]), 100, 1)
    fit = sm.fit_ttmcmc(stats, chains=2, draws=300, warmup=4000)
    return fit, (fit.groups()[2] > 0.5).to_numpy()


def test_certain_groups_give_the_t_interval_and_wilsons(apart):
    from statsmodels.stats.proportion import proportion_confint
    from statsmodels.stats.weightstats import DescrStatsW

    (fit, second), age = apart, np.random.default_rng(1).normal(50, 9, 100)
    age[::7] = np.nan
    frame = pd.DataFrame({"age": age, "arm": np.where(second, "drug", "none")}).iloc[::-1]
    with pytest.warns(sm.SdemixWarning, match="'age' is missing for 15 subjects"):
        table = fit.relate(frame)
    own = DescrStatsW(age[second & ~np.isnan(age)])
    assert table.loc[("age", 2)].tolist() == pytest.approx(
        [own.mean, *own.tconfint_mean()], rel=1e-3
    )
    wilson = proportion_confint(second.sum(), second.sum(), method="wilson")
    assert table.loc[("arm=drug", 2)].tolist() == pytest.approx([1, *wilson], abs=2e-3)


@pytest.mark.parametrize(
    "frame, message",
    [
        (pd.DataFrame({"x": 1.0}, [f"P{i}" for i in range(100)]), "no row for 100 subjects.*'P0'"),
        (pd.DataFrame({"x": range(101)}, [*range(100), 7]), "'x' varies within 1 subject: '7'"),
        (pd.DataFrame({"x": [f"v{i}" for i in range(100)]}), "100 categories"),
        (pd.DataFrame({"x": [np.nan] * 100}), "no values"),
        (["x"], "read with no covariates"),
    ],
)
def test_unusable_covariates_are_refused(apart, frame, message):
    with pytest.raises(ValueError, match=message):
        apart[0].relate(frame)


def test_covariates_are_read_once_for_each_subject():
    found = sm.read_paths(io.StringIO(FILE), covariates=["sex", "age", "arm"]).covariates
    assert found.loc["a"].tolist() == ["F", 40, "None"] and np.isnan(found.loc["b", "age"])
    with pytest.raises(ValueError, match="'sex' varies within 1 subject: 'a' has 'F', 'M'"):
        sm.read_paths(io.StringIO(FILE.replace(",,40", ",M,40")), covariates="sex")
    with pytest.raises(ValueError, match="no single column 'dose'"):
        sm.read_paths(io.StringIO(FILE), covariates="dose")


@pytest.mark.slow
def test_the_command_relates_the_rats_to_their_diets_and_saves_them(shared, tmp_path, capsys):
    flags = "--sde brownian --random start,drift --noise estimate --draws 300 --json"
    flags += " --covariates diet --time-to 520"
    assert (
        cli.main(
            ["fit", str(shared / "data/panels/rats.csv"), *flags.split(), "--out", str(tmp_path)]
        )
        == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["group_probabilities"]["2"] > 0.6 and len(found["tables"]["time_to"]) == 16
    assert sm.load(tmp_path).relate("diet").loc["diet=1", "estimate"].tolist() == pytest.approx(
        [1, 0], abs=0.05
    )
    assert "What goes with each group" in (tmp_path / "report.html").read_text(encoding="utf-8")
