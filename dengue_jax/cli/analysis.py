"""`analyze` and `bifurcate`."""

from typing import Annotated

import typer

from dengue_jax.cli.model_options import ModelArgument, SetOption, parse_range, parse_settings
from dengue_jax.cli.printing import JsonFlag, OutOption, print_json, print_table
from dengue_jax.records import Record
from dengue_jax.storage.files import output_folder

_AtOption = Annotated[
    float | None, typer.Option(metavar="T", help="Hold every schedule at its value at this time.")
]
_MOST_ROWS = 60
_DIRECTIONS = {
    "forward": "The bifurcation at r0 = 1 is forward: the endemic branch sets out above 1.",
    "backward": "The bifurcation at r0 = 1 is backward: dengue can persist below 1.",
    None: "No endemic branch was found to leave r0 = 1, so there is no direction.",
}


def analyze(
    model: ModelArgument,
    settings: SetOption = None,
    at: _AtOption = None,
    period: Annotated[
        float | None,
        typer.Option(help="The schedules' period. By default that of pulses and sinusoids."),
    ] = None,
    out: OutOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Give a model's r0, its elasticities, and the equilibria with their stability."""
    from dengue_jax.report.analysis import analysis_report, model_to_analyse

    chosen = model_to_analyse(model, parse_settings(settings), at)
    if out is not None:
        output_folder(out)
    report = analysis_report(chosen, period)
    if out is not None:
        report.write(out)
    (print_json if as_json else _print_analysis)(report.summary())


def bifurcate(
    model: ModelArgument,
    vary: Annotated[str, typer.Option(metavar="NAME", help="The parameter to vary.")],
    between: Annotated[
        str | None, typer.Option(metavar="LOW:HIGH", help="Its range. By default one is chosen.")
    ] = None,
    settings: SetOption = None,
    at: _AtOption = None,
    coefficients: Annotated[
        bool, typer.Option("--coefficients", help="Add Castillo-Chavez and Song's a and b.")
    ] = False,
    flip: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Add the value of this parameter that flips direction."),
    ] = None,
    show: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The compartment drawn. By default infected people."),
    ] = None,
    out: OutOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Follow the equilibria as a parameter varies; locate transcritical, fold and Hopf points."""
    from dengue_jax.analysis.bifurcations import continuation
    from dengue_jax.report.analysis import bifurcation_report, model_to_analyse

    chosen = model_to_analyse(model, parse_settings(settings), at)
    ends = None if between is None else parse_range(between, "--between")
    if out is not None:
        output_folder(out)
    diagram = continuation.bifurcate(chosen, vary, between=ends)
    report = bifurcation_report(diagram, coefficients, flip)
    if out is not None:
        report.write(out, show)
    (print_json if as_json else _print_bifurcations)(report.summary())


def _print_analysis(summary: Record) -> None:
    for name in ("r0", "r0_host", "offspring_number"):
        if summary.get(name) is not None:
            print(f"{name} = {summary[name]:.7g}{' (periodic)' if summary['periodic'] else ''}")
    if summary["r0"] == 0:
        print("With r0 at 0 there are no elasticities.")
    elif summary["elasticities"]:
        _print_elasticities("r0", summary["elasticities"])
    if summary["periodic"]:
        print("\nA model with schedules has no equilibria. Hold them still with --at.")
    if found := summary["equilibria"]:
        groups = [each["state"] | each["derived"] for each in found]
        leading = [each["eigenvalues"][0] if each["eigenvalues"] else None for each in found]
        print()
        print_table(
            ("equilibrium", *(each["kind"] for each in found)),
            [
                ("behaviour", *(each["behaviour"] for each in found)),
                (f"leading eigenvalue (1/{summary['time_unit']})", *map(_complex, leading)),
                *((name, *(f"{group[name]:.8g}" for group in groups)) for name in groups[0]),
            ],
        )


def _complex(number: dict[str, float] | None) -> str:
    if number is None:
        return "none"
    return f"{number['real']:.6g}" + (f" +/- {number['imag']:.6g}i" if number["imag"] else "")


def _print_elasticities(of: str, values: dict[str, float]) -> None:
    rows = sorted(values.items(), key=lambda row: -abs(row[1]))
    print()
    print_table(
        ("parameter", f"elasticity of {of}"),
        ((n, round(v, 12) + 0.0) for n, v in rows[:_MOST_ROWS]),
    )
    if rest := rows[_MOST_ROWS:]:
        print(f"{len(rest):,} smaller ones are left out. --json has them all.")


def _print_bifurcations(summary: Record) -> None:
    vary, (low, high) = summary["vary"], summary["between"]
    print(f"{vary} from {low:.6g} to {high:.6g}. {_DIRECTIONS[summary['direction']]}\n")
    if summary["points"]:
        columns = ("kind", "value", "r0", "branch")
        print_table(
            ("point", vary, "r0", "on the branch", "period of cycles"),
            ([*(point[c] for c in columns), point["period"] or ""] for point in summary["points"]),
        )
    else:
        print("There is no bifurcation in this range.")
    if found := summary.get("centre_manifold"):
        print("\nAt {vary} = {value:.7g}: a = {a:.7g}, b = {b:.7g}.".format(**found))
    if found := summary.get("flip"):
        print("\nThe direction flips at {parameter} = {value:.7g}.".format(**found))
        _print_elasticities("that value", found["elasticities"])


COMMANDS = (analyze, bifurcate)
