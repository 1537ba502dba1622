"""What a fitted curve answers, and how any group is put into words."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import sdemix_jax as sm
from benchmarks.bent_designs import DESIGNS, Design, bump, fixed
from sdemix_jax import cli
from sdemix_jax.fitting.runners_up import moved
from sdemix_jax.inference.prior import REGIMES, Constants
from sdemix_jax.model.processes.splines import Courses
from sdemix_jax.model.time_names import TimeNames
from sdemix_jax.report.group_descriptions import course_in_words
from tests.cases import mentions

REBOUND = DESIGNS["A rebound, in few subjects"]._replace(subjects=200)


@pytest.fixture(scope="module")
def drawn():
    return REBOUND.draw(0)


@pytest.fixture(scope="module")
def bent(drawn):
    return sm.fit(drawn[0], tolerance=0.05)


def test_a_curve_is_chosen_and_its_groups_are_told_by_their_courses(bent, drawn):
    assert bent.models.iloc[0]["sde"] == "curve" and bent.warnings == []
    assert moved(bent.groups().to_numpy().argmax(1), drawn[1]) < 0.02
    text = repr(bent)
    assert re.search(r"fall from 2[45]\S* to 1[23]\S* by time \d, then stay there", text)
    assert re.search(
        r"fall from 2[45]\S* to 1[34]\S* by time \d, then rise to 2[123]\S* by time 9", text
    )
    assert "apart is the shape of their course. They lie furthest apart at time" in text
    late = bent.group_summary().xs("value at time 9", level="quantity")["estimate"]
    assert late.tolist() == pytest.approx([13, 22.3], abs=0.8)


def test_the_recipe_repeats_the_chosen_curve(bent, drawn):
    again = eval(str(bent.stats.sde.core.explanation.recipe), {"sm": sm, "paths": drawn[0]})
    np.testing.assert_array_equal(again.u, bent.stats.u)


@pytest.mark.parametrize("method", [sm.fit_mle, pytest.param(sm.fit_nuts, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_other_fits_find_the_same_members(bent, method):
    assert np.abs(method(bent.stats, 2).groups() - bent.groups()).mean(axis=None) < 0.01


def test_bands_hold_new_members_and_forecasts_hold_the_next_values(bent):
    new, groups = REBOUND.draw(1, 1500)
    bands = bent.trajectories(np.arange(10.0)).to_numpy().reshape(2, 10, 3)[groups]
    values = np.array(new.values)
    assert 0.92 < ((bands[..., 1] < values) & (values < bands[..., 2])).mean() < 0.975
    band = bent.predict(
        sm.Paths.from_arrays(np.arange(2.0, 8), values[:, 2:8]), [9], level=0.8, draws=300
    )
    assert 0.74 < ((band["lower"] < values[:, 9]) & (values[:, 9] < band["upper"])).mean() < 0.86
    assert (band["upper"] - band["lower"]).median() < 7


def test_beyond_the_data_a_curve_goes_straight_and_its_band_widens_with_a_warning(bent):
    with pytest.warns(sm.SdemixWarning, match="extrapolation.*time 0 to time 9"):
        band = bent.trajectories([9.0, 12, 15], draws=20_000).loc[2]
    assert np.diff(band["estimate"], 2)[0] == pytest.approx(0, abs=0.4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Courses, "doubt", lambda _, times, known: np.zeros((*times.shape, 1)))
        straight = bent.trajectories([9.0, 12, 15], draws=20_000).loc[2]
    ratios = ((band["upper"] - band["lower"]) / (straight["upper"] - straight["lower"])).tolist()
    assert ratios[0] == 1 and 1.1 < ratios[1] < ratios[2]
    for ask in (lambda: bent.predict(0), lambda: bent.time_to(40.0, 0)):
        with pytest.warns(sm.SdemixWarning, match="extrapolation"):
            ask()


@pytest.mark.parametrize("settings", [{"sigma": 0}, {"sigma": 0.03, "log": True}])
@pytest.mark.slow
def test_crossing_times_are_those_of_finely_drawn_paths(drawn, settings):
    fit = sm.fit_mle(sm.statistics(sm.sdes.curve(**settings), drawn[0]), 2)
    new = sm.Paths.from_arrays([2.0, 3, 4], [[16, 15, 14]])
    found = fit.time_to(19, new, horizon=8, level=0.8).iloc[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "sdemix_jax.model.simulation.drawing.measure", lambda rng, model, states, _: states
        )
        above = fit.predict(new, np.linspace(4, 12, 801), paths=True, draws=4000) >= 19
    times = np.where(above.any(), 4 + above.to_numpy().argmax(0) / 100, np.inf)
    assert found["probability"] == pytest.approx(above.any().mean(), abs=0.035)
    assert found["lower"] == pytest.approx(np.quantile(times, 0.1, method="lower"), abs=0.15)


def test_a_group_that_leaves_early_gets_no_course_from_the_shapes_of_the_others():
    rng, t = np.random.default_rng(0), np.arange(10.0)
    stay = rng.normal(50, 3, (70, 1)) + 6 * np.sin(t / 3) + rng.normal(0, 1, (70, 10))
    leave = rng.normal(50, 3, (30, 1)) - 5 * t[:5] + rng.normal(0, 1, (30, 5))
    paths = sm.Paths.from_arrays([t[:5]] * 30 + [t] * 70, [*leave, *stay])
    fit = sm.fit_ttmcmc(sm.statistics(sm.sdes.curve([3, 6]), paths), tolerance=0.05)
    group = fit.groups().loc[0].idxmax()
    assert mentions(
        repr(fit).splitlines(), f"Group {group}", "by time 4. They are not seen after that"
    )
    assert fit.trajectories().loc[group].index.max() <= 4
    assert "value at time 9" not in fit.group_summary().loc[group].index
    with pytest.warns(sm.SdemixWarning, match="one group was seen only from time 0 to time 4"):
        band = fit.predict([99, 0], [9])
    assert band.loc[0, "lower"].item() < leave[0, -1] - 25 < band.loc[0, "upper"].item()
    assert band.loc[99, "estimate"].item() == pytest.approx(stay[-1, -1], abs=3)
    assert fit.time_to(80, [99, 0, 98], horizon=3)["probability"].round().to_dict() == {
        99: 0,
        0: 0,
        98: 0,
    }


def test_a_saved_curve_gives_the_same_answers(bent, tmp_path):
    bent.save(tmp_path / "fit.nc")
    loaded, new = sm.load(tmp_path / "fit.nc"), sm.Paths.from_arrays([6.0, 8], [[15, 19]])
    assert repr(loaded) == repr(bent)
    for ask in (
        lambda fit: fit.groups(new),
        lambda fit: fit.predict(3),
        lambda fit: fit.trajectories(),
    ):
        np.testing.assert_array_equal(ask(loaded), ask(bent))


@pytest.mark.slow
def test_ignoring_levels_groups_by_shape_alone(drawn):
    paths, groups = drawn
    shifted = [x + 100 * (i % 2) for i, x in enumerate(paths.values)]
    choice = sm.choose_model(sm.Paths.from_arrays(paths.times, shifted), ignore="levels")
    fit = sm.fit_mle(choice.best, 2)
    assert (
        choice.table.iloc[0]["sde"] == "curve"
        and "change by time 9" in fit.group_summary().loc[1].index
    )
    assert moved(fit.groups().to_numpy().argmax(1), groups) < 0.02


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("None: three cohorts", {"common_clock": True, "components": 1}),
        ("A cycle, out of phase", {"cycle": True, "components": 2}),
        ("A dose, on the log scale", {"log": True, "components": 2}),
    ],
)
def test_the_clock_the_cycle_and_the_scale_are_chosen(name, expected):
    best = sm.choose_model(DESIGNS[name].draw(0)[0], sdes=["curve", "brownian"]).table.iloc[0]
    assert best[["sde", *expected]].tolist() == ["curve", *expected.values()]


@pytest.mark.slow
def test_time_since_the_first_visit_is_chosen_where_it_is_the_clock(drawn):
    paths = sm.Paths.from_arrays(
        [t + i % 20 for i, t in enumerate(drawn[0].times)], drawn[0].values
    )
    choice = sm.choose_model(paths, sdes=["curve", "brownian"])
    assert "origin='first'" in repr(choice)
    fit = sm.fit_mle(choice.best, 2)
    assert mentions(
        repr(fit).splitlines(), "then rise to", "by 9 units of 'time' after the first point"
    )
    assert sm.plots.trajectories(fit).get_xlim()[1] < 10


def test_an_sde_on_a_common_clock_is_preferred_to_a_curve_that_does_as_well():
    truth = sm.Mixture([0.5, 0.5], [[10, 3], [28, -3]], [np.diag([3, 0.1])] * 2)
    times = [np.arange(i % 4, 7.0) for i in range(120)]
    paths = sm.simulate(
        sm.sdes.brownian(0), truth, times, None, 120, noise=1, random=["start", "drift"], origin=0
    )
    table = sm.choose_model(paths, sdes=["curve", "brownian"]).table
    assert table.iloc[0][["sde", "common_clock", "components"]].tolist() == ["brownian", True, 2]
    assert table.query("sde == 'curve'")["delta_bic"].min() < 0
    assert not sm.choose_model(paths, sdes="brownian", origin="first").table["common_clock"].any()


@pytest.mark.slow
def test_the_command_fits_a_curve_and_writes_its_report(drawn, tmp_path, capsys):
    drawn[0].to_frame().rename(columns={"time": "week"}).to_csv(
        file := tmp_path / "a.csv", index=False
    )
    flags = "--sde curve --knots 2,4,6 --degree 2 --shapes 2 --sigma 0 --origin 0 --draws 1500"
    assert cli.main(["fit", str(file), *flags.split(), "--json", "--out", str(tmp_path)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["sde"]["settings"] == {"knots": [2, 4, 6], "degree": 2, "shapes": 2}
    assert mentions(found["answer"], "Group 2", "by week 9") and found["warnings"] == []
    assert "extrapolation" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        (
            [30, 24, 19, 15, 12, 15, 19, 24, 28],
            "fall from 30 to 12 by time 4, then rise to 28 by time 8",
        ),
        ([5, 5.1, 4.9, 5, 5.2, 5, 4.8, 5, 5], "stay near 5"),
        ([0, 5, 8, 9.5, 10, 10, 10, 10, 10], "rise from 0 to 10 by time 3, then stay there"),
        ([9, 9, 9, 9, 9, 7, 5, 3, 1], "stay near 9 until time 4, then fall to 1 by time 8"),
        ([0, 6, 10, 12, 13, 14, 16, 18, 20], "rise from 0 to 20 by time 8, half of it by time 2"),
        ([0, 4, 0, 4, 0, 4, 0, 4, 0], "swing between about 0 and 4, with a first peak at time 1"),
    ],
)
def test_a_course_is_put_into_words(path, expected):
    times = np.arange(9.0)
    when = TimeNames(sm.sdes.brownian().core, sm.Paths.from_arrays(times, [path]), times)
    assert course_in_words(times, np.array(path, float), np.ones(9), when) == expected


@pytest.mark.slow
def test_four_groups_among_100_need_the_regime_of_tied_covariances():
    def found(stats, regimes):
        prior = replace(sm.Prior.default(stats), constants=Constants(regimes=regimes))
        return sm.fit_ttmcmc(stats, prior, chains=2, draws=300).group_probabilities.get(4, 0.0)

    design, sde = DESIGNS["Four groups, in few subjects"], sm.sdes.curve(shapes=3, sigma=0)
    each = [sm.statistics(sde, design.draw(seed)[0]) for seed in range(100, 106)]
    tied, untied = (
        np.mean([found(s, regimes) for s in each]) for regimes in (REGIMES, REGIMES[:3])
    )
    assert tied > untied + 0.3


@pytest.mark.slow
def test_shapes_go_past_four_where_they_tell_groups_apart():
    def pattern(t, g, rng):
        return rng.normal(0, 0.5) + rng.normal(5, 0.4) * (g > 0) * bump(t, 2.5 * g, 1.2)

    patterns = Design(280, (1 / 7,) * 7, fixed(*range(15)), pattern, 0.5)
    assert len(sm.statistics(sm.sdes.curve(), patterns.draw(0)[0]).names) > 4
    smooth = patterns._replace(
        course=lambda t, g, rng: sum(pattern(t, k, rng) * rng.normal() for k in range(7))
    )
    assert len(sm.statistics(sm.sdes.curve(), smooth.draw(0)[0]).names) == 4
