"""Each page's `sh` and `python` blocks run, in order, in a folder that holds the examples."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from linewalker_tools.cli import app
from peers import LIMIT_S, ROOT, linewalker

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_the_commands_run(tmp_path, page):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, text in blocks(page):
        if re.fullmatch(r"(linewalker [\w ./-]+\n)+", text):
            for line in text.splitlines():  # no shell is needed, and this way is quicker
                done = linewalker(*line.split()[1:], cwd=tmp_path)
                assert done.returncode == 0, line + done.stderr[-2000:]
            continue
        command = ["sh", "-ec", text] if language == "sh" else [sys.executable, "-c", text]
        keys = {"cwd": tmp_path, "env": {**os.environ, "PATH": path}, "timeout": LIMIT_S}
        done = subprocess.run(command, capture_output=True, text=True, **keys)
        assert done.returncode == 0, text + done.stderr[-2000:]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_options_and_examples_that_are_named_exist(page):
    text = page.read_text()
    for words in map(str.split, re.findall(r"(?:^|[`$] ?)linewalker ([a-z][^`\n|#]*)", text, re.M)):
        command = get_command(app)
        while hasattr(command, "commands") and words:
            command = command.commands[words.pop(0)]
        known = {flag for parameter in command.params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known, words
    for name in re.findall(r"\b(?:examples|tests)/[\w./-]*\w(?![\w./-]*\*)", text):
        assert (ROOT / name).exists(), name
