"""Checks each stream against the model, and binds it to the cells and flows that it reads."""

import numpy as np

from dengue_jax.errors import InputError
from dengue_jax.model.cells import strata_of
from dengue_jax.model.declarations import population_parameter
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import people_in
from dengue_jax.model.structure import structure
from dengue_jax.model.uninfected import never_infected
from dengue_jax.statespace.observation import Observation, choose_observation
from dengue_jax.statespace.streams.emissions import BINOMIAL, CountStream, SurveyStream
from dengue_jax.statespace.streams.groups import (
    Chosen,
    check_apart,
    group_strata,
    members_of,
    named_parts,
)
from dengue_jax.statespace.streams.kinds import Counts, Names, Serosurvey


def bound(
    name: str, given: Counts | Serosurvey, model: Model, likelihood: str, population: float | None
) -> CountStream | SurveyStream:
    labels = given._rows()["group"].unique().tolist()
    groups, found = group_strata(model, labels, given.groups), structure(model)
    if isinstance(given, Counts):
        check_apart(groups)
        observation = choose_observation(model, given.likelihood or likelihood, given.observe)
        axes = found.flow_axes if observation.of_flows else found.axes
        everyone = dict.fromkeys(observation.names, np.array(True))
        return CountStream(
            name=name,
            suffix=f".{name}",
            observation=observation,
            members=members_of(model, everyone, axes, groups),
            people=np.float64(_people(model, population)),
            reporting=np.float64(given.reporting or 1.0),
        )
    negative, among = _sampled(model, given)
    return SurveyStream(
        name=name,
        suffix=f".{name}",
        observation=Observation(BINOMIAL, _described(model, negative), of_flows=False),
        members=members_of(model, negative, found.axes, groups),
        among=members_of(model, among, found.axes, groups),
        sensitivity=np.float64(given.sensitivity),
        specificity=np.float64(given.specificity),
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
