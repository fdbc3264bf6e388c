"""Checks each stream against the model, and finds its rows in a solution."""

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from dengue_jax.errors import InputError
from dengue_jax.inference.observation import Observation, choose_observation
from dengue_jax.inference.streams.groups import (
    Chosen,
    check_apart,
    group_strata,
    members_of,
    named_parts,
)
from dengue_jax.inference.streams.kinds import Counts, Names, Serosurvey
from dengue_jax.inference.streams.problem import BINOMIAL, CountTie, SurveyTie
from dengue_jax.model.cells import strata_of
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import people_in
from dengue_jax.model.structure import structure
from dengue_jax.model.uninfected import never_infected


def tie_of(
    name: str,
    stream: Counts | Serosurvey,
    model: Model,
    days: Shaped[np.ndarray, " edge"],
    likelihood: str,
    population: float | None,
) -> CountTie | SurveyTie:
    """`days` are the edges of the solution."""
    rows = stream._rows()
    group, labels = pd.factorize(rows["group"])
    first, last = (np.searchsorted(days, rows[column].to_numpy()) for column in ("date", "end"))
    groups, found = group_strata(model, list(labels), stream.groups), structure(model)
    if isinstance(stream, Counts):
        check_apart(groups)
        observation = choose_observation(model, stream.likelihood or likelihood, stream.observe)
        axes = found.flow_axes if observation.of_flows else found.axes
        members = members_of(model, dict.fromkeys(observation.names, np.array(True)), axes, groups)
        people, reporting = _people(model, population), float(stream.reporting or 1.0)
        return CountTie(name, observation, members, group, first, last, people, reporting)
    negative, among = _sampled(model, stream)
    return SurveyTie(
        name,
        Observation(BINOMIAL, _described(model, negative), of_flows=False),
        members_of(model, negative, found.axes, groups),
        *(group, first, last),
        members_of(model, among, found.axes, groups),
        rows["tested"].to_numpy(),
        float(stream.sensitivity),
        float(stream.specificity),
    )


def _people(model: Model, population: float | None) -> float:
    if not model.proportions:
        return 1.0
    if population is not None:
        return population
    if population_parameter(model) is None:
        raise InputError(
            f"{type(model).__name__} is written in proportions, so its counts need a population. "
            "Give them as a series that has one."
        )
    return float(people_in(model))


def _sampled(model: Model, survey: Serosurvey) -> tuple[dict[str, Chosen], dict[str, Chosen]]:
    """The people with no antibodies, and all of those that were sampled."""
    title, axes = type(model).__name__, structure(model).axes
    people = {name: own for name, own in axes.items() if name not in model.mosquitoes}
    if survey.among is None and (derived := [n for n in people if n not in model.compartments]):
        raise InputError(
            f"{title} derives {', '.join(derived)}, which may or may not be more people. List "
            f"everyone with among=, from {', '.join(people)}."
        )
    among = named_parts(model, _listed(survey.among or list(people)), people)
    if survey.negative:
        negative = named_parts(model, _listed(survey.negative), {n: axes[n] for n in among})
    else:
        negative = never_infected(model)
    negative = {name: x & among[name] for name, x in negative.items() if name in among and x.any()}
    if not 0 < sum(map(np.sum, negative.values())) < sum(map(np.sum, among.values())):
        raise InputError(
            f"It is not clear who in {title} has never been infected. Say who tests negative, "
            f"with negative=: some, and not all, of {', '.join(among)}."
        )
    return negative, among


def _listed(given: Names) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _described(model: Model, parts: dict[str, Chosen]) -> tuple[str, ...]:
    """As "S", or "S[first]" for only some of its strata."""
    strata, names = strata_of(model), []
    for name, part in parts.items():
        axes = enumerate(structure(model).axes[name])
        kept = {a: part.any(tuple(np.delete(range(part.ndim), i))) for i, a in axes}
        texts = ["+".join(np.array(strata[a])[x]) for a, x in kept.items() if not x.all()]
        names.append(f"{name}[{','.join(texts)}]" if texts else name)
    return tuple(names)
