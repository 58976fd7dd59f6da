"""Read columns of numbers from text, as programs and spreadsheets write them."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from rpo.core.arrays import Array
from rpo.core.errors import InputError
from rpo.io.text import read_text

# Above so many rows, a whole number that equals their count is no coincidence.
LEAST_COUNTED_ROWS = 8
_DIGITS = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_NUMBER = re.compile(rf"[-+]?(?:{_DIGITS}(?:[-+]{_DIGITS}j|j)?|nan|inf)")
# A spreadsheet's errors, such as #DIV/0! and #N/A, are no comments.
_COMMENT = re.compile(r"%|```|#(?![A-Z/0]+[!?]|N/A)")
# Complex numbers with spaces or a comma inside: Fortran's (1.0,2.0), and 1.0 + 2.0im or 1.0 + 2.0i.
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
_PAIR = re.compile(rf"\(\s*([-+]?{_REAL})\s*,\s*([-+]?{_REAL})\s*\)")
_SPACED = re.compile(rf"(?<=[\d.]) ([-+]) +({_REAL})(?:im|i|j)\b")
# An array as Python, NumPy, Julia or MATLAB prints it, perhaps assigned to a name.
_LITERAL = re.compile(r"\s*(?:\w+\s*=\s*)?(?:(?:np\.)?array\()?(\[.*\])\)?;?\s*", re.DOTALL)
# What comes before the names in a comment such as "# columns: t x y z".
_LABEL = re.compile(r"(?i)^[#%\s]*(?:.*(?:\bcolumns?\b(?: are)?\s*[:=]?|[:=](?=\s)))?")
_UNITS = re.compile(r"\s*[(\[][^)\]]*[)\]]|\b\d+[:.)]\s*(?=[^\W\d])")
_CORNER = re.compile(r"(?i)(t|time|t\W+x)?")
_SPACES = " \t\xa0\u200b\u202f"
# In the order of trial: a comma is a decimal sign only where something else parts the cells.
_DELIMITERS = (";", "\t", "|", ",", " ")


Header: TypeAlias = list[str]


@dataclass(frozen=True, eq=False)
class Columns:
    """The numbers (row, column) of a text file, and the lines that may name its columns."""

    values: Array
    headers: tuple[Header, ...] = ()


class _Row(NamedTuple):
    place: str
    """The file and the line, as messages name them."""
    cells: list[str]


def read_columns(path: Path) -> Columns:
    """The one block of numbers in a file. Comments, a title, a header and row labels may be there.

    If each row starts with a name, the rows are returned as the columns.
    """
    lines = _lines(read_text(path))
    data = [line for _, line in lines if not _COMMENT.match(line)]
    delimiter = _delimiter_of(data[len(data) // 2]) if data else " "
    headers: list[Header] = []
    comments: list[Header] = []
    rows: list[_Row] = []
    for number, line in lines:
        if _COMMENT.match(line):
            comments += [] if rows else [_names_in(line)]
        elif (cells := _cells(line, delimiter)) not in headers:
            if rows or not _is_header(cells, len(data)):
                rows.append(_Row(f"{path}, line {number}", cells))
            else:
                headers.append(cells)
    if not rows:
        raise InputError(f"{path} holds no numbers")
    if _starts_with_counts([row.cells for row in rows]):
        del rows[0]
    width, last = _width(rows, delimiter), headers[-1] if headers else []
    if last and len(last) == width - 1 and rows[0].cells[0] in ("0", "1"):
        headers.append(["", *last])  # R gives its column of row numbers no name
    if len(last) > width and delimiter != " " and not any(" " in cell for cell in last):
        raise InputError(f"{rows[0].place}: {width} numbers under {len(last)} columns")
    return _columns(rows, [header for header in (*comments, *headers) if len(header) == width])


def _lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not empty, with their numbers. An array in brackets gives its rows."""
    text = _PAIR.sub(lambda pair: f"{pair[1]}+{pair[2].removeprefix('+')}j", text)
    text = _SPACED.sub(r"\1\2j", text)
    lines = [(number, line.strip(_SPACES)) for number, line in enumerate(text.split("\n"), start=1)]
    code = "\n".join("" if _COMMENT.match(line) else line for _, line in lines)
    if _LITERAL.fullmatch(code):
        lines = [(number, line) for number, line in lines if _COMMENT.match(line)]
        number, counted = 1, 0
        for row in re.finditer(r"(?<=[\[;])[^\[\];]+(?=[\];])", code):
            number, counted = number + code.count("\n", counted, row.start()), row.start()
            lines.append((number, " ".join(row[0].replace(",", " ").split())))
    return [(number, line) for number, line in lines if line.strip(_SPACES + ',;|"')]


def _names_in(comment: str) -> list[str]:
    """The words of a comment that may name the columns, without their units and numbers."""
    return re.findall(r"[^\s,;|]+", _UNITS.sub("", _LABEL.sub("", comment)))


def _starts_with_counts(rows: list[list[str]]) -> bool:
    """Whether the first row only says how many rows and columns follow, as Fortran codes do."""
    first, *rest = rows
    if not (rest and all(cell.isdecimal() for cell in first)):
        return False
    counts, length, width = set(map(int, first)), len(rest), len(rest[0])
    # A state of a few variables may begin with such a number by chance.
    is_telling = len(first) != width or length >= LEAST_COUNTED_ROWS
    return is_telling and max(length, width) in counts and counts <= {length, width, width - 1, 1}


def _is_header(cells: list[str], lines: int) -> bool:
    """Whether a line above the numbers is a title or a header, and no row with a fault in it."""
    values = [_number(cell) for cell in cells]
    if None in values[1:] or values == [None]:
        return values[0] is None or 2 * values.count(None) >= len(values)
    # pandas numbers its columns, and people write the grid above theirs.
    if lines < 3 or len(cells) < 2:
        return False
    if values[0] is not None:
        return cells == [str(number) for number in range(len(cells))]
    grid = np.real(np.array(values[1:]))
    is_grid = len(grid) > 1 and (np.diff(grid) > 0).all() and (grid[0] == 0 or cells[0] != "")
    return bool(is_grid and _CORNER.fullmatch(cells[0]))


def _width(rows: list[_Row], delimiter: str) -> int:
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for place, cells in rows:
        if len(cells) != width:
            hint = "; decimal commas need semicolons between cells"
            hint *= delimiter == "," and len(cells) > width
            raise InputError(f"{place}: {len(cells)} numbers, not {width}{hint}")
    return width


def _columns(rows: list[_Row], headers: list[Header]) -> Columns:
    """The numbers in the rows. A column with none at all holds labels or remarks."""
    values = np.array([[_number(cell) for cell in cells] for _, cells in rows], object)
    is_missing = np.equal(values, np.array(None))
    is_text = is_missing.all(axis=0) & (bool(headers) | (np.arange(values.shape[1]) == 0))
    for row, column in np.argwhere(is_missing & ~is_text):
        place, cells = rows[row]
        raise InputError(
            f"{place}: {repr(cells[column]) if cells[column] else 'an empty cell'} is not a number"
        )
    table = values[:, ~is_text].astype(complex)
    table = table if table.imag.any() else table.real
    if is_text[0] and not headers:
        return Columns(table.T, ([cells[0] for _, cells in rows],))
    return Columns(table, tuple(list(compress(header, ~is_text)) for header in headers))


def _delimiter_of(line: str) -> str:
    """The first that parts a typical row into numbers, or else the first that parts it at all."""
    splits = {d: cells for d in _DELIMITERS if len(cells := _cells(line, d)) > 1}
    numeric = (d for d, cells in splits.items() if None not in map(_number, cells[1:]))
    return next(numeric, next(iter(splits), " "))


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip(_SPACES) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> complex | None:
    """A real or complex number as Python, MATLAB, Fortran or a spreadsheet writes it, or None."""
    text = cell.lower().replace("\u2212", "-").removeprefix("'")
    text = re.sub(r"(?<=[\d.])d(?=[-+\d])", "e", text if "." in text else text.replace(",", "."))
    text = re.sub(r"(?<=[\d.])im?$", "j", text).replace("+-", "-")
    text = text[1:-1] if re.fullmatch(r"\(.*j\)", text) else text
    return complex(text) if _NUMBER.fullmatch(text) else None
