"""The manual's examples run as written: its Python blocks, and its commands behind `$ `.

A block with a title is saved as that file.
"""

import re
import shlex
from pathlib import Path

import pytest

from gridhedge.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
