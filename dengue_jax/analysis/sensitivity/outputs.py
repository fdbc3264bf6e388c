"""What a sensitivity analysis watches, and what it varies."""

import dataclasses
from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from dengue_jax.analysis.elasticity import Function, Output, chosen_values, spelt_out
from dengue_jax.analysis.thresholds.reproduction import THRESHOLDS
from dengue_jax.designs import Ranges, checked_range
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.cells import is_start, strata_of
from dengue_jax.model.clock import TimesInput, clock_times
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.model.named_numbers import range_of
from dengue_jax.model.start import start_numbers, start_settings, start_values, starts_within
from dengue_jax.model.strata import split_name, summed
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ByName, StateInput, Values
from dengue_jax.model.values import as_positive, as_static
from dengue_jax.models.registry import model_name
from dengue_jax.solve.simulate import simulate_quietly
from dengue_jax.solve.trajectory import Trajectory

CASES = "cases"


@dataclasses.dataclass(frozen=True)
class Watched:
    """Maps one run's settings to its outputs. Equal ones share their compiled code."""

    outputs: tuple[Output, ...]
    ts: tuple[float, ...] | None
    step: float | None

    @staticmethod
    def of(
        model: Model, outputs: Output | Iterable[Output], ts: TimesInput | None, step: float | None
    ) -> "Watched":
        listed = [outputs] if isinstance(outputs, str) or callable(outputs) else list(outputs)
        if not listed:
            raise InputError("Name at least one output, such as 'r0' or a compartment.")
        chosen: list[Output] = []
        for output in listed:
            if callable(output):
                chosen.append(output)
            elif is_of_runs(model, output):
                if ts is None:
                    raise InputError(f"{output} changes with time. Give the times, `ts`.")
                chosen.append(output)
            elif output in THRESHOLDS:
                chosen.append(THRESHOLDS[output])
            else:
                raise unknown_name("output", output, [*THRESHOLDS, *run_outputs(model)])
        return Watched(
            tuple(dict.fromkeys(chosen)),
            None if ts is None else _times(clock_times("ts", ts, model.time_unit)),
            None if step is None else as_positive("step", step),
        )

    @property
    def solves(self) -> bool:
        return any(isinstance(output, str) for output in self.outputs)

    def __call__(self, settings: ByName, model: Model, y0: ByName) -> Float[Array, " output *time"]:
        model, starts = apply_settings(model, settings)
        if self.solves:
            run = simulate_quietly(model, np.array(self.ts), {**y0, **starts}, step=self.step)
        return jnp.stack(
            [_read(run, o) if isinstance(o, str) else self._shaped(o(model)) for o in self.outputs]
        )

    def _shaped(self, result: ArrayLike) -> Float[Array, "*time"]:
        shape = () if self.ts is None else (len(self.ts),)
        if isinstance(result, Trajectory | Mapping) or np.shape(result) not in ((), shape):
            raise InputError(
                "An output function must return one number, or one for each of the times `ts`."
            )
        return jnp.broadcast_to(jnp.asarray(result, float), shape)

    def check(self, model: Model, y0: ByName, names: Iterable[str]) -> None:
        """Refuse what cannot be varied, since it would come out as having no effect."""
        starts = [name for name in names if is_start(model, name)] or list(y0)
        if starts and not self.solves:
            raise InputError(
                f"The start of {starts[0]} reaches only compartments, flows and cases, not a "
                "function of the model. Name such an output, or leave the start out."
            )

    def explain(self, settings: ByName, model: Model, y0: ByName) -> None:
        """Repeat a failed run by itself, where the engine raises an error with the cause."""
        model, starts = apply_settings(model, settings)
        if self.solves:
            simulate_quietly(model, np.array(self.ts), {**y0, **starts}, step=self.step).check()
        for function in filter(callable, self.outputs):
            function(model)

    def dataset(
        self,
        model: Model,
        names: Iterable[str],
        arrays: Mapping[str, Float[np.ndarray, " parameter output *time"]],
    ) -> xr.Dataset:
        labels = [o if isinstance(o, str) else function_name(o) for o in self.outputs]
        if len(set(labels)) < len(labels):
            labels = [
                f"{label}_{i}" if labels.count(label) > 1 else label
                for i, label in enumerate(labels)
            ]
        coords: dict[str, object] = {"parameter": list(names), "output": labels}
        if self.ts is not None:
            coords["time"] = ("time", np.array(self.ts), {"units": model.time_unit})
        variables = {name: (tuple(coords), np.asarray(x)) for name, x in arrays.items()}
        return xr.Dataset(variables, coords, {"model": model_name(model)})


def _times(ts: Values) -> tuple[float, ...]:
    if np.ndim(times := as_static("ts", ts)) != 1:
        raise InputError("ts must list the times: the start, and those to report.")
    return tuple(times)


def function_name(function: Function) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else "result"


def run_outputs(model: Model) -> list[str]:
    """Groups, and running totals of the reported cases and of each flow."""
    layout = structure(model)
    return [*layout.axes, *([CASES] if layout.reported else []), *layout.flows]


def is_of_runs(model: Model, output: str) -> bool:
    return (split_name(output)[0] if strata_of(model) else output) in run_outputs(model)


def _read(run: Trajectory, label: str) -> Float[Array, " time"]:
    """Over all the strata that `label` leaves open."""
    name, text = split_name(label) if run._strata else (label, None)
    if name in run._values:
        return run.total(label)
    counts, axes = run._counts(() if name == CASES else (name,))
    counts = summed(*run._strata.picked(name, counts, axes, text), ())
    return jnp.concatenate([0 * counts[:1], jnp.cumsum(counts)])


def named_start(model: Model, y0: StateInput | None) -> dict[str, Values]:
    """`y0` by name, checked."""
    start_values(model, y0)
    return start_settings(model, y0)


def current_values(model: Model, y0: ByName, names: Iterable[str] | None) -> dict[str, float]:
    """The named parameters and starts. For None, every parameter."""
    if names is None:
        return chosen_values(model.parameters(), None)
    names = [
        x for name in spelt_out(model, names) or () for x in starts_within(model, name) or [name]
    ]
    return chosen_values(model.parameters() | start_numbers(model, y0), names)


def sampling_ranges(
    model: Model,
    y0: ByName,
    parameters: Iterable[str] | None,
    ranges: Ranges | None,
    spread: float,
) -> dict[str, tuple[float, float]]:
    """`ranges` as given, and `parameters` within ± `spread` of their values."""
    if not 0 < (spread := as_positive("spread", spread)) < 1:
        raise InputError(f"spread is a share below 1, such as 0.2 for ±20%, not {spread:g}.")
    given = {name: checked_range(name, ends) for name, ends in (ranges or {}).items()}
    around = {} if given and parameters is None else current_values(model, y0, parameters)
    chosen = {}
    for name, value in around.items():
        low, high = sorted((value * (1 - spread), value * (1 + spread)))
        if info := range_of(model, name):
            low, high = max(low, info.low), min(high, info.high)
        if low < high or name in given:
            chosen[name] = (float(low), float(high))
        elif parameters is not None:
            raise InputError(
                f"{name} is {value:g}, so ±{spread:.0%} of it is no range. Give it a range: "
                f"ranges={{'{name}': (low, high)}}, or --vary {name}=LOW:HIGH."
            )
    # A range for all of a parameter's strata takes the place of theirs.
    for name in {*(spelt_out(model, given) or ())} - given.keys():
        chosen.pop(name, None)
    for name in given:
        current_values(model, y0, [name])
        for end in given[name]:
            changed, starts = apply_settings(model, {name: end})
            start_values(changed, {**y0, **starts})
    if not (chosen := chosen | given):
        raise InputError("Every parameter is zero, so there is nothing to vary. Give ranges.")
    return chosen
