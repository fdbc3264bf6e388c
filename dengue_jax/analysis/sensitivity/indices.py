"""How much outputs depend on parameters: at one point, and over ranges."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float

from dengue_jax import defaults
from dengue_jax.analysis.elasticity import Output, nudged, warn_of_corners
from dengue_jax.analysis.sensitivity.outputs import (
    Watched,
    current_values,
    named_start,
    sampling_ranges,
)
from dengue_jax.analysis.sensitivity.statistics import (
    Statistics,
    partial_rank_correlations,
    variance_shares,
)
from dengue_jax.designs import Design, Ranges, latin_hypercube, sobol
from dengue_jax.errors import ComputationError, InputError, listed, warn
from dengue_jax.limits import check_memory
from dengue_jax.model.cells import count_cells, is_start, strata_of
from dengue_jax.model.clock import TimesInput
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import with_numbers
from dengue_jax.model.types import ByName, Either, StateInput
from dengue_jax.model.values import check_count
from dengue_jax.models.registry import find_model
from dengue_jax.parallel.evaluate import chunk_for, evaluate
from dengue_jax.progress import Progress, silent
from dengue_jax.solve.accuracy import relative_error
from dengue_jax.solve.adaptive import count_results

# Failures cluster in one corner of the ranges, so leaving out more would bias the answer.
_MOST_FAILED = 0.01
_CHECKED_RUNS = 16
_STEP_TOLERANCE = 1e-3
_VALUES_AT_ONCE = 1e7
_MOST_SAMPLED = 500

_Runs = Float[np.ndarray, " run output *time"]
_Outputs = Float[Array, " output *time"]
_Kept = Bool[np.ndarray, " sample"]


class StepTooLong(ComputationError):
    """The fixed step disagreed with the adaptive solver."""


def local_sensitivity(
    model: Model | str,
    outputs: Output | Iterable[Output],
    ts: TimesInput | None = None,
    *,
    parameters: Iterable[str] | None = None,
    y0: StateInput | None = None,
    step: float | None = None,
) -> xr.Dataset:
    """Forward sensitivities: the `derivative` and `elasticity` of each output by each parameter.

    Args:
        model: A model, or the name of one.
        outputs: One or several of: a compartment; "cases" or a flow, as a running total; "r0" or
            "r0_host"; a `function(model)` that gives one number, or one for each of `ts`. With
            strata, `I` is the total and `I[north]` a part.
        ts: The times, from the start of the run.
        parameters: Names as in `model.parameters()` (by default, all), or a compartment's start.
        y0: As for `simulate`.
        step: As for `simulate`.

    Returns:
        Arrays over `parameter`, `output` and, if `ts` is given, `time`; and each output's `value`.
    """
    model = find_model(model)
    watched, y0 = Watched.of(model, outputs, ts, step), named_start(model, y0)
    values = current_values(model, y0, parameters)
    watched.check(model, y0, values)
    slopes, result = _slopes(watched, values, model, y0)
    if not np.isfinite(result).all():
        watched.explain({}, model, y0)
        raise ComputationError("An output is not finite for this model. Check its function.")
    derivative = np.stack([slopes[name] for name in values])
    if undefined := [name for name in values if not np.isfinite(slopes[name]).all()]:
        warn(f"Some derivatives by {listed(undefined)} do not exist here, and are not finite.")
    if any(map(callable, watched.outputs)):
        nearby = _slopes(watched, nudged(values), model, y0)[0]
        warn_of_corners(values, result, slopes, nearby)
    scaled = np.stack([v * slopes[name] if v else 0 * result for name, v in values.items()])
    elasticity = scaled / np.where(result == 0, np.nan, result)
    table = watched.dataset(model, values, {"derivative": derivative, "elasticity": elasticity})
    return table.assign(value=(table["derivative"].dims[1:], result))


def _slopes(
    watched: Watched, values: Mapping[str, float], model: Model, y0: ByName
) -> tuple[dict[str, Float[np.ndarray, " output *time"]], Float[np.ndarray, " output *time"]]:
    """The outputs' derivatives by each of `values`, and the outputs."""
    cells, point = count_cells(model), np.array(list(values.values()))
    # Each direction has a copy of the run, or of the matrices of r0.
    each = cells * max(3 * len(watched.ts or ()), cells * any(map(callable, watched.outputs)), 1)
    at_once = int(np.clip(_VALUES_AT_ONCE // each, 1, point.size))
    found = []
    for first in range(0, point.size, at_once):
        directions = np.eye(at_once, point.size, first)
        found.append(_differentiate(watched, tuple(values), point, directions, model, y0))
    slopes = np.concatenate([part for _, part in found])
    return dict(zip(values, slopes, strict=False)), np.asarray(found[0][0])


@functools.partial(jax.jit, static_argnums=(0, 1))
def _differentiate(
    watched: Watched,
    names: tuple[str, ...],
    point: Float[Array, " number"],
    directions: Float[Array, "direction number"],
    model: Model,
    y0: ByName,
) -> tuple[_Outputs, Float[Array, " direction output *time"]]:
    starts = np.array([is_start(model, name) for name in names])

    def outputs(point: Float[Array, " number"]) -> _Outputs:
        moved = with_numbers(model, list(itertools.compress(names, ~starts)), point[~starts])
        return watched({names[i]: point[i] for i in np.flatnonzero(starts)}, moved, y0)

    return jax.vmap(lambda d: jax.jvp(outputs, (point,), (d,)), out_axes=(None, 0))(directions)


def prcc(
    model: Model | str,
    outputs: Output | Iterable[Output],
    ts: TimesInput | None = None,
    *,
    parameters: Iterable[str] | None = None,
    ranges: Ranges | None = None,
    spread: float = defaults.SPREAD,
    samples: int = 1000,
    y0: StateInput | None = None,
    step: float | None = None,
    seed: int = defaults.SEED,
    progress: Progress = silent,
) -> xr.Dataset:
    """Partial rank correlation coefficients over a Latin hypercube of `samples` runs.

    They tell how steadily each output rises or falls with each parameter, from −1 to 1.

    Args:
        model: A model, or the name of one.
        outputs: As for `local_sensitivity`.
        ts: As for `local_sensitivity`.
        parameters: These are uniform within ± `spread` of their values and their valid range. With
            neither these nor `ranges`, every parameter that is not zero is.
        ranges: `{name: (low, high)}`, for parameters or starts with a range of their own.
        spread: A share of each value, such as 0.2 for ±20%.
        samples: The number of runs.
        y0: As for `simulate`.
        step: Take the faster fixed-step path. The adaptive solver checks some of the runs, and
            redoes any that fail.
        seed: The seed of the sample.
        progress: Called as `progress(stage, done, total)`.

    Returns:
        `prcc`, its 95% interval `prcc_low` to `prcc_high`, and `p_value`. They are NaN where an
        output does not vary, as at the start.
    """
    study = _Study.of(model, outputs, ts, parameters, ranges, spread, y0, step)
    check_count("samples", samples, least=len(study.ranges) + 4)
    study.check_size(samples)
    design = latin_hypercube(study.ranges, samples, seed)
    results, kept = study.run(design, samples, progress, "PRCC")
    inputs = np.column_stack(list(design.values()))[kept]
    return study.dataset(partial_rank_correlations(inputs, results[0]), kept, seed)


def sobol_indices(
    model: Model | str,
    outputs: Output | Iterable[Output],
    ts: TimesInput | None = None,
    *,
    parameters: Iterable[str] | None = None,
    ranges: Ranges | None = None,
    spread: float = defaults.SPREAD,
    samples: int = defaults.SOBOL_SAMPLES,
    y0: StateInput | None = None,
    step: float | None = None,
    seed: int = defaults.SEED,
    progress: Progress = silent,
) -> xr.Dataset:
    """The share of each output's variance that is due to each parameter.

    The arguments are those of `prcc`. It takes `samples` × (parameters + 2) runs, and a power of
    two is best for `samples`.

    Returns:
        `first`, the share due to a parameter alone, and `total`, with its interactions. Each has a
        95% interval, as `first_low` to `first_high`.
    """
    study = _Study.of(model, outputs, ts, parameters, ranges, spread, y0, step)
    study.check_size(check_count("samples", samples, least=8), len(study.ranges) + 2)
    both = {f"{half}:{name}": ends for half in "ab" for name, ends in study.ranges.items()}
    points = sobol(both, samples, seed)
    design = {}
    for name in study.ranges:
        a, b = points[f"a:{name}"], points[f"b:{name}"]
        design[name] = np.concatenate([a, b, *(b if n == name else a for n in study.ranges)])
    results, kept = study.run(design, samples, progress, "Sobol")
    return study.dataset(variance_shares(results[0], results[1], results[2:]), kept, seed)


@dataclasses.dataclass(frozen=True)
class _Study:
    model: Model
    watched: Watched
    ranges: dict[str, tuple[float, float]]
    y0: ByName

    @staticmethod
    def of(
        model: Model | str,
        outputs: Output | Iterable[Output],
        ts: TimesInput | None,
        parameters: Iterable[str] | None,
        ranges: Ranges | None,
        spread: float,
        y0: StateInput | None,
        step: float | None,
    ) -> "_Study":
        model = find_model(model)
        watched, y0 = Watched.of(model, outputs, ts, step), named_start(model, y0)
        ranges = sampling_ranges(model, y0, parameters, ranges, spread)
        watched.check(model, y0, ranges)
        if strata_of(model) and len(ranges) > _MOST_SAMPLED:
            raise InputError(
                f"Over all strata, {len(ranges):,} numbers would be sampled, and the limit is "
                f"{_MOST_SAMPLED}. Name those that matter, with parameters= or --vary."
            )
        return _Study(model, watched, ranges, y0)

    @property
    def shape(self) -> tuple[int, ...]:
        ts = self.watched.ts
        return (len(self.watched.outputs), *(() if ts is None else (len(ts),)))

    def check_size(self, samples: int, runs: int = 1) -> None:
        values = math.prod(self.shape) + len(self.ranges)
        check_memory(64, {"samples": samples}, {"runs for each": runs, "values of a run": values})

    def run(
        self, design: Design, samples: int, progress: Progress, stage: str
    ) -> tuple[Float[np.ndarray, "block kept result"], _Kept]:
        """The results of the samples whose every block succeeded."""
        # Each run in hand holds every compartment and flow at every time.
        held = len(self.watched.ts or ()) * count_results(self.model) if self.watched.solves else 1
        results = evaluate(
            *(self.watched, design, self.model, self.y0),
            chunk=max(1, min(chunk_for(self.model), int(_VALUES_AT_ONCE // held))),
            progress=progress,
            stage=stage,
        )
        if self.watched.step is not None and self.watched.solves:
            self._verify(design, results, progress, stage)
        solved = _finite(results)
        kept = np.asarray(solved.reshape(-1, samples).all(axis=0))
        if not kept.all():
            count = f"{samples - kept.sum():,} of {samples:,} samples gave no finite result"
            if 1 - kept.mean() > _MOST_FAILED:
                raise ComputationError(f"{count}. {self._cause(design, int(solved.argmin()))}")
            warn(f"{count}, and were left out. Narrow the ranges to avoid them.")
        return results.reshape(len(results) // samples, samples, -1)[:, kept], kept

    def _cause(self, design: Design, row: int) -> str:
        settings = {name: values[row] for name, values in design.items()}
        where = listed(f"{name}={value:.4g}" for name, value in settings.items())
        try:
            self._adaptive.explain(settings, self.model, self.y0)
        except (InputError, ComputationError) as error:
            return f"The first is at {where}. {error}"
        return f"The first is at {where}. Narrow the ranges."

    @property
    def _adaptive(self) -> Watched:
        return dataclasses.replace(self.watched, step=None)

    def _verify(self, design: Design, results: _Runs, progress: Progress, stage: str) -> None:
        """Compare some fixed-step runs with the adaptive solver, which also redoes the failed."""

        def adaptively(row: np.integer) -> Float[Either, " output *time"]:
            try:
                return self._adaptive({n: x[row] for n, x in design.items()}, self.model, self.y0)
            except (InputError, ComputationError):
                return np.nan * results[row]

        solved = _finite(results)
        # From the smallest run to the largest, since the fastest dynamics lie at the extremes.
        by_size = np.argsort(np.abs(results).max(axis=(1, 2)))[: solved.sum()]
        for row in by_size[
            np.linspace(0, len(by_size) - 1, min(_CHECKED_RUNS, len(by_size)), dtype=int)
        ]:
            if (error := relative_error(results[row], adaptively(row)).max()) > _STEP_TOLERANCE:
                raise StepTooLong(
                    f"step={self.watched.step:g} is off by {error:.2%} against the adaptive "
                    "solver. Shorten it, or leave it out."
                )
        failed = np.flatnonzero(~solved)
        for done, row in enumerate(failed, start=1):
            results[row] = adaptively(row)
            progress(f"{stage}, solving again adaptively", done, len(failed))

    def dataset(self, arrays: Statistics, kept: _Kept, seed: int) -> xr.Dataset:
        shaped = {name: array.reshape(-1, *self.shape) for name, array in arrays.items()}
        lows, highs = np.array(list(self.ranges.values())).T
        return (
            self.watched.dataset(self.model, self.ranges, shaped)
            .assign_coords(range_low=("parameter", lows), range_high=("parameter", highs))
            .assign_attrs(samples=len(kept), failed=int((~kept).sum()), seed=seed)
        )


def _finite(results: _Runs) -> Bool[np.ndarray, " run"]:
    return np.isfinite(results).reshape(len(results), -1).all(axis=1)
