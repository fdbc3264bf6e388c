"""The forecasts of many places, their total, and their ranking."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from dengue_jax import defaults
from dengue_jax.data.calendars import DAY
from dengue_jax.data.series import CaseSeries
from dengue_jax.data.stored import from_joined, to_joined
from dengue_jax.forecasting.result import Forecast, r0_table
from dengue_jax.limits import check_samples
from dengue_jax.model.definition import Model
from dengue_jax.models.registry import restore_model
from dengue_jax.notebook import html_table, of_places
from dengue_jax.records import Record
from dengue_jax.storage.files import PathLike, to_json
from dengue_jax.storage.results import BAND, Provenance, write_result
from dengue_jax.units import DAYS_PER_YEAR

_USUAL_YEARS = 5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecasts(Mapping[str, Forecast]):
    """A `Forecast` by place, as `dj.forecast_many` returns it. Use it as a dict.

    The paths at the same index in every place belong to one future, so they can be added up.

    Attributes:
        total: The sum of the places' paths.
        failures: Why each other place has no forecast. The total leaves those out.
        notes: What was assumed or is in doubt, by place.
        provenance: The model, the options, the seed and a hash of the counts.
    """

    _places: dict[str, Forecast]
    total: Forecast
    failures: dict[str, str]
    notes: dict[str, list[str]]
    provenance: Provenance

    def __getitem__(self, place: str) -> Forecast:
        return self._places[place]

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return (
            f"Forecasts({len(self)} places after {self.total.origin}, {len(self.failures)} failed)"
        )

    def _repr_html_(self) -> str:
        about = (
            f"Cases over the next {len(self.total.dates)} {self.total.series.frequency} periods, "
            "ranked by the chance of more than is usual; low to high is a 90% interval."
        )
        rows = self.ranking().round(dict.fromkeys(["usual", *BAND], 0)).to_dict("records")
        doubts = of_places("No forecast, and left out of the total", self.failures)
        doubts += of_places("In doubt", {name: x[0] for name, x in self.notes.items() if x})
        return html_table(repr(self), about, rows, doubts)

    def table(self, *, samples: bool = False, total: bool = False) -> pd.DataFrame:
        """Every place's `Forecast.table`, with a `location` column.

        Args:
            samples: Whether to give the sample paths in place of the quantiles.
            total: Whether to add the rows of the total, after the places.
        """
        parts = self._places | ({self.total.series.name: self.total} if total else {})
        if samples:
            check_samples(len(self.total.paths), len(self.total.dates), len(parts))
        return located({name: each.table(samples=samples) for name, each in parts.items()})

    def to_hubverse(self, *, target: str = defaults.HUB_TARGET) -> pd.DataFrame:
        """Every place's `Forecast.to_hubverse`, as one submission.

        Args:
            target: What the hub calls the counts.
        """
        tables = [each.to_hubverse(target=target, location=name) for name, each in self.items()]
        return pd.concat(tables, ignore_index=True)

    def to_mosqlimate(self) -> pd.DataFrame:
        """Every place's `Forecast.to_mosqlimate`, with a `location` column. Upload each apart."""
        return located({name: each.to_mosqlimate() for name, each in self.items()})

    def ranking(self) -> pd.DataFrame:
        """A row for each place, the likeliest to have more cases than usual first.

        `low`, `median` and `high` are its cases over the whole horizon, with a 90% interval.
        `usual` is their median on the same dates of the last five years, and `chance` that of more.
        """
        rows = [{"location": name, **against_usual(each)} for name, each in self.items()]
        table = pd.DataFrame(rows).eval("excess = median - usual")
        table = table.sort_values(["chance", "excess"], ascending=False, ignore_index=True)
        return table.drop(columns="excess")

    def summary(self, threshold: float | None = None) -> Record:
        """The total, the ranking and each place, as `dengue-jax forecast --by` gives them in JSON.

        Args:
            threshold: A number of cases in a period, for which to add the chance of exceeding it.
        """
        total = self.total.summary(threshold)
        each = {name: forecast.summary(threshold) for name, forecast in self.items()}
        return {
            **{key: total[key] for key in ("method", "origin_date", "horizon", "target_dates")},
            "total": {key: total[key] for key in ("cases", "peak", "exceedance")},
            "ranking": self.ranking().to_dict("records"),
            "locations": {name: x | {"warnings": self.notes[name]} for name, x in each.items()},
            "failures": self.failures,
        }

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file that `dj.load` reads."""
        every = [*self.values(), self.total]
        about = {
            "estimates": [each.estimates for each in every],
            "models": [each.provenance.model for each in every],
            "failures": self.failures,
            "notes": self.notes,
        }
        root = xr.Dataset(
            {
                "paths": (("location", "draw", "target_date"), [each.paths for each in every]),
                "r0": (("date", "band"), np.concatenate([each.r0[list(BAND)] for each in every])),
                # As bytes, since an attribute is too small for them.
                "about": ("byte", np.frombuffer(to_json(about, None).encode(), np.uint8)),
            },
            {
                "location": [*self, self.total.series.name],
                "target_date": self.total.dates.astype("datetime64[s]"),
                "band": list(BAND),
            },
        )
        groups = {"/": root, "series": to_joined([each.series for each in every])}
        write_result(path, self.provenance, groups)

    @classmethod
    def _from_stored(
        cls,
        provenance: Provenance,
        groups: Mapping[str, xr.Dataset],
        model: Model | str | None = None,
    ) -> Self:
        root, every = groups["/"], []
        about, r0 = json.loads(root["about"].to_numpy().tobytes()), root["r0"].to_numpy()
        parts = from_joined(groups["series"]), root["paths"].to_numpy(), about["estimates"]
        for series, paths, estimates, described in zip(*parts, about["models"], strict=True):
            dates = series.extended(paths.shape[1]).starts
            table, r0 = r0_table(dates, r0[: len(dates)].T), r0[len(dates) :]
            own = model and restore_model(described, model)
            made = provenance_of(provenance, series, described)
            every.append(Forecast(series, paths, table, estimates, made, own or None))
        places = dict(zip(root["location"].to_numpy().tolist(), every[:-1], strict=False))
        return cls(places, every[-1], about["failures"], about["notes"], provenance)


def provenance_of(whole: Provenance, series: CaseSeries, model: Record) -> Provenance:
    return dataclasses.replace(whole, kind="forecast", model=model, data_sha256=series.sha256())


def located(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    joined = pd.concat(tables, names=["location"]).reset_index("location")
    return joined.reset_index(drop=True)


def usual_periods(forecast: Forecast) -> Float[np.ndarray, "year horizon"]:
    """The counts on the same dates of the latest years that have them."""
    series, horizon = forecast.series, len(forecast.dates)
    middles = series.extended(horizon).ends[-horizon:] - (series.ends[-1] - series.starts[-1]) // 2
    years = np.arange(1, series.edges("year")[-1] + 1)[:, None]
    earlier = np.searchsorted(series.ends, middles - (years * DAYS_PER_YEAR).astype(int) * DAY)
    inside = (earlier < len(series)) & (middles - series.starts[0] >= years * DAYS_PER_YEAR * DAY)
    counts = np.where(inside, series.cases[np.minimum(earlier, len(series) - 1)], np.nan)
    return counts[np.isfinite(counts).mean(1) >= 0.75][:_USUAL_YEARS]


def against_usual(forecast: Forecast) -> dict[str, float]:
    """Cases over the whole horizon, and their median on the same dates of the last five years."""
    cases, earlier = forecast.paths.sum(1), usual_periods(forecast)
    usual = np.median(np.nanmean(earlier, 1)) * earlier.shape[1] if len(earlier) else np.nan
    chance = np.mean(cases > np.round(usual, 6)) if len(earlier) else np.nan
    band = {name: float(np.quantile(cases, level)) for name, level in BAND.items()}
    return {"chance": float(chance), "usual": float(np.round(usual, 1)), **band}
