"""`run`, and its two stages `fit` and `calibrate`."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dengue_jax import defaults
from dengue_jax.cli.data_options import DataOptions
from dengue_jax.cli.model_options import (
    ModelOption,
    SeedOption,
    SetOption,
    model_arguments,
    parse_names,
    parse_pairs,
)
from dengue_jax.cli.places import PlacesOptions
from dengue_jax.cli.printing import (
    JsonFlag,
    OutOption,
    print_json,
    print_notes,
    print_table,
    progress_display,
)
from dengue_jax.errors import ComputationError
from dengue_jax.records import Record
from dengue_jax.storage.files import output_folder

if TYPE_CHECKING:
    from dengue_jax.inference import Fit
    from dengue_jax.inference.calibration import FitKeywords, PosteriorKeywords
    from dengue_jax.model.definition import Model

_ENDS = (("low", "below"), ("high", "above"))

ObjectiveOption = Annotated[
    str,
    typer.Option(metavar="NAME", help="Of the fit: least-squares, poisson or negative-binomial."),
]


@dataclass
class FitOptions:
    model: ModelOption = defaults.MODEL
    settings: SetOption = None
    free: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,...", help="The parameters and initial states to fit."),
    ] = None
    observe: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME,...", help="The compartments or flows that are counted."),
    ] = None
    harmonics: Annotated[int, typer.Option(help="Of transmission; 0 keeps it constant.")] = (
        defaults.HARMONICS
    )
    reporting: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The share reported, if it is known.")
    ] = None
    starts: Annotated[int, typer.Option(help="How many points to search from.")] = defaults.STARTS
    seed: SeedOption = defaults.SEED

    def arguments(self) -> tuple["Model", "FitKeywords"]:
        model, fixed, y0 = model_arguments(self.model, self.settings)
        return model, {
            "fixed": fixed,
            "y0": y0,
            "free": parse_names(self.free),
            "observe": parse_names(self.observe),
            "harmonics": self.harmonics,
            "reporting": self.reporting,
            "starts": self.starts,
            "seed": self.seed,
        }


@dataclass
class SamplingOptions:
    likelihood: Annotated[
        str, typer.Option(metavar="NAME", help="Of the calibration: negative-binomial or poisson.")
    ] = defaults.LIKELIHOOD
    prior: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=PRIOR", help="As 'reporting=Beta(2,8)'. Repeatable."),
    ] = None
    drift: Annotated[
        bool, typer.Option(help="Let transmission drift around its season, or keep fixed cycles.")
    ] = defaults.DRIFT
    method: Annotated[
        str, typer.Option(metavar="nuts|laplace", help="Exact sampling, or a quick approximation.")
    ] = defaults.SAMPLER
    chains: Annotated[int, typer.Option(help="How many chains.")] = defaults.CHAINS
    draws: Annotated[
        int | None,
        typer.Option(
            help=f"How many draws to keep from each chain. By default {defaults.CHAIN_LENGTHS[0]}, "
            "or more if needed."
        ),
    ] = None
    warmup: Annotated[int, typer.Option(help="Discarded from each chain.")] = defaults.WARMUP

    def keywords(self) -> "PosteriorKeywords":
        return {
            "likelihood": self.likelihood,
            "priors": parse_pairs(self.prior, "--prior"),
            "drift": self.drift,
            "method": self.method,
            "chains": self.chains,
            "draws": self.draws,
            "warmup": self.warmup,
        }


def run(
    data: DataOptions,
    options: FitOptions,
    sampling: SamplingOptions,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    objective: ObjectiveOption = defaults.OBJECTIVE,
    as_json: JsonFlag = False,
) -> None:
    """The main job: spectrum, fit, calibration and forecast, in one report."""
    from dengue_jax.data.series import population_of

    series = data.read()
    population_of(series)  # Said at once, before the engine is loaded.
    output_folder(out)
    with progress_display() as progress:
        progress("Loading the engine", 0, 1)
        from dengue_jax.report.inference import main_job

        progress("Loading the engine", 1, 1)
        model, shared = options.arguments()
        summary = main_job(series, model, out, shared, objective, sampling.keywords(), progress)
    if as_json:
        print_json(summary)
        return
    print(f"Fit: R² = {summary['fit']['r_squared']:.3f}.")
    _print_posterior(summary["posterior"])
    print(f"\nOpen {out / 'report.html'}")


def fit(
    data: DataOptions,
    options: FitOptions,
    objective: ObjectiveOption = defaults.OBJECTIVE,
    by: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Fit a series for each of its values.")
    ] = None,
    profile: Annotated[
        bool | None,
        typer.Option(
            "--profile/--no-profile",
            help="Profile every unknown, or none. By default, those that cannot be identified.",
        ),
    ] = None,
    out: OutOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Fit a model to the counts, with no starting values needed."""
    series = data.read_by(by) if by else data.read()
    if out:
        output_folder(out)
    from dengue_jax import inference
    from dengue_jax.report import inference as report

    model, shared = options.arguments()
    if isinstance(series, Mapping):
        with progress_display() as progress:
            fits = inference.fit_many(
                series, model, **shared, objective=objective, profile=profile, progress=progress
            )
        if out:
            report.write_fits(fits, out)
        _print_fits(report.summarise_fits(fits), as_json)
        return
    with progress_display() as progress:
        result = inference.fit(
            series, model, **shared, objective=objective, profile=profile, progress=progress
        )
    if out:
        report.write_stage(result, out)
    if as_json:
        print_json(result.summary())
    else:
        print(f"R² = {result.r_squared:.4f}, by {objective} on {result.summary()['observed']}.\n")
        print_table(("Name", "Estimate"), result.estimates.items())
        _print_profiles(result)
        print_notes(result.notes)


def calibrate(
    data: DataOptions,
    options: FitOptions,
    sampling: SamplingOptions,
    places: PlacesOptions,
    out: OutOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Sample the posterior of a model's parameters, given the counts."""
    if places.by is not None:
        _calibrate_places(data, options, sampling, places, out, as_json)
        return
    series = data.read()
    if out:
        output_folder(out)
    from dengue_jax import inference
    from dengue_jax.report.inference import write_stage

    model, shared = options.arguments()
    with progress_display() as progress:
        posterior = inference.calibrate(
            series, model, **shared, **sampling.keywords(), progress=progress
        )
    if out:
        write_stage(posterior, out)
    summary = posterior.summary()
    if as_json:
        print_json(summary)
        return
    rows = [(name, x["median"], x["low"], x["high"]) for name, x in summary["estimates"].items()]
    print_table(("Name", "Median", "5%", "95%"), rows)
    print()
    _print_posterior(summary)


def _calibrate_places(
    data: DataOptions,
    options: FitOptions,
    sampling: SamplingOptions,
    places: PlacesOptions,
    out: Path | None,
    as_json: bool,
) -> None:
    (model, shared), own = options.arguments(), sampling.keywords()
    series = places.read(data, out)
    from dengue_jax.inference.many import calibrate_many
    from dengue_jax.report.places import summarise_posteriors

    borrow = defaults.BORROW if places.borrow is None else places.borrow
    with progress_display() as progress:
        posteriors = calibrate_many(
            series, model, **shared, **own, borrow=borrow, resume=out, progress=progress
        )
    with places.finishing(out):
        summary = summarise_posteriors(posteriors, out)
    if as_json:
        print_json(summary)
        return
    rows = [
        (
            name,
            x["max_rhat"] or "",
            f"{x['coverage_90']:.0%}",
            "" if x["converged"] and x.get("predicts_well", True) else x["notes"][0],
        )
        for name, x in summary["locations"].items()
    ]
    rows += [(name, "", "", error) for name, error in summary["failures"].items()]
    print_table(("Place", "R-hat", "In the 90% band", "Trouble"), rows)


def _print_profiles(result: "Fit") -> None:
    from dengue_jax.report.profiles import profile_caption

    if profiles := result.summary()["profiles"]:
        print(f"\n{textwrap.fill(profile_caption(result), 100)}")
        rows = [
            (name, *(p[side] if p[end] is None else p[end] for end, side in _ENDS))
            for name, p in profiles.items()
        ]
        print_table(("Name", "Low", "High"), rows)
        print()


def _print_fits(summaries: dict[str, Record], as_json: bool) -> None:
    if as_json:
        print_json({"fits": summaries})
    else:
        rows = [
            (
                name,
                s.get("r_squared", ""),
                s.get("error") or ("" if s["converged"] else "Not converged."),
            )
            for name, s in summaries.items()
        ]
        print_table(("Series", "R²", "Trouble"), rows)
    if all("error" in summary for summary in summaries.values()):
        raise ComputationError("No series could be fitted. The reason for each is given above.")


def _print_posterior(summary: Record) -> None:
    if summary["max_rhat"] and summary["min_ess_bulk"]:
        print(
            f"Posterior: R-hat at most {summary['max_rhat']:.3f}, at least "
            f"{summary['min_ess_bulk']:.0f} effective draws of {summary['draws']}, and "
            f"{summary['divergences']} divergences."
        )
    ahead = f", {summary['checked']}" if summary["drift"] else ""
    print(f"{summary['coverage_90']:.0%} of the counts lie inside the 90% predictive band{ahead}.")
    print_notes(summary["notes"])


COMMANDS = (run, fit, calibrate)
