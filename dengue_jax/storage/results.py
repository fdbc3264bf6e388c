"""Stored results: NetCDF files that say what they are and how they were made."""

import dataclasses
import functools
import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

import xarray as xr

from dengue_jax.errors import InputError
from dengue_jax.records import Record
from dengue_jax.storage.files import PathLike, atomic, to_json
from dengue_jax.storage.netcdf import appending

FORMAT_VERSION = 4
# The quantiles by which every result gives an uncertain number.
BAND = {"low": 0.05, "median": 0.5, "high": 0.95}
_LIBRARIES = ("dengue-jax", "jax", "diffrax", "optax", "numpyro")
_JSON_FIELDS = ("model", "options", "versions")


_version = functools.cache(version)


def _versions() -> dict[str, str]:
    return {name: _version(name) for name in _LIBRARIES}


@dataclasses.dataclass(frozen=True)
class Provenance:
    """What a result is, and what made it.

    Attributes:
        kind: Such as "fit", "posterior", "forecast" or "sweep".
        model: The model's name, compartments and parameter values.
        options: The keywords that it was made with.
        seed: The seed of its random numbers.
        data_sha256: A fingerprint of the counts, or of a sweep's design.
        versions: Of this package and its main libraries.
    """

    kind: str
    model: Record
    options: Record
    seed: int
    data_sha256: str
    versions: dict[str, str] = dataclasses.field(default_factory=_versions)

    def to_attrs(self) -> Record:
        """As the attributes of a NetCDF file, with its `format_version`."""
        attrs = dataclasses.asdict(self)
        attrs |= {name: to_json(attrs[name], indent=None) for name in _JSON_FIELDS}
        if self.seed >= 2**63:  # NetCDF has no such integer.
            attrs["seed"] = str(self.seed)
        return {"format_version": self._oldest_format(), **attrs}

    def _oldest_format(self) -> int:
        """That can hold it, so that earlier releases open all that they can read rightly."""
        options, drifts = self.options, self.options.get("drift")
        if drifts and ({"streams", "drift_by"} & {*options} or options.get("covariates")):
            return 4
        return 3 if "streams" in options or self.kind == "forecasts" else 2 if drifts else 1

    @staticmethod
    def from_attrs(attrs: Record) -> "Provenance":
        """What `to_attrs` wrote."""
        return Provenance(
            kind=str(attrs["kind"]),
            seed=int(attrs["seed"]),
            data_sha256=str(attrs["data_sha256"]),
            **{name: json.loads(attrs[name]) for name in _JSON_FIELDS},
        )


def write_result(path: PathLike, provenance: Provenance, groups: Mapping[str, xr.Dataset]) -> None:
    """Write datasets as NetCDF groups; "/" is the root. Arrays carry checksums against damage."""
    root = groups.get("/", xr.Dataset()).assign_attrs(provenance.to_attrs())
    with atomic(path) as scratch, appending(scratch) as file:
        for name, dataset in {**groups, "/": root}.items():
            encoding = {
                key: {"fletcher32": True}
                for key, variable in dataset.variables.items()
                if variable.ndim and variable.size and variable.dtype.kind in "biuf"
            }
            store = xr.backends.H5NetCDFStore(file, group=name, mode="a")
            dataset.drop_encoding().dump_to_store(store, encoding=encoding)


def read_result(path: PathLike) -> tuple[Provenance, dict[str, xr.Dataset]]:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    groups: dict[str, xr.Dataset] = {}
    try:
        groups = xr.open_groups(path, engine="h5netcdf")
        check_format(path, groups["/"].attrs)
        loaded = {name.strip("/") or "/": group.load() for name, group in groups.items()}
        return Provenance.from_attrs(groups["/"].attrs), loaded
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through many types of exception.
        raise damaged(path) from error
    finally:
        for group in groups.values():
            group.close()


def check_format(path: PathLike, attrs: Record) -> None:
    if "format_version" not in attrs or "kind" not in attrs:
        raise InputError(f"{path} was not written by dengue-jax. Open it with xarray instead.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {attrs['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade dengue-jax to open it."
        )


def damaged(path: PathLike) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a dengue-jax result. Restore it from a copy, or make it "
        "again."
    )
