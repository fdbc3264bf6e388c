"""A long table of text with named columns."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dengue_jax.data.reader.notes import listing, quoted
from dengue_jax.data.reader.numerals import is_number
from dengue_jax.data.reader.vocabulary import fold, is_missing
from dengue_jax.errors import InputError

_SAMPLE = 200


@dataclass
class Table:
    """Rows are addressed by position; `row_number` gives the number that the user sees."""

    cells: pd.DataFrame
    title: str = ""
    delimiter: str = ""
    measures: tuple[str, ...] = ()  # In a table that was wide, the only columns of counts.
    # Numbers of the rows whose length differs from the header's, by kind of difference.
    ragged: dict[str, np.ndarray] = field(default_factory=dict)
    _samples: dict[str, list[str]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def codes(self, column: str) -> np.ndarray:
        return self.cells[column].array.codes

    def texts(self, column: str) -> np.ndarray:
        """The distinct cells of a column, which `codes` index."""
        return self.cells[column].array.categories.to_numpy(object)

    def cell(self, column: str, row: int) -> str:
        return self.cells[column].array[row]

    def row_number(self, row: int) -> int:
        return int(self.cells.index[row])

    def distinct(self, column: str, rows: np.ndarray | slice = slice(None)) -> list[str]:
        return self.texts(column)[pd.unique(self.codes(column)[rows])].tolist()

    def test(
        self, column: str, test: Callable[[str], bool], rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """`test` of each row's cell, evaluated once for each distinct cell."""
        codes, used = pd.factorize(self.codes(column)[rows])
        return np.array([test(text) for text in self.texts(column)[used]], bool)[codes]

    def sample(self, column: str) -> list[str]:
        """Filled cells from all through the column."""
        if column not in self._samples:
            rows = np.flatnonzero(~self.blank(column))
            spread = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE)).astype(int)]
            texts = self.texts(column)[self.codes(column)[spread]]
            self._samples[column] = [text for text in texts if not is_missing(text)]
        return self._samples[column]

    def blank(self, column: str) -> np.ndarray:
        return (self.texts(column) == "")[self.codes(column)]

    def is_numeric(self, column: str) -> bool:
        sample = self.sample(column)
        return 2 * sum(map(is_number, sample)) > len(sample)

    def lookup(self, name: object) -> str | None:
        """The column of this name, failing that in any case, failing that in any punctuation."""
        for key in (str, fold, _letters):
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


def suggestion(wanted: str, choices: list[str]) -> str:
    folded = {fold(choice): choice for choice in choices[:20_000]}
    near = [key for key in folded if fold(wanted) and fold(wanted) in key][:4]
    near = near or difflib.get_close_matches(fold(wanted), folded, n=2)
    return f" Did you mean {' or '.join(quoted(folded[key]) for key in near)}?" if near else ""


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", fold(name))
