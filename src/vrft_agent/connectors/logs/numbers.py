"""Reads columns of numbers, with either decimal mark and the usual ways to group thousands."""

import contextlib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vrft_agent.connectors.logs.records import BLANK, Column, DecimalMark
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array

_OTHER: dict[DecimalMark, DecimalMark] = {".": ",", ",": "."}
_SWAP = str.maketrans(".,", ",.")
_TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\0": None, "\x1a": None})
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '\N{RIGHT SINGLE QUOTATION MARK}](?=\d{3}(?!\d))")
_DRESSED = re.compile(r"'?([-+(]?) ?([\d.,]+(?:[eE][-+]?\d+)?)([-)]?) ?([%°]\w*|[^\W\d][\w/]*)?")


def _number_pattern(mark: str) -> str:
    return rf"(?:[1-9]\d{{0,2}}(?:[{_OTHER[mark]}]\d{{3}})+|\d*)[{mark}]"  # type: ignore[index]


# A cell proves a decimal mark when it cannot be read with the other one: 1,234 proves nothing.
_PROOF = {
    mark: re.compile(
        rf"^[^\w.,\n]*(?![1-9]\d{{0,2}}[{mark}]\d{{3}}(?![\d.,eE])){_number_pattern(mark)}\d+(?![\d.,:])", re.MULTILINE
    )
    for mark in _OTHER
}
_GROUPED = {mark: re.compile(rf"[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})+([{mark}]\d*)?") for mark in _OTHER}


class NumberReader:
    """Reads a column as floats: `BLANK` for an empty cell, and NaN for one that holds no number.

    A column that does not prove its own decimal mark takes that of the loop's `columns`, which include u and y.
    """

    def __init__(self, columns: Mapping[str, Column], delimiter: str, decimal: DecimalMark | None) -> None:
        self._delimiter, self._decimal = delimiter, decimal
        self._marks = {column: _marks(column) for column in columns.values()}
        self._shared = {mark for marks in self._marks.values() for mark in marks.proven}
        self._throughout = self._marks[columns["u"]].throughout & self._marks[columns["y"]].throughout

    def read(self, column: Column) -> Array:
        marks = self._marks.get(column) or _marks(column)
        own = marks.proven or self._shared
        if not marks.present:
            return _floats(column, ".")
        if self._decimal and (self._decimal in marks.proven or not marks.proven):
            return _floats(column, self._decimal)
        if len(own) == 1:
            return _floats(column, *own)
        return _mixed(column) if marks.proven else _floats(column, self._unproven_mark(column))

    def _unproven_mark(self, column: Column) -> DecimalMark:
        """Settle 1.234 or 1,234 when no cell does. Three decimals throughout u and y are a format, not thousands."""
        index = next((index for index, cell in enumerate(column.cells) if set(cell) & set(_OTHER)), 0)
        mark: DecimalMark = "," if "," in column.cells[index] else "."
        if not any(_GROUPED[_OTHER[mark]].search(cell) for cell in column.cells):
            return mark  # the marks are in text, not in numbers
        if (mark == "." and self._delimiter != ";") or (mark in self._throughout and self._delimiter != mark):
            return mark
        raise _ambiguous(column, index)


@dataclass(frozen=True)
class _Marks:
    """The marks that a column has at all, that a cell proves to be decimal, and that most cells have."""

    present: set[DecimalMark]
    proven: set[DecimalMark]
    throughout: set[DecimalMark]


def _marks(column: Column) -> _Marks:
    text = _tidy("\n".join(column.cells))
    present = {mark for mark in _OTHER if mark in text}
    proven = {mark for mark in present if _PROOF[mark].search(text)}
    return _Marks(present, proven, {mark for mark in present if 2 * text.count(mark) > text.count("\n")})


def _tidy(text: str) -> str:
    if not text.isascii() or "\0" in text or "\x1a" in text:
        text = unicodedata.normalize("NFKC", text).translate(_TIDY)
    return _SPACED_THOUSANDS.sub("", text) if " " in text or not text.isascii() or "'" in text else text


def _ambiguous(column: Column, index: int) -> InputError:
    return InputError(
        f"{column.where(index)} could hold decimals or thousands; "
        'say which is the decimal mark with decimal = "." or decimal = "," in the configuration.'
    )


def _mixed(column: Column) -> Array:
    """A column with both marks, as when two exports were joined. Each cell must speak for itself."""
    with_point, with_comma = _floats(column, "."), _floats(column, ",")
    unclear = np.flatnonzero(~np.isnan(with_point) & ~np.isnan(with_comma) & (with_point != with_comma))
    if unclear.size:
        raise InputError(
            f"{column.where(int(unclear[0]))} could hold decimals or thousands, since the column has both decimal "
            "points and decimal commas; export it again with one of them."
        )
    return np.where(np.isnan(with_point), with_comma, with_point)


def _floats(column: Column, mark: DecimalMark) -> Array:
    cells = column.cells if mark == "." else [cell.translate(_SWAP) for cell in column.cells]
    with contextlib.suppress(ValueError):
        values = np.fromiter(map(float, cells), dtype=float, count=len(cells))
        return np.where(np.isfinite(values), values, np.nan)
    values = np.empty(len(cells))
    units: dict[int, str] = {}
    for index, cell in enumerate(cells):
        try:
            value = float(cell)
            values[index] = value if math.isfinite(value) else math.nan
        except ValueError:
            values[index], unit = _dressed(column.cells[index], mark)
            if unit:
                units[index] = unit
    # A unit counts only if it is the whole column's: 1.2k among plain numbers is not 1.2.
    usual, count = Counter(units.values()).most_common(1)[0] if units else ("", 0)
    general = 2 * count > np.isfinite(values).sum()
    values[[index for index, unit in units.items() if unit != usual or not general]] = math.nan
    return values


def _dressed(cell: str, mark: DecimalMark) -> tuple[float, str]:
    """The value and unit of a number that has grouped thousands, an accountant's minus or a unit after it."""
    text = _tidy(cell).strip()
    found = _DRESSED.fullmatch(text)
    if not found or (found[1] == "(") != (found[3] == ")"):
        return math.nan if text else BLANK, ""
    digits = found[2].replace(_OTHER[mark], "") if _GROUPED[mark].fullmatch(found[2]) else found[2]
    try:
        value = math.nan if _OTHER[mark] in digits else float(digits.replace(mark, "."))
    except ValueError:
        value = math.nan
    sign = -1 if found[1] == "-" or found[3] else 1
    return sign * value if math.isfinite(value) else math.nan, found[4] or ""
