import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sdemix_jax as sm
from benchmarks.event_designs import DESIGNS, OTHERS
from sdemix_jax.base.notes import has_kind
from sdemix_jax.data.subsets import sample_positions
from sdemix_jax.results.risk import _estimate_and_interval
from sdemix_jax.results.survival import aalen_johansen

LINES = {"random": ["start", "drift"]}
POPULATION = sm.Mixture([1], [[20, -1]], [np.diag([9, 0.49])])


def cohort(name, seed=0, n=None, **options):
    design = (DESIGNS | OTHERS)[name]
    return design.cohort(seed, n).paths(design.visits, **options)


@pytest.fixture(scope="module")
def wandering():
    return sm.fit_ttmcmc(DESIGNS["Wandering"].statistics(cohort("Wandering", n=300)), draws=100)


@pytest.fixture(scope="module")
def two_groups():
    return sm.fit_ttmcmc(OTHERS["Two groups"].statistics(cohort("Two groups")), draws=200)


def test_events_take_the_bias_out_of_the_slope():
    paths, design = cohort("Late entry", n=1500), DESIGNS["Late entry"]
    found = design.statistics(paths)
    apart = sm.statistics(sm.sdes.brownian(0), paths, **LINES, origin=0, joint=False)
    slope, biased = (each.sde.core.reference.mean[1] for each in (found, apart))
    assert abs(slope + 1) < 0.06 < biased - slope  # Its standard error is 0.02.
    assert found.sde.parameters["association"] == pytest.approx(-0.4, abs=0.04)
    assert "association" not in apart.sde.parameters and not has_kind(apart.warnings, "dropout")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["liver", "cd4"])
def test_the_association_and_the_slope_are_those_of_jm(shared, name):
    entries = json.loads((shared / "reference/models.json").read_text())
    entry = next(each for each in entries if each.get("panel") == name and "association" in each)
    paths = sm.read_paths(shared / f"data/panels/{name}.csv", event=("end", "died"))
    sde = (sm.sdes.geometric if name == "liver" else sm.sdes.brownian)(0)
    fit = sm.fit_mle(sm.statistics(sde, paths, random=["start", *sde.names]), 1)
    estimate, error = fit.shared_summary().loc["association", ["estimate", "std_error"]]
    assert np.abs(estimate - np.array(entry["association"])).min() < entry["std_error"] / 4
    assert error == pytest.approx(entry["std_error"], rel=0.1)
    slopes = np.ravel(entry.get("drift") or entry["growth_a_year"])
    assert (
        np.abs(fit.mixture.means[0, 1] * (365.25 if name == "liver" else 1) - slopes).min() < 0.004
    )


def by_brute_force(fit, seen, end, happened, size=200_000):
    """Paths of the fitted model on a grid of 0.1, their cumulative hazards, and their weights."""
    rng, t, model = np.random.default_rng(1), np.linspace(0, 6, 61), fit.stats.sde.core
    _, (mean,), (covariance,) = fit.core.centre()
    start, drift = rng.multivariate_normal(mean, covariance, size).T
    moves = model.sigma * 0.1**0.5 * rng.standard_normal((61, size))
    eta = start + drift * t[:, None] + moves.cumsum(0) - moves[0]
    rates = np.exp(model.event.log_rate(t[:, None], eta[..., None]))
    totals = 0.1 * (rates.cumsum(0) - (rates + rates[0]) / 2)
    logs = sum(stats.norm.logpdf(x, eta[10 * j], model.noise) for j, x in enumerate(seen))
    return eta, totals, logs - totals[10 * end] + happened * np.log(rates[10 * end])


def one_subject(seen, end, happened):
    return sm.Paths.from_arrays(np.arange(len(seen)), [seen], event=([end], [happened]))


def test_a_risk_is_that_of_brute_force_and_counts_from_the_end_of_follow_up(wandering):
    found = {}
    for end in (1, 4):
        _, totals, logs = by_brute_force(wandering, [19, 17], end, 0)
        expected = special.softmax(logs) @ -np.expm1(totals[10 * end] - totals[10 * end + 20])
        found[end] = wandering.risk(one_subject([19, 17], end, 0), horizon=2).iloc[0]
        assert found[end]["estimate"] == pytest.approx(expected, abs=0.025)
        assert 0 < found[end]["lower"] < expected < found[end]["upper"] <= 1
    unknown = wandering.risk(sm.Paths.from_arrays([0, 1], [[19, 17]]), horizon=2)
    assert unknown.iloc[0].tolist() == found[1].tolist()


def test_a_forecast_is_of_a_subject_who_is_still_there_given_how_its_follow_up_ended(wandering):
    medians = []
    for end, happened in ((1, 0), (4, 0), (4, 1)):
        eta, totals, logs = by_brute_force(wandering, [19, 17], end, happened)
        found = wandering.predict(one_subject([19, 17], end, happened), [3, 6], draws=8000)
        for time, median in found["estimate"].droplevel(0).items():
            j = int(10 * time)
            weights = special.softmax(
                logs - np.maximum(totals[j] - totals[10 * end], 0) * (1 - happened)
            )
            expected = np.quantile(eta[j], 0.5, weights=weights, method="inverted_cdf")
            assert median == pytest.approx(expected, abs=0.25)
        medians.append(found["estimate"].iloc[0])
    assert medians[2] + 0.5 < medians[1] > medians[0]
    paths = wandering.predict(one_subject([19, 17], 1, 0), [3, 6], paths=True)
    assert np.corrcoef(paths)[0, 1] > 0.4


@pytest.mark.slow
def test_under_much_noise_having_lasted_also_tells_of_the_state():
    design = DESIGNS["Wandering"]._replace(sigma=2.0, noise=4.0, association=-0.3, usual=15.0)
    fit = sm.fit_mle(design.statistics(design.cohort(0, 400).paths(design.visits)), 1)
    seen = [15, 11, 9, 6]
    eta, totals, logs = by_brute_force(fit, seen, 3, 0)
    expected = special.softmax(logs) @ -np.expm1(totals[30] - totals[40])
    found = fit.risk(one_subject(seen, 3, 0), horizon=1)["estimate"].item()
    assert found == pytest.approx(expected, abs=0.03)
    eta, _, logs = by_brute_force(fit, seen, 3, 1)
    expected = np.quantile(eta[31], 0.5, weights=special.softmax(logs), method="inverted_cdf")
    found = fit.predict(one_subject(seen, 3, 1), [3.1], draws=10_000)["estimate"].item()
    assert found == pytest.approx(expected, abs=0.35)


def test_a_subject_who_is_unlikely_to_last_gets_more_paths_or_a_warning(two_groups, recwarn):
    sick = one_subject([18, 16, 14], 2, 0)
    bands = [two_groups.predict(sick, [5], seed=seed).iloc[0] for seed in range(3)]
    assert np.ptp(bands, 0).max() < 0.1 * np.ptp(bands[0]) and not recwarn
    with pytest.warns(sm.SdemixWarning, match="Hardly any simulated path of '0'"):
        two_groups.predict(one_subject([12, 8, 4], 2, 0), [12])


@pytest.mark.slow
def test_rare_events_are_not_lost_to_the_sample_of_large_data():
    paths = cohort("No association", n=4500)
    outside = np.setdiff1d(np.arange(4500), sample_positions(paths.lengths, 4000, 10**7)[0])
    paths = replace(paths, events=paths.events.assign(event=np.isin(np.arange(4500), outside[:8])))
    hazard = sm.statistics(sm.sdes.brownian(0), paths, **LINES).sde.core.event
    assert np.exp(hazard.log_rates) * paths.events["end"].sum() == pytest.approx([8], rel=0.3)


def test_risk_is_only_for_those_who_have_not_had_the_event(two_groups):
    events = two_groups.stats.paths.events
    alive, dead = events.index[~events["event"]], events.index[events["event"]]
    assert two_groups.risk(horizon=1, draws=50).index.tolist() == alive.tolist()
    with pytest.warns(sm.SdemixWarning, match=rf"had the event already \('{dead[0]}'\)"):
        assert len(two_groups.risk([alive[0], dead[0]], horizon=1)) == 1
    with pytest.raises(ValueError, match="nobody is left at risk"):
        two_groups.risk(dead[0], horizon=1)
    with pytest.warns(sm.SdemixWarning, match="nobody was followed beyond"):
        two_groups.risk(alive[0], horizon=50)


def test_each_groups_survival_is_that_of_its_true_members(two_groups):
    times, table = [0, 2, 4, 6], two_groups.survival([0, 2, 4, 6])
    lifetimes = OTHERS["Two groups"].cohort(1, 6000).lifetimes.reshape(-1, 2).T
    is_fast = two_groups.groups().to_numpy()[1::2].mean(0).round().astype(int)
    for group, own in enumerate(lifetimes[is_fast], 1):
        truth, found = (own[:, None] > times).mean(0), table.loc[group]
        assert found["estimate"].to_numpy() == pytest.approx(truth, abs=0.08)
        assert (found["lower"] <= found["estimate"]).all() and found.iloc[0].tolist() == [1, 1, 1]
        assert 0.04 < (found["upper"] - found["lower"]).max() < 0.25


def test_the_estimate_of_kaplan_and_meier_is_scipys_and_allows_for_late_entry(two_groups):
    model, paths = two_groups.stats.sde.core, two_groups.stats.paths
    half = paths.events.iloc[::2]
    theirs = stats.ecdf(stats.CensoredData.right_censored(half["end"], ~half["event"])).sf
    ours = aalen_johansen(model, paths, 1.0 - np.arange(len(paths)) % 2)[0]
    assert ours.to_numpy() == pytest.approx(theirs.evaluate(ours.index))
    late = sm.Paths.from_arrays([[0], [0], [2], [2]], [[1]] * 4, event=([1, 5, 3, 4], [1, 0, 1, 0]))
    assert aalen_johansen(model, late, np.ones(4))[0].to_dict() == pytest.approx(
        {1: 1 / 2, 3: 1 / 3}
    )


@pytest.mark.slow
def test_under_late_entry_survival_is_what_kaplan_and_meier_estimate():
    paths = cohort("Late entry", n=1500)
    fit = sm.fit_mle(DESIGNS["Late entry"].statistics(paths), 1)
    steps = aalen_johansen(fit.stats.sde.core, paths, np.ones(len(paths)))[0]
    found = fit.survival([3, 5, 7, 9])["estimate"].droplevel(0)
    assert found.to_numpy() == pytest.approx(steps.asof(found.index).to_numpy(), abs=0.025)


@pytest.mark.slow
def test_the_answer_and_the_report_give_the_hazard_ratio_and_the_curves(two_groups, tmp_path):
    ratio = np.exp(two_groups.shared_summary().loc["association", "estimate"])
    sentence = f"Each rise of 1 in the true 'value' goes with a hazard ratio of {ratio:.3g} (95%"
    assert sentence in repr(two_groups)
    two_groups.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "hazard ratio" in page and ">Kaplan–Meier<" in page


def test_a_saved_fit_gives_the_same_risks(two_groups, tmp_path):
    two_groups.save(tmp_path / "fit.nc")
    loaded, new = sm.load(tmp_path / "fit.nc"), one_subject([19, 17], 2, 0)
    pd.testing.assert_frame_equal(loaded.stats.paths.events, two_groups.stats.paths.events)
    pd.testing.assert_frame_equal(loaded.risk(new, horizon=2), two_groups.risk(new, horizon=2))


def test_simulated_events_follow_their_hazard():
    """The cumulative hazard at the event is exponential, and here it has a closed form."""
    paths = sm.simulate(
        sm.sdes.brownian(0), POPULATION, np.arange(1.0, 8), None, 3000, noise=1, **LINES, origin=0,
        hazard=lambda t: 60 * np.exp(0.1 * t), association=-0.4,
    )  # fmt: skip
    (start, drift), (ends, happened) = paths.effects.T, (paths.events[k] for k in paths.events)
    rate = 0.1 - 0.4 * drift
    totals = 60 * np.exp(-0.4 * start) * (np.exp(rate * ends) - np.exp(rate)) / rate
    found = stats.ecdf(stats.CensoredData.right_censored(totals, ~happened)).sf
    assert found.evaluate([0.2, 0.5, 1.5]) == pytest.approx(np.exp([-0.2, -0.5, -1.5]), abs=0.03)
    assert (paths.lengths == np.floor(ends)).all() and (ends[~happened] == 7).all()
    with pytest.raises(ValueError, match="needs a baseline"):
        sm.simulate(sm.sdes.brownian(1), POPULATION, [0, 1], None, 3, **LINES, association=1)


def test_an_estimated_sde_draws_events_like_its_own(wandering):
    sde, mixture = wandering.stats.sde, sm.Mixture(*wandering.core.centre())
    drawn = sm.simulate(sde, mixture, np.arange(5.0), None, 2000, noise=1)
    other = sm.simulate(sde, mixture, np.arange(5.0), None, 500, noise=1, hazard=100)
    assert np.corrcoef(other.events["event"], other.effects[:, 0])[0, 1] < -0.3
    assert 1 - drawn.events["event"].mean() == pytest.approx(
        wandering.survival([4])["estimate"].item(), abs=0.035
    )


def with_arms(n):
    """The hazard of the second arm is e times that of the first, on a calendar."""
    designs = DESIGNS["Lines"], DESIGNS["Lines"]._replace(rate=0.06 * np.e)
    frames = [
        d.cohort(k, n).paths(d.visits).to_frame().assign(arm="AB"[k]) for k, d in enumerate(designs)
    ]
    frame = pd.concat(frames, ignore_index=True)
    entered = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["subject"], "D")
    dates = {name: entered + pd.to_timedelta(100 * frame[name], "D") for name in ("time", "end")}
    return frame.assign(subject=frame["arm"] + frame["subject"].astype(str), **dates)


@pytest.mark.slow
def test_a_covariate_multiplies_the_hazard_and_dated_subjects_have_their_own_clocks():
    reading = {"event": ("end", "event"), "covariates": "arm"}
    frame = with_arms(300)
    paths = sm.read_paths(frame, **reading)
    fit = sm.fit_mle(
        sm.statistics(sm.sdes.brownian(0), paths, **LINES, adjust={"hazard": "arm"}), 1
    )
    estimate, error = fit.coefficients().loc[("hazard", "arm=B"), ["estimate", "std_error"]]
    assert abs(estimate - 1) < 3 * error < 0.45
    first, second = (
        fit.survival([100], covariates={"arm": arm})["estimate"].item() for arm in "AB"
    )
    assert np.log(second) / np.log(first) == pytest.approx(np.exp(estimate), rel=0.2)
    one = frame[frame["subject"] == "A0"].iloc[:1].assign(end=frame["time"][0], event=False)
    later = one.assign(time=pd.Timestamp("2030-05-05"), end=pd.Timestamp("2030-05-05"))
    risks = [fit.risk(sm.read_paths(each, **reading), horizon=200) for each in (one, later)]
    pd.testing.assert_frame_equal(*risks)
    other = fit.risk(sm.read_paths(one, **reading), horizon=200, covariates={"arm": "B"})
    assert other["estimate"].item() > 1.5 * risks[0]["estimate"].item()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Counts", "A curve"])
def test_families_and_curves_have_events_too(name):
    design = OTHERS[name]
    fit = sm.fit_mle(design.statistics(cohort(name, n=150)), 1)
    estimate, error = fit.shared_summary().loc["association", ["estimate", "std_error"]]
    assert abs(estimate - design.association) < 3 * error < abs(design.association)
    assert fit.risk(horizon=1, draws=100)["estimate"].between(0, 1).all()


def test_what_cannot_be_fitted_jointly_is_refused_with_its_cause(fits):
    paths, sde = cohort("Lines", n=40), sm.sdes.brownian()
    spared = replace(paths, events=paths.events.assign(event=False))
    sites = pd.DataFrame({"site": np.where(paths.events["event"], "north", "south")})
    for call, message in [
        (lambda: sm.statistics(sde, spared), "None of the 40 subjects had the event"),
        (lambda: sm.fit(spared), "None of the 40 subjects had the event"),
        (lambda: sm.statistics(sm.sdes.cir(), paths), "Events need a curve or.*joint=False"),
        (lambda: sm.fit(paths, sdes="logistic"), "Events need a curve or"),
        (lambda: fits["mle"].survival(), "This fit has no events"),
        (lambda: fits["mle"].risk(horizon=1), "This fit has no events"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    for joint, message in (
        (True, "Nobody had the event while 'site' was 'south'"),
        (False, "no 'hazard'"),
    ):
        with pytest.raises(ValueError, match=message):
            sm.statistics(
                sde, replace(paths, covariates=sites), adjust={"hazard": "site"}, joint=joint
            )


def test_dropout_is_told_only_where_it_goes_with_the_values():
    def notes(paths):
        found = sm.statistics(sm.sdes.brownian(1), paths).warnings
        return [note for note in found if note.kind == "dropout"]

    (note,) = notes(cohort("Late entry", events=False))
    assert "with low values" in note and "event=(time, status)" in note
    assert not [seed for seed in range(15) if notes(cohort("No association", seed, events=False))]
    walks = np.random.default_rng(0).normal(size=(200, 12)).cumsum(1)
    kept = [x[: np.argmax(np.r_[np.abs(x) > 3, True]) + 1] for x in walks]
    (note,) = notes(sm.Paths.from_arrays([np.arange(len(x)) for x in kept], kept))
    assert "with extreme values" in note


def test_the_interval_of_a_risk_has_the_quantiles_of_its_paths():
    chances = (np.arange(4000) + 0.5) / 4000
    found = _estimate_and_interval(chances, 0 * chances, np.array([0.5, 0.025, 0.75]))
    np.testing.assert_allclose(found, [0.5, 0.025, 0.75], atol=1e-6)
