import ast
import graphlib
import io
import re
import subprocess
import sys
from pathlib import Path

import sdemix_jax as sm

LAYERS = """base data mixture model marginal estimate inference checks selection results report
saving fitting cli""".split()


def test_importing_changes_no_setting_and_prints_nothing():
    program = (
        "import os, jax, numpy, pandas; before = dict(jax.config.values), dict(os.environ)\n"
        "import sys; from sdemix_jax import fit, fit_mle, fit_nuts, load, theory\n"
        "assert before == (dict(jax.config.values), dict(os.environ))\n"
        "assert not {'arviz', 'matplotlib', 'numpyro'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


def test_fitting_leaves_the_users_precision_alone(fits):
    import jax

    assert not jax.config.jax_enable_x64 and fits["mle"].mixture.means.dtype == "float64"


def modules():
    root = Path(sm.__file__).parent
    return {
        file.relative_to(root).with_suffix("").parts: ast.parse(file.read_text(encoding="utf-8"))
        for file in root.glob("*/**/*.py")
    }


def imports():
    """For each module, those that it imports, inside functions too."""
    trees = modules()
    found = {name: set() for name in trees}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                base = (*name[: -node.level], *(node.module.split(".") if node.module else ()))
                found[name] |= {base, *((*base, alias.name) for alias in node.names)} & set(trees)
                assert not [a.name for a in node.names if re.match("_[^_]", a.name)], name
    return found


def test_imports_run_one_way():
    graph = imports()
    for name, others in graph.items():
        assert [o for o in others if LAYERS.index(o[0]) > LAYERS.index(name[0])] == [], name
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 50


def test_only_their_own_files_know_the_names_of_the_ready_made_sdes():
    for name, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.Dict | ast.Set | ast.Tuple) and name[-1] not in (
                "sdes",
                "catalogue",
            ):
                texts = {n.value for n in ast.walk(node) if isinstance(n, ast.Constant)}
                assert not texts & set(sm.sdes.__all__), name


def test_every_public_name_can_be_imported_and_is_listed():
    assert [name for name in sm.__all__ if getattr(sm, name) is None or name not in dir(sm)] == []


def test_our_own_words_can_be_printed_under_the_usual_code_page_of_windows():
    for name, tree in modules().items():
        docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        is_unprinted = {"reading", "plots", "page", "page_figures", "output_folder"} & set(name)
        for node in ast.walk(tree) if not is_unprinted else ():
            if isinstance(node, ast.Constant) and id(node) not in docstrings:
                assert str(node.value).encode("cp1252", "ignore").decode("cp1252") == str(
                    node.value
                ), name


def test_a_fit_prints_any_name_under_any_code_page(stats, monkeypatch):
    named = sm.Statistics(stats.u, stats.v, subjects=[f"猫{i}" for i in range(len(stats))])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    print(sm.fit_mle(named, 2), flush=True)
    assert rb"\u732b" in written.getvalue()


def test_the_methods_of_inference_see_only_factors():
    used = {o[0] for name, others in imports().items() if name[0] == "inference" for o in others}
    assert used == {"base", "mixture", "inference"}
