"""A sweep's TOML spec, read into the arguments of `sweep`."""

import csv
import dataclasses
from pathlib import Path
from typing import cast

from dengue_jax.errors import InputError
from dengue_jax.interventions.draws import Calibrated, drifts
from dengue_jax.interventions.situation import start_in
from dengue_jax.loading import load
from dengue_jax.model.definition import Model
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import configure, find_model
from dengue_jax.records import Record
from dengue_jax.solve.grid import even_times
from dengue_jax.storage.specs import check_keys, read_spec
from dengue_jax.sweeps.inferred import from_inferred

_KEYS = (
    *("model", "set", "until", "every", "grid", "latin_hypercube", "sobol", "samples", "table"),
    *("posterior", "draws", "seed", "summaries", "trajectories", "observe", "step", "tolerance"),
    *("solver", "dtype", "block", "start"),
)


def read_sweep_spec(path: Path) -> Record:
    """Files that the spec names are found from its own folder."""
    spec, folder = read_spec(path), path.parent
    check_keys(spec, str(path), _KEYS, ["until"] if "posterior" in spec else ["model", "until"])
    for key in spec.keys() & {"model", "table", "posterior", "observe"}:
        if not isinstance(spec[key], str):
            raise InputError(f"`{key}` in {path} must be a name in quotes, not {spec[key]!r}.")
    for table in ("set", "grid", "latin_hypercube", "sobol"):
        if not isinstance(spec.get(table, {}), dict):
            raise InputError(f"`{table}` in {path} must be a table, under the line [{table}].")
        for key in spec.get(table, {}).keys() & {"samples", "until", "summaries", "trajectories"}:
            raise InputError(f"`{key}` is inside [{table}]. Move it above the first table.")

    ts = even_times(spec.pop("until"), spec.pop("every", 1.0))
    named = find_model(spec.pop("model"), folder) if "model" in spec else None
    settings = spec.pop("set", {})
    if "table" in spec:
        spec["table"] = _read_table(folder / spec["table"])
    start, inferred = spec.pop("start", None), None
    stored = _stored(folder / spec.pop("posterior"), named) if "posterior" in spec else None
    if start is not None:
        ts = ts + _start_time(stored, start)
    if stored is not None:
        seed = check_count("seed", spec.get("seed", 0), least=0)
        sampled = bool(spec.keys() & {"latin_hypercube", "sobol", "table"})
        held = settings | spec.get("grid", {})
        inferred = from_inferred(stored, ts, None, spec.pop("draws", None), seed, held, sampled)
    # `check_keys` has asked for a model or a posterior.
    model, y0 = configure(inferred.model if inferred else cast(Model, named), settings)
    if inferred:
        inferred = dataclasses.replace(inferred, model=model, y0={**(inferred.y0 or {}), **y0})
    text = path.read_text(encoding="utf-8-sig")
    return spec | {"model": inferred or model, "ts": ts, "y0": y0, "spec": text}


def _stored(path: Path, model: Model | None) -> Calibrated:
    stored = load(path, model)
    if not hasattr(stored, "provenance"):
        raise InputError(f"{path} is not a posterior. Make one with `dengue-jax calibrate`.")
    return stored


def _start_time(stored: "Calibrated | None", start: object) -> float:
    if stored is None or not drifts(stored):
        raise InputError(
            "`start` goes with a posterior that drifts, whose state is known on any date. Leave it "
            "out, to run from time 0."
        )
    return start_in(stored.series, stored.model.time_unit, None if start == "end" else start)[0]


def _read_table(path: Path) -> dict[str, list[float]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            names = [name.strip() for name in next(reader, [])]
            columns: dict[str, list[float]] = {name: [] for name in names}
            if len(columns) < len(names):
                raise InputError(f"{path} has two columns with the same name. Remove one.")
            for row in filter(None, reader):
                try:
                    for column, cell in zip(columns.values(), row, strict=True):
                        column.append(float(cell))
                except ValueError:
                    raise InputError(
                        f"Line {reader.line_num} of {path} must hold one number for each of "
                        f"{', '.join(names)}, with commas between."
                    ) from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is not a CSV file in UTF-8. Save it as one.") from None
    if not any(columns.values()):
        raise InputError(f"{path} has no runs. It needs a line of names, then a line for each run.")
    return columns
