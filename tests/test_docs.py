"""The manual's examples run as written: its Python blocks, and its commands behind `$ `.

A block with a title is saved as that file.
"""

import re
import shlex
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
import pytest
from pydantic import Field, create_model

from gridhedge.cli import main
from gridhedge.network import plan, read_study
from gridhedge.network.assets import Connection
from gridhedge.network.study import study

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|console|\w+ title=\S+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if "title=" in language:
            Path(language.partition("=")[2]).write_text(text, "utf-8")
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
        for command in re.findall(r"^\$ gridhedge (.*)", text.replace("\\\n", ""), re.MULTILINE):
            assert main(shlex.split(command, comments=True)) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [p.name for p in PAGES[1:] if f"]({p.relative_to(ROOT).as_posix()})" not in readme] == []


@pytest.mark.parametrize("page", ["architecture.md", "methods.md"])
def test_the_modules_and_names_that_a_page_points_to_exist(page):
    folders = ("src", "kernels", "formulations", "network", "tests")
    files = [file for folder in folders for file in (ROOT / folder).rglob("*.py")]
    paths = "\n".join(f"/{file.relative_to(ROOT).as_posix()}" for file in files) + "\n/site/"
    words = {word for file in files for word in re.findall(r"\w+", file.read_text("utf-8"))}
    spans = re.findall(r"`([\w./]+)`", (ROOT / "docs" / page).read_text("utf-8"))
    places = [span for span in spans if span.endswith((".py", "/"))]
    names = [span for span in spans if re.fullmatch(r"\w+(\.(?!py$|toml$)\w+)*", span)]
    assert [place for place in places if f"/{place}" not in paths] == []
    assert [name for name in names if not {*name.split(".")} <= words | {"VENV"}] == []


def test_the_asset_of_the_architecture_page_is_built(tmp_path, monkeypatch):
    blocks, names = dict(BLOCK.findall((ROOT / "docs/architecture.md").read_text("utf-8"))), {}
    exec(blocks["python"], names)
    kinds = Connection | names["FuelCell"]
    asset = Annotated[kinds, Field(discriminator="kind")]
    extended = create_model("Extended", __base__=study.StudyFile, asset=(list[asset], ...))
    monkeypatch.setattr(study, "StudyFile", extended)
    (tmp_path / "study.toml").write_text(blocks["toml title=study.toml"], "utf-8")
    found = plan(read_study(tmp_path))
    assert found.result.status == "optimal"
    assert [item.place for item in found.investments] == ["bus 18", "bus 33"]


def test_the_tutorials_island_goes_from_one_file_to_a_report(tmp_path):
    """The file has the shape of Ouessant's, with made-up values. Wind at 12 m/s covers all load."""
    text = re.search(
        r"```toml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.DOTALL
    )
    (tmp_path / "study.toml").write_text(text[1], "utf-8")
    times = pd.date_range("2016-01-01", periods=48, freq="h", name="time")
    table = pd.DataFrame({"Load": 600.0, "Ppv1k": 0.0, "Temp": np.arange(48), "Wind": 12.0}, times)
    (tmp_path / "Ouessant_data_2016.csv").write_text(f"A title\n{table.to_csv()}", "utf-8")
    found = plan(read_study(tmp_path))
    assert [(item.asset, item.count) for item in found.investments] == [("wind", 2)]
    assert found.finance.payback_years == pytest.approx(2.1e6 / (0.6 * 8760 * 280))
