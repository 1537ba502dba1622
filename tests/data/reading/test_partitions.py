"""A Dask DataFrame is read by the same rules as a table in memory."""

import json

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from sdemix_jax.data.covariate_columns import read_to_adjust
from sdemix_jax.data.reading.columns import Request
from sdemix_jax.data.reading.files import read_table
from sdemix_jax.estimate.dask_paths import Partitioned


def assert_read_alike(frame, partitions=3):
    plain = sm.read_paths(frame)
    data = Partitioned(dask.dataframe.from_pandas(frame, partitions, sort=False), whole=True)
    data.keep(None)
    spread = data.paths
    pd.testing.assert_frame_equal(spread.to_frame(), plain.to_frame())
    assert spread.core.day_zero == plain.core.day_zero
    assert {note.kind for note in spread.warnings} == {note.kind for note in plain.warnings}
    return spread


def test_every_long_sample_is_read_alike(shared):
    cases, compared = json.loads((shared / "files/expected.json").read_text(encoding="utf-8")), []
    for name, case in cases.items():
        if (file := shared / "files" / name).is_dir():
            continue
        frame, options = (
            read_table(file, Request().is_header, None, None, None).frame,
            case["options"],
        )
        said = sm.read_paths(file, **options).core.read_as[0]
        if frame.columns.nlevels > 1 or "gives the subjects by column" not in said:
            continue
        # What is an option in memory is a step of the user's own on Dask.
        for column, wanted in options.get("where", {}).items():
            frame = frame[frame[column] == wanted]
        frame = frame.mask(frame.isin(list(map(str, options.get("missing", ())))), "")
        frame = frame.rename(columns={options.get("value"): "value"})
        found = assert_read_alike(frame.reset_index(drop=True).map(str)).to_frame()
        np.testing.assert_allclose(found[["time", "value"]], [p[1:] for p in case["points"]])
        compared.append(name)
    assert len(compared) >= 10, compared


BASE = pd.DataFrame({"id": np.repeat([1, 2, 3], 4), "time": [0, 1, 2, 4] * 3, "x": np.arange(12.0)})
DATES = pd.Timestamp("2020-01-30") + pd.to_timedelta(BASE["time"] + 5 * BASE["id"] - 5, "D")


@pytest.mark.parametrize(
    "frame, points",
    [
        (BASE.assign(EVID=[1, 0, 0, 0] * 3, x=[0, 1, 2, 3] * 3), 9),
        (BASE.rename(columns={"id": "track"}).replace({"track": {2: -1}}), 8),
        (BASE.assign(time=DATES.dt.strftime("%Y%m%d").astype(int)), 12),
        (BASE.assign(time=DATES.dt.strftime("%d/%m/%Y")), 12),  # Only the first part settles it.
        (BASE.assign(time=DATES.dt.tz_localize("Asia/Tokyo")), 12),
        (BASE.assign(time=pd.to_timedelta(BASE["time"], "h")), 12),
        (BASE.assign(time=["22:00", "23:00", "00:30", "01:00"] * 3), 12),
        (BASE.assign(time=[20200101] * 1 + [1, 2, 3] + [*range(20200101, 20200109)]), 12),
        (
            BASE.assign(
                time=["20:00", "21:00", "22:00", "23:00"] + ["22:00", "23:00", "00:30", "01:00"] * 2
            ),
            12,
        ),
        (
            BASE.assign(
                time=["1 Dec", "2 Dec", "3 Dec", "4 Dec"]
                + ["30 Dec", "31 Dec", "1 Jan", "2 Jan"] * 2
            ),
            12,
        ),
        (BASE.assign(x=[*"12345678", "2,5", "1,234", "3", "4"]), 12),
        (
            BASE.rename(columns={"x": "size"})[["id", "size", "time"]].assign(
                size=[*range(11), 50]
            ),
            12,
        ),
        (BASE.set_index("id", drop=False), 12),
        (BASE.assign(x=["1,5", "2", "NA", "-9,5"] * 3), 9),
    ],
)
def test_flags_tracks_dates_and_decimals_are_read_alike(frame, points):
    assert assert_read_alike(frame).lengths.sum() == points


def test_empty_partitions_do_no_harm_and_a_fault_names_its_place():
    frame = dask.dataframe.from_pandas(BASE, 3)
    assert Partitioned(frame[frame["id"] == 2], False).paths.subjects == (2,)
    for cell, message in (
        ("oops", "'oops' .*row 1 of partition 2"),
        ("<1", "cannot mark censored"),
    ):
        broken = BASE.assign(x=[*"123456789", cell, "1", "2"])
        with pytest.raises(ValueError, match=message):
            Partitioned(dask.dataframe.from_pandas(broken, 3), False)


DESCRIBED = BASE.assign(
    arm=["b"] * 4 + [None, "7", None, None] + ["7"] * 4,  # One part holds only what looks a number.
    dose=[1.0, np.nan, 2, 2] * 3,
    end=[np.nan] * 3 + [5] + [4] * 4 + [9] * 4,
    cause=np.repeat(["death", "moved", "moved"], 4),
)
ASKED = {"varying": ("arm", "dose"), "event": ("end", "cause")}


def described(frame, partitions=3):
    spread = dask.dataframe.from_pandas(frame, partitions, sort=False)
    data = Partitioned(spread, True, Request(**ASKED, event_codes=("death",)))
    data.keep(None)
    return data.paths


def as_dates(days, form):
    return (pd.Timestamp("2020-01-09") + pd.to_timedelta(days, "D")).dt.strftime(form)


@pytest.mark.parametrize("partitions", [1, 3, 5])
@pytest.mark.parametrize(
    "frame",
    [
        DESCRIBED,
        DESCRIBED.sample(frac=1, random_state=0),
        DESCRIBED.assign(x=DESCRIBED["x"].mask(BASE.index.isin([3, 5]))),  # They describe only.
        DESCRIBED.assign(**{c: as_dates(DESCRIBED[c], "%d/%m/%Y") for c in ("time", "end")}),
    ],
    ids=["plain", "shuffled", "rows with no value", "dates"],
)
def test_covariates_and_events_are_read_as_in_memory(frame, partitions):
    spread = described(frame, partitions)
    plain = read_to_adjust(frame, ["arm", "dose"], event=("end", "cause", "death"))
    pd.testing.assert_frame_equal(spread.to_frame(), plain.to_frame())
    assert spread.covariates["arm"].tolist() == plain.covariates["arm"].tolist() == ["b", "7", "7"]
    assert {note.kind for note in spread.warnings} == {note.kind for note in plain.warnings}


@pytest.mark.parametrize(
    "change, message",
    [
        ({"arm": np.repeat(["drug", "Drug", "none"], 4)}, "spell each category in one way"),
        ({"arm": pd.Timestamp("2020-01-01")}, "holds dates"),
        ({"end": 3.0}, "before its last point"),
        ({"end": np.arange(12.0) + 4}, "differs between the rows"),
    ],
)
def test_faults_in_covariates_and_events_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        described(DESCRIBED.assign(**change))


def test_a_frames_own_order_of_categories_gives_the_baseline():
    arms = pd.Categorical(np.repeat(["placebo", "drug", "drug"], 4), ["placebo", "drug"])
    found = described(DESCRIBED.assign(arm=arms)).covariates["arm"]
    assert found.cat.categories.tolist() == ["placebo", "drug"]


def test_what_only_all_parts_together_show_is_refused():
    frame = pd.concat(
        [DESCRIBED.assign(id=BASE["id"] + 3 * k) for k in range(4)], ignore_index=True
    )
    frame.loc[frame["id"] == 11, "cause"] = "relapse"

    def read(frame, *codes, **more):
        asked = Request(event=("end", "cause"), event_codes=codes, **more)
        data = Partitioned(dask.dataframe.from_pandas(frame, 4, sort=False), True, asked)
        data.keep(None)
        return data.paths

    assert read(frame, "relapse").core.other_ends == ("death", "moved")
    assert read(frame, "relapse", competing=()).core.other_ends == ()
    for changes, message in (
        ({"cause": frame["cause"].replace("relapse", "relaps")}, "No subject has the status"),
        ({"end": frame["end"].mask(frame["id"] == 11, 99999)}, "'11' ends at time 99999"),
        ({"x": frame["x"].mask(frame["id"] == 11, -999)}, "-999, which lies apart"),
        ({"test": np.repeat(["ALT", "AST"], 24)}, "splits the values into 'ALT', 'AST'"),
        ({"CENS": [1] + [0] * 47}, "cannot mark censored"),
        ({"EVID": [0, 3] + [0] * 46}, "cannot have resets"),
    ):
        with pytest.raises(ValueError, match=message):
            read(frame.assign(**changes), "relapse")
