import csv
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gridhedge.formulations.io.json_codec import to_data
from gridhedge.network import compare, plan, read_results, write_results
from gridhedge.network.study.key_reference import key_reference
from studies import GRID, TURBINE, chain

NASTY = ("<script>console.log(1)</script>", "=1+1", "$x^$")


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    unit = TURBINE | {"name": "@<b>", "buses": ["=1+1"]}
    keys = {"uncertainty": {"model": "robust", "rule": "lifted"}, "name": NASTY[0]}
    keys |= {"compare__models": ["deterministic", "robust"], "solver__gap": 0.01}
    home = np.tile([0.5, 0.9, 0.6], 20).repeat(24)
    folder, grid = tmp_path_factory.mktemp("study"), GRID | {"import_limit_mw": 0.7}
    study = chain(folder, grid, unit, columns={"home": home}, **keys)
    return compare(replace(study, feeder=replace(study.feeder, buses=NASTY)))


@pytest.fixture(scope="module")
def folder(found, tmp_path_factory):
    return write_results(found, tmp_path_factory.mktemp("out"))[0].parent


def test_saved_results_load_back_whole(found, folder):
    loaded = read_results(folder)
    assert to_data(loaded) == to_data(found)
    assert loaded.to_dict() == found.to_dict()
    xi = np.full(24, 0.8)
    assert loaded.entries[1].plan.result.rule(xi) == pytest.approx(
        found.entries[1].plan.result.rule(xi)
    )


def test_results_of_format_1_still_open():
    """The chain of `studies` with a grid alone: 12.25 MWh at 50."""
    old = read_results(Path(__file__).with_name("results_format_1.json"))
    assert (old.result.status, old.result.objective) == ("optimal", pytest.approx(612.5))
    assert old.to_dict()["worst_case"]["costs"]["grid purchases"] == pytest.approx(612.5)


def test_names_stay_text_in_the_tables_and_the_page(folder):
    with (folder / "investments.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file))[1][:2] == ["'@<b>", "bus =1+1"]
    with (folder / "voltages.csv").open(encoding="utf-8-sig") as file:
        assert [row[0] for row in csv.reader(file)][1:4] == [NASTY[0], "'=1+1", NASTY[2]]
    page = (folder / "report.html").read_text("utf-8")
    assert not re.search("<script|<b>[^oa]", page)
    assert "&lt;script&gt;" in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Debian's chromium")
def test_chromium_draws_every_figure_without_an_error_or_a_request(folder, tmp_path):
    """A frame around the page measures it, since the page itself may run no script."""
    (frame := tmp_path / "frame.html").write_text(
        """<iframe src="report.html" width="1200" height="900" onload="
        const own = this.contentWindow, all = [...own.document.querySelectorAll('figure svg')];
        document.title = JSON.stringify([
            all.map(s => [s.getBoundingClientRect().height, s.querySelectorAll('path').length]),
            own.performance.getEntriesByType('resource').length,
        ])"></iframe>"""
    )
    shutil.copy(folder / "report.html", tmp_path)
    flags = "headless no-sandbox disable-gpu disable-background-networking disable-component-update"
    flags += " no-first-run allow-file-access-from-files enable-logging=stderr dump-dom"
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server", frame.as_uri()]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    figures, requests = json.loads(re.search("<title>(.*)</title>", run.stdout)[1])
    assert len(figures) == (folder / "report.html").read_text("utf-8").count("<figure>") >= 6
    assert all(height > 100 and paths > 3 for height, paths in figures)
    assert requests == 0
    assert "CONSOLE" not in run.stderr


def test_a_plan_replaces_earlier_results_but_no_file_of_the_users(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("gridhedge.network.reporting.html.page", lambda _: "page")
    own, out = plan(chain(tmp_path, GRID)), shutil.copytree(folder, tmp_path / "out")
    write_results(own, out)
    assert not (out / "comparison.csv").exists()
    (tmp_path / "costs.csv").write_text("mine")
    with pytest.raises(ValueError, match=r"costs\.csv is not from earlier results"):
        write_results(own, tmp_path)
    assert (tmp_path / "costs.csv").read_text() == "mine"
    assert read_results(tmp_path).result.objective == pytest.approx(612.5)


def test_a_write_that_fails_leaves_the_old_files_whole(found, folder, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    out = shutil.copytree(folder, tmp_path / "out")
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    monkeypatch.setattr("gridhedge.network.reporting.html.page", lambda _: "page")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ValueError, match="No space left"):
        write_results(found.entries[0].plan, out)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 1, "plan": {"stu', "not valid JSON"),
        ('{"format": 2}', "reads format 1"),
        ("[]", "holds no results"),
        ('{"format": 1, "plan": {"study": 3}}', "plan.study is 3"),
        ('{"format": 1, "plan": {"study": "a"}}', "plan is damaged"),
    ],
)
def test_damaged_results_are_refused(tmp_path, text, message):
    (tmp_path / "results.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_results(tmp_path)


def test_the_reference_of_keys_is_that_of_the_schema():
    page = Path(__file__).parents[3] / "docs" / "keys.md"
    assert page.read_text("utf-8") == key_reference(), "run: gridhedge keys > docs/keys.md"
