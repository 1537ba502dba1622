"""A group too rare for a sample, and the subjects that only look like one."""

import numpy as np
import pandas as pd
import pytest

import sdemix_jax as sm
from sdemix_jax.base.wording import percent
from sdemix_jax.estimate import chunks
from sdemix_jax.estimate.curves.rare_groups import with_rare_group
from sdemix_jax.estimate.path_source import InMemory

N, TIMES = 12_000, np.arange(10.0)
SAMPLE = np.arange(1000)


def values(kind):
    """The last 60 subjects have the bump, if any do."""
    rng = np.random.default_rng(1)
    x = rng.normal(20, 2, (N, 1)) + rng.normal(1, 0.3, (N, 1)) * TIMES
    noise = rng.standard_t(3, x.shape) if kind == "heavy tails" else rng.normal(size=x.shape)
    x += noise * (rng.lognormal(0, 0.5, (N, 1)) if kind == "uneven noise" else 1)
    x += 30 * (rng.random(x.shape) < 0.003) * (kind == "spikes")
    x[-60:] += 6 * np.exp(-0.5 * (TIMES - 4) ** 2) * (kind == "bump")
    return x


def added(kind):
    data = InMemory(sm.Paths.from_arrays(TIMES, values(kind)))
    return with_rare_group(SAMPLE, data, False, None)[len(SAMPLE) :]


def test_members_that_the_sample_lacks_are_added():
    assert len(found := added("bump")) == 50 and (found >= N - 60).mean() > 0.95


@pytest.mark.parametrize("kind", ["nothing", "heavy tails", "uneven noise", "spikes"])
def test_subjects_that_stray_in_all_ways_are_no_group(kind):
    assert not len(added(kind))


def separation(stats):
    """Of the last 60 from the rest, by Mahalanobis's distance between their raw estimates."""
    raw = stats.core.evidence.estimates()
    gap = raw[-60:].mean(0) - raw[:-60].mean(0)
    return np.sqrt(gap @ np.linalg.solve(np.cov(raw[:-60].T), gap))


@pytest.mark.slow
def test_a_curve_learns_their_shape_in_memory_and_on_dask(monkeypatch):
    dask = pytest.importorskip("dask.dataframe")
    monkeypatch.setattr(chunks, "sample_positions", lambda *_: (SAMPLE, len(TIMES)))
    paths = sm.Paths.from_arrays(TIMES, values("bump"))
    frame = dask.from_pandas(pd.DataFrame(paths.to_frame()), npartitions=3)
    for data in (paths, frame):
        assert separation(sm.statistics(sm.sdes.curve(), data, checks=False)) > 5
    monkeypatch.setattr(chunks, "with_rare_group", lambda index, *_: index)
    assert separation(sm.statistics(sm.sdes.curve(), paths, checks=False)) < 3


def test_a_part_may_lack_a_marker_altogether():
    x = np.stack([values("nothing")[:1300, :6], values("uneven noise")[-1300:, :6]], -1)
    x[:800, :, 1] = np.nan
    short = [each[: 3 if i < 800 else 6] for i, each in enumerate(x)]
    paths = sm.Paths.from_arrays([TIMES[: len(each)] for each in short], short)
    assert len(with_rare_group(np.arange(300, 1300), InMemory(paths), False, None)) == 1000


@pytest.mark.parametrize(
    ("share", "words"), [(0.3, "30%"), (0.005, "0.5%"), (0.9996, "99.96%"), (1.0, "100%")]
)
def test_a_rare_share_is_not_rounded_away(share, words):
    assert percent(share) == words
