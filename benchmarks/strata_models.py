"""A host–vector model of many districts, in dengue-jax and as its best user would write it in JAX.

The districts are synthetic. People are bitten where they spend their time, mostly at home.
"""

import dataclasses
import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

import dengue_jax as dj

DAYS = np.arange(366.0)
_SIGMA_H, _SIGMA_V, _GAMMA, _MU_H, _MU_V = 1 / 6, 1 / 10, 1 / 5, 1 / 25550, 1 / 14
_UPTAKE, _MOSQUITOES, _SEEDS = 0.15, 2.0, 10.0

ByDistrict = Float[Array, " district"]
Cases = Float[Array, "day district"]


class Districts(dj.Model):
    strata = {"district": ["north", "south"]}  # noqa: RUF012

    beta: ByDistrict = dj.parameter(0.2, axes="district")
    N: ByDistrict = dj.parameter(1e5, axes="district")
    mixing: Float[Array, "district district"] = dj.parameter(0.5, axes=("district", "district"))
    sigma_h: float = dj.parameter(_SIGMA_H)
    sigma_v: float = dj.parameter(_SIGMA_V)
    gamma: float = dj.parameter(_GAMMA)
    mu_h: float = dj.parameter(_MU_H)
    mu_v: float = dj.parameter(_MU_V)

    compartments = ("S", "E", "I", "R", "S_v", "E_v", "I_v")
    infected = ("E", "I", "E_v", "I_v")
    mosquitoes = ("S_v", "E_v", "I_v")

    def flows(self, y: dj.State) -> list[dj.Flow]:
        force = self.mixing @ (self.beta * y.I_v / self.N)
        uptake = _UPTAKE * (y.I @ self.mixing) / self.N
        return [
            dj.Flow("birth", None, "S", self.mu_h * self.N),
            dj.Flow("infection", "S", "E", force * y.S, infection=True),
            dj.Flow("onset", "E", "I", self.sigma_h * y.E),
            dj.Flow("recovery", "I", "R", self.gamma * y.I),
            *(dj.Flow("death", c, None, self.mu_h * getattr(y, c)) for c in "SEIR"),
            dj.Flow("emergence", None, "S_v", self.mu_v * _MOSQUITOES * self.N),
            dj.Flow("uptake", "S_v", "E_v", uptake * y.S_v, infection=True),
            dj.Flow("onset_v", "E_v", "I_v", self.sigma_v * y.E_v),
            *(dj.Flow("death_v", c, None, self.mu_v * getattr(y, c)) for c in self.mosquitoes),
        ]

    def initial_state(self) -> dict[str, ByDistrict]:
        return {"S": self.N - _SEEDS, "I": _SEEDS, "S_v": _MOSQUITOES * self.N}


@dataclasses.dataclass(frozen=True)
class City:
    """Every method gives each day's new infections in each district, as a function of `beta`."""

    beta: np.ndarray
    people: np.ndarray
    mixing: np.ndarray

    @staticmethod
    def of(districts: int) -> "City":
        generator = np.random.default_rng(0)
        visits = generator.dirichlet(np.ones(districts), districts)
        beta, people = generator.uniform([0.1, 1e5], [0.25, 4e5], (districts, 2)).T
        return City(beta, people, 0.8 * np.eye(districts) + 0.2 * visits)

    @functools.cached_property
    def model(self) -> Districts:
        strata = {"district": range(self.beta.size)}
        return Districts(strata=strata, beta=self.beta, N=self.people, mixing=self.mixing)

    def ours(self, beta: ByDistrict, **options: float) -> Cases:
        return dj.simulate(self.model.replace(beta=beta), DAYS, **options).incidence()

    def _start(self) -> list[np.ndarray]:
        none = np.zeros(self.beta.size)
        people = [self.people - _SEEDS, none, none + _SEEDS, none]
        return [*people, _MOSQUITOES * self.people, none, none, none]

    def _field(self, y: list[ByDistrict], beta: ByDistrict) -> list[ByDistrict]:
        """The last entry counts infections."""
        S, E, I, R, S_v, E_v, I_v, _ = y
        bitten = (self.mixing @ (beta * I_v / self.people)) * S
        fed = (I @ self.mixing) * (_UPTAKE / self.people) * S_v
        return [
            _MU_H * (self.people - S) - bitten,
            bitten - (_SIGMA_H + _MU_H) * E,
            _SIGMA_H * E - (_GAMMA + _MU_H) * I,
            _GAMMA * I - _MU_H * R,
            _MU_V * (_MOSQUITOES * self.people - S_v) - fed,
            fed - (_SIGMA_V + _MU_V) * E_v,
            _SIGMA_V * E_v - _MU_V * I_v,
            bitten,
        ]

    def by_scan(self, beta: ByDistrict, stacked: bool, checkpoint: bool = False) -> Cases:
        """Runge–Kutta steps of a day, on one array or on one for each compartment."""
        pack = jnp.stack if stacked else list

        def field(y: list[ByDistrict]) -> list[ByDistrict]:
            return pack(self._field(y, beta))

        def moved(y: list[ByDistrict], by: float, k: list[ByDistrict]) -> list[ByDistrict]:
            return jax.tree.map(lambda a, b: a + by * b, y, k)

        def day(y: list[ByDistrict], _: None) -> tuple[list[ByDistrict], ByDistrict]:
            k1 = field(y)
            k2 = field(moved(y, 0.5, k1))
            k3 = field(moved(y, 0.5, k2))
            k4 = field(moved(y, 1.0, k3))
            change = jax.tree.map(lambda a, b, c, d: (a + 2 * (b + c) + d) / 6, k1, k2, k3, k4)
            return moved(y, 1.0, change), change[-1]

        body = jax.checkpoint(day, prevent_cse=False) if checkpoint else day
        return jax.lax.scan(body, pack(self._start()), length=DAYS.size - 1)[1]

    def by_diffrax(self, beta: ByDistrict, rtol: float) -> Cases:
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, beta: jnp.stack(self._field(y, beta))),
            diffrax.Tsit5(),
            DAYS[0],
            DAYS[-1],
            0.1,
            jnp.stack(self._start()),
            beta,
            saveat=diffrax.SaveAt(ts=DAYS, fn=lambda t, y, beta: y[-1]),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol),
            throw=False,
        )
        return jnp.diff(solution.ys, axis=0)

    @functools.cached_property
    def exact(self) -> np.ndarray:
        def field(t: float, y: np.ndarray) -> np.ndarray:
            return np.concatenate(self._field(y.reshape(8, -1), self.beta))

        start, span = np.concatenate(self._start()), DAYS[[0, -1]]
        solved = solve_ivp(field, span, start, "DOP853", DAYS, rtol=1e-13, atol=1e-12)
        return np.diff(solved.y[-self.beta.size :].T, axis=0)

    def error(self, cases: Cases) -> float:
        return float(np.max(np.abs(cases - self.exact)) / self.exact.max())

    @property
    def r0(self) -> float:
        """The square root of the leading eigenvalue from person to mosquito to person."""
        days_ill = _SIGMA_H / (_SIGMA_H + _MU_H) / (_GAMMA + _MU_H)
        days_biting = _SIGMA_V / (_SIGMA_V + _MU_V) / _MU_V
        to_people = self.people[:, None] * self.mixing * self.beta / self.people * days_biting
        to_mosquitoes = _UPTAKE * _MOSQUITOES * self.mixing.T * days_ill
        return float(np.sqrt(np.abs(np.linalg.eigvals(to_people @ to_mosquitoes)).max()))
