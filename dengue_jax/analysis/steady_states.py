"""Every equilibrium of a model at which no group is negative."""

import dataclasses

import numpy as np

from dengue_jax.analysis.flows import constant_model
from dengue_jax.analysis.system import System, count_unstable, is_isolated, rounding_of
from dengue_jax.core.model import Model
from dengue_jax.errors import ComputationError, unknown_name, warn

_STARTS = 96
_ITERATIONS = 70
_KINDS = ("mosquito-free", "disease-free", "endemic", "steady")


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """`equilibrium["I"]` is a compartment, or one of the model's derived groups.

    `kind` is "mosquito-free", "disease-free" or "endemic", or "steady" if the model names no
    infected compartments. `eigenvalues` has the largest real part first, and leaves out the zeros
    that conserved totals bring.
    """

    kind: str
    state: dict[str, float]
    derived: dict[str, float]
    eigenvalues: np.ndarray

    def __getitem__(self, name: str) -> float:
        groups = self.state | self.derived
        if name not in groups:
            raise unknown_name("compartment", name, groups)
        return groups[name]

    @property
    def stable(self) -> bool:
        """Whether no eigenvalue has a positive real part."""
        return count_unstable(self.eigenvalues) == 0

    @property
    def behaviour(self) -> str:
        """The motion nearby, such as "stable spiral" or "saddle", after its leading eigenvalue."""
        if self.stable and not is_isolated(self.eigenvalues):
            return "neutral"
        spirals = bool(self.eigenvalues[:1].imag.any())
        if self.stable:
            return "stable spiral" if spirals else "stable node"
        if spirals:
            return "unstable spiral"
        everywhere = count_unstable(self.eigenvalues) == self.eigenvalues.size
        return "unstable node" if everywhere else "saddle"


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
        warn(
            f"{title} may have an equilibrium that was not found: the stability of those listed "
            "implies another, unless a population grows without limit or equilibria form a line."
        )
    found = [described(system, y) for y in states]
    ill = system.model.infected
    return sorted(found, key=lambda e: (_KINDS.index(e.kind), sum(e[name] for name in ill)))


def described(system: System, y: np.ndarray, value: float | None = None) -> Equilibrium:
    at = system.linearise(y[None], value)
    shown = np.where(system.tallies, np.nan, y)
    return Equilibrium(
        kind_of(system, y),
        dict(zip(system.model.compartments, shown.tolist(), strict=True)),
        {name: float(values[0]) for name, values in at.derived.items()},
        system.eigenvalues(y, at.jacobian[0]),
    )


def kind_of(system: System, y: np.ndarray) -> str:
    if not system.infected.any():
        return "steady"
    if y[system.infected].any():
        return "endemic"
    counted = (system.mosquitoes & ~system.infected).any()
    return "mosquito-free" if counted and not y[system.mosquitoes].any() else "disease-free"


def steady_states(system: System, value: float | None = None) -> tuple[list[np.ndarray], bool]:
    """The distinct equilibria, and whether they pass the test of completeness."""
    known = system.disease_free(value)
    states = [] if known is None else [np.where(system.tallies, 0.0, known)]
    generator = np.random.default_rng(0)
    for count in (_STARTS, 8 * _STARTS):
        for y in _newton(system, _starts(system, value, count, generator), value):
            if not any(_same(y, other) for other in states) and _is_proper(system, y, value):
                states.append(y)
        if _indices_add_up(system, states, value):
            return states, True
    return states, False


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return bool((np.abs(a - b) <= 1e-6 * np.maximum(a, b)).all())


def _is_proper(system: System, y: np.ndarray, value: float | None) -> bool:
    at = system.linearise(y[None], value)
    if not system.is_valid(y[None], at.derived)[0] or not np.isfinite(at.jacobian).all():
        return False
    return is_isolated(system.eigenvalues(y, at.jacobian[0]))


def _indices_add_up(system: System, states: list[np.ndarray], value: float | None) -> bool:
    """Hofbauer's index theorem: over equilibria that nothing absent can invade, signs sum to 1."""
    total = 0
    for y in states:
        jacobian = system.linearise(y[None], value).jacobian[0]
        eigenvalues = system.eigenvalues(y, jacobian)
        if (np.abs(eigenvalues) <= 100 * rounding_of(eigenvalues)).any():
            return True  # The theorem does not apply.
        absent = (y == 0) & ~system.tallies
        if not count_unstable(np.linalg.eigvals(jacobian[absent][:, absent])):
            total += (-1) ** count_unstable(eigenvalues)
    return total == 1


def _starts(
    system: System, value: float | None, count: int, generator: np.random.Generator
) -> np.ndarray:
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


def _newton(system: System, ys: np.ndarray, value: float | None) -> list[np.ndarray]:
    """Where Newton's method converges from each start, every compartment to its own precision."""
    amounts, floor = system.amounts(value), 1e-30 * system.scale
    weights = system.infected / system.scale
    # Dividing the infected rates by the number infected hides the disease-free roots.
    hides = np.arange(len(ys)) % 3 > 0
    solved: list[np.ndarray] = []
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
