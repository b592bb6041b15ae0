"""The one reader of text tables: CSV and its relatives as spreadsheets save them, and JSON rows."""

import csv
import functools
import itertools
import logging
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from unbraid.pipeline import InputError
from unbraid.workflows.io.json_text import json_rows, looks_like_json
from unbraid.workflows.io.refusal import shown
from unbraid.workflows.io.selection import parse_seconds
from unbraid.workflows.io.text import at_line

SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3}
SECONDS |= {"min": 60.0, "minutes": 60.0}
"""The size of each unit of time."""

_MOST_TITLE_LINES = 50
_LONGEST_HEADER = 100_000
# A spreadsheet's error, such as #REF! or #N/A, is a bad value and not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_TOTAL = re.compile(r"((grand )?totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_LETTER = re.compile(r"[^\W\deE]")  # But for that of 1e3.
# A cell of a TSV that a spreadsheet has quoted, or else one that merely begins with a quotation mark.
_TAB_CELL = re.compile(r'(?<![^\t\n]) *+(?:"(?:(?:[^"\t]|"")*+|(?:[^"\n]|"")*+)" *(?![^\t\n])|("[^\t\n]*))')
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")

Row = tuple[int, list[str]]
"""The number of its line, and its cells, stripped."""


@dataclass(frozen=True)
class Table:
    """Text from the row with which a table begins. A space as the delimiter stands for any white space."""

    name: str
    title: str
    """What stands above it."""
    body: str
    delimiter: str
    first: list[str]
    """The cells of the first row."""

    @classmethod
    def find(
        cls, text: str, name: object, begins: Callable[[list[str]], bool], delimiters: str = "\t;, "
    ) -> "Table | None":
        """At the first line whose cells `begins` takes, under the first delimiter for which it does."""
        for line in itertools.islice(re.finditer(r"^.*\S.*", text[:1_000_000], re.M), _MOST_TITLE_LINES):
            present = [mark for mark in delimiters if mark in line[0].strip()]
            for delimiter in present or ",":
                cells = next(_cells([line[0][:_LONGEST_HEADER]], delimiter))
                if begins(cells):
                    return cls(str(name), text[: line.start()], text[line.start() :], delimiter, cells)
        return None

    @property
    def line(self) -> int:
        """The number of its first line."""
        return self.title.count("\n") + 1

    def rows(self, *, names_begin_with_hash: bool = False) -> Iterator[Row]:
        """All from the first on, but for blank ones, comments, a repeated header and a row of totals."""
        number = read = self.line
        body = _TAB_CELL.sub(_as_written, self.body) if self.delimiter == "\t" else self.body

        def lines() -> Iterator[str]:
            nonlocal read
            for line in re.finditer(r".*\n\n*|.+", body):
                read += line[0].count("\n")
                yield line[0]

        try:
            for cells in _cells(lines(), self.delimiter):
                if read > number + 1 and any(map(self._holds_a_row, cells)):
                    raise csv.Error("a cell runs on into the rows below")
                filled = list(filter(None, cells))
                is_name = names_begin_with_hash and len(cells) == len(self.first) and cells[0][:2] != "# "
                is_comment = filled and _COMMENT.match(cells[0]) and not is_name
                if filled and _TOTAL.fullmatch(filled[0]) and not _LETTER.search("".join(filled[1:])):
                    logging.getLogger("unbraid").warning("%s, line %d: ignoring totals.", self.name, number)
                elif number == self.line or (filled and not is_comment and not self._is_header(cells)):
                    yield number, cells
                number = read
        except csv.Error as error:
            raise InputError(f"{self.name}, line {number}: {error}. Is a quotation mark missing?") from error

    def _holds_a_row(self, cell: str) -> bool:
        inner = (line.split(self.delimiter) for line in cell.split("\n")[1:])
        return any(len(row) >= len(self.first) > 1 and re.search(r"\d", "".join(row)) for row in inner)

    def _is_header(self, cells: list[str]) -> bool:
        return cells == self.first and not any(re.match(r"[-+.]?\d", cell) for cell in cells)


def _as_written(cell: re.Match[str]) -> str:
    """Tools write TSV without quoting, so a quotation mark there is usually part of the text."""
    return cell[0] if cell[1] is None else '"' + cell[1].replace('"', '""') + '"'


def _cells(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    else:  # Blank lines come with the line before them, which is quicker than one by one.
        lines = (line.rstrip("\n") + "\n" for line in lines)
    for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
        yield [cell.strip() for cell in cells]


def column_name(cell: str) -> str:
    """A header's cell in lower case, with underscores between its words."""
    return "_".join(unicodedata.normalize("NFKC", cell).lower().strip("\ufeff# ").split())


def split_unit(cell: str, units: Collection[str]) -> tuple[str, str]:
    """The name and the unit, if any, of "x (cm)", "x in cm", "x/cm" or "x_cm". In brackets, all is a unit."""
    name = column_name(cell[:200])
    if match := _BRACKETED.fullmatch(name):
        return match[1].rstrip("_"), match[2].strip("_.").removeprefix("in_")
    match = re.fullmatch(r"(.*?)(?:[_/,.-]+in)?(?:^|[_/,.-]+)([^\W\d_]+)", name)
    return (match[1], match[2]) if match and match[2] in units else (name, "")


def units_in(cells: list[str], units: Collection[str]) -> list[str] | None:
    """The unit of each column, if this is a row of units below a header."""
    parts = [split_unit(cell.strip("-\N{EN DASH}"), units) for cell in cells]
    has_units = any(unit in units for _, unit in parts) or "-" in cells
    is_units = has_units and all(name in ("", "unit", "units") for name, _ in parts)
    return [unit for _, unit in parts] if is_units else None


def with_units(header: list[str], stated: list[str], units: Collection[str]) -> list[str]:
    """The header, joined with the units that `units_in` found below it."""
    pairs = zip(header, stated + [""] * len(header), strict=False)
    return [f"{split_unit(cell, units)[0]} ({unit})" if unit else cell for cell, unit in pairs]


@dataclass(frozen=True)
class Records:
    """The rows of a table with a header, of JSON Lines or of a JSON array."""

    rows: Iterator[tuple[int, Mapping[str, Any]]]
    """Each row's line, and its values by `column_name`. Times in other units have become seconds."""
    decimal_comma: bool = False

    @classmethod
    def read(cls, text: str, name: object, keys: Collection[str]) -> "Records":
        """The header is the first line that names one of the columns `keys`."""
        if looks_like_json(text) or re.search(r"\.(nd)?jsonl?(\.gz)?$", str(name), re.IGNORECASE):
            rows = json_rows(text, name)
            return cls((n, _record(name, n, list(row), list(row.values()), False)) for n, row in rows)

        def is_header(cells: list[str]) -> bool:
            return any(column_name(cell) in keys for cell in cells)

        table = Table.find(text, name, is_header, "\t;,")
        table = table or Table.find(text, name, is_header, " ")
        if table is None:
            first = text.lstrip()[:200].partition("\n")[0]
            raise InputError(
                f"{name}, line 1: expected a header with a column called {next(iter(keys))}, and found "
                f"{shown(first)}. Add one, and separate the columns by commas, semicolons or tabs."
            )
        return cls(_table_records(table), table.delimiter == ";")


def _table_records(table: Table) -> Iterator[tuple[int, Mapping[str, Any]]]:
    rows = table.rows(names_begin_with_hash=True)
    number, header = next(rows)
    _record(table.name, number, header, [""] * len(header), False)
    for index, (number, cells) in enumerate(rows):
        if index == 0 and (units := units_in(cells, SECONDS)):
            header = with_units(header, units, SECONDS)
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{table.name}, line {number}: {len(cells)} cells under a header of {len(header)}. Put "
                f"quotation marks around a cell that holds {table.delimiter!r}."
            )
        yield number, _record(table.name, number, header, cells, table.delimiter == ";")


def _record(name: object, number: int, keys: list[str], values: list[Any], comma: bool) -> dict[str, Any]:
    record: dict[str, Any] = {}
    with at_line(name, number):
        for (key, scale), value in zip(map(_time_column, keys), values, strict=False):
            if key and key in record:
                raise InputError(f"there are two columns called {key}.")
            is_scaled = scale != 1 and value not in ("", None)
            record[key] = scale * parse_seconds(value, key, decimal_comma=comma) if is_scaled else value
    return record


@functools.lru_cache(1024)
def _time_column(cell: str) -> tuple[str, float]:
    """The name of a column, and for a time the seconds in its unit."""
    name, unit = split_unit(cell, SECONDS)
    is_time = re.fullmatch(r"(start|begin|end|stop|offset|duration)(_time)?", name)
    return (name, SECONDS[unit]) if is_time and unit in SECONDS else (column_name(cell), 1.0)
