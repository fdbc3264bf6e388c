"""The commands that look at data without fitting anything."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from dengue_jax.cli.data_options import DataOptions
from dengue_jax.cli.printing import JsonFlag, print_json, print_notes, print_table
from dengue_jax.errors import InputError

if TYPE_CHECKING:
    from dengue_jax.data.series import LedgerLine


def inspect(
    data: DataOptions,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="List the places in this column.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show how a file is understood, with every assumption made and the fate of every row."""
    if by is not None:
        _inspect_places(data, by, as_json)
        return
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
    _print_account(series.ledger, series.notes, series.credit)


def _inspect_places(data: DataOptions, by: str, as_json: bool) -> None:
    from dengue_jax.data.reading import account_by

    places, ledger = account_by(data.source, by, **data.keywords())
    failed = {name: str(x) for name, x in places.items() if isinstance(x, InputError)}
    read = {name: x.summary() for name, x in places.items() if not isinstance(x, InputError)}
    if not read:
        name, error = next(iter(failed.items()))
        raise InputError(f"No place could be read. {name}: {error}")
    if as_json:
        print_json({"places": read, "failed": failed, "ledger": ledger})
        return
    keys = ("frequency", "periods", "missing", "first_start", "last_start")
    print_table(
        ("Place", "Frequency", "Periods", "Missing", "First start", "Last start", "Cases"),
        [(n, *(s[key] for key in keys), f"{s['total_cases']:,.12g}") for n, s in read.items()],
    )
    first, *others = read.values()
    shared = [note for note in first["notes"] if all(note in s["notes"] for s in others)]
    _print_account(ledger, shared, first["credit"])
    if failed:
        print("\nPlaces with an error")
        print_notes(f"{name}: {error}" for name, error in failed.items())


def _print_account(ledger: "Sequence[LedgerLine]", notes: Sequence[str], credit: str) -> None:
    print()
    print_table(
        ("Rows of the file", "Rows", "Cases"),
        [
            (
                f"{line['fate'].capitalize()}: {line['reason']}",
                f"{line['rows']:,}",
                "" if line["cases"] is None else f"{line['cases']:,.12g}",
            )
            for line in ledger
        ],
    )
    for heading, items in (("How it was read", notes), ("Source", [credit])):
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
