"""`chap-train` and `chap-predict`, which the model folder for DHIS2's Chap calls."""

from pathlib import Path
from typing import Annotated

import typer

from dengue_jax import defaults
from dengue_jax.cli.model_options import ModelOption, SeedOption
from dengue_jax.cli.printing import progress_display

_ModelFile = Annotated[Path, typer.Argument(help="Where the options are kept between the steps.")]


def chap_train(
    train_data: Annotated[Path, typer.Argument(help="Chap's table of counts.")],
    model_file: _ModelFile,
    model: ModelOption = defaults.MODEL,
    draws: Annotated[int, typer.Option(help="The number of samples.")] = defaults.PATHS_BY_PLACE,
    seed: SeedOption = defaults.SEED,
) -> None:
    """Chap's first step: check the counts, and keep the options."""
    from dengue_jax.forecasting import chap

    chap.train(train_data, model_file, model, draws, seed)


def chap_predict(
    model_file: _ModelFile,
    historic_data: Annotated[Path, typer.Argument(help="Chap's table of counts.")],
    future_data: Annotated[Path, typer.Argument(help="The periods and places to forecast.")],
    out_file: Annotated[Path, typer.Argument(help="Where the samples are written.")],
) -> None:
    """Chap's second step: samples for each row of FUTURE_DATA."""
    from dengue_jax.forecasting import chap

    with progress_display() as progress:
        chap.predict(model_file, historic_data, future_data, out_file, progress)


COMMANDS = (chap_train, chap_predict)
