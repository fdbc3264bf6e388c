"""The faces of the state space: sets of compartments that stay empty once they all are."""

import numpy as np
from jaxtyping import Bool, Float

from dengue_jax.analysis.system import System

_MOST_FACES = 48


def faces(system: System, value: float | None) -> Bool[np.ndarray, "face compartment"]:
    """Which compartments are present on each face, from the emptiest."""
    state = system.scale * np.random.default_rng(0).uniform(0.3, 1, system.size) / system.size

    def filled(present: np.ndarray) -> np.ndarray:
        while True:
            more = present | (system.linearise(state * present, value).change > 0)
            if (more == present).all():
                return present & ~system.tallies
            present = more

    # People whose number is conserved cannot all be absent.
    kept = system.totals.any(axis=0) & ~system.mosquitoes & (system.reference(value) > 0)
    found: dict[bytes, np.ndarray] = {}
    reached = filled((kept & system.infected.any())[None])
    while len(found) < _MOST_FACES:
        if not (new := {face.tobytes(): face for face in reached if face.tobytes() not in found}):
            break
        found |= new
        wider = np.array(list(new.values()))[:, None] | np.eye(system.size, dtype=bool)
        reached = filled(np.unique(wider.reshape(-1, system.size), axis=0))
    return np.array(list(found.values())[:_MOST_FACES])


def outward_block(
    system: System, y: Float[np.ndarray, " state"], jacobian: Float[np.ndarray, "state state"]
) -> Float[np.ndarray, "absent absent"]:
    """How what is absent from an equilibrium would grow. No group can go negative, so modes of
    this block that have mixed signs or that oscillate are never seen by themselves."""
    absent = (y == 0) & ~system.tallies
    block = jacobian[absent][:, absent]
    # A plain vector field may pass through 0 as through any other value.
    keeps_signs = (block - np.diag(np.diag(block)) >= -1e-12 * np.abs(block).max(initial=0)).all()
    return block if keeps_signs else block[:0, :0]


def invaders(block: Float[np.ndarray, "absent absent"], rounding: float) -> tuple[bool, ...]:
    """For each absent compartment, whether a trace of it would lead to growth."""
    leads_to = np.eye(len(block), dtype=bool) | (block != 0)
    for _ in range(len(block).bit_length()):
        leads_to = leads_to @ leads_to
    circles = {part.tobytes(): part for part in leads_to & leads_to.T}
    grows = np.zeros(len(block), bool)
    for part in circles.values():
        grows[part] = np.linalg.eigvals(block[part][:, part]).real.max() > rounding
    return tuple((grows @ leads_to).tolist())


def inward_eigenvalues(eigenvalues: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Those of an equilibrium's `eigenvalues` that are not the outward `block`'s."""
    rest, outward = eigenvalues, np.linalg.eigvals(block)
    # The zeros that conserved totals bring have been left out of `eigenvalues`.
    for value in outward[outward != 0][: len(rest)]:
        rest = np.delete(rest, np.argmin(np.abs(rest - value)))
    return rest
