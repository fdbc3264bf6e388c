"""Stratified models for the tests, and the same written with scalars. All values are synthetic."""

import itertools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

import dengue_jax as dj

DISTRICTS, AGES = ("north", "south"), ("child", "adult")
BETA, SIZES, AGEING = [0.15, 0.3], [2e4, 1e4], [2e-3, 0.0]
TRAVEL = [[0.5, 0.01], [0.03, 0.5]]


class Town(dj.Model):
    """Two axes of equal length, mosquitoes with only one, and every kind of flow."""

    strata: ClassVar = {"district": DISTRICTS, "age": AGES}

    beta: float = dj.parameter(BETA, axes="district")
    N: float = dj.parameter(SIZES, axes="district")
    travel: float = dj.parameter(TRAVEL, axes=("district", "district"))
    ageing: float = dj.parameter(AGEING, axes="age")
    gamma: float = dj.parameter(0.2)

    compartments = ("S", "I", "R", "V")
    infected = ("I", "V")
    mosquitoes = ("V",)
    axes: ClassVar = {"V": "district"}
    totals = ("S", "I", "R")
    transmission = "beta"

    def flows(self, y):
        flows = [
            dj.Flow("birth", None, "S[child]", 1e-3 * self.N),
            dj.Flow("bite", "S", "I", (self.beta * y.V / self.N)[:, None] * y.S, infection=True),
            dj.Flow("recovery", "I", "R", self.gamma * y.I),
            dj.Flow("uptake", None, "V", 0.2 * y.I.sum(1), infection=True),
            dj.Flow("death", "V", None, 0.1 * y.V),
        ]
        for c in "SIR":
            x = getattr(y, c)
            flows += [
                dj.Flow("death", c, None, 1e-3 * x),
                dj.Flow("ageing", c, c, self.ageing[None] * x, along="age"),
                dj.Flow("travel", c, c, x, along="district", matrix=self.travel),
            ]
        return flows

    def derived(self, y):
        return {"people": y.S + y.I + y.R}

    def initial_state(self):
        seeds = np.array([[0.0, 10.0], [0.0, 0.0]])
        return {"S": jnp.outer(self.N, jnp.array([0.3, 0.7])) - seeds, "I": seeds}


_PLACES = list(itertools.product(range(2), range(2)))


class ScalarTown(dj.Model):
    gamma: float = dj.parameter(0.2)

    compartments = (*(f"{c}{d}{a}" for c in "SIR" for d, a in _PLACES), "V0", "V1")
    infected = tuple(name for name in compartments if name[0] in "IV")
    mosquitoes = ("V0", "V1")

    def flows(self, y):
        y, flows = vars(y), []

        def move(name, source, target, rate, **marks):
            flows.append(dj.Flow(name, source, target, rate * y[source], **marks))

        for d, a in _PLACES:
            move("bite", f"S{d}{a}", f"I{d}{a}", BETA[d] * y[f"V{d}"] / SIZES[d], infection=True)
            move("recovery", f"I{d}{a}", f"R{d}{a}", self.gamma)
            flows.append(dj.Flow("uptake", None, f"V{d}", 0.2 * y[f"I{d}{a}"], infection=True))
            for c in "SIR":
                move("death", f"{c}{d}{a}", None, 1e-3)
                move("ageing", f"{c}{d}{a}", f"{c}{d}1", AGEING[a])
                move("travel", f"{c}{d}{a}", f"{c}{1 - d}{a}", TRAVEL[d][1 - d])
        for d in range(2):
            flows.append(dj.Flow("birth", None, f"S{d}0", 1e-3 * SIZES[d]))
            move("death", f"V{d}", None, 0.1)
        return flows

    def initial_state(self):
        start = {f"S{d}{a}": SIZES[d] * (0.3, 0.7)[a] for d, a in _PLACES}
        return start | {"S01": start["S01"] - 10, "I01": 10.0}


def town_field(t, y, beta=lambda t: BETA):
    """In NumPy, with the running totals of bites after the compartments."""
    (s, i, r), v = y[:12].reshape(3, 2, 2), y[12:14]
    bites = (np.multiply(beta(t), v) / SIZES)[:, None] * s
    change = np.array([-bites, bites - 0.2 * i, 0.2 * i])
    change[0, :, 0] += 1e-3 * np.array(SIZES)
    for slope, x in zip(change, (s, i, r), strict=True):
        southward = 0.01 * x[0] - 0.03 * x[1]
        slope += np.outer(2e-3 * x[:, 0], [-1, 1]) + np.outer([-1, 1], southward) - 1e-3 * x
    return np.r_[change.ravel(), 0.2 * i.sum(1) - 0.1 * v, bites.ravel()]


class Sis(dj.Model):
    """With `mixing` the identity, each patch is the textbook model: r0 = beta / gamma."""

    strata: ClassVar = {"patch": ["a", "b"]}

    beta: float = dj.parameter(0.4, axes="patch")
    mixing: float = dj.parameter(lambda s: np.eye(len(s["patch"])), axes=("patch", "patch"))
    gamma: float = dj.parameter(0.2)
    N: float = dj.parameter(1000.0, axes="patch")

    compartments = ("S", "I")
    infected = ("I",)
    totals = ("S", "I")
    transmission = "beta"

    def flows(self, y):
        force = self.beta * (self.mixing @ (y.I / self.N))
        return [
            dj.Flow("infection", "S", "I", force * y.S, infection=True),
            dj.Flow("recovery", "I", "S", self.gamma * y.I),
        ]

    def initial_state(self):
        return {"S": self.N - 10, "I": 10}


def logistic(t, beta, gamma=0.2, first=10.0, size=1000.0):
    """The infected of one patch of `Sis`."""
    level = size * (1 - gamma / beta)
    return level / (1 + (level / first - 1) * np.exp(-(beta - gamma) * t))
