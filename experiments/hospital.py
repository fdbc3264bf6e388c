"""Aldila et al. 2023: a media campaign, case detection and hospital capacity in Jakarta."""

import jax
import numpy as np
from ledger import Ledger, legend, listed

import dengue_jax as dj

ledger = Ledger("hospital")
base = dj.models.Hospital()
epidemic = base.replace(beta=0.006)
ledger.number("r0", "0.491", dj.r0(base))
ledger.number("r0 at beta = 0.006", "1.47", dj.r0(epidemic))

healthy, endemic = dj.equilibria(epidemic)
PRINTED = [  # The state; the eigenvalues' real parts, largest first; the imaginary parts.
    (healthy, "1.33e6 9.22e6", "0.026 -3.8e-6 -0.027 -0.03 -0.255 -0.255", "0.04"),
    (
        endemic,
        "1.3e6 9.07e6 25458 20910 11715 114361",
        "-0.000038 -0.01 -0.03 -0.03 -0.168 -0.168",
        "0.015 0.007",
    ),
]
for state, values, real, imaginary in PRINTED:
    for name, text in zip(base.compartments, values.split(), strict=False):
        ledger.number(f"{state.kind} {name}", text, state[name])
    for text, root in zip(real.split(), state.eigenvalues, strict=True):
        ledger.number(f"{state.kind} eigenvalue, real part", text, root.real)
    turning = [root.imag for root in state.eigenvalues if root.imag > 0] + [0, 0]
    for text, part in zip(imaginary.split(), turning, strict=False):
        ledger.number(f"{state.kind} eigenvalue, imaginary part", text, part)

TABLE_3 = {"theta_h": "1", "mu_h": "-0.99", "mu_v": "-1", "eta": "0", "delta": "3e-4"}
TABLE_3 |= {"rho_1": "-0.52", "rho_max": "-0.26", "u1": "-0.87", "u2": "-0.22", "alpha": "-0.86"}
TABLE_3 |= {"beta": "1", "xi": "8.11e-6", "p": "-0.11", "b": "0"}
for name, value in dj.elasticities(base, parameters=TABLE_3).items():
    ledger.number(f"Table 3: elasticity of r0 to {name}", TABLE_3[name], value)

with ledger.figure("figures_4_and_5", 1, 2) as (left, right):
    levels = dj.level_set(epidemic, {"u1": (0.005, 0.08), "u2": (0, 1)}, points=151)
    dj.plots.level_contours(levels, ax=left)
    right.plot(levels.u1, levels.crossing)
    right.set(xlabel="u1, media campaign (1/day)", ylabel="u2 needed for r0 = 1 (1/day)")
ledger.number(
    "u1 for r0 = 1 with u2 = 0", "0.062", dj.reach_target(epidemic.replace(u2=0), "u1").value
)
alone = dj.reach_target(epidemic.replace(u1=0), "u2").value
ledger.claim("u2 for r0 = 1 with u1 = 0", "none", str(alone).lower(), alone is None)
formula = 1e-3 * (71.56 * base.u1 - 4.42) / (1.87 - 99 * base.u1)
ledger.number(
    "Formula for the critical u2, at u1 = 0.028", formula, dj.reach_target(epidemic, "u2").value
)


@jax.jit
def own_elasticities(model: dj.Model, rates: np.ndarray) -> dict:
    def at(name: str, rate: float):
        value, slope = jax.jvp(lambda x: dj.r0(model.replace({name: x})), (rate,), (rate,))
        return slope / value

    return jax.vmap(lambda rate: {name: at(name, rate) for name in ("u1", "u2")})(rates)


rates = np.linspace(0, 1, 10_001)
with ledger.figure("figure_6", 1, 2) as panels:
    for ax, (name, curve) in zip(panels, own_elasticities(base, rates).items(), strict=True):
        ax.plot(rates, curve)
        ax.set(xlabel=f"{name} (1/day)", ylabel=f"Elasticity of r0 to {name}")
for rho_max, printed in [(0.234, "0.125"), (0.234, "0.144"), (0.334, "0.144")]:
    strongest = rates[np.argmin(own_elasticities(base.replace(rho_max=rho_max), rates)["u2"])]
    ledger.number(f"Figure 6: most elastic u2 at rho_max = {rho_max}", printed, strongest)

days, ORDER = np.arange(366.0), ["beta", "alpha", "u1", "u2", "rho_max", "b"]
local = dj.local_sensitivity(base, ["I", "H"], days, parameters=ORDER).derivative
for number, group in ((7, "I"), (8, "H")):
    slopes = local.sel(output=group)
    with ledger.figure(f"figure_{number}", 2, 3) as panels:
        for ax, name in zip(panels.flat, ORDER, strict=True):
            ax.plot(days, slopes.sel(parameter=name))
            ax.set(xlabel="Time (days)", ylabel=f"∂{group}/∂{name}")
    order = slopes.sortby(-abs(slopes).max("time")).parameter.values.tolist()
    what = f"Figure {number}: {group} is most sensitive to"
    ledger.claim(what, " ".join(ORDER), " ".join(order), order == ORDER)
when = abs(local.sel(output="I", parameter=ORDER[:5])).idxmax("time").values
ledger.claim(
    "Figure 7: days of greatest sensitivity",
    "about 100",
    listed(when),
    abs(np.median(when) - 100) <= 25,
)
early, late = local.sel(output="H", parameter="u2", time=[5, 100]).values
ledger.claim(
    "Figure 8: dH/du2 on days 5 and 100", "+, then -", listed([early, late]), early > 0 > late
)

# Figures 9 and 10 name the mosquitoes' rates, so they are of the full model. The paper gives no
# ranges, and its "increasing number" may be the running total or the number ill: we try both.
full = dj.models.HospitalFull()
varied = [name for name in full.parameters() if name not in ("N", "theta_h", "theta_m")]
outputs = ["onset", "cases", "I", "H"]
ranks = dj.prcc(full, outputs, days[::5], parameters=varied, samples=10_000, step=1.0)
SIGNS = {"u1": -1, "u2": -1, "mu_m": -1, "beta_h": 1, "beta_m": 1}
with ledger.figure("figures_9_and_10", 2, 2) as panels:
    for ax, output in zip(panels.flat, outputs, strict=True):
        dj.plots.sensitivity_curves(ranks, output, parameters=[*SIGNS, "rho_1", "alpha"], ax=ax)
for output in ("onset", "I"):
    values = ranks.prcc.sel(output=output, time=100)
    named = values.sel(parameter=list(SIGNS)).values
    what = f"Figure 9: PRCC of {output}, day 100: {' '.join(SIGNS)}"
    ledger.claim(
        what, "- - - + +", listed(named, 2), np.sign(named).tolist() == list(SIGNS.values())
    )
    top = values.sortby(-abs(values)).parameter.values[:5].tolist()
    ledger.claim(
        f"Figure 9: the five strongest on {output}",
        "those five",
        " ".join(top),
        set(top) == set(SIGNS),
    )
for output in ("cases", "H"):
    early, late = ranks.prcc.sel(output=output, parameter="u2", time=[5, 365]).values
    what = f"Figure 10: PRCC of {output} with u2, days 5 and 365"
    ledger.claim(what, "+, then -", listed([early, late], 2), early > 0 > late)

# The paper's daily bed counts are not public, so 2020's weekly reports stand in as admissions.
series = dj.read_cases("jakarta", start=2020, end=2020, population=base.N)
FITTED = ["rho_max", "u1", "u2", "alpha", "beta", "xi", "p", "b"]
# One curve cannot fix eight parameters, so we also fit the few that shape it, and the first cases.
choices = {"The paper's eight": FITTED, "u1, alpha, beta, E(0)": ["u1", "alpha", "beta", "E"]}
paper = base.parameters() | base.initial_state()
with ledger.figure("figure_3") as ax:
    ax.plot(series.starts, series.cases, "k.", label="Reported")
    for label, free in choices.items():
        fit = dj.fit(series, base, objective="least-squares", free=free, harmonics=0)
        ax.plot(series.starts, fit.fitted, label=label)
        state = "converged" if fit.converged else "NOT converged"
        ledger.finding(f"Figure 3, fitting {label}: R²", f"{fit.r_squared:.3f}, {state}")
        for name in free:
            ledger.finding(f"  Table 2: {name}", fit.estimates[name], f"{paper[name]:g}")
        r0, peak = dj.r0(fit.model), str(series.starts[np.argmax(fit.fitted)])
        ledger.claim("  r0", "below 1", listed([r0]), r0 < 1)
        ledger.claim("  Week of the peak", "March 2020", peak, peak.startswith("2020-03"))
    ax.set(xlabel="Week starting", ylabel="Admissions a week")
    legend(ax)
