import ast
import subprocess
import sys
from pathlib import Path

import sdemix_jax as sm

LAYERS = ["data", "mixture", "sde", "inference", "fits", "plots"]


def test_importing_changes_no_setting_and_prints_nothing():
    program = (
        "import os, jax, numpy, pandas; before = dict(jax.config.values), dict(os.environ)\n"
        "import sdemix_jax, sys\n"
        "assert before == (dict(jax.config.values), dict(os.environ))\n"
        "assert not {'arviz', 'matplotlib', 'numpyro'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_fitting_leaves_the_users_precision_alone(fits):
    import jax

    assert not jax.config.jax_enable_x64 and fits["mle"].mixture.means.dtype == "float64"


def test_imports_run_one_way():
    root = Path(sm.__file__).parent
    for rank, layer in enumerate(LAYERS):
        allowed = set(LAYERS[:rank]) - ({"sde"} if layer == "inference" else set())
        for file in (root / layer).rglob("*.py"):
            depth = len(file.relative_to(root).parts)
            for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert node.module.split(".")[0] in allowed, (
                        f"{file.name} imports {node.module}"
                    )
