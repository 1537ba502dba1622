import time

import jax
import numpy as np
import pytest

from sdemix_jax.base import executables

pytestmark = pytest.mark.skipif(jax.local_device_count() > 1, reason="kept for one device only")
X = np.arange(3, dtype=np.float32)


def run(folder, x, name="double", begun=None):
    """As in a new process: the answer, and whether the function had to be traced."""
    traced = []
    function = executables.kept(name, jax.jit(lambda x: traced.append(1) or 2 * x))
    with executables.kept_in(folder, begun or time.time()):
        return np.asarray(function(x)).tolist(), bool(traced)


def test_a_kept_function_is_traced_once_for_each_name_shape_and_source(tmp_path, monkeypatch):
    assert [run(tmp_path, X), run(tmp_path, X + 1)] == [([0, 2, 4], True), ([2, 4, 6], False)]
    assert run(tmp_path, X[:2]) == ([0, 2], True)
    assert run(tmp_path, X, "other")[1]
    monkeypatch.setattr(executables, "_circumstances", lambda _: "another version")
    assert run(tmp_path, X)[1]


def test_a_damaged_entry_is_replaced_and_a_folder_that_takes_none_does_no_harm(tmp_path):
    run(tmp_path, X)
    (entry,) = tmp_path.iterdir()
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert [run(tmp_path, X), run(tmp_path, X)] == [([0, 2, 4], True), ([0, 2, 4], False)]
    assert run(tmp_path / "absent", X) == ([0, 2, 4], True)


def test_nothing_is_kept_or_used_if_the_sources_changed_since_the_process_began(tmp_path):
    assert run(tmp_path, X, begun=1.0) == ([0, 2, 4], True) and not list(tmp_path.iterdir())
    run(tmp_path, X)
    assert run(tmp_path, X, begun=1.0) == ([0, 2, 4], True)
