import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from sdemix_jax.data.reading.missing_codes import suspect_codes

SCALES = {
    "yes or no": lambda rng: rng.integers(2, size=200),
    "ratings": lambda rng: rng.integers(1, 6, 200),
    "weights": lambda rng: rng.uniform(1, 300, 200).round(1),
}


def table(values, **others):
    columns = {"id": np.arange(200) // 5, "time": np.arange(200) % 5, "value": values}
    return pd.DataFrame(columns | others)


@pytest.mark.parametrize(
    "scale, code",
    [(scale, code) for scale in ("yes or no", "ratings") for code in (9, 99, -9)]
    + [("weights", code) for code in (-999, -99, 999, 9999)],
)
def test_a_usual_code_is_a_value_or_a_gap_only_when_the_user_says(scale, code):
    values = SCALES[scale](np.random.default_rng(0)).astype(float)
    values[17] = code
    with pytest.raises(ValueError, match=f"row 17.*missing={code}.*measured={code}"):
        sm.read_paths(table(values))
    assert sm.read_paths(table(values), missing=code).lengths.sum() == 199
    assert sm.read_paths(table(values), measured=code).values[3][2] == code


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.poisson(rng.uniform(0.3, 6), 500),
        lambda rng: rng.negative_binomial(0.7, rng.uniform(0.05, 0.7), 500),
        lambda rng: rng.integers(1, 10, 200),
        lambda rng: rng.normal(0, rng.uniform(2, 40), 300).round(),
    ],
)
def test_true_values_are_hardly_ever_taken_for_codes(draw):
    samples = (draw(np.random.default_rng(seed)).astype(float) for seed in range(1000))
    assert sum(len(suspect_codes(*np.unique(x, return_counts=True))) > 0 for x in samples) <= 5


def test_codes_in_times_and_covariates_are_refused_too():
    values, ages = np.arange(200.0), np.repeat(np.r_[-999, 41:80], 5)
    with pytest.raises(ValueError, match="The time is 99"):
        sm.read_paths(table(values).replace({"time": {4: 99}}))
    with pytest.raises(ValueError, match="covariate 'age' is -999"):
        sm.read_paths(table(values, age=ages), covariates="age")
    paths = sm.read_paths(table(values, age=ages), covariates="age", missing=[-999, 50])
    assert paths.covariates["age"].isna().tolist() == [True] + [False] * 39


def test_a_mistyped_number_does_not_make_categories_of_a_covariate():
    frame = table(np.arange(200.0), age=np.repeat(["3o", *map(str, np.arange(39) % 12 + 25)], 5))
    with pytest.raises(ValueError, match=r"'3o' \(subject '0', row 0.*categories='age'"):
        sm.read_paths(frame, covariates="age")
    assert sm.read_paths(frame, covariates="age", missing="3o").covariates["age"].dtype == float
    assert sm.read_paths(frame, categories="age").covariates["age"].nunique() == 13
    arms = np.repeat(["placebo", "10", "20", "40"], 50)
    assert sm.read_paths(table(np.arange(200.0), arm=arms), covariates="arm").covariates is not None


@pytest.mark.parametrize("scale", [range(95, 100), (0, 3, 6, 9), (1, 3, 5, 7, 9), (0, 1, 3, 9)])
def test_a_scale_that_reaches_a_code_is_read(scale):
    assert sm.read_paths(table(np.resize(scale, 200))).lengths.sum() == 200


def test_several_codes_are_named_together_and_stay_values_in_other_columns():
    values = np.r_[-999, -998, 9, np.arange(197) % 5]
    with pytest.raises(ValueError, match=r"missing=\[-999, -998, 9\]"):
        sm.read_paths(table(values))
    frame = table(values, school=np.arange(200) // 5 % 5 + 5)
    paths = sm.read_paths(frame, missing=[-999, -998, 9], covariates="school")
    assert paths.covariates["school"].notna().all()
