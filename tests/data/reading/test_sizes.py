"""Exposures, trials, and limits by marker."""

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from sdemix_jax.data.subsets import take

COUNTS = pd.DataFrame(
    {"subject": list("aabb"), "time": [1, 0, 0, 1], "value": [3, 0, 2, 5], "n": [4, 0, 2, 6]}
)


@pytest.mark.parametrize("word", ["exposure", "trials"])
def test_sizes_stay_with_their_points(word):
    paths = sm.read_paths(COUNTS, **{word: "n"})
    assert paths.varying is None and take(paths, [0]).to_frame()[word].tolist() == [0, 4]
    both = sm.read_paths(COUNTS, varying="n", **{word: "n"}).to_frame()
    assert both[word].tolist() == both["n"].tolist() == [0, 4, 2, 6]


@pytest.mark.parametrize(
    "word, cell, told",
    [("exposure", None, "is empty"), ("exposure", -1, "holds -1"), ("trials", 2.5, "holds 2.5")],
)
def test_a_size_that_cannot_be_is_refused_with_its_row(word, cell, told, tmp_path):
    COUNTS.assign(n=[4, 0, 2, cell]).to_csv(tmp_path / "visits.csv", index=False)
    with pytest.raises(ValueError, match=rf"'n' {told}.*row 5 of visits.csv"):
        sm.read_paths(tmp_path / "visits.csv", **{word: "n"})


@pytest.mark.parametrize(
    "values, reading, family, told",
    [
        ([3, 1, 2, 5], {"exposure": "n"}, "poisson", "1 of .*row 3 .*no exposure"),
        ([3, 0, 2, 7], {"trials": "n"}, "binomial", "7 of .*row 5 .*up to the trials"),
        ([3, 0, 2, 101], {}, "beta", "101 of .*row 5 .*from 0 to 100"),
        ([3, 0, 2, 5], {}, "lognormal", "0 of .*row 3 .*above 0"),
        ([3, 0, -2, 5], {}, "hurdle_lognormal", "-2 of .*row 4 .*0 or more"),
        ([3, 0, 2, 5], {}, "binomial", "needs each point's number of trials"),
        ([3, 0, 2, 5], {"exposure": "n"}, None, "the normal family has no place"),
    ],
)
def test_a_value_that_its_family_cannot_have_is_refused(values, reading, family, told, tmp_path):
    COUNTS.assign(value=values).to_csv(tmp_path / "visits.csv", index=False)
    paths = sm.read_paths(tmp_path / "visits.csv", value="value", **reading)
    with pytest.raises(ValueError, match=told):
        sm.statistics(sm.sdes.brownian(sigma=0), paths, family=family)


def test_one_share_above_1_makes_no_percentages_of_the_others():
    values = np.random.default_rng(0).beta(3, 3, (10, 4))
    values[6, 2] = 1.3
    with pytest.raises(ValueError, match="1.3 of subject '6'.*from 0 to 1, and percentages"):
        sm.statistics(sm.sdes.brownian(), sm.Paths.from_arrays(range(4), values), family="beta")


def test_each_marker_has_its_own_limits():
    frame = COUNTS.assign(value=["3", "<1", "2", "5"])
    paths = sm.read_paths(frame, value=["value", "n"], limits={"n": (None, 4)})
    assert paths.core.limits == ((1, -np.inf), (np.inf, 4))
    assert np.concatenate(paths.censored).T.tolist() == [[-1, 0, 0, 0], [0, 1, 0, 1]]
    with pytest.raises(ValueError, match="limits.* names 'm'.*'value', 'n'"):
        sm.read_paths(frame, value=["value", "n"], limits={"m": (None, 4)})
