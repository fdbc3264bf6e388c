"""Dengue under vaccination, larvicide, fumigation and the removal of breeding sites."""

import jax.numpy as jnp

from dengue_jax.model.definition import Flow, Model, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Numbers

_PEOPLE = ("S_h", "V_h", "I_h", "R_h")
_ADULTS = ("S_v", "I_v")


class Control(Model):
    """People (V_h are vaccinated), and aquatic (A_v) and adult mosquitoes, with five controls."""

    u1: Parameter = parameter(0.0, "adult vaccination rate", "1/day")
    u2: Parameter = parameter(0.0, "share of newborns vaccinated", high=1)
    u3: Parameter = parameter(0.0, "larvicide", "1/day")
    u4: Parameter = parameter(0.0, "fumigation", "1/day")
    u5: Parameter = parameter(1.0, "share of breeding sites left", high=1, positive=True)
    N: Parameter = parameter(1000.0, "human population", "people", positive=True)
    b: Parameter = parameter(1.0, "biting rate", "1/day")
    beta_h: Parameter = parameter(0.1, "chance that a bite infects a person", high=1)
    beta_v: Parameter = parameter(0.1, "chance that a bite infects a mosquito", high=1)
    gamma: Parameter = parameter(1 / 14, "recovery rate", "1/day")
    delta: Parameter = parameter(1 / 30, "waning of natural immunity", "1/day")
    theta: Parameter = parameter(1 / 60, "waning of the vaccine", "1/day")
    xi: Parameter = parameter(0.1, "relative susceptibility of the vaccinated", high=1)
    mu_h: Parameter = parameter(1 / (65 * 365), "human birth and death rate", "1/day")
    phi: Parameter = parameter(300.0, "eggs laid by each mosquito", "1/day")
    k: Parameter = parameter(2.0, "room for larvae, for each person", positive=True)
    eta: Parameter = parameter(0.25 / 21, "emergence of adults", "1/day")
    mu_a: Parameter = parameter(0.75 / 21, "aquatic death rate", "1/day")
    mu_v: Parameter = parameter(1 / 30, "adult mosquito death rate", "1/day", positive=True)

    compartments = (*_PEOPLE, "A_v", *_ADULTS)
    infected = ("I_h", "I_v")
    mosquitoes = ("A_v", *_ADULTS)
    totals = (_PEOPLE, _ADULTS)
    transmission = "beta_h"
    stiff = True  # The aquatic stage has an eigenvalue near −150 a day.
    citation = "Journal of Applied Mathematics (2018), article 9674138"

    def flows(self, y: State) -> list[Flow]:
        force = self.b * self.beta_h / self.N * y.I_v
        on_mosquitoes = self.b * self.beta_v / self.N * y.I_h
        eggs = self.phi * (1 - y.A_v / (self.u5 * self.k * self.N)) * (y.S_v + y.I_v)
        return [
            Flow("birth", None, "S_h", (1 - self.u2) * self.mu_h * self.N),
            Flow("newborn_vaccination", None, "V_h", self.u2 * self.mu_h * self.N),
            Flow("vaccination", "S_h", "V_h", self.u1 * y.S_h),
            Flow("vaccine_waning", "V_h", "S_h", self.theta * y.V_h),
            Flow("infection", "S_h", "I_h", force * y.S_h, infection=True),
            Flow("infection", "V_h", "I_h", self.xi * force * y.V_h, infection=True),
            Flow("recovery", "I_h", "R_h", self.gamma * y.I_h),
            Flow("waning", "R_h", "S_h", self.delta * y.R_h),
            *(Flow("death", name, None, self.mu_h * getattr(y, name)) for name in _PEOPLE),
            Flow("oviposition", None, "A_v", eggs, offspring=True),
            Flow("aquatic_death", "A_v", None, (self.u3 + self.mu_a) * y.A_v),
            Flow("emergence", "A_v", "S_v", self.eta * y.A_v),
            Flow("mosquito_infection", "S_v", "I_v", on_mosquitoes * y.S_v, infection=True),
            Flow("mosquito_death", "S_v", None, (self.mu_v + self.u4) * y.S_v),
            Flow("mosquito_death", "I_v", None, (self.mu_v + self.u4) * y.I_v),
        ]

    def initial_state(self) -> dict[str, Numbers]:
        well, ill = 0.98 * self.N, 0.02 * self.N
        return {"S_h": well, "I_h": ill, "A_v": 2 * self.N, "S_v": well, "I_v": ill}

    def disease_free_state(self) -> dict[str, Numbers]:
        # The mosquito-free state always exists too; this is the one with mosquitoes, if they last.
        adult_loss = self.mu_v + self.u4
        losses, births = adult_loss * (self.u3 + self.eta + self.mu_a), self.eta * self.phi
        aquatic = self.u5 * self.k * self.N * (1 - losses / jnp.maximum(births, losses))
        vaccinated = self.N * (self.u1 + self.u2 * self.mu_h) / (self.u1 + self.mu_h + self.theta)
        return {
            "S_h": self.N - vaccinated,
            "V_h": vaccinated,
            "A_v": aquatic,
            "S_v": self.eta * aquatic / adult_loss,
        }
