import jax.numpy as jnp

import dengue_jax as dj


class Districts(dj.Model):
    """People by district and age, who do a tenth of their mixing across the whole city.

    Mosquitoes are left implicit, and values are illustrative.
    """

    strata = {"district": ["north", "south", "port"], "age": ["child", "adult"]}  # noqa: RUF012

    beta: float = dj.parameter(1.0, "transmission rate", "1/week", axes="district")
    N: float = dj.parameter(1e6, "human population", "people", positive=True, axes="district")
    immune: float = dj.parameter([0.2, 0.6], "share immune at the start", high=1, axes="age")
    gamma: float = dj.parameter(0.5, "recovery rate", "1/week")
    ageing: float = dj.parameter([1 / 780, 0], "to the next age", "1/week", axes="age")
    mu: float = dj.parameter(1 / 2340, "birth and death rate", "1/week")

    compartments = ("S", "I", "R")
    infected = ("I",)
    totals = ("S", "I", "R")
    transmission = "beta"
    time_unit = "week"

    def flows(self, y):
        people = {"S": y.S, "I": y.I, "R": y.R}
        force = self.beta * (0.9 * y.I.sum(1) / self.N + 0.1 * y.I.sum() / self.N.sum())
        return [
            dj.Flow("birth", None, "S[child]", self.mu * self.N),
            dj.Flow("infection", "S", "I", force[:, None] * y.S, infection=True),
            dj.Flow("recovery", "I", "R", self.gamma * y.I),
            *(dj.Flow("death", c, None, self.mu * x) for c, x in people.items()),
            *(dj.Flow("ageing", c, c, self.ageing * x, along="age") for c, x in people.items()),
        ]

    def initial_state(self):
        people = jnp.outer(self.N, jnp.array([0.25, 0.75]))
        return {"S": people * (1 - self.immune), "R": people * self.immune}
