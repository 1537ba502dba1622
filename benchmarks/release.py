"""The first release, set up apart from this checkout, so that both can be measured in one run."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from benchmarks.harness import ROOT

COMMIT = "011fe6c"
FOLDER = ROOT / "build" / f"release-{COMMIT}"


def unpack() -> Path:
    if not (FOLDER / "sdemix_jax").is_dir():
        command = ["git", "archive", COMMIT, "sdemix_jax"]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
        tarfile.open(fileobj=io.BytesIO(archive)).extractall(FOLDER, filter="data")
    return FOLDER


def python(root: Path, *arguments: object, **variables: str) -> subprocess.CompletedProcess:
    """Python with the package in `root`, which is FOLDER or ROOT."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=root,
        env=environment | {"PYTHONPATH": str(root)} | variables,
        capture_output=True,
        text=True,
        timeout=3000,
    )


def answer(root: Path, program: str, *arguments: object) -> object:
    """What a program prints as JSON."""
    done = python(root, "-W", "ignore", "-c", program, *arguments)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout)
