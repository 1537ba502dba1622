"""`make test-docs`: the manual, the notebooks and the worked models all run."""

import inspect
import os
import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import sdemix_jax as sm
from sdemix_jax.cli import flags
from tests.manual.examples import ROOT, program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(*arguments, cwd=ROOT):
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if program(page)], ids=lambda page: page.name
)
def test_a_pages_examples_run(page, tmp_path):
    run("-c", program(page), cwd=tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere_and_its_commands_parse(page):
    text = page.read_text(encoding="utf-8")
    assert [
        link
        for link in re.findall(r"\]\((?!http|#)([^)#]+)", text)
        if not (page.parent / link).exists()
    ] == []
    for command in re.findall(r"^sdemix (.*?)(?: +[#|].*)?$", text, re.M):
        flags.parser().parse_args(command.split())


def test_the_reference_lists_every_public_name_and_argument():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    public = {
        name: getattr(module, name)
        for module in (sm, sm.sdes, sm.theory, sm.plots)
        for name in module.__all__
    }
    for name, thing in public.items():
        assert name in text
        if inspect.isfunction(thing):
            line = next(
                line for line in text.splitlines() if re.search(rf"^\| `(\w+\.)?{name}\(", line)
            )
            assert [
                given for given in inspect.signature(thing).parameters if given not in line
            ] == [], name


@pytest.mark.parametrize(
    "file", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda file: file.name
)
def test_a_notebook_runs_and_is_stored_with_its_plots(file, tmp_path):
    notebook = nbformat.read(file, 4)
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()


def test_the_models_that_need_no_data():
    assert "most probably 2 components" in run("models/paper_studies.py", "3")
    slope = next(
        line for line in run("models/covariate_weights.py").splitlines()[1:] if "slope" in line
    ).split()
    assert abs(float(slope[1]) - 1.5) < 3 * float(slope[2]) < 1


def test_the_stock_analysis(shared):
    first = next(
        line
        for line in run("models/nse_ckls.py", shared / "data/nse15.csv").splitlines()
        if line.startswith("1 ")
    )
    assert float(first.split()[1]) == pytest.approx(0.95, abs=0.02)


def test_the_two_markers_of_the_liver(shared):
    printed = run("models/liver_competing_ends.py", shared / "data/panels/liver.csv")
    assert "association_albumin[transplant]" in printed and "risk of transplant" in printed


def test_the_crack_analysis(shared):
    printed = run("models/crack_failures.py", shared / "data/panels/cracks.csv")
    assert "of 12 failures" in printed and "9 of 9 survivors" in printed


def test_the_theophylline_analysis_is_near_nlmes(shared):
    printed = run("models/theophylline_absorption.py", shared / "data/panels/theophylline.csv")
    rows = [line.split() for line in printed.splitlines()[1:6]]
    assert [float(row[1]) for row in rows] == pytest.approx(
        [float(row[2]) for row in rows], abs=0.08
    )


def test_warfarin_is_cleared_as_published_and_lowers_the_activity(shared):
    lines = run("models/warfarin_response.py", shared / "data/doses/warfarin.csv").splitlines()
    clearance, potency = (
        next(line.split()[-3:] for line in lines if f" {name} " in line)
        for name in ("clearance", "potency")
    )
    assert float(clearance[0]) == pytest.approx(0.134, rel=0.1) and float(potency[1]) > 0


@pytest.mark.parametrize(
    "model, data, row",
    [("soybean_logistic", "soybean", "year=1989"), ("liver_markers", "liver", "status=dead")],
)
def test_the_models_that_relate_covariates(shared, model, data, row):
    assert row in run(f"models/{model}.py", shared / f"data/panels/{data}.csv")


def test_the_neuron_analysis(shared):
    printed = run("models/neuron_ou.py", shared / "data/neuron.csv.gz")
    assert "0.01366" in printed and "correlation of -1" in printed and "BIC chooses" in printed


def test_a_rising_bilirubin_is_the_greater_risk(shared):
    printed = run("models/liver_risk.py", shared / "data/panels/liver.csv")
    steady, rising = (float(line.split()[1]) for line in printed.splitlines()[-2:])
    assert 0.01 < steady < rising / 3 < 0.2
