"""A backtest's forecasts and scores, and who wins."""

import dataclasses

import numpy as np
import pandas as pd

from dengue_jax.data.series import CaseSeries
from dengue_jax.errors import unknown_name
from dengue_jax.forecasting.hub import OURS
from dengue_jax.notebook import Row, html_table, of_places
from dengue_jax.records import Record
from dengue_jax.storage.results import Provenance

LOSSES = ("wis", "wis_log", "log_score", "absolute_error")
COVERAGES = ("coverage_50", "coverage_90")
LABELS = {
    OURS: "Our forecast",
    "last_value": "Last value",
    "seasonal_average": "Seasonal average",
    "extrapolation": "Extrapolation",
    "sarimax": "SARIMAX",
    "model_alone": "Its model alone",
    "regression_alone": "Its regression alone",
}
_RELATIVE = ("wis", "wis_log", "absolute_error")
_PERFECT = 0.01  # Any lower mean score counts as this, so that runs of zeros decide no ratio.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Past forecasts and their scores, as `dj.backtest` and `dj.backtest_many` return them.

    With many places, the tables have a `location` column.

    Attributes:
        series: The counts that were forecast; of many places, their sum.
        forecasts: Every method's quantiles at every origin, in the columns of forecasting hubs.
        scores: One row for each method, origin and horizon whose target has a count.
        provenance: The model, the options, the seed and a hash of the counts.
        failures: Why each place that was left out could not be scored.
    """

    series: CaseSeries
    forecasts: pd.DataFrame
    scores: pd.DataFrame
    provenance: Provenance
    failures: dict[str, str] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        origins = self.forecasts["origin_date"].nunique()
        return f"Backtest({self.series.name!r}, {origins} origins, won by {self.winner})"

    def _repr_html_(self) -> str:
        summary = self.summary()
        rows: list[Row] = [
            {
                "method": LABELS[name],
                "ratio on counts": summary["wis_ratio"].get(name, np.nan),
                "ratio on logs": summary["wis_log_ratio"].get(name, np.nan),
                "inside 50% interval": summary["coverage_50"][name],
                "inside 90% interval": share,
            }
            for name, share in summary["coverage_90"].items()
        ]
        about = "A ratio is our weighted interval score over that method's: below 1, ours wins."
        return html_table(repr(self), about, rows, of_places("Left out", self.failures))

    @property
    def _places(self) -> list[str]:
        return ["location"] if "location" in self.scores else []

    def table(self, *, together: bool = False) -> pd.DataFrame:
        """Mean scores and coverage of each method at each horizon, and how many were scored.

        Args:
            together: Whether to average over places, which otherwise each have their rows.
        """
        places = [] if together else self._places
        groups = self.scores.groupby([*places, "model_id", "horizon"], sort=False)
        means = groups[[*LOSSES, *COVERAGES]].mean().assign(forecasts=groups.size()).reset_index()
        keys = [means["horizon"], means["model_id"].map(list(LABELS).index)]
        order = np.lexsort([*keys, *(pd.factorize(means[name])[0] for name in places)])
        return means.iloc[order].reset_index(drop=True)

    def ratios(self, score: str = "wis") -> dict[str, float]:
        """Our mean score over each baseline's, as a geometric mean over horizons and places.

        Below 1 we win. Each ratio uses the forecasts that both methods made.

        Args:
            score: "wis" (the weighted interval score), "wis_log" (the same, on the log of
                1 + cases) or "absolute_error".
        """
        if score not in _RELATIVE:
            raise unknown_name("score", score, _RELATIVE)
        wide = self.scores.pivot_table(score, [*self._places, "horizon", "origin_date"], "model_id")
        ratios = {}
        for name in (name for name in LABELS if name != OURS and name in wide):
            means = wide[[OURS, name]].dropna().groupby([*self._places, "horizon"]).mean()
            logs = np.log(np.maximum(means.to_numpy(), _PERFECT))
            ratios[name] = float(np.exp(np.mean(logs[:, 0] - logs[:, 1])))
        return ratios

    @property
    def winner(self) -> str:
        """The method with the lowest weighted interval score, by `ratios`."""
        ratios = {OURS: 1.0} | self.ratios()
        return max(ratios, key=ratios.__getitem__)

    def summary(self) -> Record:
        """The origins, winner, ratios and coverage, as `dengue-jax backtest --json` prints them."""
        origins = self.forecasts["origin_date"]
        coverage = self.scores.groupby("model_id", sort=False)[list(COVERAGES)].mean()
        places = {name + "s": self.scores[name].nunique() for name in self._places}
        return {
            **(places and places | {"failures": self.failures}),
            "origins": origins.nunique(),
            "first_origin": origins.min(),
            "last_origin": origins.max(),
            "winner": self.winner,
            "wis_ratio": self.ratios(),
            "wis_log_ratio": self.ratios("wis_log"),
            **coverage.to_dict(),
            "scores": self.table(together=True).to_dict("records"),
        }
