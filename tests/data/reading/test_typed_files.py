"""Files whose libraries convert cells in ways that would change the data."""

import datetime
import io
import json
import unicodedata
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import sdemix_jax as sm

FIXTURES = Path(__file__).parents[2] / "fixtures"
LONG = pd.DataFrame(
    {"id": list("pppqqqrrr"), "time": [0, 1, 2] * 3, "value": [1, 2, 4, 2, 3, 5.5, 0.5, 1, 2]}
)
DAYS = [0.5, 1.25, 70]


def assert_long(paths, times=(0, 1, 2)):
    assert paths.subjects == ("p", "q", "r")
    np.testing.assert_allclose(paths.times, [times] * 3)
    np.testing.assert_allclose(np.ravel(paths.values), LONG["value"])


def kinds(paths):
    return [note.kind for note in paths.warnings]


@pytest.mark.parametrize(
    "name", ["durations.sav", "labelled-times.sav", "long-ids.parquet", "merged-value.xlsx"]
)
def test_every_typed_sample_gives_its_points(shared, name):
    case = json.loads((shared / "typed-files/expected.json").read_text())[name]
    found = sm.read_paths(shared / "typed-files" / name, **case["options"]).to_frame()
    assert found["subject"].astype(str).tolist() == [point[0] for point in case["points"]]
    np.testing.assert_allclose(found[["time", "value"]], [point[1:] for point in case["points"]])


@pytest.mark.parametrize("ending, unit", [("xls", 1), ("ods", 1), ("sas7bdat", 86400)])
def test_files_that_other_programs_wrote(ending, unit):
    """LibreOffice's have long durations and merged names. ReadStat's has plain seconds."""
    assert_long(sm.read_paths(FIXTURES / f"durations.{ending}"), np.multiply(DAYS, unit))


def written(folder, ending, times, **options):
    file = folder / "data.bin"
    getattr(pyreadstat, f"write_{ending}")(LONG.assign(time=[*times] * 3), str(file), **options)
    return sm.read_paths(file)


def since(epoch, unit):
    dates = [datetime.date(2020, 1, 1), datetime.date(2020, 7, 1), datetime.date(2021, 1, 1)]
    return [1.0 * (date - datetime.date(*epoch)).days * unit for date in dates]


@pytest.mark.parametrize(
    "ending, display, times",
    [
        *(("sav", name, since((1582, 10, 14), 86400)) for name in ("MOYR8", "QYR8", "EDATE10")),
        *(("xport", name, since((1960, 1, 1), 1)) for name in ("MONYY7.", "YYQ6.", "DATE9.")),
        ("xport", "DATETIME20.", since((1960, 1, 1), 86400)),
        ("dta", "%tcDDmonCCYY_HH:MM", since((1960, 1, 1), 864e5)),
        ("dta", "%tdMon_dd,_CCYY", since((1960, 1, 1), 1)),
        ("dta", "%tm", [720.0, 726, 732]),
        ("dta", "%tq", [240.0, 242, 244]),
        ("dta", "%th", [120.0, 121, 122]),
        ("dta", "%tw", [3120.0, 3146, 3172]),
    ],
)
def test_a_date_is_converted_by_its_variables_format(tmp_path, ending, display, times):
    paths = written(tmp_path, ending, times, variable_format={"time": display})
    assert_long(paths, [0, 182, 366])
    assert paths.core.day_zero == pd.Timestamp("2020-01-01")


@pytest.mark.parametrize(
    "ending, display, unit",
    [("sav", "TIME8", 1), ("sav", "DTIME11", 1), ("xport", "HHMM8.", 1), ("dta", "%tcHH:MM", 1e3)],
)
def test_a_duration_does_not_wrap_and_a_time_of_day_may_pass_midnight(
    tmp_path, ending, display, unit
):
    for days, expected in ((DAYS, DAYS), ([0.75, 0.875, 0.125], [0.75, 0.875, 1.125])):
        times = np.multiply(days, 86400 * unit)
        assert_long(written(tmp_path, ending, times, variable_format={"time": display}), expected)


@pytest.mark.parametrize(
    "labels, times",
    [
        (["Baseline", "Week 4", "Week 52"], [0, 4, 52]),
        (["Screening", "Week 2", "Week 3"], None),
        (["Visit 3", "Visit 4", "Visit 9"], None),
    ],
)
def test_labels_are_the_times_if_all_hold_one(tmp_path, labels, times):
    labelled = {"time": dict(enumerate(labels, 1))}
    paths = written(tmp_path, "sav", [1, 2, 3], variable_value_labels=labelled)
    assert_long(paths, times or [1, 2, 3])
    assert ("coded times" in kinds(paths)) == (times is None)


@pytest.mark.parametrize("labels", [["Screening", "Week 4", "Week 52"], ["Week 0", "Week 4"]])
def test_codes_that_their_labels_belie_are_times_only_if_asked(tmp_path, labels):
    file, labelled = str(tmp_path / "a.sav"), {"time": dict(enumerate(labels, 1))}
    pyreadstat.write_sav(LONG.assign(time=[1, 2, 3] * 3), file, variable_value_labels=labelled)
    with pytest.raises(ValueError, match="not spaced as their labels.*clock='steps'"):
        sm.read_paths(file)
    assert_long(sm.read_paths(file, clock="steps"), [0, 1, 2])


def test_an_end_takes_its_labels_too_and_a_stopwatch_may_be_the_value(tmp_path):
    weeks = {1: "Week 0", 2: "Week 4", 3: "Week 52", 4: "Week 60"}
    frame, file = LONG.assign(time=[1, 2, 3] * 3, end=4, died=1), str(tmp_path / "a.sav")
    labels = {"time": weeks, "end": weeks}
    pyreadstat.write_sav(
        frame, file, variable_value_labels=labels, variable_format={"value": "MTIME8"}
    )
    paths = sm.read_paths(file, event=("end", "died"))
    assert_long(paths, [0, 4, 52])
    assert paths.events["end"].tolist() == [60] * 3


def test_a_null_does_not_merge_long_ids(tmp_path):
    ids = [2**53, 2**53 + 1, 2**62 + 1]
    columns = {
        "id": [*np.repeat(ids, 2).tolist(), None],
        "t": [0, 1] * 3 + [0],
        "x": [1.0] * 6 + [None],
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "a.parquet")
    for source in (tmp_path / "a.parquet", polars.DataFrame(columns), polars.LazyFrame(columns)):
        assert sm.read_paths(source).subjects == tuple(ids)


@pytest.mark.parametrize(
    "ids",
    [
        np.array([1e17, 2e17, 3e17]),
        np.array([2e7, 3e7, 4e7], np.float32),
        ["1.23457E+17", "1.23458E+17", "7"],
    ],
)
def test_ids_that_have_lost_digits_are_refused(ids):
    with pytest.raises(ValueError, match="lost their last digits"):
        sm.read_paths(LONG.assign(id=np.repeat(ids, 3)))


def test_single_precision_in_stata_spoils_long_ids_but_not_an_end(tmp_path):
    file, times = tmp_path / "a.dta", np.array([0.1, 0.7, 1.1] * 3)
    frame = LONG.assign(time=times.astype(np.float32), stop=1.1, died=1)
    frame.to_stata(file, write_index=False)
    assert sm.read_paths(file, event=("stop", "died")).events["end"].round(6).tolist() == [1.1] * 3
    frame.assign(id=np.repeat([2e7, 3e7, 4e7], 3).astype(np.float32)).to_stata(file)
    with pytest.raises(ValueError, match="lost their last digits"):
        sm.read_paths(file, value="value")


@pytest.mark.parametrize("keys", [["id"], ["id", "time"]])
def test_a_parquet_folder_gives_the_columns_in_its_folders_names(tmp_path, keys):
    LONG.to_parquet(tmp_path / "a", partition_cols=keys)
    (tmp_path / "a/_SUCCESS").touch()
    assert_long(sm.read_paths(tmp_path / "a"))
    LONG.assign(id=np.repeat(["007", "7", "a b/c"], 3)).to_parquet(
        tmp_path / "b", partition_cols=keys
    )
    assert set(sm.read_paths(tmp_path / "b").subjects) == {"007", "7", "a b/c"}


def test_the_files_of_a_parquet_folder_may_differ(tmp_path):
    doses = pd.DataFrame({"id": ["r"], "time": [-1], "value": [0.0], "EVID": [1]})
    for name, rows in LONG.groupby("id"):
        (folder := tmp_path / f"id={name}").mkdir()
        rows = pd.concat([doses, rows]) if name == "r" else rows.convert_dtypes()
        rows.to_parquet(folder / "part.parquet")
    (tmp_path / "README.txt").write_text("About the data")
    paths = sm.read_paths(tmp_path)
    assert_long(paths)
    assert kinds(paths) == ["other files", "flagged rows"]


def workbook(rows, style=None, merged=(), is_1904=False):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.epoch = CALENDAR_MAC_1904 if is_1904 else book.epoch
    for row in [list(rows.columns), *rows.to_numpy().tolist()]:
        book.active.append(row)
    for cell in book.active["B"][1:] if style else ():
        cell.number_format = style
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(content)
    return io.BytesIO(content.getvalue())


@pytest.mark.parametrize("is_1904", [False, True])
@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm"])
def test_long_durations_in_either_date_system(style, is_1904):
    assert_long(sm.read_paths(workbook(LONG.assign(time=DAYS * 3), style, is_1904=is_1904)), DAYS)
    late = [1.5, 59, 90]
    assert_long(sm.read_paths(workbook(LONG.assign(time=late * 3), style, is_1904=is_1904)), late)


def test_real_dates_from_1900_on_stay_dates():
    dates = [datetime.date(1900, 1, 15), datetime.date(1901, 1, 15), datetime.date(1910, 1, 15)]
    assert_long(sm.read_paths(workbook(LONG.assign(time=dates * 3))), [0, 365, 3652])


def test_a_merged_value_is_one_point_and_a_merged_time_holds_for_all_its_rows():
    rows = LONG.assign(time=LONG["time"] + 0.5, other=7).sort_values("time", kind="stable")
    file = workbook(rows, merged=["B2:B4", "C2:C3", "D8:D10"])
    paths = sm.read_paths(file, value=["value", "other"])
    assert np.array_equal(paths.times, [[0.5, 1.5, 2.5]] * 3)
    assert np.argwhere(np.isnan(paths.values)).tolist() == [[1, 0, 0], [1, 2, 1], [2, 2, 1]]


@pytest.mark.parametrize("times", [["-1", "0", "1.5"], ["2020/03/01", "2020/03/02", "2020/03/04"]])
def test_full_width_digits(times):
    wide = {code: chr(code + 0xFEE0) for code in range(0x21, 0x7F)}
    plain = LONG.assign(time=times * 3, value=["<1", *LONG["value"].astype(str)[1:]])
    typed = plain.assign(**{name: plain[name].str.translate(wide) for name in ("time", "value")})
    found = sm.read_paths(io.StringIO(typed.to_csv(index=False)))
    pd.testing.assert_frame_equal(found.to_frame(), sm.read_paths(plain).to_frame())


def test_only_a_covariate_may_show_the_decimal_comma():
    text = "id;t;x;dose\na;0;1;1,5\na;1;2;2\n"
    assert sm.read_paths(io.StringIO(text), varying="dose").varying["dose"].tolist() == [1.5, 2]


def test_spellings_of_a_category_are_one_but_genotypes_are_not():
    sites = [unicodedata.normalize(form, "Zürich") for form in ("NFC", "NFD", "NFC")] * 3
    arms = ["drug", "DRUG", "drug ", "placebo", None, "Placebo", "placebo", "placebo", None]
    frame = LONG.assign(arm=arms, site=sites, gene=np.repeat(["AA", "Aa", "aa"], 3))
    paths = sm.read_paths(frame, covariates=["arm", "site", "gene"])
    assert paths.covariates.to_dict("list") == {
        "arm": ["drug", "placebo", "placebo"],
        "site": ["Zürich"] * 3,
        "gene": ["AA", "Aa", "aa"],
    }
    assert kinds(paths) == ["merged spellings"] * 2 and "'DRUG' as 'drug'" in paths.warnings[0]
    stages = sm.read_paths(LONG.assign(stage=["II", "ii", "II"] * 3), covariates="stage")
    assert stages.covariates["stage"].tolist() == ["II"] * 3
