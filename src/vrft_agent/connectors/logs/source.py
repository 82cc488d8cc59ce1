"""Turns a text file or a workbook into rows of cells."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import date, time, timedelta
from functools import cached_property, partial
from pathlib import Path

from vrft_agent.connectors.text_files import read_bytes, unicode_encoding
from vrft_agent.errors import InputError

# A month at one row a second fits. Reading takes about 400 bytes of memory a row.
MAX_ROWS = 3_000_000
MAX_BYTES = 10**9
# The header, and some data to judge it by, must lie within this many rows of the top.
HEAD_ROWS = 200
# A comment may hold a few line breaks; more than this in one row is a quotation mark that was never closed.
MAX_LINES_IN_ROW = 20

# The comma comes after those that leave it free to be a decimal mark. A space stands for any run of blanks.
_DELIMITERS = "\t;|, "
_CODE_PAGES = ("cp1252", "gbk", "cp932", "cp949", "cp950", "cp1251", "cp1250")
_SAMPLE_BYTES = 1 << 16
_WORKBOOK_REMEDY = "save it as xlsx or CSV, without a password."

# What starts a remark. Without a blank after it, #N/A is a spreadsheet's error, and %MW100 or //server/tag a tag.
REMARK_MARK = re.compile(r"\s*(%+(?![A-Z]{1,3}\d)|(#+|//)(?=\s|$))\s*")

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """One way to see the file as a table: a worksheet, or the text split at `delimiter`.

    Each call of `rows` starts again at the top, and yields the line number and cells of every row that is not empty.
    """

    rows: Callable[[], Iterator[Row]]
    delimiter: str = ""
    title: str = ""

    def head(self) -> list[Row]:
        return list(self._head)

    @cached_property
    def _head(self) -> list[Row]:
        return list(itertools.islice(self.rows(), HEAD_ROWS))


def open_sheets(path: Path, expected_words: Iterable[str], kind: str = "log") -> list[Sheet]:
    """The likeliest comes first. `expected_words` help to tell a legacy code page. Errors call the file a `kind`."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _worksheets(content)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"this is an old or encrypted Excel file; {_WORKBOOK_REMEDY}")
    if content.startswith((b"\x1f\x8b", b"%PDF", b"\x89PNG", b"SQLite format", b"PAR1", b"MATLAB")):
        raise InputError(f"this is a compressed or binary file; give the {kind} as CSV or xlsx.")
    _check_length(content.count(b"\n") or content.count(b"\r"))
    encoding = unicode_encoding(content) or _code_page(content, expected_words)
    sheets = [Sheet(partial(_text_rows, content, encoding, delimiter), delimiter) for delimiter in _DELIMITERS]
    top = list(itertools.islice(filter(str.strip, _lines(content, encoding)), HEAD_ROWS))
    if not top:
        raise InputError(f"the file is empty; export the {kind} again.")
    return sorted(sheets, key=lambda sheet: 2 * sum(sheet.delimiter in line for line in top) < len(top))


def _check_length(rows: int) -> None:
    if rows > MAX_ROWS + HEAD_ROWS:
        raise InputError(f"the log is longer than the limit of {MAX_ROWS:,} rows; export a shorter period.")


def _code_page(content: bytes, expected_words: Iterable[str]) -> str:
    """Digits and separators are the same in all of them, so a wrong guess can spoil a name but not a number."""
    sample = content[:_SAMPLE_BYTES]
    words = [word.casefold() for word in expected_words if not word.isascii()]
    for encoding in ("utf-8", *_CODE_PAGES):
        text = sample.decode(encoding, errors="replace").casefold()
        if any(word in text for word in words):
            return encoding
    other_script = re.findall(rb"[\x80-\xff]{4,}", sample)
    if not other_script:
        return _CODE_PAGES[0]
    from charset_normalizer import from_bytes

    guess = from_bytes(b" ".join(other_script), cp_isolation=["utf-8", *_CODE_PAGES]).best()
    return guess.encoding if guess else _CODE_PAGES[0]


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")


def _text_rows(content: bytes, encoding: str, delimiter: str) -> Iterator[Row]:
    lines = _lines(content, encoding)
    if delimiter == " ":
        lines = (_with_tied_mark(line.replace("\t", " ").strip()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 0
    try:
        for cells in reader:
            if reader.line_num - line > MAX_LINES_IN_ROW:
                raise csv.Error
            line = reader.line_num
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield line, cells
    except csv.Error:
        raise InputError(f"line {line + 1}: a cell does not end; close or remove its quotation mark.") from None


def _with_tied_mark(line: str) -> str:
    """Where blanks separate, a remark's mark must not make a cell of its own."""
    mark = REMARK_MARK.match(line)
    return f"%\N{NO-BREAK SPACE}{line[mark.end() :]}" if mark else line


def _worksheets(content: bytes) -> list[Sheet]:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_BYTES:
            raise InputError(f"the workbook unpacks to over {MAX_BYTES // 10**6:,} MB; export a shorter period.")
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some exporters state too small a size
        return [
            Sheet(partial(_worksheet_rows, partial(sheet.iter_rows, values_only=True)), title=sheet.title)
            for sheet in book.worksheets
        ]
    except InputError:
        raise
    except Exception:  # a damaged workbook can fail anywhere in the ZIP and XML readers
        raise InputError(f"this is a ZIP file but no readable workbook; unpack it, or {_WORKBOOK_REMEDY}") from None


def _worksheet_rows(values: Callable[[], Iterable[tuple[object, ...]]]) -> Iterator[Row]:
    line = 0
    try:
        for line, row in enumerate(values(), start=1):
            cells = [_spelled(value) for value in row]
            if "".join(cells).strip():
                yield line, cells
    except Exception:  # as above
        raise InputError(f"the workbook is damaged after row {line}; {_WORKBOOK_REMEDY}") from None


def _spelled(value: object) -> str:
    """A typed cell as text that can be read in one way only."""
    if isinstance(value, float):
        return f"{value:.16e}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value)
