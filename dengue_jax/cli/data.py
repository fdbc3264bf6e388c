"""The commands that look at data without fitting anything."""

import textwrap
from typing import Annotated

import typer

from dengue_jax.cli.data_options import DataOptions
from dengue_jax.cli.printing import JsonFlag, print_json, print_table


def inspect(data: DataOptions, json: JsonFlag = False) -> None:
    """Show how a file is understood, with every assumption made."""
    series = data.read()
    summary = series.summary()
    if json:
        print_json(summary)
        return
    population = series.population
    print_table(
        ("Series", series.name),
        [
            ("Frequency", series.frequency),
            ("Periods", f"{summary['periods']:,} with a count, {summary['missing']:,} missing"),
            ("First start", summary["first_start"]),
            ("Last start", summary["last_start"]),
            ("Total cases", f"{summary['total_cases']:,.12g}"),
            ("Population", f"{population:,.0f}" if population else "unknown: give --population"),
        ],
    )
    for heading, items in (("How it was read", series.notes), ("Source", [series.credit])):
        if any(items):
            print(f"\n{heading}")
            for item in items:
                print(textwrap.fill(item, 100, initial_indent="- ", subsequent_indent="  "))


def spectrum(
    data: DataOptions,
    longest: Annotated[
        float | None,
        typer.Option(metavar="WEEKS", help="The longest period to rank; three years by default."),
    ] = None,
    keep_trend: Annotated[
        bool, typer.Option("--keep-trend", help="Remove only the mean, not a linear trend.")
    ] = False,
    json: JsonFlag = False,
) -> None:
    """List the dominant periods of a series, strongest first."""
    import numpy as np

    from dengue_jax.data import spectrum as spectrum_of

    limit = {} if longest is None else {"longest_weeks": longest}
    result = spectrum_of(data.read(), detrend=not keep_trend, **limit)
    shares = np.interp(1 / result.periods_weeks, result.frequencies, result.power)
    if json:
        print_json({"periods_weeks": result.periods_weeks, "variance_shares": shares})
        return
    print_table(
        ("Period (weeks)", "Share of variance"),
        [(f"{p:.1f}", f"{s:.1%}") for p, s in zip(result.periods_weeks, shares, strict=True)],
    )


COMMANDS = (inspect, spectrum)
