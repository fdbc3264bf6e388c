"""`forecast` and `backtest`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dengue_jax.cli.data_options import DataOptions
from dengue_jax.cli.model_options import (
    ModelOption,
    SeedOption,
    SetOption,
    model_arguments,
    parse_names,
)
from dengue_jax.cli.printing import JsonFlag, OutOption, print_json, print_table, progress_display
from dengue_jax.errors import InputError
from dengue_jax.storage.files import output_folder

if TYPE_CHECKING:
    from dengue_jax.inference.results import Posterior


@dataclass
class ForecastOptions:
    model: ModelOption = "ignorance"
    settings: SetOption = None
    covariate: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=LAG",
            help="A column that acts on transmission LAG periods later. Repeatable.",
        ),
    ] = None
    free: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Estimate this parameter too. Repeatable."),
    ] = None
    draws: Annotated[int, typer.Option(help="The number of sample paths.")] = 4000
    seed: SeedOption = 0
    out: OutOption = None

    def arguments(self, data: DataOptions, posterior: Path | None = None) -> dict[str, Any]:
        """What both library functions take, with the output folder checked."""
        pairs = [text.rpartition("=") for text in self.covariate or ()]
        if not all(name for name, _, _ in pairs):
            raise InputError("--covariate takes a column and its lag in periods, as rainfall=4.")
        lags = {name.strip(): _whole("--covariate's lag", lag) for name, _, lag in pairs}
        series = self._stored(data, posterior) if posterior else data.read(covariates=list(lags))
        model = model_arguments(self.model, self.settings)
        if posterior:
            del model["model"]
        if self.out:
            output_folder(self.out)
        options = {"free": parse_names(self.free), "draws": self.draws, "seed": self.seed}
        return {"series": series, **model, "covariates": lags, **options}

    def _stored(self, data: DataOptions, path: Path) -> "Posterior":
        from dengue_jax.inference.results import Posterior
        from dengue_jax.loading import load

        if data != DataOptions():
            raise InputError("A posterior holds its own counts. Leave out DATA and its options.")
        result = load(path, None if self.model == ForecastOptions.model else self.model)
        if not isinstance(result, Posterior):
            raise InputError(f"{path} is not a posterior. Make one with `dengue-jax calibrate`.")
        return result


def _whole(what: str, text: str) -> int:
    try:
        return int(text)
    except ValueError:
        raise InputError(f"{what} must be a whole number of periods, not {text!r}.") from None


def forecast(
    data: DataOptions,
    options: ForecastOptions,
    horizon: Annotated[int, typer.Option(help="How many periods ahead.")] = 12,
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
    ] = "drift",
    posterior: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A saved posterior, in place of DATA.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Forecast the coming periods: quantiles, sample paths, the peak and a fan chart."""
    from dengue_jax.forecasting import prediction
    from dengue_jax.forecasting.result import check_threshold
    from dengue_jax.report.forecast import forecast_sentences, write_forecast

    if threshold is not None:
        check_threshold(threshold)
    arguments = options.arguments(data, posterior)
    with progress_display() as progress:
        result = prediction.forecast(**arguments, horizon=horizon, method=method, progress=progress)
    if options.out:
        write_forecast(result, options.out, threshold)
    if as_json:
        print_json(result.summary(threshold))
        return
    rows = zip(result.dates, result.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).T, strict=True)
    print_table(
        ("Period", "5%", "25%", "Median", "75%", "95%"),
        [(date, *(f"{cases:,.0f}" for cases in row)) for date, row in rows],
    )
    print("", *forecast_sentences(result, threshold), sep="\n")


def backtest(
    data: DataOptions,
    options: ForecastOptions,
    start: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The first origin; by default, the series' middle."),
    ] = None,
    every: Annotated[int, typer.Option(help="The periods between origins.")] = 4,
    horizons: Annotated[
        str, typer.Option(metavar="H,H,...", help="The periods ahead to score.")
    ] = "1,4,8,12",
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
    from dengue_jax.forecasting import rolling
    from dengue_jax.report.forecast import backtest_sentences, write_backtest

    ahead = [_whole("Each of --horizons", text) for text in parse_names([horizons]) or ()]
    names = None if baselines is None else parse_names([baselines]) or []
    arguments = options.arguments(data)
    with progress_display() as progress:
        result = rolling.backtest(
            **arguments,
            start=start,
            every=every,
            horizons=ahead,
            baselines=names,
            progress=progress,
        )
    if options.out:
        write_backtest(result, options.out)
    if as_json:
        print_json(result.summary())
        return
    formats = ("", "", ".1f", ".3f", ".2f", ".1f", ".0%", ".0%", "")
    table = result.table().sort_values(["horizon", "wis"])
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
