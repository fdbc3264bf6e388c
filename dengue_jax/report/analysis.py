"""What `dengue-jax analyze` and `bifurcate` compute, and the tables and figures that they write."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from dengue_jax.analysis.bifurcations.diagram import Diagram
from dengue_jax.analysis.bifurcations.direction import centre_manifold, direction_flip
from dengue_jax.analysis.bifurcations.phase import default_plane
from dengue_jax.analysis.bifurcations.steady_states import Equilibrium, equilibria
from dengue_jax.analysis.bifurcations.system import check_searchable
from dengue_jax.analysis.elasticity import elasticities
from dengue_jax.analysis.thresholds.periodic import periodic_r0
from dengue_jax.analysis.thresholds.reproduction import has_offspring, offspring_number
from dengue_jax.errors import ComputationError, InputError, warn
from dengue_jax.model.definition import Model
from dengue_jax.model.evaluation import schedules
from dengue_jax.model.values import as_scalar
from dengue_jax.models.registry import configure, model_name
from dengue_jax.plots.bifurcation_figures import bifurcation_diagram, eigenvalue_map, phase_portrait
from dengue_jax.plots.sensitivity_figures import MOST_BARS, sensitivity_bars
from dengue_jax.plots.style import new_figure, save_figure
from dengue_jax.records import Record
from dengue_jax.storage.files import PathLike, staged, to_json, write_csv, write_text


def model_to_analyse(name: str, settings: Mapping[str, object], at: float | None) -> Model:
    """The model with its settings, and with its schedules held at time `at` if that is given."""
    model, y0 = configure(name, settings)
    if y0:
        warn(f"The start of {', '.join(y0)} is ignored: equilibria do not depend on it.")
    if at is None:
        return model
    time = as_scalar("--at", at)
    return model.replace({name: np.asarray(each(time)) for name, each in schedules(model).items()})


@dataclasses.dataclass(frozen=True)
class AnalysisReport:
    model: Model
    thresholds: dict[str, float | None]
    elasticities: dict[str, float]
    equilibria: list[Equilibrium]

    def summary(self) -> Record:
        return {
            "model": model_name(self.model),
            "time_unit": self.model.time_unit,
            "periodic": bool(schedules(self.model)),
            **self.thresholds,
            "elasticities": self.elasticities,
            "equilibria": [
                {
                    "kind": each.kind,
                    "state": each.state,
                    "derived": each.derived,
                    "stable": each.stable,
                    "behaviour": each.behaviour,
                    "eigenvalues": [{"real": z.real, "imag": z.imag} for z in each.eigenvalues],
                }
                for each in self.equilibria
            ],
        }

    def write(self, path: PathLike) -> None:
        with staged(path) as folder:
            write_text(folder / "analysis.json", to_json(self.summary()))
            if np.isfinite(list(self.elasticities.values())).any():
                save_figure(self._elasticity_figure(), folder / "elasticities.png")
            if self.equilibria:
                rows = [
                    {"kind": e.kind, "stable": e.stable, "behaviour": e.behaviour}
                    | e.state
                    | e.derived
                    for e in self.equilibria
                ]
                write_csv(folder / "equilibria.csv", pd.DataFrame(rows))
                save_figure(self._equilibrium_figure(), folder / "equilibria.png")

    def _elasticity_figure(self) -> Figure:
        column = [[value] for value in self.elasticities.values()]
        table = xr.Dataset(
            {"elasticity": (("parameter", "output"), column)},
            {"parameter": list(self.elasticities), "output": ["r0"]},
        )
        figure, (ax,) = new_figure(size=(6.5, max(3.6, 1.2 + 0.22 * min(len(column), MOST_BARS))))
        sensitivity_bars(table, ax=ax)
        return figure

    def _equilibrium_figure(self) -> Figure:
        has_plane = default_plane(self.model) is not None
        figure, panels = new_figure(1, 1 + has_plane, (6.2 * (1 + has_plane), 4.6))
        eigenvalue_map(self.equilibria, time_unit=self.model.time_unit, ax=panels[0])
        if has_plane:
            try:
                phase_portrait(self.model, ax=panels[1])
            except ComputationError as error:
                warn(f"The phase portrait is left out. {error}")
                panels[1].set_axis_off()
        return figure


def analysis_report(model: Model, period: float | None = None) -> AnalysisReport:
    """With schedules, the thresholds are the periodic ones, and there are no equilibria."""
    scheduled = bool(schedules(model))
    threshold = functools.partial(periodic_r0, period=period)
    thresholds: dict[str, float | None] = {"r0": None, "r0_host": None}
    slopes: dict[str, float] = {}
    try:
        thresholds["r0"] = float(threshold(model))
        thresholds["r0_host"] = float(threshold(model, host=True))
        names = [name for name in model.parameters() if ".frequency" not in name]
        slopes = elasticities(model, threshold, parameters=names) if names else {}
        if has_offspring(model) and not scheduled:
            thresholds["offspring_number"] = float(offspring_number(model))
    except (InputError, ComputationError) as error:
        if scheduled:
            hint = " On the command line these are --period and, to hold schedules still, --at."
            raise type(error)(f"{error}{hint if 'period=' in str(error) else ''}") from None
        # A plain vector field, or a model with imported cases, still has equilibria.
        warn(str(error))
    try:
        check_searchable(model)
    except InputError as error:
        if thresholds["r0"] is None:
            raise
        warn(str(error))
        return AnalysisReport(model, thresholds, slopes, [])
    return AnalysisReport(model, thresholds, slopes, [] if scheduled else equilibria(model))


@dataclasses.dataclass(frozen=True)
class BifurcationReport:
    diagram: Diagram
    extras: Record

    def summary(self) -> Record:
        diagram = self.diagram
        return {
            "model": model_name(diagram.model),
            "vary": diagram.vary,
            "between": diagram.between,
            "direction": diagram.direction,
            "points": [dataclasses.asdict(point) for point in diagram.points],
            **self.extras,
        }

    def write(self, path: PathLike, compartment: str | None = None) -> None:
        numbers = np.nan_to_num(np.concatenate([branch.r0 for branch in self.diagram.branches]))
        views = ("parameter", "r0") if np.ptp(numbers) > 1e-3 else ("parameter",)
        figure, panels = new_figure(1, len(views), (6.2 * len(views) + 0.6, 4.6))
        for against, ax in zip(views, panels, strict=True):
            bifurcation_diagram(self.diagram, compartment, against=against, ax=ax)
        with staged(path) as folder:
            write_text(folder / "bifurcation.json", to_json(self.summary()))
            write_csv(folder / "branches.csv", self.diagram.table())
            save_figure(figure, folder / "bifurcation.png")


def bifurcation_report(diagram: Diagram, coefficients: bool, flip: str | None) -> BifurcationReport:
    model, extras = diagram.model, {}
    # Through the varied parameter if that crosses r0 = 1, as for the diagram's direction.
    crosses = any(point.is_threshold for point in diagram.points)
    vary = diagram.vary if crosses and diagram.vary != flip else None
    if coefficients:
        found = centre_manifold(model, vary)
        numbers = {name: float(getattr(found, name)) for name in ("value", "a", "b")}
        extras["centre_manifold"] = {"vary": found.vary, **numbers}
    if flip is not None:
        critical = functools.partial(direction_flip, parameter=flip, vary=vary)
        extras["flip"] = {
            "parameter": flip,
            "value": float(critical(model)),
            "elasticities": elasticities(model, critical),
        }
    return BifurcationReport(diagram, extras)
