"""Wolbachia replaces the wild mosquitoes with ones that seldom carry dengue."""

import math

import jax.numpy as jnp

from dengue_jax.model.definition import Flow, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Numbers, ValueInput
from dengue_jax.models.serotypes import Serotypes, _Serotypes
from dengue_jax.models.vaccine import Vaccine

_MOSQUITOES = ("A_U", "A_W", "U", "W")
_EPSILON, _SIGMA, _DELTA, _EXTRINSIC = 7 / 19, 7 * 0.025, 7 * 0.1, 8 / 7
_OFFSPRING, _FEMALES = 2.69, 1.5  # Of a mosquito when they are rare; for each person.
_EGGS = _OFFSPRING * _DELTA * (_EPSILON + _SIGMA) / _EPSILON
_ROOM = _FEMALES * _DELTA / _EPSILON / ((_OFFSPRING - 1) * (_EPSILON / _SIGMA + 1))
_USUAL_BITES = _FEMALES * math.exp(-_DELTA * _EXTRINSIC) / _DELTA


class _Replacement(_Serotypes):
    releases: Parameter = parameter(0.0, "adults released", "females/week", scaling=1)
    s: Parameter = parameter(1.0, "cytoplasmic incompatibility", high=1)
    m: Parameter = parameter(0.95, "maternal transmission", high=1)
    f: Parameter = parameter(0.85, "fecundity with Wolbachia, relative to the wild")
    l: Parameter = parameter(0.95, "lifespan with Wolbachia, relative to the wild", positive=True)
    competence: Parameter = parameter(0.4, "risk of dengue with Wolbachia, relative to the wild")
    g: Parameter = parameter(_EGGS, "female larvae from a wild female", "1/week")
    epsilon: Parameter = parameter(_EPSILON, "maturation of larvae", "1/week", positive=True)
    sigma: Parameter = parameter(_SIGMA, "death of uncrowded larvae", "1/week", positive=True)
    delta: Parameter = parameter(_DELTA, "death of wild adults", "1/week", positive=True)
    k: Parameter = parameter(
        _ROOM, "larvae that double their death rate", "1/person", positive=True
    )
    extrinsic: Parameter = parameter(_EXTRINSIC, "incubation in a mosquito", "weeks")

    mosquitoes = _MOSQUITOES

    def flows(self, y: State) -> list[Flow]:
        adults = y.U + y.W
        fertile = 1 - self.s * y.W / jnp.where(adults > 0, adults, 1.0)
        wild = self.g * (fertile * y.U + self.f * (1 - self.m) * y.W)
        crowded = self.sigma * (1 + (y.A_U + y.A_W) / (self.k * self.N))
        return [
            *super().flows(y),
            Flow("hatching", None, "A_U", wild, offspring=True),
            Flow("hatching", None, "A_W", self.g * self.f * self.m * y.W, offspring=True),
            Flow("larval_death", "A_U", None, crowded * y.A_U),
            Flow("larval_death", "A_W", None, crowded * y.A_W),
            Flow("emergence", "A_U", "U", self.epsilon * y.A_U),
            Flow("emergence", "A_W", "W", self.epsilon * y.A_W),
            Flow("mosquito_death", "U", None, self.delta * y.U),
            Flow("mosquito_death", "W", None, self.delta / self.l * y.W),
            Flow("release", None, "W", self.releases),
        ]

    def initial_state(self) -> dict[str, ValueInput]:
        return {**super().initial_state(), **self._wild()}

    def disease_free_state(self) -> dict[str, ValueInput]:
        return {**super().disease_free_state(), **self._wild()}

    def _wild(self) -> dict[str, Numbers]:
        crowded = self.epsilon * (self.g / self.delta - 1)
        larvae = self.k * self.N * jnp.maximum(crowded / self.sigma - 1, 0.0)
        return {"A_U": larvae, "U": self.epsilon * larvae / self.delta}

    def _vectors(self, y: State) -> Numbers:
        """A mosquito counts by the weeks that it can expect to live once it is infectious."""
        wild, infected = (
            jnp.exp(-death * self.extrinsic) / death for death in (self.delta, self.delta / self.l)
        )
        return (wild * y.U + self.competence * infected * y.W) / (_USUAL_BITES * self.N)

    def _usual_vectors(self) -> Numbers:
        return self._vectors(State(U=self._wild()["U"], W=0.0))


class Wolbachia(_Replacement, Serotypes):
    """Four serotypes, with wild (U) and Wolbachia (W) mosquitoes and their larvae (A_U, A_W)."""

    compartments = (*Serotypes.compartments, *_MOSQUITOES)


class WolbachiaByAge(_Replacement, Vaccine):
    """The Wolbachia model by age, and with a vaccine."""

    compartments = (*Vaccine.compartments, *_MOSQUITOES)
    axes = {_MOSQUITOES: ()}  # noqa: RUF012
