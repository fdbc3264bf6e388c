"""The DATA argument and the reading options, shared by every command that takes data."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer.models import OptionInfo

from dengue_jax import defaults
from dengue_jax.errors import InputError
from dengue_jax.records import Record

if TYPE_CHECKING:
    from dengue_jax.data import CaseSeries


def _option(flag: str, metavar: str | None, text: str) -> OptionInfo:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Reading the data")


@dataclass
class DataOptions:
    source: Annotated[
        str,
        typer.Argument(
            metavar="[DATA]",
            help="A CSV, workbook, JSON, Parquet or zip file, jakarta, or opendengue:PLACE.",
        ),
    ] = defaults.DATA
    cases: Annotated[str | None, _option("--cases", "COLUMN", "The column of counts.")] = None
    date: Annotated[
        str | None,
        _option("--date", "COLUMN", "The column of dates, weeks or months; or YEAR,WEEK for two."),
    ] = None
    where: Annotated[
        list[str] | None,
        _option("--where", "COLUMN=VALUE", "Keep only these rows. Repeatable."),
    ] = None
    year: Annotated[
        int | None,
        _option("--year", "YEAR", "The year of a file with none, or the one to keep."),
    ] = None
    date_from: Annotated[
        str | None, _option("--from", "DATE", "Keep periods from this year, month or day.")
    ] = None
    date_to: Annotated[
        str | None, _option("--to", "DATE", "Keep periods up to this year, month or day.")
    ] = None
    population: Annotated[
        str | None,
        _option("--population", "NUMBER|COLUMN", "How many people the counts come from."),
    ] = None
    sum_over: Annotated[
        list[str] | None,
        _option("--sum-over", "COLUMN", "Add up rows that differ in this column. Repeatable."),
    ] = None
    partial_sums: Annotated[
        bool, _option("--partial-sums", None, "Add up a period even if some parts lack it.")
    ] = False
    add_repeats: Annotated[
        bool, _option("--add-repeats", None, "Add up rows that share their period and labels.")
    ] = False
    absent_is_zero: Annotated[
        bool, _option("--absent-is-zero", None, "A period with no row or count had no cases.")
    ] = False
    count_rows: Annotated[
        bool, _option("--count-rows", None, "Each row is one patient: count them.")
    ] = False
    frequency: Annotated[
        str | None,
        _option(
            "--frequency", "daily|weekly|monthly", "Add days up, or choose among mixed periods."
        ),
    ] = None
    weeks: Annotated[
        str | None,
        _option("--weeks", "sunday|iso|jan1", "The calendar of week numbers, or of summed days."),
    ] = None
    date_order: Annotated[
        str | None, _option("--date-order", "dmy|mdy|ymd", "How to read 01/02/2024.")
    ] = None
    date_marks: Annotated[
        str | None, _option("--date-marks", "start|end", "Which day of its week a date is.")
    ] = None
    cumulative: Annotated[
        bool, _option("--cumulative", None, "The counts are running totals: take differences.")
    ] = False
    dash_is_zero: Annotated[
        bool, _option("--dash-is-zero", None, "A dash means no cases, not a missing count.")
    ] = False
    missing: Annotated[
        list[str] | None,
        _option("--missing", "WORD", "A word or number that means a missing value. Repeatable."),
    ] = None
    decimal: Annotated[str | None, _option("--decimal", ".|,", "The decimal mark.")] = None
    encoding: Annotated[
        str | None, _option("--encoding", "NAME", "The text encoding, such as cp1252.")
    ] = None
    sheet: Annotated[
        list[str] | None,
        _option("--sheet", "NAME", "The sheet, zipped file or JSON key. Repeatable; '*' is all."),
    ] = None

    @property
    def is_spec(self) -> bool:
        return self.source.lower().endswith(".toml")

    def read(self, covariates: Sequence[str] = ()) -> "CaseSeries":
        from dengue_jax.data import read_cases

        return read_cases(self.source, covariates=covariates, **self.keywords())

    def read_by(
        self, column: str, covariates: Sequence[str] = (), populations: Path | None = None
    ) -> "dict[str, CaseSeries | InputError]":
        from dengue_jax.data import read_cases_by

        return read_cases_by(
            self.source,
            by=column,
            populations=populations,
            covariates=covariates,
            **self.keywords(),
        )

    def keywords(self) -> Record:
        if self.is_spec:
            raise InputError(
                f"{self.source} is a spec, which `run`, `fit` and `calibrate` take. Give a file of "
                "counts. To forecast from a spec, calibrate it and use forecast --posterior."
            )
        # Other commands have a --start of their own, so these two fields are named differently.
        renamed = {"date_from": "start", "date_to": "end"}
        return {
            renamed.get(field.name, field.name): getattr(self, field.name)
            for field in fields(DataOptions)
            if field.name != "source" and getattr(self, field.name) is not None
        }
