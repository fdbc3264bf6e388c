"""Two strains with temporary cross-immunity, in which second infections transmit differently."""

from dengue_jax.model.definition import Flow, Model, State
from dengue_jax.model.parameters import Parameter, parameter
from dengue_jax.model.types import Numbers

_PEOPLE = ("S", "I1", "I2", "R1", "R2", "S1", "S2", "I12", "I21", "R")


class TwoStrain(Model):
    """Two strains: I1 is a first infection by strain 1, and I12 a second one, by strain 2."""

    beta: Parameter = parameter(104.0, "transmission by a first infection", "1/year")
    phi: Parameter = parameter(0.9, "transmission by a second infection, relative to a first")
    gamma: Parameter = parameter(52.0, "recovery rate", "1/year")
    alpha: Parameter = parameter(2.0, "loss of cross-immunity", "1/year")
    mu: Parameter = parameter(1 / 65, "birth and death rate", "1/year", positive=True)
    N: Parameter = parameter(100.0, "human population", "people", positive=True)

    compartments = _PEOPLE
    infected = ("I1", "I2", "I12", "I21")
    totals = (_PEOPLE,)
    time_unit = "year"
    transmission = "beta"
    stiff = False
    citation = "Aguiar, Kooi and Stollenwerk (2008), Math Model Nat Phenom 3(4):48"

    def flows(self, y: State) -> list[Flow]:
        x = vars(y)
        flows = [Flow("birth", None, "S", self.mu * self.N)]
        for i, j in ("12", "21"):
            force = self.beta * (x[f"I{i}"] + self.phi * x[f"I{j}{i}"]) / self.N
            flows += [
                Flow("infection", "S", f"I{i}", force * y.S, infection=True),
                Flow("recovery", f"I{i}", f"R{i}", self.gamma * x[f"I{i}"]),
                Flow("waning", f"R{i}", f"S{i}", self.alpha * x[f"R{i}"]),
                Flow("second_infection", f"S{j}", f"I{j}{i}", force * x[f"S{j}"], infection=True),
                Flow("recovery", f"I{j}{i}", "R", self.gamma * x[f"I{j}{i}"]),
            ]
        return [*flows, *(Flow("death", name, None, self.mu * x[name]) for name in _PEOPLE)]

    def initial_state(self) -> dict[str, Numbers]:
        # Near the endemic state. The strains differ, or they would stay equal for ever.
        shares = {"S": 0.35, "I1": 1.2e-4, "I2": 0.8e-4, "R1": 0.0025, "R2": 0.0025}
        shares |= {"S1": 0.167, "S2": 0.167, "I12": 5e-5, "I21": 5e-5, "R": 0.3107}
        return {name: share * self.N for name, share in shares.items()}

    def disease_free_state(self) -> dict[str, Numbers]:
        return {"S": self.N}
