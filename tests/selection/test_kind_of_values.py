from functools import partial

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from benchmarks.family_designs import DESIGNS, NORMAL_DESIGNS
from sdemix_jax.fitting import fit_from_data
from sdemix_jax.fitting.runners_up import moved
from sdemix_jax.selection import scorecard
from sdemix_jax.selection.kind_of_values import kind_of_values
from tests.cases import scored_as

pytestmark = pytest.mark.filterwarnings("ignore::sdemix_jax.SdemixWarning")


def kind(paths, family=None, limits=None):
    return kind_of_values(paths, family, limits, may_assume=True, may_be_linked=True)


@pytest.mark.parametrize(
    ("name", "families", "limits"),
    [
        ("Misplaced decimal points", ("normal", "student"), None),
        ("Poisson: rare, rising, falling", ("poisson", "negative_binomial"), None),
        ("Overdispersed counts that wander", ("negative_binomial", "poisson"), None),
        ("Yes or no", ("binary",), None),
        ("Ratings that part", ("ordinal",), None),
        ("A floor, with a hump", ("normal",), (2, np.inf)),
        ("A ceiling", ("normal",), (-np.inf, 40)),
        ("Weights in grams", ("normal",), None),
        ("Whole numbers whose variance is their mean", ("normal",), None),
    ],
)
def test_the_kind_of_values_is_recognised(name, families, limits):
    found = kind((DESIGNS | NORMAL_DESIGNS)[name].draw(0, 60)[0])
    assert found.families[: len(families)] == families and found.limits == limits


@pytest.mark.parametrize(
    ("written", "limit"), [(50, 50), (25, 50), (0, 50), (35.4, 50), (-99, None)]
)
def test_the_limit_is_found_however_values_below_it_are_written(written, limit):
    values = np.exp(np.random.default_rng(0).normal(4.5, 1, (80, 6)))
    found = kind(sm.Paths.from_arrays(range(6), np.where(values < 50, written, values)))
    assert (found.limits and found.limits[0]) == limit


def test_a_common_first_value_is_no_limit_and_what_is_given_stands():
    growth = np.random.default_rng(0).gamma(5, size=(50, 6)).cumsum(1)
    assert kind(sm.Paths.from_arrays(range(6), growth - growth[:, :1])).limits is None
    floor = DESIGNS["A floor, with a hump"].draw(0, 60)[0]
    assert kind(floor, limits=(None, None)).limits is None
    assert kind(floor, family="normal")[:2] == (("normal",), None)


def test_a_sharp_bend_is_no_stray_point():
    rng, t = np.random.default_rng(0), np.arange(40.0)
    values = 20 * np.tanh((t - rng.uniform(10, 30, (40, 1))) / 2.5) + rng.normal(0, 0.02, (40, 40))
    assert kind(sm.Paths.from_arrays(t, values)).families == ("normal",)


def test_the_assumption_is_told_with_a_call_that_repeats_it():
    paths = DESIGNS["A ceiling"].draw(0, 40)[0]
    choice = sm.choose_model(paths, sdes="brownian", ignore="sigma")
    assert "at or above a limit of 40. To overrule that" in repr(choice)
    again = eval(choice.best.sde.core.explanation.recipe)
    assert repr(again.sde) == repr(choice.best.sde) and "limits=(None, 40)" in repr(again.sde)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["floor", "ceiling", "slips", "count-groups", "yes-no", "scatter"])
def test_the_hard_cases_need_no_options(shared, name, monkeypatch):
    # The counts leave M in doubt for minutes. Their groups are clear long before.
    monkeypatch.setattr(fit_from_data, "fit_ttmcmc", partial(sm.fit_ttmcmc, max_steps=30_000))
    file = shared / f"cases/{name}.csv"
    fit = sm.fit(file, value="value", tolerance=0.02)
    labels = pd.read_csv(file).groupby("subject")["group"].first().to_numpy() - 1
    assert fit.group_probabilities.idxmax() == labels.max() + 1
    assert moved(labels, fit.groups().to_numpy().argmax(1)) < 0.03
    if name == "floor":
        course = np.log(fit.trajectories([0, 8])["estimate"].to_numpy())
        assert np.diff(course) / 8 == pytest.approx(-0.8, rel=0.05)
    assert bool(len(fit.stray_points())) == (name == "slips")


def test_a_common_baseline_stays_one_beside_censored_values():
    rng, t = np.random.default_rng(0), np.arange(6.0)
    values = 100 + rng.normal(-8, 4, (60, 1)) * t + rng.normal(0, 3, (60, 6)) * (t > 0)
    best = sm.choose_model(sm.Paths.from_arrays(t, values), sdes="brownian", limits=(35, None)).best
    assert best.paths.censored is not None and best.names == ("drift",)


def test_wandering_must_gain_more_under_a_discrete_family(monkeypatch):
    def scored(model, paths):
        bic = 100 + 3 * model.still + 50 * len(model.random)
        return scored_as(bic, len(paths), wanders=not model.still)

    monkeypatch.setattr(scorecard, "outcome", scored)
    choice = sm.choose_model(DESIGNS["Yes or no"].draw(0, 30)[0], sdes="brownian")
    assert choice.best.sde.parameters["sigma"] == 0 and "Wandering does about as well" in repr(
        choice
    )


def test_a_score_with_a_ceiling_that_comes_near_0_stops_there():
    scores = np.array(DESIGNS["A ceiling"].draw(0, 60)[0].values)
    assert kind(sm.Paths.from_arrays(range(8), scores - scores.min() + 1)).limits[0] == 0


@pytest.mark.slow
def test_heavy_tails_do_not_absorb_the_smooth_misfit_of_a_curve(shared):
    paths = sm.read_paths(shared / "data/panels/heights.csv", "subject", "time", "value")
    assert set(sm.choose_model(paths, sdes="curve").table["family"]) == {"normal"}
