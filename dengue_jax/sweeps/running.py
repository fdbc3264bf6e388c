"""`sweep`: plan the runs, solve them block by block, and keep what is finished."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import xarray as xr

from dengue_jax import defaults
from dengue_jax.analysis.thresholds.reproduction import THRESHOLDS
from dengue_jax.errors import ComputationError, InputError, warn
from dengue_jax.limits import in_bytes
from dengue_jax.model.clock import TimesInput, clock_times
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import leaf_owners
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.start import start_settings, start_values
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ByLabel, ValueInput
from dengue_jax.model.values import as_positive, check_count
from dengue_jax.models.registry import describe_model, find_model
from dengue_jax.parallel.identity import declarations_digest, equations_digest, identity
from dengue_jax.parallel.store import Block, BlockStore
from dengue_jax.progress import Progress, silent
from dengue_jax.solve.simulate import checked_times
from dengue_jax.storage.files import PathLike, atomic
from dengue_jax.storage.results import Provenance
from dengue_jax.sweeps.arrays import Arrays
from dengue_jax.sweeps.design import Runs, plan_runs
from dengue_jax.sweeps.inferred import Inferred, from_inferred
from dengue_jax.sweeps.outputs import choose_outputs, thresholds
from dengue_jax.sweeps.results import FILE_NAME, count_outcomes, open_sweep
from dengue_jax.sweeps.solving import MOST_STEPS_A_RUN, Problem

if TYPE_CHECKING:
    from dengue_jax.inference import Fit, Posterior

_TRIAL_RUNS = 64
_RUNS_AT_ONCE = 2**17
_BYTES_A_BLOCK = 64_000_000
_MOST_BYTES_IN_MEMORY = 2e9
_MOST_STEPS_A_PROCESS = 1e13


def sweep(
    model: "Model | str | Fit | Posterior",
    ts: TimesInput,
    *,
    grid: Mapping[str, ValueInput] | None = None,
    latin_hypercube: Mapping[str, ValueInput] | None = None,
    sobol: Mapping[str, ValueInput] | None = None,
    samples: int | None = None,
    table: ByLabel | None = None,
    draws: int | None = None,
    y0: Mapping[str, ValueInput] | None = None,
    summaries: Sequence[str] | None = None,
    trajectories: Sequence[str] = (),
    observe: str | None = None,
    step: float | None = None,
    tolerance: float = 1e-4,
    solver: str = "auto",
    dtype: str = "float64",
    seed: int = defaults.SEED,
    out: PathLike | None = None,
    block: int | None = None,
    spec: str | None = None,
    progress: Progress = silent,
) -> xr.Dataset:
    """Solve `model` at the times `ts` for every run of a design, or every draw of a posterior.

    A fit or posterior in place of the model brings its values and its start, and its doubts are
    in the attribute `notes`. One that drifts brings each draw's drift and its state at `ts[0]`.
    Each run has an estimated `error` and a `status`. Unless that is 0 its results are NaN.

    Args:
        grid: `{name: values}`, each a dimension of the result. It is crossed with any other design.
        latin_hypercube, sobol: `{name: (low, high)}`, to be sampled `samples` times.
        table: `{name: values}` or a DataFrame, with a row for each run.
        draws: How many of a posterior's draws to run; all by default.
        summaries: Among peak, peak_time, final, total_cases, r0 and r0_host.
        trajectories: Compartments, flows, "cases" or "infected", to keep at every time, by any
            strata. A name such as `I[north]` or `I[total]` keeps less.
        observe: Which of those the peak and final value are of; by default "infected".
        step: The first step to try. A run's is halved until its error is within `tolerance`.
        out: A folder for sweep.nc. With it memory stays bounded, an interrupted sweep resumes,
            and the processes of `jax.distributed` share the work.
        block: The number of runs between saves.
        spec: Text to store with the result, such as the spec that it came from.
    """
    seed = check_count("seed", seed, least=0)
    base = model if isinstance(model, Model) else getattr(model, "model", model)
    unit = find_model(base).time_unit  # type: ignore[arg-type]
    ts = np.asarray(checked_times(clock_times("ts", ts, unit)))
    source: Inferred
    if isinstance(model, Inferred):  # From a spec, whose [set] is already in it.
        source = model
    elif hasattr(model, "provenance") and not isinstance(model, Model | str):
        sampled = any(design is not None for design in (latin_hypercube, sobol, table))
        held = grid if isinstance(grid, Mapping) else ()
        source = from_inferred(model, ts, y0, draws, seed, held, sampled)
    elif draws is not None:
        raise InputError("`draws` goes with a posterior. To sample ranges, use `samples`.")
    else:
        source = Inferred(find_model(model), y0)
    model, y0, table = source.model, source.y0, table if source.rows is None else source.rows
    start_values(model, y0, ts[0])
    problem = Problem(
        model,
        start_settings(model, y0),
        ts,
        choose_outputs(model, summaries, trajectories, observe, solver, dtype),
        min(1.0, float(np.diff(ts).max())) if step is None else as_positive("step", step),
        as_positive("tolerance", tolerance),
        drift=source.drift,
    )
    runs = source.with_paths(plan_runs(model, grid, latin_hypercube, sobol, table, samples, seed))
    _check_work(problem, runs)
    _warn_of_switches(model, runs)
    job = _Job(problem, runs, _block_size(problem, runs, block), seed, spec, progress, source.notes)
    if out is None:
        dataset = job.in_memory()
    else:
        store = BlockStore(out, FILE_NAME, "sweep", "the values of the runs")
        with store.locked():
            dataset = job.stored(store)
    _warn_of_faults(dataset)
    _explain_thresholds(dataset, problem, runs)
    return dataset


@dataclasses.dataclass
class _Job:
    problem: Problem
    runs: Runs
    block: int
    seed: int
    spec: str | None
    progress: Progress
    notes: Sequence[str]

    def in_memory(self) -> xr.Dataset:
        if (size := self._bytes()) > _MOST_BYTES_IN_MEMORY:
            raise InputError(
                f"The results would take {in_bytes(size)} of memory. Give `out`, a folder to "
                "write them to, or keep only summaries."
            )
        provenance = self._tune()
        # With nothing to save, larger blocks keep the cores busier.
        self.block = max(self.block, _block_size(self.problem, self.runs, _RUNS_AT_ONCE))
        blocks = (self._solve(index) for index in self._reporting(range(self._blocks)))
        return Arrays(self.problem, self.runs, self.notes).in_memory(blocks, provenance)

    def stored(self, store: BlockStore) -> xr.Dataset:
        process, ours = jax.process_index(), identity(self._provenance())
        if not store.result.exists():
            store.check_space(2 * self._bytes())
            store.claim(ours)
            provenance = self._tune()
            for index in self._reporting(range(process, self._blocks, jax.process_count())):
                if store.read(index) is None and not store.result.exists():
                    store.write(index, self._solve(index))
            if process == 0:
                blocks = map(store.wait_for, range(self._blocks))
                with atomic(store.scratch / FILE_NAME) as path:
                    Arrays(self.problem, self.runs, self.notes).write(path, blocks, provenance)
                (store.scratch / FILE_NAME).replace(store.result)
            store.wait_for_result()
        with open_sweep(store.result) as dataset:
            store.check_same(identity(Provenance.from_attrs(dataset.attrs)), ours)
        if process == 0:
            store.clear()
        return dataset

    @property
    def _blocks(self) -> int:
        return -(-self.runs.count // self.block)

    def _rows(self, index: int) -> tuple[int, int]:
        return index * self.block, min((index + 1) * self.block, self.runs.count)

    def _solve(self, index: int) -> Block:
        return self.problem.solve(self.runs.take(*self._rows(index)))

    def _reporting(self, indices: range) -> Iterator[int]:
        sizes, done = [stop - start for start, stop in map(self._rows, indices)], 0
        for index, size in zip(indices, sizes, strict=True):
            yield index
            done += size
            self.progress("Solving", done, sum(sizes))

    def _bytes(self) -> int:
        design = 8 * self.runs.samples * len(self.runs.sampled)
        return self.runs.count * _bytes_a_run(self.problem) + design

    def _tune(self) -> Provenance:
        """Choose the first step on a few runs, and measure float32 on them."""
        self.progress("Compiling", 0, 1)
        sample, provenance = self.runs.scattered(_TRIAL_RUNS), self._provenance()
        self.problem = self.problem.tuned(sample, self.runs.count)
        if self.problem.outputs.dtype == "float32":
            provenance.options["float32_error"] = self.problem.float32_error(sample)
        self.progress("Compiling", 1, 1)
        return provenance

    def _provenance(self) -> Provenance:
        problem, outputs = self.problem, self.problem.outputs
        options = {
            "design": self.runs.description,
            "y0": problem.y0,
            "times": {
                "first": problem.ts[0],
                "last": problem.ts[-1],
                "count": problem.ts.size,
                "sha256": hashlib.sha256(problem.ts.tobytes()).hexdigest(),
            },
            "summaries": outputs.summaries,
            "trajectories": outputs.trajectories,
            "observe": outputs.observe,
            "step": problem.step,
            "tolerance": problem.tolerance,
            "solver": "stiff" if outputs.stiff else "explicit",
            "dtype": outputs.dtype,
            "block": self.block,
            "device": jax.default_backend(),
            "equations": equations_digest(problem.model),
            "declarations": declarations_digest(problem.model, problem.ts),
            "spec": self.spec,
        }
        model = describe_model(problem.model)
        return Provenance("sweep", model, options, self.seed, self.runs.digest())


def _bytes_a_run(problem: Problem) -> int:
    outputs = problem.outputs
    trajectories = np.dtype(outputs.dtype).itemsize * problem.ts.size * outputs.width
    return trajectories + 8 * len(outputs.summaries) + 17


def _block_size(problem: Problem, runs: Runs, block: int | None) -> int:
    """It does not depend on the devices, so that a sweep can resume on other machines."""
    most = max(1, _BYTES_A_BLOCK // _bytes_a_run(problem))
    if block is not None:
        return max(min(check_count("block", block), most), runs.count // 1_000_000)
    return min(most, 16_384 if runs.count <= 2**20 else 65_536)


def _check_work(problem: Problem, runs: Runs) -> None:
    steps = problem.steps()
    total = steps * runs.count
    if steps > MOST_STEPS_A_RUN or total > _MOST_STEPS_A_PROCESS * jax.process_count():
        raise InputError(
            f"{runs.count:,} runs of {steps:,.0f} steps each are too much work. Shorten the "
            "horizon, lengthen `step`, or use fewer runs."
        )


def _warn_of_switches(model: Model, runs: Runs) -> None:
    owners = leaf_owners(model)
    deciding = {owners[leaf] for leaf in structure(model).switches.deciding}
    if varied := deciding.intersection(map(parameter_of, (*runs.axes, *runs.sampled))):
        warn(
            f"{type(model).__name__} switches at a time set by {', '.join(sorted(varied))}, and a "
            "sweep's steps cannot land there in every run. Make `step` shorter than the briefest "
            "event, or use jax.vmap of dj.simulate."
        )


def _explain_thresholds(dataset: xr.Dataset, problem: Problem, runs: Runs) -> None:
    """A batch gives only NaN for an undefined one, so the first run is asked why by itself."""
    for name in THRESHOLDS.keys() & set(problem.outputs.summaries):
        if np.isnan(dataset[name][(0,) * dataset[name].ndim]):
            first = {key: values[0] for key, values in runs.take(0, 1).items()}
            try:
                thresholds(first, problem.model, problem.ts[[0, -1]], problem.outputs)
            except (InputError, ComputationError) as error:
                warn(f"{name} is NaN in the first run, and perhaps in others. {error}")


def _warn_of_faults(dataset: xr.Dataset) -> None:
    counts, options = count_outcomes(dataset), Provenance.from_attrs(dataset.attrs).options
    if flagged := [f"{n:,} {name}" for name, n in counts.items() if n and name != "ok"]:
        remedy = " Shorten `step`, or set solver to 'stiff', if the dynamics are only fast."
        warn(
            f"Of {sum(counts.values()):,} runs, some are flagged in `status` and hold NaN: "
            f"{', '.join(flagged)}.{remedy if counts['inaccurate'] + counts['not_finite'] else ''}"
        )
    if (error := options.get("float32_error") or 0) > options["tolerance"]:
        warn(
            f"float32 differs from float64 by up to {error:.1e} on a sample of the runs, which is "
            "more than the tolerance. Use float64, or accept it by raising `tolerance`."
        )
