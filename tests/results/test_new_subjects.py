"""New subjects, whose file need not be laid out like the fitted one."""

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm

WORDS = ["none", "mild", "bad", "severe"]


def visits(n=60):
    rng, subject = np.random.default_rng(0), np.arange(n).repeat(6)
    level = rng.normal(3 * (subject % 2), 0.6)
    return pd.DataFrame(
        {"id": subject, "Day": np.tile(np.arange(6) * 7, n), "a": level, "b": rng.normal(-level)}
    )


@pytest.mark.slow
def test_ordered_categories_are_matched_by_label():
    frame = visits()
    words = np.take(WORDS, frame["a"].round().clip(0, 3).astype(int))

    def read(words, order):
        return sm.read_paths(
            frame[: len(words)].assign(a=pd.Categorical(words, order, True)), value="a"
        )

    stats = sm.statistics(sm.sdes.brownian(0), read(words, WORDS), family="ordinal", random="start")
    fit, ill = sm.fit_mle(stats, 2, starts=4), ["severe", "bad", "severe", "severe"]
    np.testing.assert_allclose(fit.groups(read(ill, WORDS[2:])), fit.groups(read(ill, WORDS)))
    with pytest.raises(ValueError, match="'dire', and the fit has 'none'"):
        fit.groups(read(["dire"], ["dire"]))


def test_times_in_another_unit_are_refused_with_a_remedy_that_works():
    paths = sm.read_paths(visits(), value="a")
    fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(0), paths, random=["start", "drift"]), 1)
    weekly = visits().assign(Day=lambda f: f["Day"] / 7).rename(columns={"Day": "Week"})
    with pytest.raises(ValueError, match="'Week'.*'Day'.*frame_length=7"):
        fit.effects(sm.read_paths(weekly, value="a"))
    again = fit.effects(sm.read_paths(weekly, value="a", frame_length=7))
    np.testing.assert_allclose(again["estimate"], fit.effects()["estimate"], atol=1e-6)


@pytest.mark.parametrize("sde, random", [(sm.sdes.brownian(0), "start"), (sm.sdes.curve(), None)])
def test_markers_are_matched_by_name_and_one_may_be_absent(sde, random):
    frame = visits()
    frame.loc[frame["id"] == 1, "a"] = np.nan
    fit = sm.fit_mle(
        sm.statistics(sde, sm.read_paths(frame, value=["a", "b"]), random=random), 2, starts=4
    )
    one = frame[frame["id"] == 1]
    for value in (["a", "b"], ["b", "a"], "b"):
        new = sm.read_paths(one, value=value)
        np.testing.assert_allclose(fit.groups(new), fit.groups().loc[[1]], atol=0.01)
        assert np.isfinite(fit.predict(new, [40]).to_numpy()).all()
    with pytest.raises(ValueError, match="Every value of 'a' is missing"):
        sm.statistics(sde, sm.read_paths(one, value=["a", "b"]))
