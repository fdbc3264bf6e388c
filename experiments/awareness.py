"""Phaijoo and Gurung: dengue with and without awareness. The paper gives no start; ours is one
person in a thousand infected."""

import numpy as np
from ledger import Ledger, legend, listed

import dengue_jax as dj

ledger = Ledger("awareness")
models = [dj.models.Awareness(p=p, q=q) for p, q in [(0, 0), (0.5, 0.7), (0.8, 0.9)]]
r0s = [dj.r0(model) for model in models]
ledger.number("r0 at p = q = 0", "3.27", r0s[0])
ledger.number("r0 at p = 0.8, q = 0.9", "0.46", r0s[2])
ledger.claim("r0 without awareness (section IV)", "less than with", listed(r0s), r0s[0] < r0s[2])
ledger.claim("r0 without awareness (section V)", "more than with", listed(r0s), r0s[0] > r0s[2])

for m, r0 in zip(models, r0s, strict=True):
    setting = f"p = {m.p:g}, q = {m.q:g}"
    (stable,) = [state for state in dj.equilibria(m) if state.stable]
    expected = "endemic" if r0 > 1 else "disease-free"
    ledger.claim(f"Stable state at {setting}", expected, stable.kind, stable.kind == expected)
    if r0 > 1:
        a, b = (1 - m.p) * m.b * m.beta_h * m.A / (m.mu_v * m.N), m.mu_h + m.gamma
        g, d, mu = (1 - m.q) * m.b * m.beta_v, m.mu_v, m.mu_h
        proposition_2 = {
            "x": (mu * g + b * d) / (g * (mu + a)),
            "y": mu * (a * g - b * d) / (b * g * (mu + a)),
            "z": mu * (a * g - b * d) / (a * (mu * g + b * d)),
        }
        for name, value in proposition_2.items():
            ledger.number(f"Proposition 2: {name} at {setting}", value, stable[name])

days = np.arange(366.0)
runs = [dj.simulate(model, days).check() for model in models]
groups = {"x": "Susceptible people", "y": "Infected people", "z": "Infected mosquitoes"}
with ledger.figure("figures_1_to_3", 1, 3) as panels:
    for ax, (name, label) in zip(panels, groups.items(), strict=True):
        for model, run in zip(models, runs, strict=True):
            ax.plot(days, run[name], label=f"p = {model.p:g}, q = {model.q:g}")
        ax.set(xlabel="Time (days)", ylabel=f"{label} (share)")
        legend(ax, 2)
for name in "yz":
    peaks = [np.max(run[name]) for run in runs]
    what = f"Figures 1-3: peak of {groups[name].lower()}"
    ledger.claim(what, "falls with awareness", listed(peaks), (np.diff(peaks) < 0).all())
left = [run["x"][-1] for run in runs]
ledger.claim("Figures 1-3: left susceptible", "rises", listed(left), (np.diff(left) > 0).all())

levels = dj.level_set(models[0], {"p": (0, 1), "q": (0, 1)})
with ledger.figure("figure_4") as ax:
    dj.plots.level_contours(levels, ax=ax)
alone = dj.reach_target(models[0], "p")
ledger.claim("Figure 4: enough awareness gives r0 < 1", "yes", alone.message, alone.value)
