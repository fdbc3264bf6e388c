"""Finds the encoding of a text file."""

import codecs
import re
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple

from dengue_jax.data.reader import grid
from dengue_jax.data.reader.grid import check_size
from dengue_jax.data.reader.notes import Notes
from dengue_jax.data.reader.vocabulary import FOREIGN_WORD
from dengue_jax.errors import InputError

Opener = Callable[[], IO[bytes]]

_BLOCK = 1 << 20
_STRAY_BYTES = "dengue_jax.cp1252"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Files said to be in the first are written by Windows, in the second.
_SUPERSETS = {"utf-8": "utf-8-sig", "big5": "cp950", "gb2312": "gb18030", "gbk": "gb18030"}
_SCRIPTS = {"big5": "traditional Chinese", "gb18030": "simplified Chinese", "cp874": "Thai"}


class Decoding(NamedTuple):
    encoding: str
    errors: str
    head: str  # The first stretch of text.
    doubt: str = ""


def decode(opener: Opener, encoding: str | None, notes: Notes) -> Decoding:
    """How to read the file as text. One past the limits is refused here."""
    with opener() as stream:
        first_block = stream.read(_BLOCK)
    start = first_block[:4096]
    known = encoding or _marked_encoding(start)
    for candidate in [known] if known else ["utf-8", "cp1252", "latin-1"]:
        candidate = _SUPERSETS.get(codecs.lookup(candidate).name, candidate)
        errors = (
            _STRAY_BYTES if candidate == "utf-8-sig" and _mostly_utf8(first_block) else "strict"
        )
        head, lines = "", 0
        try:
            for text in _blocks(opener, candidate, errors):
                if "\0" in text:
                    raise InputError(
                        "The file has NUL bytes, so is not a text table. Save it as CSV."
                    )
                head = head or text
                lines += max(text.count("\n"), text.count("\r"))
                check_size(lines, 1)
        except UnicodeError:
            continue
        if known or candidate == "utf-8-sig":
            return Decoding(candidate, errors, head)
        notes.add(
            f"The file is not UTF-8 and was read as {candidate}. "
            "If names look wrong, pass --encoding."
        )
        return Decoding(candidate, errors, head, _other_script(start))
    raise InputError(f"The file is not valid {known} text. Name its encoding with --encoding.")


def _mostly_utf8(block: bytes) -> bool:
    """A long UTF-8 file often holds a few letters that were pasted in from Windows."""
    text = block.decode("utf-8", "replace")
    faults = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - faults >= max(1, 2 * faults)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAY_BYTES, _as_cp1252)


def _other_script(start: bytes) -> str:
    """Advice for text that is not Latin, which has accented letters only here and there."""
    if not re.search(rb"([\x80-\xff][\x40-\xff]){3}|[\x80-\xff]{3}", start):
        return ""
    known_words = {
        name: len("".join(FOREIGN_WORD.findall(start.decode(name, "replace")))) for name in _SCRIPTS
    }
    best = max(known_words, key=known_words.__getitem__)
    if known_words[best] >= 2:
        return f"The text seems to be {_SCRIPTS[best]}: pass --encoding {best}."
    return "The text is not UTF-8, and may be garbled. If so, name its code page with --encoding."


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of Latin text is zero.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > 0.4 * len(start):
            return encoding
    return None


def _blocks(opener: Opener, encoding: str, errors: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    size = 0
    with opener() as stream:
        while block := stream.read(_BLOCK):
            check_bytes(size := size + len(block))
            yield decoder.decode(block)
    yield decoder.decode(b"", final=True)


def check_bytes(size: int) -> None:
    if size > grid.MOST_BYTES:
        raise InputError(
            f"The table is larger than the limit of {grid.MOST_BYTES / 1024**3:g} GiB unpacked. "
            "Save the places and columns that you need to a smaller file."
        )
