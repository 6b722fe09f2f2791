"""Text as people save it, and the limits on what is read."""

import codecs
import re
from pathlib import Path

from .._support.text import byte_size

MOST_SEGMENTS = 1_000_000
MOST_LEVELS = 2**20
MOST_LANES = 1_000_000
MOST_MEMBERS = 1000
LARGEST_PROBLEM_FILE = 16_000_000
LARGEST_DATA_FILE = 256_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class FileError(ValueError):
    """Its message already names the file and the place."""


class LineError(Exception):
    """A fault in a file whose name the caller adds. Line 0 is the file as a whole."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        too_large = path.stat().st_size > limit
        with path.open("rb") as file:
            data = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise FileError(f"{path}: cannot be read: {error.strerror}.") from error
    if too_large or len(data) > limit:
        raise FileError(f"{path}: is larger than the limit of {byte_size(limit)}.")
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: Path, limit: int) -> str:
    return as_text(path, read_bytes(path, limit))


def as_text(path: Path, data: bytes) -> str:
    """The text with Unix line ends.

    What is not Unicode is read as Windows-1252. Numbers and keys are ASCII, so a wrong guess at the code
    page can only garble a comment or a file name.
    """
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not encoding.startswith("utf-8"):
            raise FileError(
                f"{path}: is not valid {encoding.upper()} text; it may have been cut short."
            ) from error
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise FileError(f"{path}: is not a text file. From a spreadsheet, save it as CSV.")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
