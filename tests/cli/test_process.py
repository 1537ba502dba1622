"""The command in a process of its own: what it loads, and its cache."""

import errno
import os
import shutil
import stat
import subprocess
import sys

import numpy as np
import pytest

import sdemix_jax as sm
from sdemix_jax.base import cache_folder as cache
from sdemix_jax.base.folders import write_files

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
def test_the_cache_is_private_and_changes_no_answer_even_when_damaged(tmp_path, simulated):
    simulated.to_frame().to_csv(file := tmp_path / "paths.csv", index=False)
    command = ("-m", "sdemix_jax", "fit", file, "--sde", "ou", "--rate", "1", "--json")
    root = tmp_path / "sdemix-jax"
    first = run(tmp_path, *command)
    entries = list(root.glob("*/*-cache"))
    assert entries and stat.S_IMODE(root.stat().st_mode) == 0o700 and first.stderr == ""
    cached = run(tmp_path, *command)
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    damaged = run(tmp_path, *command)
    assert all(entry.stat().st_size > 100 for entry in root.glob("*/*-cache"))
    shutil.rmtree(root)
    off = run(tmp_path, *command, "--no-cache")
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


@posix
def test_nothing_that_others_could_have_written_is_loaded(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = cache.private_folder()
    for name, mode in (("own-cache", 0o644), ("open-cache", 0o666)):
        (folder / name).touch()
        (folder / name).chmod(mode)
    (folder / "link-cache").symlink_to(folder / "own-cache")
    folder.chmod(0o755)
    assert [file.name for file in cache.private_folder().iterdir()] == ["own-cache"]
    for each in (folder, tmp_path):
        each.chmod(0o777)
        assert cache.private_folder() is None
        each.chmod(0o700)


def write_walks(file):
    walks = np.random.default_rng(0).normal(size=(30, 400)).cumsum(1)
    sm.Paths.from_arrays(np.arange(400), walks).to_frame().to_csv(file, index=False)
    return ["fit", str(file), "--sde", "brownian", "--method", "mle", "--components", "1"]


@posix
@pytest.mark.slow
def test_a_reader_that_stops_early_is_no_error(tmp_path):
    fit = write_walks(tmp_path / "a.csv")
    for arguments in (["read", fit[1]], [*fit, "--no-cache"]):
        unread, pipe = os.pipe()
        os.close(unread)
        command = [sys.executable, "-m", "sdemix_jax", *arguments]
        done = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, text=True)
        os.close(pipe)
        assert done.returncode == 0 and "Broken" not in done.stderr


@posix
@pytest.mark.slow
def test_a_failed_write_is_an_error_that_spares_the_older_file_and_the_answer(tmp_path):
    write_files(out := tmp_path / "out", {"fit.nc": lambda file: file.write_text("older")}, [])
    before = {file: file.read_text() for file in out.iterdir()}
    program = """if True:
        import resource, sys, matplotlib.font_manager, sdemix_jax as sm
        from sdemix_jax import cli
        fit = sm.fit_mle(sm.statistics(sm.sdes.brownian(), sm.read_paths(sys.argv[2])), 1)
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
        try:
            fit.save(sys.argv[-1] + "/fit.nc")
        except OSError as error:
            print(error.errno, error, len(fit.effects()))
        sys.exit(cli.main(sys.argv[1:]))
    """
    done = run(tmp_path, "-c", program, *write_walks(tmp_path / "a.csv"), "--out", str(out))
    assert done.returncode == 2 and f"Could not write {str(out)!r}: File too large" in done.stderr
    assert done.stdout.startswith(f"{errno.EFBIG} Could not write") and "30 subjects" in done.stdout
    assert {file: file.read_text() for file in out.iterdir()} == before


@posix
@pytest.mark.slow
def test_the_number_of_cores_changes_no_answer(tmp_path):
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(60, 7)) * rng.choice([0.5, 2.5], (60, 1))
    paths = sm.Paths.from_arrays(np.arange(7), steps.cumsum(1) + rng.normal(0, 5, (60, 1)))
    paths.to_frame().to_csv(file := tmp_path / "paths.csv", index=False)
    alone = """if True:
        import os, sys
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        from sdemix_jax.cli import program
        sys.exit(program())
    """
    flags = "fit", file, "--draws", "100"
    on_all, on_one = (run(tmp_path, *how, *flags) for how in (["-m", "sdemix_jax"], ["-c", alone]))
    assert "volatility" in on_all.stdout and on_all.returncode == 0
    assert (on_all.stdout, on_all.stderr) == (on_one.stdout, on_one.stderr)
