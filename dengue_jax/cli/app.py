"""Assembles the commands. Their modules import JAX and pandas only inside the functions."""

from typing import Annotated

import typer

import dengue_jax
from dengue_jax.cli import (
    analysis,
    chap,
    data,
    forecast,
    inference,
    interventions,
    models,
    sensitivity,
    sweep,
)
from dengue_jax.cli.command import StrictCommand, as_command
from dengue_jax.cli.devices import prepare_jax

_WITHOUT_DEVICE = (*data.COMMANDS, models.models)

app = typer.Typer(
    help="Simulate, fit, calibrate, forecast and control dengue models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

for _module in (
    inference,
    data,
    forecast,
    interventions,
    models,
    analysis,
    sensitivity,
    sweep,
    chap,
):
    for _function in _module.COMMANDS:
        _command = as_command(_function, on_device=_function not in _WITHOUT_DEVICE)
        app.command(cls=StrictCommand)(_command)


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
    prepare_jax()
    app(prog_name="dengue-jax")
