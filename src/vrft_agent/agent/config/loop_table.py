"""`[loop_table]`: loops as the rows of a spreadsheet, whose columns are named after a loop's keys."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from vrft_agent.agent.config.cells import read_cell, tidy
from vrft_agent.agent.config.keys import GUARDS, Key, kinds
from vrft_agent.agent.config.values import FilePath, KeyProblem, Table, Text, nearest
from vrft_agent.connectors.logs.source import Row, Sheet, open_sheets
from vrft_agent.errors import InputError

NAME: Key = ("name",)
_OTHER_NAMES: dict[Key, Key] = {("loop",): NAME, ("loop_name",): NAME}
# With defaults, a name alone makes a loop, and so would a row of sums or a footer.
_NO_LOOP = re.compile(r"\W+|(grand |sub)?totals?|sum|summe|gesamt|.*:(\s.*)?", re.IGNORECASE)
_NO_HEADER = "no row has a column called name; put a header above the loops, such as name,template,area."


class LoopTable(Table):
    file: FilePath
    sheet: Text | None = None
    ignore_columns: tuple[Text, ...] = ()
    decimal: Literal[".", ","] | None = None


@dataclass(frozen=True)
class Layout:
    """`columns` holds each column's key, or None for one that is ignored. The header is on line `line`."""

    sheet: Sheet
    line: int
    columns: Sequence[Key | None]


@dataclass(frozen=True)
class Entry:
    """A loop's own keys, as they would stand in its `[loops.NAME]` table, and the line that they are on."""

    line: int
    keys: dict[str, Any]


def read_loop_table(table: LoopTable) -> dict[str, Entry]:
    """Errors name the file, and the line where there is one."""
    try:
        layout = find_layout(table)
        entries: dict[str, Entry] = {}
        for line, cells in layout.sheet.rows():
            if line > layout.line and not _is_remark(cells) and not _is_header(cells):
                try:
                    name, keys = _read_row(cells, layout, table)
                    if name in entries:
                        raise InputError(f"{name} is also on line {entries[name].line}; give each loop one row.")
                except InputError as error:
                    raise InputError(f"line {line}: {error}") from None
                entries[name] = Entry(line, keys)
        return entries
    except InputError as error:
        raise InputError(f"{table.file}: {error}") from None


def find_layout(table: LoopTable) -> Layout:
    sheets = open_sheets(table.file, (), "loop table")
    if table.sheet and sheets[0].title:
        titles = [sheet.title for sheet in sheets]
        if table.sheet not in titles:
            raise InputError(f"there is no sheet {table.sheet}; the nearest is {nearest(table.sheet, titles)}.")
        sheets = [sheets[titles.index(table.sheet)]]
    headed = [(sheet, header) for sheet in sheets if sheet.delimiter != " " and (header := _header(sheet))]
    if not headed:
        raise InputError(_NO_HEADER)
    if len(headed) > 1 and headed[0][0].title:
        names = " and ".join(sheet.title for sheet, _ in headed)
        raise InputError(f"the sheets {names} could each hold the loops; choose one with sheet in [loop_table].")
    # A single column fits any delimiter. With the comma, as with any, a row of several cells is then refused.
    sheet, (line, cells) = max(headed, key=lambda each: (len(each[1][1]), each[0].delimiter == ","))
    try:
        return Layout(sheet, line, _columns(cells, table))
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None


def _header(sheet: Sheet) -> Row | None:
    """The first row with a name column, unless it is a title block's `Name, Jo Smith` and the real one follows."""
    try:
        rows = [row for row in sheet.head() if _is_header(row[1])]
    except InputError:  # split at the wrong delimiter, a quotation mark may seem to open a cell
        if sheet.title or sheet.delimiter == ",":
            raise
        return None
    return max(rows, key=lambda row: sum(_is_key(_key(cell)) for cell in row[1]), default=None)


def _key(heading: str) -> Key:
    words = unicodedata.normalize("NFKC", tidy(heading)).casefold().lstrip("# ")
    key = tuple(re.sub(r"[\s-]+", "_", part.strip()) for part in words.split("."))
    if key[:2] == GUARDS and len(parts := tidy(heading).split(".", 2)) > 2:
        return (*GUARDS, parts[2].strip().strip('"'))
    return _OTHER_NAMES.get(key, key)


def _is_key(key: Key) -> bool:
    try:
        return bool(kinds(key))
    except KeyProblem:
        return False


def _is_header(cells: Sequence[str]) -> bool:
    return any(
        len(cell) < 20 and ("name" in cell.lower() or "loop" in cell.lower()) and _key(cell) == NAME for cell in cells
    )


def _is_remark(cells: Sequence[str]) -> bool:
    return re.match(r"\s*#(\s|$)", cells[0]) is not None or not tidy("".join(cells))


def _columns(headings: Sequence[str], table: LoopTable) -> list[Key | None]:
    ignored = {_key(heading) for heading in table.ignore_columns}
    columns: list[Key | None] = []
    for heading in headings:
        key = _key(heading)
        if key in ignored or key == ("",):
            columns.append(None if key in ignored else ())
            continue
        try:
            kinds(key if key != NAME else ())
        except KeyProblem as problem:
            cause = str(problem).partition(" This table takes")[0]
            cause = re.sub(r", as in (\w+) = \{ (\w+).*", r", so call the column \1.\2.", cause)
            remedy = "To keep a column of your own, list it in ignore_columns."
            raise InputError(f'column "{tidy(heading)}": {cause} {remedy}') from None
        if key in columns:
            raise InputError(f"two columns are called {'.'.join(key)}; keep one.")
        columns.append(key)
    return columns


def _read_row(cells: Sequence[str], layout: Layout, table: LoopTable) -> tuple[str, dict[str, Any]]:
    keys: dict[str, Any] = {}
    for number, (key, cell) in enumerate(itertools.zip_longest(layout.columns, cells, fillvalue=()), start=1):
        if key is None or not cell or not (text := tidy(str(cell))):
            continue
        if not key:
            remedy = "name the column, or put text that holds the delimiter in quotes"
            raise InputError(f'"{text:.40}" is in column {number}, which has no heading; {remedy}.')
        try:
            accepted = frozenset({str}) if key == NAME else kinds(tuple(key))
            if key[:-1] == GUARDS:  # like a table, an inherited guard can be taken away
                accepted |= {dict}
            _put(keys, tuple(key), read_cell(text, accepted, layout.sheet.delimiter, table.decimal))
        except InputError as error:
            raise InputError(f'"{text:.40}" in column {".".join(key)} {error}') from None
    if "name" not in keys:
        raise InputError("the row has no name; give it one, or delete the row.")
    name = str(keys.pop("name"))
    if _NO_LOOP.fullmatch(name):
        raise InputError(f'"{name:.40}" is no name for a loop; delete the row, or start it with "# ".')
    return name, keys


def _put(table: dict[str, Any], key: Key, value: object) -> None:
    """A tag's id and its scale may each have a column, in either order."""
    if len(key) > 1:
        inner = table.setdefault(key[0], {})
        if inner is False:
            raise InputError(f"is part of {key[0]}, which this row takes away; clear one of the two cells.")
        if not isinstance(inner, dict):
            inner = table[key[0]] = {"node": inner}
        _put(inner, key[1:], value)
    elif key[0] in table and value is False:
        raise InputError("takes away what another cell of this row gives; clear one of the two.")
    elif key[0] in table:
        table[key[0]] |= value if isinstance(value, dict) else {"node": value}
    else:
        table[key[0]] = value
