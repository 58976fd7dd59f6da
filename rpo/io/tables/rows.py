"""Read the rows of a table as people, NumPy and spreadsheets save them."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from rpo.core.errors import InputError
from rpo.io.text import read_lines

# The largest published catalogues have some 60,000 orbits. This many rows are read in seconds.
MAX_ROWS = 200_000
# Titles and comments are short, so a file with no header in this many lines has none.
MAX_HEADER_LINE = 10_000
# A space comes last, as it also occurs in the names of columns.
DELIMITERS = ",;\t| "
# A spreadsheet would run a cell that starts with one of these, unless it is a number.
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r']")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_COMMENT = re.compile(r"\s*[#%]\s")
# What may precede the names of the columns in a comment, as in "# columns: period S".
_COMMENT_LEAD = re.compile(r"\s*[#%]+\s*([\w ]+:)?\s*")

csv.field_size_limit(2**31 - 1)  # a cell may hold the state of a fluid


def as_cell(text: str) -> str:
    """Text that a spreadsheet shows as it is, and does not run. `Row.text` undoes this."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def column_key(name: str) -> str:
    """What is left of a column's name when case, spacing and punctuation are ignored."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Row:
    """One row of a table."""

    path: Path
    line: int
    position: int
    """Its place among the rows, from 1."""
    cells: dict[str, str]
    """By `column_key`."""
    columns: Sequence[str]
    """As the header writes them."""

    @property
    def place(self) -> str:
        """The file and the line, as messages name them."""
        return f"{self.path}, line {self.line}"

    @property
    def id(self) -> int:
        """The row's own id, or else its position."""
        return self.count("id") if self.has("id") else self.position

    def has(self, column: str) -> bool:
        """Whether there is such a column, and the cell is not empty."""
        return bool(self.cells.get(column_key(column)))

    def text(self, column: str, default: str | None = None) -> str:
        """The cell. Without a `default`, an empty one is an InputError."""
        if not self.has(column) and default is None:
            raise InputError(f"{self.place}: there is no value for the column {column!r}")
        return self.cells.get(column_key(column), "").removeprefix("'") or default or ""

    def figure(self, column: str) -> str:
        """A finite number with the digits that it was given, in Python's notation."""
        return self.as_figure(column, self.text(column))

    def as_figure(self, name: str, text: str) -> str:
        """As `figure`, for a part of a cell that messages call `name`."""
        plain = _in_python_notation(text)
        if not (_NUMBER.fullmatch(plain) and math.isfinite(float(plain))):
            raise InputError(f"{self.place}: {name} is {text!r}, which is not a finite number")
        return plain

    def number(self, column: str) -> float:
        """A finite number, with a decimal point or a decimal comma."""
        return float(self.figure(column))

    def count(self, column: str) -> int:
        """A whole number that is not negative, such as 12, 12.0 or 1.2e+01."""
        text = self.text(column)
        is_plain = re.fullmatch(r"\d+([.,]0{1,2})?|\d\.\d+[eE]\+?\d+", text)  # 1,000 is ambiguous
        if not (is_plain and self.number(column).is_integer()):
            raise InputError(f"{self.place}: {column} is {text!r}; write it as plain digits")
        return int(self.number(column))


def read_rows(path: Path, anchors: Sequence[str], required: Sequence[str] = ()) -> list[Row]:
    """The rows of a table, of which there is at least one.

    Args:
        path: The file.
        anchors: The header is a line that names any of these columns. Messages name the first.
        required: Columns without which no row is read.
    """
    header, lines = _find_header(path, anchors)
    keys = [column_key(name) for name in header.columns]
    place = f"{path}, line {header.line}"
    for name in required:
        if column_key(name) not in keys:
            raise InputError(f"{place}: the header has no column {name!r}")
    for key in keys:
        # Observables may differ in case or punctuation alone.
        if key and keys.count(key) > 1 and not key.startswith("mean"):
            raise InputError(f"{place}: the column {key!r} appears twice")
    rows: list[Row] = []
    for line, cells in _records(path, header, lines):
        if len(rows) == MAX_ROWS:
            raise InputError(f"{path} has more than {MAX_ROWS:,} rows; split it into several files")
        rows.append(Row(path, line, len(rows) + 1, dict(zip(keys, cells)), header.columns))
    if not rows:
        raise InputError(f"{path} has no rows")
    return rows


@dataclass(frozen=True)
class _Header:
    line: int
    columns: list[str]
    delimiters: str
    """Those that the rows may have, the likeliest first."""
    is_comment: bool

    @property
    def width(self) -> int:
        """The number of columns up to the last that has a name."""
        return max(index for index, name in enumerate(self.columns) if name) + 1

    def delimiter_of(self, line: str) -> str | None:
        """The delimiter with which a line is a row under this header, if it is one."""
        for delimiter in self.delimiters:
            cells = _split(line, delimiter)
            has_number = any(_NUMBER.fullmatch(_in_python_notation(cell)) for cell in cells)
            if has_number and len(cells) >= self.width and "=" not in cells:  # not "L = 22"
                return delimiter
        return None


def _find_header(path: Path, anchors: Sequence[str]) -> tuple[_Header, Iterator[str]]:
    """The header with its rows' one delimiter, and the lines below it.

    A title or a comment may name a column too. So the header is the last line that does so before
    the first row, and it is a comment only if there is no other.
    """
    keys, lines = set(map(column_key, anchors)), read_lines(path)
    header, delimiter, below = None, None, []
    for number, line in enumerate(islice(lines, MAX_HEADER_LINE), start=1):
        below.append(line)
        if header and not _COMMENT.match(line) and (delimiter := header.delimiter_of(line)):
            break
        candidate = _as_header(number, line, keys)
        if candidate and (header is None or header.is_comment or not candidate.is_comment):
            header, below = candidate, []
    if header is None:
        raise InputError(f"{path} has no header with the column {anchors[0]!r}")
    delimiter = delimiter or header.delimiters[0]
    return _Header(header.line, header.columns, delimiter, header.is_comment), chain(below, lines)


def _as_header(number: int, line: str, anchors: set[str]) -> _Header | None:
    lead = _COMMENT_LEAD.match(line)
    # A line such as "#,period" is no comment: it has a column for the rows' numbers.
    is_comment = lead is not None and line[lead.end() : lead.end() + 1] not in DELIMITERS
    names = line[lead.end() :] if lead and is_comment else line
    for delimiter in DELIMITERS:
        columns = _split(names, delimiter)
        if anchors.intersection(map(column_key, columns)):
            if len(columns) == 1:  # a comma in a row is then a decimal comma
                return _Header(number, columns, ";", is_comment)
            # `numpy.savetxt` writes its header as it is given, whatever separates the numbers.
            return _Header(number, columns, delimiter + DELIMITERS * is_comment, is_comment)
    return None


def _records(path: Path, header: _Header, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
    """The line and the cells of each row, without comments, empty rows and repeated headers."""
    delimiter, width, last = header.delimiters, header.width, header.line
    reader = _reader(("\n" if _COMMENT.match(line) else line for line in lines), delimiter)
    first_key = column_key(header.columns[0])
    for record in reader:
        line, last, cells = last + 1, header.line + reader.line_num, _stripped(record)
        if last > line and any("\n" in c and c.count(delimiter) >= width - 1 for c in cells):
            raise InputError(
                f"{path}, line {line}: a quotation mark is not closed, and would hide later rows"
            )
        if not any(cells) or cells[0].startswith("# "):
            continue
        if column_key(cells[0]) == first_key and cells[:width] == header.columns[:width]:
            continue
        if any(cells[len(header.columns) :]) or len(cells) < width:
            hint = "; decimal commas need quotes, or semicolons between cells"
            hint *= len(cells) > width and delimiter == ","
            raise InputError(f"{path}, line {line}: {len(cells)} cells under {width} columns{hint}")
        yield line, cells


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split(line: str, delimiter: str) -> list[str]:
    return _stripped(next(_reader([line], delimiter), []))


def _stripped(cells: list[str]) -> list[str]:
    return [cell.strip(" \t\n\xa0\u200b\u202f") for cell in cells]


def _in_python_notation(text: str) -> str:
    text = text.replace("\u2212", "-")
    return text if "." in text else text.replace(",", ".")
