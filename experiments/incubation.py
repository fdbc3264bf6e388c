"""Dengue with intrinsic (z) and extrinsic (c) incubation. The paper gives neither a start nor c:
ours are one person in a thousand infected, and c = 0.3."""

import numpy as np
from ledger import Ledger, legend, listed

import dengue_jax as dj

ledger = Ledger("incubation")
model = dj.models.Incubation
days = np.arange(0, 80 * 365 + 1, 2.0)
GROUPS = {"S_h": "Susceptible people", "I_h": "Infected people", "I_v": "Infected mosquitoes"}


def endemic(z: float, c: float):
    return dj.equilibria(model(z=z, c=c))[-1]


def draw(name: str, models: dict[str, dj.Model]) -> list[float]:
    """Plot the runs, and give each one's highest I_h over its lowest in the last ten years."""
    runs = {label: dj.simulate(m, days).check() for label, m in models.items()}
    with ledger.figure(name, 3, 1, sharex=True) as panels:
        for ax, (group, title) in zip(panels, GROUPS.items(), strict=True):
            for label, run in runs.items():
                ax.semilogy(days / 365, run[group], label=label, linewidth=1)
            ax.set_ylabel(f"{title} (share)")
        panels[-1].set_xlabel("Time (years)")
        legend(panels[0])
    late = [np.asarray(run["I_h"])[days >= days[-1] - 3650] for run in runs.values()]
    return [values.max() / values.min() for values in late]


for z, c in [(0, 0), (0.3, 0), (0.6, 0), (0.3, 0.3)]:
    m, setting = model(z=z, c=c), f"z = {z:g}, c = {c:g}"
    ratio, life = m.b * m.beta_v * (1 - z) / m.mu_v, (m.mu_h + m.gamma) / m.mu_h
    threshold = ratio * m.b * m.beta_h * m.n * (1 - c) / (m.mu_h + m.gamma)
    ledger.number(f"r0 = sqrt(A) at {setting}", np.sqrt(threshold), dj.r0(m))
    susceptible = (life + ratio) / (ratio + life * threshold)
    ledger.number(f"Equation 9: S_h at {setting}", susceptible, endemic(z, c)["S_h"])

draw("figure_1", {"z = 0.3": model()})
spiral = endemic(0.3, 0)
damped = spiral.stable and spiral.eigenvalues[0].imag != 0
ledger.claim("Figure 1: intrinsic incubation", "damped oscillation", spiral.behaviour, damped)

shares = (0, 0.3, 0.6)
draw("figure_2", {f"z = {z:g}": model(z=z) for z in shares})
states = [endemic(z, 0) for z in shares]
for name, sign in {"S_h": 1, "I_h": -1, "I_v": -1}.items():
    values, trend = [state[name] for state in states], "rises" if sign > 0 else "falls"
    holds = (sign * np.diff(values) > 0).all()
    ledger.claim(f"Figure 2: endemic {name} as z rises", trend, listed(values, 4), holds)
years = [-1 / (365 * state.eigenvalues[0].real) for state in states]
ledger.claim("Figure 2: years to settle by 1/e", "rises", listed(years), (np.diff(years) > 0).all())

seasonal = dj.Sinusoid(mean=0.3, cos=0.2, frequency=1 / 365)
swings = draw("figure_3", {"seasonal c(t)": model(c=seasonal), "c = 0.3": model(c=0.3)})
states = [endemic(z, c) for z in shares for c in np.linspace(0.1, 0.9, 9)]
stable = sum(state.stable for state in states)
ours = f"stable in {stable} of {len(states)} settings"
ledger.claim("Figure 3: with a constant c", "lasting cycles", ours, stable < len(states))
ledger.finding("Highest over lowest I_h, years 70-80, c = 0.3", swings[1])
ledger.finding("The same with c(t) = 0.3 + 0.2 cos(2 pi t / 365)", swings[0])

pairs = [(0.3, 0.3), (0.6, 0.3), (0.6, 0.6)]
draw("figure_4", {f"z = {z:g}, c = {c:g}": model(z=z, c=c) for z, c in pairs})
periods = [2 * np.pi / abs(endemic(z, c).eigenvalues[0].imag) for z, c in pairs]
ledger.claim(
    "Figure 4: period (days) by z and c", "changes", listed(periods, 4), np.ptp(periods) > 1
)
