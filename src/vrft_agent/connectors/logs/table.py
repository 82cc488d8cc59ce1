"""Collects the rows under the header into columns."""

from array import array
from collections.abc import Sequence

import numpy as np

from vrft_agent.connectors.logs.layout import Layout, is_number
from vrft_agent.connectors.logs.records import Column, DateOrder, Integers, Notes
from vrft_agent.connectors.logs.remarks import is_remark
from vrft_agent.connectors.logs.source import Row
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array

# A cell of its own takes ten times the memory of its text, so the loads' cells are kept joined, this many to a text.
_JOINED_ROWS = 256
_JOINT = "\N{INFORMATION SEPARATOR ONE}"


class Table:
    """The columns that the layout needs, by index. A `whole` table has the rest too, and serves every loop."""

    def __init__(self, layout: Layout, *, whole: bool = False) -> None:
        self._layout = layout
        self._overrun: Row | None = None
        self._tags: tuple[list[str], list[Integers]] | None = None
        # Dates are slow to read, so those of whole columns are kept: by their indices and the order of the date.
        self.stamps: dict[tuple[tuple[int, ...], DateOrder | None], tuple[Array, bool, Notes]] = {}
        self._cells: dict[int, list[str]] = {index: [] for index in layout.used}
        of_loads = {at for load in layout.loads.values() for at in (load.value, *load.times, *load.qualities)}
        others = set(range(len(layout.names))) if whole else of_loads
        self._joined: dict[int, list[str]] = {index: [] for index in others - self._cells.keys()}
        width = previous = length = len(layout.names)
        lines = array("q")
        rows: list[list[str]] = []
        for line, row in layout.sheet.rows():
            if line <= layout.line or row == layout.names or (not row[0][:1].isdigit() and is_remark(row)):
                continue
            previous, length = length, len(row)
            if length > width and layout.sheet.delimiter and _has_surplus(row, width):
                _check_surplus(line, row, layout)
                self._overrun = self._overrun or (line, row)
            if len(rows) == _JOINED_ROWS:
                self._add(rows)
                rows = []
            lines.append(line)
            rows.append(row + [""] * (width - length) if length < width else row)
        if not lines:
            raise InputError(f"there are no rows under the header on line {layout.line}; export the log again.")
        # A last line that is shorter than the one before was cut off, perhaps in the middle of a number.
        if layout.sheet.delimiter and length < min(previous, width) and len(lines) > 1:
            del lines[-1], rows[-1]
        self._add(rows)
        self._lines = np.array(lines, dtype=np.int64)

    def __getitem__(self, index: int) -> Column:
        cells = self._cells[index] if index in self._cells else _JOINT.join(self._joined[index]).split(_JOINT)
        return Column(self._layout.names[index].strip() or str(index + 1), cells, self._lines)

    def check(self, layout: Layout) -> None:
        """Another loop may need the last column, which a comment has run over."""
        if self._overrun:
            _check_surplus(*self._overrun, layout)

    def tags(self) -> tuple[list[str], list[Integers]]:
        """Of a log with a row for each tag and time: the tags, and the rows of each."""
        assert self._layout.tag is not None
        if self._tags is None:
            numbers: dict[str, int] = {}
            cells = self[self._layout.tag].cells
            tag_of = np.array([numbers.setdefault(cell.strip(), len(numbers)) for cell in cells])
            self._tags = list(numbers), np.split(np.argsort(tag_of, kind="stable"), np.cumsum(np.bincount(tag_of)))
        return self._tags

    def captions(self, index: int) -> list[str]:
        return [cells[index] for cells in self._layout.captions]

    def _add(self, rows: Sequence[Sequence[str]]) -> None:
        for index, cells in enumerate(zip(*rows, strict=False)):
            if index in self._cells:
                self._cells[index] += cells
            elif index in self._joined:
                text = _JOINT.join(cells)
                if text.count(_JOINT) >= len(cells):
                    text = _JOINT.join(cell.replace(_JOINT, " ") for cell in cells)
                self._joined[index].append(text)


def _has_surplus(row: Sequence[str], width: int) -> bool:
    return bool("".join(row[width:]).strip()) and any(map(is_number, row))


def _check_surplus(line: int, row: Sequence[str], layout: Layout) -> None:
    """Surplus cells shift the columns, unless they are the rest of a comment at the end of the row."""
    last = len(layout.names) - 1
    if last in layout.used or any(map(is_number, row[last:])):
        raise InputError(
            f"line {line} has {len(row)} cells but the header has {last + 1}; if numbers or dates hold the separator, "
            "as decimal commas do, export the log with semicolons or tabs."
        )
