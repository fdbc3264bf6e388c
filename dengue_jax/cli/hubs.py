"""The options of `forecast` that write a forecast hub's files."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dengue_jax import defaults
from dengue_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from dengue_jax.data.series import CaseSeries
    from dengue_jax.forecasting.country import Forecasts
    from dengue_jax.forecasting.result import Forecast
    from dengue_jax.inference.many import Places
    from dengue_jax.inference.results import Posterior

_HUBS = "Forecast hubs"


@dataclass
class HubOptions:
    hub: Annotated[
        str | None,
        typer.Option(
            metavar="TEAM-MODEL", help="Write a hubverse submission too.", rich_help_panel=_HUBS
        ),
    ] = None
    hub_target: Annotated[
        str,
        typer.Option(metavar="NAME", help="What the hub calls the counts.", rich_help_panel=_HUBS),
    ] = defaults.HUB_TARGET
    hub_location: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="What the hub calls one series' place.", rich_help_panel=_HUBS
        ),
    ] = None
    mosqlimate: Annotated[
        bool,
        typer.Option("--mosqlimate", help="Write mosqlimate.csv too.", rich_help_panel=_HUBS),
    ] = False

    def check_flags(self, out: Path | None, by: str | None) -> None:
        if (self.hub or self.mosqlimate) and not out:
            flag = "--hub" if self.hub else "--mosqlimate"
            raise InputError(f"{flag} writes a file. Name its folder with --out.")
        if self.hub_target != defaults.HUB_TARGET and not self.hub:
            raise InputError("--hub-target names the target for --hub. Give --hub too.")
        if self.hub_location is not None and (by is not None or not self.hub):
            raise InputError("--hub-location names one series for --hub. Give --hub, and no --by.")

    def check_calendar(self, source: "CaseSeries | Posterior | Places", horizon: int) -> None:
        """Refuse what a hub would refuse, before any time is spent on the forecast."""
        if self.hub is None and not self.mosqlimate:
            return
        from dengue_jax.forecasting import hub, inputs
        from dengue_jax.forecasting.panel import panel_of
        from dengue_jax.inference.drift.stored import ensemble_of
        from dengue_jax.inference.results import Posterior

        if isinstance(source, Mapping):
            history = panel_of(source)[0].calendar
        elif isinstance(source, Posterior) and source.drifts:
            history = ensemble_of(source).timeline.calendar
        else:
            history = inputs.counted_span(getattr(source, "series", source))
        inputs.check_horizon(horizon, history)
        if self.hub is not None:
            hub.check_team_model(self.hub)
            hub.hubverse_dates(history, horizon)
        if self.mosqlimate:
            hub.mosqlimate_dates(history, horizon)

    def files(self, result: "Forecast | Forecasts") -> dict[str, "pd.DataFrame"]:
        """The tables that were asked for, by the names of their files."""
        files = {"mosqlimate.csv": result.to_mosqlimate()} if self.mosqlimate else {}
        if self.hub:
            table = result.to_hubverse(target=self.hub_target)
            if self.hub_location:
                table = table.assign(location=self.hub_location)
            files[f"{table['origin_date'].iloc[0]}-{self.hub}.csv"] = table
        return files
