import csv
import datetime
import gzip
import io

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdemix_jax as sm
from sdemix_jax.data.reading import table
from tests.cases import mentions

LONG = pd.DataFrame(
    {
        "Subject": ["007"] * 3 + ["NA"] * 3,
        "Date": pd.to_datetime(["2024-01-12", "2024-01-13", "2024-01-16"] * 2),
        "Value": [1.5, 1234.25, -3.0, 0.125, 2.0, 7.5],
    }
)
WIDE = LONG.pivot(index="Date", columns="Subject", values="Value")


def assert_sample(paths):
    assert paths.subjects == ("007", "NA")
    np.testing.assert_array_equal(paths.times, [[0, 1, 4]] * 2)
    np.testing.assert_array_equal(np.concatenate(paths.values), LONG["Value"])


def read(text, **options):
    return sm.read_paths(io.StringIO(text), **options)


@given(
    wide=st.booleans(),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    dates=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d"]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Étude 7\n\n", "Exported, by hand\n", "# a; b\n"]),
    shuffle=st.integers(0, 100),
    upper=st.booleans(),
    zipped=st.booleans(),
)
def test_every_spelling_reads_like_the_clean_file(
    wide, separator, decimal, dates, encoding, ending, title, shuffle, upper, zipped
):
    frame = (WIDE.reset_index() if wide else LONG).sample(frac=1, random_state=shuffle)
    frame = frame.rename(columns=str.upper) if upper else frame
    text = title + frame.to_csv(
        sep=separator, decimal=decimal, date_format=dates, index=False, lineterminator="\n"
    )
    data = text.replace("\n", ending).encode(encoding)
    assert_sample(sm.read_paths(io.BytesIO(gzip.compress(data) if zipped else data)))


@given(
    st.dictionaries(
        st.text(st.characters(exclude_categories=["Cs", "Cc", "Cf"]), min_size=1, max_size=8)
        .map(str.strip)
        .filter(bool),
        st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=4),
        min_size=1,
        max_size=4,
    )
)
def test_any_names_and_numbers_come_back_exactly(series):
    text = io.StringIO()
    rows = [(name, t, x) for name, values in series.items() for t, x in enumerate(values)]
    csv.writer(text).writerows([("subject", "time", "value"), *rows])
    paths = read(text.getvalue(), measured=[x for *_, x in rows])  # Some look like codes for gaps.
    assert {
        name: x.tolist() for name, x in zip(paths.subjects, paths.values, strict=True)
    } == series


@given(
    st.binary(max_size=60)
    | st.text(',;"\n\t 01.-a', max_size=60).map(lambda s: f"id,t,x\n{s}".encode())
)
def test_rubbish_gives_paths_or_a_message(data):
    try:
        paths = sm.read_paths(io.BytesIO(data))
    except ValueError as error:
        assert str(error).endswith(".")
    else:
        assert np.isfinite(np.concatenate(paths.values)).all()


def test_workbooks_parquet_frames_and_folders(tmp_path):
    LONG.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    WIDE.to_parquet(tmp_path / "b.parquet")
    LONG.to_csv(tmp_path / "indexed.csv")
    (tmp_path / "each").mkdir()
    for name, rows in LONG.groupby("Subject"):
        rows.drop(columns="Subject").to_csv(tmp_path / "each" / f"{name}.csv", index=False)
    on_disk = [
        tmp_path / name for name in ("a.xlsx", "b.parquet", "indexed.csv", "each", "each/*.csv")
    ]
    for source in [
        *on_disk,
        LONG,
        WIDE,
        LONG.set_index(["Subject", "Date"]),
        polars.from_pandas(LONG),
    ]:
        assert_sample(sm.read_paths(source))


def test_one_row_per_subject_with_times_across():
    assert_sample(read(WIDE.T.to_csv()))


def test_the_step_clock_counts_distinct_dates():
    paths = sm.read_paths(LONG.drop(index=1), clock="steps")
    assert [t.tolist() for t in paths.times] == [[0, 2], [0, 1, 2]] and paths.core.when(
        2
    ) == "2024-01-16"


def test_what_is_skipped_is_counted():
    with pytest.warns(sm.SdemixWarning):
        paths = read("t,a,b,c\n0,1.5,2,\n1,NA,3,\n2,4,,\n")
    assert [x.tolist() for x in paths.values] == [[1.5, 4], [2, 3]]
    assert mentions(paths.warnings, "Skipped 5 missing values") and mentions(
        paths.warnings, "no values: 'c'"
    )


@pytest.mark.parametrize("rule, kept", [("mean", 3), ("first", 2), ("last", 4)])
def test_repeats_are_merged_on_request(rule, kept):
    paths = read("id,t,x\na,0,1\na,1,2\na,1,4\n", duplicates=rule)
    assert paths.values[0].tolist() == [1, kept] and mentions(paths.warnings, "Merged 1")


@pytest.mark.parametrize(
    "text, message, remedy",
    [
        ("id,date,x\na,01/02/2024,1\na,01/03/2024,2\n", "day or the month", {"dayfirst": True}),
        ('id,t,x\na,0,"1,234"\na,1,"2,345"\n', "thousands", {"decimal": ","}),
        ("id;t;x\na;0;1.234\na;1;2.345\n", "thousands", {"decimal": "."}),
        (
            "id,t,x\n\nP17,3.5,1\nP17,3.5,2\n",
            r"'P17' has two values at time 3.5 \(rows 3 and 4",
            {"duplicates": "mean"},
        ),
        ("id,t,x,y\na,0,1,2\na,1,2,3\n", "could be 'x', 'y'", {"value": "Y"}),
        ("id,t,weight,height\na,0,1,2\na,1,2,3\n", "'weight', 'height'", {"value": "height"}),
        (
            "rat,t,conc\n1,0,.5\n1,1,.7\n2,.2,.9\n2,1.3,.1\n",
            "holds the subject",
            {"subject": "rat"},
        ),
        ("who,age,size\na,0,1\na,1,2\n", "holds the time", {"time": "age"}),
    ],
)
def test_what_is_ambiguous_is_refused_until_the_named_option_settles_it(text, message, remedy):
    with pytest.raises(ValueError, match=message) as error:
        read(text)
    assert f"{next(iter(remedy))}=" in str(error.value) and len(read(text, **remedy).values[0]) >= 1


@pytest.mark.parametrize(
    "text, message",
    [
        ("id,t,x\na,0,1\na,1,oops\n", "'oops' .*subject 'a', row 3"),
        ("id,t,x\na,0,1\na,1,inf\n", "subject 'a' in row 3.*not finite"),
        ("id,t,x\na,0,1\na,,2\n", "no time"),
        ("id,t,x\na,0,1\n,1,2\n", "no subject"),
        ("id,t,x\na,0,1\na,1,2,5\na,2,3\n", "Row 3 .*more cells"),
        ("id,t,x\na,2024-01-30,1\na,2024-02-30,2\n", "'2024-02-30'"),
        ("t,a,a\n0,1.5,2\n1,2,3\n", "repeats 'a'"),
        ("0,1.5,2\n1,2,3\n", "no header"),
        ("a,2024-01-01,1.5\na,2024-01-02,2\n", "no header"),
        ("id,t,x\n", "no rows"),
        ("", "no table"),
    ],
)
def test_faults_are_located(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_stray_byte_in_utf_8_is_located():
    with pytest.raises(ValueError, match="Line 3"):
        sm.read_paths(io.BytesIO("id,t,x\nZoë,0,1\nZoë".encode() + b"\xff,1,2\n"))


def test_time_zones_and_date_objects_are_elapsed_time():
    zoned = read("id,t,x\na,2024-03-30T12:00+01:00,1\na,2024-03-31T13:00+02:00,2\n")
    dated = sm.read_paths(
        pd.DataFrame({"id": 1, "t": [datetime.date(2024, 1, d) for d in (1, 2)], "x": [1, 2]})
    )
    assert zoned.times[0].tolist() == dated.times[0].tolist() == [0, 1] and dated.subjects == (1,)


def test_oversized_and_cut_off_files_are_refused(monkeypatch):
    packed = gzip.compress(b"id,t,x\n" + b"a,1,2\n" * 10_000)
    with pytest.raises(ValueError, match="not a whole"):
        sm.read_paths(io.BytesIO(packed[:-20]))
    monkeypatch.setattr(table, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        sm.read_paths(io.BytesIO(packed))
