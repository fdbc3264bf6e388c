"""`compare` and `optimize`."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from dengue_jax.cli.model_options import SetOption, parse_settings
from dengue_jax.cli.printing import (
    JsonFlag,
    OutOption,
    print_json,
    print_notes,
    print_table,
    progress_display,
)
from dengue_jax.records import Record
from dengue_jax.storage.files import output_folder

_Spec = Annotated[Path, typer.Argument(metavar="SPEC.toml", help="See docs/interventions.md.")]
_Posterior = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A saved posterior, in place of the spec's.")
]
_Result = TypeVar("_Result")

_EFFECTS = {
    "infections": "infections",
    "infections_averted": "averted",
    "reports": "reports",
    "peak": "peak infected",
    "peak_hospital": "peak in hospital",
}


def compare(
    spec: _Spec,
    out: OutOption = None,
    posterior: _Posterior = None,
    settings: SetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Compare interventions: infections averted, peaks, costs and cost per case averted."""
    from dengue_jax.interventions import comparison

    result = _run(comparison.compare, spec, out, posterior, settings)
    summary = result.summary()
    if out is not None:
        from dengue_jax.report.interventions import write_comparison

        write_comparison(result, out)
    if as_json:
        print_json(summary)
        return
    _print_context(summary)
    _print_scenarios(summary, _EFFECTS)
    print()
    value = {"cost": "cost", "cost_per_case_averted": "per case averted"}
    ranking = {"incremental_cost_per_case": "per further case", "dominated_by": "dominated by"}
    _print_scenarios(summary, value | ranking)
    if any(math.isnan(row["cost"]) for row in summary["scenarios"].values()):
        print("A scenario without a cost changes a parameter that has no price, and is not ranked.")


def optimize(
    spec: _Spec,
    out: OutOption = None,
    posterior: _Posterior = None,
    settings: SetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Find the best time-varying controls, beside no control and the best constant ones."""
    from dengue_jax.interventions.optimal import optimisation

    plan = _run(optimisation.optimize, spec, out, posterior, settings)
    summary = plan.summary()
    if out is not None:
        from dengue_jax.report.interventions import write_plan

        write_plan(plan, out)
    if as_json:
        print_json(summary)
        return
    _print_context(summary)
    rows = zip(*summary["schedule"].values(), strict=True)
    shown: list[tuple[object, ...]] = []
    for row in rows:
        if not shown or shown[-1][-len(plan.controls) :] != row[-len(plan.controls) :]:
            shown.append(row)
    print("The schedule; each row holds until the next:")
    print_table(list(summary["schedule"]), shown)
    constant = (f"{name} = {row['constant']:.4g}" for name, row in summary["controls"].items())
    print(f"\nBest constant: {', '.join(constant)}.")
    if not summary["scenarios"]["best constant"].get("under_cap", True):
        print("No constant control was found that keeps the cap; that one comes closest.")
    print()
    _print_scenarios(summary, {"objective": "objective", "cost": "cost"} | _EFFECTS)
    if fresh := summary["validation"]:
        print(f"\nOn {fresh['draws']} fresh draws, which the search never saw:")
        over = {"share_over_cap": "share over the cap"}
        _print_scenarios(fresh, {"objective": "objective"} | _EFFECTS | over)
    print(
        f"\n{'Converged' if plan.converged else 'NOT converged'} after {plan.iterations} "
        f"iterations, with a gap of {plan.gap:.1e}. The adaptive solver differs on the objective "
        f"by {plan.solver_error:.1e}."
    )


def _run(
    function: Callable[..., _Result],
    spec: Path,
    out: Path | None,
    posterior: Path | None,
    settings: list[str] | None,
) -> _Result:
    from dengue_jax.interventions.specs import arguments_from
    from dengue_jax.loading import load

    arguments = arguments_from(spec, function, load, posterior, parse_settings(settings))
    if out is not None:
        output_folder(out)
    with progress_display() as progress:
        return function(**arguments, progress=progress)


def _print_context(summary: Record) -> None:
    period = f"for {summary['until']:g} {summary['time_unit']}s"
    if summary["start_date"]:
        period = f"from {summary['start_date']} to {summary['until_date']}"
    print(f"Model {summary['model']}, {period}.")
    if summary["draws"]:
        print(f"Means of {summary['draws']} posterior draws, with 90% credible intervals.")
    if summary["drifts"]:
        print("Transmission drifts in each draw, and in the same way in every scenario.")
    if summary["cost_unit"]:
        print(f"Costs are in {summary['cost_unit']}.")
    for note in summary["notes"]:
        if note not in summary["caveats"]:
            print(f"From the calibration: {note}")
    print_notes(summary["caveats"])
    print()


def _print_scenarios(summary: Record, headings: dict[str, str]) -> None:
    scenarios = summary["scenarios"]
    columns = [column for column in headings if column in next(iter(scenarios.values()))]
    rows = [[name, *(_cell(row, c) for c in columns)] for name, row in scenarios.items()]
    print_table(["scenario", *(headings[column] for column in columns)], rows)


def _cell(row: Record, column: str) -> str:
    if isinstance(row[column], str):
        return row[column]
    value: float = row[column]
    text, low, high = (_number(row.get(column + end, value)) for end in ("", "_low", "_high"))
    return text if low == high == text else f"{text} ({low} to {high})"


def _number(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


COMMANDS = (compare, optimize)
