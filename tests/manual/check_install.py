"""`make test-install`: a wheel, and the last commit, each work from a fresh environment."""

import os
import subprocess
import sys

from tests.manual.examples import ROOT, program


def test_a_wheel_and_a_git_install_run_the_demo_and_the_readme(tmp_path):
    def run(*command):
        environment = os.environ | {"MPLBACKEND": "Agg"}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, check=True
        ).stdout

    run(sys.executable, "-m", "build", "--wheel", "--outdir", "dist", ROOT)
    run(sys.executable, "-m", "venv", "fresh")
    python = tmp_path / "fresh/bin/python"
    for source in (next(tmp_path.glob("dist/*.whl")), f"git+{ROOT.as_uri()}"):
        run(python, "-m", "pip", "install", "--quiet", source)
        assert "form 2 groups" in run(tmp_path / "fresh/bin/sdemix", "demo", "--out", "report")
        assert "form 2 groups" in run(python, "-c", program(ROOT / "README.md"))
        run(python, "-m", "pip", "uninstall", "--quiet", "--yes", "sdemix-jax")
