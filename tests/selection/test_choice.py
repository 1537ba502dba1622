from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats as distributions

import sdemix_jax as sm
from benchmarks.choice_designs import DESIGNS
from sdemix_jax.base.notes import Note
from sdemix_jax.checks.quantile_bands import quantile_bands
from sdemix_jax.fitting.runners_up import moved, rival_notes
from sdemix_jax.report.warning_order import warnings_and_notes
from sdemix_jax.selection import choose_model, scorecard
from sdemix_jax.selection.bic import score_of
from sdemix_jax.selection.candidates import Candidate
from sdemix_jax.selection.choose_model import Rival
from tests.cases import mentions, scored_as


@pytest.fixture(scope="module")
def levels():
    return DESIGNS["Level: growth"].draw(0)


@pytest.fixture(scope="module")
def chosen(levels):
    return sm.fit(levels.to_frame(), tolerance=0.03)


def winner(choice):
    return choice.table.iloc[0][["sde", "method", "noise", "random", "stationary"]].tolist()


def test_one_call_finds_groups_in_level_and_says_how(chosen, levels):
    assert chosen.group_probabilities[2] > 0.8 and chosen.warnings == []
    assert moved(chosen.groups().to_numpy().argmax(1), levels.components) < 0.05
    assert "measurement noise of" in repr(chosen) and "differ in starting level" in repr(chosen)


def test_the_printed_call_repeats_the_statistics(chosen, levels):
    again = eval(chosen.stats.sde.core.explanation.recipe, {"sm": sm, "paths": levels})
    np.testing.assert_array_equal(again.u, chosen.stats.u)
    assert (
        again.sde.core.explanation
        is None
        is sm.statistics(chosen.stats.sde, levels).sde.core.explanation
    )


def test_the_choice_is_saved_and_leads_the_report(chosen, tmp_path):
    chosen.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.models, chosen.models, check_index_type=False)
    assert repr(loaded) == repr(chosen) and loaded.extend(8).models is not None
    loaded.report(tmp_path / "report.html")
    first, second = (tmp_path / "report.html").read_text(encoding="utf-8").split("<h2>")[:2]
    assert all(text in first for text in ("form 2 groups", "typical path", "Each path follows"))
    assert "quantiles" in second and second.index("Doubts") < second.index("Notes")


def test_every_model_is_scored_on_the_density_of_the_same_observations():
    """With no noise each is a product of normals, whose maximum SciPy can give."""
    rng = np.random.default_rng(0)
    logs = rng.normal(3, 0.5, (80, 1)) + rng.normal(0.1, 0.05, (80, 6)).cumsum(1)
    paths = sm.Paths.from_arrays(np.arange(6), np.exp(logs))

    def best(values):
        return distributions.norm(values.mean(), values.std()).logpdf(values).sum()

    expected = best(logs[:, 0]) + best(np.diff(logs)) - logs.sum()
    random = Candidate("geometric", "exact", 0.0, "random", course=False)
    given = Candidate("geometric", "exact", 0.0, "given")  # Its growth hardly varies.
    assert score_of(random, paths).log_densities.sum() == pytest.approx(expected, abs=0.1)
    assert score_of(given, paths).log_densities.sum() == pytest.approx(expected, abs=1.5)


@pytest.mark.parametrize(
    "name, expected",
    [
        ("Drift: long growth", ["geometric", "euler", False, "growth", False]),
        ("Level: equilibrium", ["mean_reverting", "exact", False, "level", True]),
        ("σ: walks", ["brownian", "exact", True, "sigma", False]),
    ],
)
def test_the_true_model_is_chosen_and_long_clean_paths_take_the_sums(name, expected):
    choice = sm.choose_model(DESIGNS[name].draw(0))
    assert winner(choice) == expected and choice.best.warnings == ()
    linear = choice.table.query("sde in ['brownian', 'geometric', 'mean_reverting']")
    assert set(linear["method"]) == {expected[1]}


def test_units_change_neither_the_models_order_nor_their_distances(levels):
    other = sm.Paths.from_arrays([t * 3600 for t in levels.times], [x / 1e4 for x in levels.values])
    before, after = (sm.choose_model(paths).table for paths in (levels, other))
    assert before["random"].tolist() == after["random"].tolist()
    np.testing.assert_allclose(before["delta_bic"], after["delta_bic"], atol=0.3)


@pytest.mark.slow
def test_ignoring_levels_ignores_each_subjects_currency():
    paths = DESIGNS["None: log-normal levels"].draw(0)
    rates = np.where(np.arange(len(paths)) % 2, 150.0, 1.0)
    priced = replace(paths, values=tuple(x * r for x, r in zip(paths.values, rates, strict=True)))
    same, mixed = (sm.choose_model(each, ignore="levels").best for each in (paths, priced))
    np.testing.assert_allclose(mixed.u, same.u, rtol=1e-4)
    assert "start" not in mixed.names and "start" in sm.choose_model(priced).best.names


def test_what_the_user_ruled_out_is_warned_of_with_no_other_remedy():
    choice = sm.choose_model(DESIGNS["σ: walks"].draw(0), ignore="sigma", sdes="brownian")
    assert set(choice.table["sde"]) == {"brownian"} and "log_sigma" not in choice.best.names
    assert mentions(choice.best.warnings, "differs between subjects", "Lift the restriction")


@pytest.mark.slow
def test_a_close_rival_is_reported_only_if_its_groups_differ(levels):
    choice = sm.choose_model(levels)
    fit, one = sm.fit_ttmcmc(choice.best, tolerance=0.03).core, scored_as(0, len(levels)).clusters

    def notes(**changes):
        rival = Rival(replace(choice.core.model, **changes), 1.0, one)
        return rival_notes(replace(choice, core=choice.core._replace(rivals=[rival])), fit)

    assert mentions(notes(start="given", course=True), "only 1.0 behind", "finds 1 group")
    assert notes(noise=0.0) == []


def test_the_picture_of_fit_holds_true_data_and_not_a_wrong_model(chosen, levels):
    def outside(paths):
        model, draws = chosen.stats.sde.core, chosen.core.grouping.draws
        found = quantile_bands(np.random.default_rng(0), draws, model, paths, None, False)
        return ((found.observed < found.bands[0]) | (found.observed > found.bands[1])).mean()

    bent = replace(levels, values=tuple(x + np.arange(5) ** 2 for x in levels.values))
    assert outside(levels) <= 0.1 and outside(bent) > 0.4


def test_doubts_come_by_weight_and_apart_from_notes():
    given = [Note(kind, kind) for kind in ("missing values", "low ESS", "jumps", "chains disagree")]
    assert warnings_and_notes(given) == (
        ["chains disagree", "jumps", "low ESS"],
        ["missing values"],
    )


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"sdes": ["heston"]}, ValueError, "'heston'. Choose from"),
        ({"ignore": ["levels", "drift", "sigma"]}, ValueError, "Something must differ"),
        ({"noise": -1}, ValueError, "0 or more"),
        ({"clock": "steps"}, TypeError, "Paths already"),
    ],
)
def test_bad_options_are_named(levels, options, error, message):
    with pytest.raises(error, match=message):
        sm.fit(levels, **options)


def test_paths_that_no_model_describes_get_the_reason():
    with pytest.raises(ValueError, match="Every value is 1, from subject '0'.*constant"):
        sm.choose_model(sm.Paths.from_arrays(np.arange(5), np.ones((6, 5))))


def test_the_rats_are_two_groups_by_diet(shared):
    fit = sm.fit(shared / "data/panels/rats.csv", covariates="diet", tolerance=0.03)
    on_other_diets = fit.stats.paths.covariates["diet"] > 1
    assert fit.group_probabilities[2] > 0.9 and ((fit.groups()[2] > 0.9) == on_other_diets).all()


def test_a_known_noise_is_in_the_units_of_the_values(levels):
    small = replace(levels, values=tuple(x * 0.007 for x in levels.values))
    options = {"sdes": ["brownian", "geometric"], "ignore": ["drift", "sigma"]}
    before, after = (
        sm.choose_model(paths, noise=noise, **options).table
        for paths, noise in ((levels, 1.0), (small, 0.007))
    )
    assert set(before["sde"]) == {"brownian", "geometric"}
    np.testing.assert_allclose(before["delta_bic"], after["delta_bic"], atol=0.3)


@pytest.mark.parametrize("unsettled, noise", [(("estimate",), False), (("estimate", 0.0), True)])
def test_an_unsettled_winner_yields_only_to_a_close_model_that_settles(
    monkeypatch, unsettled, noise
):
    def scored(model, paths):
        bic = (
            100
            + 50 * model.has_family
            + 3 * (not model.noise)
            + 500 * (model.name != "brownian")
            + 50 * len(model.random)
        )
        return scored_as(bic, len(paths))

    def reduced(sde, paths, checks, noise=0.0, **_):
        stats = sm.statistics(sm.sdes.brownian(), paths, checks=False)
        vars(stats)["warnings"] = (Note("unsettled", "Unsettled."),) * (noise in unsettled)
        return stats

    monkeypatch.setattr(scorecard, "outcome", scored)
    monkeypatch.setattr(choose_model, "quiet_statistics", reduced)
    choice = sm.choose_model(DESIGNS["σ: walks"].draw(0), ignore=["levels", "sigma"])
    assert winner(choice)[:3] == ["brownian", "exact", noise]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "seed", "sde"),
    [("Rate: recovery", 0, "mean_reverting"), ("None: long, spread σ", 1, "geometric")],
)
def test_a_curve_wins_neither_by_rates_that_differ_nor_by_the_eulers_error(name, seed, sde):
    assert sm.choose_model(DESIGNS[name].draw(seed)).table.iloc[0]["sde"] == sde
