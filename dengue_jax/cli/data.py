"""The commands that look at data without fitting anything."""

from typing import Annotated

import typer

from dengue_jax.cli.data_options import DataOptions
from dengue_jax.cli.printing import JsonFlag, print_json, print_notes, print_table


def inspect(data: DataOptions, as_json: JsonFlag = False) -> None:
    """Show how a file is understood, with every assumption made and the fate of every row."""
    series = data.read()
    summary = series.summary()
    if as_json:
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
    print()
    print_table(
        ("Rows of the file", "Rows", "Cases"),
        [
            (
                f"{line['fate'].capitalize()}: {line['reason']}",
                f"{line['rows']:,}",
                "" if line["cases"] is None else f"{line['cases']:,.12g}",
            )
            for line in series.ledger
        ],
    )
    for heading, items in (("How it was read", series.notes), ("Source", [series.credit])):
        if any(items):
            print(f"\n{heading}")
            print_notes(items)


def spectrum(
    data: DataOptions,
    longest: Annotated[
        float | None,
        typer.Option(metavar="WEEKS", help="The longest period to rank; three years by default."),
    ] = None,
    keep_trend: Annotated[
        bool, typer.Option("--keep-trend", help="Remove only the mean, not a linear trend.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """List the dominant periods of a series, strongest first."""
    from dengue_jax.data import spectrum as spectrum_of

    limit = {} if longest is None else {"longest_weeks": longest}
    summary = spectrum_of(data.read(), detrend=not keep_trend, **limit).summary()
    if as_json:
        print_json(summary)
        return
    rows = [(f"{p:.1f}", f"{share:.1%}") for p, share in zip(*summary.values(), strict=True)]
    print_table(("Period (weeks)", "Share of variance"), rows)


COMMANDS = (inspect, spectrum)
