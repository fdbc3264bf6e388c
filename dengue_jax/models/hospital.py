"""Dengue with a media campaign, case detection and a limited number of hospital beds."""

from dengue_jax.model.definition import Flow, Model, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Numbers

_PEOPLE = ("S", "A", "E", "I", "H", "R")
_N = 10_560_000.0
_MU_H = 1 / (71.35 * 365)
_MU_M = 1 / 21


class _HospitalHosts(Model):
    u1: Parameter = parameter(0.028, "media campaign", "1/day")
    u2: Parameter = parameter(0.055, "case detection", "1/day")
    b: Parameter = parameter(9382.0, "hospital capacity", "beds", positive=True, scaling=1)
    alpha: Parameter = parameter(0.004, "loss of awareness", "1/day")
    xi: Parameter = parameter(1.17e-6, "relative susceptibility of the aware", high=1)
    p: Parameter = parameter(0.169, "share of new cases admitted at once", high=1)
    delta: Parameter = parameter(1 / 8, "end of incubation", "1/day")
    rho_1: Parameter = parameter(1 / 14, "recovery outside hospital, or in a full one", "1/day")
    rho_max: Parameter = parameter(0.234, "recovery in an empty hospital", "1/day")
    eta: Parameter = parameter(1 / 36, "waning of immunity", "1/day")
    N: Parameter = parameter(_N, "human population", "people", positive=True)
    theta_h: Parameter = parameter(_N * _MU_H, "births", "people/day", scaling=1)
    mu_h: Parameter = parameter(_MU_H, "human death rate", "1/day", positive=True)

    hospitalised = ("H",)
    reported = ("admission", "detection")
    citation = "Aldila et al. (2023), doi:10.1016/j.aej.2022.11.032"

    def _host_flows(self, y: State, force: Numbers) -> list[Flow]:
        discharge = self.rho_max - (self.rho_max - self.rho_1) * y.H / (self.b + y.H)
        return [
            Flow("birth", None, "S", self.theta_h),
            Flow("campaign", "S", "A", self.u1 * y.S),
            Flow("forgetting", "A", "S", self.alpha * y.A),
            Flow("infection", "S", "E", force * y.S, infection=True),
            Flow("infection", "A", "E", self.xi * force * y.A, infection=True),
            Flow("onset", "E", "I", (1 - self.p) * self.delta * y.E),
            Flow("admission", "E", "H", self.p * self.delta * y.E),
            Flow("detection", "I", "H", self.u2 * y.I),
            Flow("recovery", "I", "R", self.rho_1 * y.I),
            Flow("discharge", "H", "R", discharge * y.H),
            Flow("waning", "R", "S", self.eta * y.R),
            *(Flow("death", name, None, self.mu_h * getattr(y, name)) for name in _PEOPLE),
        ]

    def initial_state(self) -> dict[str, Numbers]:
        people = {"S": 6408450, "A": 273229, "E": 25, "H": 7, "R": 3878289}
        return {name: count * self.N / _N for name, count in people.items()}

    def disease_free_state(self) -> dict[str, Numbers]:
        total = self.theta_h / self.mu_h
        aware = total * self.u1 / (self.u1 + self.alpha + self.mu_h)
        return {"S": total - aware, "A": aware}


class Hospital(_HospitalHosts):
    """SEIR with aware (A) and hospitalised (H) people, and quasi-steady mosquitoes."""

    beta: Parameter = parameter(0.002, "greatest force of infection", "1/day")
    mu_v: Parameter = parameter(2 * _MU_M**2, "mu_m / beta_m", positive=True)

    compartments = _PEOPLE
    infected = ("E", "I", "H")
    totals = (_PEOPLE,)
    transmission = "beta"

    def flows(self, y: State) -> list[Flow]:
        return self._host_flows(y, self.beta * (y.I + y.H) / (y.I + y.H + self.mu_v * self.N))


class HospitalFull(_HospitalHosts):
    """The hospital model with susceptible (V) and infectious (W) mosquitoes."""

    beta_h: Parameter = parameter(0.001, "infection of people", "1/day")
    beta_m: Parameter = parameter(1 / (2 * _MU_M), "infection of mosquitoes", "1/day")
    mu_m: Parameter = parameter(_MU_M, "mosquito death rate", "1/day", positive=True)
    theta_m: Parameter = parameter(2 * _N * _MU_M, "mosquito births", "mosquitoes/day", scaling=1)

    compartments = (*_PEOPLE, "V", "W")
    infected = ("E", "I", "H", "W")
    mosquitoes = ("V", "W")
    totals = (_PEOPLE, ("V", "W"))
    transmission = "beta_h"

    def flows(self, y: State) -> list[Flow]:
        on_mosquitoes = self.beta_m / self.N * (y.I + y.H)
        return [
            *self._host_flows(y, self.beta_h / self.N * y.W),
            Flow("emergence", None, "V", self.theta_m),
            Flow("mosquito_infection", "V", "W", on_mosquitoes * y.V, infection=True),
            *(Flow("mosquito_death", name, None, self.mu_m * getattr(y, name)) for name in "VW"),
        ]

    def initial_state(self) -> dict[str, Numbers]:
        people = super().initial_state()
        total = self.theta_m / self.mu_m
        W = total * people["H"] / (people["H"] + self.N * self.mu_m / self.beta_m)
        return people | {"V": total - W, "W": W}

    def disease_free_state(self) -> dict[str, Numbers]:
        return super().disease_free_state() | {"V": self.theta_m / self.mu_m}
