"""`sensitivity`."""

from collections.abc import Iterable
from typing import Annotated

import typer
from typer.models import OptionInfo

from dengue_jax import defaults
from dengue_jax.cli.model_options import (
    ModelArgument,
    SeedOption,
    SetOption,
    parse_names,
    parse_range,
    parse_settings,
    split_pair,
)
from dengue_jax.cli.printing import JsonFlag, OutOption, print_json, print_table, progress_display
from dengue_jax.records import Record
from dengue_jax.storage.files import output_folder

_TABLES = {
    "local": ("Local sensitivity", ("elasticity", "derivative")),
    "prcc": ("PRCC", ("prcc", "prcc_low", "prcc_high", "p_value", "range_low", "range_high")),
    "sobol": (
        "Sobol indices",
        ("first", "first_low", "first_high", "total", "total_low", "total_high"),
    ),
}


def _repeated(flag: str, metavar: str, text: str) -> OptionInfo:
    return typer.Option(flag, metavar=metavar, help=f"{text} Repeatable.")


def sensitivity(
    model: ModelArgument,
    settings: SetOption = None,
    methods: Annotated[
        list[str] | None,
        _repeated("--method", "NAME", "local, prcc or sobol. By default all; with --reach, none."),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        _repeated(
            "--output",
            "NAME",
            "r0, r0_host, a compartment, or the running total of a flow or of cases. "
            "By default r0 and cases.",
        ),
    ] = None,
    vary: Annotated[
        list[str] | None,
        _repeated(
            "--vary", "NAME[=LOW:HIGH]", "A parameter or a start. By default all parameters."
        ),
    ] = None,
    until: Annotated[
        float | None, typer.Option(help="The last time, in the model's unit. By default a year.")
    ] = None,
    spread: Annotated[
        float, typer.Option(help="Sample within this share of each value that has no range.")
    ] = defaults.SPREAD,
    samples: Annotated[
        int, typer.Option(help="Sobol takes (parameters + 2) runs for each.")
    ] = defaults.SOBOL_SAMPLES,
    step: Annotated[
        float | None, typer.Option(help="A fixed step. By default one is chosen and checked.")
    ] = None,
    reach: Annotated[
        list[str] | None,
        _repeated("--reach", "NAME", "Find the value of this control that reaches --target."),
    ] = None,
    target: Annotated[
        float, typer.Option(help="The value of --threshold to reach.")
    ] = defaults.TARGET,
    threshold: Annotated[
        str, typer.Option(metavar="NAME", help="r0 or r0_host.")
    ] = defaults.TARGET_OUTPUT,
    seed: SeedOption = defaults.SEED,
    out: OutOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Rank parameters by elasticity, PRCC and Sobol index, or find the control that is enough."""
    from dengue_jax.models.registry import configure
    from dengue_jax.report.sensitivity import sensitivity_report

    chosen, y0 = configure(model, parse_settings(settings))
    varied = _parse_ranges(parse_names(vary) or ())
    if out is not None:
        output_folder(out)
    with progress_display() as progress:
        report = sensitivity_report(
            chosen,
            y0,
            methods=parse_names(methods),
            outputs=parse_names(outputs),
            vary=varied,
            until=until,
            spread=spread,
            samples=samples,
            step=step,
            seed=seed,
            controls=parse_names(reach) or (),
            target=target,
            threshold=threshold,
            progress=progress,
        )
    if out is not None:
        report.write(out)
    (print_json if as_json else _print_summary)(report.summary())


def _parse_ranges(entries: Iterable[str]) -> dict[str, tuple[float, float] | None]:
    parts = map(split_pair, entries)
    return {n.strip(): parse_range(ends, "--vary") if equals else None for n, equals, ends in parts}


def _print_summary(summary: Record) -> None:
    from dengue_jax.analysis.thresholds.reproduction import THRESHOLDS

    for method, (title, columns) in _TABLES.items():
        for output, rows in summary.get(method, {}).items():
            when = "" if output in THRESHOLDS else f" on {summary['time_unit']} {summary['time']:g}"
            print(f"{title} of {output}{when}")
            cells = ([name, *(f"{row[c]:.4g}" for c in columns)] for name, row in rows.items())
            print_table(("parameter", *columns), cells)
            print()
    for target in summary["targets"]:
        print(target["message"])


COMMANDS = (sensitivity,)
