"""The tutorials run as written, print what they show, and draw each figure that they show.

With DENGUE_JAX_REWRITE=1, this writes their output and figures into docs/ instead of comparing.
"""

import os
import re
import shutil
import sys
import types
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[2]
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<figure>[^)]*)\))?",
    re.S | re.M,
)
NUMBER = re.compile(r"(?<![\w.-])(-?\d[\d,]*(?:\.\d+)?)(?![\w-])")


def agrees(printed, shown):
    """Draws differ between machines, so a number may be 15% off, or 2% with over 2 decimals."""
    ours, theirs = (NUMBER.split(" ".join(text.split())) for text in (printed, shown))
    if ours[::2] != theirs[::2]:
        return False
    for found, expected in zip(ours[1::2], theirs[1::2], strict=True):
        allowed = 0.02 if len(expected.partition(".")[2]) > 2 else 0.15
        found, expected = (float(text.replace(",", "")) for text in (found, expected))
        if found != pytest.approx(expected, rel=allowed):
            return False
    return True


def test_only_small_changes_of_numbers_are_allowed():
    shown = "2025-01-05  0.43  1,200 0.854 True"
    assert agrees("2025-01-05 0.45 1,290 0.856 True", shown)
    for old, new in [("05", "06"), ("0.43", "0.53"), ("1,2", "1,5"), ("854", "9"), ("True", "No")]:
        assert not agrees(shown.replace(old, new), shown)


@pytest.mark.slow
@pytest.mark.parametrize("reader", ["analyst", "modeller"])
def test_a_tutorial_gives_what_it_shows(reader, tmp_path, monkeypatch, capsys):
    page, rewrite = ROOT / f"docs/tutorial-{reader}.md", os.environ.get("DENGUE_JAX_REWRITE")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, reader, types.ModuleType(reader))
    monkeypatch.setattr(pyplot, "show", lambda: None)
    pyplot.close("all")

    def run(step):
        exec(compile(step["code"], page.name, "exec"), vars(sys.modules[reader]))
        printed = "".join(f"{line.rstrip()}\n" for line in capsys.readouterr().out.splitlines())
        assert len(pyplot.get_fignums()) == bool(step["figure"]), step["code"]
        if step["figure"]:
            folder = page.parent if rewrite else tmp_path
            (folder / step["figure"]).parent.mkdir(exist_ok=True)
            pyplot.savefig(folder / step["figure"], dpi=110, metadata={"Software": None})
            pyplot.close()
        if not rewrite or step["output"] is None:
            assert agrees(printed, step["output"] or ""), f"{step['code']}\nprints\n{printed}"
            return step[0]
        return step[0].replace(f"```text\n{step['output']}", f"```text\n{printed}")

    text, steps = STEP.subn(run, page.read_text(encoding="utf-8"))
    assert steps == text.count("```python") > 0
    if rewrite:
        page.write_text(text, encoding="utf-8")
