"""The stored measurements as Markdown, and as the work–precision plot."""

from pathlib import Path
from typing import Any

from benchmarks.measuring import Line
from benchmarks.rows import DISTRICTS
from dengue_jax.plots.style import COLOURS, GREY, new_figure, save_figure
from dengue_jax.storage.files import write_text

_START, _END = "<!-- results start -->", "<!-- results end -->"
_COLUMNS = (
    *("model", "method", "result", "compile", "error"),
    *("our speed-up", "counting compilation", "target", "setting"),
)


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
    lines = [Line(**fields) for fields in entry["lines"] if not fields["curve"]]
    peers = [line for line in lines if line.ratio is not None]
    strongest = min(peers, key=lambda line: line.ratio) if len(peers) > 1 else None
    if model == DISTRICTS:  # Its lines are several races, each with only its strongest peer.
        strongest = None
    rows = [
        [
            f"**{line.method}** (strongest peer)" if line is strongest else line.method,
            _result(line),
            "" if line.compile is None else f"{max(line.compile, 0):.1f} s",
            "" if line.error is None else f"{line.error:.0e}",
            _ratio(line, line.ratio),
            _ratio(line, line.cold_ratio),
            _verdict(line),
            line.note,
        ]
        for line in lines
    ]
    if entry["failure"]:
        rows.append(["**did not finish**", *[""] * 6, entry["failure"].replace("|", "/")])
    return [["" if i else f"`{model}`", *row] for i, row in enumerate(rows)]


def _result(line: Line) -> str:
    if line.value is None:
        return ""
    return _seconds(line.value) if line.unit == "s" else _amount(line.value, line.unit)


def _ratio(line: Line, ratio: float | None) -> str:
    doubt = "over " if line.stopped else "roughly " if line.unconverged else ""
    return "" if ratio is None else f"{doubt}{_rounded(ratio)}×"


def _verdict(line: Line) -> str:
    if line.at_least is not None and line.ratio is not None:
        target, met = f"≥ {line.at_least:.2g}×", line.ratio >= line.at_least
    elif line.at_most is not None:
        target, met = f"≤ {_amount(line.at_most, line.unit)}", line.value <= line.at_most
    else:
        return ""
    if line.unconverged or (line.stopped and not met):
        return f"{target}: not shown"
    return f"{target}: {'met' if met else '**missed**'}"


def _amount(value: float, unit: str) -> str:
    return f"{_rounded(value)}{'' if unit == '×' else ' '}{unit}"


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _seconds(value: float) -> str:
    size, unit = (1e-6, "µs") if value < 1e-3 else (1e-3, "ms") if value < 1 else (1, "s")
    return f"{_rounded(value / size)} {unit}"


def draw_work_precision(rows: list[dict[str, dict]], path: Path) -> None:
    curves: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for model, entry in (item for row in rows for item in row.items()):
        for line in (line for line in entry["lines"] if line["error"]):
            points = curves.setdefault(model, {}).setdefault(line["method"], [])
            points.append((line["error"], line["value"]))
    if not curves:
        return
    figure, axes = new_figure(1, len(curves), (11, 4.6), sharey=True)
    methods = dict.fromkeys(method for by_method in curves.values() for method in by_method)
    styles = dict(zip(methods, zip((*COLOURS, GREY), "osD^vPX*", strict=True), strict=False))
    handles = {}
    for ax, (model, by_method) in zip(axes, curves.items(), strict=True):
        for method, (colour, marker) in styles.items():
            if method in by_method:
                errors, seconds = zip(*sorted(by_method[method]), strict=True)
                (handles[method],) = ax.loglog(errors, seconds, color=colour, marker=marker, ms=5)
        ax.set(title=model, xlabel="Greatest relative error")
    axes[0].set_ylabel("Time for one solve (s)")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    save_figure(figure, path)
