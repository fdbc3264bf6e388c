"""Assembles the commands. Their modules import JAX and pandas only inside the functions."""

import importlib
import importlib.util
from typing import Annotated

import typer

import dengue_jax
from dengue_jax.cli.command import as_command

_MODULES = ("inference", "data", "forecast", "control", "models", "analysis", "sensitivity", "sweep")

app = typer.Typer(
    help="Simulate, fit, calibrate, forecast and control dengue models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

for _name in _MODULES:
    if importlib.util.find_spec(f"dengue_jax.cli.{_name}"):
        for _function in importlib.import_module(f"dengue_jax.cli.{_name}").COMMANDS:
            app.command()(as_command(_function))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dengue-jax {dengue_jax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    app(prog_name="dengue-jax")
