"""Writes loops' own keys as lines of TOML, or as rows of the loop table."""

import csv
import io
import json
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence

from vrft_agent.agent.config.cells import as_text
from vrft_agent.agent.config.keys import Key
from vrft_agent.agent.config.loop_table import NAME, LoopTable, find_layout
from vrft_agent.agent.config.templates import Keys
from vrft_agent.errors import InputError


def as_toml(value: object) -> str:
    """On one line. Siemens ids hold double quotes, and are easier to read in single ones."""
    if isinstance(value, dict):
        return f"{{ {', '.join(toml_line(key, item) for key, item in value.items())} }}" if value else "{}"
    if isinstance(value, str) and '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return json.dumps(value, ensure_ascii=not str(value).isprintable())


def toml_line(key: str, value: object) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else as_toml(key)} = {as_toml(value)}"


def as_csv(loops: Mapping[str, Keys]) -> str:
    return _text(_with_rows([], [], loops), ",", "\n")


def add_to_table(table: LoopTable, loops: Mapping[str, Keys]) -> None:
    """Every cell that is there stays, and the file is replaced in one step, so nothing ever reads half of it."""
    if table.file.suffix.lower() in (".xlsx", ".xlsm"):
        raise InputError(f"{table.file}: a workbook would lose its formulas' results; give --csv, and paste the rows.")
    above: list[list[str]] = []
    rows: list[list[str]] = []
    columns, delimiter = [], ","
    if table.file.exists():
        layout = find_layout(table)
        columns, delimiter = list(layout.columns), layout.sheet.delimiter or ","
        for line, cells in layout.sheet.rows():
            (above if line < layout.line else rows).append(cells)
    text = _text([*above, *_with_rows(rows, columns, loops)], delimiter, "\r\n")
    draft = table.file.with_name(f"{table.file.name}.new")
    try:
        draft.write_bytes(text.encode("utf-8-sig"))  # without the mark, Excel would assume a legacy code page
        if table.file.exists():
            shutil.copymode(table.file, draft)
        draft.replace(table.file)
    except OSError as error:
        remedy = "close it in the spreadsheet, and check its folder's permissions"
        raise InputError(f"{table.file}: cannot write it ({error.strerror}); {remedy}.") from None


def _with_rows(rows: list[list[str]], columns: Sequence[Key | None], loops: Mapping[str, Keys]) -> list[list[str]]:
    """The header, which is the first of any `rows`, gains the columns that it lacks."""
    new = [{NAME: name, **dict(_cells(keys))} for name, keys in loops.items()]
    added = [key for key in dict.fromkeys([NAME, *(key for row in new for key in row)]) if key not in columns]
    header = [*(rows[0] if rows else ()), *map(".".join, added)]
    return [header, *rows[1:], *([as_text(row.get(key or (), "")) for key in (*columns, *added)] for row in new)]


def _cells(keys: Keys, above: Key = ()) -> Iterator[tuple[Key, str]]:
    for key, value in keys.items():
        if isinstance(value, dict):
            yield from _cells(value, (*above, key))
        else:
            yield (*above, key), value if isinstance(value, str) else as_toml(value)


def _text(rows: Sequence[Sequence[str]], delimiter: str, line_end: str) -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=line_end).writerows(rows)
    return text.getvalue()
