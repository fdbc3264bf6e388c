"""Journal of Applied Mathematics 2018, 9674138: vaccination and mosquito control. The paper's R0
is r0_host."""

import numpy as np
from ledger import Ledger, legend, listed

import dengue_jax as dj

ledger = Ledger("control")
base = dj.models.Control()

TABLE_2 = [  # Settings; then R0, R1 and the stable state, as printed.
    ({"phi": 3, "u4": 1, "u2": 0.1}, "-0.0012 0.7258 999.7477 0.25226 0 0 0 0 0"),
    ({"u4": 1, "u2": 0.1}, "0.0031 72.5807 999.7477 0.2522598 0 0 1972.4444 22.7240 0"),
    ({"u4": 1}, "0.0031 72.5807 1000 0 0 0 1972.444 22.7240 0"),
    ({"u2": 0.1}, "2.9962 2250.00 494.6757 0.2215 160.8530 344.2498 1999.1111 481.5783 232.3899"),
]
for row, (settings, printed) in enumerate(TABLE_2, start=1):
    model = base.replace(settings)
    (stable,) = [state for state in dj.equilibria(model) if state.stable]
    ours = {"R0": dj.r0_host(model), "R1": dj.offspring_number(model), **stable.state}
    for (name, value), text in zip(ours.items(), printed.split(), strict=True):
        ledger.number(f"Table 2, row {row} ({stable.kind}): {name}", text, value)

*_, healthy, endemic = dj.equilibria(base)
equation_5 = base.k * base.N * (float(dj.offspring_number(base)) - 1)
ledger.number("Equation 5: disease-free A_v", equation_5, healthy["A_v"])

# Figure 2: where people are steady given I_v, and mosquitoes given I_h.
m, counts = base, np.linspace(0, 400, 4001)
force, biting = m.b * m.beta_h * counts / m.N, m.b * m.beta_v * counts / m.N
people = force * m.N / (m.gamma + m.mu_h + force * (1 + m.gamma / (m.mu_h + m.delta)))
mosquitoes = healthy["S_v"] * biting / (biting + m.mu_v)
with ledger.figure("figure_2") as ax:
    ax.plot(counts, people, label="People steady")
    ax.plot(mosquitoes, counts, label="Mosquitoes steady")
    ax.plot(endemic["I_v"], endemic["I_h"], "ko", label="Endemic state")
    ax.set(xlabel="Infected mosquitoes", ylabel="Infected people")
    legend(ax)
meeting = np.interp(np.interp(endemic["I_v"], counts, people), counts, mosquitoes)
ledger.number("Figure 2: I_v where the two curves meet", float(meeting), endemic["I_v"])

SPANS = {"u1": (0, 0.1), "u2": (0, 1), "u3": (0, 1), "u4": (0, 0.05), "u5": (0.01, 1)}
with ledger.figure("figures_3_and_4", 2, 2) as panels:
    for ax, pair in zip(panels.flat, ["u3 u4", "u3 u5", "u4 u5", "u1 u2"], strict=True):
        levels = dj.level_set(base, {u: SPANS[u] for u in pair.split()}, output="r0_host")
        dj.plots.level_contours(levels, ax=ax)

CRITICAL = {"u1": "0.04765", "u2": "293.04", "u3": "71.363", "u4": "0.02436", "u5": "0.33364"}
for target in (0.99, 1.0):
    for name, printed in CRITICAL.items():
        found = dj.reach_target(base, name, target, output="r0_host")
        note = " (not a valid share)" if found.value is None else ""
        ledger.number(
            f"{name} for R0 = {target:g}{note}", printed, found.value or found.beyond_range
        )
ledger.number("R0 with no control", "2.99", dj.r0_host(base))
ledger.number("R0 at u4 = 0.1", "0.18", dj.r0_host(base.replace(u4=0.1)))

days = np.arange(501.0)
LABELS = {"S_h": "Susceptible people", "I_h": "Infected people"}
LABELS |= {"S_v": "Susceptible mosquitoes", "I_v": "Infected mosquitoes"}
SHORT, LONG, WHOLE = slice(0, 101), slice(300, 501), slice(None)


def draw(figure: str, models: dict[str, dj.Model], views: list[tuple[str, slice]]) -> dict:
    runs = {label: dj.simulate(model, days).check() for label, model in models.items()}
    with ledger.figure(figure, len(views) // 2, 2) as panels:
        for ax, (name, window) in zip(panels.flat, views, strict=True):
            for label, run in runs.items():
                ax.plot(days[window], np.asarray(run[name])[window], label=label)
            ax.set(xlabel="Time (days)", ylabel=LABELS[name])
        legend(panels.flat[0])
    return runs


singly = {u: base.replace({u: float(CRITICAL[u])}) for u in ("u1", "u4", "u5")}
views = [("I_h", SHORT), ("I_h", LONG), ("I_v", SHORT), ("I_v", LONG)]
runs = draw("figures_5_and_6", {"No control": base, **singly}, views)
for (name, window), best in zip(views, ["u1, u4, u5", "u4", "u4", "u4"], strict=True):
    means = {u: np.asarray(runs[u][name])[window].mean() for u in singly}
    order = sorted(means, key=means.get)
    what = f"Figures 5-6: least mean {name}, days {window.start}-{window.stop - 1}"
    ours = ", ".join(f"{u} {means[u]:.1f}" for u in order)
    ledger.claim(what, best, ours, ", ".join(order).startswith(best))

doses = {f"u4 = {u4:g}": base.replace(u4=u4) for u4 in (0, 0.005, 0.01, 0.02, 0.05, 0.1)}
ill = [
    np.asarray(r["I_h"]) for r in draw("figure_7", doses, [("I_v", WHOLE), ("I_h", WHOLE)]).values()
]
peaks = [curve.max() for curve in ill]
ledger.claim("Figure 7: peak I_h as u4 rises", "falls", listed(peaks), (np.diff(peaks) < 0).all())
onsets = [np.argmax(curve > 60) for curve in ill if curve.max() > 60]
ledger.claim(
    "Figure 7: day that I_h passes 60", "later", listed(onsets), (np.diff(onsets) > 0).all()
)

pulse = dj.Pulse(height=0.02436, period=14)
with ledger.figure("figure_8") as ax:
    ax.plot(hours := np.linspace(0, 70, 1681), pulse(hours))
    ax.set(xlabel="Time (days)", ylabel="Fumigation u4 (1/day)")
plans = {"Constant": singly["u4"], "Fortnightly": base.replace(u4=pulse)}
runs = draw("figures_9_and_10", plans, [(name, WHOLE) for name in ("S_v", "I_v", "S_h", "I_h")])
for day in (30, 100, 500):
    constant, fortnightly = (run["I_h"][day] for run in runs.values())
    what, ours = (
        f"Figure 10: I_h on day {day}, fortnightly and constant",
        listed([fortnightly, constant]),
    )
    ledger.claim(what, "slightly different", ours, fortnightly < 1.5 * constant)
ledger.finding(
    "Periodic R0 of fortnightly fumigation", dj.periodic_r0(plans["Fortnightly"], host=True)
)
