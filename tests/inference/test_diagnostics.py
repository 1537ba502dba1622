import subprocess

import numpy as np
import pytest

from sdemix_jax.inference import arviz_bridge, arviz_process

VALUES = np.random.default_rng(0).normal(size=(4, 300)).cumsum(1)


def diagnostics():
    sizes = [arviz_bridge.ess(VALUES, method) for method in ("bulk", "mean")]
    return sizes + [arviz_bridge.r_hat(VALUES, method) for method in ("rank", "split")]


def test_the_diagnostics_are_those_that_arviz_gives_its_users():
    az = arviz_bridge.loaded()
    sizes = [float(az.ess(VALUES, method=method)) for method in ("bulk", "mean")]
    r_hats = [float(az.rhat(VALUES, method=method)) for method in ("rank", "split")]
    assert diagnostics() == pytest.approx(sizes + r_hats)


def test_a_second_process_gives_the_same_and_may_die_or_fail_to_start(monkeypatch):
    expected, started, start = diagnostics(), [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    with arviz_process.diagnosed_apart():
        with monkeypatch.context() as patch:
            patch.setattr(arviz_bridge, "_diagnostics", None)  # So this process cannot answer.
            assert diagnostics() == pytest.approx(expected)
        started[0].kill()
        assert diagnostics() == expected
    with arviz_process.diagnosed_apart():
        assert started[1].poll() is None
    assert started[1].poll() is not None
    monkeypatch.setattr("sys.executable", "no-such-python")
    with arviz_process.diagnosed_apart():
        assert diagnostics() == expected


def test_a_second_process_that_prints_as_it_starts_is_not_waited_for(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("print('Too much is set up here', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    expected = diagnostics()
    with arviz_process.diagnosed_apart():
        assert diagnostics() == expected
