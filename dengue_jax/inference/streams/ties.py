"""Checks each stream against the model, and finds its rows in a solution."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dengue_jax.core.declarations import population_parameter
from dengue_jax.core.model import Model, named, start_values
from dengue_jax.core.origins import never_infected
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.inference.observation import Observation, choose_observation
from dengue_jax.inference.streams.groups import members_of
from dengue_jax.inference.streams.kinds import Counts, Names, Serosurvey
from dengue_jax.inference.streams.problem import BINOMIAL, CountTie, SurveyTie


def tie_of(
    name: str,
    stream: Counts | Serosurvey,
    model: Model,
    days: np.ndarray,
    likelihood: str,
    population: float | None,
) -> CountTie | SurveyTie:
    """`days` are the edges of the solution."""
    rows = stream._rows()
    group, labels = pd.factorize(rows["group"])
    first, last = (np.searchsorted(days, rows[column].to_numpy()) for column in ("date", "end"))
    if isinstance(stream, Counts):
        observation = choose_observation(model, stream.likelihood or likelihood, stream.observe)
        members = members_of(model, observation.names, list(labels), stream.groups)
        people, reporting = _people(model, population), float(stream.reporting or 1.0)
        return CountTie(name, observation, members, group, first, last, people, reporting)
    negative, among = _sampled(model, stream)
    return SurveyTie(
        name,
        Observation(BINOMIAL, negative, of_flows=False),
        members_of(model, negative, list(labels), stream.groups),
        *(group, first, last),
        members_of(model, among, list(labels), stream.groups),
        rows["tested"].to_numpy(),
        float(stream.sensitivity),
        float(stream.specificity),
    )


def _people(model: Model, population: float | None) -> float:
    if not model.proportions:
        return 1.0
    if population is not None:
        return population
    if (size := population_parameter(model)) is None:
        raise InputError(
            f"{type(model).__name__} is written in proportions, so its counts need a population. "
            "Give them as a series that has one."
        )
    return float(np.sum(getattr(model.at(0.0), size)))


def _sampled(model: Model, survey: Serosurvey) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The groups of people with no antibodies, and all of those that were sampled."""
    title = type(model).__name__
    people = [name for name in model.compartments if name not in model.mosquitoes]
    derived = list(model.at(0.0).derived(named(model, start_values(model))))
    if survey.among is None and derived:
        raise InputError(
            f"{title} derives {', '.join(derived)}, which may or may not be more people. List "
            f"everyone with among=, from {', '.join([*people, *derived])}."
        )
    among = _listed(survey.among, [*people, *derived]) or tuple(people)
    negative = _listed(survey.negative, among)
    negative = negative or tuple(name for name in never_infected(model) if name in among)
    if not 0 < len(negative) < len(among):
        raise InputError(
            f"The flows of {title} do not set apart those who were never infected. Say who tests "
            f"negative, with negative=: some of {', '.join(among)}."
        )
    return negative, among


def _listed(given: Names | None, known: Sequence[str]) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(dict.fromkeys(given or ()))
    for name in set(names) - set(known):
        raise unknown_name("group of people", name, known)
    return names
