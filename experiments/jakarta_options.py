"""What would less transmission, vaccination or Wolbachia do for Jakarta in twenty years?

Four serotypes by age are calibrated to a serosurvey and to reports by age. docs/options.md has the
results, and what they rest on. Give a saved posterior.nc of `ignorance`, or this calibrates one.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from ledger import Ledger, legend
from scipy import optimize, stats

import dengue_jax as dj

YEAR, YEARS = 365.25 / 7, 20
# The Jakarta Health Office's reports of 2017–2023, and the serosurvey of Tam et al. (2018), both as
# compiled by Djaafara et al. (2025), doi:10.1098/rsif.2025.0445.
REPORTS = {"0-4": 10772, "5-9": 13100, "10-14": 13618, "15-19": 11038, "20-44": 28950}
REPORTS |= {"45-54": 4985, "55-64": 2773, "65-74": 1216, "75+": 450}
POSITIVE = {"1-4": 24, "5-9": 53, "10-14": 78, "15-18": 73}
TESTED = {"1-4": 65, "5-9": 87, "10-14": 89, "15-18": 78}
PUBLISHED = "0.130 (0.090–0.164)"  # O'Driscoll et al. (2020), with the range across subdistricts.

# Assumptions. Without imports, infection would fall far below one person, and return too late.
IMPORTS, VACCINE_AGE, COVERAGE, RELEASE_WEEKS = 1e-4 / YEAR, "6", 0.8, 26

ledger = Ledger("jakarta_options")
aged = dj.models.SerotypesByAge(imports=IMPORTS)
ages = aged.strata["age"]


def ages_in(band: str) -> list[str]:
    first, _, last = band.removesuffix("+").partition("-")
    return [a for a in ages if int(first) <= int(a.strip("+").split("-")[0]) <= int(last or 99)]


def interval(draws: np.ndarray, form: str) -> str:
    low, middle, high = (format(x, form) for x in np.quantile(draws, [0.05, 0.5, 0.95]))
    return f"{middle} ({low} to {high})"


groups = {band: ages_in(band) for band in REPORTS | TESTED}
streams = {
    "reports": dj.Counts(REPORTS, ["2017-01-01", "2024-01-01"], groups=groups),
    # The model is in a steady state, so the day within 2014 makes no difference.
    "survey": dj.Serosurvey("2014-07-01", positive=POSITIVE, tested=TESTED, groups=groups),
}
posterior = dj.calibrate(
    streams, aged, free=["beta"], drift=False, method="laplace", starts=2, draws=100
)
posterior.save(ledger.folder / "posterior.nc")
ledger.finding("Calibration", "converged" if posterior.converged else "NOT converged")
for note in posterior.notes:
    print(f"- {note}")


@jax.jit
@jax.vmap
def steady(beta: jax.Array) -> dict[str, jax.Array]:
    """The force of infection, and by age the seropositive share and a week's outcomes."""
    model = aged.replace(beta=beta)
    run = dj.simulate(model, [0.0, 1.0], step=1.0)
    return {
        "force": model.steady_force(),
        "people": run.total("S", "I", "C", by="age")[0],
        "negative": run["S[first]"][0],
        **{flow: run.incidence(flow, by="age")[0] for flow in ("infection", "symptoms")},
    }


def by_band(values: np.ndarray, bands: dict[str, int]) -> np.ndarray:
    return np.asarray(values) @ np.array([np.isin(ages, groups[band]) for band in bands]).T


betas = posterior.settings()["beta"]
now = steady(betas)
ledger.finding("Force of infection a year", interval(now["force"], ".3f"), PUBLISHED)
ledger.finding("r0", interval(betas / aged.gamma, ".2f"))
ledger.finding("People infected a year", interval(YEAR * now["infection"].sum(1) / aged.N, ".1%"))
reported = sum(REPORTS.values()) / (7 * YEAR * now["infection"].sum(1))
ledger.finding("Reports, as a share of infections", interval(reported, ".1%"))

# What each stream would say alone, on a grid. The reports speak by their shares among the ages.
grid = steady(aged.gamma * np.geomspace(1.1, 4, betas.size))
positive = 1 - by_band(grid["negative"], TESTED) / by_band(grid["people"], TESTED)
survey = stats.binom.logpmf([*POSITIVE.values()], [*TESTED.values()], positive).sum(1)
ill = by_band(grid["symptoms"], REPORTS)
reports = np.log(ill / ill.sum(1, keepdims=True)) @ [*REPORTS.values()]
forces = np.asarray(grid["force"])
likely = forces[survey > survey.max() - stats.chi2.ppf(0.9, 1) / 2]
alone = f"{forces[survey.argmax()]:.3f} ({likely[0]:.3f} to {likely[-1]:.3f})"
ledger.finding("Force, from the serosurvey alone", alone, PUBLISHED)
ledger.finding("Force, from the ages of reports alone", f"{forces[reports.argmax()]:.3f}")

table = posterior.table()
with ledger.figure("calibration", 1, 2) as panels:
    for ax, (name, rows) in zip(panels, table.groupby("stream"), strict=True):
        people = by_band(now["people"][0], REPORTS)
        size = rows["tested"] / 100 if name == "survey" else 7 * people / 1e5
        band = (rows[f"predictive_{level}"] / size for level in ("05", "95"))
        ax.fill_between(rows["group"], *band, alpha=0.2, linewidth=0, label="90% predictive")
        ax.plot(rows["group"], rows["fitted"] / size, label="Model")
        ax.plot(rows["group"], rows["cases"] / size, "ko", label="Observed")
        unit = "Seropositive (%)" if name == "survey" else "Reports a year, in 100,000"
        ax.set(xlabel="Age (years)", ylabel=unit, ylim=(0, None))
        ax.tick_params(axis="x", labelsize=8)
    legend(panels[0])
for row in table[table["stream"] == "reports"].itertuples():
    ledger.finding(f"Reports over the model's, ages {row.group}", f"{row.cases / row.fitted:.2f}")

town = dj.models.Wolbachia()
wild = float(town.initial_state()["U"])


def smallest_release(weeks: int) -> float:
    """In all, as a multiple of the wild females: spread over `weeks`, or with 0 at once."""

    @jax.jit
    def surplus(total: float) -> jax.Array:
        rate = dj.Piecewise([weeks or 1], jnp.array([total * wild / weeks if weeks else 0, 0]))
        y0 = {} if weeks else {"W": total * wild}
        run = dj.simulate(town.replace(releases=rate), [0, 10 * YEAR], y0)
        return run["W"][-1] / (run["U"][-1] + run["W"][-1]) - 0.5  # The share ends near 0 or 1.

    return optimize.brentq(surplus, 0.01, 10, rtol=1e-5)


for weeks in (0, RELEASE_WEEKS):
    least = smallest_release(weeks)
    size = f"{least:.3f} of the wild females, {least * wild / town.N:.2f} a person"
    ledger.finding(f"Smallest release, {f'over {weeks} weeks' if weeks else 'at once'}", size)

end = dj.simulate(town, [0, 10 * YEAR], {"W": wild})
U, W = (float(end[name][-1]) / wild for name in "UW")
life = town.l * np.exp(town.delta * town.extrinsic * (1 - 1 / town.l))
ledger.finding("Established: share with Wolbachia", W / (U + W))
ledger.finding("Established: mosquitoes, over the wild number", f"{U + W:.2f}")
left = U + town.competence * life * W
ledger.finding("Established: r0", interval(left * betas / aged.gamma, ".2f"))

NOTHING = {"contact": 1.0, "coverage": 0.0, "release": 0.0, "years": 10.0, "negative": 1.0}
NOTHING |= {"competence": town.competence, "f": town.f}
VACCINE, WOLBACHIA = {"coverage": COVERAGE}, {"release": 2 * least * wild / RELEASE_WEEKS}
OPTIONS = {
    "5% less transmission": {"contact": 0.95},
    "20% less transmission": {"contact": 0.8},
    "Vaccination": VACCINE,
    "Wolbachia": WOLBACHIA,
    "Both": VACCINE | WOLBACHIA,
}
DOUBTS = {
    "Vaccine protects 5 years": VACCINE | {"years": 5.0},
    "Vaccine protects 40 years": VACCINE | {"years": 40.0},
    "Vaccine of no use to the seronegative": VACCINE | {"negative": 0.0},
    "Wolbachia, f = 1": WOLBACHIA | {"f": 1.0},
    "Wolbachia, f = 1, competence 0.8": WOLBACHIA | {"f": 1.0, "competence": 0.8},
    "Both, f = 1, competence 0.8": VACCINE | WOLBACHIA | {"f": 1.0, "competence": 0.8},
}
OUTCOMES = {"infection": "infections", "symptoms": "illnesses", "admission": "admissions"}
quarters = np.linspace(0, YEARS * YEAR, 4 * YEARS + 1)
city = dj.models.WolbachiaByAge(imports=IMPORTS)


@jax.jit
def solved(beta: float, option: dict[str, float]) -> jax.Array:
    model = city.replace(
        {f"coverage[{VACCINE_AGE}]": option["coverage"]},
        beta=beta,
        contact=option["contact"],
        omega=1 / (option["years"] * YEAR),
        illness_negative=option["negative"] * city.illness_negative,
        admission_negative=option["negative"] * city.admission_negative,
        competence=option["competence"],
        f=option["f"],
        releases=dj.Piecewise([RELEASE_WEEKS], jnp.array([option["release"], 0.0])),
    )
    run = dj.simulate(model, quarters, rtol=1e-5, atol=1e-4)
    return jnp.stack([run.incidence(flow, by=()) for flow in OUTCOMES])


def outcomes(betas: np.ndarray, option: dict[str, float]) -> np.ndarray:
    """[outcome, beta, quarter]"""
    found = np.stack([solved(beta, NOTHING | option) for beta in betas], axis=1)
    if not np.isfinite(found).all():
        sys.exit(f"The model could not be solved with {option}.")
    return found


def averted(option: np.ndarray, baseline: np.ndarray, years: int = YEARS) -> np.ndarray:
    return 1 - option[..., : 4 * years].sum(-1) / baseline[..., : 4 * years].sum(-1)


def spanned(values: np.ndarray, form: str) -> str:
    low, high = (format(x, form) for x in (values.min(), values.max()))
    return f"{values[MIDDLE]:{form}} ({low} to {high})"


# Only beta moves these outcomes, so their intervals are their ranges over its 90% interval.
chosen, MIDDLE = np.quantile(betas, [0.05, 0.25, 0.5, 0.75, 0.95]), 2
baseline = outcomes(chosen, {})
for name, counts in zip(OUTCOMES.values(), baseline, strict=True):
    ledger.finding(f"Baseline: {name} a year", spanned(counts.sum(1) / YEARS, ",.0f"))
runs = {name: outcomes(chosen, option) for name, option in OPTIONS.items()}
for name, run in runs.items():
    for outcome, share in zip(OUTCOMES.values(), averted(run, baseline), strict=True):
        ledger.finding(f"{name}: {outcome} averted", spanned(share, "z.1%"))
    early = averted(run, baseline, 2)[1]
    ledger.finding(f"{name}: illnesses averted in 2 years", spanned(early, ".0%"))
    yearly = (run / baseline)[1].reshape(-1, YEARS, 4).mean(2)
    ledger.finding(f"{name}: worst year, times the baseline", spanned(yearly.max(1), ".2f"))
for cut in (0.05, 0.2):
    after = steady((1 - cut) * betas)
    for flow in ("infection", "symptoms"):
        share = 1 - after[flow].sum(1) / now[flow].sum(1)
        ledger.finding(
            f"{cut:.0%} less: {OUTCOMES[flow]} averted once settled", interval(share, ".1%")
        )
for name, option in DOUBTS.items():
    share = averted(outcomes(chosen[[MIDDLE]], option), baseline[:, [MIDDLE]])[1, 0]
    ledger.finding(f"{name}: illnesses averted", f"{share:.1%}")

if sys.argv[1:]:
    forgetful = dj.load(sys.argv[1])
else:
    forgetful = dj.calibrate(dj.read_cases("jakarta"), "ignorance")
cuts = {name: {"beta_h": {"scale": o["contact"]}} for name, o in OPTIONS.items() if "contact" in o}
compared = dj.compare(forgetful, cuts, until=YEARS * YEAR, draws=100).runs["infections"]
so_far = {
    name: 1 - compared.sel(scenario=name) / compared.sel(scenario="baseline") for name in cuts
}
ledger.finding("ignorance: calibration", "converged" if forgetful.converged else "NOT converged")
for name, share in so_far.items():
    ledger.finding(f"ignorance, {name}: infections averted", interval(share[:, -1], ".0%"))

years = quarters[1:] / YEAR
with ledger.figure("options", 2, 2, sharex=True) as panels:
    for index, (name, run) in enumerate(runs.items()):
        above, below = panels[:, int(name not in cuts)]
        style = {"color": f"C{index}", "linestyle": "--" if name == "Both" else "-"}
        total = 100 * (1 - run[1].cumsum(1) / baseline[1].cumsum(1))
        for ax, curves in ((above, run[1] / baseline[1]), (below, total)):
            ax.plot(years, curves[MIDDLE], label=name, **style)
            band = curves.min(0), curves.max(0)
            ax.fill_between(years, *band, color=style["color"], alpha=0.2, linewidth=0)
        if name in cuts:
            other = so_far[name][:, 1:].median("draw")
            label = "Infections averted in the ignorance model" if index == 0 else None
            below.plot(other["time"] / YEAR, 100 * other, ":", color=style["color"], label=label)
    for above, below in panels.T:
        above.axhline(1, color="0.5", linewidth=0.8, zorder=0)
        above.set(ylabel="Illnesses, times the baseline", ylim=(0, None))
        below.set(xlabel="Years", ylabel="Illnesses averted so far (%)", ylim=(-5, 103))
        below.set_xticks(range(0, YEARS + 1, 5))
        legend(above)
    handles, labels = panels[1, 0].get_legend_handles_labels()
    panels[1, 0].legend(
        handles[1:2],
        labels[1:2],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        frameon=False,
        fontsize=9,
    )
