"""Tables in JSON, as APIs give them: lists of records, and rows beside their headers."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import pandas as pd

from dengue_jax.data.reader.grid import Page
from dengue_jax.data.reader.labels import dhis2_period, is_value, parse_in_any_order
from dengue_jax.data.reader.notes import Notes, listing, quoted
from dengue_jax.data.reader.opening.choosing import choose
from dengue_jax.data.reader.options import Options
from dengue_jax.data.reader.shaping.wide import heads_periods
from dengue_jax.errors import InputError

Json: TypeAlias = "dict[str, Json] | list[Json] | str | int | float | None"
Record: TypeAlias = dict[str, Json]

MOST_JSON_BYTES = 128 * 1024**2  # Parsed, it takes up to twenty times as much.
# A comment or a Markdown fence before it is an error, which is then told in JSON's terms.
START = re.compile(r'\s*(?:(?://|/\*|```).*\n\s*)?(\{\s*["}]|\[\s*[{\[\]])')

# GeoJSON, ArcGIS and their like keep each record's fields under one of these.
_WRAPPERS = ("properties", "attributes", "fields")
_HEADERS = ("headers", "columns", "fields")
_DESCRIPTIONS = (*_HEADERS, "metaData", "links")
_PAGE_COUNTS = ("pageCount", "total_pages", "totalPages")
_ROW_COUNTS = ("total", "total_items", "total_count", "totalCount", "count")
_UNOPENED = "[a list of records]"
_DEEPEST = 8  # Lists within lists. Each takes a pass over the document.


class JsonTable(NamedTuple):
    # The records alone, and then with a row for each item of their lists, and of those items'.
    levels: list[pd.DataFrame]
    page: Page | None


def read_json(text: str, options: Options, notes: Notes) -> dict[str, JsonTable]:
    """The chosen tables, by the keys that lead to them."""
    try:
        document = _parsed(text)
        levels: list[dict[str, list[Record]]] = []
        while not levels or any(_UNOPENED in r.values() for t in levels[-1].values() for r in t):
            if len(levels) > _DEEPEST:
                raise RecursionError
            levels.append({key: rows for key, rows in _tables(document, "", len(levels)) if rows})
        tables = levels[-1]
    except RecursionError:
        raise InputError("The JSON is nested too deeply to be a table. Save it as CSV.") from None
    if not tables:
        said = document.get("message") or document.get("error") if isinstance(document, dict) else 0
        raise InputError(
            f"The JSON holds no rows{f', and says {quoted(said)}' if said else ''}. It needs a "
            "list of records, or rows beside their headers. Check the request, and download it "
            "again."
        )
    keys = list(tables)
    if len(keys) > 1:
        keys = choose(keys, options.sheet, lambda key: _holds_values(tables[key]), "JSON")
        rest = [key for key in tables if key not in keys]
        if rest:
            notes.add(f"Left out {listing(rest)} in the JSON. --sheet names the tables to read.")
    if any(keys):
        notes.add(f"The table is under {listing(keys, 30)} in the JSON.")
    page = _page(document, sum(len(levels[0][key]) for key in keys))
    return {
        key: JsonTable([pd.DataFrame(level[key], dtype=object) for level in levels], page)
        for key in keys
    }


def _parsed(text: str) -> Json:
    decoder = json.JSONDecoder(object_pairs_hook=_with_distinct_keys)
    try:
        try:
            return decoder.decode(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return decoder.decode("[" + re.sub(r"(?<=[}\]])(?=\s*\n\s*[{\[])", ",", text) + "]")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"The JSON is damaged or cut short ({error}). Correct it, or download it again."
        ) from None


def _with_distinct_keys(pairs: list[tuple[str, Json]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs) and (lost := [name for name, x in pairs if record[name] != x]):
        raise InputError(f"The JSON gives {quoted(lost[0])} two values in one object. Keep one.")
    return record


def _tables(node: Json, key: str, depth: int) -> Iterator[tuple[str, list[Record]]]:
    """Each table within `node`, as flat records, with their lists opened to this `depth`."""
    if isinstance(node, list):
        if any(isinstance(item, dict) for item in node):
            records = [record for item in node for record in _flattened(_as_record(item), depth)]
            yield key, _with_dhis2_names(records, None) if key == "dataValues" else records
        elif len(node) > 1 and all(isinstance(item, list) for item in node):
            first = node[0] if isinstance(node[0], list) else []
            if any(is_value(str(cell)) for cell in first) and not heads_periods(
                [*map(str, first)]
            ):  # No header.
                yield key, _named([f"column {i + 1}" for i in range(len(first))], node)
            else:
                yield key, _named(first, node[1:])
    elif isinstance(node, dict):
        if rows := _headed_rows(node):
            yield key, _with_dhis2_names(rows, node.get("metaData")) if "headers" in node else rows
        elif node and all(isinstance(x, dict) and is_value(name) for name, x in node.items()):
            yield from _tables([{"index": n, **_as_record(x)} for n, x in node.items()], key, depth)
        elif node and all(
            parse_in_any_order(n) and not isinstance(x, list) for n, x in node.items()
        ):
            yield from _tables([{"period": n, "value": x} for n, x in node.items()], key, depth)
        elif columns := _columns(node):
            yield key, pd.DataFrame(columns, dtype=object).to_dict("records")
        else:
            for name, child in node.items():
                if name not in _DESCRIPTIONS:
                    yield from _tables(child, f"{key}.{name}" if key else name, depth)


def _as_record(item: Json) -> Record:
    """A stray item is a row too, so that the ledger accounts for it."""
    return item if isinstance(item, dict) else {} if item is None else {"other": str(item)}


def _flattened(record: Record, depth: int, prefix: str = "") -> list[Record]:
    """Nested fields get dotted names. A list of records within one gives a row for each."""
    flat: Record = {}
    nested: list[list[Record]] = []
    for name, value in record.items():
        if isinstance(value, dict):
            nested.append(
                _flattened(value, depth, prefix if name in _WRAPPERS else f"{prefix}{name}.")
            )
        elif not isinstance(value, list):
            flat[prefix + name] = _cell(value)
        elif value and all(isinstance(item, dict) for item in value):
            if depth:
                nested.append([row for x in value for row in _flattened(_as_record(x), depth - 1)])
            else:
                flat[prefix + name] = _UNOPENED
        elif value:
            flat[prefix + name] = "[a list]"  # Left blank, it would pass for a missing count.
    if sum(len(rows) > 1 for rows in nested) > 1:
        raise InputError(
            f"A record in the JSON holds several lists, among {listing(record)}. Save the one "
            "with the counts as a table of its own."
        )
    rows = [flat]
    for inner in nested:
        rows = [_joined(row, more) for row in rows for more in inner]
    return rows


def _joined(outer: Record, inner: Record) -> Record:
    return {f"outer.{name}" if name in inner else name: x for name, x in outer.items()} | inner


def _cell(value: Json) -> Json:
    return str(value) if isinstance(value, bool) else value  # Or True would be the count 1.


def _headed_rows(node: Record) -> list[Record]:
    """A list of rows beside a list of their columns, which are names or objects with a name."""
    lists = {name: value for name, value in node.items() if isinstance(value, list) and value}
    headers = next((lists[n] for n in _HEADERS if n in lists), None)
    rows = next((value for value in lists.values() if isinstance(value[0], list)), None)
    return _named(headers, rows) if headers and rows else []


def _named(headers: Json, rows: list[Json]) -> list[Record]:
    assert isinstance(headers, list)
    names = [str(h.get("name", h.get("id")) if isinstance(h, dict) else h) for h in headers]
    names = [f"{n} ({i + 1})" if n in names[:i] else n for i, n in enumerate(names)]
    records = []
    for position, row in enumerate(rows):
        if not isinstance(row, list) or len(row) != len(names):
            raise InputError(
                f"Row {position} of the JSON does not have a cell for each of its {len(names)} "
                "headers. Download it again."
            )
        records.append(dict(zip(names, map(_cell, row), strict=True)))
    return records


def _columns(node: Record) -> dict[str, pd.Series]:
    """Columns of equal length, each a list or, as pandas writes them, a mapping from the row."""
    columns = {}
    for name, value in node.items():
        if isinstance(value, dict | list):
            cells = value if isinstance(value, dict) else dict(enumerate(value))
            if any(isinstance(cell, dict | list) for cell in cells.values()):
                return {}
            columns[name] = pd.Series({k: _cell(x) for k, x in cells.items()}, dtype=object)
    rows = {tuple(column.index) for column in columns.values()}
    return columns if len(columns) > 1 and len(rows) == 1 else {}


def _with_dhis2_names(records: list[Record], metadata: Json) -> list[Record]:
    """DHIS2's period codes as ranges of days, and its identifiers as the names in `metaData`."""
    known: Record = {}
    for part in ("names", "items"):
        if isinstance(metadata, dict) and isinstance(items := metadata.get(part), dict):
            known |= items
    names = {uid: x.get("name") if isinstance(x, dict) else x for uid, x in known.items()}
    for column in records[0].keys() - {"value"}:
        codes = {str(record.get(column)) for record in records}
        if column == ("period" if "orgUnit" in records[0] else "pe"):
            spans = {code: dhis2_period(code) for code in codes}
            texts = {code: f"{span.first}/{span.last}" for code, span in spans.items() if span}
        else:
            texts = {code: str(names[code]) for code in codes if names.get(code)}
            # Two districts of one name are still two.
            uses = Counter(text.casefold() for text in texts.values())
            texts = {c: t if uses[t.casefold()] == 1 else f"{t} ({c})" for c, t in texts.items()}
        for record in records:
            record[column] = texts.get(str(record.get(column)), record.get(column))
    return records


def _holds_values(records: list[Record]) -> bool:
    """A list of the fields, or of links, has hardly any numbers or dates."""
    cells = [str(cell) for record in records[:100] for cell in record.values()]
    return sum(map(is_value, cells)) >= 2


def _page(node: Json, rows: int) -> Page | None:
    """Which page this is, if the document says that it holds only part of the answer."""
    if not isinstance(node, dict):
        return None
    for name, value in node.items():
        if isinstance(value, dict):
            if name != "items" and (page := _page(value, rows)):
                return page
            continue
        if type(value) is int:
            more = (name in _PAGE_COUNTS and value > 1) or (name in _ROW_COUNTS and value > rows)
            # A total that stands alone may be one of cases.
            more &= bool(node.keys() & {*_PAGE_COUNTS, "limit", "next", "page", "offset", "_links"})
        else:
            more = name == "exceededTransferLimit" and value is True
        if more:
            counts = [n for n in map(node.get, _PAGE_COUNTS) if isinstance(n, int)]
            return Page(str(node.get("page")), counts[0] if counts else None)
    return None
