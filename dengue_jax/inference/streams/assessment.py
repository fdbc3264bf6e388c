"""How well each stream is reproduced, since a good fit to one can hide a bad fit to another."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc

from dengue_jax.inference.arviz_groups import Seen
from dengue_jax.inference.diagnostics import Agreement, fit_notes, r_squared, residual_notes
from dengue_jax.inference.optimum import AtOptimum
from dengue_jax.inference.problem import DISPERSION
from dengue_jax.inference.shapes import Columns
from dengue_jax.inference.streams.problem import BINOMIAL, StreamProblem, Tie
from dengue_jax.inference.streams.setup import StreamRequest

_RARE = 0.01  # Residuals that chance gives less often than this show a misfit.
_LONG = 8  # Periods, from which a stream is also judged as a series is.
_NOISY = 0.2  # Of a count's mean: extra noise that a few large totals are unlikely to have.


def stream_agreement(
    request: StreamRequest, problem: StreamProblem, at: AtOptimum, columns: Columns
) -> Agreement:
    logs = np.asarray(problem.log_likelihoods(at.values, at.expected))
    table = request.series.table.assign(**columns, log_likelihood=logs)
    streams, misfit, correlated = {}, list(request.remarks), []
    for tie, place in problem.streams():
        one = _of_stream(tie, table[place], at.values.get(f"{DISPERSION}.{tie.name}"))
        streams[tie.name] = one.figures
        misfit += [f"In {tie.name}: {note}" for note in one.misfit]
        correlated += [f"In {tie.name}: {note}" for note in one.correlated]
    return Agreement({"streams": streams}, misfit, correlated)


def _of_stream(
    tie: Tie, table: pd.DataFrame, dispersion: Float[np.ndarray, ""] | None
) -> Agreement:
    seen, likelihood = table.dropna(subset="cases"), tie.observation.objective
    # A survey's numbers of positives mostly tell how many were tested.
    cases, fitted = (seen[n].to_numpy() / seen["tested"].fillna(1.0) for n in ("cases", "fitted"))
    score = r_squared(cases.to_numpy(), fitted.to_numpy()) if np.ptp(cases) else None
    squares, worst = float(np.sum(seen["residual"] ** 2)), seen.loc[seen["residual"].abs().idxmax()]
    long = seen["date"].nunique() >= _LONG
    # A gap between groups, so that no pair of residuals spans two.
    residuals = np.concatenate([np.r_[x, np.nan] for _, x in table.groupby("group")["residual"]])
    correlation, correlated = residual_notes(residuals) if long else (None, [])
    misfit = fit_notes(score) if long and score is not None else []
    where = (
        f"The worst is {worst['group']} from {worst['date']:%Y-%m-%d}, with {worst['cases']:,.0f} "
        f"where the model has {worst['fitted']:,.0f}."
    )
    if chdtrc(len(seen), squares) < _RARE:
        misfit.append(
            f"The model misses by more than {likelihood} noise allows (χ² = {squares:.1f} for "
            f"{len(seen)} numbers). {where} The streams may conflict, or the model be wrong, and "
            "the intervals allow for neither."
        )
    elif not long and dispersion is not None and fitted.min() > dispersion < _NOISY**-2:
        misfit.append(
            f"The counts stray from the model by about {dispersion**-0.5:.0%}, which is taken for "
            f"noise and may be a fault of the model. {where}"
        )
    figures = {
        "likelihood": likelihood,
        "observed": f"those not in {tie.observation.text}"
        if likelihood == BINOMIAL
        else tie.observation.text,
        "rows": len(seen),
        "log_likelihood": float(seen["log_likelihood"].sum()),
        "chi_squared": squares,
        "r_squared": score,
        "residual_autocorrelation": correlation,
    }
    if "predictive_05" in seen:
        inside = seen["cases"].between(seen["predictive_05"], seen["predictive_95"])
        figures["coverage_90"] = float(inside.mean())
    return Agreement(figures, misfit, correlated)


def seen_by_stream(problem: StreamProblem) -> list[Seen]:
    """Each is labelled by its rows of the result's table."""
    rows = np.arange(problem.cases.size)
    places = {tie.name: rows[at][problem.observed[at]] for tie, at in problem.streams()}
    return [Seen(n, at, problem.cases[at], {f"{n}_row": at}) for n, at in places.items()]
