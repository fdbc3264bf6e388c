"""Where a constant model goes from many starts: orbits, and the basins of its equilibria."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from dengue_jax.analysis.bifurcations.steady_states import Equilibrium, equilibria
from dengue_jax.analysis.bifurcations.system import Eigenvalues, Point, Points, System
from dengue_jax.analysis.flows import constant_model
from dengue_jax.errors import ComputationError, InputError, unknown_name, warn
from dengue_jax.limits import check_memory
from dengue_jax.model.cells import strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.start import start_by_name, start_numbers, start_values
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ArrayInput, StateInput, ValueInput
from dengue_jax.model.values import as_floats, as_positive
from dengue_jax.solve.simulate import simulate_or_raise, simulate_quietly
from dengue_jax.solve.trajectory import Trajectory

UNSETTLED, IMPOSSIBLE = -1, -2
_BATCH = 32
_ROUNDS = 24
_SAMPLES = 4000

_Grid = dict[str, Float[np.ndarray, " _value"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Basins:
    """`outcome[i, j]` is the index in `equilibria` of where the start at `grid`'s i and j ends.

    It is −1 if the run settled at none, as on a cycle, and −2 if the start leaves a group negative.
    """

    model: Model
    grid: _Grid
    equilibria: list[Equilibrium]
    outcome: Int[np.ndarray, "first second"]


def basins(
    model: Model | str, grid: Mapping[str, ArrayInput], *, y0: StateInput | None = None
) -> Basins:
    """The stable equilibrium reached from each start on a grid of two compartments.

    Args:
        model: A model with no schedules, or the name of one.
        grid: The starts of two compartments, as `{name: values, name: values}`.
        y0: Changes to the start of the others, as for `simulate`.

    Returns:
        The `equilibria`, and `outcome[i, j]`, the index among them of where each start ends. That
        is −1 if it settles at none, as on a cycle, and −2 if the start leaves a group negative.
    """
    model = constant_model(model, "A basin of attraction")
    grid = _checked_grid(model, grid)
    sizes = {f"values of {name}": values.size for name, values in grid.items()}
    cells = model.state_vector().size
    check_memory(32, sizes, {"entries of a Jacobian": cells**2 + 4 * cells})
    given = start_by_name(model, y0)
    start_values(model, given)
    mesh = np.meshgrid(*grid.values(), indexing="ij")
    varied = {name: values.ravel() for name, values in zip(grid, mesh, strict=True)}
    ys = np.array(jax.vmap(lambda one: model.state_vector(given | one))(varied))
    system, found = System(model), equilibria(model)
    if not any(each.stable and each.behaviour != "neutral" for each in found):
        raise ComputationError(
            f"No equilibrium of {type(model).__name__} attracts, so there are no basins to find."
        )
    outcome = np.where(system.is_valid(ys, system.linearise(ys).derived), UNSETTLED, IMPOSSIBLE)
    window = min(_settling_time(found) / 2, 4 * _drawing_time(found))
    waiting = np.flatnonzero(outcome == UNSETTLED)
    for _ in range(_ROUNDS):
        for batch in np.array_split(waiting, -(-waiting.size // _BATCH)) if waiting.size else ():
            padded = np.maximum(ys[np.resize(batch, _BATCH)], 0.0)
            ys[batch] = np.asarray(_after(model, padded, window))[: batch.size]
        outcome[waiting] = _arrivals(system, found, ys[waiting])
        waiting = np.flatnonzero((outcome == UNSETTLED) & np.isfinite(ys).all(axis=1))
    if failed := int((~np.isfinite(ys).all(axis=1)).sum()):
        warn(f"The solver failed from {failed} of {len(ys)} starts, which count as unsettled.")
    return Basins(model, grid, found, outcome.reshape(mesh[0].shape))


def _checked_grid(model: Model, grid: Mapping[str, ArrayInput]) -> _Grid:
    if not isinstance(grid, Mapping) or len(grid) != 2:
        raise InputError("`grid` must give the values of two compartments: {name: values, ...}.")
    checked = {
        name: np.asarray(as_floats(f"The grid's {name}", values)) for name, values in grid.items()
    }
    for name, values in checked.items():
        if name not in (
            known := start_numbers(model, None) if strata_of(model) else model.compartments
        ):
            raise unknown_name("compartment", name, known)
        if values.ndim != 1 or values.size < 2 or (np.diff(values) <= 0).any():
            raise InputError(f"The grid's {name} must be at least two increasing values.")
    return checked


@jax.jit
def _after(
    model: Model, ys: Float[Array, "point cell"], duration: Scalar
) -> Float[Array, "point cell"]:
    ts = duration * np.array([0.0, 1.0])
    return jax.vmap(lambda y: simulate_quietly(model, ts, y, rtol=1e-7).ys[-1])(ys)


def _states(found: Sequence[Equilibrium]) -> Float[np.ndarray, " found *cell"]:
    return np.nan_to_num([list(each.state.values()) for each in found])


def _arrivals(system: System, found: list[Equilibrium], ys: Points) -> Int[np.ndarray, " point"]:
    """For each state, the stable equilibrium that it is far nearer to than any other is."""
    states, kept = _states(found), ~system.tallies
    sizes = np.where(states.max(axis=0) > 0, states.max(axis=0), system.scale)
    outcome = np.full(len(ys), UNSETTLED)
    for index, state in enumerate(states):
        others = np.delete(states, index, axis=0)
        nearest = (np.abs(others - state) / sizes).max(axis=1).min(initial=1.0)
        if found[index].stable:
            outcome[(np.abs(ys - state) / sizes)[:, kept].max(axis=1) < 0.01 * nearest] = index
    return outcome


def _eigenvalues(found: Sequence[Equilibrium]) -> Eigenvalues:
    shown = [each for each in found if each.stable] or found
    return np.concatenate([each.eigenvalues for each in shown])


def _settling_time(found: Sequence[Equilibrium]) -> float:
    rates = np.abs(_eigenvalues(found).real)
    rates = rates[rates > 1e-12 * rates.max(initial=0)]
    return 6 / rates.min() if rates.size else 100.0


def _drawing_time(found: Sequence[Equilibrium]) -> float:
    """Long enough to settle, unless that takes more turns of a spiral than can be told apart."""
    values = _eigenvalues(found)
    spirals = values[values.imag > np.abs(values.real)]
    if spirals.size:
        return min(_settling_time(found), 25 * 2 * np.pi / spirals.imag.min())
    return _settling_time(found) * (1 if values.all() else 10)


def orbits(
    model: Model,
    found: Sequence[Equilibrium],
    starts: Sequence[StateInput] | Mapping[str, ValueInput] | None = None,
    until: float | None = None,
) -> list[Trajectory]:
    """Runs from `starts`, or from the model's start and from between its equilibria."""
    until = _drawing_time(found) if until is None else as_positive("until", until)
    # Denser at first, when motion is fastest.
    ts = until * np.linspace(0, 1, _SAMPLES) ** 2
    if starts is None:
        starts = _spread_starts(System(model), found)
    elif isinstance(starts, Mapping):
        starts = [starts]
    return [simulate_or_raise(model, ts, start) for start in starts]


def _spread_starts(system: System, found: Sequence[Equilibrium]) -> list[Point]:
    """On lines between valid states, so that totals are kept."""
    healthy, first = system.reference(), np.asarray(system.model.state_vector())
    endemic = _states([each for each in found if each.kind == "endemic"])
    ys = [healthy + share * (y - healthy) for y in endemic for share in (0.6, 0.9, 1.2)]
    if not ys:
        ill = first[system.infected & ~system.mosquitoes].sum() / system.scale[0]
        for share in (0.003, 0.01) if ill else ():
            y = np.where(system.infected, first * share / ill, healthy)
            source = np.argmax(np.where(system.infected | system.mosquitoes, -1.0, healthy))
            y[source] -= (y - healthy)[~system.mosquitoes].sum() * (healthy[source] > 0)
            ys.append(y)
    candidates = np.array([first, *ys])
    valid = system.is_valid(candidates, system.linearise(candidates).derived)
    return list(np.maximum(candidates[valid], 0.0))


def default_plane(model: Model) -> tuple[str, str] | None:
    """Healthy people across and infected people up, as far as the model has them."""
    people = [name for name in model.compartments if name not in model.mosquitoes]
    up = next((name for name in people if name in model.infected), model.compartments[-1])
    healthy = [name for name in people if name not in model.infected]
    derived = sorted(structure(model).axes.keys() - set(model.compartments))
    across = [name for name in (*healthy, *derived, *model.compartments) if name != up]
    return (across[0], up) if across else None
