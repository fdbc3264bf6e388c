"""How well each stream is reproduced, since a good fit to one can hide a bad fit to another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from dengue_jax.inference.diagnostics import (
    Agreement,
    fit_notes,
    grouped_autocorrelation,
    r_squared,
    residual_notes,
)
from dengue_jax.records import Record
from dengue_jax.statespace.streams.emissions import BINOMIAL, DISPERSION, Stream
from dengue_jax.statespace.types import Parameters

_RARE = 0.01  # Residuals that chance gives less often than this show a misfit.
_LONG = 8  # Periods, from which a stream is also judged as a series is.
_NOISY = 0.2  # Of a count's mean: extra noise that a few large totals are unlikely to have.


def stream_figures(stream: Stream, table: pd.DataFrame) -> Record:
    """`table` has the stream's rows of a result, and their `log_likelihood`."""
    seen, (likelihood, *_) = table.dropna(subset="cases"), stream.observation
    # A survey's numbers of positives mostly tell how many were tested.
    cases, fitted = (
        seen[n].to_numpy() / seen["tested"].fillna(1.0).to_numpy() for n in ("cases", "fitted")
    )
    residuals, groups = table["residual"].to_numpy(), pd.factorize(table["group"])[0]
    is_long = seen["date"].nunique() >= _LONG
    figures = {
        "likelihood": likelihood,
        "observed": "those not in " * (likelihood == BINOMIAL) + stream.observation.text,
        "rows": len(seen),
        "log_likelihood": float(seen["log_likelihood"].sum()),
        "chi_squared": float(np.nansum(residuals**2)),
        "r_squared": r_squared(cases, fitted) if np.ptp(cases) else None,
        "residual_autocorrelation": grouped_autocorrelation(residuals, groups) if is_long else None,
    }
    if "predictive_05" in seen:
        inside = seen["cases"].between(seen["predictive_05"], seen["predictive_95"])
        figures["coverage_90"] = float(inside.mean())
    return figures


def chance_notes(stream: Stream, table: pd.DataFrame, expected: str = "fitted") -> list[str]:
    """If the squared residuals add up to more than χ² allows."""
    seen = table.dropna(subset="cases")
    if chdtrc(len(seen), squares := float(np.sum(seen["residual"] ** 2))) >= _RARE:
        return []
    return [
        f"The model misses by more than {stream.observation.objective} noise allows (χ² = "
        f"{squares:.1f} for {len(seen)} numbers). {_worst(seen, expected)} The streams may "
        "conflict, or the model be wrong, and the intervals allow for neither."
    ]


def stream_agreement(
    streams: Sequence[Stream], table: pd.DataFrame, values: Parameters
) -> Agreement:
    """Of fixed cycles, where `table` has every stream's rows."""
    figures, misfit, correlated = {}, [], []
    for stream in streams:
        part = table[table["stream"] == stream.name]
        figures[stream.name] = own = stream_figures(stream, part)
        seen, dispersion = part.dropna(subset="cases"), values.get(DISPERSION + stream.suffix)
        is_long, notes = own["residual_autocorrelation"] is not None, chance_notes(stream, part)
        if (
            not (notes or is_long or dispersion is None)
            and seen["fitted"].min() > dispersion < _NOISY**-2
        ):
            notes.append(
                f"The counts stray from the model by about {dispersion**-0.5:.0%}, which is taken "
                f"for noise and may be a fault of the model. {_worst(seen, 'fitted')}"
            )
        if is_long:
            notes = [*([] if own["r_squared"] is None else fit_notes(own["r_squared"])), *notes]
            lasting = residual_notes(own["residual_autocorrelation"], len(seen))
            correlated += [f"In {stream.name}: {note}" for note in lasting]
        misfit += [f"In {stream.name}: {note}" for note in notes]
    return Agreement({"streams": figures}, misfit, correlated)


def _worst(seen: pd.DataFrame, expected: str) -> str:
    worst = seen.loc[seen["residual"].abs().idxmax()]
    return (
        f"The worst is {worst['group']} from {worst['date']:%Y-%m-%d}, with {worst['cases']:,.0f} "
        f"where the model has {worst[expected]:,.0f}."
    )
