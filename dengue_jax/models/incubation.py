"""Dengue when some infected people and mosquitoes are still incubating, and cannot transmit."""

from dengue_jax.model.definition import Flow, Model, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Numbers


class Incubation(Model):
    """Shares of susceptible and infected people, and of infected mosquitoes."""

    z: Parameter = parameter(0.3, "share of infected people still incubating", high=1)
    c: Parameter = parameter(0.0, "share of infected mosquitoes still incubating", high=1)
    b: Parameter = parameter(0.6, "biting rate", "1/day")
    beta_h: Parameter = parameter(0.5, "chance that a bite infects a person", high=1)
    beta_v: Parameter = parameter(0.7, "chance that a bite infects a mosquito", high=1)
    gamma: Parameter = parameter(1 / 3, "recovery rate", "1/day")
    mu_h: Parameter = parameter(0.0000391, "human birth and death rate", "1/day")
    mu_v: Parameter = parameter(0.071, "mosquito death rate", "1/day")
    n: Parameter = parameter(10.0, "mosquitoes for each person")

    compartments = ("S_h", "I_h", "I_v")
    infected = ("I_h", "I_v")
    mosquitoes = ("I_v",)
    totals = (("S_h", "I_h"),)
    proportions = True
    transmission = "beta_h"
    citation = "An extension of Pongsumpun's (2008) model; our copy has no title or authors"

    def flows(self, y: State) -> list[Flow]:
        to_people = self.b * self.beta_h * self.n * (1 - self.c) * y.I_v
        to_mosquitoes = self.b * self.beta_v * (1 - self.z) * y.I_h
        return [
            Flow("birth", None, "S_h", self.mu_h),
            Flow("infection", "S_h", "I_h", to_people * y.S_h, infection=True),
            Flow("recovery", "I_h", None, self.gamma * y.I_h),
            Flow("death", "S_h", None, self.mu_h * y.S_h),
            Flow("death", "I_h", None, self.mu_h * y.I_h),
            Flow("mosquito_infection", None, "I_v", to_mosquitoes * (1 - y.I_v), infection=True),
            Flow("mosquito_death", "I_v", None, self.mu_v * y.I_v),
        ]

    def derived(self, y: State) -> dict[str, Numbers]:
        return {"R_h": 1 - y.S_h - y.I_h, "S_v": 1 - y.I_v}

    def initial_state(self) -> dict[str, Numbers]:
        # The paper gives no start: one person in a thousand is ill, and no mosquito is.
        return {"S_h": 0.999, "I_h": 0.001}
