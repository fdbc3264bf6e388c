"""Four alike serotypes in people of all ages."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dengue_jax.errors import InputError
from dengue_jax.model.definition import Flow, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Either, Numbers, ValueInput
from dengue_jax.models.serotypes import YEAR, _Serotypes
from dengue_jax.models.steady_immunity import EXPOSED

INFECTIONS = ("first", "second", "third", "fourth")
AGES = (*map(str, range(20)), *(f"{age}-{age + 4}" for age in range(20, 75, 5)), "75+")
_OLDEST = 90
# Percent of Jakarta's people in 2020, in five-year bands to 75 and over (Jakarta Health Office, as
# compiled by Djaafara et al., doi:10.1098/rsif.2025.0445).
_JAKARTA = (7.6, 7.7, 7.8, 8.0, 8.1, 8.2, 8.5, 8.3, 8.1, 7.3, 6.2, 5.1, 3.8, 2.6, 1.3, 1.4)


def _edges(strata: Mapping[str, Sequence[str]]) -> Float[np.ndarray, " edge"]:
    firsts = [re.match(r"\d+(\.\d+)?", label) for label in strata["age"]]
    edges = [*(float(first[0]) if first else np.nan for first in firsts), _OLDEST]
    if edges[0] != 0 or not all(a < b for a, b in itertools.pairwise(edges)):
        raise InputError(
            f"Each age's label must begin with its first year, rising from 0 to under {_OLDEST}, "
            f"as in ['0-4', '5-14', '15+'], not {list(strata['age'])}."
        )
    return np.array(edges)


def _jakarta(strata: Mapping[str, Sequence[str]]) -> Float[np.ndarray, " age"]:
    below = np.cumsum([0, *_JAKARTA]) / sum(_JAKARTA)
    return np.diff(np.interp(_edges(strata), [*range(0, 80, 5), _OLDEST], below))


class SerotypesByAge(_Serotypes):
    """Four serotypes by age: people are open to an infection (S), in it (I), or past it (C)."""

    ages: Parameter = parameter(_jakarta, "relative numbers of people", positive=True, axes="age")
    strata: Mapping[str, Sequence[str]] = {"infection": INFECTIONS, "age": AGES}

    compartments: ClassVar[tuple[str, ...]] = ("S", "I", "C")
    infected = ("I",)
    totals = (("S", "I", "C"),)

    def flows(self, y: State) -> list[Flow]:
        def spread(values: Numbers) -> Float[Array, "*stratum"]:
            return jnp.broadcast_to(values, y.S.shape)

        # Bands keep their sizes: by deaths, or by migrants as immune as others of their age.
        gain = spread(self._ageing() - 1 / self._ages()[0])
        passing = spread(self.alpha * np.array([1, 1, 1, 0])[:, None])
        exposed, newborn = spread(np.array(EXPOSED)[:, None]), f"age={self.strata['age'][0]}"
        flows = [
            Flow("birth", None, self._unvaccinated("S", "first", newborn), self._births()),
            *self._infection(y, "SIC", exposed, *self._outcomes()),
            Flow("waning", "C", "S", passing * y.C, along="infection"),
        ]
        for name, x in (("S", y.S), ("I", y.I), ("C", y.C)):
            flows += [
                Flow("ageing", name, name, spread(self._ageing()) * x, along="age"),
                Flow("death", name, None, jnp.maximum(-gain, 0.0) * x),
                Flow("migration", None, name, jnp.maximum(gain, 0.0) * x),
            ]
        return flows

    def initial_state(self) -> dict[str, ValueInput]:
        people = self._steady_people()
        return {self._unvaccinated(name): people[i::3] for i, name in enumerate("SIC")}

    def disease_free_state(self) -> dict[str, ValueInput]:
        return {self._unvaccinated("S", "first"): self.N * self._ages()[1]}

    def _outcomes(self) -> list[Float[Array, "*vaccine infection 1"]]:
        return [jnp.array(risk)[:, None] for risk in self._risks()]

    def _unvaccinated(self, name: str, *labels: str) -> str:
        return f"{name}[{','.join(labels)}]" if labels else name

    def _births(self) -> Float[Either, ""]:
        stay, shares = self._ages()
        return self.N * shares[0] / stay[0]

    def _ageing(self) -> Float[np.ndarray, " age"]:
        return np.append(1 / np.diff(YEAR * _edges(self.strata))[:-1], 0.0)

    def _ages(self) -> tuple[Float[Either, " age"], Float[Either, " age"]]:
        shares, first = self.ages / self.ages.sum(), YEAR * _edges(self.strata)[1]
        entering = jnp.append(shares[0] / first, (shares * self._ageing())[:-1])
        return shares / entering, shares
