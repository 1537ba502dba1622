"""The shapes that other tools export."""

import bz2
import datetime
import gzip
import io
import json
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdemix_jax as sm
from sdemix_jax.data.reading import files, table
from tests.cases import mentions

VALUES = {"p": [1.5, 2.25, 3.5], "q": [7.5, 6.25, 9.5], "r": [4.5, 4.75, 0.5]}
TIMES = [1, 2, 10]
LONG = pd.DataFrame(
    [(name, t, x) for name, xs in VALUES.items() for t, x in zip(TIMES, xs, strict=True)],
    columns=["id", "time", "value"],
)
WIDE = LONG.pivot(index="time", columns="id", values="value")


def read(text, **options):
    return sm.read_paths(io.StringIO(text), **options)


def assert_sample(paths, times=TIMES):
    assert dict(zip(paths.subjects, map(list, paths.values), strict=True)) == VALUES
    np.testing.assert_allclose(paths.times, [times] * 3, atol=1e-9)


def timed(spellings):
    return LONG.assign(time=list(spellings) * 3).to_csv(index=False)


def test_every_sample_export_gives_its_points(shared):
    cases = json.loads((shared / "files/expected.json").read_text(encoding="utf-8"))
    for name, case in cases.items():
        found = sm.read_paths(shared / "files" / name, **case["options"]).to_frame()
        assert found["subject"].astype(str).tolist() == [p[0] for p in case["points"]], name
        np.testing.assert_allclose(found[["time", "value"]], [p[1:] for p in case["points"]])


@pytest.mark.parametrize(
    "spellings, times",
    [
        (["Week 1", "week 2", "WEEK 10"], TIMES),
        (["Baseline", "Day 3", "Day_14"], [0, 3, 14]),
        (["Day -7", "Day 1", "Day 8"], [-7, 1, 8]),
        (["visit-1", "visit-2", "visit-10"], TIMES),
        (["30 min", "1 h", "2.5 hours"], [30, 60, 150]),
        (["Q4 2019", "2020-Q1", "2020Q3"], [0, 92, 274]),
        (["2021M11", "2021M12", "2022M01"], [0, 30, 61]),
        (["2020-W52", "2020-W53", "2021-W01"], [0, 7, 14]),
        (["31-Dec-67", "1-Jan-68", "1-Jan-69"], [0, 1, 367]),
        (["31DEC99", "01JAN00", "01MAR00"], [0, 1, 61]),
        (["31/12/68", "13/01/69", "14/01/69"], [0, 13, 14]),
        (["30 Dec", "31 Dec", "2 Jan"], [0, 1, 3]),
        (["Dec 31 12:00", "Jan 1 00:00", "Jan 2 00:00"], [0, 0.5, 1.5]),
        (["2 Jan", "1 Jul", "30 Dec"], [0, 180, 362]),
        (["22:00", "23:30", "04:00"], [22 / 24, 23.5 / 24, 28 / 24]),
        (["0:00:00", "18:00:00", "30:00:00"], [0, 0.75, 1.25]),
        (
            ["2024-03-31 01:00 UTC+1", "2024-03-31 08:00 UTC+2", "2024-03-31 07:00 GMT-0500"],
            [0, 0.25, 0.5],
        ),
        (
            ["2024-03-31 01:00 CET", "2024-03-31 08:00 CEST", "2024-03-31 14:00 CEST"],
            [0, 0.25, 0.5],
        ),
    ],
)
def test_times_in_words_and_odd_spellings(spellings, times):
    assert_sample(read(timed(spellings)), times)


def test_short_years_stay_in_the_past_and_a_format_with_no_year_passes_new_year():
    assert read(timed(["15-Jan-70", "15-Jan-71", "15-Jan-72"])).core.when(0) == "1970-01-15"
    assert (
        read(timed(["55/1/1", "60/1/1", "75/1/1"]), date_format="%y/%m/%d").core.when(0)
        == "1955-01-01"
    )
    assert_sample(read(timed(["12/30", "12/31", "01/02"]), date_format="%m/%d"), [0, 1, 3])


@pytest.mark.parametrize(
    "spellings, message",
    [
        (["Day 1", "Week 2", "Week 4"], "counted in 'day', 'week'"),
        (["Screening", "Week 2", "Week 4"], "'Screening'.*has no number"),
        (["1 Jun", "1 Jan", "1 Mar"], "'1 Jan'.*Add the years"),
        (["1 Jun", "1 Mar", "1 Oct"], "'1 Mar'.*Add the years"),
        (["1 Jan 2020", "2 Jan", "3 Jan 2020"], "'2 Jan'"),
        (["2024-01-01 01:00 IST", "2024-06-01 01:00 IDT", "2024-07-01 01:00 IDT"], "as offsets"),
    ],
)
def test_times_with_two_readings_are_refused(spellings, message):
    with pytest.raises(ValueError, match=message):
        read(timed(spellings))


def test_dates_with_no_year_are_told():
    assert mentions(read(timed(["30 Dec", "31 Dec", "2 Jan"])).warnings, "have no year")


@pytest.mark.parametrize(
    "columns, times",
    [
        (
            {
                "Date": ["13/01/2024", "13/01/2024", "14/01/2024"],
                "Time": ["6:00 AM", "6:00 PM", "12:00 AM"],
            },
            [0, 0.5, 0.75],
        ),
        ({"Year": [2023, 2023, 2024], "Month": [11, 12, 1]}, [0, 30, 61]),
    ],
)
def test_a_time_in_several_columns(columns, times):
    frame = LONG.drop(columns="time").assign(**{name: cells * 3 for name, cells in columns.items()})
    assert_sample(read(frame.to_csv(index=False)), times)


@given(
    head=st.sampled_from(["week{}", "Day {}", "{}", "X{}", "score_wk{}", "{} h", "{0} [YR{0}]"]),
    subject=st.sampled_from(["id", "Patient", "Country Name"]),
    order=st.permutations(range(6)),
    separator=st.sampled_from(",;\t"),
)
def test_times_across_the_columns_beside_descriptors(head, subject, order, separator):
    frame = (
        WIDE.T.rename(columns=head.format).rename_axis(index=subject, columns=None).reset_index()
    )
    frame = frame.assign(arm=["A", "B", "A"], age=[50, 61, 72]).iloc[:, list(order)]
    paths = read(frame.to_csv(index=False, sep=separator))
    assert_sample(paths)
    assert paths.covariates.loc["q", ["arm", "age"]].tolist() == ["B", 61]


@given(
    swapped=st.booleans(),
    kind=st.sampled_from(["frame", "csv", "xlsx", "parquet"]),
    named=st.booleans(),
)
def test_columns_named_on_two_levels(swapped, kind, named):
    frame = pd.concat(
        {"weight": WIDE, "length": WIDE + 1},
        axis=1,
        names=["what", "id"] if named else [None, None],
    )
    frame = frame.swaplevel(axis=1).sort_index(axis=1) if swapped else frame
    stream = io.BytesIO()
    if kind != "frame":
        {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[kind](stream)

    def source():
        return frame if kind == "frame" else io.BytesIO(stream.getvalue())

    assert_sample(sm.read_paths(source(), value="weight"))
    with pytest.raises(ValueError, match="2 levels.*value="):
        sm.read_paths(source())


def test_groups_above_subjects_and_units_below_names():
    body = WIDE.to_csv(header=False)
    assert_sample(read(f"arm,drug,,control\ntime,p,q,r\n{body}"))
    paths = read(f"time,p,q,r\n[h],[mg],[mg],[mg]\n{body}")
    assert_sample(paths)
    assert mentions(paths.warnings, "1 further header row")
    assert_sample(
        read(
            f",x,,,y,,\ntime,p,q,r,p,q,r\n{pd.concat([WIDE, -WIDE], axis=1).to_csv(header=False)}",
            value="x",
        )
    )


def test_a_first_row_of_data_with_a_word_in_it_is_no_header():
    with pytest.raises(ValueError, match="row 2.*censored.*limits=.*missing="):
        read("id,time,value\np,0,BLQ\n" + LONG.to_csv(index=False, header=False))


@given(counter=st.sampled_from(["", "rownames", "Index", "#", "Sample"]), first=st.integers(0, 1))
def test_row_numbers_are_no_subject(counter, first):
    frame = WIDE.reset_index().set_axis(range(first, first + 3)).rename_axis(counter)
    paths = read(frame.to_csv())
    assert_sample(paths)
    assert bool(mentions(paths.warnings, "only numbers the rows")) == bool(counter)


def test_a_column_unlike_the_rest_is_pointed_out():
    text = WIDE.assign(s=[37.0, 37.1, 37.0]).to_csv()
    assert mentions(read(text).warnings, "'s' is unlike", "exclude=")
    assert not read(WIDE.to_csv()).warnings
    assert_sample(read(text, exclude="s"))
    with pytest.raises(ValueError, match="no column 'nope'"):
        read(text, exclude=["nope"])


@pytest.mark.parametrize("name", ["Temp (°C)", "Mean"])
def test_a_column_named_unlike_a_subject_is_one_only_if_asked(name):
    text = WIDE.assign(**{name: [20, 25, 30]}).to_csv()
    with pytest.raises(ValueError, match="named unlike one.*exclude=.*layout='wide'"):
        read(text)
    assert_sample(read(text, exclude=name))
    assert len(read(text, layout="wide")) == 4


@pytest.mark.parametrize("value, time", [("Y", "T"), ("score_", "age_"), ("y", "time")])
def test_a_wide_file_may_hold_each_subjects_own_times(value, time):
    own = np.array([[0, 2.5, 7], [1, 3, 4], [0.5, 6, np.nan]])
    values = np.where(np.isnan(own), np.nan, list(VALUES.values()))
    columns = {"id": list(VALUES)} | {f"{value}{k + 1}": values[:, k] for k in range(3)}
    text = pd.DataFrame(columns | {f"{time}{k + 1}": own[:, k] for k in range(3)}).to_csv(
        index=False
    )
    for options in ({}, {"value": value}, {"value": value, "time": time}):
        paths = read(text, **options)
        assert list(map(list, paths.times)) == [[0, 2.5, 7], [1, 3, 4], [0.5, 6]]
        assert paths.values[1].tolist() == VALUES["q"] and paths.covariates is None


def test_codes_for_missing_values_are_named():
    text = LONG.to_csv(index=False) + "p,11,-999.0\n"
    paths = read(text + "q,11,< 0.1\nr,11,nd\n", missing=[-999, "<*", "ND"])
    assert_sample(paths)
    assert (
        mentions(paths.warnings, "3 values named as missing", "biased") and len(paths.warnings) == 1
    )


def test_several_tests_point_to_where():
    both = pd.concat([LONG.assign(kind="ALT"), LONG.assign(kind="AST", value=0.5)])
    with pytest.raises(ValueError, match="where={'kind': 'ALT'}"):
        sm.read_paths(both)
    assert_sample(sm.read_paths(both, where={"kind": "ALT"}))
    with pytest.raises(ValueError, match="No row matches.*'ALT', 'AST'"):
        sm.read_paths(both, where={"kind": "GGT"})
    staggered = pd.concat(
        [LONG.assign(test="ALT"), LONG.assign(test="AST", time=LONG["time"] + 0.5)]
    )
    for source in (staggered, [staggered[:9], staggered[9:]]):
        with pytest.raises(ValueError, match="where={'test': 'ALT'}.*exclude='test'"):
            sm.read_paths(source)
    assert_sample(sm.read_paths(staggered, where={"test": "ALT"}))
    assert sm.read_paths(staggered, exclude="test").lengths.tolist() == [6] * 3


@given(
    loose=st.sampled_from(["", "None", "-1"]), extra=st.integers(0, 3), shuffle=st.integers(0, 9)
)
def test_tracks_with_loose_spots_and_further_header_rows(loose, extra, shuffle):
    spots = pd.concat([LONG, pd.DataFrame({"id": [loose], "time": 3, "value": 0.5})])
    spots = spots.set_axis(["Track ID", "Frame", "X"], axis=1).assign(ID=range(10))
    head, body = spots.sample(frac=1, random_state=shuffle).to_csv(index=False).split("\n", 1)
    further = ["Track,Slice,Position,Spot", "Tr.,Fr.,Pos.,Sp.", ",,(µm),"][:extra]
    paths = read("\n".join([head, *further, body]))
    assert_sample(paths)
    assert mentions(paths.warnings, "1 spot with no track")


def test_tracks_are_kept_apart_by_file_and_patients_are_joined():
    early, late = (LONG.assign(id=np.repeat([1, 2, 3], 3), time=LONG["time"] + k) for k in (0, 100))
    patients = sm.read_paths({"2023": early, "2024": late})
    assert len(patients) == 3 and mentions(patients.warnings, "Joined", "join=False")
    films = {
        name: frame.rename(columns={"id": "track"}) for name, frame in (("a", early), ("b", late))
    }
    tracks = sm.read_paths(films)
    assert tracks.subjects[2:4] == ("a/3", "b/1") and mentions(
        tracks.warnings, "Kept apart", "join=True"
    )
    assert len(sm.read_paths(films, join=True)) == 3
    assert (
        len(sm.read_paths({"a": early, "b": late}, join=False))
        == 6
        == len(sm.read_paths([early, early]))
    )


@pytest.mark.parametrize("twin", ["Acme Inc.", "Ａｃｍｅ Inc", "Acme  Inc", "Acme\u200b Inc"])
def test_names_that_hardly_differ_are_two_subjects_only_if_they_share_a_time(twin):
    text = f"id,t,x\nAcme Inc,0,1\nAcme Inc,2,1\n{twin},1,2\n"
    with pytest.raises(ValueError, match="differ only in.*join=True.*join=False"):
        read(text)
    assert read(text, join=True).subjects == ("Acme Inc",) and len(read(text, join=False)) == 2
    paths = read(f"{text}{twin},2,3\n")
    assert len(paths) == 2 and mentions(paths.warnings, "differ only in")


def test_a_folder_may_hold_empty_files_and_notes(tmp_path):
    for name in VALUES:
        WIDE[name].rename("value").to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "empty.csv").touch()
    (tmp_path / "notes.txt").write_text(
        "Taken in spring, by hand.\nSee the book, page four, for more.\n"
    )
    (tmp_path / "born.csv").write_text("name,date,weight\np,2020-01-13,3.5\nq,2020-02-14,3.1\n")
    (tmp_path / "photo.png").write_bytes(b"\x89PNG")
    paths = sm.read_paths(tmp_path)
    assert_sample(paths)
    assert mentions(paths.warnings, "3 files with no time series") and mentions(
        paths.warnings, "photo.png"
    )
    (tmp_path / "s.csv").write_text("time,value\n1,2.5\n2,3.5,4\n3,1.5\n")
    with pytest.raises(ValueError, match="Row 3 of s.csv"):
        sm.read_paths(tmp_path)


@pytest.mark.parametrize("ending", ["sav", "dta", "xport"])
def test_spss_stata_and_sas_files(tmp_path, ending):
    file, labelled = tmp_path / "data.bin", ending != "xport"
    options = {"variable_value_labels": {"arm": {1: "drug", 2: "placebo"}}} if labelled else {}
    getattr(pyreadstat, f"write_{ending}")(
        LONG.assign(arm=np.repeat([1, 2, 1], 3)), str(file), **options
    )
    paths = sm.read_paths(file, covariates="arm")
    assert_sample(paths)
    assert paths.covariates.loc["q", "arm"] == ("placebo" if labelled else 2)
    file.write_bytes(file.read_bytes()[:200])
    with pytest.raises(ValueError, match="not a whole, readable"):
        sm.read_paths(file)


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(level):
    assert_sample(sm.read_paths(io.BytesIO(bz2.compress(LONG.to_csv().encode(), level))))


def test_western_text_is_read_with_a_note_and_another_code_page_can_be_named():
    def saved_as(names, encoding):
        return io.BytesIO(LONG.assign(id=np.repeat(names, 3)).to_csv(index=False).encode(encoding))

    paths = sm.read_paths(saved_as(names := ["Hélène", "João", "Søren"], "cp1252"))
    assert list(paths.subjects) == names and mentions(paths.warnings, "Windows-1252")
    names = ["Иванов Пётр", "Кузнецов Олег", "Смирнова Анна"]
    with pytest.raises(ValueError, match="not UTF-8.*encoding"):
        sm.read_paths(saved_as(names, "cp1251"))
    with pytest.raises(ValueError, match="line 1 holds a NUL.*give its `?encoding"):
        sm.read_paths(saved_as(names, "utf-16-le"))
    for wrong in ("utf-8", "no such"):
        with pytest.raises(ValueError, match=f"cannot be decoded as {wrong}"):
            sm.read_paths(saved_as(names, "cp1251"), encoding=wrong)
    assert list(sm.read_paths(saved_as(names, "cp1251"), encoding="cp1251").subjects) == names


def saved(book):
    book.save(stream := io.BytesIO())
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm"])
def test_merged_cells_and_long_durations_in_a_workbook(style):
    book = openpyxl.Workbook()
    for row in [["id", "time", "value"], *LONG.assign(time=[0.5, 1.25, 3] * 3).to_numpy().tolist()]:
        book.active.append(row)
    for row in range(2, 11):
        book.active.cell(row, 2).number_format = style
    for top in (2, 5, 8):
        book.active.merge_cells(f"A{top}:A{top + 2}")
    assert_sample(sm.read_paths(saved(book)), [0.5, 1.25, 3])


def test_a_far_off_cell_costs_nothing_on_another_sheet_and_is_refused_on_this_one():
    book = openpyxl.Workbook()
    for row in [["id", "time", "value"], *LONG.to_numpy().tolist()]:
        book.active.append(row)
    other = book.create_sheet("stray")
    other["A1"], other["XFD1048576"] = datetime.date(2020, 1, 1), "x"
    paths = sm.read_paths(saved(book))
    assert_sample(paths)
    assert mentions(paths.warnings, "not 'stray'")
    book.active["XFD1048576"] = 1
    with pytest.raises(ValueError, match="spans 1,048,576 rows and 16,384 columns"):
        sm.read_paths(saved(book))


def test_input_past_a_limit_is_refused_without_being_held(monkeypatch):
    with pytest.raises(ValueError, match="empty cells"):
        read("time," + ",".join(f"s{i}" for i in range(5000)) + "\n" + "1,2\n" * 5000)
    monkeypatch.setattr(table, "MOST_BYTES", 2**26)
    monkeypatch.setattr(files, "_HELD", 2**20)
    packed = io.BytesIO(gzip.compress(bytes(2**27), 1))
    tracemalloc.start()
    with pytest.raises(ValueError, match="the limit"):
        sm.read_paths(packed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


def test_text_that_cannot_be_split_names_no_separator_that_was_not_tried():
    with pytest.raises(ValueError, match="cannot be split into cells"):
        read("id,time,value\n" + "x" * 200_000 + ",0,1\n")


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_a_workbook_is_read_by_no_default_that_is_to_change():
    LONG.to_excel(stream := io.BytesIO(), index=False)
    assert_sample(sm.read_paths(io.BytesIO(stream.getvalue())))


def test_the_new_rules_leave_plain_tables_alone():
    assert_sample(sm.read_paths(LONG.rename(columns={"value": "weight"}).assign(result="fine")))
    assert read("id,time,value\n1,0,2.5\n2,0,3.5\n3,0,1.5\n").warnings == ()


def test_text_that_is_only_partly_utf_8_is_refused_and_splits_no_subject():
    rows = "id,time,value\nJörg,0,1.5\nJörg,1,2.5\n".encode(), "Jörg,2,3.5\n".encode("cp1252")
    for mark in (b"", "\ufeff".encode()):
        with pytest.raises(ValueError, match="Line 4 .* is not UTF-8.*encoding"):
            sm.read_paths(io.BytesIO(mark + b"".join(rows)))


def test_a_named_encoding_heeds_the_byte_order_and_no_other_code_page_is_guessed():
    text = LONG.replace("p", "Ťomáš").to_csv(index=False)
    marked = io.BytesIO(f"\ufeff{text}".encode("utf-16-be"))
    assert "Ťomáš" in sm.read_paths(marked, encoding="utf-16").subjects
    with pytest.raises(ValueError, match="Line 2 .*encoding"):
        sm.read_paths(io.BytesIO(text.encode("cp1250")))
