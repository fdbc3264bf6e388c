"""`chap-train` and `chap-predict`, which DHIS2's Chap calls, and the options kept between them."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from dengue_jax import defaults
from dengue_jax.cli.forecast import parse_lags
from dengue_jax.cli.model_options import ModelOption, SeedOption, model_arguments, parse_names
from dengue_jax.cli.printing import progress_display
from dengue_jax.errors import InputError, unknown_name
from dengue_jax.records import Record
from dengue_jax.storage.files import to_json, write_text

_ModelFile = Annotated[Path, typer.Argument(help="Where the options are kept between the steps.")]
_SWITCHES = {"auto": None, "always": True, "never": False}
_FALLBACKS = ("none", "other_places", "last_counts")
_FLAGS = ("model", "draws", "seed")  # All that a model file of version 1 holds.
_COVARIATES = "additional_continuous_covariates"

# The `user_options` of MLproject, but for the flags.
DEFAULTS: Record = {
    **{"set": [], "free": [], "covariate_lags": [], "completeness": []},
    **{"blend": "auto", "borrow": "auto", "fallback": "other_places", "strict": False},
}


def _list_of(*kinds: type) -> Callable[[object], bool]:
    return lambda x: isinstance(x, list) and all(type(item) in kinds for item in x)


_WHOLE = ("a whole number from 0", lambda x: type(x) is int and x >= 0)
_SWITCH = ("auto, always or never", lambda x: type(x) is bool or x in tuple(_SWITCHES))
_RULES: dict[str, tuple[str, Callable[[object], bool]]] = {
    "model": ("the name of a built-in model", lambda x: isinstance(x, str)),
    "draws": _WHOLE,
    "seed": _WHOLE,
    "set": ("a list such as [gamma=1]", _list_of(str)),
    "free": ("a list such as [gamma]", _list_of(str)),
    "covariate_lags": ("a list such as [rainfall=4]", _list_of(str)),
    "completeness": ("a list such as [0.9, 0.6]", _list_of(int, float)),
    "blend": _SWITCH,
    "borrow": _SWITCH,
    "fallback": (f"one of {', '.join(_FALLBACKS)}", lambda x: x in _FALLBACKS),
    "strict": ("true or false", lambda x: type(x) is bool),
}


def chap_train(
    train_data: Annotated[Path, typer.Argument(help="Chap's table of counts.")],
    model_file: _ModelFile,
    model: ModelOption = defaults.MODEL,
    draws: Annotated[int, typer.Option(help="The number of samples.")] = defaults.PATHS_BY_PLACE,
    seed: SeedOption = defaults.SEED,
    model_config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Chap's YAML file of options, which override the flags."),
    ] = None,
) -> None:
    """Chap's first step: check the counts, and keep the options."""
    from dengue_jax.forecasting import chap
    from dengue_jax.forecasting.inputs import check_draws

    options: Record = {"model": model, "draws": draws, "seed": seed}
    options |= _read_config(model_config) if model_config else {}
    check_draws(options["draws"])
    # Nothing learnt is kept, since the second step is given these counts again, and later ones.
    chap.check_counts(train_data, _arguments(options)["covariates"])
    stored = {"format_version": 4 if model_config else 1, "kind": "chap", "options": options}
    write_text(model_file, to_json(stored))


def chap_predict(
    model_file: _ModelFile,
    historic_data: Annotated[Path, typer.Argument(help="Chap's table of counts.")],
    future_data: Annotated[Path, typer.Argument(help="The periods and places to forecast.")],
    out_file: Annotated[Path, typer.Argument(help="Where the samples are written.")],
) -> None:
    """Chap's second step: samples for each row of FUTURE_DATA."""
    from dengue_jax.forecasting import chap

    options = _read_model_file(model_file)
    # With no configuration there is no way to allow a fallback, so every one is allowed.
    policy = chap.Policy(options.get("fallback", "last_counts"), options.get("strict", False))
    with progress_display() as progress:
        arguments = _arguments(options) | {"progress": progress}
        chap.predict(historic_data, future_data, out_file, arguments, policy)


def _read_config(path: Path) -> Record:
    """The options in Chap's `{model_config}`. A server adds keys of its own, which are ignored."""
    import yaml

    from dengue_jax.models.registry import BUILT_IN

    try:
        config = dict(yaml.safe_load(path.read_bytes()) or {})
        given = dict(config.get("user_option_values") or {})
    except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read {path} as a model's configuration: {error}") from None
    for name in config.keys() & _RULES.keys():
        raise InputError(f"Put {name} under `user_option_values:` in {path}.")
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        if name not in _RULES:
            raise unknown_name("option", name, _RULES)
        if not _RULES[name][1](value):
            raise InputError(f"The option {name} must be {_RULES[name][0]}, not {value!r}.")
    # A server's users fill in these options, and must not make it run a file of their choice.
    if given.get("model", defaults.MODEL) not in BUILT_IN:
        raise unknown_name("built-in model", given["model"], BUILT_IN)
    if not _list_of(str)(covariates := config.get(_COVARIATES) or []):
        raise InputError(f"{_COVARIATES} must be a list of columns, not {covariates!r}.")
    return DEFAULTS | given | {_COVARIATES: covariates}


def _read_model_file(path: Path) -> Record:
    from dengue_jax.storage.results import check_format, damaged

    if not path.is_file():
        raise InputError(f"There is no file {path}. Make it with `dengue-jax chap-train`.")
    try:
        stored = dict(json.loads(path.read_bytes()))
        options = dict(stored["options"])
    except (ValueError, TypeError, KeyError):
        raise damaged(path) from None
    check_format(path, stored)
    known = options.keys() & _RULES.keys()
    if not known >= {*_FLAGS} or not all(_RULES[name][1](options[name]) for name in known):
        raise damaged(path)
    return options


def _arguments(options: Record) -> Record:
    """The keywords of `forecast_many`. A covariate that was given no lag has None."""
    options = DEFAULTS | options
    model, fixed, y0 = model_arguments(options["model"], options["set"])
    lags = parse_lags(options["covariate_lags"], "covariate_lags")
    return {
        **{"model": model, "fixed": fixed, "y0": y0, "free": parse_names(options["free"])},
        **{name: options[name] for name in ("draws", "seed", "completeness")},
        **{name: _SWITCHES.get(options[name], options[name]) for name in ("blend", "borrow")},
        "covariates": dict.fromkeys(options.get(_COVARIATES, ())) | lags,
    }


COMMANDS = (chap_train, chap_predict)
