"""`forecast` and `backtest`."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dengue_jax import defaults
from dengue_jax.cli.data_options import DataOptions
from dengue_jax.cli.hubs import HubOptions
from dengue_jax.cli.model_options import (
    ModelOption,
    SeedOption,
    SetOption,
    model_arguments,
    parse_names,
)
from dengue_jax.cli.places import PlacesOptions
from dengue_jax.cli.printing import (
    JsonFlag,
    OutOption,
    print_json,
    print_notes,
    print_table,
    progress_display,
)
from dengue_jax.errors import InputError
from dengue_jax.records import Record
from dengue_jax.storage.files import output_folder

if TYPE_CHECKING:
    from dengue_jax.forecasting.country import Forecasts
    from dengue_jax.inference.results import Posterior

CovariateOption = Annotated[
    list[str] | None,
    typer.Option(
        "--covariate",
        "--covariates",
        metavar="COLUMN=LAG",
        help="A column that acts on transmission LAG periods later. Repeatable.",
    ),
]
CompletenessOption = Annotated[
    str | None,
    typer.Option(
        metavar="SHARE,...",
        help="How much of each of the last periods is reported so far, oldest first: 0.9,0.6.",
    ),
]


@dataclass
class ForecastOptions:
    model: ModelOption = defaults.MODEL
    settings: SetOption = None
    covariate: CovariateOption = None
    free: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Estimate this parameter too. Repeatable."),
    ] = None
    blend: Annotated[
        bool | None,
        typer.Option(
            "--blend/--no-blend",
            help="Average the model's forecast with a regression on past counts. By default, "
            "for sparse counts and for many places.",
        ),
    ] = None
    draws: Annotated[
        int | None,
        typer.Option(
            help=f"The number of sample paths: {defaults.PATHS:,}, or with --by "
            f"{defaults.PATHS_BY_PLACE:,}."
        ),
    ] = None
    seed: SeedOption = defaults.SEED
    out: OutOption = None

    def arguments(
        self, data: DataOptions, places: PlacesOptions, posterior: Path | None = None
    ) -> Record:
        """What both library functions take, with the output folder checked."""
        lags = parse_lags(self.covariate or (), "--covariate")
        series: object
        if places.by is not None:
            series = places.read(data, self.out, list(lags))
        else:
            series = self._stored(data, posterior) if posterior else data.read(list(lags))
        model, fixed, y0 = model_arguments(self.model, self.settings)
        if self.out:
            output_folder(self.out)
        options: dict[str, object] = {
            "free": parse_names(self.free),
            "blend": self.blend,
            "seed": self.seed,
        }
        options |= {} if posterior else {"model": model}
        options |= {} if self.draws is None else {"draws": self.draws}
        options |= {} if places.by is None else {"borrow": places.borrow, "resume": self.out}
        return {"series": series, "fixed": fixed, "y0": y0, "covariates": lags, **options}

    def _stored(self, data: DataOptions, path: Path) -> "Posterior":
        from dengue_jax.inference.results import Posterior
        from dengue_jax.loading import load

        if data != DataOptions():
            raise InputError("A posterior holds its own counts. Leave out DATA and its options.")
        result = load(path, None if self.model == defaults.MODEL else self.model)
        if not isinstance(result, Posterior):
            raise InputError(f"{path} is not a posterior. Make one with `dengue-jax calibrate`.")
        return result


def parse_lags(texts: Iterable[str], option: str) -> dict[str, int]:
    pairs = [text.rpartition("=") for text in texts]
    if not all(name for name, _, _ in pairs):
        raise InputError(f"{option} takes a column and its lag in periods, as rainfall=4.")
    return {name.strip(): _whole(f"{option}'s lag", lag) for name, _, lag in pairs}


def _whole(what: str, text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise InputError(f"{what} must be a whole number of periods, not {text!r}.") from None


def forecast(
    data: DataOptions,
    options: ForecastOptions,
    places: PlacesOptions,
    hubs: HubOptions,
    horizon: Annotated[int, typer.Option(help="How many periods ahead.")] = defaults.HORIZON,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="CASES", help="Give the chance that a period has more than this."),
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="drift|extrapolation",
            help="Drifting transmission, or the paper's extended fit of fixed sinusoids.",
        ),
    ] = defaults.FORECAST_METHOD,
    posterior: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A saved posterior, in place of DATA.")
    ] = None,
    completeness: CompletenessOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Forecast the coming periods: quantiles, sample paths, the peak and a fan chart."""
    if places.by is not None and (posterior or method != "drift"):
        raise InputError(
            "--by forecasts from counts, by drift. Leave out --posterior and --method."
        )
    hubs.check_flags(options.out, places.by)
    shares, arguments = parse_shares(completeness), options.arguments(data, places, posterior)
    arguments.update(completeness=shares, horizon=horizon)
    from dengue_jax.forecasting import many, prediction
    from dengue_jax.forecasting.country import Forecasts
    from dengue_jax.forecasting.result import Forecast, check_threshold
    from dengue_jax.report.forecast import forecast_sentences, write_forecast

    if threshold is not None:
        check_threshold(threshold)
    hubs.check_calendar(arguments["series"], horizon)
    result: Forecast | Forecasts
    with progress_display() as progress:
        if places.by is None:
            result = prediction.forecast(**arguments, method=method, progress=progress)
        else:
            result = many.forecast_many(**arguments, progress=progress)
    if isinstance(result, Forecasts):  # Of many places, or of a posterior's groups.
        _report_places(result, options.out, places, threshold, hubs, as_json)
        return
    if options.out:
        write_forecast(result, options.out, threshold, hubs.files(result))
    if as_json:
        print_json(result.summary(threshold))
        return
    rows = zip(result.dates, result.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).T, strict=True)
    print_table(
        ("Period", "5%", "25%", "Median", "75%", "95%"),
        [(date, *(f"{cases:,.0f}" for cases in row)) for date, row in rows],
    )
    print("", *forecast_sentences(result, threshold), sep="\n")


def parse_shares(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(share) for share in text.split(",")]
    except ValueError:
        raise InputError(f"--completeness takes shares, as 0.9,0.6, not {text!r}.") from None


def _report_places(
    result: "Forecasts",
    out: Path | None,
    places: PlacesOptions,
    threshold: float | None,
    hubs: HubOptions,
    as_json: bool,
) -> None:
    from dengue_jax.report.places import write_forecasts
    from dengue_jax.report.streams import ranking_table

    with places.finishing(out):
        if out:
            write_forecasts(result, out, threshold, hubs.files(result))
    if as_json:
        print_json(result.summary(threshold))
        return
    header, *rows = ranking_table(result)
    print(f"Cases in the periods from {result.total.dates[0]} to {result.total.dates[-1]}:\n")
    print_table(header, rows)
    print_notes(f"{name} has no forecast. {reason}" for name, reason in result.failures.items())
    if out:
        print(f"\nOpen {out / 'report.html'}")


def backtest(
    data: DataOptions,
    options: ForecastOptions,
    places: PlacesOptions,
    start: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The first origin; by default, the series' middle."),
    ] = None,
    every: Annotated[
        int, typer.Option(help="The periods between origins.")
    ] = defaults.ORIGINS_EVERY,
    horizons: Annotated[
        str, typer.Option(metavar="H,H,...", help="The periods ahead to score.")
    ] = ",".join(map(str, defaults.SCORED_HORIZONS)),
    baselines: Annotated[
        str | None,
        typer.Option(
            metavar="NAME,...",
            help="Of last_value, seasonal_average, extrapolation and sarimax; by default, all.",
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Score forecasts from past origins against what happened, beside simpler methods."""
    ahead = [_whole("Each of --horizons", text) for text in parse_names([horizons]) or ()]
    names = None if baselines is None else parse_names([baselines]) or []
    arguments = options.arguments(data, places)
    from dengue_jax.forecasting import rolling
    from dengue_jax.report.forecast import backtest_sentences, write_backtest

    function = rolling.backtest if places.by is None else rolling.backtest_many
    with progress_display() as progress:
        result = function(
            **arguments,
            start=start,
            every=every,
            horizons=ahead,
            baselines=names,
            progress=progress,
        )
    with places.finishing(options.out):
        if options.out:
            write_backtest(result, options.out)
    if as_json:
        print_json(result.summary())
        return
    formats = ("", "", ".1f", ".3f", ".2f", ".1f", ".0%", ".0%", "")
    table = result.table(together=True).sort_values(["horizon", "wis"])
    print_table(
        (
            "Method",
            "Ahead",
            "WIS",
            "WIS of logs",
            "Log score",
            "Error",
            "In 50%",
            "In 90%",
            "Scored",
        ),
        [list(map(format, row, formats)) for row in table.itertuples(index=False)],
    )
    print("", *backtest_sentences(result), sep="\n")


COMMANDS = (forecast, backtest)
