"""Solving one scenario on every draw, and reading off what a health office counts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dengue_jax.errors import ComputationError
from dengue_jax.interventions.changes import Change, with_changes
from dengue_jax.interventions.drift import PATH, Drift, along, apply_draw
from dengue_jax.interventions.situation import Situation
from dengue_jax.model.definition import Model
from dengue_jax.model.start import start_values
from dengue_jax.model.strata import Axes, shared_axes, split_name
from dengue_jax.model.structure import is_stiff, structure
from dengue_jax.model.types import ByName, Either, Scalar, Times
from dengue_jax.parallel.evaluate import chunk_for, evaluate
from dengue_jax.progress import Progress, silent
from dengue_jax.solve.simulate import simulate
from dengue_jax.solve.trajectory import Status

INFECTIONS = "infections"
# Draws that are solved adaptively together all wait for the slowest.
_CHUNK = 16


class Outcome(NamedTuple):
    """Series at the times since the start, in persons. `infections` is a running total.

    `counted` is what surveillance observes in each interval, in the model's own units.
    """

    infections: Float[Either, "*draw time"]
    infected: Float[Either, "*draw time"]
    hospital: Float[Either, "*draw time"]
    counted: Float[Either, "*draw interval"]
    burden: Float[Either, "*draw"]
    state_at_start: dict[str, Float[Either, "..."]]
    status: Int[Either, "*draw"]
    by_stratum: Float[Either, "..."] | None  # All infections.


class Trial(eqx.Module):
    """All that a solve needs, but for the draw and the changes. `y0` holds at `since`."""

    model: Model
    y0: ByName
    people: Scalar
    burden: Mapping[str, Scalar]
    drift: Drift | None
    observed: tuple[str, ...] = eqx.field(static=True)
    since: float = eqx.field(static=True)
    start: float = eqx.field(static=True)
    times: tuple[float, ...] = eqx.field(static=True)
    step: float | None = eqx.field(static=True)
    solver: str = eqx.field(static=True, default="auto")


def trial_of(
    here: Situation, times: Times, step: float | None, burden: Mapping[str, float]
) -> Trial:
    _, since, drift, reporting = here.drawn
    observed = reporting.observed if reporting else ()
    span = since, here.start, tuple(times.tolist())
    return Trial(here.model, here.y0, here.people, dict(burden), drift, observed, *span, step)


def infection_axes(model: Model) -> Axes:
    facts = structure(model)
    return shared_axes([facts.flow_axes[name] for name in facts.host_infections])


def outcome(draw: ByName, trial: Trial, changes: Sequence[Change]) -> Outcome:
    model, y0 = apply_draw(trial.model, draw)
    # Taken before the changes, which must not alter where the model starts from.
    state = start_values(model, {**trial.y0, **y0}, trial.since)
    lead = int(trial.since < trial.start)
    times = np.array(trial.times)
    ts = np.r_[[trial.since] * lead, trial.start + times]
    changed = with_changes(model, changes, trial.start, trial.times[-1])
    path = None if trial.drift is None else trial.drift.path(draw[PATH])
    run = simulate(along(path, changed), ts, state, step=trial.step, solver=trial.solver)

    def present(names: Sequence[str]) -> Float[Either, " time"]:
        return trial.people * sum((run.total(name)[lead:] for name in names), jnp.zeros(times.size))

    def moved(flows: Sequence[str]) -> Float[Either, " interval"]:
        counts = run.incidence(*flows, by=())[lead:] if flows else jnp.full(times.size - 1, np.nan)
        return trial.people * counts

    facts = structure(model)
    infections = moved(facts.host_infections)

    def is_flow(name: str) -> bool:
        return name in facts.flows or split_name(name)[0] in facts.flows

    def total(name: str) -> Float[Array, ""]:
        if is_flow(name):
            return moved([name]).sum()
        return infections.sum() if name == INFECTIONS else jnp.trapezoid(present([name]), times)

    if any(map(is_flow, trial.observed)):
        counted = moved(trial.observed)
    else:
        level = present(trial.observed)
        counted = (level[1:] + level[:-1]) / 2 * np.diff(times)

    by_stratum = None
    if infection_axes(model):
        by_stratum = trial.people * run.incidence(*facts.host_infections)[lead:].sum(0)
    return Outcome(
        infections=jnp.concatenate([jnp.zeros(1), jnp.cumsum(infections)]),
        infected=present([name for name in model.infected if name not in model.mosquitoes]),
        hospital=present(model.hospitalised),
        counted=counted / trial.people,
        burden=sum((weight * total(name) for name, weight in trial.burden.items()), jnp.zeros(())),
        state_at_start={name: run[name][lead] for name in model.compartments},
        status=run.status,
        by_stratum=by_stratum,
    )


_one_outcome = jax.jit(outcome)


def solve_all(
    here: Situation,
    trial: Trial,
    scenarios: Mapping[str, Sequence[Change]],
    progress: Progress = silent,
    stage: str = "Solving scenarios",
) -> dict[str, Outcome]:
    """Each of the `aligned` scenarios, with draws on the first axis. No draw may fail: leaving
    out those that do would bias the comparison."""
    outcomes = {}
    for done, (name, changes) in enumerate(scenarios.items()):
        progress(stage, done, len(scenarios))
        if here.draws:
            chunk = chunk_for(here.model, _CHUNK)
            outcomes[name] = evaluate(outcome, here.draws, trial, changes, chunk=chunk)
        else:
            alone = _one_outcome({}, trial, changes)
            outcomes[name] = jax.tree.map(lambda leaf: np.asarray(leaf)[None], alone)
        if failures := [Status(s) for s in outcomes[name].status.tolist() if s != Status.OK]:
            explicit = trial.solver == "auto" and not is_stiff(type(here.model))
            if explicit and Status.TOO_MANY_STEPS in failures:
                stiff = dataclasses.replace(trial, solver="stiff")
                return solve_all(here, stiff, scenarios, progress, stage)
            share = f" on {len(failures)} of {here.size} draws" if here.draws else ""
            raise ComputationError(f"{name!r} could not be solved{share}. {failures[0].message}")
    progress(stage, len(scenarios), len(scenarios))
    return outcomes
