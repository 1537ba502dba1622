import csv
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import sdemix_jax as sm
from benchmarks.event_designs import DESIGNS
from sdemix_jax import cli
from sdemix_jax.data.subsets import take
from sdemix_jax.saving import output_folder as folder
from tests.cases import AWKWARD_NAMES, mentions

QUICK = ["--sde", "ou", "--rate", "1", "--draws", "600"]


@pytest.fixture(scope="module")
def file(stats, tmp_path_factory):
    file = tmp_path_factory.mktemp("input") / "paths.csv"
    stats.paths.to_frame().to_csv(file, index=False)
    return str(file)


@pytest.fixture(scope="module")
def out(stats, tmp_path_factory):
    """The output for a few subjects, so that the figures name them all."""
    out = tmp_path_factory.mktemp("output")
    take(stats.paths, range(12)).to_frame().to_csv(out / "few.csv", index=False)
    assert cli.main(["fit", str(out / "few.csv"), *QUICK, "--out", str(out)]) == 0
    return out


def result(capsys, *arguments):
    assert cli.main([*arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_the_demo_finds_its_two_groups(capsys):
    found = result(capsys, "demo")
    assert found["answer"][0].startswith("The 100 subjects most probably form 2 groups")
    assert found["group_probabilities"]["2"] >= 0.95 and found["adequate"] is True


@pytest.mark.slow
def test_a_given_number_of_classes_is_reported_beside_the_other_numbers(file, capsys, tmp_path):
    flags = ["--components", "3", "--select-components", "3", "--out", str(tmp_path)]
    found = result(capsys, "fit", file, *QUICK[:4], *flags)
    assert (found["method"], found["groups"], found["probabilities_from"]) == ("mle", 2, "assumed")
    assert mentions(found["answer"], "3 classes are not separate groups")
    assert [row["component"] for row in found["tables"]["classification"]] == [1, 2, 3]
    assert {"icl", "entropy", "smallest_class"} < found["tables"]["selection"][2].keys()
    assert (tmp_path / "methods.txt").read_text(encoding="utf-8").strip() == found["methods"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f'download="{name}.svg"' in page for name in ("classes-1", "classes-3", "class-1"))


def test_a_misfit_is_the_first_thing_said_and_is_warned_of_once(file, capsys):
    found = result(capsys, "fit", file, *QUICK, "--sigma", "0.1")
    assert found["adequate"] is False and found["answer"][0].startswith("The model does not fit")
    assert [text for text in found["warnings"] if "leave out --sigma" in text] == found["warnings"][
        :1
    ]


@pytest.mark.parametrize("method", ["ttmcmc", "nuts", "mle"])
@pytest.mark.slow
def test_each_method_prints_one_json_object_and_writes_its_folder(file, capsys, tmp_path, method):
    found = result(
        capsys,
        "fit",
        file,
        *QUICK[:4],
        "--method",
        method,
        "--max-components",
        "3",
        "--out",
        str(tmp_path),
    )
    assert found["component_probabilities"]["2"] > 0.7 and isinstance(found["warnings"], list)
    assert sm.load(tmp_path / "fit.nc").method == method
    assert "2 groups" in (tmp_path / "report.html").read_text(encoding="utf-8").split("<h2>")[0]


def test_without_an_sde_it_chooses_one_and_says_so(file, capsys):
    found = result(capsys, "fit", file, "--draws", "100")
    assert found["sde"]["name"] == found["tables"]["sde_ranking"][0]["sde"] == "ornstein_uhlenbeck"
    assert found["sde"]["random"] == ["input"] and found["groups"] == 2
    flags = next(line for line in found["answer"] if line.startswith("To repeat it: "))
    again = result(capsys, "fit", file, "--draws", "100", *flags[14:].split(", or in")[0].split())
    assert (again["sde"], again["tables"]["summary"]) == (found["sde"], found["tables"]["summary"])


def test_flags_for_the_effects_leave_the_search_as_it_is(tmp_path, capsys):
    line = sm.Mixture([1], [0.5], [0.04])
    paths = sm.simulate(sm.sdes.brownian(0.3), line, range(8), 0.0, 60, noise=1.0)
    paths.to_frame().to_csv(file := tmp_path / "noisy.csv", index=False)
    found = result(
        capsys, "fit", str(file), "--sdes", "brownian", "--prior-mean", "0", "--draws", "100"
    )
    assert found["sde"]["parameters"]["noise"] == pytest.approx(1.0, rel=0.15)


def test_read_shows_what_was_understood(tmp_path, capsys):
    rows = "".join(
        f"a,{t},{test},{value}\n" for t in (1, 2) for test, value in (("A", t), ("B", -999))
    )
    (tmp_path / "lab.csv").write_text(f"id,day,test,result\n{rows}a,3,A,-999\n")
    assert (
        cli.main(["read", str(tmp_path / "lab.csv"), "--where", "test=A", "--missing", "-999"]) == 0
    )
    printed = capsys.readouterr().out
    assert "the time by 'day'" in printed and "1 subject, 2 points" in printed
    assert "Left out 2 rows" in printed and "Left out 1 value" in printed


def test_checks_reach_the_json_in_terms_of_flags(stats, tmp_path, capsys):
    frame = stats.paths.to_frame()
    frame["value"] += np.random.default_rng(0).normal(0, 0.05, len(frame))
    frame.to_csv(tmp_path / "noisy.csv", index=False)
    command = ["fit", str(tmp_path / "noisy.csv"), *QUICK]
    summed = result(capsys, *command, "--euler")
    assert mentions(summed["warnings"], "measurement noise", "--noise estimate")
    assert result(capsys, *command)["sde"]["parameters"]["noise"] == pytest.approx(0.05, rel=0.05)


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--sde", "cir"], "needs positive values"),
        (["--value", "price"], "Give --value one of"),
        (["--sde", "ou", "--sigma", "-1"], "`sigma`"),
        (["--sde", "brownian", "--gamma", "1"], "--gamma is not a parameter"),
        (["--method", "mle", "--dof", "3"], "--dof cannot be used"),
        (["--sde", "ou", "--dof", "0.5", "--scale", "1"], "improper"),
        (["--sde", "ou", "--dof", "3"], "half of a fixed prior"),
        (["missing.csv"], "missing.csv"),
        (["--sde", "ou", "--ignore", "levels"], "--ignore restricts the search"),
        (["--ignore", "colour"], "--ignore has 'colour'"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(file, capsys, flags, message):
    assert cli.main(["fit", file, *flags, "--json"]) == 2
    printed = capsys.readouterr()
    assert printed.out == "" and message in printed.err and printed.err.count("\n") == 1


def test_no_csv_cell_runs_as_a_formula(out):
    for name in ("memberships.csv", "effects.csv"):
        with open(out / name, encoding="utf-8") as file:
            names = {row[0] for row in csv.reader(file)}
        assert names >= {"'=1+1", *AWKWARD_NAMES} - {"=1+1"} and "=1+1" not in names


@pytest.mark.parametrize("error, code", [(OSError("disk full"), 2), (KeyboardInterrupt(), 130)])
def test_a_failed_run_leaves_earlier_output_whole(out, file, monkeypatch, error, code):
    def fail(*_):
        raise error

    before = {found: found.read_bytes() for found in out.iterdir()}
    monkeypatch.setattr(folder, "write_csv", fail)
    assert cli.main(["fit", file, *QUICK, "--out", str(out)]) == code
    assert {found: found.read_bytes() for found in out.iterdir()} == before


@pytest.mark.parametrize("name", ["groups.csv", "summary.csv", "report.html"])
def test_nothing_of_the_users_is_replaced_and_the_fit_does_not_begin(
    file, tmp_path, capsys, monkeypatch, name
):
    monkeypatch.setattr("sdemix_jax.cli.fitting.analyse", pytest.fail)
    shutil.copy(file, own := tmp_path / name)
    for source, words in ((own, "the input"), (file, "no earlier run")):
        assert cli.main(["fit", str(source), *QUICK, "--out", str(tmp_path)]) == 2
        assert mentions([capsys.readouterr().err], name, words, "--out")
    assert list(tmp_path.iterdir()) == [own] and own.read_bytes() == Path(file).read_bytes()


def test_the_report_loads_cleanly_in_a_browser_and_shows_names_as_text(out):
    from playwright.sync_api import sync_playwright

    chromium = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if chromium is None:
        pytest.skip("no Chromium on PATH")
    problems, requests = [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-quic"]
        ).new_page()
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((out / "report.html").as_uri())
        assert problems == [] and [url for url in requests if not url.startswith("data:")] == [
            page.url
        ]
        assert page.locator("script").count() == 0 and page.locator("figure").count() >= 6
        for selector in ("td", "svg text"):
            assert set(AWKWARD_NAMES) <= set(page.locator(selector).all_text_contents())
        with page.expect_download() as saved:
            page.locator("a[download='effects.svg']").click()
        assert set(AWKWARD_NAMES) <= set(ElementTree.parse(saved.value.path()).getroot().itertext())


@pytest.mark.slow
def test_events_give_survival_and_risks_under_a_chosen_model(capsys, tmp_path):
    design = DESIGNS["Lines"]
    frame = design.cohort(0, 80).paths(design.visits).to_frame()
    frame.assign(event=np.where(frame["event"], "dead", "left")).to_csv(file := tmp_path / "a.csv")
    flags = ["fit", str(file), "--event", "end", "event", "dead", "--draws", "100"]
    found = result(capsys, *flags, "--horizon", "1", "--out", str(tmp_path))
    assert found["sde"]["parameters"]["association"] == pytest.approx(-0.4, abs=0.2)
    assert len(found["tables"]["risk"]) == (~frame.groupby("subject")["event"].first()).sum()
    assert (tmp_path / "survival.csv").exists() and (tmp_path / "risk.csv").exists()
    frame.assign(event="dead").to_csv(file)
    failed = result(capsys, *flags, "--sde", "brownian", "--horizon", "1")
    assert "risk" not in failed["tables"] and "All subjects had the event" in "".join(
        failed["answer"]
    )
    apart = result(capsys, *flags, "--no-joint", "--sdes", "brownian")
    assert "survival" not in apart["tables"] and "--no-joint" in "".join(apart["answer"])
