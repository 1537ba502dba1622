"""The line that names the stage of a wait."""

import sys
import threading
import time

import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.base import progress
from sdemix_jax.base.notes import Note, unannounced, warn
from sdemix_jax.base.progress import bars, stage


def printed_until(capsys, words):
    text = ""
    for _ in range(1000):
        if words in (text := text + capsys.readouterr().err):
            break
        time.sleep(0.01)
    return text


def test_a_stage_that_never_reports_is_shown_within_those_around_it(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    words = "reducing (25% of 2,000 subjects): compiling"
    with stage("reducing", "subjects", 2000) as outer:
        outer.update(500)
        with stage("compiling"):
            assert words in printed_until(capsys, words)


def test_an_error_frees_the_line_and_ends_its_thread(capsys):
    with pytest.raises(KeyboardInterrupt), bars(True), stage("first"):
        raise KeyboardInterrupt
    assert not [each for each in threading.enumerate() if "_show" in each.name]
    with bars(True), stage("second"):
        assert "second" in printed_until(capsys, "second")


def test_a_fit_without_progress_prints_nothing(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    paths = sm.Paths.from_arrays(np.arange(5), np.random.default_rng(0).normal(size=(30, 5)))
    capsys.readouterr()
    with unannounced():
        sm.fit(paths, sdes="brownian", tolerance=0.05, progress=False)
    assert not capsys.readouterr().err


def test_a_warning_from_a_stage_points_at_the_users_line():
    with pytest.warns(sm.SdemixWarning) as caught:
        stage("waiting")(warn)(Note("kind", "A problem."))
    assert caught[0].filename == __file__
