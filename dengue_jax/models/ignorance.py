"""Dengue with social ignorance: the more people are ill, the more contact with mosquitoes."""

from dengue_jax.model.definition import Flow, Model, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Numbers, Scalar


class _IgnorantHosts(Model):
    N: Parameter = parameter(1e7, "human population", "people", positive=True)
    # The paper prints M = 2N, which infects 8.75 million in six weeks: see docs/papers.md.
    M: Parameter = parameter(5e6, "mosquito population", "mosquitoes", scaling=1)
    beta_h: Parameter = parameter(1.3965e-8, "infection of people", "1/(mosquito week)", scaling=-1)
    alpha: Parameter = parameter(5.1021e-5, "ignorance", "1/person", scaling=-1)
    gamma: Parameter = parameter(1 / 4, "recovery rate", "1/week")
    delta: Parameter = parameter(1 / 36, "waning of immunity", "1/week")
    mu_h: Parameter = parameter(1 / (70 * 52), "human birth and death rate", "1/week")
    kappa_v: Parameter = parameter(2.8192e6, "mu_v / beta_v", "people", positive=True, scaling=1)

    time_unit = "week"
    transmission = "beta_h"
    # Under a reporting fraction the default acts on a hundred times as many people, and explodes.
    off_in_forecasts = ("alpha",)
    citation = "Aldila, Puspadani and Rusin (2023), doi:10.3389/fams.2023.1094971"

    def free_by_default(self) -> dict[str, tuple[Scalar, float]]:
        # 95% between 2e-8 and 5e-5 in the paper's population: all the values that it explores.
        return {"alpha": (10 / self.N, 2.0)}

    def _infectious_mosquitoes(self, I: Numbers) -> Numbers:
        """Their quasi-steady number."""
        exposure = (1 + self.alpha * I) * I
        return self.M * exposure / (exposure + self.kappa_v)

    def _host_start(self) -> dict[str, Numbers]:
        return {"I": 50.0 * self.N / 1e7, "R": 109.64 * self.N / 1e7}


class Ignorance(_IgnorantHosts):
    """SIRS with ignorance, and mosquitoes at their quasi-steady state."""

    compartments = ("I", "R")
    infected = ("I",)
    stiff = False

    def flows(self, y: State) -> list[Flow]:
        contact = self.beta_h * (1 + self.alpha * y.I) * (self.N - y.I - y.R)
        return [
            Flow(
                "infection", None, "I", contact * self._infectious_mosquitoes(y.I), infection=True
            ),
            Flow("recovery", "I", "R", self.gamma * y.I),
            Flow("waning", "R", None, self.delta * y.R),
            Flow("death", "I", None, self.mu_h * y.I),
            Flow("death", "R", None, self.mu_h * y.R),
        ]

    def derived(self, y: State) -> dict[str, Numbers]:
        return {"S": self.N - y.I - y.R}

    def initial_state(self) -> dict[str, Numbers]:
        return self._host_start()

    def disease_free_state(self) -> dict[str, Numbers]:
        return {}


class IgnoranceFull(_IgnorantHosts):
    """SIRS with ignorance, and susceptible (U) and infectious (V) mosquitoes."""

    mu_v: Parameter = parameter(7 / 30, "mosquito birth and death rate", "1/week")

    compartments = ("S", "I", "R", "U", "V")
    infected = ("I", "V")
    mosquitoes = ("U", "V")
    totals = (("S", "I", "R"), ("U", "V"))

    def flows(self, y: State) -> list[Flow]:
        q = 1 + self.alpha * y.I
        beta_v = self.mu_v / self.kappa_v
        return [
            Flow("birth", None, "S", self.mu_h * self.N),
            Flow("infection", "S", "I", self.beta_h * q * y.S * y.V, infection=True),
            Flow("recovery", "I", "R", self.gamma * y.I),
            Flow("waning", "R", "S", self.delta * y.R),
            *(Flow("death", name, None, self.mu_h * getattr(y, name)) for name in "SIR"),
            Flow("emergence", None, "U", self.mu_v * self.M),
            Flow("mosquito_infection", "U", "V", beta_v * q * y.U * y.I, infection=True),
            *(Flow("mosquito_death", name, None, self.mu_v * getattr(y, name)) for name in "UV"),
        ]

    def initial_state(self) -> dict[str, Numbers]:
        hosts = self._host_start()
        V = self._infectious_mosquitoes(hosts["I"])
        return {"S": self.N - hosts["I"] - hosts["R"], **hosts, "U": self.M - V, "V": V}
