"""A drifting model tied to counts. Series of any length up to its capacity share compiled code."""

from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Scalar
from numpyro.distributions import biject_to

from dengue_jax.inference.drift.dynamics import drifting, infected_people, prevalence_of
from dengue_jax.inference.drift.process import Process
from dengue_jax.inference.priors import normal_form
from dengue_jax.inference.problem import DRIFT, REPORTING, Unknowns
from dengue_jax.inference.shapes import Parameters, PerDraw, Point
from dengue_jax.model.definition import Model, apply_settings
from dengue_jax.model.evaluation import named
from dengue_jax.model.types import Either, Numbers, States
from dengue_jax.model.values import with_values
from dengue_jax.units import days_per

_Each = Float[Either, "*period"]


class Periods(NamedTuple):
    """What is known of each period. Those that are not `real` only fill the capacity."""

    start: _Each
    length: _Each
    cases: _Each  # Zero where not seen.
    shortfall: _Each  # The log of the share of its reports that has come in.
    seen: Bool[Either, "*period"]
    real: Bool[Either, "*period"]
    harmonics: Float[Either, "*period harmonic 2"]
    weekdays: Float[Either, "*period weekday"]
    covariates: Float[Either, "*period covariate"]


class Usual(NamedTuple):
    """The steady course that gives the mean count, at the prior's central reporting fraction."""

    cases: PerDraw  # In one period.
    reporting: PerDraw
    transmission: PerDraw
    state: Float[Either, " compartment"]
    untouched: Float[Either, " compartment"]  # The same, had no one been infected.
    headroom: PerDraw  # By how many times the infected can plausibly exceed their usual number.

    @property
    def highest(self) -> Float[Either, " compartment"]:
        return self.state * self.headroom


def drift_settings(model: Model, values: Parameters, prevalence: PerDraw) -> dict[str, PerDraw]:
    """The parameters that `drifting` adds, but for the factor."""
    weeks = days_per(model.time_unit) / days_per("week")
    return {
        "drift_mixing": values[f"{DRIFT}mixing"],
        "drift_imports": values[f"{DRIFT}seeding"] * prevalence * weeks,
        "drift_prevalence": prevalence,
    }


class DriftProblem(Unknowns):
    """`y0` is the whole start, but for the compartments among the unknowns."""

    periods: Periods
    weeks: PerDraw  # In one period.
    usual: Usual
    level: str = eqx.field(static=True)  # The unknown that sets the mean of transmission.
    held: tuple[str, ...] = eqx.field(static=True)  # Compartments whose start the user gave.

    def log_prior(self, point: Point) -> Scalar:
        total = jnp.zeros(())
        for name, z in self.unbounded(point).items():
            prior = self.priors[name]
            if form := normal_form(prior):
                total -= jnp.sum(((z - form[0]) / form[1]) ** 2) / 2
            else:
                transform = biject_to(prior.support)
                total += jnp.sum(prior.log_prob(transform(z)))
                total += jnp.sum(transform.log_abs_det_jacobian(z, transform(z)))
        return total

    def process(self, values: Parameters) -> Process:
        return Process.of(jnp, values, self.weeks, self.usual.cases)

    def enlargement(self, values: Parameters) -> PerDraw:
        """Infections behind each count, over those of the usual course."""
        return self.usual.reporting / values.get(REPORTING, self.reporting)

    def prevalence(self, values: Parameters) -> PerDraw:
        return prevalence_of(self.model, self.usual.state) * self.enlargement(values)

    def model_and_start(self, values: Parameters) -> tuple[Model, States]:
        model, free = apply_settings(self.model, self.settings(values))
        start = self.y0 | free
        for first, *others in model.totals:
            if first not in (*free, *self.held):
                start[first] -= sum(start[name] - self.y0[name] for name in others)
        states = tuple(jnp.asarray(start[name], float) for name in model.compartments)
        return drifting(model, **drift_settings(model, values, self.prevalence(values))), states

    def straightened(self, x: Point) -> Point:
        """The point at which transmission is `x`'s relative to what sustains the usual counts.

        Immunity, and any free parameter that acts on growth, would otherwise trade off against
        transmission along a thin curve. The shift leaves volumes as they are.
        """
        values = self.values(x)
        model = apply_settings(self.model, self.settings(values))[0]
        model = with_values(model, {str(model.transmission): self.usual.transmission}).at(0.0)
        usual = self.usual
        y = usual.untouched + (usual.state - usual.untouched) * self.enlargement(values)
        # Softened, since the straight line from the usual state can run out of susceptibles.
        growth = jnp.hypot(jnp.maximum(replacement(model, y), 0.0), 0.2)
        shift = -jnp.log(jnp.where(jnp.isfinite(growth), growth, 1.0)) / self.spread[self.level]
        return x + shift * (np.arange(self.size) == self.places[self.level].start)


def replacement(model: Model, y: Float[Either, " compartment"]) -> PerDraw:
    """The people who are infected at the state `y`, for each who stops being so."""
    people, flows = infected_people(model), model.flows(named(model, y))
    gain = sum(f.rate for f in flows if f.target in people and f.source not in people)
    loss = sum(f.rate for f in flows if f.source in people and f.target not in people)
    return jnp.divide(gain, loss)


def log_reporting(xp: ModuleType, values: Parameters, share: Numbers, periods: Periods) -> _Each:
    """The log of the counts for each unit of the observed flows, but for the drift."""
    season = xp.einsum("...hp,...hp->...", periods.harmonics, values[f"{DRIFT}reporting_season"])
    return xp.log(share) + season + _effect(xp, values, "weekdays", periods.weekdays)


def log_weather(xp: ModuleType, values: Parameters, periods: Periods) -> _Each:
    return _effect(xp, values, "covariates", periods.covariates)


def _effect(
    xp: ModuleType, values: Parameters, name: str, terms: Float[Either, "*period term"]
) -> Float[Either, "..."]:
    return xp.einsum("...t,...t->...", terms, values[DRIFT + name]) if terms.size else xp.zeros(())
