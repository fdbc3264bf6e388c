"""Outputs that are either whole or absent, whenever the process dies."""

import errno
import json
import math
import numbers
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from dengue_jax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CELLS_AT_ONCE = 1_000_000
_LINE_BREAK = re.compile("\r\n|[\r\v\f\x1c-\x1e\x85\u2028\u2029]")
# Where a spreadsheet may begin a cell, in whatever locale; what it skips; what starts a formula.
_FORMULA = re.compile(r"""(^|[\n\t;])(?=[\s\x00-\x1f\u200b-\u200f\u2060\ufeff"]*[-=+@－＝＋＠])""")


def output_folder(path: PathLike) -> Path:
    """Create the folder and prove it writable. Call this before long work, not after."""
    folder = Path(path)
    probe = folder / f".probe-{uuid.uuid4().hex}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe.touch()
        probe.unlink()
    except OSError as error:
        if error.errno in NO_ROOM:  # No fault of the input, so a job must not store it as one.
            raise OSError(error.errno, error.strerror, str(folder)) from None
        raise InputError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another place."
        ) from None
    return folder


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write, which replaces `path` only if the block finishes."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file to write.")
    scratch = output_folder(target.parent) / f".{uuid.uuid4().hex[:8]}-{target.name}"
    try:
        with _naming(target):
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def staged(path: PathLike, *optional: str) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `path` together once the block finishes.

    An interruption while they are being made then cannot leave new files beside stale ones.
    """
    folder = output_folder(path)
    scratch = output_folder(folder / f".staging-{uuid.uuid4().hex[:8]}")
    try:
        with _naming(folder):
            yield scratch
        for name in optional:  # Only some runs write these, and an earlier run's would be stale.
            (folder / name).unlink(missing_ok=True)
        for file in list(scratch.iterdir()):
            file.replace(folder / file.name)
    finally:
        for file in scratch.iterdir():
            file.unlink()
        scratch.rmdir()


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A full disk's error names no file, or a scratch one that is gone when it is read."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            error.filename = str(path)
        raise


def write_text(path: PathLike, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def to_json(value: object, indent: int | None = 2) -> str:
    """Strict JSON: arrays become lists, dates become ISO text, and NaN or infinity null."""
    return "".join(json_text(value, indent))


def json_text(value: object, indent: int | None = 2) -> Iterator[str]:
    """`to_json` in pieces."""
    return json.JSONEncoder(indent=indent, allow_nan=False, default=str).iterencode(_plain(value))


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_csv(table: "pd.DataFrame", header: bool = True) -> str:
    """CSV in which no label can be taken for a formula by a spreadsheet."""
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind not in "biufcmM":
            column = safe.iloc[:, position]
            if any(_as_text(cell) is not cell for cell in _distinct(column)):
                safe.isetitem(position, column.map(_as_text))
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def write_csv(path: PathLike, table: "pd.DataFrame") -> None:
    write_csv_parts(path, [table])


def write_csv_parts(path: PathLike, parts: Iterable["pd.DataFrame"]) -> None:
    """One table from consecutive runs of its rows, which need never all be in memory."""
    with atomic(path) as scratch, scratch.open("w", encoding="utf-8") as file:
        file.writelines(csv_text(parts))


def csv_text(parts: Iterable["pd.DataFrame"]) -> Iterator[str]:
    """`to_csv` of the joined `parts` in pieces, since text takes several times a table's room."""
    for number, part in enumerate(parts):
        rows = max(1, _CELLS_AT_ONCE // max(1, part.shape[1]))
        for first in range(0, max(1, len(part)), rows):
            yield to_csv(part.iloc[first : first + rows], header=not (number or first))


def _distinct(column: "pd.Series") -> Iterable[object]:
    try:
        return column.unique()
    except TypeError:  # Cells such as lists have no hash.
        return column


def _as_text(cell: object) -> object:
    if isinstance(cell, numbers.Number):
        return cell
    # The writer quotes a cell for a newline, but not for what else can end a row.
    text = _FORMULA.sub(r"\1'", _LINE_BREAK.sub("\n", str(cell)))
    return cell if text == str(cell) else text
