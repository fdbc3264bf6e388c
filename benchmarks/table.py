"""The stored measurements as Markdown, and as the work–precision plot."""

from pathlib import Path
from typing import Any

from benchmarks.measuring import Line
from dengue_jax.plots.style import COLOURS, new_figure, save_figure
from dengue_jax.storage.files import write_text

_START, _END = "<!-- results start -->", "<!-- results end -->"
_COLUMNS = ("model", "method", "result", "compile", "error", "our speed-up", "target", "setting")


def markdown(results: dict[str, Any], titles: dict[str, str]) -> str:
    machines = sorted({entry["machine"] for row in results.values() for entry in row.values()})
    parts = [f"Measured on {machine}." for machine in machines]
    for row in (row for row in titles if row in results):
        cells = [c for model, entry in results[row].items() for c in _rows(model, entry)]
        used = [i for i in range(len(_COLUMNS)) if any(line[i] for line in cells)]
        lines = ([c[i] for i in used] for c in (_COLUMNS, ["---"] * len(_COLUMNS), *cells))
        parts += [f"### {titles[row]}", "\n".join(f"| {' | '.join(line)} |" for line in lines)]
    return "\n\n".join(parts)


def write_page(page: Path, text: str) -> None:
    before, _, rest = page.read_text(encoding="utf-8").partition(_START)
    write_text(page, f"{before}{_START}\n\n{text}\n\n{_END}{rest.partition(_END)[2]}")


def _rows(model: str, entry: dict[str, Any]) -> list[list[str]]:
    rows = [
        [
            line.method,
            _seconds(line.value) if line.unit == "s" else _amount(line.value, line.unit),
            "" if line.compile is None else f"{max(line.compile, 0):.1f} s",
            "" if line.error is None else f"{line.error:.0e}",
            "" if line.ratio is None else f"{'over ' * line.stopped}{_rounded(line.ratio)}×",
            _verdict(line),
            line.note,
        ]
        for line in (Line(**fields) for fields in entry["lines"])
        if not line.curve
    ]
    if entry["failure"]:
        rows.append(["**did not finish**", *[""] * 5, entry["failure"].replace("|", "/")])
    return [["" if i else f"`{model}`", *row] for i, row in enumerate(rows)]


def _verdict(line: Line) -> str:
    if line.at_least is not None and line.ratio is not None:
        target, met = f"≥ {line.at_least:.2g}×", line.ratio >= line.at_least
    elif line.at_most is not None:
        target, met = f"≤ {_amount(line.at_most, line.unit)}", line.value <= line.at_most
    else:
        return ""
    return f"{target}: {'met' if met else 'not shown' if line.stopped else '**missed**'}"


def _amount(value: float, unit: str) -> str:
    return f"{_rounded(value)}{'' if unit == '×' else ' '}{unit}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _seconds(value: float) -> str:
    size, unit = (1e-6, "µs") if value < 1e-3 else (1e-3, "ms") if value < 1 else (1, "s")
    return f"{_rounded(value / size)} {unit}"


def draw_work_precision(solves: dict[str, Any], path: Path) -> None:
    figure, axes = new_figure(1, len(solves), (11, 4.4), sharey=True)
    methods = list(
        dict.fromkeys(f["method"] for e in solves.values() for f in e["lines"] if f["error"])
    )
    handles = {}
    for ax, (model, entry) in zip(axes, solves.items(), strict=True):
        for method, colour, marker in zip(methods, COLOURS, "osD^vPX", strict=False):
            points = [(f["error"], f["value"]) for f in entry["lines"] if f["method"] == method]
            if points:
                errors, seconds = zip(*sorted(points), strict=True)
                (handles[method],) = ax.loglog(errors, seconds, color=colour, marker=marker, ms=5)
        ax.set(title=model, xlabel="Greatest relative error")
    axes[0].set_ylabel("Time for one solve (s)")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=6, frameon=False)
    save_figure(figure, path)
