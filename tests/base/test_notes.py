import pickle
import shlex

import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax import cli
from sdemix_jax.base.limits import spelled_limits
from sdemix_jax.base.notes import option
from sdemix_jax.cli import flags
from sdemix_jax.model.random_effects import spelled_random


def test_a_warning_is_a_str_that_knows_its_kind_subjects_and_flags():
    values = np.random.default_rng(0).normal(size=(12, 30)).cumsum(1)
    with pytest.warns(sm.SdemixWarning) as raised:
        stats = sm.statistics(
            sm.sdes.brownian(per_subject=True), sm.Paths.from_arrays(range(30), values)
        )
    for note in (
        stats.warnings[0],
        raised[0].message.args[0],
        pickle.loads(pickle.dumps(stats.warnings[0])),
    ):
        assert isinstance(note, str) and note == f"{note.problem} {note.remedy}"
        assert (note.kind, note.subjects) == ("rough sigma", tuple(range(12)))
        assert "per_subject=False" in note and "--no-per-subject" in note.remedy.shell


def test_the_command_leaves_a_name_that_looks_like_an_option_alone(tmp_path, capsys):
    (tmp_path / "a.csv").write_text("subject,time,value\nvalue=,0,1\nvalue=,0,2\n")
    assert cli.main(["fit", str(tmp_path / "a.csv")]) == 2
    message = capsys.readouterr().err
    assert "Subject 'value=' has two" in message and "--duplicates 'mean'" in message


def test_printed_flags_mean_to_a_shell_what_they_say():
    odd = ["drift_Position X (µm)", "drift_it's $HOME"]
    phrases = spelled_random(odd), option("origin", -1e-5), option("sheet", "a\\b'c")
    typed = " ".join(each.shell for each in (*phrases, spelled_limits((-1e-5, 2.0))))
    args = flags.parser().parse_args(["fit", "a.csv", *shlex.split(typed)])
    assert (args.random, args.origin, args.sheet) == ([odd], -1e-5, "a\\b'c")
    assert args.limits == (-1e-5, 2)
