"""What the command line, and never an import, sets up before JAX starts."""

import contextlib
import enum
import gc
import importlib.util
import os
import re
from pathlib import Path
from typing import Annotated

import typer

from dengue_jax.errors import InputError
from dengue_jax.machine import cache_folder

_MOST_CACHED_BYTES = 200_000_000
# JAX's warning. It never overwrites an entry, so a damaged one would stay for good.
CACHE_FAULT = re.compile(r"Error \w+ persistent compilation cache entry for '(?P<program>.*?)':")


class Device(enum.StrEnum):
    cpu = "cpu"
    gpu = "gpu"


DeviceOption = Annotated[Device, typer.Option("--device", help="Where to compute.")]


def prepare_jax() -> None:
    """Keep compiled code between runs."""
    gc.set_threshold(100_000, 20, 50)  # Tracing makes millions of objects that all stay alive.
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = cache_folder() / "compiled"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # Without a cache, commands are only slower to start.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        trim(folder, _MOST_CACHED_BYTES)


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the files used least lately. JAX's own limit fails on entries written without it."""
    with contextlib.suppress(OSError):  # Another command may be doing the same.
        files = [(path.stat(), path) for path in folder.iterdir() if path.is_file()]
        files.sort(key=lambda file: max(file[0].st_atime, file[0].st_mtime), reverse=True)
        for status, path in files:
            if (most_bytes := most_bytes - status.st_size) < 0:
                path.unlink(missing_ok=True)


def discard(program: str) -> None:
    """Delete the cache's entries for programs of this name. JAX then writes the one it needs."""
    import jax

    if folder := jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError):
            for path in Path(folder).iterdir():
                if re.fullmatch(rf"{re.escape(program)}-[0-9a-f]+-(cache|atime)", path.name):
                    path.unlink(missing_ok=True)


def select_device(device: Device, clustered: bool) -> None:
    if device == Device.cpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
        return
    absent = InputError(
        "There is no GPU that JAX can use. With an NVIDIA card and its driver, install the cuda "
        "extra (pip install '.[cuda]'); otherwise use --device cpu."
    )
    if importlib.util.find_spec("jax_plugins") is None:
        raise absent
    # Naming the platform makes JAX fail, where it would otherwise fall back to the CPU.
    os.environ["JAX_PLATFORMS"] = "cuda,cpu"
    if not clustered:  # A cluster must be joined before any device is touched.
        import jax

        try:
            jax.devices("gpu")
        except (RuntimeError, AssertionError):
            raise absent from None
