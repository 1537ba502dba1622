"""Tables in the forms of NONMEM and Monolix."""

import io

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from tests.cases import mentions


def read(header, *rows, **options):
    return sm.read_paths(io.StringIO("\n".join([header, *rows])), **options)


def points(paths):
    """Each subject's (time, value), with a censored value as text."""
    frame = paths.to_frame()
    if "censored" in frame:
        signs = frame["censored"]
        frame["value"] = [
            x if s == "=" else f"{s}{x:g}" for s, x in zip(signs, frame["value"], strict=True)
        ]
    return {
        str(name): list(zip(own["time"], own["value"], strict=True))
        for name, own in frame.groupby("subject")
    }


def doses(paths):
    return paths.doses.drop(columns="subject").to_numpy(float).tolist()


@pytest.mark.parametrize(
    "header, dose, others",
    [("AMT,EVID", "0,50,1", "0,0"), ("AMT", "0,50", "0"), ("AMT", ".,50", ".")],
)
def test_a_dose_is_no_measurement_and_is_kept_unasked(header, dose, others):
    rows = f"ID,TIME,DV,{header}", f"1,2,{dose}", f"1,1,5,{others}", f"1,3,4,{others}"
    paths = read(*rows)
    assert points(paths) == {"1": [(1, 5), (3, 4)]} and not paths.warnings
    assert list(paths.doses) == ["subject", "time", "amount", "duration", "compartment"]
    assert doses(paths) == [[2, 50, 0, 1]]
    without = read(*rows, doses=False)
    assert points(without) == points(paths) and without.doses is None
    assert mentions(without.warnings, "1 dose row")


def test_doses_with_no_amounts_must_come_before_the_path():
    rows = "1,1,5,0", "1,3,4,0"
    assert read("ID,TIME,DV,EVID", "1,0,0,1", *rows).doses is None
    with pytest.raises(ValueError, match="mid-path.*row 2.*no amounts.*doses=False"):
        read("ID,TIME,DV,EVID", "1,2,0,1", *rows)


@pytest.mark.parametrize(
    "items, cells, expected",
    [
        ("RATE", "25", [[0, 50, 2, 1]]),
        ("TINF", "3", [[0, 50, 3, 1]]),
        ("ADM", "2", [[0, 50, 0, 2]]),
        ("ADM,CMT", "1,2", [[0, 50, 0, 2]]),
        ("ADDL,II", "2,0.7", [[0, 50, 0, 1], [0.7, 50, 0, 1], [1.4, 50, 0, 1]]),
        ("ADDL,II", "1,1", [[0, 50, 0, 1, False], [1, 50, 0, 1, True]]),
        ("SS,ADDL,II", "1,1,12", [[0, 50, 0, 1, 12], [12, 50, 0, 1, 0]]),
    ],
)
def test_the_items_of_a_dose(items, cells, expected):
    zeros = ",".join("." for _ in items.split(","))
    rows = f"1,0,.,50,{cells}", f"1,1,5,0,{zeros}", f"1,3,4,0,{zeros}"
    assert doses(read(f"ID,TIME,DV,AMT,{items}", *rows)) == expected
    assert (
        read(f"ID,TIME,DV,AMT,{items}", *rows, frame_length=2).doses["duration"][0]
        == 2 * expected[0][2]
    )


@pytest.mark.parametrize(
    "items, cells, problem",
    [
        ("RATE", "-5,0", "negative amount"),
        ("RATE", "5 mg,0", "no number"),
        ("RATE", "5,50mg/h", "RATE, and no number"),
        ("CMT", "5,oral", "CMT, and no number"),
        ("RATE", "5,-1", "RATE=-1"),
        ("RATE", "5,-2", "RATE=-2"),
        ("RATE,TINF", "6,2,2", "disagree"),
        ("SS,II", "5,2,12", "SS=2"),
        ("SS,II", "5,1,0", "no II"),
        ("ADDL,II", "5,-3,12", "ADDL"),
        ("ADDL,II", "5,3,0", "no II"),
        ("CMT", "5,-1", "compartment"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name_and_row(items, cells, problem):
    zeros = ",".join("0" for _ in items.split(","))
    rows = f"ID,TIME,DV,AMT,{items}", f"1,1,5,0,{zeros}", f"1,2,.,{cells}", f"1,3,4,0,{zeros}"
    with pytest.raises(ValueError, match=f"row 3.*{problem}.*doses=False"):
        read(*rows)
    assert read(*rows, doses=False).lengths.tolist() == [2]


def test_rows_at_one_time_keep_their_order_and_a_steady_state_cancels_repeats():
    rows = "1,0,.,10,3,12,0", "1,0,7,0,0,0,0", "1,24,2,0,0,0,0", "1,24,.,20,0,8,1"
    found = read("ID,TIME,DV,AMT,ADDL,II,SS", *rows).doses
    assert found["time"].tolist() == [0, 12, 24] and found["amount"].tolist() == [10, 10, 20]
    assert found["after_value"].tolist() == [False, False, True]


def test_a_column_that_is_named_gives_single_doses_or_those_of_its_rows():
    single = read("id,time,y,mg", "a,1,5,50", "a,2,4,50", "b,1,9,100", doses="mg")
    assert doses(single) == [[0, 50, 0, 1], [0, 100, 0, 1]] and single.lengths.tolist() == [2, 1]
    assert [note.kind for note in single.warnings] == ["single doses"]
    several = read("id,time,y,mg", "a,0,,50", "a,2,4,", "a,3,3,20", "a,4,6,", doses="mg")
    assert doses(several) == [[0, 50, 0, 1, False], [3, 20, 0, 1, True]]
    assert points(several) == {"a": [(2, 4), (3, 3), (4, 6)]}
    with pytest.raises(ValueError, match="no single column 'dose'"):
        read("id,time,y,mg", "a,1,5,50", doses="dose")


def test_a_blank_among_single_doses_is_refused_and_a_hearts_rate_makes_no_infusion():
    rows = [f"{who},{t},{5 - t},10,70" for who in "abc" for t in (1, 2, 3)]
    found = read("id,time,value,dose,rate", *rows, doses="dose")
    assert doses(found) == [[0, 10, 0, 1]] * 3
    with pytest.raises(ValueError, match="'c'.*blank or changes"):
        read("id,time,value,dose,rate", *rows[:-1], "c,3,2,,70", doses="dose")


def test_an_amount_that_evid_calls_no_dose_is_told():
    found = read("ID,TIME,DV,AMT,EVID", "1,0,.,10,1", "1,1,5,10,0", "1,2,4,0,0")
    assert len(found.doses) == 1 and mentions(found.warnings, "Passed over 1 amount")


def test_dates_leave_the_unit_of_an_interval_open():
    rows = "1,2024-01-01,.,50,3,24", "1,2024-01-03,4,0,0,0"
    with pytest.raises(ValueError, match="row 2.*times that are numbers"):
        read("ID,TIME,DV,AMT,ADDL,II", *rows)
    assert doses(read("ID,TIME,DV,AMT", "1,2024-01-01,.,50", "1,2024-01-03,4,0")) == [[0, 50, 0, 1]]


def test_a_line_may_hold_a_dose_and_a_value():
    rest = "1,1,0,5", "2,0,50,.", "2,1,0,6"
    for first, value in (("1,0,50,2.5", 2.5), ("1,0,50,0", 0), ("1,0,50,<0.1", "<0.1")):
        assert points(read("ID,TIME,AMT,Y", first, *rest))["1"] == [(0, value), (1, 5)]
    with_evid = "1,0,1,2.5", "1,1,0,5", "2,0,1,0", "2,1,0,6"
    assert points(read("ID,TIME,EVID,DV", *with_evid)) == {"1": [(0, 2.5), (1, 5)], "2": [(1, 6)]}
    fillers = [row.replace("2.5", "-1") for row in with_evid[:2]]
    assert points(read("ID,TIME,EVID,DV", *fillers, "2,0,1,-1", "2,1,0,6"))["1"] == [(1, 5)]


def test_an_amount_on_every_row_is_no_dose_even_beside_a_placebo():
    paths = read("ID,TIME,AMT,DV", "1,0,50,0", "1,1,50,3", "1,2,50,2", "2,0,0,1", "2,1,0,1.5")
    assert paths.lengths.tolist() == [3, 2]


def test_compartments_are_different_measures_and_share_their_doses():
    header = "ID,TIME,AMT,DV,CMT,EVID"
    rows = "1,0,50,0,1,1", "1,1,0,5,2,0", "1,2,0,90,3,0", "1,3,0,4,2,0"
    with pytest.raises(ValueError, match="'CMT'.*'2', '3'.*where={'CMT': '2'}"):
        read(header, *rows)
    assert points(read(header, *rows, where={"CMT": "2"})) == {"1": [(1, 5), (3, 4)]}
    assert read(header, *rows, "1,2,50,0,1,1", where={"CMT": 2}).doses["time"].tolist() == [0, 2]


def test_the_measure_on_a_dose_row_does_not_count():
    paths = read(
        "ID,TIME,AMT,DV,DVID,EVID", "1,0,50,0,0,1", "1,1,0,5,1,0", "1,2,0,4,1,0", "1,3,0,3,1,0"
    )
    assert paths.lengths.tolist() == [3] and not paths.warnings


@pytest.mark.parametrize("reset", [["1,{},0,4"], ["1,{},0,3", "1,{},0,1"]])
@pytest.mark.parametrize("then", [0, 100])
def test_a_reset_begins_a_new_path(reset, then):
    later = [row.format(then) for row in reset] + [f"1,{then + 1},7,0", f"1,{then + 2},6,0"]
    paths = read("ID,TIME,DV,EVID", "1,0,0,4", "1,1,5,0", "1,2,4,0", *later, "2,0,0,4", "2,1,3,0")
    assert points(paths) == {
        "1/1": [(1, 5), (2, 4)],
        "1/2": [(then + 1, 7), (then + 2, 6)],
        "2": [(1, 3)],
    }


def test_an_occasion_whose_time_goes_back_begins_a_new_path():
    rows = "1,0,50,.,1", "1,1,0,5,1", "1,0,50,.,2", "1,1,0,6,2"
    assert points(read("ID,TIME,AMT,Y,OCC", *rows)) == {"1/1": [(1, 5)], "1/2": [(1, 6)]}


@pytest.mark.parametrize(
    "header, rows",
    [
        ("ID,TIME,DV", ["1,1,5", "#1,2,99", "C1,3,99", "# so, says, the, lab", "1,4,3"]),
        ("C,ID,TIME,DV", ["C,1,0,99", ".,1,1,5", "C,1,2,99", ",1,4,3"]),
        ("#ID,TIME,DV", ["1,1,5", "Changed, by hand", "1,4,3"]),
    ],
)
def test_comment_rows_are_left_out_and_counted(header, rows):
    paths = read(header, *rows)
    assert points(paths) == {"1": [(1, 5), (4, 3)]} and mentions(paths.warnings, "comment row")


def test_names_that_begin_with_c_are_no_comments_and_a_frame_may_have_comments():
    assert read("ID,TIME,DV", "C1,0,5", "C2,0,6", "D1,0,7").subjects == ("C1", "C2", "D1")
    frame = pd.DataFrame({"C": [None, "C", None], "ID": 1, "TIME": [1, 2, 4], "DV": [5, 99, 3]})
    assert points(sm.read_paths(frame)) == {"1": [(1, 5), (4, 3)]}


@pytest.mark.parametrize("options", [{}, {"censored": "CENS"}, {"limits": (None, 9)}])
def test_cens_is_1_below_and_minus_1_above_and_means_nothing_on_an_event(options):
    rows = "1,0,5,0,0", "1,1,0.1,1,0", "1,2,9,-1,0", "1,3,0.1,1,2"
    found = points(read("ID,TIME,DV,CENS,EVID", *rows, **options))
    assert found == {"1": [(0, 5), (1, "<0.1"), (2, ">9")]}


def test_blq_is_censored_at_the_limit_that_the_file_or_the_user_gives():
    header, rows = "ID,TIME,DV,MDV,BLQ", ["1,0,5,0,0", "1,1,0,1,1", "1,2,.,1,1"]
    expected = {"1": [(0, 5), (1, "<0.2"), (2, "<0.2")]}
    with pytest.raises(ValueError, match="row 3.*does not say at what limit.*limits="):
        read(header, *rows)
    assert points(read(header, *rows, limits=(0.2, None))) == expected
    assert points(read(f"{header},LLOQ", *(f"{row},0.2" for row in rows))) == expected


def test_half_the_limit_is_not_taken_for_the_limit():
    rows = [f"1,{t},{x:.2f},0" for t, x in enumerate(np.linspace(3, 1, 20))] + ["1,20,0.5,1"]
    with pytest.raises(ValueError, match="do not look like the limit itself"):
        read("ID,TIME,DV,BLQ", *rows)
    assert points(read("ID,TIME,DV,BLQ", *rows, limits=(0.99, None)))["1"][-1] == (20, "<0.99")


def test_marks_amid_the_values_are_no_limits():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"id": np.arange(60) // 3, "time": [0, 1, 2] * 20, "y": rng.normal(size=60)}
    )
    with pytest.raises(ValueError, match="lie amid the others.*exclude='cens'"):
        sm.read_paths(frame.assign(cens=[0, 0, 1] * 20))
    assert sm.read_paths(frame.assign(cens=[0, 0, 1] * 20), exclude="cens").censored is None


def test_a_limit_column_that_bounds_a_censored_value_is_refused():
    header, first = "ID,TIME,DV,CENS,LIMIT", "1,0,5,0,."
    for idle in ("0", "."):
        assert points(read(header, first, f"1,1,2,1,{idle}"))["1"][1] == (1, "<2")
    with pytest.raises(ValueError, match="row 3.* between 1 and 2.*exclude='LIMIT'"):
        read(header, first, "1,1,2,1,1")
    assert points(read(header, first, "1,1,2,1,1", exclude="LIMIT"))["1"][1] == (1, "<2")


@pytest.mark.parametrize(
    "header, rows",
    [
        ("id,time,DV", ["C1,0,5", "C1,1,4", "11,0,6", "11,1,7"]),
        ("id,time,DV", ["#1,0,5", "#1,1,4", "#2,0,6", "#2,1,7"]),
        ("arm,id,time,DV", ["control,1,0,5", "control,1,1,4", "10 mg,2,0,6", "10 mg,2,1,7"]),
        ("id,time,value,amt", ["1,0,5,3", "1,1,4,9", "1,2,4,2", "2,1,7,4"]),
        ("id,time,value,cmt", [f"1,{t},5,{290 + t}" for t in range(12)]),
    ],
)
def test_ordinary_tables_are_not_taken_for_records(header, rows):
    assert read(header, *rows).lengths.sum() == len(rows)


def test_other_names_of_doses_and_marks_count_too():
    assert doses(read("ID,TIME,AMOUNT,Y", "1,0,.,5", "1,1,50,.", "1,2,.,9")) == [[1, 50, 0, 1]]
    for name in ("BLQFL", "below_lod", "censored"):
        assert points(read(f"id,time,y,{name}", "1,0,5,0", "1,1,1,1"))["1"][1] == (1, "<1")


def test_an_event_cannot_be_shared_between_periods():
    rows = "1,1,5,0,9,1", "1,2,0,3,9,1", "1,3,4,0,9,1"
    with pytest.raises(ValueError, match="would count for each"):
        read("ID,TIME,DV,EVID,END,DIED", *rows, event=("END", "DIED"))
