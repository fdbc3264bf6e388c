"""What is inferred, and how a flat point stands for it.

These are pytrees, so that problems of the same shape share their compiled code.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions import biject_to

from dengue_jax.model.definition import Model
from dengue_jax.model.named_numbers import parameter_of
from dengue_jax.model.types import Either, Numbers, Scalar, Values
from dengue_jax.statespace.packed_priors import PackedPriors
from dengue_jax.statespace.pointwise import pointwise
from dengue_jax.statespace.priors import normal_form
from dengue_jax.statespace.streams.emissions import DISPERSION, REPORTING, Stream
from dengue_jax.statespace.types import OneOrMore, Parameters, Point

DRIFT = "drift."  # Begins the name of each unknown of the drift.


def of_the_model(name: str) -> bool:
    """Whether an unknown belongs to the equations, and not to the counts or the drift."""
    return parameter_of(name) not in (REPORTING, DISPERSION) and not name.startswith(DRIFT)


class Season(NamedTuple):
    """A parameter fitted as a Sinusoid that cannot leave its range, from `low` to `high`.

    If it is by stratum, each of the `labels` has its own mean, and they share the swings.
    """

    name: str
    low: float
    high: float
    labels: tuple[str, ...] = ()

    @property
    def means(self) -> list[str]:
        return [f"{self.name}.mean[{label}]" for label in self.labels] or [f"{self.name}.mean"]

    def settings(self, values: Parameters, middle: Scalar) -> dict[str, Values]:
        if not self.labels:
            return self._wave(values[f"{self.name}.mean"], values, middle)
        means = jnp.stack([values[name] for name in self.means])
        waves = jax.vmap(lambda mean: self._wave(mean, values, middle))(means)
        return {
            f"{part}[{harmonic},{label}]": value
            for part in (f"{self.name}.cos", f"{self.name}.sin")
            for label, row in zip(self.labels, waves[part], strict=True)
            for harmonic, value in enumerate(row)
        }

    def _wave(
        self, mean: Float[Either, ""], values: Parameters, middle: Scalar
    ) -> dict[str, Values]:
        swing, frequency = values[f"{self.name}.swing"], values[f"{self.name}.frequency"]
        room = mean - self.low if np.isfinite(self.low) else 1.0
        if np.isfinite(self.high):
            room *= (self.high - mean) / (self.high - self.low if np.isfinite(self.low) else 1.0)
        # The amplitudes then sum to less than the room, by the Cauchy–Schwarz inequality.
        even, odd = swing.T * room / jnp.sqrt(1 + len(swing) * jnp.sum(swing**2))
        # Phases are measured from the middle of the series, where they do not trade off against
        # the frequencies.
        angle = 2 * np.pi * frequency * middle
        return {
            f"{self.name}.mean": mean,
            f"{self.name}.cos": even * jnp.cos(angle) - odd * jnp.sin(angle),
            f"{self.name}.sin": even * jnp.sin(angle) + odd * jnp.cos(angle),
            f"{self.name}.frequency": frequency,
        }


class Unknowns(eqx.Module):
    """The unknowns are the keys of `priors`. A point is a flat vector of them, each freed of its
    bounds and standardised by `centre` and `spread`, so that a default prior is Normal(0, 1).

    `ratios` ties numbers of the model to an unknown: each is that multiple of it.
    """

    model: Model
    y0: dict[str, Numbers]
    streams: tuple[Stream, ...]
    priors: PackedPriors
    centre: dict[str, Float[np.ndarray, "..."]]
    spread: dict[str, Float[np.ndarray, "..."]]
    ratios: dict[str, dict[str, Scalar]]
    middle: Scalar
    seasons: tuple[Season, ...] = eqx.field(static=True)

    @property
    def places(self) -> dict[str, slice]:
        """Where each unknown lies in a point."""
        names = sorted(self.priors)
        ends = np.cumsum([np.size(self.centre[name]) for name in names]).tolist()
        return dict(zip(names, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        return sum(np.size(centre) for centre in self.centre.values())

    def unbounded(self, point: Point) -> dict[str, Values]:
        """The unknowns on the scale on which numpyro samples them."""
        return {
            name: self.centre[name]
            + self.spread[name] * point[at].reshape(np.shape(self.centre[name]))
            for name, at in self.places.items()
        }

    def values(self, point: Point) -> dict[str, Values]:
        return {n: biject_to(self.priors[n].support)(z) for n, z in self.unbounded(point).items()}

    def log_prior(self, point: Point) -> Float[Array, ""]:
        """The prior's log density of a point, up to a constant."""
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

    def settings(self, values: Parameters) -> dict[str, Values]:
        """The model's own numbers and initial states that the unknowns stand for."""
        values = dict(values)
        for unknown, tied in self.ratios.items():
            values |= {name: ratio * values[unknown] for name, ratio in tied.items()}
        settings = self.without_hidden(values)
        for season in self.seasons:
            settings |= season.settings(values, self.middle)
        return settings

    def sample_unknowns(self) -> Parameters:
        """As numpyro's sites, with the settings that they stand for."""
        values = {n: jnp.asarray(numpyro.sample(n, self.priors[n])) for n in sorted(self.priors)}
        for name, value in self.settings(values).items():
            if name not in values:
                numpyro.deterministic(name, value)
        return values

    def without_hidden(self, values: Parameters) -> dict[str, Values]:
        """Leaves out the unknowns that the model itself does not know."""
        swings = {f"{season.name}.swing" for season in self.seasons}
        return {n: value for n, value in values.items() if of_the_model(n) and n not in swings}


def _estimates(point: Point, problem: Unknowns) -> Parameters:
    """The unknowns, and the settings that they stand for."""
    values = problem.values(point)
    return values | problem.settings(values)


estimates: Callable[[OneOrMore, Unknowns], dict[str, Float[np.ndarray, "..."]]] = pointwise(
    _estimates
)
