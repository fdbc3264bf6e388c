"""A forecast: sample paths, and everything that is read off them."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Shaped

from dengue_jax import defaults
from dengue_jax.data.completeness import unreported_end
from dengue_jax.data.series import CaseSeries
from dengue_jax.data.stored import from_dataset, to_dataset
from dengue_jax.errors import InputError
from dengue_jax.forecasting.hub import (
    OURS,
    hub_table,
    hubverse_table,
    mosqlimate_table,
    quantiles_of,
)
from dengue_jax.limits import check_samples
from dengue_jax.model.definition import Model
from dengue_jax.model.types import ArrayInput
from dengue_jax.model.values import as_floats, as_scalar
from dengue_jax.models.registry import restore_model
from dengue_jax.notebook import html_table
from dengue_jax.records import Record
from dengue_jax.storage.files import PathLike
from dengue_jax.storage.results import BAND, Provenance, write_result


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Sample paths of the cases to come, as `dj.forecast` returns them.

    `low` and `high` always bound a 90% interval.

    Attributes:
        series: The history that was used. Its last period is the origin.
        paths: Reported cases, with a row for each path and a column for each period ahead.
        r0: `date`, `low`, `median` and `high` for every period, past and coming. Past values are
            smoothed, by all the counts. NaN if the model has no r0. With strata, it is that of
            all of them together.
        estimates: `low`, `median` and `high` of each estimated quantity, by name.
        provenance: The model, the options, the seed and a hash of the counts.
    """

    series: CaseSeries
    paths: Float[np.ndarray, "draw horizon"]
    r0: pd.DataFrame
    estimates: dict[str, dict[str, float]]
    provenance: Provenance
    _model: Model | None

    @property
    def model(self) -> Model:
        """The model as it was run, but for its transmission, which `r0` follows."""
        return restore_model(self.provenance.model) if self._model is None else self._model

    @property
    def _shares_r0(self) -> bool:
        """Whether it is of a posterior with strata, whose groups all have the whole model's r0."""
        return "drift_by" in self.provenance.options.get("posterior", {})

    def __repr__(self) -> str:
        draws, horizon = self.paths.shape
        return (
            f"Forecast({self.series.name!r}, {horizon} {self.series.frequency} periods after "
            f"{self.origin}, {draws} paths)"
        )

    def _repr_html_(self) -> str:
        summary = self.summary()
        rows = pd.DataFrame({"date": summary["target_dates"], **summary["cases"]}).round()
        about = "Reported cases in the period from each date; low to high is a 90% interval."
        return html_table(repr(self), about, rows.to_dict("records"), summary["warnings"])

    @property
    def origin(self) -> np.datetime64:
        """The first day of the last period seen."""
        return self.series.starts[-1]

    @property
    def dates(self) -> Shaped[np.ndarray, " horizon"]:
        """The first day of each period ahead."""
        return self.series.extended(self.paths.shape[1]).starts[len(self.series) :]

    def quantile(self, level: ArrayInput) -> Float[np.ndarray, "*level horizon"]:
        """A quantile of the cases in each period ahead.

        Args:
            level: From 0 to 1, such as 0.5 for the median. Several levels give a row for each.
        """
        levels = as_floats("level", level)
        if np.any((levels < 0) | (levels > 1)):
            raise InputError(f"A quantile's level must be from 0 to 1, not {level!r}.")
        return np.quantile(self.paths, levels, axis=0)

    def table(self, *, samples: bool = False) -> pd.DataFrame:
        """A row for each period ahead and each of 23 quantiles, in the columns of forecasting hubs.

        Args:
            samples: Whether to give the sample paths in place of the quantiles.
        """
        if samples:
            check_samples(*self.paths.shape)
        values = self.paths.T if samples else quantiles_of(self.paths)
        method = self.provenance.options["method"]
        return hub_table(
            OURS if method == "drift" else method,
            self.origin,
            self.dates,
            values,
            "sample" if samples else "quantile",
        )

    def to_hubverse(
        self, *, target: str = defaults.HUB_TARGET, location: str | None = None
    ) -> pd.DataFrame:
        """A submission to a hub of the hubverse, to be saved as `ORIGIN_DATE-TEAM-MODEL.csv`.

        Each `target_end_date` is the `origin_date` plus `horizon` periods. Days and weeks are dated
        by their last day, and months by their first.

        Args:
            target: What the hub calls the counts.
            location: What the hub calls the place. By default, the series' name.
        """
        return hubverse_table(self.series, self.paths, target, location or self.series.name)

    def to_mosqlimate(self) -> pd.DataFrame:
        """A prediction as Mosqlimate's `mosqlient.upload_prediction` takes it.

        `date` is each period's first day, and weeks must start on Sunday. `pred` is the median, and
        `lower_50` to `upper_95` bound the central 50%, 80%, 90% and 95% intervals.
        """
        return mosqlimate_table(self.series, self.paths)

    def peak(self) -> Record:
        """The date and height of the highest count within the horizon.

        Returns:
            `date` and `cases`, each with `low`, `median` and `high`; and `chance_first` and
                `chance_last`, that the highest count is in the first or the last period. If the
                first is high, cases are already falling. If the last is, the peak may lie beyond.
        """
        heights = self.paths.max(axis=1)
        highest = self.paths == heights[:, None]
        # A path with several equal highs, as is usual near zero, shares its weight among them.
        chances = (highest / highest.sum(axis=1, keepdims=True)).mean(axis=0)
        dates = self.dates[np.searchsorted(np.cumsum(chances), list(BAND.values()))]
        return {
            "date": dict(zip(BAND, dates.astype(str).tolist(), strict=True)),
            "cases": {name: float(np.quantile(heights, level)) for name, level in BAND.items()},
            "chance_first": float(chances[0]),
            "chance_last": float(chances[-1]),
        }

    def exceedance(self, threshold: float) -> Record:
        """The chance of more than `threshold` cases in a period.

        Returns:
            The `threshold`, the `chance` in any period ahead, and the chances `by_period`.
        """
        above = self.paths > check_threshold(threshold)
        return {
            "threshold": float(threshold),
            "chance": float(above.any(axis=1).mean()),
            "by_period": above.mean(axis=0).tolist(),
        }

    def summary(self, threshold: float | None = None) -> Record:
        """The cases, peak, r0 and warnings, as `dengue-jax forecast --json` prints them.

        Args:
            threshold: A number of cases in a period, for which to add the `exceedance`.
        """
        at_origin = self.r0.iloc[len(self.series) - 1]
        doubt = not self.provenance.options.get("completeness") and unreported_end(self.series)
        return {
            "method": self.provenance.options["method"],
            "origin_date": str(self.origin),
            "horizon": self.paths.shape[1],
            "target_dates": self.dates.astype(str).tolist(),
            "cases": {name: self.quantile(level).tolist() for name, level in BAND.items()},
            "peak": self.peak(),
            "exceedance": None if threshold is None else self.exceedance(threshold),
            "r0": {name: float(at_origin[name]) for name in BAND},
            "estimates": self.estimates,
            "warnings": [*filter(None, [doubt]), *self.provenance.options.get("assumed", ())],
        }

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file that `dj.load` reads."""
        bands = [[row[name] for name in BAND] for row in self.estimates.values()]
        root = xr.Dataset(
            {
                "paths": (("draw", "target_date"), self.paths),
                "r0": (("date", "band"), self.r0[list(BAND)].to_numpy()),
                "estimates": (("quantity", "band"), np.reshape(bands, (-1, len(BAND)))),
            },
            {
                "target_date": self.dates.astype("datetime64[s]"),
                "date": self.r0["date"].to_numpy(),
                "band": list(BAND),
                "quantity": list(self.estimates),
            },
        )
        write_result(path, self.provenance, {"/": root, "series": to_dataset(self.series)})

    @classmethod
    def _from_stored(
        cls,
        provenance: Provenance,
        groups: Mapping[str, xr.Dataset],
        model: Model | str | None = None,
    ) -> Self:
        root = groups["/"]
        rows = zip(root["quantity"].to_numpy(), root["estimates"].to_numpy().tolist(), strict=True)
        return cls(
            series=from_dataset(groups["series"]),
            paths=root["paths"].to_numpy(),
            r0=r0_table(root["date"].to_numpy(), root["r0"].to_numpy().T),
            estimates={str(name): dict(zip(BAND, row, strict=True)) for name, row in rows},
            provenance=provenance,
            _model=None if model is None else restore_model(provenance.model, model),
        )


def r0_table(
    dates: Shaped[np.ndarray, " period"], bands: Float[np.ndarray, "band period"]
) -> pd.DataFrame:
    columns = dict(zip(BAND, bands, strict=True))
    return pd.DataFrame({"date": dates.astype("datetime64[s]"), **columns})


def check_threshold(threshold: float) -> float:
    if (number := float(as_scalar("threshold", threshold))) < 0:
        raise InputError(f"threshold is a number of cases, and cannot be {threshold}.")
    return number
