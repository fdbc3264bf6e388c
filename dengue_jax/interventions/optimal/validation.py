"""A plan tried on draws that its search never saw. On its own draws it flatters itself."""

import dataclasses
import math
from collections.abc import Callable

from dengue_jax.errors import ComputationError, InputError, warn
from dengue_jax.interventions.comparison import Comparison
from dengue_jax.interventions.optimal.plan import CONSTANT, NO_CONTROL, OPTIMISED, Plan
from dengue_jax.interventions.situation import Situation

_USUAL_DRAWS = 400
# Gains smaller than this share of the objective are within the search's accuracy.
_LEAST_GAIN = 1e-3


def validated(plan: Plan, here: Situation, tried_on: Callable[[Situation], Comparison]) -> Plan:
    """`plan` with its figures on fresh draws, and a note of whatever does not hold on them."""
    if not here.draws:
        return plan
    fresh = here.afresh(max(here.size, _USUAL_DRAWS))
    if fresh is None:
        note = "The search used every draw, so none is left to validate the plan. Lower `draws`."
        return dataclasses.replace(plan, comparison=plan.comparison._noting([note]))
    try:
        validation = tried_on(fresh)
    except (InputError, ComputationError) as error:
        return _faulted(plan, [f"The plan fails on fresh draws. {error}"])
    faults = [*_cap_faults(plan, validation), *_gain_faults(plan.comparison, validation)]
    return _faulted(dataclasses.replace(plan, validation=validation), faults)


def _faulted(plan: Plan, faults: list[str]) -> Plan:
    for fault in faults:
        warn(fault)
    return dataclasses.replace(plan, comparison=plan.comparison._noting(faults))


def _cap_faults(plan: Plan, validation: Comparison) -> list[str]:
    share = validation.table().loc[OPTIMISED].get("share_over_cap", 0)
    if not share:
        return []
    load = validation.runs["hospital"].sel(scenario=OPTIMISED)
    draws = load.sizes["draw"]
    return [
        f"The cap of {plan.hospital_cap:g} does not hold on {round(share * draws)} of {draws} "
        f"fresh draws, where the load reaches {float(load.max()):.6g}. Raise `draws`, or set a "
        "lower cap, to leave a margin."
    ]


def _gain_faults(own: Comparison, fresh: Comparison) -> list[str]:
    faults = []
    for rival in (NO_CONTROL, CONSTANT):
        claimed, found = _gain(own, rival), _gain(fresh, rival)
        if claimed > _LEAST_GAIN and found < claimed / 2:
            faults.append(
                f'The gain over "{rival}" does not hold on fresh draws: it is {found:.1%} of the '
                f"objective on them, and {claimed:.1%} on the search's own. Raise `draws`."
            )
    return faults


def _gain(comparison: Comparison, rival: str) -> float:
    objective = comparison.table()["objective"]
    return 1 - objective[OPTIMISED] / objective[rival] if objective[rival] else math.nan
