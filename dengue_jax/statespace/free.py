"""Which of a model's numbers are free, and which of those follow a season."""

from collections.abc import Sequence

import numpy as np

from dengue_jax.errors import InputError, unknown_name
from dengue_jax.model.cells import compartment_axes, is_start, strata_of
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.named_numbers import names_within, parameter_of
from dengue_jax.model.schedules import Sinusoid
from dengue_jax.model.strata import TOTAL, split_name
from dengue_jax.statespace.streams.emissions import DISPERSION, REPORTING


def free_names(
    model: Model,
    asked: Sequence[str] | None,
    held: Sequence[str],
    own: Sequence[str],
    optional: Sequence[str] = (),
    groups: int = 1,
) -> list[str]:
    """The counts' `own` unknowns are always free, and the `optional` ones may be asked for.

    A compartment with strata is free in each of them if the counts have as many `groups`, and
    otherwise in its total.
    """
    infos, numbers = model.parameter_info(), model.parameters()
    if asked is None:
        held = list(map(parameter_of, held))
        usual = (model.transmission, *model.free_by_default(), *model.infected)
        asked = [name for name in usual if name and name not in held]
        if model.transmission is None:
            raise InputError(
                f"{type(model).__name__} names no `transmission` parameter, so say what to fit, "
                f"with --free (in Python, free=): {', '.join([*infos, *model.compartments])}."
            )
    asked = [*([asked] if isinstance(asked, str) else asked), *own]
    if DISPERSION in asked and DISPERSION not in map(parameter_of, own):
        raise InputError("Only the negative-binomial objective has a dispersion to fit.")
    for name in {REPORTING, DISPERSION} & {*infos, *model.compartments}:
        raise InputError(f"Fits keep the name {name!r} for the counts. Rename it in the model.")

    free: list[str] = []
    for name in asked:
        if within := _within(model, name, groups):
            free += within
            continue
        known = [*infos, *model.compartments, *optional]
        if name not in (*known, *numbers, *own):
            raise unknown_name("name to fit:", name, known)
        whole = getattr(model, parameter_of(name), None) if name not in model.compartments else None
        if isinstance(whole, Sinusoid) and name not in infos:
            raise InputError(
                f"A Sinusoid is fitted whole, to stay in range: free {parameter_of(name)}."
            )
        parts = (
            [] if isinstance(whole, Sinusoid) else [n for n in numbers if parameter_of(n) == name]
        )
        free += parts or [name]
    if not free:
        raise InputError("Nothing is free. Name at least one parameter or compartment to fit.")
    return list(dict.fromkeys(free))


def _within(model: Model, label: str, groups: int) -> list[str]:
    """The numbers that a name with strata stands for; none for any other name."""
    if not (strata := strata_of(model)):
        return []
    if not is_start(model, label):
        is_wave = isinstance(getattr(model, parameter_of(label), None), Sinusoid)
        return [] if is_wave else names_within(model, label)
    name, text = split_name(label)
    axes = compartment_axes(model)[name]
    cells = np.reshape(strata.names(name, axes), strata.shape(axes))
    if axes and (text == TOTAL or (text is None and cells.size > groups)):
        return [f"{name}[{TOTAL}]"]
    return np.ravel(cells if text is None else cells[strata.index(name, axes, text)]).tolist()


def is_free(model: Model, name: str | None, free: Sequence[str]) -> bool:
    """Whole, or in every stratum."""
    parts = names_within(model, name) if name else []
    return name in free or (bool(parts) and set(parts) <= set(free))


def seasonal(model: Model, free: list[str], harmonics: int) -> dict[str, int]:
    """The free parameters that are Sinusoids, with their numbers of harmonics."""
    given = {n: s for n, s in schedules(model).items() if isinstance(s, Sinusoid) and n in free}
    for name, wave in given.items():
        if (wave.frequency <= 0).any():
            raise InputError(f"The frequencies of {name} must be above 0 to be fitted.")
    waves = {name: wave.frequency.size for name, wave in given.items()}
    if harmonics and model.transmission and is_free(model, model.transmission, free):
        waves.setdefault(model.transmission, harmonics)
    return waves
