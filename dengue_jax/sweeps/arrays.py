"""A sweep's blocks as labelled arrays, in memory or in a file that is written piece by piece."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import h5netcdf
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dengue_jax.model.cells import is_start
from dengue_jax.model.named_numbers import range_of
from dengue_jax.model.strata import Strata
from dengue_jax.parallel.store import Block
from dengue_jax.storage.netcdf import appending
from dengue_jax.storage.results import Provenance, write_result
from dengue_jax.sweeps.design import Runs
from dengue_jax.sweeps.lockstep import Outcome
from dengue_jax.sweeps.solving import Problem

_VALUES_A_CHUNK = 16_384
_BYTES_A_WRITE = 16_000_000


@dataclasses.dataclass(frozen=True)
class Arrays:
    problem: Problem
    runs: Runs
    notes: Sequence[str] = ()

    def in_memory(self, blocks: Iterable[Block], provenance: Provenance) -> xr.Dataset:
        dataset, whole, start = self._skeleton().assign_attrs(provenance.to_attrs()), Block(), 0
        for block in blocks:
            for name, values in block.items():
                if not start:
                    whole[name] = np.empty((self.runs.count, *values.shape[1:]), values.dtype)
                whole[name][start : start + len(values)] = values
            start += block["status"].size
        for name, attrs in self._variables().items():
            sizes = self._sizes(name)
            dataset[name] = (list(sizes), whole[name].reshape(list(sizes.values())), attrs)
        rows = self.runs.rows(0, self.runs.samples)
        return dataset.assign_coords(
            {self._label(name): ("run", rows[name], self._about(name)) for name in rows}
        )

    def write(self, path: Path, blocks: Iterable[Block], provenance: Provenance) -> None:
        write_result(path, provenance, {"/": self._skeleton()})
        self._write_rows(path)
        start = 0
        for block in _merged(blocks):
            with appending(path) as file:
                self._write_block(file, block, start)
            start += block["status"].size

    def _write_block(self, file: h5netcdf.File, block: Block, start: int) -> None:
        sampled = " ".join(map(self._label, self.runs.sampled))
        stop = start + block["status"].size
        for name, attrs in self._variables().items():
            if not start:
                attrs |= {"coordinates": sampled} if sampled else {}
                _create(file, name, self._sizes(name), block[name].dtype, attrs)
            for where, shape, first in _slabs(list(self.runs.sizes.values()), start, stop):
                values = block[name][first - start :][: math.prod(shape)]
                file.variables[name][where] = values.reshape(*shape, *values.shape[1:])

    def _write_rows(self, path: Path) -> None:
        if not self.runs.sampled:
            return
        size, length = self.runs.samples, max(1, _BYTES_A_WRITE // (8 * len(self.runs.sampled)))
        with appending(path) as file:
            file.dimensions["run"] = size
            for name in self.runs.sampled:
                _create(file, self._label(name), {"run": size}, float, self._about(name))
        for start in range(0, size, length):
            rows = self.runs.rows(start, stop := min(start + length, size))
            with appending(path) as file:
                for name, values in rows.items():
                    file.variables[self._label(name)][start:stop] = values

    def _skeleton(self) -> xr.Dataset:
        coords: dict[str, object] = {
            self._label(name): (self._label(name), values, self._about(name))
            for name, values in self.runs.axes.items()
        }
        if self.problem.outputs.trajectories:
            coords["t"] = ("t", self.problem.ts, {"long_name": "time", "units": self._time_unit})
        outputs = self.problem.outputs
        used = {axis for name in outputs.trajectories for axis in outputs.axes_of(name)}
        coords |= {axis: list(labels) for axis, labels in self._strata.items() if axis in used}
        return xr.Dataset(
            coords=coords, attrs={"notes": "\n".join(self.notes)} if self.notes else {}
        )

    def _sizes(self, name: str) -> dict[str, int]:
        sizes = {n if n == "run" else self._label(n): size for n, size in self.runs.sizes.items()}
        if name not in self.problem.outputs.trajectories:
            return sizes
        strata = {axis: len(self._strata[axis]) for axis in self.problem.outputs.axes_of(name)}
        return sizes | {"t": self.problem.ts.size} | strata

    @property
    def _strata(self) -> Strata:
        return self.problem.outputs.strata

    def _variables(self) -> dict[str, dict[str, object]]:
        outputs, timed = self.problem.outputs, {"units": self._time_unit}

        def title(name: str) -> str:
            return f"{name} since the time before" if outputs.is_flow(name) else name

        held = "with any schedule at its mean"
        if self.problem.drift:
            held += ", with no drift, and at the usual prevalence"
        described: dict[str, dict[str, object]] = {
            "peak": {"long_name": f"greatest {title(str(outputs.observe))}"},
            "peak_time": {"long_name": f"time of the greatest {outputs.observe}", **timed},
            "final": {"long_name": f"last {title(str(outputs.observe))}"},
            "total_cases": {"long_name": "total cases"},
            "r0": {"long_name": f"r0, {held}"},
            "r0_host": {"long_name": f"r0_host, {held}"},
        }
        return {
            **{name: described[name] for name in outputs.summaries},
            **{name: {"long_name": title(name)} for name in outputs.trajectories},
            "status": {
                "flag_values": np.array(list(Outcome), np.int8),
                "flag_meanings": " ".join(outcome.name.lower() for outcome in Outcome),
            },
            "error": {"long_name": "estimated error, as a share of a compartment's peak"},
            "step": {"long_name": "longest step taken", **timed},
        }

    @property
    def _time_unit(self) -> str:
        return self.problem.model.time_unit

    def _label(self, name: str) -> str:
        """The name of something varied, kept apart from the names of results."""
        if is_start(self.problem.model, name):
            return f"initial_{name}"
        return (
            f"parameter_{name}" if name in {*self._variables(), "t", "run", *self._strata} else name
        )

    def _about(self, name: str) -> dict[str, str]:
        info = range_of(self.problem.model, name)
        return {"units": info.unit} if info and info.unit else {}


def _merged(blocks: Iterable[Block]) -> Iterator[Block]:
    """Small blocks are joined, since the file is opened afresh for each."""
    held, size = list[Block](), 0
    for block in itertools.chain(blocks, [None]):
        if block is not None:
            held.append(block)
            size += sum(array.nbytes for array in block.values())
        if held and (block is None or size >= _BYTES_A_WRITE):
            yield {name: np.concatenate([each[name] for each in held]) for name in held[0]}
            held, size = [], 0


def _create(
    file: h5netcdf.File,
    name: str,
    sizes: dict[str, int],
    dtype: DTypeLike,
    attrs: Mapping[str, object],
) -> None:
    chunks: list[int] = []
    for size in reversed(sizes.values()):
        chunks.insert(0, min(size, max(1, _VALUES_A_CHUNK // math.prod(chunks))))
    variable = file.create_variable(name, list(sizes), dtype, chunks=tuple(chunks), fletcher32=True)
    variable.attrs.update(attrs)


def _slabs(
    shape: Sequence[int], start: int, stop: int
) -> Iterator[tuple[tuple[int | slice, ...], list[int], int]]:
    """Boxes that cover the flat positions `start` to `stop`: each one's index, shape and start."""
    while start < stop:
        corner = [int(i) for i in np.unravel_index(start, shape)]
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        axis = next(a for a, n in enumerate(strides) if start % n == 0 and n <= stop - start)
        length = min(shape[axis] - corner[axis], (stop - start) // strides[axis])
        where: tuple[int | slice, ...] = (
            *corner[:axis],
            slice(corner[axis], corner[axis] + length),
        )
        yield where, [length, *shape[axis + 1 :]], start
        start += length * strides[axis]
