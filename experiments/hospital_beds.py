"""Past the paper: can the hospital model bifurcate backward as beds get scarce, and where?"""

import numpy as np
from ledger import Ledger, legend
from scipy.optimize import brentq

import dengue_jax as dj

ledger = Ledger("hospital_beds")
base = dj.models.Hospital()


def endemic_r0(m: dj.models.Hospital) -> np.ndarray:
    """A check by hand: each number in hospital, H, fixes a steady state and its r0."""
    H = np.geomspace(1e-3, 3e4, 20_001)
    discharge = m.rho_max - (m.rho_max - m.rho_1) * H / (m.b + H)
    stay = 1 / (m.rho_1 + m.u2 + m.mu_h)
    E = (discharge + m.mu_h) * H / (m.delta * (m.p + (1 - m.p) * m.u2 * stay))
    I = (1 - m.p) * m.delta * E * stay
    well = m.theta_h / m.mu_h - E - I - H - (m.rho_1 * I + discharge * H) / (m.eta + m.mu_h)
    force = 0 * H
    for _ in range(5):
        aware = well * m.u1 / (m.u1 + m.xi * force + m.mu_h + m.alpha)
        force = (m.delta + m.mu_h) * E / (well - aware + m.xi * aware)
    return force * (I + H + m.mu_v * m.N) / (I + H) * float(dj.r0(m)) / m.beta


def beds_where(excess) -> float:
    return brentq(lambda b: excess(endemic_r0(base.replace(b=b))), 1, 1e5, xtol=1e-3)


critical = float(dj.direction_flip(base, "b"))
ledger.finding(f"Direction at the paper's {base.b:g} beds", dj.centre_manifold(base).direction)
ledger.finding("Direction with no crowding", dj.centre_manifold(base.replace(b=1e12)).direction)
ledger.finding("Beds b* below which it is backward", critical)
ledger.finding("By hand: b*", beds_where(lambda r0: r0[0] - 1))
# Just above b* the branch sets out forward, but then folds back to below r0 = 1.
ledger.finding(
    "By hand: most beds with dengue endemic at r0 < 1", beds_where(lambda r0: r0.min() - 1)
)
for name, value in dj.elasticities(base, lambda m: dj.direction_flip(m, "b")).items():
    if abs(value) > 0.05:
        ledger.finding(f"Elasticity of b* to {name}", value)
ledger.finding(
    f"Detection u2 above which {base.b:g} beds are too few", dj.direction_flip(base, "u2")
)

with ledger.figure("beds", 1, 2) as (left, right):
    for beds in (2180, 1000, 500, 100, 10):
        scarce = base.replace(b=beds)
        diagram = dj.bifurcate(scarce, "beta", between=(0.002, 0.005))
        for point in diagram.points:
            if point.kind != "transcritical":
                ledger.finding(f"r0 at the {point.kind} with {beds} beds", point.r0)
        ledger.finding(f"By hand: lowest endemic r0 with {beds} beds", endemic_r0(scarce).min())
        if beds == 100:
            dj.plots.bifurcation_diagram(diagram, "H", against="r0", ax=left)
    capacities = np.geomspace(1, 2e4, 60)
    for u2 in (base.u2, 0.2, 0.5):
        floor = [endemic_r0(base.replace(b=b, u2=u2)).min() for b in capacities]
        right.semilogx(capacities, floor, label=f"u2 = {u2:g}")
    right.set(xlabel="Hospital capacity b (beds)", ylabel="Lowest r0 with an endemic state")
    legend(right)
ledger.finding("By hand: lowest endemic r0 as beds go to 0", endemic_r0(base.replace(b=1e-6)).min())
ledger.finding("r0 at the paper's values", dj.r0(base))
