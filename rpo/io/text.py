"""Read text files and tables as people, editors and spreadsheets really save them."""

import codecs
import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rpo.core.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A spreadsheet would run a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class NoHeader(InputError):
    """No line of a table has the column by which its header is known."""


def read_text(path: Path) -> str:
    """The file's text, with \\n as its line ending."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: not text in UTF-8 or UTF-16; save the file as UTF-8"
        ) from error
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "")).rstrip("\x1a\0")


def as_text_cell(text: str) -> str:
    """Text that a spreadsheet shows as it is. `Row.text` undoes this."""
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def column_key(name: str) -> str:
    """What is left of a column's name when case, spacing and punctuation are ignored."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Row:
    """A table's cells by `column_key`. `place` is the file and line, as messages name them."""

    place: str
    cells: dict[str, str]

    def has(self, column: str) -> bool:
        return bool(self.cells.get(column_key(column)))

    def text(self, column: str, default: str | None = None) -> str:
        if not self.has(column) and default is None:
            raise InputError(f"{self.place}: there is no value for the column {column!r}")
        return self.cells.get(column_key(column), "").removeprefix("'") or default or ""

    def number(self, column: str) -> float:
        """A finite number, with a decimal point or a decimal comma."""
        text = self.text(column).replace("\u2212", "-")
        plain = text if "." in text else text.replace(",", ".")
        if not (_NUMBER.fullmatch(plain) and math.isfinite(float(plain))):
            raise InputError(f"{self.place}: {column} is {text!r}, which is not a finite number")
        return float(plain)

    def count(self, column: str) -> int:
        text = self.text(column)
        if not re.fullmatch(r"\d+([.,]0{1,2})?", text):
            raise InputError(f"{self.place}: {column} is {text!r}; write it as plain digits")
        return int(self.number(column))


def read_rows(path: Path, anchor: str, unread: str) -> list[Row]:
    """The rows below the header, which is the first line that has the column `anchor`.

    Columns whose names start with `unread` may share a name.
    """
    lines = read_text(path).split("\n")
    for first, line in enumerate(lines):
        for delimiter in ",;\t|":
            header = [
                column_key(cell) for _, cells in _parse(path, [line], delimiter) for cell in cells
            ]
            if column_key(anchor) in header and len(header) > 1:
                return list(_rows(path, lines, first, delimiter, header, unread))
    raise NoHeader(f"{path} has no header with the column {anchor!r}")


def _rows(
    path: Path, lines: list[str], first: int, delimiter: str, header: list[str], unread: str
) -> Iterator[Row]:
    if twice := [
        name for name in header if name and header.count(name) > 1 and not name.startswith(unread)
    ]:
        raise InputError(f"{path}, line {first + 1}: the column {twice[0]!r} appears twice")
    named = max(index for index, name in enumerate(header) if name) + 1
    for offset, cells in _parse(path, lines[first:], delimiter):
        place = f"{path}, line {first + offset}"
        if not any(cells) or cells[0].startswith("# ") or list(map(column_key, cells)) == header:
            continue
        if any(cells[len(header) :]) or len(cells) < named:
            hint = "; decimal commas need quotes, or semicolons between cells" * (
                len(cells) > named
            )
            raise InputError(f"{place}: {len(cells)} cells under {named} columns{hint}")
        yield Row(place, dict(zip(header, cells)))


def _parse(path: Path, lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    csv.field_size_limit(2**31 - 1)
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [cell.strip(" \t\xa0\u200b\u202f") for cell in cells]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}") from error
