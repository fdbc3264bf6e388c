"""The manual's Python runs as written, its commands parse, and its links lead somewhere."""

import functools
import re
import shlex
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import typer
from matplotlib import pyplot

import dengue_jax as dj
from dengue_jax.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


# test_tutorials.py runs those, and compares what they print.
@each([page for page in PAGES if blocks(page, "python") and "tutorial" not in page.name])
@pytest.mark.slow
def test_python_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    reader = types.ModuleType("reader")
    monkeypatch.setitem(sys.modules, "reader", reader)
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), vars(reader))
    pyplot.close("all")


@each(PAGES)
def test_commands_parse_and_links_exist(page):
    commands = typer.main.get_command(app).commands
    for block in blocks(page, "(?:sh|bash)"):
        for line in re.findall(r"^dengue-jax (\w.*)", block.replace("\\\n", " "), re.M):
            name, *words = shlex.split(line.split(" > ")[0], comments=True)
            commands[name].make_context(name, words)
    for link in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists(), link


@each(PAGES)
def test_names_and_flags_in_the_text_exist(page):
    commands = typer.main.get_command(app).commands.values()
    options = [option for command in commands for option in command.params]
    flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
    text = page.read_text(encoding="utf-8")
    # `--slow` is pytest's.
    assert set(re.findall(r"`(--[a-z][a-z-]*)", text)) <= flags | {"--help", "--slow"}
    for name in re.findall(r"`dj\.(\w+(?:\.\w+)*)", text):
        functools.reduce(getattr, name.split("."), dj)


def test_an_r_squared_a_week_ahead_is_given_only_with_its_baseline():
    jakarta = dj.read_cases("jakarta")
    last, counts = jakarta.cases[:-1], jakarta.cases[1:]
    baseline = f"{1 - np.nanmean((counts - last) ** 2) / np.nanvar(counts):.3f}"
    texts = (page.read_text(encoding="utf-8") for page in PAGES)
    paragraphs = [part for text in texts for part in re.split(r"\n\n|\n(?=\|)", text)]
    claims = [x for x in paragraphs if "ahead" in x and re.search(r"(R²|ahead`)\D{1,5}0\.9", x)]
    assert claims and [x for x in claims if baseline not in x] == []
    assert "priors were chosen on Jakarta's years" in (ROOT / "README.md").read_text("utf-8")
