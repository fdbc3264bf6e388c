"""Every equilibrium of a model at which no group is negative."""

import dataclasses

import numpy as np

from dengue_jax.analysis.bifurcations.faces import faces, inward_eigenvalues, outward_block
from dengue_jax.analysis.bifurcations.system import (
    Eigenvalues,
    Point,
    Points,
    System,
    count_unstable,
    is_isolated,
    rounding_of,
)
from dengue_jax.analysis.flows import Cells, constant_model
from dengue_jax.errors import ComputationError, warn
from dengue_jax.model.cells import from_cells, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.strata import NO_STRATA, Axes, Strata
from dengue_jax.model.structure import structure

_STARTS, _STARTS_A_FACE = 96, 16
_ITERATIONS = 70
_NUMBERS_AT_ONCE = 10_000_000
_KINDS = ("mosquito-free", "disease-free", "endemic", "steady")
_CROWDED = (
    "infection or mosquitoes can be absent from some of its strata and not others, in more ways "
    "than were searched."
)
_IMPLIED = (
    "the stability of those listed implies another, unless a population grows without limit or "
    "equilibria form a line."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which a model stands still, from `equilibria`.

    `equilibrium["I"]` is a compartment, or one of the model's derived groups. With strata it is an
    array, and `equilibrium["I[total]"]` its sum.

    Attributes:
        kind: "mosquito-free", "disease-free" or "endemic"; or "steady" if the model names no
            infected compartments.
        state: Each compartment by name; with strata, each stratum, such as `I[north]`.
        derived: The same for the derived groups.
        eigenvalues: Of the Jacobian, with the largest real part first. The zeros that conserved
            totals bring are left out.
    """

    kind: str
    state: dict[str, float]
    derived: dict[str, float]
    eigenvalues: Eigenvalues
    # Whether what is present oscillates on its way, if only beside a slower drift.
    _turns: bool = dataclasses.field(default=False, repr=False)
    _strata: Strata = dataclasses.field(default=NO_STRATA, repr=False)
    _axes: dict[str, Axes] = dataclasses.field(default_factory=dict, repr=False)

    def __getitem__(self, name: str) -> float:
        return from_cells(self._strata, self._axes, self.state | self.derived, name)  # type: ignore[return-value]

    @property
    def stable(self) -> bool:
        """Whether no eigenvalue has a positive real part."""
        return count_unstable(self.eigenvalues) == 0

    @property
    def behaviour(self) -> str:
        """The motion nearby, such as "stable spiral" or "saddle"."""
        if self.stable and not is_isolated(self.eigenvalues):
            return "neutral"
        spirals = _oscillate(self.eigenvalues[:1])
        if self.stable:
            return "stable spiral" if spirals or self._turns else "stable node"
        if spirals:
            return "unstable spiral"
        everywhere = count_unstable(self.eigenvalues) == self.eigenvalues.size
        return "unstable node" if everywhere else "saddle"


def _oscillate(eigenvalues: Eigenvalues) -> bool:
    """Rounding can split a repeated real eigenvalue into a pair that is barely complex."""
    return bool((np.abs(eigenvalues.imag) > 1e-4 * np.abs(eigenvalues)).any())


def equilibria(model: Model | str) -> list[Equilibrium]:
    """The model's equilibria, from mosquito-free through disease-free to the most endemic.

    Conserved totals are held as in the disease-free state. Where equilibria form a continuum, as in
    a closed SIR, only that state is listed. Warns if there is a sign that one was missed.
    """
    system = System(constant_model(model, "An equilibrium"))
    states, complete = steady_states(system)
    title = type(system.model).__name__
    if not states:
        raise ComputationError(
            f"No isolated equilibrium of {title} was found. It may grow without limit, or have a "
            "continuum of them, as a closed epidemic does."
        )
    if not complete:
        reason = _CROWDED if faces(system, None)[1] else _IMPLIED
        warn(f"{title} may have an equilibrium that was not found: {reason}")
    found = [described(system, y) for y in states]
    ill = system.model.infected
    return sorted(found, key=lambda e: (_KINDS.index(e.kind), sum(np.sum(e[n]) for n in ill)))


def described(system: System, y: Point, value: float | None = None) -> Equilibrium:
    at = system.linearise(y[None], value)
    shown = np.where(system.tallies, np.nan, y)
    eigenvalues = system.eigenvalues(y, at.jacobian[0])
    return Equilibrium(
        kind_of(system, y),
        dict(zip(system.names, shown.tolist(), strict=True)),
        {name: float(values[0]) for name, values in at.derived.items()},
        eigenvalues,
        _oscillate(inward_eigenvalues(eigenvalues, outward_block(system, y, at.jacobian[0]))),
        strata_of(system.model),
        structure(system.model).axes,
    )


def kind_of(system: System, y: Point) -> str:
    if not system.infected.any():
        return "steady"
    if y[system.infected].any():
        return "endemic"
    counted = (system.mosquitoes & ~system.infected).any()
    return "mosquito-free" if counted and not y[system.mosquitoes].any() else "disease-free"


def steady_states(system: System, value: float | None = None) -> tuple[list[Point], bool]:
    """The distinct equilibria, and whether they pass the test of completeness."""
    known = system.disease_free(value)
    states = [] if known is None else [np.where(system.tallies, 0.0, known)]
    generator, (boundary, crowded) = np.random.default_rng(0), faces(system, value)
    # Each step costs the cube of the cells.
    efforts = (1 / 8, 1 / 2) if system.is_large else (1, 8)
    for effort in efforts:
        starts = [_starts(system, value, int(effort * _STARTS), generator)]
        for present in boundary[~(boundary | system.tallies).all(axis=1)]:
            count = int(effort * _STARTS_A_FACE) * (1 if present[system.infected].any() else 2)
            starts.append(_starts(system, value, count, generator) * present)
        ys = np.concatenate(starts)
        batches = np.array_split(ys, -(-ys.size * system.size // _NUMBERS_AT_ONCE))
        for y in (y for batch in batches for y in _newton(system, batch, value)):
            if not any(_same(y, other) for other in states) and _is_proper(system, y, value):
                states.append(y)
        whole, *parts = _index_sums(system, states, [~system.tallies, *boundary], value)
        # A face may rightly fail, say if its equilibrium is one at which a rate is 0/0.
        if whole == 1 and (effort > efforts[0] or all(part in (0, 1) for part in parts)):
            return states, not crowded
    return states, False


def _same(a: Point, b: Point) -> bool:
    return bool((np.abs(a - b) <= 1e-6 * np.maximum(a, b)).all())


def _is_proper(system: System, y: Point, value: float | None) -> bool:
    at = system.linearise(y[None], value)
    if not system.is_valid(y[None], at.derived)[0] or not np.isfinite(at.jacobian).all():
        return False
    return is_isolated(system.eigenvalues(y, at.jacobian[0]))


def _index_sums(
    system: System, states: list[Point], parts: list[Cells], value: float | None
) -> list[int]:
    """Hofbauer's index theorem: over equilibria that nothing absent can invade, signs sum to 1.

    It holds on each face too. `parts` mark the compartments of each.
    """
    sums, void = np.zeros(len(parts), int), np.zeros(len(parts), bool)
    for y in states:
        jacobian = system.linearise(y[None], value).jacobian[0]
        eigenvalues, absent = system.eigenvalues(y, jacobian), (y == 0) & ~system.tallies
        outward = count_unstable(np.linalg.eigvals(jacobian[absent][:, absent]))
        for i, part in enumerate(parts):
            if not y[~part].any():
                void[i] |= (np.abs(eigenvalues) <= 100 * rounding_of(eigenvalues)).any()
                invaded = count_unstable(
                    np.linalg.eigvals(jacobian[absent & part][:, absent & part])
                )
                sums[i] += 0 if invaded else (-1) ** abs(count_unstable(eigenvalues) - outward)
    return np.where(void, 1, sums).tolist()


def _starts(
    system: System, value: float | None, count: int, generator: np.random.Generator
) -> Points:
    """States spread over ten orders of magnitude of infection, and some with groups absent."""
    shape, reference = (count, system.size), system.reference(value)
    near = np.where(reference > 0, reference, system.scale) * generator.uniform(0.05, 1, shape)
    anywhere = system.scale * 10 ** generator.uniform(-4, 0.5, shape)
    ys = np.where(generator.random((count, 1)) < 0.6, near, anywhere)
    level = np.geomspace(1e-10, 1, count)[:, None] ** generator.choice([0.3, 1], (count, 1))
    ill = system.scale * level * generator.uniform(0.05, 1, shape)
    ys = np.where(system.infected if system.infected.any() else reference == 0, ill, ys)
    ys[0::16, system.infected] = 0.0
    ys[1::16, system.infected | system.mosquitoes] = 0.0
    ys[2::8] *= generator.random(ys[2::8].shape) < 0.6
    return ys


def _newton(system: System, ys: Points, value: float | None) -> list[Point]:
    """Where Newton's method converges from each start, every compartment to its own precision."""
    amounts, floor = system.amounts(value), 1e-30 * system.scale
    weights = system.infected / system.scale
    # Dividing the infected rates by the number infected hides the disease-free roots.
    hides = np.arange(len(ys)) % 3 > 0
    solved: list[Point] = []
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            if not len(ys):
                break
            change, jacobian, *_ = system.equations(ys, value, amounts)
            level = ys @ weights
            per_case = np.where((hides & (level > 0))[:, None], change / level[:, None], 0.0)
            matrix = jacobian - (per_case * system.infected)[:, :, None] * weights
            rows = np.einsum("kij,kj->ki", np.abs(jacobian), np.maximum(ys, floor))
            matrix, change = matrix / rows[:, :, None], change / rows
            usable = np.isfinite(np.linalg.slogdet(matrix)[1]) & np.isfinite(change).all(axis=1)
            ys, hides, change = ys[usable], hides[usable], change[usable]
            step = np.linalg.solve(matrix[usable], -change[:, :, None])[:, :, 0]
            # Rounding keeps the steps from shrinking where the matrix is ill-conditioned.
            tolerance = np.where(np.abs(change).max(axis=1) < 1e-14, 1e-7, 1e-10)[:, None]
            done = (np.abs(step) <= tolerance * ys + floor).all(axis=1)
            ys = np.maximum(ys + step, 0.01 * ys)
            ys[ys < 1e5 * floor] = 0.0
            solved += list(ys[done])
            ys, hides = ys[~done], hides[~done]
    return solved
