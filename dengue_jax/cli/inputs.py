"""What `run`, `fit` and `calibrate` are given: counts and flags, or a spec that flags override."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar, cast

import typer

from dengue_jax import defaults
from dengue_jax.cli.data_options import DataOptions
from dengue_jax.cli.model_options import parse_settings, split_settings
from dengue_jax.errors import InputError, warn
from dengue_jax.records import Record
from dengue_jax.storage.specs import (
    FLAG,
    NAMES,
    TABLE,
    TEXT,
    WHOLE,
    Expected,
    check_values,
    read_spec,
)

if TYPE_CHECKING:
    from dengue_jax.cli.inference import FitOptions, SamplingOptions
    from dengue_jax.data import CaseSeries
    from dengue_jax.inference import Counts, Serosurvey
    from dengue_jax.inference.calibration import FitKeywords, PosteriorKeywords
    from dengue_jax.model.definition import Model

_Keywords = TypeVar("_Keywords", bound=Mapping[str, object])

_KEYS = {
    **dict.fromkeys(("name", "model", "objective", "likelihood", "method"), TEXT),
    **dict.fromkeys(("strata", "set", "streams", "priors", "covariates"), TABLE),
    **dict.fromkeys(("harmonics", "starts", "seed", "chains", "draws", "warmup"), WHOLE),
    **dict.fromkeys(("drift", "profile"), FLAG),
    "free": NAMES,
    "drift_by": Expected((str, bool), "the name of an axis, or false"),
    "completeness": Expected((list, float, int), "a list of shares, as [0.9, 0.6]"),
}
_BY_NAME = ("priors", "covariates")  # A flag replaces one entry of these, and leaves the rest.
_ONLY_AT_THE_TOP = ("model", "free", "harmonics", "drift", "drift_by", "completeness")
_OF_A_STREAM = {
    *(field.name for field in dataclasses.fields(DataOptions) if field.name != "source"),
    *("observe", "reporting", "by"),
}


class Inputs:
    """`about` describes the data once they are read, as `summary.json` does."""

    def __init__(self, context: typer.Context, data: DataOptions, options: "FitOptions"):
        self.data, self.options, self.path = data, options, Path(data.source).expanduser()
        self.about: Record = {}
        # A flag that is typed overrides the spec, even if it gives the flag's default.
        self.typed = {
            option.name: option.opts[0]
            for option in context.command.params
            if getattr(context.get_parameter_source(str(option.name)), "name", "") == "COMMANDLINE"
        }
        self.spec = self._read_spec() if data.is_spec else {}

    def _read_spec(self) -> Record:
        if flags := [flag for name, flag in self.typed.items() if name in _OF_A_STREAM]:
            raise InputError(
                f"{flags[0]} does not go with a spec, in which each stream has its own. "
                f"Put it in a [streams.NAME] table of {self.path}."
            )
        spec = read_spec(self.path)
        check_values(spec, str(self.path), _KEYS, ["streams"])
        # TOML puts a key that follows a table's heading inside that table.
        tables = [x for x in (*spec.values(), *spec["streams"].values()) if isinstance(x, dict)]
        if astray := [key for key in _ONLY_AT_THE_TOP if any(_has_value(x, key) for x in tables)]:
            raise InputError(
                f"`{astray[0]}` is inside a table of {self.path}. Move it above the first table."
            )
        if isinstance(spec.get("free"), str):
            spec["free"] = [spec["free"]]
        if "likelihood" in spec:
            spec.setdefault("objective", spec["likelihood"])
        return spec | {"priors": dict(_dotted(spec.get("priors", {})))}

    def keywords(self, flags: _Keywords) -> _Keywords:
        """The keywords that the flags give, with the spec's in place of those left untyped."""
        found = dict(flags)
        for key in found.keys() & self.spec.keys():
            if key in _BY_NAME:
                found[key] = self.spec[key] | cast(Record, found[key] or {})
            elif key not in self.typed:
                found[key] = self.spec[key]
        return cast(_Keywords, found)

    def posterior_keywords(self, sampling: "SamplingOptions") -> "PosteriorKeywords":
        """Those of `calibrate` alone, without any that neither a flag nor the spec sets."""
        found = self.keywords(sampling.keywords())
        return cast("PosteriorKeywords", {k: x for k, x in found.items() if x not in (None, {})})

    def arguments(self) -> tuple["Model", "FitKeywords"]:
        """The model, and the keywords that `fit` and `calibrate` share."""
        if not self.spec:
            return self.options.arguments()
        from dengue_jax.model.cells import strata_of

        model, settings = self._model(), dict(self.spec.get("set", {}))
        if "strata" in self.spec:
            if not strata_of(model):
                raise InputError(
                    f"{self.path} gives [strata], and {type(model).__name__} has none. Declare its "
                    "axes in the model: see docs/strata.md."
                )
            settings["strata"] = self.spec["strata"]
        fixed, y0 = split_settings(model, settings | parse_settings(self.options.settings))
        return model, self.keywords(self.options.keywords(fixed, y0))

    def _model(self) -> "Model":
        from dengue_jax.models.registry import find_model

        if "model" in self.typed:
            return find_model(self.options.model)
        return find_model(self.spec.get("model", defaults.MODEL), self.path.parent)

    def read(
        self, covariates: Mapping[str, int] | None = None
    ) -> "CaseSeries | dict[str, Counts | Serosurvey]":
        """One series, or the spec's streams."""
        names = list(covariates or ())
        if not self.spec:
            series = self.data.read(names)
            self.about = series.summary()
            return series
        from dengue_jax.cli.spec_streams import read_streams

        streams, notes, credits = read_streams(
            self.spec["streams"], self.path, self._model(), names
        )
        name = self.spec.get("name", ", ".join(streams))
        self.about = {"name": name, "notes": notes, "credit": " ".join(credits)}
        return streams

    def warn_of_calibration_keys(self) -> None:
        """For `fit`, which has no use for them."""
        if unused := [key for key in (*_BY_NAME, "completeness") if self.spec.get(key)]:
            warn(f"A fit does not use the spec's {' or '.join(unused)}. `calibrate` and `run` do.")


def _has_value(table: Record, key: str) -> bool:
    """A table under the key does not count: it is a name such as drift.mixing, or a stream."""
    return not isinstance(table.get(key, {}), dict)


def _dotted(table: Record, prefix: str = "") -> Iterator[tuple[str, object]]:
    """TOML reads an unquoted reporting.reports as a table within a table."""
    for key, value in table.items():
        yield from (
            _dotted(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else [(prefix + key, value)]
        )
