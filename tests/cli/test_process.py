"""The command in a process of its own: what it loads, and its cache."""

import os
import stat
import subprocess
import sys

import pytest

from sdemix_jax.cli import cache

posix = pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is set as on Linux")


def run(home, *arguments, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "SDEMIX_"))}
    environment |= {"XDG_CACHE_HOME": str(home), **variables}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )


@pytest.mark.parametrize(
    "flags, unloaded",
    [
        ("--help", "numpy"),
        ("fit x --sde nope", "numpy"),
        ("fit x --horizon 3", "numpy"),
        ("fit x", "jax"),
    ],
)
def test_mistakes_are_told_before_anything_heavy_loads(tmp_path, flags, unloaded):
    done = run(tmp_path, "-X", "importtime", "-m", "sdemix_jax", *flags.split())
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in loaded and unloaded not in loaded and done.returncode in (0, 2)


@posix
@pytest.mark.slow
def test_the_cache_is_private_and_changes_no_answer_even_when_damaged(tmp_path):
    demo, root = ("-m", "sdemix_jax", "demo", "--json"), tmp_path / "sdemix-jax"
    first = run(tmp_path, *demo)
    entries = list(root.glob("*/*-cache"))
    assert entries and stat.S_IMODE(root.stat().st_mode) == 0o700 and first.stderr == ""
    cached = run(tmp_path, *demo)
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    damaged = run(tmp_path, *demo)
    assert not list(root.glob("*/*-cache"))
    off = run(tmp_path, *demo, "--no-cache")
    assert not list(root.glob("*/*-cache"))
    assert {(each.stdout, each.stderr) for each in (cached, damaged, off)} == {(first.stdout, "")}


@posix
def test_a_folder_that_others_can_write_or_that_cannot_be_made_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.private_folder().parent == tmp_path / "sdemix-jax"
    (tmp_path / "sdemix-jax").chmod(0o777)
    assert cache.private_folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert cache.private_folder() is None


def test_pruning_keeps_the_newest_entries_within_the_limit(tmp_path):
    (tmp_path / "cpu").mkdir()
    for age in range(5):
        (file := tmp_path / f"cpu/{age}-cache").write_bytes(bytes(100))
        os.utime(file, (1e9 - age, 1e9 - age))
    cache.prune(tmp_path, 250)
    assert sorted(file.name for file in tmp_path.glob("*/*")) == ["0-cache", "1-cache"]
