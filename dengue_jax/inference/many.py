"""`calibrate_many`, and what all jobs on many places have in common."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TypeAlias, TypeVar, Unpack

from dengue_jax import defaults
from dengue_jax.data.series import CaseSeries, population_of
from dengue_jax.errors import ComputationError, InputError, unknown_name, warn
from dengue_jax.inference.calibration import (
    Calibration,
    CalibrationKeywords,
    calibrate,
    check_calibration,
)
from dengue_jax.inference.drift.estimation import estimate
from dengue_jax.inference.drift.pooling import borrowed_priors, finding_of
from dengue_jax.inference.drift.setup import drift_problem
from dengue_jax.inference.results import Posterior
from dengue_jax.model.definition import Model
from dengue_jax.models.registry import find_model
from dengue_jax.notebook import MOST_ROWS, Row, html_table, of_places
from dengue_jax.parallel.identity import job_identity
from dengue_jax.parallel.jobs import Job
from dengue_jax.parallel.store import Block
from dengue_jax.progress import Progress, silent
from dengue_jax.statespace.priors import as_prior, describe_prior
from dengue_jax.storage.files import PathLike
from dengue_jax.storage.results import read_result

Places: TypeAlias = Mapping[str, CaseSeries | Exception]
_Outcome: TypeAlias = Posterior | Exception
_Checked = TypeVar("_Checked")


def split_places(
    given: Places, check: Callable[[CaseSeries], _Checked]
) -> tuple[dict[str, _Checked], dict[str, str]]:
    """Those that pass the `check`, as it returns them, and what is wrong with each of the rest."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("Give a dict of series by place, as dj.read_cases_by returns.")
    places, failures = {}, {}
    for name, series in given.items():
        try:
            if isinstance(series, Exception):
                raise InputError(str(series))
            if not isinstance(series, CaseSeries):
                raise InputError(f"It is a {type(series).__name__}, and not a CaseSeries.")
            places[str(name)] = check(series)
        except InputError as error:
            failures[str(name)] = str(error)
    if not places:
        raise none_usable(failures)
    return places, failures


def none_usable(failures: Mapping[str, str]) -> InputError:
    name, reason = next(iter(failures.items()))
    return InputError(f"None of the {len(failures)} places can be used. {name}: {reason}")


def warn_of_places(what: str, reasons: Mapping[str, str]) -> None:
    """One warning, however many places there are."""
    if reasons:
        names = ", ".join(list(reasons)[:5]) + ", …" * (len(reasons) > 5)
        name, reason = next(iter(reasons.items()))
        warn(f"{what} ({len(reasons)}): {names}. {name}: {reason}")


class Posteriors(Mapping[str, _Outcome]):
    """By place. Those in files are read when asked for, as all may not fit in memory."""

    def __init__(self, outcomes: Mapping[str, _Outcome | Path], model: Model) -> None:
        self._outcomes, self._model = outcomes, model
        self.files = {name: x for name, x in outcomes.items() if isinstance(x, Path)}

    def __getitem__(self, place: str) -> _Outcome:
        if isinstance(outcome := self._outcomes[place], Path):
            return Posterior._from_stored(*read_result(outcome), self._model)
        return outcome

    def __iter__(self) -> Iterator[str]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)

    def _failures(self) -> dict[str, str]:
        return {n: str(x) for n, x in self._outcomes.items() if isinstance(x, Exception)}

    def __repr__(self) -> str:
        failed = len(self._failures())
        return f"Posteriors({len(self) - failed} places, {failed} failed)"

    def _repr_html_(self) -> str:
        failures, rows = self._failures(), list[Row]()
        made = [name for name in self if name not in failures]
        for name in made[:MOST_ROWS]:
            if isinstance(posterior := self[name], Posterior):
                well = posterior.summary().get("predicts_well")
                rows.append(
                    {"place": name, "converged": posterior.converged, "predicts well": well}
                )
        about, doubts = "Each place has its own notes.", of_places("Not calibrated", failures)
        return html_table(repr(self), about, rows, doubts, len(made) - len(rows))


def calibrate_many(
    series: Places,
    model: Model | str = defaults.MODEL,
    *,
    borrow: bool = defaults.BORROW,
    resume: PathLike | None = None,
    progress: Progress = silent,
    **options: Unpack[CalibrationKeywords],
) -> Posteriors:
    """Calibrate a model to each of several places.

    Args:
        series: Series by place, as `read_cases_by` returns.
        model: A model, the name of a built-in one, or "file.py:Class".
        borrow: Whether each place's priors for the drift and the noise are learnt from the others.
        resume: A folder for the posteriors. A second call with it does only what is left.
        progress: Called as `progress(stage, done, total)`.
        **options: Those of `calibrate`.

    Returns:
        A mapping from each place to its posterior. One that fails has its error in place of a
            posterior, and does not stop the rest.
    """
    parameters = inspect.signature(calibrate).parameters
    usual = {
        n: p.default for n, p in parameters.items() if n in CalibrationKeywords.__annotations__
    }
    for name in options.keys() - usual.keys():
        raise unknown_name("option", name, usual)
    model, keywords = find_model(model), {**usual, **options}
    own = {name: as_prior(name, x) for name, x in dict(options.get("priors") or {}).items()}

    def checked(one: CaseSeries) -> Calibration:
        population_of(one)
        return check_calibration(one, model, **options)

    plans, failures = split_places(series, checked)
    places: dict[str, CaseSeries] = {n: x.request.data for n, x in plans.items()}  # type: ignore[misc]
    described = {"borrow": borrow, "priors": {name: describe_prior(x) for name, x in own.items()}}
    # So that a folder made before these options existed still resumes.
    for name in ("covariates", "completeness", "drift_by"):
        if keywords[name] is None:
            del keywords[name]
    digests = {name: one.sha256() for name, one in places.items()}
    job = Job(progress, resume, lambda: job_identity(model, keywords | described, digests))

    def finding(name: str) -> Block:
        if not (plan := plans[name]).drifting:
            return {}
        return dict(finding_of(estimate(drift_problem(plan.drifting)).target, own))

    lenders = list(places) if borrow and keywords["drift"] and len(places) > 1 else []
    found = job.map("Learning from each place", finding, lenders)
    priors = borrowed_priors({n: done.arrays for n, done in zip(lenders, found, strict=True)})
    outcomes: dict[str, _Outcome | Path] = {n: InputError(x) for n, x in failures.items()}
    # Numbered, since a name may not be a legal one for a file.
    files = {str(n): Path(resume or "") / f"posterior-{i}.nc" for i, n in enumerate(series, 1)}

    def sample(name: str) -> Block:
        borrowed: CalibrationKeywords = {"priors": priors.get(name, {}) | own}
        outcomes[name] = posterior = calibrate(places[name], model, **options | borrowed)
        if resume is not None:
            posterior.save(files[name])
            del outcomes[name]
        return {}

    doubts: dict[str, str] = {}
    size = max(plan.check_memory(plan.sampling.lengths[-1]) for plan in plans.values())
    for name, done in zip(places, job.map("Calibrating", sample, list(places), size), strict=True):
        outcomes.setdefault(name, done.error or files[name])
        doubts |= {name: done.warnings[-1]} if done.warnings and not done.error else {}
    errors = {n: str(x) for n, x in outcomes.items() if isinstance(x, Exception)}
    if len(errors) == len(outcomes):
        raise ComputationError(str(none_usable(errors)))
    warn_of_places("Places that could not be calibrated", errors)
    warn_of_places("Places whose posterior is in doubt", doubts)
    return Posteriors({str(name): outcomes[str(name)] for name in series}, model)
