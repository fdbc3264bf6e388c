"""Models as users write them, each with known mathematics, and helpers for reference values."""

import jax.numpy as jnp
import pytest

import dengue_jax as dj


def digits(text):
    """Equal to the number written as `text`, to its last digit."""
    decimals = len(text.partition(".")[2])
    return pytest.approx(float(text), rel=0, abs=0.5 * 10.0**-decimals)


def ignorance_at(r0, **values):
    m = dj.models.Ignorance(**values)
    return m.replace(beta_h=r0 * m.kappa_v * (m.gamma + m.mu_h) / (m.N * m.M))


class Closed(dj.Model):
    """SIR with no births, and no declared total. `waning` makes it SIRS."""

    beta: float = dj.parameter(0.3)
    gamma: float = dj.parameter(0.1)
    waning: float = dj.parameter(0.0)
    vaccination: float = dj.parameter(0.0)
    imports: float = dj.parameter(0.0)
    N: float = dj.parameter(1000.0, positive=True)

    compartments = ("S", "I", "R")
    infected = ("I",)
    transmission = "beta"

    def flows(self, y):
        force = self.beta * y.I / self.N + self.imports
        return [
            dj.Flow("infection", "S", "I", force * y.S, infection=True),
            dj.Flow("recovery", "I", "R", self.gamma * y.I),
            dj.Flow("waning", "R", "S", self.waning * y.R),
            dj.Flow("vaccination", "S", "R", self.vaccination * y.S),
        ]

    def initial_state(self):
        return {"S": self.N - 30, "I": 10, "R": 20}


class Treated(dj.Model):
    """A closed SIS whose treatment saturates smoothly, by `crowding`, or at a hard `cap`."""

    beta: float = dj.parameter(0.25)
    gamma: float = dj.parameter(0.1)
    cure: float = dj.parameter(0.2)
    crowding: float = dj.parameter(0.0)
    cap: float = dj.parameter(1e6)
    N: float = dj.parameter(1000.0, positive=True)

    compartments = ("S", "I", "cured")
    infected = ("I",)
    totals = (("S", "I"),)
    transmission = "beta"

    def flows(self, y):
        treatment = jnp.minimum(self.cure * y.I / (1 + self.crowding * y.I), self.cap)
        return [
            dj.Flow("infection", "S", "I", self.beta * y.S * y.I / (y.S + y.I), infection=True),
            dj.Flow("recovery", "I", "S", self.gamma * y.I + treatment),
            dj.Flow("count", None, "cured", treatment),
        ]

    def initial_state(self):
        return {"S": self.N - 1, "I": 1}


class Vaccinated(dj.Model):
    """Kribs-Zaleta and Velasco-Hernández's SIS with a leaky vaccine, whose total is constant."""

    beta: float = dj.parameter(6.0)
    gamma: float = dj.parameter(1.0)
    mu: float = dj.parameter(0.01)
    phi: float = dj.parameter(0.5)
    theta: float = dj.parameter(0.01)
    sigma: float = dj.parameter(0.1, high=1)

    compartments = ("S", "V", "I")
    infected = ("I",)
    proportions = True

    def flows(self, y):
        return [
            dj.Flow("birth", None, "S", self.mu * (y.S + y.V + y.I)),
            dj.Flow("infection", "S", "I", self.beta * y.S * y.I, infection=True),
            dj.Flow("infection", "V", "I", self.sigma * self.beta * y.V * y.I, infection=True),
            dj.Flow("vaccination", "S", "V", self.phi * y.S),
            dj.Flow("waning", "V", "S", self.theta * y.V),
            dj.Flow("recovery", "I", "S", self.gamma * y.I),
            *(dj.Flow("death", c, None, self.mu * getattr(y, c)) for c in "SVI"),
        ]

    def initial_state(self):
        return {"S": 0.99, "I": 0.01}


class TwoStrains(dj.Model):
    first: float = dj.parameter(0.3)
    second: float = dj.parameter(0.2)

    compartments = ("S", "I1", "I2")
    infected = ("I1", "I2")

    def flows(self, y):
        return [
            dj.Flow("birth", None, "S", 0.01 * (1 - y.S)),
            dj.Flow("infection", "S", "I1", self.first * y.S * y.I1, infection=True),
            dj.Flow("infection", "S", "I2", self.second * y.S * y.I2, infection=True),
            dj.Flow("removal", "I1", None, 0.1 * y.I1),
            dj.Flow("removal", "I2", None, 0.1 * y.I2),
        ]

    def initial_state(self):
        return {"S": 0.5, "I1": 0.01, "I2": 0.01}


def plain(field, value, **start):
    """A bare vector field with one parameter, p."""
    kind = dj.from_vector_field(
        lambda t, y, args: field(*y, args["p"]),
        initial_state=start,
        parameters={"p": dj.parameter(value)},
    )
    return kind()


class Sir(dj.Model):
    """r0 is 5 beta."""

    beta: float = dj.parameter(0.5)
    N: float = dj.parameter(1e6)

    compartments = ("S", "I", "R")
    infected = ("I",)
    stiff = False

    def flows(self, y):
        return [
            dj.Flow("infection", "S", "I", self.beta * y.S * y.I / self.N, infection=True),
            dj.Flow("recovery", "I", "R", 0.2 * y.I),
        ]

    def initial_state(self):
        return {"S": self.N - 10, "I": 10}


def flows_model(flows, declared=(), **start):
    """A model with one parameter, p. Compartments that begin with E or I are the infected."""
    members = {
        "p": dj.parameter(1.0),
        "compartments": tuple(start),
        "infected": tuple(name for name in start if name[0] in "EI"),
        "flows": flows,
        "initial_state": lambda self: start,
    }
    return type("Own", (dj.Model,), members | dict(declared))()
