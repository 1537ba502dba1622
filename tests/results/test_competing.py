"""Ends that compete: incidences and risks, against the cohort's own counts and closed forms."""

import numpy as np
import pytest

import sdemix_jax as sm
from benchmarks.outcome_designs import CAUSES, competing_cohort
from sdemix_jax.model.outcomes.event import ASSOCIATION
from sdemix_jax.model.sde import as_sde
from sdemix_jax.results.survival import aalen_johansen

ENDS = {"event": ("end", "cause", "relapse"), "competing": ["death"]}
LINES = {"sde": sm.sdes.brownian(sigma=0), "random": ["start", "drift"], "checks": False}


@pytest.fixture(scope="module")
def table():
    return competing_cohort(0, 600)


@pytest.fixture(scope="module")
def fit(table):
    return sm.fit_mle(sm.statistics(paths=sm.read_paths(table, **ENDS), **LINES), 2)


def shares(table, cause, time):
    """Nobody is censored before the study ends."""
    ends = table.groupby("subject").first()
    return ((ends["cause"] == cause) & (ends["end"] <= time)).mean()


def test_each_cause_gets_its_own_association(fit):
    found = fit.shared_summary().loc[["association", "association[death]"]]
    assert (abs(found["estimate"] - list(CAUSES.values())) < 3 * found["std_error"]).all()
    assert found["std_error"].max() < 0.12 and "hazard ratio for 'death' of 0." in repr(fit)


def test_incidences_are_the_shares_that_end_so_and_leave_the_survivors(fit, table):
    found, weights = fit.incidence([3, 7], components=2), fit.mixture.weights
    assert found.index.names[1:] == ["cause", "time"]
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()
    overall = weights @ found["estimate"].unstack([1, 2])
    for (cause, time), share in overall.items():
        assert share == pytest.approx(shares(table, cause, time), abs=0.025)
    free = fit.survival([3, 7], components=2)["estimate"]
    assert (found["estimate"].groupby(level=[0, 2]).sum() + free).tolist() == pytest.approx(
        [1] * 4, abs=0.01
    )
    steps = aalen_johansen(fit.stats.sde.core, fit.stats.paths, np.ones(600)).loc[:7].iloc[-1]
    assert steps[1:].tolist() == pytest.approx([shares(table, cause, 7) for cause in CAUSES])


def test_under_constant_hazards_a_risk_is_that_of_the_first_of_two_exponentials(fit):
    model = fit.stats.sde.core
    values = {name: 0.0 for event in model.events for name in event.association_names}
    for event, rate in zip(model.events, (0.1, 0.3), strict=True):
        values[event.baseline] = np.full(len(event.knots), np.log(rate))
    reduced = sm.statistics(as_sde(model.at(values)), fit.stats.paths, checks=False)
    assert reduced.sde.core.value(ASSOCIATION) == 0
    level, new = sm.fit_mle(reduced, 1), sm.Paths.from_arrays([0, 1], [[0.2, 0.5]])
    for cause, rate in ((None, 0.1), ("Death", 0.3)):
        risk = level.risk(new, horizon=5, cause=cause)["estimate"].item()
        assert risk == pytest.approx(rate / 0.4 * -np.expm1(-2), abs=1e-6)
    with pytest.raises(ValueError, match="no cause 'flu'.*'relapse', 'death'"):
        level.risk(horizon=1, cause="flu")


def test_risks_leave_out_all_who_have_ended_and_never_sum_above_1(fit, table):
    first, second = (fit.risk(horizon=60, cause=cause, draws=100) for cause in CAUSES)
    assert len(first) == (table.groupby("subject")["cause"].first() == "none").sum()
    assert 0.99 < (total := first["estimate"] + second["estimate"]).min() <= total.max() <= 1 + 1e-9


def test_a_saved_fit_keeps_its_causes_and_draws_them(fit, table, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.stats.paths.events.equals(fit.stats.paths.events)
    drawn = sm.simulate(loaded.stats.sde, loaded.mixture, np.arange(9), None, 1500, noise=0.4)
    for cause in CAUSES:
        assert shares(drawn.to_frame(), cause, 7) == pytest.approx(
            shares(table, cause, 7), abs=0.04
        )


def test_a_cause_with_too_few_ends_is_named_and_a_covariate_acts_on_each(table):
    rare = table.query("subject < 150").assign(old=lambda f: f["subject"] % 2)
    deaths = rare.query("cause == 'death'").groupby("old")["subject"].first()
    rare.loc[rare["subject"].isin(deaths), "cause"] = "transplant"
    paths = sm.read_paths(rare, covariates="old", **ENDS | {"competing": ["death", "transplant"]})
    with pytest.warns(sm.SdemixWarning, match="Only 2 follow-ups ended by 'transplant'.*status of"):
        reduced = sm.statistics(paths=paths, adjust={"hazard": ["old"]}, **LINES)
    assert reduced.sde.parameters["association[transplant]"] == 0
    targets = [term.target for term in reduced.sde.core.terms]
    assert targets == ["hazard", "hazard[death]", "hazard[transplant]"]
    with pytest.raises(ValueError, match="'relapse' is named twice"):
        sm.read_paths(rare, **ENDS | {"competing": ["relapse"]})


def test_the_liver_has_the_associations_of_jm_and_the_incidences_of_its_data(shared):
    file = shared / "data/panels/liver.csv"
    paths = sm.read_paths(file, value="value", event=("end", "status", 2), competing=[1])
    reduced = sm.statistics(sm.sdes.geometric(sigma=0), paths, random=["start", "growth"])
    fit = sm.fit_mle(reduced, 1)
    assert fit.stats.sde.parameters["association"] == pytest.approx(1.238, abs=0.094 / 2)
    assert fit.stats.sde.parameters["association[1]"] == pytest.approx(1.246, abs=0.204 / 2)
    found = fit.incidence([5 * 365.25, 10 * 365.25])["estimate"]
    assert found.tolist() == pytest.approx([0.283, 0.487, 0.048, 0.103], abs=0.03)


def test_new_subjects_must_mean_the_same_by_their_statuses(fit, table):
    few = table.query("subject < 30")
    well = sm.read_paths(few.query("cause == 'none'"), **ENDS)
    assert len(fit.risk(well, horizon=1, draws=50)) == len(well)
    swapped = {"event": ("end", "cause", "death"), "competing": ["relapse"]}
    for reading in (swapped, {"event": ENDS["event"]}):
        with pytest.raises(ValueError, match=r"'relapse', and competing=\['death'\].*otherwise"):
            fit.risk(sm.read_paths(few, **reading), horizon=1)


def test_causes_survive_a_frame_and_may_be_numbers(fit, table):
    paths = fit.stats.paths
    assert sm.read_paths(paths.to_frame(), value="value", **ENDS).events.equals(paths.events)
    coded = table.assign(cause=table["cause"].map({"none": 0, "relapse": 1, "death": 2}))
    found = sm.read_paths(coded, event=("end", "cause"), competing=[2]).events["cause"]
    assert found.cat.codes.equals(paths.events["cause"].cat.codes)
