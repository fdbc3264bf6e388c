"""The faces of the state space: sets of compartments that stay empty once they all are."""

import numpy as np
from jaxtyping import Bool, Float

from dengue_jax.analysis.bifurcations.system import Eigenvalues, Jacobian, Point, System
from dengue_jax.analysis.flows import Cells
from dengue_jax.model.cells import by_cell, strata_of

_MOST_FACES = 48

_Faces = Bool[np.ndarray, "face cell"]
_Block = Float[np.ndarray, "absent absent"]


def faces(system: System, value: float | None) -> tuple[_Faces, bool]:
    """Which cells are present on each face, from the emptiest, and whether strata left more."""
    state = system.scale * np.random.default_rng(0).uniform(0.3, 1, system.size) / system.size
    most = _MOST_FACES // 4 if system.is_large else _MOST_FACES

    def filled(present: _Faces) -> _Faces:
        while True:
            more = present | (system.changes(state * present, value) > 0)
            if (more == present).all():
                return present & ~system.tallies
            present = more

    def widen(reached: _Faces, steps: Bool[np.ndarray, "step cell"]) -> dict[bytes, Cells]:
        found: dict[bytes, Cells] = {}
        while len(found) <= most:
            if not (new := {x.tobytes(): x for x in reached if x.tobytes() not in found}):
                break
            found |= new
            wider = np.array(list(new.values()))[:most, None] | steps
            reached = filled(np.unique(wider.reshape(-1, system.size), axis=0))
        return found

    # People whose number is conserved cannot all be absent.
    kept = system.totals.any(axis=0) & ~system.mosquitoes & (system.reference(value) > 0)
    model, emptiest = system.model, filled((kept & system.infected.any())[None])
    whole = widen(emptiest, by_cell(model, np.eye(len(model.compartments), dtype=bool)).T)
    if not (strata_of(model) and (alone := system.infected | system.mosquitoes).any()):
        return np.array(list(whole.values())[:most]), False
    # Infection or mosquitoes may also hold on in some strata alone.
    parts = widen(emptiest, np.eye(system.size, dtype=bool)[alone])
    found = [*list(whole.values())[:most], *[x for k, x in parts.items() if k not in whole][:most]]
    return np.array(found), len(parts) > most


def outward_block(system: System, y: Point, jacobian: Jacobian) -> _Block:
    """How what is absent from an equilibrium would grow. No group can go negative, so modes of
    this block that have mixed signs or that oscillate are never seen by themselves."""
    absent = (y == 0) & ~system.tallies
    block = jacobian[absent][:, absent]
    # A plain vector field may pass through 0 as through any other value.
    keeps_signs = (block - np.diag(np.diag(block)) >= -1e-12 * np.abs(block).max(initial=0)).all()
    return block if keeps_signs else block[:0, :0]


def invaders(block: _Block, rounding: float) -> tuple[bool, ...]:
    """For each absent compartment, whether a trace of it would lead to growth."""
    leads_to = np.eye(len(block), dtype=bool) | (block != 0)
    for _ in range(len(block).bit_length()):
        leads_to = leads_to @ leads_to
    circles = {part.tobytes(): part for part in leads_to & leads_to.T}
    grows = np.zeros(len(block), bool)
    for part in circles.values():
        grows[part] = np.linalg.eigvals(block[part][:, part]).real.max() > rounding
    return tuple((grows @ leads_to).tolist())


def inward_eigenvalues(eigenvalues: Eigenvalues, block: _Block) -> Eigenvalues:
    """Those of an equilibrium's `eigenvalues` that are not the outward `block`'s."""
    rest, outward = eigenvalues, np.linalg.eigvals(block)
    # The zeros that conserved totals bring have been left out of `eigenvalues`.
    for value in outward[outward != 0][: len(rest)]:
        rest = np.delete(rest, np.argmin(np.abs(rest - value)))
    return rest
