"""What `optimize` returns."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float

from dengue_jax.errors import listed
from dengue_jax.interventions.comparison import Comparison
from dengue_jax.interventions.optimal.levers import Levers
from dengue_jax.interventions.situation import Situation
from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.schedules import Piecewise
from dengue_jax.records import Record

NO_CONTROL, CONSTANT, OPTIMISED = "no control", "best constant", "optimised"


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """The best schedule that `dj.optimize` found. Its figures come from the adaptive solver.

    Attributes:
        schedule: A column for each control, and a row for each stretch of time in which the levels
            are held, indexed by its time since the start.
        scenario: The same schedule as a scenario for `compare`.
        controls: A row for each control, with its bounds, the `neutral` level that changes nothing,
            and the best `constant` level (if none keep the cap, the one that comes closest).
        comparison: "no control", "best constant" and "optimised", each with its `objective`.
        budget: The limit on the cost, if one was given.
        hospital_cap: The limit on people in hospital, if one was given.
        converged: Whether `gap` is at most 0.001.
        gap: The share of the objective that, to first order, any allowed change could still gain.
        iterations: The number of iterations that the search took.
        step: The fixed step of the search.
        solver_error: The relative difference in the objective between it and the adaptive solver.
        validation: With a posterior, the same three on fresh draws, which the search never saw.
    """

    schedule: pd.DataFrame
    scenario: dict[str, dict[str, Piecewise]]
    controls: pd.DataFrame
    comparison: Comparison
    budget: float | None
    hospital_cap: float | None
    converged: bool
    gap: float
    iterations: int
    step: float
    solver_error: float
    validation: Comparison | None = None

    @property
    def objective(self) -> float:
        """What was minimised: the burden plus the cost or, with a budget, the burden alone."""
        return float(self.comparison.table()["objective"][OPTIMISED])

    @property
    def cost(self) -> float:
        """The cost of the schedule, in the unit of the prices."""
        return float(self.comparison.table()["cost"][OPTIMISED])

    def summary(self) -> Record:
        """The figures, controls and schedule, as `dengue-jax optimize --json` prints them."""
        figures = ("objective", "cost", "budget", "hospital_cap", "converged", "gap", "iterations")
        table = self.schedule.reset_index(allow_duplicates=True)
        fresh = self.validation and self.validation.summary()
        return {
            **{name: getattr(self, name) for name in (*figures, "step", "solver_error")},
            **self.comparison.summary(),
            "validation": fresh and {key: fresh[key] for key in ("draws", "seed", "scenarios")},
            "controls": self.controls.to_dict("index"),
            "schedule": table.to_dict("list"),
        }

    def __repr__(self) -> str:
        return (
            f"Plan({listed(self.scenario, 5)} in {len(self.schedule)} pieces, objective="
            f"{self.objective:.6g}, cost={self.cost:.6g}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        doubts = [] if self.converged else ["The search did not converge: a better plan may exist."]
        columns = ["objective", "infections", "infections_averted", "cost"]
        columns += [] if self.hospital_cap is None else ["under_cap"]
        return self.comparison._html(repr(self), columns, doubts)


def schedule_table(
    here: Situation, levers: Levers, levels: Float[np.ndarray, "control piece"]
) -> pd.DataFrame:
    starts = np.array(levers.edges[:-1])
    schedule = pd.DataFrame(levels.T, pd.Index(starts, name="time"), list(levers.names))
    if here.first_day is not None:
        days = here.dates(starts).astype("datetime64[D]").astype(str)
        schedule.insert(0, "date", days, allow_duplicates=True)
    return schedule


def controls_table(
    model: Model, levers: Levers, constant: Float[np.ndarray, " control"]
) -> pd.DataFrame:
    infos = [model.parameter_info()[parameter_of(name)] for name in levers.names]
    controls = {
        "meaning": [info.meaning for info in infos],
        "unit": [info.unit for info in infos],
        "way": levers.ways,
        "low": levers.bounds[0, :, 0],
        "high": levers.bounds[1, :, 0],
        "neutral": levers.neutral[:, 0],
        "constant": constant,
    }
    return pd.DataFrame(controls, pd.Index(levers.names, name="control"))
