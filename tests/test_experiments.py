"""The experiments take minutes, so this runs the quickest and checks what the others import."""

import ast
import csv
import runpy
import sys
from pathlib import Path

import pytest

import dengue_jax as dj

FOLDER = Path(__file__).parents[1] / "experiments"


@pytest.fixture
def run_all(monkeypatch, tmp_path):
    def run(*arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "path", list(sys.path))
        monkeypatch.setattr(sys, "argv", ["experiments", *arguments])
        runpy.run_path(str(FOLDER / "__main__.py"), run_name="__main__")

    return run


def test_the_awareness_paper_is_remade(run_all, tmp_path):
    run_all("awareness")
    folder = tmp_path / "out" / "experiments" / "awareness"
    rows = list(csv.DictReader((folder / "results.csv").read_text("utf-8").splitlines()))
    assert (rows[0]["paper"], rows[0]["ours"]) == ("3.27", "3.273328")
    disputed = [row["quantity"] for row in rows if row["verdict"] != "agrees"]
    assert disputed == ["r0 without awareness (section IV)"]
    assert len(list(folder.glob("*.png"))) == 2


def test_an_unknown_experiment_is_refused(run_all):
    with pytest.raises(SystemExit, match="2"):
        run_all("malaria")


@pytest.mark.parametrize(
    ("printed", "ours", "expected"),
    [
        ("0.062", 0.0619, "agrees"),
        ("2.99", 2.9969, "agrees"),
        ("-0.027", -0.0278, "agrees"),
        ("25458", 25507.6, "close"),
        ("-0.86", 0.8656, "differs"),
        ("-3.8e-6", -3.84e-5, "differs"),
        ("1", 1.4, "differs"),
        ("0", 0.3, "differs"),
        ("0.5", float("nan"), "differs"),
    ],
)
def test_verdicts(printed, ours, expected):
    assert runpy.run_path(str(FOLDER / "ledger.py"))["verdict"](printed, ours) == expected


@pytest.mark.parametrize("script", sorted(FOLDER.glob("*.py")), ids=lambda path: path.stem)
def test_only_the_public_interface_is_used(script):
    public = {"dj": dj.__all__, "dj.plots": dj.plots.__all__, "dj.models": dj.models.__all__}
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert "dengue_jax." not in ast.unparse(node)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) in public:
            assert node.attr in public[ast.unparse(node.value)]
