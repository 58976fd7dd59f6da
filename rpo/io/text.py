"""Read text files in the encodings and line endings that editors and spreadsheets use."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from rpo.core.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What the error handler "surrogateescape" makes of a byte that it cannot decode.
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_text(path: Path) -> str:
    """The file's text, with \\n at the end of each line."""
    return "".join(read_lines(path))


def read_lines(path: Path) -> Iterator[str]:
    """The lines of `read_text`. The file is read only as far as they are asked for."""
    number, previous = 0, ""
    try:
        with path.open("rb") as file:
            encoding = _encoding(file.peek())
            with io.TextIOWrapper(file, encoding, "surrogateescape", newline="") as lines:
                for line in lines:
                    if not line.isascii() and _UNDECODED.search(line):
                        raise UnicodeError
                    # Converting to Windows line endings twice gives \r\r\n.
                    if not (previous.endswith("\r") and line == "\r\n"):
                        number += 1
                        yield line.replace("\ufeff", "").rstrip("\r\n\x1a\0") + "\n"
                    previous = line
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError(
            f"{path}, line {number + 1}: not text in UTF-8 or UTF-16; save the file as UTF-8"
        ) from error


def _encoding(start: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    if start[:2].count(0) == 1:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"
