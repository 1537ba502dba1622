import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm


def test_ragged_paths_survive_a_round_trip_through_a_frame():
    paths = sm.Paths.from_arrays(
        [[0, 1, 3], [5.0], [2, 4]], [[1, 2, 3], [9], [0, -1]], subjects=["007", "NA", "b"]
    )
    frame = paths.to_frame()
    assert list(frame.columns) == ["subject", "time", "value"] and len(frame) == 6
    pd.testing.assert_frame_equal(sm.Paths.from_frame(frame).to_frame(), frame)


def test_changing_the_input_later_does_not_change_the_paths():
    values = np.ones((2, 3))
    paths = sm.Paths.from_arrays([0, 1, 2], values)
    values[:] = np.nan
    assert paths.values[1].tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    "times, values, message",
    [
        ([0, 1, 2], [[0, 1, 2], [0, np.nan, 1]], "Subject 1 .*not finite"),
        ([[0, 1], [0, 1, 1]], [[0, 1], [0, 1, 2]], "Subject 1 has two values at time 1"),
        ([0, 2, 1], [[0, 1, 2]], "Subject 0 .*Sort"),
        ([0, 1, 2], np.zeros((3, 2)), "3 times and 2 values"),
        ([0, 1], [1.0, 2.0], "one row for each subject"),
        ([[0, 1]], np.zeros((2, 2)), "1 rows, but there are 2"),
        ([0, 1], [["a", "b"]], "real numbers"),
        ([0, 1], [], "one row for each subject"),
    ],
)
def test_bad_arrays_are_named(times, values, message):
    with pytest.raises(ValueError, match=message):
        sm.Paths.from_arrays(times, values)
