"""How a fit or a posterior becomes a sweep's model, start and rows."""

import dataclasses
import hashlib
import re
from collections.abc import Collection, Mapping

import numpy as np
from jaxtyping import Float

from dengue_jax.designs import Design
from dengue_jax.errors import ComputationError, InputError, warn
from dengue_jax.interventions.caveats import caveats_of
from dengue_jax.interventions.draws import Calibrated, choose, count_draws, draw, drifts
from dengue_jax.interventions.drift import PATH, Drift
from dengue_jax.interventions.outcomes import solve_all, trial_of
from dengue_jax.interventions.situation import MOST_YEARS, Situation
from dengue_jax.model.definition import Model
from dengue_jax.model.types import ValueInput
from dengue_jax.model.values import check_count
from dengue_jax.sweeps.design import Runs
from dengue_jax.units import DAYS_PER_YEAR, days_per

_CHECKED_DRAWS = 400
_CHECKED_TIMES = 200


@dataclasses.dataclass(frozen=True)
class Inferred:
    """What a sweep runs. A plain model is one with no rows, drift or notes."""

    model: Model
    y0: Mapping[str, ValueInput] | None
    rows: Design | None = None
    drift: Drift | None = None
    notes: tuple[str, ...] = ()

    def with_paths(self, runs: Runs) -> Runs:
        """Each row names its path of the drift, which every point of the grid then shares."""
        if self.drift is None:
            return runs
        digest = hashlib.sha256(np.array(self.drift.times).tobytes())
        for values in (self.drift.factor, *self.drift.numbers.values()):
            digest.update(np.asarray(values).tobytes())
        return dataclasses.replace(
            runs,
            sampled=(*runs.sampled, PATH),
            rows=lambda start, stop: runs.rows(start, stop) | {PATH: np.arange(start, stop, 1.0)},
            description=runs.description | {"drift_sha256": digest.hexdigest()},
        )


def from_inferred(
    result: Calibrated,
    ts: Float[np.ndarray, " time"],
    y0: Mapping[str, ValueInput] | None,
    draws: int | None,
    seed: int,
    held: Collection[str],
    sampled: bool,
) -> Inferred:
    """The model and start of a fit or posterior, and any draws of what `y0` and `held` leave."""
    _check_request(result, ts, y0, draws, sampled)
    result._warn_unless_converged()
    chosen = choose(count_draws(result), draws or count_draws(result), seed)
    start, end = ts[[0, -1]].tolist()
    drawn = draw(result, chosen, start, end, seed)
    own, notes = {} if drifts(result) else result.y0, []
    if not drifts(result) and start:
        drawn = drawn._replace(since=start)
        notes.append(
            f"The start of this {result.provenance.kind} belongs to time 0, but the runs take it "
            f"at {start:g}, so they do not follow its curve. Begin the times at 0."
        )
        warn(notes[-1])
    here = Situation(result.model, own, drawn, 1.0, start, end - start, None, seed, "")
    state, caveats = _baseline(here, result)
    names = {*(y0 or ()), *held}
    if drifts(result):  # Every compartment is drawn, so one must be freed to make room.
        names |= {first for first, *others in result.model.totals if names & set(others)}
    rows = {
        label: values
        for label, values in (drawn.settings | state).items()
        if not any(re.match(rf"{re.escape(name)}($|[.\[])", label) for name in (*names, PATH))
    }
    return Inferred(
        result.model,
        {**own, **(y0 or {})},
        rows if chosen.size else None,
        drawn.drift,
        (*result.notes, *notes, *caveats),
    )


def _baseline(here: Situation, result: Calibrated) -> tuple[Design, list[str]]:
    """From runs with nothing changed: their state at the start if it moved, and the caveats."""
    drawn, times = here.drawn, np.linspace(0, here.until, _CHECKED_TIMES + 1)
    leading, reporting = drawn.since < here.start, drawn.reporting
    if reporting is None:
        return {}, caveats_of(result, times, None)
    if not leading:
        few = slice(None, None, -(-here.size // _CHECKED_DRAWS))
        reporting = reporting._replace(rates=reporting.rates[few])
        settings = {name: values[few] for name, values in drawn.settings.items()}
        here = dataclasses.replace(here, drawn=drawn._replace(settings=settings))
    try:
        (run,) = solve_all(here, trial_of(here, times, None, {}), {"baseline": ()}).values()
    except ComputationError as error:
        if leading:
            raise
        # The sweep flags each run that fails, and the rest are still of use.
        unchecked = f"The baseline was not checked against the counts: {error}"
        warn(unchecked)
        return {}, [unchecked, *caveats_of(result, times, None)]
    caveats = caveats_of(result, times, reporting.so_far(run.counted, here.start + times))
    # The solver's rounding may leave an empty compartment just under zero.
    return {n: np.maximum(x, 0.0) for n, x in run.state_at_start.items() if leading}, caveats


def _check_request(
    result: Calibrated, ts: Float[np.ndarray, " time"], y0: object, draws: int | None, sampled: bool
) -> None:
    kind = result.provenance.kind
    if kind not in ("fit", "posterior"):
        raise InputError(f"A sweep takes a model, a fit or a posterior, not a {kind}.")
    if not isinstance(y0, Mapping | None):
        raise InputError(f"A {kind} has its own start. Give changes to it by name, as a dict.")
    if kind == "posterior" and sampled:
        raise InputError("A posterior's draws are the design. Only a grid can be added.")
    if kind == "fit" and draws is not None:
        raise InputError("`draws` goes with a posterior, and this is a fit. Leave it out.")
    if draws is not None and check_count("draws", draws) > count_draws(result):
        raise InputError(f"There are only {count_draws(result)} draws. Ask for at most that many.")
    unit = result.model.time_unit
    if drifts(result) and (ts[0] < 0 or ts[-1] * days_per(unit) > MOST_YEARS * DAYS_PER_YEAR):
        raise InputError(
            f"The drift runs from time 0, the first day of the counts, for at most {MOST_YEARS} "
            f"years. Give times within that, in {unit}s."
        )
