"""`compare`: named scenarios against the unchanged model, on the same draws."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from dengue_jax.data import CaseSeries
from dengue_jax.errors import InputError, warn
from dengue_jax.interventions.caveats import caveats_of
from dengue_jax.interventions.changes import Change, aligned, all_jumps, check_apart, read_change
from dengue_jax.interventions.dominance import standings
from dengue_jax.interventions.effort import Price, cost_of, read_prices
from dengue_jax.interventions.outcomes import Outcome, infection_axes, solve_all, trial_of
from dengue_jax.interventions.situation import Moment, Situation, Source, situation_of
from dengue_jax.limits import check_runs
from dengue_jax.model.cells import strata_of
from dengue_jax.model.structure import structure
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import as_positive, as_scalar
from dengue_jax.models.registry import model_name
from dengue_jax.notebook import Cell, html_table
from dengue_jax.progress import Progress, silent
from dengue_jax.records import Record
from dengue_jax.solve.grid import jump_times
from dengue_jax.storage.results import BAND

BASELINE = "baseline"
INTERVAL = (BAND["low"], BAND["high"])


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """Scenarios side by side, as `dj.compare` returns them. The unchanged model is first.

    Attributes:
        runs: Every draw of every scenario: `infections` so far, people `infected` and in
            `hospital` at each time since the start, and the `cost`. With a fit or a posterior,
            the expected `reports` so far too. With strata, `infections_by_stratum` at the end.
    """

    runs: xr.Dataset
    _table: pd.DataFrame
    _context: Record
    _series: CaseSeries | None = None
    _converged: bool = True

    def table(self) -> pd.DataFrame:
        """A row for each scenario: its infections, peaks and cost, and what it averts.

        A scenario is `dominated` if another, or a mix of two, averts as much for no more cost. With
        a posterior the figures are means, and columns that end in `_low` and `_high` bound each 90%
        credible interval.
        """
        return self._table.copy()

    def summary(self) -> Record:
        """What `dengue-jax compare --json` prints: the period, the draws, any notes, the table."""
        return self._context | {"scenarios": self.table().to_dict("index")}

    def _noting(self, caveats: Sequence[str]) -> "Comparison":
        more = {key: [*self._context[key], *caveats] for key in ("notes", "caveats")}
        return dataclasses.replace(self, _context=self._context | more)

    def __repr__(self) -> str:
        return f"Comparison of {self._context['model']}\n{self.table().T.to_string()}"

    def _repr_html_(self) -> str:
        columns = ("infections", "infections_averted", "cost", "cost_per_case_averted")
        return self._html(f"Comparison of {self._context['model']}", (*columns, "dominated_by"), [])

    def _html(self, title: str, columns: Sequence[str], doubts: Sequence[str]) -> str:
        def cell(row: Record, name: str) -> Cell:
            if f"{name}_low" not in row:
                return row[name]
            return row[name], row[f"{name}_low"], row[f"{name}_high"]

        context = self._context
        rows = [
            {"scenario": scenario, **{name.replace("_", " "): cell(row, name) for name in columns}}
            for scenario, row in self._table.to_dict("index").items()
        ]
        about = f"Over {context['until']:g} {context['time_unit']}s."
        if context["start_date"]:
            about = f"From {context['start_date']} to {context['until_date']}."
        if context["draws"]:
            about += f" Means of {context['draws']:,} draws, with 90% intervals."
        if context["cost_unit"]:
            about += f" Costs are in {context['cost_unit']}."
        if not self._converged:
            doubts = [*doubts, "The fit or posterior behind these figures did not converge."]
        # Its own caveats come before those that it inherits.
        notes = dict.fromkeys([*doubts, *context["caveats"], *context["notes"]])
        return html_table(title, about, rows, list(notes))


def compare(
    model: Source,
    scenarios: Mapping[str, Mapping[str, object]],
    *,
    until: Moment,
    start: Moment | None = None,
    prices: Mapping[str, object] | None = None,
    cost_unit: str = "",
    y0: Mapping[str, ValueInput] | None = None,
    population: float | None = None,
    draws: int = 400,
    seed: int = 0,
    step: float | None = None,
    progress: Progress = silent,
) -> Comparison:
    """Run each scenario and the unchanged model from `start` to `until`, and compare them.

    Args:
        model: A model or its name, a `Fit`, or a `Posterior`, of which up to `draws` are used.
            If it drifts, each draw has its own future, which is the same in every scenario.
        scenarios: Each maps parameters to a number, a schedule, or a table with one of `to`,
            `scale` and `add`, and optionally `from` and `until`. The key `cost` states the
            scenario's cost outright.
        until: A date, or like every number in a scenario, a time counted from `start`.
        start: For a fit or posterior a date, by default the end of its data. Otherwise the time
            for which the model first runs unchanged, or the date of its time 0.
        prices: For each parameter, the cost of moving it by 1 (or scaling it by 100%) for one unit
            of time, or a table with `linear` and `quadratic` prices.
        cost_unit: A label for costs in tables and figures.
        y0: Changes to the initial state of a model that was not fitted.
        population: The number of people, for a model in proportions.
        step: A fixed step, in place of the adaptive solver.

    Returns:
        Each scenario's runs, and a table of what it averts and costs.
    """
    here = situation_of(
        model,
        start=start,
        until=until,
        y0=y0,
        population=population,
        draws=draws,
        seed=seed,
        cost_unit=cost_unit,
        scenarios=len({BASELINE, *scenarios}) if isinstance(scenarios, Mapping) else 1,
    )
    if not structure(here.model).host_infections:
        raise InputError(
            f"{model_name(here.model)} marks no flow as an infection of people, so there are none "
            "to avert. Declare its flows, with infection=True on new infections."
        )
    changes, stated = _read_scenarios(here, scenarios)
    priced = read_prices(here.model, prices)
    _check_one_meaning(priced, [changes[name] for name in changes if name not in stated])
    shared = aligned({BASELINE: []} | changes)
    times = reading_times(here, shared[BASELINE], here.spacing)
    check_runs(here.size, len(shared), times.size)
    costs = {}
    for name, scenario in shared.items():
        with _naming(name):
            costs[name] = cost_of(here, scenario, priced, times)
    costs |= {name: np.full(here.size, cost) for name, cost in stated.items()}
    trial = trial_of(here, times, None if step is None else as_positive("step", step), {})
    return comparison_of(here, times, solve_all(here, trial, shared, progress), costs)


def reading_times(
    here: Situation, changes: Sequence[Change], spacing: float
) -> Float[np.ndarray, " time"]:
    own = jump_times(here.model, here.start, here.start + here.until)
    own = np.r_[own, here.drawn.drift.times if here.drawn.drift else ()] - here.start
    return here.times([*own, *all_jumps(changes, here.until)], spacing)


def _read_scenarios(
    here: Situation, scenarios: object
) -> tuple[dict[str, list[Change]], dict[str, float]]:
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError(
            "Give at least one scenario by name, as a table such as [scenarios.spraying] in a "
            "spec, or {'spraying': {'u4': 0.02}} in Python."
        )
    changes, stated = {}, {}
    for name, scenario in scenarios.items():
        with _naming(name):
            if not isinstance(name, str) or not name.strip():
                raise InputError("Its name must be text.")
            if not isinstance(scenario, Mapping):
                raise InputError(f"Expected a table of parameters and changes, not {scenario!r}.")
            if name == BASELINE and scenario:
                raise InputError("This name is kept for the unchanged model. Choose another.")
            if "cost" in scenario:
                if "cost" in here.model.parameter_info():
                    raise InputError("`cost` is also a parameter of the model. Rename that one.")
                stated[name] = float(as_scalar("cost", scenario["cost"]))
            changes[name] = [read_change(here, k, v) for k, v in scenario.items() if k != "cost"]
            check_apart(here.model, [change.parameter for change in changes[name]])
    return changes, stated


@contextmanager
def _naming(scenario: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"In the scenario {scenario!r}: {error}") from None


def _check_one_meaning(prices: Mapping[str, Price], scenarios: Sequence[Sequence[Change]]) -> None:
    for name in prices:
        if len({c.way == "scale" for s in scenarios for c in s if c.parameter == name}) > 1:
            raise InputError(
                f"{name} is scaled in one scenario and set or added to in another, so its price "
                "would be in two units. Change it one way, or state those scenarios' `cost`."
            )


def comparison_of(
    here: Situation,
    times: Float[np.ndarray, " time"],
    outcomes: Mapping[str, Outcome],
    costs: Mapping[str, Float[np.ndarray, " draw"]],
    **leading: Sequence[float],
) -> Comparison:
    """The first of `outcomes` is the baseline. `leading` columns go first in the table."""
    names = list(outcomes)
    series = ("infections", "infected", *(("hospital",) if here.model.hospitalised else ()))
    runs = xr.Dataset(
        {
            key: (
                ("scenario", "draw", "time"),
                np.stack([getattr(outcomes[n], key) for n in names]),
            )
            for key in series
        },
        {"scenario": names, "time": times},
    )
    if axes := infection_axes(here.model):
        by_stratum = np.stack([np.asarray(outcomes[name].by_stratum) for name in names])
        runs["infections_by_stratum"] = ("scenario", "draw", *axes), by_stratum
        runs = runs.assign_coords({axis: list(strata_of(here.model)[axis]) for axis in axes})
    reports = None
    if reporting := here.drawn.reporting:
        reports = np.stack(
            [reporting.so_far(o.counted, here.start + times) for o in outcomes.values()]
        )
        runs["reports"] = runs["infections"].dims, reports
    runs["cost"] = ("scenario", "draw"), np.stack([costs[name] for name in names])
    if here.first_day is not None:
        runs.coords["date"] = "time", here.dates(times)
    table = _table(runs, uncertain=bool(here.draws))
    table = pd.DataFrame(leading, table.index).join(table)
    if here.source is None:
        return Comparison(runs, table, here.summary())
    caveats = caveats_of(here.source, times, None if reports is None else reports[0])
    counts = None if "streams" in here.source.provenance.options else here.source.series
    return Comparison(runs, table, here.summary(), counts, here.source.converged)._noting(caveats)


def _table(runs: xr.Dataset, uncertain: bool) -> pd.DataFrame:
    infections, cost = runs["infections"].values[..., -1], runs["cost"].values
    averted = infections[0] - infections
    by_draw = {"infections": infections, "infections_averted": averted}
    for column, series in (("peak", "infected"), ("peak_hospital", "hospital")):
        if series in runs:
            peak = runs[series].values.max(axis=-1)
            by_draw |= {column: peak, f"{column}_reduction": peak[0] - peak}
    by_draw |= {"cost": cost, "cost_per_case_averted": _ratio(cost, averted)}
    if "reports" in runs:
        by_draw["reports"] = runs["reports"].values[..., -1]
    means = {column: values.mean(axis=1) for column, values in by_draw.items()}
    means["cost_per_case_averted"] = _ratio(means["cost"], means["infections_averted"])

    table = pd.DataFrame(index=pd.Index(runs["scenario"].values.tolist(), name="scenario"))
    for column, values in by_draw.items():
        table[column] = means[column]
        if uncertain:
            ends = np.quantile(values, INTERVAL, axis=1, method="nearest")
            table[f"{column}_low"], table[f"{column}_high"] = ends
    table = table.replace(np.inf, np.nan)
    ranked = standings(list(table.index), means["cost"], means["infections_averted"])
    table["incremental_cost_per_case"] = [standing.incremental for standing in ranked]
    table["dominated"] = [bool(standing.dominated_by) for standing in ranked]
    table["dominated_by"] = [
        ("a mix of " if len(by) > 1 else "") + " and ".join(by) for by, _ in ranked
    ]
    if uncertain and (table["infections"] > 1.01 * table["infections_high"]).any():
        warn(
            "A few draws with very large epidemics lift the mean above its own credible interval. "
            "Means, and the ranking made from them, rest on those draws: read the intervals."
        )
    return table


def _ratio(
    cost: Float[np.ndarray, " scenario *draw"], averted: Float[np.ndarray, " scenario *draw"]
) -> Float[np.ndarray, " scenario *draw"]:
    """Infinite where nothing is averted, so that such draws rank as the worst value."""
    return np.divide(cost, averted, out=np.full(cost.shape, np.inf), where=averted > 0)
