"""The rows of all the streams in one table, as a problem reads them and a result stores them."""

import dataclasses
import hashlib
import math
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Shaped

from dengue_jax.data import CaseSeries
from dengue_jax.data.calendars import DAY
from dengue_jax.units import days_per

ROW = "row"


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """`table` has the columns stream, group, date, end, cases and, for a survey, tested."""

    table: pd.DataFrame
    population: float | None

    @property
    def name(self) -> str:
        return ", ".join(self.table["stream"].unique())

    @property
    def cases(self) -> Float[np.ndarray, " row"]:
        return self.table["cases"].to_numpy()

    @property
    def observed(self) -> Bool[np.ndarray, " row"]:
        return ~np.isnan(self.cases)

    @property
    def first_day(self) -> np.datetime64:
        return np.datetime64(self.table["date"].min(), "D")

    def of(self, stream: str) -> pd.DataFrame:
        """One stream's rows, each with the `column` of its group."""
        table = self.table[self.table["stream"] == stream]
        return table.assign(column=pd.factorize(table["group"])[0])

    def times(
        self, dates: pd.Series | Shaped[np.ndarray, " date"], unit: str
    ) -> Float[np.ndarray, " date"]:
        """On the model's clock, whose time 0 is the first day of any stream."""
        return (np.asarray(dates, "datetime64[D]") - self.first_day) / DAY / days_per(unit)

    def calendar(self) -> CaseSeries:
        """A series of no cases, on each day from the first row to the end of the last count."""
        days = self.times(self.table["end"][self.observed], "day").max()
        return CaseSeries.regular(np.zeros(round(days)), self.first_day, "daily", self.population)

    def sha256(self) -> str:
        text = f"{self.population}\n{self.table.to_csv(index=False, lineterminator=chr(10))}"
        return hashlib.sha256(text.encode()).hexdigest()

    def to_dataset(self) -> xr.Dataset:
        columns = {str(name): (ROW, values.to_numpy()) for name, values in self.table.items()}
        attributes = {"population": math.nan if self.population is None else self.population}
        return xr.Dataset(columns, {ROW: np.arange(len(self.table))}, attributes)

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        table = pd.DataFrame({name: values.to_numpy() for name, values in dataset.items()})
        table = table.astype(dict.fromkeys(("date", "end"), "datetime64[s]"))
        population = float(dataset.attrs["population"])
        return cls(table, None if math.isnan(population) else population)
