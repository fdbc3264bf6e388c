"""Solving many runs to a tolerance: each one's step is halved until its check agrees."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from dengue_jax.designs import Design
from dengue_jax.interventions.drift import Drift, along
from dengue_jax.model.definition import Model
from dengue_jax.model.structure import too_large
from dengue_jax.model.types import Values
from dengue_jax.parallel.evaluate import chunk_for, default_chunk, evaluate
from dengue_jax.parallel.store import Block
from dengue_jax.sweeps.lockstep import Outcome, solve_run
from dengue_jax.sweeps.outputs import Outputs, thresholds
from dengue_jax.sweeps.steps import plan_steps

MOST_STEPS_A_RUN = 1e7
_MANY_RUNS = 4096
_CHEAP_STRETCHES = (8, 4)
_HALVINGS_FOR_ALL = 8
_HALVINGS_FOR_ONE = 6
_HALVINGS_WHILE_FINITE = 10
_TRAJECTORY_BYTES_A_CHUNK = 64e6


@dataclasses.dataclass(frozen=True)
class Problem:
    """What all the runs of a sweep have in common."""

    model: Model
    y0: dict[str, Values]
    ts: Float[np.ndarray, " time"]
    outputs: Outputs
    step: float
    tolerance: float
    halvings: int = 0
    stretch: int = 2  # The first check's step, in the run's.
    drift: Drift | None = None

    def tuned(self, sample: Design, runs: int) -> "Problem":
        """With the longest first step that suits most of `sample`, to save solving runs twice."""
        for halvings in range(_HALVINGS_FOR_ALL + 1):
            if self.steps(halvings) > MOST_STEPS_A_RUN:
                break
            if _unsettled(trial := self._attempt(sample, halvings)).mean() <= 0.5:
                stretch = self._longest_stretch(sample, halvings, trial) if runs > _MANY_RUNS else 2
                return dataclasses.replace(self, halvings=halvings, stretch=stretch)
        return self

    def _longest_stretch(self, sample: Design, halvings: int, usual: Block) -> int:
        """Of a check that passes nearly every run, and claims no smaller error than the `usual`."""
        for stretch in _CHEAP_STRETCHES:
            cheap = self._attempt(sample, halvings, stretch)
            if _unsettled(cheap).mean() < 0.1 and not (cheap["error"] < usual["error"]).any():
                return stretch
        return 2

    def solve(self, settings: Design) -> Block:
        """Each run's results, which depend on no other run. A flagged one's are NaN."""
        block = self._attempt(settings, self.halvings, self.stretch)

        def redo(again: Int[np.ndarray, " run"], more: int) -> Block:
            chosen = {name: values[again] for name, values in settings.items()}
            finer = self._attempt(chosen, self.halvings + more)
            for name, values in finer.items():
                block[name][again] = values
            return finer

        if self.stretch > 2 and (doubtful := np.flatnonzero(_unsettled(block))).size:
            redo(doubtful, 0)
        due = self._next_halving(block, 0)
        for more in range(1, _HALVINGS_WHILE_FINITE + 1):
            again = np.flatnonzero(due == more)
            if again.size and self.steps(self.halvings + more) <= MOST_STEPS_A_RUN:
                due[again] = self._next_halving(redo(again, more), more)
        for name in (*self.outputs.reduced, *self.outputs.trajectories):
            block[name][block["status"] != Outcome.OK.value] = np.nan
        if len(self.outputs.reduced) < len(self.outputs.summaries):
            shared = self.model, self.ts[[0, -1]], self.outputs
            found = evaluate(thresholds, settings, *shared, chunk=chunk_for(self.model))
            for name, values in found.items():
                block[name] = np.where(block["status"] == Outcome.OUT_OF_RANGE, np.nan, values)
        return block

    def float32_error(self, sample: Design) -> float:
        """The greatest difference from float64 over `sample`, as a share of each result's peak."""
        outputs = dataclasses.replace(self.outputs, dtype="float64")
        rough, exact = self.solve(sample), dataclasses.replace(self, outputs=outputs).solve(sample)
        solved = (rough["status"] == Outcome.OK) & (exact["status"] == Outcome.OK)
        errors = []
        # A peak's time can leap between two peaks that are all but equal.
        for name in {*outputs.reduced, *outputs.trajectories} - {"peak_time"}:
            ours, theirs = (np.nan_to_num(b[name].reshape(solved.size, -1)) for b in (rough, exact))
            scale = np.maximum(np.abs(theirs).max(axis=1), np.finfo(np.float32).tiny)
            errors += list((np.abs(ours - theirs).max(axis=1) / scale)[solved])
        return float(max(errors, default=np.nan))

    def _next_halving(self, block: Block, done: int) -> Int[np.ndarray, " run"]:
        """At how many halvings each run is to be tried next; 0 for never."""
        error = block["error"]
        hopeful = (done < _HALVINGS_FOR_ONE) | ((error > self.tolerance) & np.isfinite(error))
        # One halving divides the error by 8 at least; runs that are further off skip it.
        due = np.minimum(done + np.where(error <= 8 * self.tolerance, 1, 2), _HALVINGS_WHILE_FINITE)
        return np.where(_unsettled(block) & hopeful, due, 0)

    def steps(self, halvings: int = 0) -> float:
        """About how many steps a run takes."""
        return max((self.ts[-1] - self.ts[0]) / self.step, self.ts.size) * 2**halvings

    def _attempt(self, settings: Design, halvings: int, stretch: int = 2) -> Block:
        jumping = along(self.drift.path(0) if self.drift else None, self.model)
        steps = plan_steps(jumping, self.ts, self.step, halvings, stretch)
        run_bytes = 8 * self.ts.size * self.outputs.width
        chunk = int(np.clip(_TRAJECTORY_BYTES_A_CHUNK // max(run_bytes, 1), 1, default_chunk()))
        # A large model's arrays fill the processor's vectors by themselves.
        if too_large(self.model, stiff=self.outputs.stiff):
            chunk = chunk_for(self.model, chunk)
        columns = [settings[name] for name in sorted(settings)]
        shared = dict.fromkeys(settings), self.model, self.y0, steps, self.outputs, self.drift
        block = evaluate(solve_run, columns, *shared, chunk=chunk, pack=np.column_stack)
        status, inaccurate = block["status"], ~(block["error"] <= self.tolerance)
        # Until a run is accurate, there is no telling whether the model itself goes negative.
        solved = (status == Outcome.OK.value) | (status == Outcome.NEGATIVE.value)
        status[inaccurate & solved] = Outcome.INACCURATE
        return block | {"step": np.full(status.size, steps.intervals.dt.max())}


def _unsettled(block: Block) -> Bool[np.ndarray, " run"]:
    return (block["status"] != Outcome.OK.value) & (block["status"] != Outcome.OUT_OF_RANGE.value)
