"""The OpenDengue archive: where it comes from, and how places are named in it."""

import hashlib
import os
import re
from pathlib import Path

import numpy as np

from dengue_jax.data.arrays import Rows
from dengue_jax.data.reader.notes import Notes, listing, quoted
from dengue_jax.data.reader.table import Table, suggestion
from dengue_jax.data.reader.vocabulary import fold
from dengue_jax.errors import InputError
from dengue_jax.machine import cache_folder
from dengue_jax.storage.files import output_folder

FILE_NAME = "Temporal_extract_SEARO_V1_3.zip"
SHA256 = "7f19e8db89fe62901a99ae7cf083f553ef29ec9a39f7ab8f025d52920d44010a"
URL = (
    "https://raw.githubusercontent.com/OpenDengue/master-repo/"
    f"f2232b8f1c82bfc38006d8ecebd93677b9ac75d0/assets/{FILE_NAME}"
)
CREDIT = (
    "OpenDengue (CC BY 4.0): Clarke, Lim, Gupte, Pigott, van Panhuis and Brady, Sci Data 11:296 "
    "(2024), doi:10.1038/s41597-024-03120-7. It joins reports from several sources, whose case "
    "definitions and coverage differ between places and years."
)
_TIMEOUT_SECONDS = 20


def locate(notes: Notes) -> Path:
    """A local copy if one is named, and otherwise the cached download, fetched if need be."""
    archive = os.environ.get("DENGUE_JAX_OPENDENGUE") or URL
    if re.match("https?://", archive):
        path = _download(archive)
    else:
        path = Path(archive).expanduser()
        if not path.is_file():
            raise InputError(
                f"There is no OpenDengue archive at {path}. Name a copy of {FILE_NAME}."
            )
    with path.open("rb") as stream:
        pinned = hashlib.file_digest(stream, "sha256").hexdigest() == SHA256
    if pinned:
        notes.add("The archive is release 1.3 for South-East Asia, and its hash was checked.")
    else:
        notes.warn(
            f"{path.name} is not the pinned {FILE_NAME}: its hash differs. It was read as is."
        )
    return path


def _download(url: str) -> Path:
    import pooch

    folder = cache_folder()
    if not (folder / FILE_NAME).is_file():
        output_folder(folder)
    way_out = (
        f"Get {FILE_NAME} another way, and put its path in the environment variable "
        "DENGUE_JAX_OPENDENGUE."
    )
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
        return Path(
            pooch.retrieve(url, f"sha256:{SHA256}", FILE_NAME, folder, downloader=downloader)
        )
    except OSError as error:  # The errors of requests are OSErrors.
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"the server answered {status}" if status else "this computer may be offline"
        raise InputError(
            f"Cannot download OpenDengue from {url}: {cause} ({type(error).__name__}). {way_out}"
        ) from None
    except ValueError:
        raise InputError(
            f"What came from {url} does not have the pinned release's hash, and was discarded. "
            f"{way_out}"
        ) from None


def place_rows(table: Table, place: str, within: bool, notes: Notes) -> tuple[str, Rows]:
    """The place's full name and its rows; with `within`, those of the places inside it too."""
    if "full_name" not in table.names:
        raise InputError(f"This is not an OpenDengue extract, such as {FILE_NAME}: no full_name.")
    names = table.distinct("full_name")
    name = _full_name(place, names)
    wanted = table.test("full_name", lambda n: n == name or (within and n.startswith(f"{name}, ")))
    notes.filter_out(np.flatnonzero(~wanted), "another place in the archive")
    notes.add(f"The place is {quoted(name)}.")
    if twins := [other for other in names if other != name and _same_place(name, other)]:
        notes.warn(f"OpenDengue also has {listing(twins)}, perhaps the same place in other years.")
    return name, np.flatnonzero(wanted)


def note_definitions(table: Table, rows: Rows, notes: Notes) -> None:
    column = "case_definition_standardised"
    if (
        column in table.names
        and not table.private
        and len(definitions := table.distinct(column, rows)) > 1
    ):
        notes.add(f"This place's rows use several case definitions: {listing(definitions)}.")


def _full_name(place: str, names: list[str]) -> str:
    wanted = _words(place)
    for matches in (
        [name for name in names if _words(name) == wanted],
        [name for name in names if _words(name.rpartition(", ")[2]) == wanted],
        [name for name in names if wanted and set(wanted) <= set(_words(name))],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"Several OpenDengue places match {quoted(place)}: {listing(sorted(matches), 20)}. "
                "Give one in full."
            )
    countries = sorted({name.partition(", ")[0] for name in names})
    nearest = suggestion(place, [name.rpartition(", ")[2] for name in names])
    raise InputError(
        f"OpenDengue has no place {quoted(place)}.{nearest} This archive covers "
        f"{listing(countries)}, and places within them."
    )


def _words(name: str) -> list[str]:
    return re.findall(r"\w+", fold(name))


def _same_place(name: str, other: str) -> bool:
    """Some names are cut short or spaced differently from one source to the next."""
    short, long = sorted(("".join(_words(name)), "".join(_words(other))), key=len)
    same_level = name.count(", ") == other.count(", ")
    return same_level and long.startswith(short) and len(long) - len(short) <= 2
