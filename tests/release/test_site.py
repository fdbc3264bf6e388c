"""The manual builds as a site that needs no network, and leaves out no public name or flag."""

import html
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer

import dengue_jax as dj
from dengue_jax.cli.app import app

ROOT = Path(__file__).parents[2]


def read(path):
    return path.read_text(encoding="utf-8")


def public_names():
    modules = {"dj": dj, "dj.models": dj.models, "dj.plots": dj.plots}
    names = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    pinned = read(Path(__file__).with_name("interface.txt"))
    return (names - modules.keys()) | set(re.findall(r"^a returned (\w+)", pinned, re.M))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs", reason="install the docs extra")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


def test_the_reference_lists_every_public_name():
    rows = "".join(re.findall(r"^\|.*", read(ROOT / "docs/reference.md"), re.M))
    missing = public_names() - set(re.findall(r"`([\w.]+)`", rows))
    assert not missing, "add these to the table in docs/reference.md"


@pytest.mark.slow
def test_every_public_name_is_described_from_its_source(site):
    pages = "".join(map(read, site.glob("reference/*.html")))
    headings = re.findall(r'<h2 id="dengue_jax[^>]*>(.*?)<a ', pages, re.S)
    assert public_names() <= {re.sub(r"<[^>]*>", "", each).split()[0] for each in headings}
    assert 'id="dengue_jax.Posterior.table"' in pages  # Inherited members too.
    assert not re.search(r'id="dengue_jax[\w.]*\._', pages)


@pytest.mark.slow
def test_defaults_are_shown_by_value(site):
    text = re.sub(r"<[^>]*>", "", read(site / "reference/fits-and-posteriors.html"))
    assert "starts: int = 16," in text


@pytest.mark.slow
def test_every_command_has_all_its_flags(site):
    sections = read(site / "commands.html").split('<h2 id="')[1:]
    shown = {section.partition('"')[0]: html.unescape(section) for section in sections}
    for name, command in typer.main.get_command(app).commands.items():
        for flag in (flag for p in command.params for flag in (*p.opts, *p.secondary_opts)):
            assert not flag.startswith("--") or f">{flag}</code>" in shown[name]


@pytest.mark.slow
def test_the_site_loads_only_its_own_files(site):
    loaded = r'<(?:script|img|iframe)[^>]* src="([^"]*)|<link[^>]* href="([^"]*)'
    for page in site.rglob("*.html"):
        if page.name != "404.html":  # Only a server shows it.
            for address in map("".join, re.findall(loaded, read(page))):
                assert (page.parent / address).is_file(), f"{page.name} loads {address}"
    for sheet in site.rglob("*.css"):
        assert not re.search(r"""@import|url\(["']?(https?:)?//""", read(sheet))


def test_the_citation_is_of_this_version():
    version = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["version"]
    assert f"\nversion: {version}\n" in read(ROOT / "CITATION.cff")
