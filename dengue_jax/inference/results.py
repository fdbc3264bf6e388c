"""Fits and posteriors. Each is a view of the datasets that it stores, so it loads again whole."""

import functools
import json
from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Real

from dengue_jax import defaults
from dengue_jax.data import CaseSeries
from dengue_jax.data.stored import from_dataset, to_dataset
from dengue_jax.errors import InputError, warn
from dengue_jax.inference.priors import Priors, restore_priors
from dengue_jax.inference.problem import DRIFT, of_the_model
from dengue_jax.inference.shapes import Columns, Curve
from dengue_jax.inference.streams.rows import ROW, Rows
from dengue_jax.model.definition import Model
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import restore_model
from dengue_jax.notebook import html_table
from dengue_jax.records import Record
from dengue_jax.storage.files import PathLike, to_json
from dengue_jax.storage.results import Provenance, write_result


class _Inferred:
    provenance: Provenance
    """What made it: the model, options, seed, data checksum and library versions."""

    def __init__(
        self, provenance: Provenance, groups: Mapping[str, xr.Dataset], model: Model | None
    ) -> None:
        self.provenance, self._groups, self._model = provenance, dict(groups), model
        data = groups["constant_data"]
        self._data = Rows.from_dataset(data) if ROW in data.dims else from_dataset(data)

    @classmethod
    def _from_stored(
        cls,
        provenance: Provenance,
        groups: Mapping[str, xr.Dataset],
        model: Model | str | None = None,
    ) -> Self:
        return cls(provenance, groups, restore_model(provenance.model, model) if model else None)

    @property
    def series(self) -> CaseSeries:
        """The counts that were fitted. A result of several streams has none: see `table`."""
        if isinstance(self._data, Rows):
            raise InputError(
                f"This {self.provenance.kind} rests on streams ({self._data.name}), and this needs "
                "one series. Read its table() and summary(), or run it with dj.compare or dj.sweep."
            )
        return self._data

    @series.setter
    def series(self, series: CaseSeries) -> None:
        self._data = series

    @property
    def _calendar(self) -> CaseSeries:
        """The days and the population that the data cover."""
        return self._data.calendar() if isinstance(self._data, Rows) else self._data

    @property
    def model(self) -> Model:
        """The model at the optimum. Its time 0 is the series' first day."""
        if self._model is None:
            self._model = restore_model(self.provenance.model)
        return self._model

    @property
    def y0(self) -> dict[str, float]:
        """The value of each compartment of `model` at time 0."""
        return json.loads(self._groups["fitted"].attrs["y0"])

    @property
    def fitted(self) -> Curve:
        """The expected count of every period, missing ones too."""
        return self._groups["fitted"]["fitted"].to_numpy()

    @property
    def converged(self) -> bool:
        """Whether the optimiser or sampler passed its checks. If not, `notes` says why."""
        return self.summary()["converged"]

    @property
    def notes(self) -> list[str]:
        """Diagnostics in plain words: what to doubt, and what the counts cannot identify."""
        return self.summary()["notes"]

    def summary(self) -> Record:
        """The estimates, diagnostics and notes as plain data: what `--json` prints."""
        return json.loads(self._groups["fitted"].attrs["summary"])

    def table(self) -> pd.DataFrame:
        """A row for each period: its first day, its count and the model's.

        With streams, each row also has its `stream`, `group`, `end` and any number `tested`.
        """
        columns = {str(name): values.to_numpy() for name, values in self._groups["fitted"].items()}
        if isinstance(self._data, Rows):
            return self._data.table.assign(**columns)
        return pd.DataFrame({"date": self.series.starts, "cases": self.series.cases, **columns})

    def save(self, path: PathLike) -> None:
        """Write a NetCDF file at `path`, which `dj.load` opens."""
        write_result(path, self.provenance, self._groups)

    def _doubts(self) -> list[str]:
        """What anything concluded from it inherits."""
        doubt = (
            f"This {type(self).__name__.lower()} did not converge, so what is concluded from "
            "it is in doubt too. See its notes, and make it again."
        )
        return [] if self.converged else [doubt]

    def _warn_unless_converged(self) -> None:
        for doubt in self._doubts():
            warn(doubt)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        name = self.provenance.model["name"]
        return f"{type(self).__name__}({name!r} on {self._data.name!r}, {state})"

    def _repr_html_(self) -> str:
        summary, rows = self.summary(), []
        estimates, loose = summary.get("estimates", {}), summary.get("unidentified", ())
        # The drift has many unknowns, which would crowd out the model's.
        for name in sorted(estimates, key=lambda name: name.startswith(DRIFT)):
            x = estimates[name]
            cells = x if isinstance(x, dict) else {"estimate": x}
            rows.append({"name": name, **cells, "doubt": "not identified" * (name in loose)})
        facts = {
            "R² = {:.3f}.": summary.get("r_squared"),
            "One period ahead, R² = {:.3f}.": summary.get("r_squared_ahead"),
            "{:,} draws; low to high is a 90% interval.": summary.get("draws"),
        }
        about = " ".join(words.format(x) for words, x in facts.items() if x is not None)
        failed = [] if self.converged else [f"This {self.provenance.kind} did not converge."]
        return html_table(repr(self), about, rows, failed + self.notes)


class Fit(_Inferred):
    """The result of `fit`: the best estimates, and the model and curve that they give."""

    @property
    def estimates(self) -> dict[str, float]:
        """Each fitted number, by name."""
        return self.summary()["estimates"]

    @property
    def r_squared(self) -> float:
        """The share of the counts' variance that the curve explains. For one series only."""
        if isinstance(self._data, Rows):
            raise InputError('Each stream has its own R²: see summary()["streams"].')
        return self.summary()["r_squared"]


class Posterior(_Inferred):
    """The result of `calibrate`: draws of the unknowns. ArviZ opens its saved file."""

    @property
    def samples(self) -> xr.Dataset:
        """A variable for each unknown, with the dimensions `chain` and `draw`."""
        return self._groups["posterior"]

    @property
    def drifts(self) -> bool:
        """Whether transmission drifts. If so, `model` holds only its yearly season."""
        return "smoothed" in self._groups

    @property
    def smoothed(self) -> xr.Dataset:
        """The course of the epidemic given all the counts, if transmission drifts.

        It holds `transmission`, `r0`, `effective_r` and the `compartments` on each period's first
        day. Each has a `band` of low, median and high: a 90% interval.
        """
        if not self.drifts:
            raise InputError(
                "This posterior has fixed cycles, so nothing is smoothed. Calibrate with the "
                "default drift=True, or run its draws with dj.sweep."
            )
        return self._groups["smoothed"]

    @property
    def prior_samples(self) -> xr.Dataset:
        """Draws from the priors, laid out as `samples` with one chain."""
        return self._groups["prior"]

    @functools.cached_property
    def priors(self) -> Priors:
        """Each unknown's prior, if it is of a family that `calibrate` accepts as text."""
        return restore_priors(self.provenance.options["priors"])

    def settings(
        self, draws: int | None = None, *, seed: int = defaults.SEED
    ) -> dict[str, Float[np.ndarray, " draw"]]:
        """Draws of the model's parameters and initial states.

        Args:
            draws: How many to choose at random. By default, all of them.
            seed: Of that choice.

        Returns:
            An array of draws for each name. Reporting, noise and drift are left out.
        """
        total = self.samples.sizes["chain"] * self.samples.sizes["draw"]
        chosen = np.arange(total)
        if draws is not None:
            if check_count("draws", draws) > total:
                raise InputError(f"There are only {total} draws. Ask for at most that many.")
            chosen = np.sort(np.random.default_rng(seed).choice(total, draws, replace=False))
        flat = draws_by_name(self.samples)
        return {n: x.ravel()[chosen] for n, x in flat.items() if of_the_model(n)}


def draws_by_name(samples: xr.Dataset) -> dict[str, Float[np.ndarray, "chain draw"]]:
    return scalars({str(name): values.to_numpy() for name, values in samples.items()}, leading=2)


def scalars(
    values: Mapping[str, Real[np.ndarray, "..."]], leading: int
) -> dict[str, Real[np.ndarray, "*leading"]]:
    """Each number under its own name, as in `Model.parameters()`, keeping `leading` axes."""
    flat = {}
    for name, value in values.items():
        if value.ndim == leading:
            flat[name] = value
        elif value.ndim == leading + 1:  # Swings, the only matrices, are also given as cos and sin.
            flat |= {f"{name}[{i}]": value[..., i] for i in range(value.shape[-1])}
    return flat


def common_groups(
    series: CaseSeries | Rows, columns: Columns, y0: Mapping[str, float], summary: Record
) -> dict[str, xr.Dataset]:
    data, axis = (
        (series.to_dataset(), ROW) if isinstance(series, Rows) else (to_dataset(series), "period")
    )
    fitted = xr.Dataset(
        {name: (axis, values) for name, values in columns.items()},
        {axis: data[axis]},
        {"y0": to_json(y0, None), "summary": to_json(summary, None)},
    )
    return {"constant_data": data, "fitted": fitted}
