import io

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm

pytestmark = pytest.mark.filterwarnings("ignore::sdemix_jax.SdemixWarning")


def read(*cells, header="value", **options):
    rows = "".join(f"a,{t},{cell}\n" for t, cell in enumerate(cells))
    return sm.read_paths(io.StringIO(f"subject,time,{header}\n{rows}"), **options)


def seen(paths):
    sides = np.zeros(len(paths.values[0])) if paths.censored is None else paths.censored[0]
    return paths.values[0].tolist(), sides.tolist()


def test_cells_are_censored_at_their_own_number_unless_named_as_missing():
    cells = "<0.05", 1, "> 30", "≤0.1"
    assert seen(read(*cells)) == ([0.05, 1, 30, 0.1], [-1, 0, 1, -1])
    assert seen(read(*cells[:3], missing="<*")) == ([1, 30], [0, 1])


def test_a_value_at_or_beyond_a_limit_is_known_only_to_be_so():
    assert seen(read(0, 2, 3, 9, "BLQ", limits=(2, 8))) == ([2, 2, 3, 8, 2], [-1, -1, 0, 1, -1])


def test_censored_paths_survive_a_frame():
    paths = read("<1", 2, ">3")
    assert seen(sm.Paths.from_frame(paths.to_frame())) == seen(paths)


@pytest.mark.parametrize("words", [("No", "yes", "NO"), ("false", "TRUE", "False"), "nyn"])
def test_yes_and_no_are_1_and_0(words):
    assert seen(read(*words))[0] == [0, 1, 0]


@pytest.mark.parametrize(
    ("order", "expected"),
    [
        (["none", "mild", "severe"], [2, 0, 1]),
        (["<5", "5-10", ">10"], [2, 0, 1]),
        (["1", "4", "9", "NA"], [9, 1, 4]),
        (["low", "refused", "high"], [1, 0]),
    ],
)
def test_ordered_categories_keep_their_order(order, expected):
    value = pd.Categorical(np.take(order, [2, 0, 1]), order, ordered=True)
    frame = pd.DataFrame({"subject": "a", "time": range(3), "value": value})
    assert seen(sm.read_paths(frame, missing="refused"))[0] == expected


def test_repeats_that_are_censored_on_both_sides_have_no_mean():
    with pytest.raises(ValueError, match="row 2.*both sides"):
        sm.read_paths(io.StringIO("id,time,value\na,0,<1\na,0,>9\n"), duplicates="mean")


def test_a_strict_bound_among_whole_numbers_excludes_its_own_number():
    assert seen(read("<5", 5, 7, ">9", 9)) == ([4, 5, 7, 10, 9], [-1, 0, 0, 1, 0])
    assert seen(read("<=5", 5, 7))[0] == [5, 5, 7] and seen(read("<5", 5, 7.5))[0] == [5, 5, 7.5]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (("yes", "no", "maybe"), {}, "'maybe'.*row 4.*neither"),
        (("1,0", "2,7"), {"header": "value,flag", "censored": "flag"}, "'7'.*row 3"),
        ((1, 2), {"limits": 3}, "a lower and an upper"),
    ],
)
def test_what_cannot_be_read_names_its_row(cells, options, message):
    with pytest.raises(ValueError, match=message):
        read(*cells, **options)


def test_a_column_of_marks_is_refused_and_not_ignored_where_times_run_across():
    weeks = {f"week {k}": [1.0 + k, 2.0, 3.0] for k in range(3)}
    frame = pd.DataFrame({"id": list("abc"), "flag": [0, 1, 0]} | weeks)
    with pytest.raises(ValueError, match="no column can say which is censored"):
        sm.read_paths(frame, censored="flag")
