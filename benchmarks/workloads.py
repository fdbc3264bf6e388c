"""The three problems, with their equations written by hand for the peers.

Each has 14 inputs: a seasonal transmission rate (a mean, then the cos, sin and frequency of three
harmonics), two other parameters and two initial values. The equations are plain arithmetic on
scalars, so the same text serves SciPy, CasADi, Numba, diffrax and Stan.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from scipy.integrate import odeint

import dengue_jax as dj
from dengue_jax.models.registry import find_model
from dengue_jax.solve.accuracy import relative_error

_Vector = TypeVar("_Vector")  # Of NumPy, JAX or CasADi.


def _ignorance(y: Any, beta: Any, alpha: Any, kappa: Any) -> tuple[Any, ...]:
    I, R = y
    q, mu = 1 + alpha * I, 1 / (70 * 52)
    infection = 5e6 * beta * q * (1e7 - I - R) * (q * I) / (q * I + kappa)
    return infection - (1 / 4 + mu) * I, I * (1 / 4) - (1 / 36 + mu) * R


def _hospital(y: Any, beta: Any, u1: Any, u2: Any) -> tuple[Any, ...]:
    S, A, E, I, H, R = y
    N, mu = 10_560_000, 1 / (71.35 * 365)
    force = beta * (I + H) / (I + H + 2 / 21**2 * N)
    unaware, aware, campaign = force * S, 1.17e-6 * force * A, u1 * S - 0.004 * A
    discharge = (0.234 - (0.234 - 1 / 14) * H / (9382 + H)) * H
    return (
        mu * N - campaign - unaware - mu * S + R * (1 / 36),
        campaign - aware - mu * A,
        unaware + aware - (1 / 8 + mu) * E,
        (1 - 0.169) / 8 * E - (1 / 14 + mu + u2) * I,
        0.169 / 8 * E + u2 * I - discharge - mu * H,
        I * (1 / 14) + discharge - (1 / 36 + mu) * R,
    )


def _control(y: Any, beta: Any, u1: Any, u4: Any) -> tuple[Any, ...]:
    S, V, I, R, A, U, W = y
    N, mu, eta = 1000, 1 / (65 * 365), 0.25 / 21
    force, bitten, death = beta * (1 / N) * W, 0.1 / N * I * U, 1 / 30 + u4
    return (
        mu * N - (force + u1 + mu) * S + R * (1 / 30) + V * (1 / 60),
        u1 * S - (0.1 * force + mu + 1 / 60) * V,
        force * (S + 0.1 * V) - (1 / 14 + mu) * I,
        I * (1 / 14) - (mu + 1 / 30) * R,
        300 * (1 - A * (0.5 / N)) * (U + W) - (eta + 0.75 / 21) * A,
        eta * A - bitten - death * U,
        bitten - death * W,
    )


def transmission(t: float, x: Sequence[float]) -> float:
    beta, count = x[0], (len(x) - 5) // 3
    for i in range(1, count + 1):
        angle = math.tau * x[i + 2 * count] * t
        beta += x[i] * math.cos(angle) + x[i + count] * math.sin(angle)
    return beta


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    equations: Callable[..., tuple[Any, ...]]
    horizon: int
    wave: Sequence[float]
    parameters: dict[str, float]
    start: dict[str, float]
    varied_start: tuple[str, str]
    observed: str
    stiff: bool = False

    @property
    def ts(self) -> np.ndarray:
        return np.arange(self.horizon + 1.0)

    @property
    def inputs(self) -> np.ndarray:
        initial = [self.start[name] for name in self.varied_start]
        return np.array([*self.wave, *self.parameters.values(), *initial])

    @property
    def index(self) -> int:
        return list(self.start).index(self.observed)

    @property
    def harmonics(self) -> int:
        return len(self.wave) // 3

    def wave_of(self, x: _Vector) -> tuple[_Vector, ...]:
        """The mean, and the cos, sin and frequency of each harmonic."""
        count = self.harmonics
        return x[0], *(x[1 + k * count : 1 + (k + 1) * count] for k in range(3))

    def y0(self, x: Any) -> list[Any]:
        return list(
            (self.start | dict(zip(self.varied_start, (x[-2], x[-1]), strict=True))).values()
        )

    def rates(self, t: float, y: np.ndarray, x: list[float]) -> tuple[float, ...]:
        """For SciPy, on Python floats, which are several times quicker here than NumPy's."""
        return self.equations(y.tolist(), transmission(t, x), x[-4], x[-3])

    def lsoda(
        self, rates: Callable, x: np.ndarray, argument: Sequence[float], tolerance: float
    ) -> np.ndarray:
        """The observed compartment at every time, by `rates(t, y, argument)`."""
        options = {"tfirst": True, "rtol": tolerance, "atol": tolerance, "mxstep": 1_000}
        return odeint(rates, self.y0(x), self.ts, (argument,), **options)[:, self.index]

    def by_odeint(self, x: np.ndarray, tolerance: float) -> np.ndarray:
        return self.lsoda(self.rates, x, x.tolist(), tolerance)

    @functools.cached_property
    def reference(self) -> np.ndarray:
        return self.by_odeint(self.inputs, 1e-13)

    def comparable(self, value: float, slopes: np.ndarray) -> np.ndarray:
        """Inputs span fifteen orders of magnitude, so slopes are compared for a share of each."""
        return np.append(value, slopes * np.where(self.inputs == 0, self.inputs[0], self.inputs))

    def error(self, observed: Any) -> float:
        return float(relative_error(observed, self.reference))

    @functools.cached_property
    def model(self) -> dj.Model:
        model, x = find_model(self.name), self.inputs
        wave = dj.Sinusoid(*self.wave_of(x))
        return model.replace({str(model.transmission): wave, **self.parameters})

    @property
    def input_names(self) -> list[str]:
        parts = [f"{part}[{i}]" for part in ("cos", "sin", "frequency") for i in range(3)]
        wave = [f"{self.model.transmission}.{part}" for part in ("mean", *parts)]
        return [*wave, *self.parameters, *self.varied_start]

    def simulate(self, x: Any, **options: Any) -> Any:
        """The observed compartment, through the public interface."""
        changes = dict(zip(self.parameters, (x[-4], x[-3]), strict=True))
        changes[str(self.model.transmission)] = dj.Sinusoid(*self.wave_of(x))
        return dj.simulate(self.model.replace(changes), self.ts, self.y0(x), **options)[
            self.observed
        ]

    @property
    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Ranges 1% wide, with transmission 2% lower so that no run of `ignorance` explodes."""
        centre = self.inputs * np.r_[0.98, np.ones(13)]
        return 0.995 * centre, 1.005 * centre

    def runs(self, count: int) -> np.ndarray:
        return np.random.default_rng(0).uniform(*self.ranges, (count, self.inputs.size))


def counting_infections(work: Workload) -> Workload:
    """`ignorance`, observing a further state that sums its infections."""

    def equations(y: Sequence[_Vector], *rest: _Vector) -> tuple[_Vector, ...]:
        change = work.equations(y[:2], *rest)
        return *change, change[0] + (1 / 4 + 1 / (70 * 52)) * y[0]

    start = work.start | {"infections": 0.0}
    return dataclasses.replace(work, equations=equations, start=start, observed="infections")


def value_and_gradient(
    work: Workload, observed: Callable[[jax.Array], jax.Array]
) -> Callable[[], tuple[np.ndarray, ...]]:
    """Of the mean square of what is observed, at the workload's inputs."""
    compiled = jax.jit(jax.value_and_grad(lambda x: (observed(x) ** 2).mean()))
    x = jax.device_put(work.inputs)
    return lambda: tuple(map(np.asarray, compiled(x)))


def _yearly(mean: float) -> list[float]:
    amplitudes = (1, 0.15, 0.05, 0.02, 0.05, 0.03, 0.01)
    return [*(mean * share for share in amplitudes), 1 / 365, 2 / 365, 3 / 365]


WORKLOADS = {
    "ignorance": Workload(
        "ignorance",
        _ignorance,
        734,
        (1.3965e-8, 1.9395e-9, 0, 0, 0, 6.1745e-14, 1.4867e-9, 0.019, 0.0104, 0.0059),
        {"alpha": 5.1021e-5, "kappa_v": 2.8192e6},
        {"I": 50.0, "R": 109.64},
        ("I", "R"),
        "I",
    ),
    "hospital": Workload(
        "hospital",
        _hospital,
        365,
        _yearly(0.004),
        {"u1": 0.028, "u2": 0.055},
        {"S": 6408450.0, "A": 273229.0, "E": 25.0, "I": 0.0, "H": 7.0, "R": 3878289.0},
        ("E", "H"),
        "H",
    ),
    "control": Workload(
        "control",
        _control,
        365,
        _yearly(0.1),
        {"u1": 0.01, "u4": 0.005},
        {"S_h": 980.0, "V_h": 0.0, "I_h": 20.0, "R_h": 0.0, "A_v": 2e3, "S_v": 980.0, "I_v": 20.0},
        ("I_h", "I_v"),
        "I_h",
        stiff=True,
    ),
}
