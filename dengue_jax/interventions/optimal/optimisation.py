"""`optimize`: the best time-varying controls, searched with fixed steps and checked adaptively."""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dengue_jax.errors import ComputationError, InputError, unknown_name, warn
from dengue_jax.interventions.comparison import Comparison, comparison_of, reading_times
from dengue_jax.interventions.effort import efforts, not_negative, read_prices
from dengue_jax.interventions.optimal.levers import Levers, read_levers
from dengue_jax.interventions.optimal.plan import (
    CONSTANT,
    NO_CONTROL,
    OPTIMISED,
    Plan,
    controls_table,
    schedule_table,
)
from dengue_jax.interventions.optimal.search import CONVERGED_GAP, Found, Problem, Search
from dengue_jax.interventions.optimal.validation import validated
from dengue_jax.interventions.outcomes import INFECTIONS, Outcome, solve_all, trial_of
from dengue_jax.interventions.situation import Moment, Situation, Source, situation_of
from dengue_jax.limits import check_memory
from dengue_jax.model.definition import Model
from dengue_jax.model.strata import split_name
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import as_positive, check_count
from dengue_jax.models.registry import model_name
from dengue_jax.progress import Progress, silent

# How far the adaptive solver may differ on the objective, and find the load above the cap.
TOLERANCE = 1e-3
_FEWEST_STEPS, _MOST_STEPS, _ATTEMPTS = 100, 100_000, 6


class _Task(NamedTuple):
    here: Situation
    levers: Levers
    burden: dict[str, float]
    budget: float
    cap: float
    iterations: int
    progress: Progress

    def objective(self, outcome: Outcome, cost: float) -> float:
        return float(outcome.burden.mean()) + math.isinf(self.budget) * cost

    def share_over_cap(self, outcome: Outcome) -> float:
        return float(np.mean(outcome.hospital.max(axis=1) > self.cap * (1 + TOLERANCE)))


def optimize(
    model: Source,
    controls: Mapping[str, object],
    *,
    until: Moment,
    prices: Mapping[str, object],
    start: Moment | None = None,
    every: float | None = None,
    burden: str | Mapping[str, float] = INFECTIONS,
    budget: float | None = None,
    hospital_cap: float | None = None,
    cost_unit: str = "",
    y0: Mapping[str, ValueInput] | None = None,
    population: float | None = None,
    draws: int = 64,
    seed: int = 0,
    step: float | None = None,
    max_iterations: int = 3000,
    progress: Progress = silent,
) -> Plan:
    """The controls that minimise burden plus cost or, given a `budget`, burden alone.

    `model`, `start`, `until`, `prices`, `cost_unit` and `population` are as in `compare`. With a
    posterior the burden is the mean over `draws` draws, and the cap holds on each of them. The plan
    is then tried on fresh draws, and a warning says if its cap or its gain does not hold on them.

    Args:
        controls: Each parameter's bounds as `(low, high)`, or relative to its own value as
            `{"scale": (low, high)}` or `{"add": (low, high)}`.
        every: How long each level is held. By default there are about 50 pieces.
        burden: "infections", a flow (counted), or a compartment (as person-time); or several of
            them, each with its weight in the unit of cost.
        budget: The most that the controls may cost in all.
        hospital_cap: The most people allowed in the model's hospital compartments at once.
        step: The search's first fixed step. It is shortened if the adaptive solver disagrees.
        max_iterations: The limit for the search from each starting point.

    Returns:
        The best schedule found, compared with no control and with the best constant levels.
    """
    here = situation_of(
        model,
        start=start,
        until=until,
        y0=y0,
        population=population,
        draws=draws,
        seed=seed,
        cost_unit=cost_unit,
    )
    levers = read_levers(here, controls, read_prices(here.model, prices), every)
    task = _Task(
        here,
        levers,
        _read_burden(here.model, burden),
        _read_budget(levers, budget),
        _read_cap(here.model, hospital_cap),
        check_count("max_iterations", max_iterations),
        progress,
    )
    if step is None:
        step = min(1.0, here.until / _FEWEST_STEPS) / (1 if hospital_cap is None else 2)
    step = as_positive("step", step)
    if here.until / step > _MOST_STEPS:
        raise InputError(f"step = {step:g} needs over {_MOST_STEPS:,} steps. Use a longer one.")

    for remaining in reversed(range(_ATTEMPTS)):
        step = min(step, np.diff(levers.edges).max())
        plan = _attempt(task, step, last=not remaining)
        if plan is not None:
            if not plan.converged:
                warn(
                    "The search did not converge. Its schedule keeps every limit and its figures "
                    "are right, but a better one may exist. Raise `max_iterations` or `every`, or "
                    "add a small quadratic price."
                )
            return plan
        step /= 2
    raise ComputationError(
        f"Even at a step of {2 * step:.3g} the search's solver fails, or differs from the adaptive "
        f"one by over {TOLERANCE:.1%}. Give a shorter `step`, or narrower bounds; if the model "
        "is stiff, declare stiff = True in it."
    )


def _attempt(task: _Task, step: float, last: bool) -> Plan | None:
    """The plan found with this step, or None if a shorter one is needed."""
    here, levers = task.here, task.levers
    idle = np.zeros(levers.shape)
    unchanged = levers.changes(levers.neutral + idle[0])
    # Checked between the search's own times too, where a load could pass the cap unseen.
    times = reading_times(here, unchanged, min(here.spacing, step / 2))
    # Three schedules are kept, and tried again on fresh draws, at two times in each step.
    check_memory(6 * 2 * 60, {"draws": here.size, "steps": times.size // 2}, {})
    checking = trial_of(here, times, None, task.burden)
    resting = {NO_CONTROL: levers.changes(levers.levels(idle))}
    (rest,) = solve_all(here, checking, resting, task.progress, "Solving the model").values()
    search = Search(
        _problem(task, rest, reading_times(here, unchanged, step), step), task.iterations
    )

    task.progress("Searching", 0, 2)
    constant = search.best_constant()
    if constant is None:
        return None
    task.progress("Searching", 1, 2)
    varying = search.best_varying(constant)
    task.progress("Searching", 2, 2)
    if search.failures and varying.gap > CONVERGED_GAP and not last:
        return None
    if not varying.under_cap:
        raise _infeasible(task, varying)

    found = {CONSTANT: constant, OPTIMISED: varying}
    shares = {name: f.shares + idle for name, f in found.items()}
    levels = {
        n: np.clip(search.problem.levers.levels(s), *levers.bounds) for n, s in shares.items()
    }
    costs = {NO_CONTROL: 0.0} | {n: float(search.problem.levers.cost(s)) for n, s in shares.items()}
    scenarios = {NO_CONTROL: unchanged} | {n: levers.changes(x) for n, x in levels.items()}
    outcomes = solve_all(here, checking, scenarios, task.progress, "Verifying")
    objectives = {n: task.objective(o, costs[n]) for n, o in outcomes.items()}
    under_cap = {n: not task.share_over_cap(o) for n, o in outcomes.items()}
    error = max(
        abs(f.objective - objectives[n]) / (objectives[n] + search.problem.floor)
        for n, f in found.items()
    )
    if not error <= TOLERANCE or not under_cap[OPTIMISED]:
        return None
    if under_cap[CONSTANT] and objectives[CONSTANT] < objectives[OPTIMISED]:
        levels[OPTIMISED], scenarios[OPTIMISED] = levels[CONSTANT], scenarios[CONSTANT]
        costs[OPTIMISED], outcomes[OPTIMISED] = costs[CONSTANT], outcomes[CONSTANT]

    def tried_on(fresh: Situation) -> Comparison:
        for changes in scenarios.values():
            efforts(fresh, changes, times)
        trial = trial_of(fresh, times, None, task.burden)
        solved = solve_all(fresh, trial, scenarios, task.progress, "Validating on fresh draws")
        return _compared(task._replace(here=fresh), times, solved, costs)

    best = zip(levers.names, levers.ways, levers.schedules(levels[OPTIMISED]), strict=True)
    plan = Plan(
        schedule=schedule_table(here, levers, levels[OPTIMISED]),
        scenario={name: {way: schedule} for name, way, schedule in best},
        controls=controls_table(here.model, levers, levels[CONSTANT][:, 0]),
        comparison=_compared(task, times, outcomes, costs),
        budget=None if math.isinf(task.budget) else task.budget,
        hospital_cap=None if math.isinf(task.cap) else task.cap,
        converged=varying.gap <= CONVERGED_GAP,
        gap=varying.gap,
        iterations=search.iterations,
        step=float(step),
        solver_error=error,
    )
    return validated(plan, here, tried_on)


def _compared(
    task: _Task,
    times: Float[np.ndarray, " time"],
    outcomes: Mapping[str, Outcome],
    costs: Mapping[str, float],
) -> Comparison:
    columns: dict[str, list[float]] = {
        "objective": [task.objective(outcomes[name], costs[name]) for name in outcomes],
        "burden": [float(o.burden.mean()) for o in outcomes.values()],
    }
    if math.isfinite(task.cap):
        shares = [task.share_over_cap(outcome) for outcome in outcomes.values()]
        columns |= {"under_cap": [not share for share in shares], "share_over_cap": shares}
    by_draw = {name: np.full(task.here.size, cost) for name, cost in costs.items()}
    return comparison_of(task.here, times, outcomes, by_draw, **columns)


def _problem(task: _Task, rest: Outcome, times: Float[np.ndarray, " time"], step: float) -> Problem:
    """The search starts from the state that the adaptive solver reached at `start`."""
    here, levers = task.here, task.levers
    burden, load = float(rest.burden.mean()), rest.hospital[:, 0].max()
    if not burden > 0:
        raise InputError(
            "The burden is zero with the least control, so there is nothing to reduce. Start with "
            "someone infected, or choose another `burden`."
        )
    if load > task.cap:
        raise InputError(
            f"The cap of {task.cap:g} cannot be met: {load:.6g} people are in hospital at the "
            f"start{' on some draw' if here.draws else ''}. Raise `hospital_cap`, or start earlier."
        )
    if math.isfinite(task.budget):
        levers = levers.narrowed(max(task.budget - levers.least_cost, 0.0))
    elif math.isinf(task.cap):
        levers = levers.narrowed(burden)
    state = rest.state_at_start
    y0 = {} if here.draws else {name: values[0] for name, values in state.items()}
    trial = dataclasses.replace(trial_of(here, times, step, task.burden), y0=y0, since=here.start)
    draws = here.draws | state if here.draws else {}
    return Problem(trial, draws, levers, task.budget, task.cap, 1e-9 * burden)


def _infeasible(task: _Task, closest: Found) -> InputError:
    budgeted = math.isfinite(task.budget)
    return InputError(
        f"The cap of {task.cap:g} cannot be met: the lowest peak of hospital load found within "
        f"the bounds{' and budget' * budgeted} is {closest.peak:.6g}"
        f"{' on the worst draw' * bool(task.here.draws)}. Raise `hospital_cap`"
        f"{' or `budget`' * budgeted}, or widen the bounds."
    )


def _read_burden(model: Model, burden: object) -> dict[str, float]:
    weights = {burden: 1.0} if isinstance(burden, str) else burden
    if not isinstance(weights, Mapping) or not weights:
        raise InputError(
            f"burden must be a name, or a table of weights such as {{infections = 50}}, not "
            f"{burden!r}."
        )
    facts = structure(model)
    known = [*[INFECTIONS] * bool(facts.host_infections), *facts.flows, *facts.axes]
    for name in weights:
        if name not in known and split_name(name)[0] not in (*facts.flows, *facts.axes):
            raise unknown_name(f"burden of {model_name(model)}:", name, known)
    return {name: not_negative(f"The weight of {name}", w) for name, w in weights.items()}


def _read_budget(levers: Levers, budget: float | None) -> float:
    if budget is None:
        return math.inf
    budget = not_negative("budget", budget)
    if budget < levers.least_cost * (1 - 1e-12):
        raise InputError(
            f"The budget of {budget:g} cannot be met: the cheapest controls within the bounds "
            f"cost {levers.least_cost:.6g}. Raise it, or widen the bounds."
        )
    return budget


def _read_cap(model: Model, cap: float | None) -> float:
    if cap is None:
        return math.inf
    if not model.hospitalised:
        raise InputError(
            f"{model_name(model)} has no hospital load to cap. Leave out `hospital_cap`, or name "
            'the compartments in the model, as in hospitalised = ("H",).'
        )
    return as_positive("hospital_cap", cap)
