"""Aldila, Puspadani and Rusin 2023: community ignorance and backward bifurcation. Its counts of
2008-2021 are not public, so the spectrum and the fit use Jakarta's of 2017-2025."""

import numpy as np
from ledger import Ledger, legend, listed

import dengue_jax as dj

ledger = Ledger("ignorance")
base = dj.models.Ignorance()
N, kappa, leave, wane = base.N, base.kappa_v, base.gamma + base.mu_h, base.delta + base.mu_h
cycle, beta_at_1 = base.gamma + wane, base.beta_h / float(dj.r0(base))


def at(alpha: float, r0: float) -> dj.Model:
    return base.replace(alpha=alpha, beta_h=r0 * beta_at_1)


def endemic(model: dj.Model) -> list:
    return [state for state in dj.equilibria(model) if state.kind == "endemic"]


def positive_roots(coefficients: list[float]) -> list[float]:
    return sorted(x.real for x in np.roots(coefficients) if x.real > 0 and x.imag == 0)


def equation_20(a: float, r0: float) -> list[float]:
    """Divided by gamma + mu_h."""
    return [
        r0 * kappa * a**2 * cycle / N,
        -a * (kappa * (N * a * wane - 2 * cycle) * r0 / N - wane),
        -(kappa * (2 * N * a * wane - cycle) * r0 / N - wane),
        -wane * kappa * (r0 - 1),
    ]


ledger.number("Critical ignorance alpha*", "6.729e-7", dj.direction_flip(base, "alpha"))
whole = N * wane + kappa * cycle
formulas = {"gamma": base.gamma * kappa / whole, "kappa_v": -N * wane / whole}
formulas |= {n: -getattr(base, n) * kappa * base.gamma / (wane * whole) for n in ("mu_h", "delta")}
for name, value in dj.elasticities(
    base, lambda m: dj.direction_flip(m, "alpha"), parameters=formulas
).items():
    ledger.number(f"Elasticity of alpha* to {name}", formulas[name], value)

a, r0 = 5e-6, 0.5
bistable, bM = at(a, r0), r0 * beta_at_1 * base.M
cubics = {
    12: [
        bM * a**2 * cycle,
        bM * (N * a * wane - 2 * cycle) - wane * leave,
        (bM + base.mu_h) * cycle + base.delta * base.gamma - bM * N * a * wane,
        -wane * leave * kappa * (r0 - 1),
    ],
    20: equation_20(a, r0),
    21: [
        0.0196 * r0 * a**2,
        -(19793 * a**2 * r0 + (0.039 * r0 + 0.007) * a),
        0.007 + (0.019 - 39586 * a) * r0,
        19793 * (1 - r0),
    ],
}
ours = [state["I"] for state in endemic(bistable)]
for number, cubic in cubics.items():
    roots = positive_roots(cubic)
    same = len(roots) == len(ours) and np.allclose(roots, ours, rtol=0.01)
    ledger.claim(
        f"Equation {number}: endemic I at alpha = 5e-6, r0 = 0.5",
        listed(roots, 6),
        listed(ours, 6),
        same,
    )

counts: dict[tuple, set[int]] = {}
for a in (5e-8, 4e-7, 6e-7, 9e-7, 2e-6, 5e-6):
    for r0 in (0.1, 0.5, 0.98, 1.02, 1.5):
        counts.setdefault(tuple(np.sign(equation_20(a, r0))), set()).add(len(endemic(at(a, r0))))
for signs, found in sorted(counts.items(), reverse=True):
    allowed = range(np.count_nonzero(np.diff(signs)), -1, -2)
    what = f"Table 2: endemic states with signs {' '.join('+' if s > 0 else '-' for s in signs)}"
    ledger.claim(what, listed(sorted(allowed)), listed(sorted(found)), found <= set(allowed))

alphas = (5e-8, 2e-7, 5e-7, 9e-7, 2e-6, 5e-6)
span = (0.1 * beta_at_1, 2 * beta_at_1)
diagrams = {a: dj.bifurcate(at(a, 1.5), "beta_h", between=span) for a in alphas}
with ledger.figure("figure_3", 2, 1) as panels:
    for ax, a in zip(panels, (5e-8, 5e-6), strict=True):
        dj.plots.bifurcation_diagram(diagrams[a], "I", against="r0", log=False, ax=ax)
spiral = endemic(bistable)[-1]
starts = [{"R": spiral["R"], "I": share * spiral["I"]} for share in (1.15, 1.3)]
with ledger.figure("figure_4", 2, 1) as (whole_plane, close_up):
    dj.plots.phase_portrait(bistable, "R", "I", ax=whole_plane)
    dj.plots.phase_portrait(bistable, "R", "I", starts=starts, until=600, ax=close_up)
    close_up.set(xlim=(6.6e6, 7.7e6), ylim=(5e5, 1.25e6))
    for line in close_up.lines:  # The other equilibria are far outside this view.
        line.set_clip_on(True)
ends = [dj.simulate(bistable, np.linspace(0, 20_000, 835), y0).check()["I"][-1] for y0 in starts]
apart = np.allclose(ends, [spiral["I"], 0], rtol=1e-3, atol=1)
ledger.claim(
    "Figure 4: final I from two starts", "endemic, and 0", listed(np.round(ends), 6), apart
)
attractors = " and ".join(state.behaviour for state in dj.equilibria(bistable) if state.stable)
expected = "stable node and stable spiral"
ledger.claim("Figure 4: attractors at r0 = 0.5", expected, attractors, attractors == expected)
with ledger.figure("figure_5") as ax:
    for i, (a, diagram) in enumerate(diagrams.items()):
        for branch in (branch for branch in diagram.branches if branch.kind == "endemic"):
            ax.plot(branch.r0, branch["I"], ":", color=f"C{i}")
            ax.plot(
                branch.r0,
                np.where(branch.stable, branch["I"], np.nan),
                color=f"C{i}",
                label=f"alpha = {a:g}",
            )
        expected = "backward" if a > 6.729e-7 else "forward"
        ledger.claim(
            f"Figures 3 and 5: alpha = {a:g}",
            expected,
            diagram.direction,
            diagram.direction == expected,
        )
        for point in (point for point in diagram.points if point.kind != "transcritical"):
            ledger.finding(f"  r0 at its {point.kind}", point.r0)
    ax.set(xlabel="r0", ylabel="Endemic I (people); dotted if unstable")
    legend(ax)
unstable = [a for a in alphas if not any(state.stable for state in dj.equilibria(at(a, 1.2)))]
ledger.claim(
    "Section 3.2: alphas with no stable state at r0 = 1.2", "none", listed(unstable), not unstable
)

beta = dj.Sinusoid(
    base.beta_h, [1.9395e-9, 0, 0], [0, 6.1745e-14, 1.4867e-9], [0.019, 0.0104, 0.0059]
)
table_1, weeks = base.replace(beta_h=beta), np.arange(835.0)
dates = np.datetime64("2008-01-01") + 7 * np.arange(weeks.size)
for label, M in {"2N, as printed": 2 * N, "N/2": N / 2}.items():
    peak = np.max(dj.simulate(table_1.replace(M=M), weeks).check()["I"][:735])
    ledger.claim(
        f"Figure 2: peak I from Table 1 with M = {label}",
        "a city's weekly cases",
        f"{peak:.0f}",
        peak < 1e4,
    )
with ledger.figure("figure_6") as ax:
    runs = {}
    for a in (5.1021e-5, 4.1021e-5, 3.1021e-5):
        runs[a] = np.asarray(dj.simulate(table_1.replace(alpha=a), weeks).check()["I"])
        ax.plot(dates[:735], runs[a][:735], label=f"alpha = {a:g}")
    ax.set(xlabel="Date", ylabel="Infected people, with M = N/2")
    legend(ax)
last = [run[734] for run in runs.values()]
ledger.claim(
    "Figure 6: I in week 734 as alpha falls", "falls", listed(last), (np.diff(last) < 0).all()
)
curve = runs[base.alpha]
tops = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] > curve[2:]))
for month in ("2022-04", "2023-03"):
    gaps = abs(dates[tops] - np.datetime64(f"{month}-15"))
    week, near = tops[gaps.argmin()], gaps.min() <= np.timedelta64(45, "D")
    ours = f"{curve[week]:.0f} on {dates[week]}"
    ledger.claim("Figure 2: a peak ahead, with M = N/2", f"around {month}", ours, near)

series = dj.read_cases("jakarta")
for year in (series.between(2022, 2022), series.between(2023, 2023)):
    ledger.finding("Week of a peak later reported", str(year.starts[np.argmax(year.cases)]))
spectrum = dj.spectrum(series)
with ledger.figure("figure_1", 2, 1) as (top, bottom):
    top.plot(series.starts, series.cases)
    top.set(xlabel="Week starting", ylabel="Cases a week")
    bottom.plot(spectrum.frequencies, spectrum.power)
    bottom.set(xlabel="Frequency (1/week)", ylabel="Share of variance", xlim=(0, 0.1))
for printed, period in zip(
    ("52.43", "73.4", "146.8"), sorted(spectrum.periods_weeks[:3]), strict=True
):
    ledger.finding("Figure 1: a dominant period (weeks)", period, printed)

ahead = series.extended(104)
fit = dj.fit(ahead, base, objective="least-squares")
with ledger.figure("figure_2") as ax:
    ax.plot(ahead.starts, ahead.cases, "k.", markersize=3, label="Reported")
    ax.plot(ahead.starts, fit.fitted, label="Fitted, and two years on")
    ax.set(xlabel="Week starting", ylabel="Cases a week")
    legend(ax)
ledger.finding(f"Figure 2: R² ({'' if fit.converged else 'not '}converged)", fit.r_squared)
ledger.finding("Figure 2: mean r0", dj.r0(fit.model.replace(beta_h=fit.model.beta_h.mean)))
printed = table_1.parameters() | table_1.initial_state()
for name, value in fit.estimates.items():
    ledger.finding(f"Table 1: {name}", value, f"{printed[name]:g}")
