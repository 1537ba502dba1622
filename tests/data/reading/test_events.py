import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from sdemix_jax.data.subsets import take

EVENT = ("end", "died")


def visits(**changes):
    columns = {
        "subject": list("aabbbc"),
        "time": [0, 1, 0, 2, 4, 1],
        "value": [3.0, 4, 5, 6, 7, 8],
        "end": [1.5, 1.5, 4, 4, 4, 9],
        "died": [1, 1, 0, 0, 0, 1],
    }
    return pd.DataFrame(columns | changes)


def assert_usual(paths, ends=(1.5, 4, 9)):
    assert paths.events.to_dict("list") == {"end": list(ends), "event": [True, False, True]}
    assert paths.events.index.tolist() == ["a", "b", "c"]


@pytest.mark.parametrize(
    "yes, no", [(1, 0), (True, False), ("Yes", "NO"), ("TRUE", "false"), (1.0, 0.0)]
)
def test_usual_statuses_need_no_code(yes, no, tmp_path):
    frame = visits(died=[yes, yes, no, no, no, yes])
    frame.to_csv(tmp_path / "visits.csv", index=False, sep=";", decimal=",")
    for source in (frame, tmp_path / "visits.csv"):
        paths = sm.read_paths(source, event=EVENT)
        assert_usual(paths)
        assert paths.covariates is None and not paths.warnings


def test_other_codes_must_be_named():
    frame = visits(died=[2, 2, 1, 1, 1, 3])
    with pytest.raises(ValueError, match=r"status '2' \(subject 'a'.*Say which of '2', '1', '3'"):
        sm.read_paths(frame, event=EVENT)
    assert_usual(sm.read_paths(frame, event=(*EVENT, [2, 3])))
    assert_usual(sm.read_paths(visits(died=[*"DD", *"aaa", "d"]), event=(*EVENT, "d")))
    for codes in ((2, 7), (7,)):
        with pytest.raises(ValueError, match="No subject has the status '7'"):
            sm.read_paths(frame, event=(*EVENT, *codes))
    well = sm.read_paths(visits(died="alive"), event=(*EVENT, "dead"))
    assert not well.events["event"].any()


@pytest.mark.parametrize(
    "name", ["CNSR", "censored", "is_censored", "cens", "OSCENS", "rightCensored", "alive"]
)
def test_a_status_whose_name_reverses_it_needs_the_events_code(name):
    frame = visits(died=[0, 0, 1, 1, 1, 0]).rename(columns={"died": name})
    with pytest.raises(ValueError, match=r"suggest the reverse.*event=\(time, status, '0'\)"):
        sm.read_paths(frame, event=("end", name))
    assert_usual(sm.read_paths(frame, event=("end", name, 0)))
    assert sm.read_paths(frame.drop(columns="end")).censored is None


def test_a_status_of_none_is_no_event_and_no_gap():
    frame = visits(died=["death", "death", "none", "None", "none", "death"])
    assert_usual(paths := sm.read_paths(frame, event=(*EVENT, "death")))
    assert paths.core.other_ends == ()


@pytest.mark.parametrize(
    "name, competing, others",
    [
        ("died", None, ("0", "2")),
        ("died", [], ()),
        ("died", [2], ()),
        ("CNSR", None, ("0", "2")),
    ],
)
def test_other_ends_may_compete_until_the_user_says(name, competing, others):
    frame = visits(died=[1, 1, 0, 0, 0, 2]).rename(columns={"died": name})
    assert (
        sm.read_paths(frame, event=("end", name, 1), competing=competing).core.other_ends == others
    )


@pytest.mark.parametrize("unit", [1, 500])
def test_an_end_that_looks_like_a_code_is_refused(unit):
    frame = pd.concat(visits().assign(subject=lambda f, k=k: f["subject"] + k) for k in "wxyz")
    frame[["time", "end"]] *= unit
    assert not sm.read_paths(frame, event=EVENT).warnings
    frame.loc[frame["subject"] == "bw", "end"] = 9999
    with pytest.raises(ValueError, match="'bw' ends at time 9999.*measured=9999"):
        sm.read_paths(frame, event=EVENT)
    assert sm.read_paths(frame, event=EVENT, measured=9999).events["end"].max() == 9999


def test_an_end_may_stand_on_one_row_and_be_a_covariate_too():
    gaps = visits(end=[None, 1.5, 4, None, None, 9], died=[None, 1, 0, None, None, 1])
    paths = sm.read_paths(gaps, event=EVENT, covariates="died")
    assert_usual(paths)
    assert paths.covariates["died"].tolist() == [1, 0, 1]


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
def test_dates_are_ends_on_the_clock_of_the_points(form):
    """Only an end, the 13th, settles that the day comes first."""
    frame = visits(end=[2, 2, 4, 4, 4, 12])
    for name in ("time", "end"):
        dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(frame[name], "D")
        frame[name] = dates.dt.strftime(form) if form else dates
    paths = sm.read_paths(frame, event=EVENT)
    assert_usual(paths, (2, 4, 12))
    assert paths.times[1].tolist() == [0, 2, 4]


def test_ends_follow_a_wide_table_a_new_unit_a_subset_and_a_round_trip():
    wide = visits().pivot(index=["subject", *EVENT], columns="time", values="value")
    paths = sm.read_paths(wide.add_prefix("week ").reset_index(), event=EVENT)
    assert_usual(paths)
    assert paths.covariates is None
    assert_usual(sm.read_paths(visits(), event=EVENT, frame_length=2), (3, 8, 18))
    assert_usual(sm.read_paths(paths.to_frame(), event=("end", "event")))
    assert take(paths, [2, 0]).events["end"].to_dict() == {"c": 9, "a": 1.5}
    event = [1.5, 4, 9], ["yes", "no", "yes"]
    assert_usual(sm.Paths.from_arrays(paths.times, paths.values, subjects=list("abc"), event=event))


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({"end": [1.5, 1.5, 3, 3, 3, 9]}, {}, "subject 'b' ended at time 3, before its last point"),
        ({"end": [1.5, 1.5, 4, 4, 4, np.nan]}, {}, r"end of follow-up is missing .*\('c'\)"),
        ({"died": ["1", "1", "", "NA", "", "1"]}, {}, r"status is missing .*\('b'\)"),
        ({"died": [0, 1, 0, 0, 0, 1]}, {}, r"status differs between the rows .*\('a'\)"),
        ({"end": ["2020-01-01"] * 6}, {}, "times are numbers, but the ends of follow-up are dates"),
        ({"end": [*"224449"[:5], "9x"]}, {}, r"'9x' \(subject 'c'"),
        ({}, {"clock": "steps"}, "no place for the end of follow-up"),
        ({}, {"event": "died"}, "must name two columns"),
        ({}, {"event": ("end", "dead")}, "no single column 'dead'"),
    ],
)
def test_bad_events_are_refused_by_name(changes, options, message):
    with pytest.raises(ValueError, match=message):
        sm.read_paths(visits(**changes), **{"event": EVENT} | options)


def test_the_numbers_of_cnsr_are_reasons_for_censoring():
    frame = visits(died=[0, 0, 1, 1, 1, 2]).rename(columns={"died": "CNSR"})
    assert sm.read_paths(frame, event=("end", "CNSR", 0)).core.other_ends == ()
