"""An `Ensemble` as a posterior's groups, and the futures that scenarios and sweeps take from them.

Chains follow each other along `sample`. A dimension for the one place or group is left out.
"""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from dengue_jax.data.series import CaseSeries
from dengue_jax.data.stored import from_joined, to_joined
from dengue_jax.inference.drift.ensemble import Ensemble, Indices
from dengue_jax.inference.drift.kalman import HEADROOM, Belief
from dengue_jax.inference.drift.reduction import Basis, parts_of
from dengue_jax.inference.drift.smoother import Course
from dengue_jax.inference.results import Posterior, scalars
from dengue_jax.limits import check_memory
from dengue_jax.model.cells import cell_names, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.types import Either
from dengue_jax.records import Record
from dengue_jax.statespace.dynamics import drift_settings, drifting, infected_axes, place_axes
from dengue_jax.statespace.observation import Observation
from dengue_jax.statespace.request import LONE
from dengue_jax.statespace.streams.emissions import CountStream, Members
from dengue_jax.statespace.timeline import Timeline, up_to_last_count
from dengue_jax.statespace.transition import Layout, decoded
from dengue_jax.units import days_per


def _variable(values: Float[Either, "sample ..."], *dimensions: str) -> xr.Variable:
    variable = xr.Variable(("sample", *dimensions), values)
    return variable.squeeze([d for d in ("place", "group") if variable.sizes.get(d) == 1])


def stored_draws(ensemble: Ensemble, course: Course) -> dict[str, xr.Dataset]:
    belief, lead, layout, counted = (
        ensemble.belief,
        ensemble.lead,
        ensemble.layout,
        len(ensemble.timeline),
    )
    axes = [f"{axis}_stratum" for axis in infected_axes(ensemble.model)]
    coordinate = "mode" if ensemble.basis.parts else "state"
    filtered = {
        "mean": _variable(belief.mean, "state"),
        "covariance": _variable(belief.covariance, coordinate, f"other_{coordinate}"),
        "unrest": _variable(belief.log_volatility, "group"),
        "scale": _variable(belief.volatility, "group"),
        "headroom": _variable(HEADROOM * (belief.largest + 1) / layout.usual_cases, "group"),
        "prevalence": _variable(ensemble.prevalence, *axes),
        "share": _variable(np.full(len(ensemble), lead.share(ensemble.values))),
        "level": _variable(ensemble.level),
    }
    retraced = {
        "first": _variable(decoded(ensemble.model, course.first), "compartment"),
        "last": _variable(course.last[:, : belief.mean.shape[1]], "state"),
        "factor": _variable(course.factor[:, :counted].astype(np.float32), "period", "place"),
        "reporting": _variable(course.reporting[:, :counted].astype(np.float32), "period", "group"),
    }
    groups = {
        "filtered": xr.Dataset(filtered, attrs={"steps": ensemble.steps}),
        "courses": xr.Dataset(retraced),
    }
    if not (lead.suffix or strata_of(ensemble.model)):
        return groups
    about = {
        "stream": lead.name,
        "groups": list(ensemble.timeline.lead),
        "observed": lead.observation.names,
        "origin": str(ensemble.timeline.origin),
        "axis": layout.axis,
        "people": [ensemble.people, float(lead.people)],
    }
    basis = ensemble.basis
    arrays = {
        "weights": xr.Variable(("place", "group"), layout.weights),
        **{
            f"members_{i}": xr.Variable(("group", f"stratum_{i}"), x)
            for i, x in enumerate(_members(lead))
        },
    }
    if basis.parts:
        arrays["basis"] = xr.Variable(("side", "cell"), [basis.direction, basis.weights])
    lead_series = to_joined(list(ensemble.timeline.lead.values()))
    return groups | {"lead": lead_series.assign(arrays).assign_attrs(layout=json.dumps(about))}


def _members(lead: CountStream) -> list[Float[np.ndarray, "group stratum"]]:
    return (
        [np.asarray(lead.members[name]) for name in lead.observation.names] if lead.members else []
    )


def ensemble_of(posterior: Posterior) -> Ensemble:
    stored, options, model = (
        posterior._groups["filtered"],
        posterior.provenance.options,
        posterior.model,
    )
    values = {str(n): x.values.reshape(-1, *x.shape[2:]) for n, x in posterior.samples.items()}
    if (group := posterior._groups.get("lead")) is None:
        group, every = xr.Dataset(), [up_to_last_count(posterior.series)]
        about = _about_a_plain_model(every[0], model, options["observe"])
    else:
        about, every = json.loads(group.attrs["layout"]), from_joined(group)
    lead = dict(zip(about["groups"], every, strict=True))
    timeline = Timeline(lead, np.datetime64(about["origin"]), options.get("covariates") or {})
    weights = group["weights"].values if "weights" in group else np.ones((1, 1))
    layout = Layout(np.asarray(timeline.weeks), timeline.usual_cases, weights, about["axis"])
    names, (people, unit) = tuple(about["observed"]), about["people"]
    members: Members = {
        n: group[key].values for i, n in enumerate(names) if (key := f"members_{i}") in group
    }
    stream = CountStream(
        name=about["stream"],
        suffix=f".{about['stream']}" if members else "",
        observation=Observation(options["objective"], names, of_flows=True),
        members=members or None,
        people=np.float64(unit),
        reporting=stored["share"].values[0] / unit,
    )
    basis = Basis()
    if "basis" in group:
        basis = Basis(*group["basis"].values, parts=parts_of(model, about["axis"]))  # type: ignore[misc]
    by_group = (stored[n].values.reshape(-1, len(lead)) for n in ("unrest", "scale", "headroom"))
    log_volatility, volatility, headroom = by_group
    largest = headroom * layout.usual_cases / HEADROOM - 1
    return Ensemble(
        model=model,
        lead=stream,
        layout=layout,
        basis=basis,
        timeline=timeline,
        steps=int(stored.attrs["steps"]),
        people=people,
        values=values,
        belief=Belief(
            stored["mean"].values, stored["covariance"].values, log_volatility, volatility, largest
        ),
        prevalence=stored["prevalence"].values,
        level=stored["level"].values,
    )


def _about_a_plain_model(series: CaseSeries, model: Model, observed: list[str]) -> Record:
    """One series and a model with no strata need no `lead` group."""
    return {
        "stream": LONE,
        "groups": [series.name],
        "observed": observed,
        "origin": str(series.starts[0]),
        "axis": None,
        "people": [series.population, series.population if model.proportions else 1.0],
    }


class Realisations(NamedTuple):
    """`settings` hold at the time `since`, and `factor` is the model's `drift_factor` from then on.

    `reporting` turns the observed flows into expected counts. `reports` are the counts of the
    unchanged model: the real ones in the past, and drawn ones after.
    """

    model: Model
    settings: dict[str, Float[np.ndarray, " draw *stratum"]]
    since: float
    edges: Float[np.ndarray, " edge"]
    factor: Float[np.ndarray, "draw period *place"]
    reporting: Float[np.ndarray, "draw period *group"]
    reports: Float[np.ndarray, "draw period *group"]


def realise(
    posterior: Posterior, chosen: Indices, start: float, until: float, seed: int
) -> Realisations:
    """From the filtered state, or if `start` lies within the data, retracing them from time 0."""
    whole, rng, chosen = ensemble_of(posterior), np.random.default_rng(seed), np.asarray(chosen)
    timeline, model, axis = whole.timeline, whole.model, whole.layout.axis
    counted, end = len(timeline), float(timeline.edges(model.time_unit)[-1])
    weeks = max(until - end, 0.0) * days_per(model.time_unit) / days_per("week")
    horizon = int(weeks / timeline.weeks) + 2
    sizes = {"periods": counted + horizon, "drifts": sum(whole.layout.weights.shape)}
    check_memory(60, {"draws": chosen.size}, sizes)
    stored, retracing = posterior._groups["courses"], start < end * (1 - 1e-9)
    if retracing:
        chosen = chosen[whole.sound_draws(np.isfinite(stored["last"].values[chosen]).all(1), rng)]
    states = stored["last"].values[chosen] if retracing else whole.taken(chosen).states(rng)
    future = whole.project(horizon, rng, members=chosen, states=states, courses=len(chosen))
    chosen, y = chosen[future.origins], decoded(model, states[future.origins])
    paths = [future.factor[future.origins], future.reporting[future.origins], future.counts]
    if retracing:
        past = [
            stored[n].values[chosen].reshape(len(chosen), counted, -1)
            for n in ("factor", "reporting")
        ]
        past.append(np.broadcast_to(timeline.cases(), past[1].shape))
        paths = [np.concatenate(pair, axis=1) for pair in zip(past, paths, strict=True)]
        y = stored["first"].values[chosen]
    ensemble, first = whole.taken(chosen), 0 if retracing else counted
    edges = timeline.resized(counted + horizon).edges(model.time_unit)[first:]
    settings = scalars(ensemble.settings(), leading=1) | dict(
        zip(cell_names(model), y.T, strict=True)
    )
    settings |= drift_settings(model, ensemble.values, ensemble.prevalence)  # type: ignore[arg-type]
    factor, drift, reports = paths
    reporting = np.exp(drift + ensemble.log_reporting(horizon)[:, first:, None])
    shape = (*factor.shape[:2], *strata_of(model).shape(place_axes(axis)))
    if whole.lead.groups == 1:
        reporting, reports = reporting[..., 0], reports[..., 0]
    return Realisations(
        drifting(model, axis),
        settings,
        float(edges[0]),
        edges,
        factor.reshape(shape),
        reporting,
        reports,
    )
