"""A user's model that is linear, so that scenarios and optimal controls have closed forms."""

import dengue_jax as dj


class Ward(dj.Model):
    inflow: float = dj.parameter(10.0, "imported infections", "people/day")
    u: float = dj.parameter(0.0, "share prevented", high=1)
    gamma: float = dj.parameter(0.1, "discharge", "1/day")

    compartments = ("H",)
    infected = ("H",)
    hospitalised = ("H",)
    stiff = False

    def flows(self, y):
        return [
            dj.Flow("infection", None, "H", (1 - self.u) * self.inflow, infection=True),
            dj.Flow("discharge", "H", None, self.gamma * y.H),
        ]

    def initial_state(self):
        return {"H": 20.0}
