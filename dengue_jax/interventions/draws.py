"""From a fit or a posterior to the runs that stand for it, and the reports that they imply."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import numpy as np
from jaxtyping import Float, Int

from dengue_jax.interventions.drift import PATH, Drift
from dengue_jax.model.types import Either

if TYPE_CHECKING:
    from dengue_jax.inference.results import Fit, Posterior

Calibrated: TypeAlias = "Fit | Posterior"
Chosen: TypeAlias = Int[np.ndarray, " draw"]


class Reporting(NamedTuple):
    """Reports for each unit of the `observed` flows, or of person-time in those compartments.

    `rates` change at `times`, on the model's clock.
    """

    observed: tuple[str, ...]
    rates: Float[np.ndarray, "draw period"]
    times: Float[np.ndarray, " change"]

    def so_far(
        self, counted: Float[Either, "draw interval"], ts: Float[np.ndarray, " time"]
    ) -> Float[np.ndarray, "draw time"]:
        rates = self.rates[:, np.searchsorted(self.times, (ts[1:] + ts[:-1]) / 2)]
        return np.pad(np.cumsum(rates * counted, axis=1), [(0, 0), (1, 0)])


class Drawn(NamedTuple):
    """`settings` hold the start at `since`, on the model's clock. A fit has none."""

    settings: dict[str, Float[np.ndarray, " draw"]]
    since: float = 0.0
    drift: Drift | None = None
    reporting: Reporting | None = None


def drifts(source: Calibrated) -> TypeGuard["Posterior"]:
    """A fit never does."""
    return getattr(source, "drifts", False)


def count_draws(source: Calibrated) -> int:
    samples = getattr(source, "samples", None)
    return 0 if samples is None else samples.sizes["chain"] * samples.sizes["draw"]


def choose(among: int | Chosen, most: int, seed: int) -> Chosen:
    """Up to `most` draws, as `Posterior.settings` chooses them."""
    size = min(most, among if isinstance(among, int) else among.size)
    return np.sort(np.random.default_rng(seed).choice(among, size, replace=False))


def draw(source: Calibrated, chosen: Chosen, start: float, until: float, seed: int) -> Drawn:
    """The `chosen` draws, for runs from `start` to `until` on the model's clock."""
    observed = tuple(source.provenance.options.get("observe", ()))
    if drifts(source):
        return _drifting(source, chosen, start, until, seed, observed)
    every = source.settings() if chosen.size else {}  # type: ignore[union-attr]
    settings = {name: values[chosen] for name, values in every.items()}
    if not observed:
        return Drawn(settings)
    rates = _reported_shares(source, chosen)
    if not settings:  # One run then stands for every draw.
        rates = rates.mean(keepdims=True)
    if source.model.proportions:
        rates = rates * source.series.population
    if observed[0] in source.model.compartments:  # Those present are counted once a period.
        rates = rates / np.diff(source.series.edges(source.model.time_unit)).mean()
    return Drawn(settings, reporting=Reporting(observed, rates[:, None], np.empty(0)))


def _reported_shares(source: Calibrated, chosen: Chosen) -> Float[np.ndarray, " draw_or_one"]:
    from dengue_jax.statespace.streams.emissions import (
        REPORTING,  # Slow to import, and often not needed.
    )

    if REPORTING not in source.provenance.options["free"]:
        return np.array([source.provenance.options["reporting"] or 1.0])
    if chosen.size:
        return source.samples[REPORTING].to_numpy().ravel()[chosen]  # type: ignore[union-attr]
    return np.array([source.summary()["estimates"][REPORTING]])


def _drifting(
    posterior: "Posterior",
    chosen: Chosen,
    start: float,
    until: float,
    seed: int,
    observed: tuple[str, ...],
) -> Drawn:
    from dengue_jax.inference.drift.stored import realise

    real = realise(posterior, chosen, start, until, seed)
    settings = {name: np.asarray(values) for name, values in real.settings.items()}
    added = real.model.parameter_info().keys() - posterior.model.parameter_info().keys()
    numbers = {name: settings.pop(name) for name in sorted(added & settings.keys())}
    times = np.asarray(real.edges[1:-1])
    return Drawn(
        settings | {PATH: np.arange(float(chosen.size))},
        float(real.since),
        Drift(real.model, np.asarray(real.factor), numbers, tuple(times.tolist())),
        Reporting(observed, np.asarray(real.reporting), times) if observed else None,
    )
