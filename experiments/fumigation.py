"""At equal total insecticide, how do constant, fortnightly and optimised fumigation compare?

Insecticide is the integral of u4. The paper's fortnightly spraying uses half as much as its
constant spraying, so both amounts are tried.
"""

import numpy as np
from ledger import Ledger, legend

import dengue_jax as dj

DAYS, YEAR_AFTER, PAPER_RATE = 504, 365, 0.02436  # 36 fortnights.
AMOUNTS = {"Full": PAPER_RATE, "Half": PAPER_RATE / 2}
PRICES = {"u4": 1}

ledger = Ledger("fumigation")
model = dj.models.Control()
scenarios = {}
for amount, rate in AMOUNTS.items():
    scenarios[f"{amount}, constant"] = {"u4": {"to": rate, "until": DAYS}}
    scenarios[f"{amount}, fortnightly"] = {"u4": {"to": dj.Pulse(2 * rate, 14), "until": DAYS}}
    # Never more intense than the fortnightly spraying is on its first day.
    plan = dj.optimize(
        model, {"u4": (0, 2 * rate)}, until=DAYS, every=7, prices=PRICES, budget=rate * DAYS
    )
    scenarios[f"{amount}, optimised"] = plan.scenario
    state = "converged" if plan.converged else "NOT converged"
    ledger.finding(f"{amount}: the search", f"{state}, gap {plan.gap:.0e}")

# The optimiser does not look beyond its last day, so follow every schedule for a year more.
result = dj.compare(model, scenarios, until=DAYS + YEAR_AFTER, prices=PRICES)
runs = result.runs.sel(draw=0)
during = runs["infections"].sel(time=DAYS, method="nearest").to_series()
at_end = runs["infected"].sel(time=DAYS, method="nearest").to_series()
for name, row in result.table().iterrows():
    ledger.finding(f"{name}: insecticide", row["cost"])
    ledger.finding(f"{name}: infections in {DAYS} days", during[name])
    ledger.finding(f"{name}: people infected on day {DAYS}", at_end[name])
    ledger.finding(f"{name}: infections in the year after", row["infections"] - during[name])

for what, constant in (("as in the paper", "Full"), ("at equal insecticide", "Half")):
    ratio = during["Half, fortnightly"] / during[f"{constant}, constant"]
    ledger.claim(
        f"Infections, fortnightly over constant, {what}",
        "slightly different",
        f"{ratio:.3g} times",
        ratio < 1.5,
    )

days = np.linspace(0, DAYS, 8 * DAYS, endpoint=False)
with ledger.figure("fumigation", 2, 2, sharey="row") as panels:
    for (above, below), amount in zip(panels.T, AMOUNTS, strict=True):
        for style, line in (("constant", "-"), ("fortnightly", "--"), ("optimised", "-")):
            level = scenarios[f"{amount}, {style}"]["u4"]["to"]
            rates = level(days) if callable(level) else np.full(days.shape, level)
            above.plot(days, rates, linewidth=0.6 if style == "fortnightly" else 1.8)
            infected = runs["infected"].sel(scenario=f"{amount}, {style}")
            below.plot(runs["time"], infected, line, label=style.capitalize())
        below.plot(runs["time"], runs["infected"].sel(scenario="baseline"), "k:", label="None")
        below.axvspan(DAYS, DAYS + YEAR_AFTER, color="0.93", zorder=0)
        above.set(title=f"{amount} amount", xlabel="Time (days)", ylabel="Fumigation u4 (1/day)")
        below.set(xlabel="Time (days; shaded: after spraying ends)", ylabel="Infected people")
    legend(panels[1, 0], 4)
