"""Dengue when some people avoid bites and some of the ill are isolated."""

from dengue_jax.model.definition import Flow, Model, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Numbers


class Awareness(Model):
    """Shares of susceptible (x) and infected (y) people, and of infected mosquitoes (z)."""

    p: Parameter = parameter(0.0, "share of the susceptible who avoid bites", high=1)
    q: Parameter = parameter(0.0, "share of the infected who are isolated", high=1)
    b: Parameter = parameter(1 / 3, "biting rate", "1/day")
    beta_h: Parameter = parameter(0.75, "chance that a bite infects a person", high=1)
    beta_v: Parameter = parameter(0.75, "chance that a bite infects a mosquito", high=1)
    gamma: Parameter = parameter(0.14286, "recovery rate", "1/day")
    mu_h: Parameter = parameter(0.0000457, "human birth and death rate", "1/day")
    mu_v: Parameter = parameter(0.14286, "mosquito death rate", "1/day", positive=True)
    N: Parameter = parameter(10_000.0, "human population", "people", positive=True)
    A: Parameter = parameter(5000.0, "mosquito recruitment", "mosquitoes/day", scaling=1)

    compartments = ("x", "y", "z")
    infected = ("y", "z")
    mosquitoes = ("z",)
    totals = (("x", "y"),)
    proportions = True
    transmission = "beta_h"
    citation = (
        "Phaijoo and Gurung, Mathematical Model of Dengue Fever with and without awareness in "
        "Host Population"
    )

    def flows(self, y: State) -> list[Flow]:
        to_people = (1 - self.p) * self.b * self.beta_h * self.A / (self.mu_v * self.N)
        to_mosquitoes = (1 - self.q) * self.b * self.beta_v
        return [
            Flow("birth", None, "x", self.mu_h),
            Flow("infection", "x", "y", to_people * y.x * y.z, infection=True),
            Flow("recovery", "y", None, self.gamma * y.y),
            Flow("death", "x", None, self.mu_h * y.x),
            Flow("death", "y", None, self.mu_h * y.y),
            Flow("mosquito_infection", None, "z", to_mosquitoes * (1 - y.z) * y.y, infection=True),
            Flow("mosquito_death", "z", None, self.mu_v * y.z),
        ]

    def derived(self, y: State) -> dict[str, Numbers]:
        return {"recovered": 1 - y.x - y.y, "susceptible_mosquitoes": 1 - y.z}

    def initial_state(self) -> dict[str, Numbers]:
        # The paper gives no start: one person in a thousand is ill, and no mosquito is.
        return {"x": 0.999, "y": 0.001}
