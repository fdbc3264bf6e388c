"""The runs of a sweep: rows that are sampled or listed, crossed with a grid."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import cast

import numpy as np
from jaxtyping import Float

from dengue_jax import designs
from dengue_jax.designs import Design
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.cells import is_start, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import names_within, range_of
from dengue_jax.model.schedules import Schedule
from dengue_jax.model.start import starts_within
from dengue_jax.model.strata import TOTAL
from dengue_jax.model.values import as_floats, check_count
from dengue_jax.records import Record
from dengue_jax.storage.files import to_json
from dengue_jax.storage.specs import check_keys

_MOST_RUNS = 1_000_000_000
_MOST_POINTS = 10_000_000
# A Latin hypercube cannot be made in pieces.
_MOST_HELD_VALUES = 50_000_000
_RANGE_KEYS = ("low", "high", "log")

_Grid = dict[str, Float[np.ndarray, " _point"]]


@dataclasses.dataclass(frozen=True)
class Runs:
    """Runs are numbered through `sizes`, the last dimension changing fastest."""

    axes: _Grid
    sampled: tuple[str, ...]
    samples: int
    rows: Callable[[int, int], Design]
    description: Record

    @property
    def sizes(self) -> dict[str, int]:
        grid = {name: values.size for name, values in self.axes.items()}
        return {"run": self.samples, **grid} if self.sampled else grid

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    def take(self, start: int, stop: int) -> Design:
        if not self.axes:
            return self.rows(start, stop)
        shape = (self.samples, *(values.size for values in self.axes.values()))
        row, *places = np.unravel_index(np.arange(start, stop), shape)
        rows = self.rows(int(row[0]), int(row[-1]) + 1)
        settings = {name: rows[name][row - row[0]] for name in self.sampled}
        return settings | {n: self.axes[n][at] for n, at in zip(self.axes, places, strict=True)}

    def scattered(self, count: int) -> Design:
        """The same few runs every time, from all over the design."""
        chosen = np.random.default_rng(0).choice(self.count, min(count, self.count), replace=False)
        runs = [self.take(index, index + 1) for index in sorted(chosen.tolist())]
        return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}

    def digest(self) -> str:
        """Of the description, the grid, and the first rows, which show a changed sampler."""
        values = [*self.axes.values(), *self.rows(0, min(self.samples, 64)).values()]
        return _sha256(to_json(self.description).encode(), *values)


def plan_runs(
    model: Model,
    grid: object,
    latin_hypercube: object,
    sobol: object,
    table: object,
    samples: object,
    seed: int,
) -> Runs:
    sources = {"latin_hypercube": latin_hypercube, "sobol": sobol, "table": table}
    sources = {kind: source for kind, source in sources.items() if source is not None}
    if len(sources) > 1:
        raise InputError(f"Give only one of {' and '.join(sources)}. Either may have a grid too.")
    if not sources and grid is None:
        raise InputError("Nothing varies. Give a grid, latin_hypercube, sobol, table or posterior.")
    if (samples is None) != (latin_hypercube is None and sobol is None):
        raise InputError("`samples` goes with latin_hypercube or sobol, and each of them needs it.")

    entries = {} if grid is None else _entries(model, "grid", grid)
    axes = {name: _axis(model, name, entry) for name, entry in entries.items()}
    runs = Runs(axes, (), 1, lambda start, stop: {}, {})
    for kind, source in sources.items():
        if kind == "table":
            runs = _listed(model, axes, source)
        else:
            runs = _sampled(model, axes, kind, source, check_count("samples", samples), seed)
    for name in set(runs.sampled) & set(axes):
        raise InputError(f"{name} is both in the grid and in the {next(iter(sources))}. Keep one.")
    if runs.count > _MOST_RUNS:
        raise InputError(
            f"The design has {runs.count:,} runs, and a sweep takes at most {_MOST_RUNS:,}. "
            "Use fewer points or samples."
        )
    grid_sizes = {name: values.size for name, values in axes.items()}
    return dataclasses.replace(runs, description=runs.description | {"grid": grid_sizes})


def _listed(model: Model, axes: _Grid, table: object) -> Runs:
    table = dict(cast(Mapping[str, object], table)) if hasattr(table, "keys") else table
    columns = {n: _values(model, n, c) for n, c in _entries(model, "table", table).items()}
    lengths = {column.size for column in columns.values()}
    if len(lengths) > 1:
        raise InputError("The table's columns differ in length. Give each one value for each run.")
    described = {"table": list(columns), "sha256": _sha256(*columns.values())}
    return Runs(axes, tuple(columns), lengths.pop(), _slices(columns), described)


def _sampled(model: Model, axes: _Grid, kind: str, source: object, samples: int, seed: int) -> Runs:
    ranges = {n: _range(model, n, entry) for n, entry in _entries(model, kind, source).items()}
    ends = {name: np.log(pair) if log else pair for name, (pair, log) in ranges.items()}
    if kind == "sobol":
        drawn = designs.sobol_rows(ends, seed)
    elif samples * len(ends) <= _MOST_HELD_VALUES:
        drawn = _slices(designs.latin_hypercube(ends, samples, seed))
    else:
        raise InputError(
            f"A Latin hypercube is held in memory, and {samples:,} samples are too many. Use at "
            f"most {_MOST_HELD_VALUES // len(ends):,}, or sobol, which is made as it is needed."
        )

    def rows(start: int, stop: int) -> Design:
        return {n: np.exp(x) if ranges[n][1] else x for n, x in drawn(start, stop).items()}

    stated = {
        n: dict(zip(_RANGE_KEYS, (*pair, log), strict=True)) for n, (pair, log) in ranges.items()
    }
    return Runs(axes, tuple(ranges), samples, rows, {kind: stated, "samples": samples})


def _slices(columns: Design) -> Callable[[int, int], Design]:
    return lambda start, stop: {name: column[start:stop] for name, column in columns.items()}


def _entries(model: Model, kind: str, table: object) -> dict[str, object]:
    if not isinstance(table, Mapping) or not table:
        raise InputError(f"`{kind}` must name at least one parameter, with its values or range.")
    scheduled = [n for n in model.parameter_info() if isinstance(getattr(model, n), Schedule)]
    entries: dict[str, object] = {}
    for name, entry in table.items():
        # TOML reads an unquoted `beta.mean = ...` as a table inside the table.
        if name in scheduled and isinstance(entry, Mapping) and "low" not in entry:
            entries |= {f"{name}.{part}": value for part, value in entry.items()}
        else:
            entries[name] = entry
    known = [*model.parameters(), *scheduled, *model.compartments]
    for name in entries:
        if name not in known and not _is_by_stratum(model, name):
            raise unknown_name(f"name in `{kind}`:", name, known)
    return entries


def _is_by_stratum(model: Model, name: str) -> bool:
    if strata_of(model) and is_start(model, name):
        return name.endswith(f"[{TOTAL}]") or bool(starts_within(model, name))
    return bool(names_within(model, name))


def _axis(model: Model, name: str, entry: object) -> Float[np.ndarray, " value"]:
    if not isinstance(entry, Mapping):
        values = _values(model, name, entry)
        if np.unique(values).size < values.size:
            raise InputError(f"The grid lists a value of {name} twice. Drop the repeat.")
        return values
    check_keys(entry, f"the grid of {name}", (*_RANGE_KEYS, "points"), ("low", "high", "points"))
    points = check_count(f"The points of {name}", entry["points"], least=2)
    if points > _MOST_POINTS:
        raise InputError(f"{name} has {points:,} points. Use at most {_MOST_POINTS:,}.")
    ends, log = _range(model, name, {k: v for k, v in entry.items() if k != "points"})
    return np.geomspace(*ends, points) if log else np.linspace(*ends, points)


def _range(model: Model, name: str, entry: object) -> tuple[tuple[float, float], bool]:
    log = False
    if isinstance(entry, Mapping):
        check_keys(entry, f"the range of {name}", _RANGE_KEYS, ("low", "high"))
        log, entry = entry.get("log", False), (entry["low"], entry["high"])
    ends = designs.checked_range(name, entry)
    _values(model, name, ends)
    if not isinstance(log, bool) or (log and ends[0] <= 0):
        raise InputError(f"`log` for {name} must be true or false, and needs a `low` above 0.")
    return ends, log


def _values(model: Model, name: str, values: object) -> Float[np.ndarray, " value"]:
    if not isinstance(values, str) and np.iterable(values):
        values = _numbers(name, values)
    values = np.asarray(as_floats(f"Each value of {name}", values))
    if values.ndim != 1 or not values.size:
        raise InputError(f"{name} needs a list of values. To fix it at one, set it on the model.")
    if is_start(model, name) and values.min() < 0:
        raise InputError(f"Initial {name} is {values.min():g}. A compartment cannot be negative.")
    if info := range_of(model, name):
        info.checked(name, values)
    return values


def _numbers(name: str, values: Iterable[object]) -> Iterable[object]:
    """`values` as an array, or an error that names the first that is not a finite number."""
    try:  # `as_floats` would look at each entry of a long list.
        if np.isfinite(numbers := np.asarray(values, float, order="C")).all():
            return numbers
    except (TypeError, ValueError):
        pass
    for position, value in enumerate(values, 1):
        as_floats(f"Value {position} of {name}", value)
    return values


def _sha256(*parts: bytes | np.ndarray) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else np.ascontiguousarray(part).data)
    return digest.hexdigest()
