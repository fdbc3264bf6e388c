import dengue_jax as dj


class SeirSei(dj.Model):
    """Dengue with incubation in people (SEIR) and in mosquitoes (SEI). Values are illustrative."""

    beta_h: float = dj.parameter(0.2, "infectious bites by a mosquito", "1/day")
    beta_v: float = dj.parameter(0.15, "infection of mosquitoes", "1/day")
    sigma_h: float = dj.parameter(1 / 6, "end of incubation in people", "1/day")
    sigma_v: float = dj.parameter(1 / 10, "end of incubation in mosquitoes", "1/day")
    gamma: float = dj.parameter(1 / 5, "recovery rate", "1/day")
    mu_h: float = dj.parameter(1 / (70 * 365), "human birth and death rate", "1/day")
    mu_v: float = dj.parameter(1 / 14, "mosquito birth and death rate", "1/day", positive=True)
    m: float = dj.parameter(2.0, "mosquitoes for each person")
    N: float = dj.parameter(1e6, "human population", "people", positive=True)

    compartments = ("S", "E", "I", "R", "S_v", "E_v", "I_v")
    infected = ("E", "I", "E_v", "I_v")
    mosquitoes = ("S_v", "E_v", "I_v")
    totals = (("S", "E", "I", "R"), mosquitoes)
    transmission = "beta_h"

    def flows(self, y):
        return [
            dj.Flow("birth", None, "S", self.mu_h * self.N),
            dj.Flow("infection", "S", "E", self.beta_h * y.I_v * y.S / self.N, infection=True),
            dj.Flow("onset", "E", "I", self.sigma_h * y.E),
            dj.Flow("recovery", "I", "R", self.gamma * y.I),
            *(dj.Flow("death", c, None, self.mu_h * getattr(y, c)) for c in "SEIR"),
            dj.Flow("emergence", None, "S_v", self.mu_v * self.m * self.N),
            dj.Flow("uptake", "S_v", "E_v", self.beta_v * y.I * y.S_v / self.N, infection=True),
            dj.Flow("onset_v", "E_v", "I_v", self.sigma_v * y.E_v),
            *(dj.Flow("death_v", c, None, self.mu_v * getattr(y, c)) for c in self.mosquitoes),
        ]

    def initial_state(self):
        return {"S": self.N - 10, "I": 10, "S_v": self.m * self.N}
