"""Helpers are forked, which is safe only before JAX starts. So each test has its own process."""

import subprocess
import sys
import textwrap

import pytest

from sdemix_jax.base.machine import cores

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or cores() < 2, reason="helpers need Linux and two cores"
)
OPENING = """
import os, time
from functools import partial
from sdemix_jax.base.helpers import Job, checkpoint, forked_helpers, helpers, is_helper

def endless():
    while True:
        checkpoint()

def dying():
    return os._exit(1) if is_helper() else "here"

with forked_helpers(lambda: True):
    team = helpers()
    size = len(team)
"""


def run(body):
    """Until all that hold its output have ended, the helpers too."""
    program = OPENING + textwrap.indent(textwrap.dedent(body), "    ")
    return subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)


def passes(body):
    done = run(body)
    assert (done.returncode, done.stderr) == (0, b"")


def test_more_jobs_than_helpers_run_elsewhere_and_keep_their_order():
    passes("""
        jobs = [team.start(Job(partial(pow, k, 2))) for k in range(20)]
        assert list(map(team.result, jobs)) == [k * k for k in range(20)]
        assert team.result(team.start(Job(os.getpid))) != os.getpid()
        assert team.result(team.start(Job(lambda: os.getpid()))) == os.getpid()
        assert len(team) == size
    """)


def test_an_array_keeps_its_layout_both_ways():
    passes("""
        import numpy as np
        a = np.arange(24.0).reshape(2, 3, 4).transpose(1, 2, 0)
        back = team.result(team.start(Job(partial(np.negative, a))))
        assert back.strides == a.strides and (back == -a).all() and back.flags.writeable
    """)


def test_an_error_is_raised_in_the_command():
    done = run("team.result(team.start(Job(partial(int, 'x'))))")
    assert done.returncode == 1 and done.stderr.count(b"invalid literal") == 1


def test_the_work_of_helpers_that_die_is_done_by_the_command():
    passes("""
        assert [team.result(team.start(Job(dying))) for _ in range(6)] == ["here"] * 6
        assert size > 1 and not len(team)
    """)


def test_an_abandoned_job_frees_its_helper_and_spares_the_next():
    passes("""
        for work in (endless, os.getpid):
            jobs = [team.start(Job(work)) for _ in range(size)]
            time.sleep(0.1)
            for job in jobs:
                team.abandon(job)
            jobs = [team.start(Job(checkpoint)) for _ in range(size)]
            while any(job.is_pending for job in jobs):
                team.collect()
            assert [job.returned for job in jobs] == [[None]] * size
    """)


def test_no_helper_outlives_a_command_that_is_killed():
    done = run("team.start(Job(endless)); os.kill(os.getpid(), 9)")
    assert done.returncode == -9 and done.stderr == b""
