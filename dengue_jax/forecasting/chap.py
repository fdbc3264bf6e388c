"""The two steps of a model in DHIS2's Chap. Its files are a program's, and are read as such."""

import datetime
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd

from dengue_jax.data.calendars import Frequency
from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import InputError, warn
from dengue_jax.forecasting.inputs import check_draws
from dengue_jax.forecasting.many import forecast_many
from dengue_jax.forecasting.panel import panel_of
from dengue_jax.models.registry import find_model
from dengue_jax.progress import Progress, silent
from dengue_jax.records import Record
from dengue_jax.storage.files import PathLike, to_json, write_text
from dengue_jax.storage.results import check_format, damaged

_KEYS = ["time_period", "location"]
_RECENT = 12  # Counts that stand in for the forecast of a place that cannot have one.


def train(data: PathLike, model_file: PathLike, model: str, draws: int, seed: int) -> None:
    """Nothing learnt is kept, since `predict` is given all these counts again, and later ones."""
    panel_of(_places(_read(data, [*_KEYS, "disease_cases"])))
    find_model(model)
    options = {"model": model, "draws": check_draws(draws), "seed": seed}
    write_text(model_file, to_json({"format_version": 1, "kind": "chap", "options": options}))


def predict(
    model_file: PathLike,
    historic: PathLike,
    future: PathLike,
    out: PathLike,
    progress: Progress = silent,
) -> None:
    options, wanted = _options(model_file), _read(future, _KEYS)
    past = _read(historic, [*_KEYS, "disease_cases"])
    places = _places(past[past["start"] < wanted["start"].min()])
    panel, draws = panel_of(places)[0], options["draws"]
    dates = panel.calendar.extended(1096).between(None, wanted["start"].max()).starts
    columns = pd.Index(dates[len(panel.calendar) :]).get_indexer(wanted["start"])
    if (columns < 0).any():
        period = wanted["time_period"][columns < 0].iloc[0]
        raise InputError(f"{period} in {future} is not on the calendar of {historic}.")
    paths = {}
    if panel.usable()[0].places:
        made = forecast_many(places, horizon=int(columns.max()) + 1, progress=progress, **options)
        paths = {name: forecast.paths for name, forecast in made.items()}
    rng = np.random.default_rng(options["seed"])
    for name in (name for name in wanted["location"].unique() if name not in paths):
        warn(f"{name} cannot be forecast, so its samples are drawn from its latest counts, if any.")
        counts = past["disease_cases"][past["location"] == name].dropna().tail(_RECENT)
        rates = rng.gamma(rng.choice(counts.tolist() or [0], (draws, columns.max() + 1)) + 0.1)
        paths[name] = rng.poisson(rates)
    samples = [paths[name][:, i] for name, i in zip(wanted["location"], columns, strict=True)]
    table = pd.DataFrame(np.array(samples, int), wanted.index).add_prefix("sample_")
    # The labels go back exactly as they came, with no guard for spreadsheets.
    write_text(out, wanted[_KEYS].join(table).sort_index().to_csv(index=False, lineterminator="\n"))


def _options(path: PathLike) -> Record:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Make it with `dengue-jax chap-train`.")
    try:
        stored = dict(json.loads(Path(path).read_bytes()))
        options = {name: stored["options"][name] for name in ("model", "draws", "seed")}
    except (ValueError, TypeError, KeyError):
        raise damaged(path) from None
    check_format(path, stored)
    return options


def _read(path: PathLike, needed: list[str]) -> pd.DataFrame:
    """In order of time, with each period's first day as `start`."""
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path} as a CSV file from Chap: {error}") from None
    if table.empty or not {*needed} <= {*table}:
        raise InputError(f"{path} must have rows, and the columns {', '.join(needed)}.")
    if (twice := table.duplicated(_KEYS)).any():
        raise InputError(f"{path} has two rows for {' in '.join(table[_KEYS][twice].iloc[0])}.")
    for name in {"disease_cases", "population"} & {*table}:
        numbers = pd.to_numeric(table[name], errors="coerce")
        if (bad := numbers.isna() & ~table[name].str.lower().isin(["", "na", "nan"])).any():
            raise InputError(f"{table[name][bad].iloc[0]!r} in {name} of {path} is not a number.")
        table[name] = numbers
    starts = {text: _first_day(text) for text in table["time_period"].unique()}
    return table.assign(start=table["time_period"].map(starts)).sort_values("start", kind="stable")


def _first_day(period: str) -> pd.Timestamp:
    try:
        if week := re.fullmatch(r"(\d{4})-?W(\d\d?)", period):
            return pd.Timestamp(datetime.date.fromisocalendar(int(week[1]), int(week[2]), 1))
        if day := re.fullmatch(r"(\d{4})-?(\d\d)(?:-?(\d\d)(?:/.*)?)?", period):
            return pd.Timestamp(int(day[1]), int(day[2]), int(day[3] or 1))
    except ValueError:
        pass
    raise InputError(
        f"The period {period!r} is none of 2023-01, 2023-W01 and 2023-01-02/2023-01-08."
    )


def _places(table: pd.DataFrame) -> dict[str, CaseSeries | Exception]:
    if table["start"].nunique() < 2:
        raise InputError("A forecast needs counts of at least two periods before those to come.")
    days = table["start"].drop_duplicates().diff().dt.days.min()
    frequency: Frequency = "monthly" if days >= 28 else "weekly" if days >= 7 else "daily"
    step = {"monthly": "MS", "weekly": "7D", "daily": "D"}[frequency]
    places: dict[str, CaseSeries | Exception] = {}
    for name, rows in table.groupby("location"):
        dates = pd.date_range(rows["start"].iloc[0], rows["start"].iloc[-1], freq=step)
        if not rows["start"].isin(dates).all():
            raise InputError(
                f"The periods of {name} are not evenly spaced. Give one kind of period."
            )
        counts = rows.set_index("start")["disease_cases"].reindex(dates)
        people = (
            rows["population"].where(lambda x: x >= 1).mean() if "population" in rows else np.nan
        )
        try:
            known = None if np.isnan(people) else people
            places[str(name)] = CaseSeries.regular(counts, dates[0], frequency, known, str(name))
        except InputError as error:
            places[str(name)] = error
    return places
