"""The state-space model. `StateSpaceModel.step` is the only statement of its dynamics.

The filter linearises it. The smoother, forecasts, scenarios and `numpyro_model` run it.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, ScalarLike

from dengue_jax.model.cells import among, joined, parted, state_shapes
from dengue_jax.model.definition import Model
from dengue_jax.model.types import Either, Values
from dengue_jax.statespace import dynamics
from dengue_jax.statespace.effects import Drifts, Noise, OrnsteinUhlenbeck, Volatility
from dengue_jax.statespace.streams.emissions import LEAST_EXPECTED, CountStream, Stream
from dengue_jax.statespace.timeline import Period
from dengue_jax.statespace.types import ByGroup, ByPlace, Cells, Parameters, PerDraw
from dengue_jax.statespace.unknowns import DRIFT


class Layout(eqx.Module):
    """How the places along `axis` and the lead stream's groups stand to each other.

    Row p of `weights` adds up to 1, and averages over the groups whose cases are in place p.
    """

    weeks: PerDraw  # In one period.
    usual_cases: Float[np.ndarray, " group"]
    weights: Float[np.ndarray, "place group"]
    axis: str | None = eqx.field(static=True)


class State(NamedTuple):
    """`log_totals` are the expected counts so far, of each stream whose rows span other dates."""

    cells: Cells
    drifts: Drifts
    log_totals: tuple[ByGroup, ...]


class Advanced(NamedTuple):
    """The model's cells after a period, and the log or logit of what each stream measured."""

    cells: Cells
    readings: tuple[ByGroup, ...]
    factor: ByPlace  # That of transmission.


class Emission(NamedTuple):
    """`predictors` has each stream's log expected count, or its logit of testing positive."""

    predictors: tuple[ByGroup, ...]
    factor: ByPlace
    reporting: ByGroup  # The lead stream's drift during the period.


# From the cells and the deviation of log transmission.
Advance: TypeAlias = Callable[[Cells, ByPlace], Advanced]


class StateSpaceModel:
    """A model with its effects and streams, at one value of the unknowns.

    `model` already has those values, `prevalence` is the usual one by stratum, and a period takes
    `steps` steps of the solver.
    """

    def __init__(
        self,
        model: Model,
        streams: Sequence[Stream],
        layout: Layout,
        values: Parameters,
        prevalence: Values,
        steps: ScalarLike,
    ) -> None:
        added = dynamics.drift_settings(model, values, prevalence)
        self.model = dynamics.drifting(model, layout.axis, **added)
        self.streams, self.layout, self.values, self.steps = streams, layout, values, steps
        self.prevalence, self._floor = prevalence, dynamics.FLOOR * jnp.sum(prevalence)
        self.process = OrnsteinUhlenbeck.of(jnp, values, layout.weeks)
        self.volatility = Volatility.of(values, layout.weeks, layout.usual_cases)

    def noise(self, stream: CountStream) -> Noise:
        return Noise.of(self.values, stream.dispersion(self.values))

    def initial(self, y: Sequence[Values], period: Period) -> State:
        """With the compartments `y`, and no drift."""
        places, groups = self.layout.weights.shape
        others = sum(isinstance(stream, CountStream) for stream in self.streams[1:])
        drifts = Drifts(jnp.zeros(places), jnp.zeros(places), jnp.zeros(groups + others))
        spanning = [x.cases.shape[-1] for x in period.data if x.shares is not None]
        totals = tuple(jnp.full(size, np.log(LEAST_EXPECTED)) for size in spanning)
        return State(self._encoded(y), drifts, totals)

    def step(
        self,
        state: State,
        normal: Drifts,
        volatility: ByGroup,
        period: Period,
        advance: Advance | None = None,
    ) -> tuple[State, Emission]:
        """Cross one period, given standard `normal` shocks.

        The drifts x take their shocks w, of which the share `delay` acts only afterwards:

            x' = ρ x + w,    x* = x' − delay · w.

        The model is solved over the period with transmission multiplied by
        factor(fast* + slow* + covariates). A stream of counts then expects

            measured × reporting × exp(reporting season + weekday + its drift in x*).

        An `advance` takes the place of the solve: the filter passes its linearisation.
        """
        process, weights = self.process, self.layout.weights
        shocks = process.shocks(normal, weights @ volatility, volatility, period.is_first)
        each = zip(process.persistence, state.drifts, shocks, strict=True)
        after = Drifts(*(rho * x + w for rho, x, w in each))
        delay = process.delay * (1 - period.is_first)
        during = Drifts(*(x - delay * w for x, w in zip(after, shocks, strict=True)))

        deviation = during.fast + during.slow + self._covariate_effect(period)
        if advance is None:
            moved = self.advance(state.cells, process.factor(deviation), period)
        else:
            moved = advance(state.cells, deviation)

        lead = during.reporting[: len(volatility)]
        drifts = iter([lead, *during.reporting[len(volatility) :]])
        so_far, predictors, totals = iter(state.log_totals), [], []
        for stream, reading, datum in zip(self.streams, moved.readings, period.data, strict=True):
            if isinstance(stream, CountStream):
                reading += log_reporting(jnp, self.values, stream, period) + next(drifts)
                if (shares := datum.shares) is not None:
                    total, new = jnp.exp(next(so_far)), jnp.exp(reading)
                    reading = jnp.log(total + shares.closing * new)
                    totals.append(
                        jnp.log(shares.kept * total + shares.opening * new + LEAST_EXPECTED)
                    )
                reading += jnp.log(datum.exposure)
            predictors.append(reading)
        emission = Emission(tuple(predictors), moved.factor, lead)
        return State(moved.cells, after, tuple(totals)), emission

    def expected_deviation(self, state: State, period: Period) -> ByPlace:
        """That of log transmission in the coming period, if no shock comes."""
        rho, drifts = self.process.persistence, state.drifts
        return rho.fast * drifts.fast + rho.slow * drifts.slow + self._covariate_effect(period)

    def advance(self, cells: Cells, factor: ByPlace, period: Period) -> Advanced:
        """Solve the model over a period, with transmission multiplied by `factor`."""
        pairs = zip(self.model.compartments, parted(cells, state_shapes(self.model)), strict=True)
        y = [jnp.exp(x) if n in self.model.infected else jnp.maximum(x, 0.0) for n, x in pairs]
        moved, measured = dynamics.advance(
            self.model, self.streams, y, factor, period.start, period.length, self.steps
        )
        # A group may have no cases at all, as the newborn have no second infections.
        floor = dynamics.FLOOR * self._floor
        readings = tuple(
            jnp.log(x + floor) if isinstance(stream, CountStream) else jnp.log(x / (1 - x))
            for stream, x in zip(self.streams, measured, strict=True)
        )
        return Advanced(self._encoded(moved), readings, factor)

    def _encoded(self, y: Sequence[Values]) -> Cells:
        pairs = zip(self.model.compartments, y, strict=True)
        return joined(
            [jnp.log(x + self._floor) if n in self.model.infected else x for n, x in pairs]
        )

    def _covariate_effect(self, period: Period) -> ByPlace | float:
        if not period.covariates.size:
            return 0.0
        return self.layout.weights @ (period.covariates @ self.values[f"{DRIFT}covariates"])


def log_reporting(
    xp: ModuleType, values: Parameters, stream: CountStream, period: Period
) -> Float[Either, "..."]:
    """The log of the counts for each unit of what is measured, but for the drift."""
    season = xp.einsum("...hp,...hp->...", period.harmonics, values[f"{DRIFT}reporting_season"])
    if period.weekdays.size:
        season = season + xp.einsum("...d,...d->...", period.weekdays, values[f"{DRIFT}weekdays"])
    return xp.log(stream.share(values)) + season


def decoded(model: Model, cells: Float[np.ndarray, "... state"]) -> Float[np.ndarray, "... cell"]:
    """The sizes of the cells of a `State`, or of one that is flattened."""
    logged = among(model, model.infected)
    x = cells[..., : logged.size]
    return np.where(logged, np.exp(np.where(logged, x, 0.0)), np.maximum(x, 0.0))
