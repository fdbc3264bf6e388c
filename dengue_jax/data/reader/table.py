"""A long table of text with named columns."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from dengue_jax.data.arrays import Integers, Mask, Rows, Texts
from dengue_jax.data.reader.notes import listing, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.vocabulary import fold, is_missing
from dengue_jax.errors import InputError

UNEVEN, SPILT = 1, 2
_SAMPLE = 200


class Part(NamedTuple):
    """One of several tables that were joined."""

    first_row: int
    sheet: str
    title: str
    columns: frozenset[str]


@dataclass
class Table:
    """Rows are addressed by position; `locate` gives the number that the user sees."""

    cells: pd.DataFrame
    # For each row of a text file: 0, or how its length differs from the header's.
    damage: Integers
    title: str = ""
    delimiter: str = ""
    measures: tuple[str, ...] = ()  # In a table that was wide, the only columns of counts.
    parts: tuple[Part, ...] = ()
    origin: str | None = None  # The added column that says which part each row is from.
    private: bool = False  # The rows may be patients, so no message shows a cell.
    missing: frozenset[str] = frozenset()  # The user's words for no value, as `value_key` has them.
    _samples: dict[str, list[str]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def codes(self, column: str) -> Integers:
        return self.cells[column].array.codes

    def texts(self, column: str) -> Texts:
        """The distinct cells of a column, which `codes` index."""
        return self.cells[column].array.categories.to_numpy(object)

    def cell(self, column: str, row: int) -> str:
        return self.cells[column].array[row]

    def replace(self, column: str, cells: pd.Categorical) -> None:
        self.cells[column] = cells
        self._samples.pop(column, None)

    def part_of(self, rows: Int[np.ndarray, "..."] | int) -> Int[np.ndarray, "..."]:
        return np.searchsorted([part.first_row for part in self.parts[1:]], rows, "right")

    def locate(self, row: int) -> str:
        """A row as the user would look for it."""
        several = len({part.sheet for part in self.parts}) > 1
        sheet = f" of {quoted(self.parts[self.part_of(row)].sheet)}" if several else ""
        return f"row {self.cells.index[row]}{sheet}"

    def aside(self, *texts: str, most: int = 12) -> str:
        """Cells in brackets for a message, or nothing if they may be a patient's."""
        return "" if self.private or not texts else f" ({listing(texts, most)})"

    def distinct(self, column: str, rows: Rows | slice = slice(None)) -> list[str]:
        return self.texts(column)[pd.unique(self.codes(column)[rows])].tolist()

    def test(
        self, column: str, test: Callable[[str], bool], rows: Rows | slice = slice(None)
    ) -> Mask:
        """`test` of each row's cell, evaluated once for each distinct cell."""
        codes, used = pd.factorize(self.codes(column)[rows])
        return np.array([test(text) for text in self.texts(column)[used]], bool)[codes]

    def group_codes(self, columns: list[str], rows: Rows) -> Integers:
        """Numbers the distinct combinations of labels, in order of appearance."""
        group = np.zeros(len(rows), np.int64)
        for column in columns:
            codes, used = pd.factorize(self.codes(column)[rows])
            keys = np.array([label_key(text) for text in self.texts(column)[used]], object)
            group, _ = pd.factorize(group * len(used) + pd.factorize(keys)[0][codes])
        return group

    def varying(self, columns: list[str], rows: Rows) -> list[str]:
        return [column for column in columns if self.group_codes([column], rows).any()]

    def sample(self, column: str) -> list[str]:
        """Filled cells from all through the column."""
        if column not in self._samples:
            rows = np.flatnonzero(~self.blank(column))
            spread = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE)).astype(int)]
            texts = self.texts(column)[self.codes(column)[spread]]
            self._samples[column] = [text for text in texts if not self.is_missing(text)]
        return self._samples[column]

    def is_missing(self, text: str) -> bool:
        return is_missing(text) or self.is_declared_missing(text)

    def is_declared_missing(self, text: str) -> bool:
        return bool(self.missing) and value_key(text) in self.missing

    def blank(self, column: str) -> Mask:
        return (self.texts(column) == "")[self.codes(column)]

    def is_numeric(self, column: str) -> bool:
        sample = self.sample(column)
        return 2 * sum(map(is_number, sample)) > len(sample)

    def lookup(self, name: object) -> str | None:
        """The column of this name, failing that in any case, failing that in any punctuation."""
        for key in (str, fold, letters):
            matches = [column for column in self.names if key(column) == key(str(name))]
            if len(matches) == 1:
                return matches[0]
        return None

    def find(self, name: object, option: str) -> str:
        if (column := self.lookup(name)) is None:
            raise InputError(
                f"{option}: there is no column {quoted(name)}.{suggestion(str(name), self.names)} "
                f"The columns are {listing(self.names, 40)}."
            )
        return column


def label_key(text: str) -> str:
    """Equal for labels that differ only in case, accents, spaces or leading zeros."""
    whole = re.fullmatch(r"0*(\d+?)(\.0*)?", text.strip())
    return whole[1] if whole else fold(text)


def value_key(text: str) -> str:
    """Equal for the spellings of one word or number, such as -99 and -99.0."""
    return re.sub(r"(?<=\d)[.,]0{1,2}$", "", fold(text))


def suggestion(wanted: str, choices: list[str]) -> str:
    folded = {fold(choice): choice for choice in choices[:20_000]}
    near = [key for key in folded if fold(wanted) and fold(wanted) in key][:4]
    near = near or difflib.get_close_matches(fold(wanted), folded, n=2)
    return f" Did you mean {' or '.join(quoted(folded[key]) for key in near)}?" if near else ""


def near_twin(label: str, others: list[str]) -> str | None:
    """Another label that may be this one misspelt. "Ward 1" is not "Ward 2" misspelt."""
    digits = re.findall(r"\d+", label)
    rivals = {
        letters(other): other
        for other in others[:20_000]
        if label_key(other) != label_key(label) and re.findall(r"\d+", other) == digits
    }
    near = difflib.get_close_matches(letters(label), rivals, n=1, cutoff=0.8)
    return rivals[near[0]] if near and near[0] else None


def letters(name: str) -> str:
    return re.sub(r"[\W_]", "", fold(name))
