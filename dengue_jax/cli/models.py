"""`models` and `simulate`."""

import contextlib
import sys
from typing import Annotated

import typer

from dengue_jax.cli.model_options import ModelArgument, SetOption, parse_names, parse_settings
from dengue_jax.cli.printing import JsonFlag, print_json, print_table
from dengue_jax.limits import check_memory
from dengue_jax.storage.files import csv_text


def models(
    model: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="Only this one, and how it is run.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the models with their parameters, units and valid ranges."""
    from dengue_jax.models.catalogue import catalogue

    entries = catalogue(model)
    if as_json:
        print_json({"models": entries})
        return
    for name, entry in entries.items():
        print(f"{name}: {entry['summary']}\nSource: {entry['citation'] or 'not given'}")
        print(f"Time unit: {entry['time_unit']}. Compartments: {', '.join(entry['compartments'])}.")
        for axis, labels in entry.get("strata", {}).items():
            print(f"Strata by {axis}: {', '.join(labels)}.")
        print(f"Flows: {', '.join(entry['flows'])}.")
        for kind, path in entry.get("execution", {}).items():
            print(f"With {kind} steps: {path}")
        columns = ("default", "unit", "range", "meaning")
        rows = [[key, *(row[c] for c in columns)] for key, row in entry["parameters"].items()]
        for row, about in zip(rows, entry["parameters"].values(), strict=True):
            if axes := about.get("axes"):
                row[1] = f"by {' and '.join(axes)}"
        print_table(("parameter", *columns), rows)
        print()


def simulate(
    model: ModelArgument,
    until: Annotated[
        str,
        typer.Option(metavar="TIME", help="The last time, in the model's time unit, or a date."),
    ],
    start: Annotated[
        str | None,
        typer.Option(
            metavar="DATE", help="The date of time 0. Rows and schedules then have dates."
        ),
    ] = None,
    every: Annotated[float, typer.Option(help="The time between rows.")] = 1.0,
    settings: SetOption = None,
    flow: Annotated[
        list[str] | None, typer.Option(help="Add this flow's total since the row before.")
    ] = None,
    step: Annotated[
        float | None, typer.Option(help="A fixed step, not the adaptive solver.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Solve a model, and print a CSV of the time and the compartments."""
    from dengue_jax.models.catalogue import simulation_table
    from dengue_jax.models.registry import configure

    chosen, y0 = configure(model, parse_settings(settings), start=start)
    last: float | str = until
    with contextlib.suppress(ValueError):
        last = float(until)
    table = simulation_table(chosen, y0, last, every, parse_names(flow) or [], step, start)
    if start is not None:
        table = table.astype({"date": str})
    if as_json:
        check_memory(100, {"times in JSON": len(table)}, {"columns": table.shape[1]})
        print_json(table.to_dict("list"))
    else:
        sys.stdout.writelines(csv_text([table]))


COMMANDS = (models, simulate)
