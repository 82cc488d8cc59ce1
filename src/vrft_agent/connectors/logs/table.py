"""Collects the rows under the header into columns."""

from array import array
from collections.abc import Sequence

import numpy as np

from vrft_agent.connectors.logs.layout import Layout, is_number
from vrft_agent.connectors.logs.records import Column
from vrft_agent.connectors.logs.remarks import is_remark
from vrft_agent.errors import InputError

# A cell of its own takes ten times the memory of its text, so the loads' cells are kept joined, this many to a text.
_JOINED_ROWS = 256
_JOINT = "\N{INFORMATION SEPARATOR ONE}"


class Table:
    """The columns that are needed, and no others, by index."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._cells: dict[int, list[str]] = {index: [] for index in layout.used}
        of_loads = {at for load in layout.loads.values() for at in (load.value, *load.times, *load.qualities)}
        self._joined: dict[int, list[str]] = {index: [] for index in of_loads - self._cells.keys()}
        width = previous = length = len(layout.names)
        lines = array("q")
        rows: list[list[str]] = []
        for line, row in layout.sheet.rows():
            if line <= layout.line or row == layout.names or (not row[0][:1].isdigit() and is_remark(row)):
                continue
            previous, length = length, len(row)
            if length > width and layout.sheet.delimiter:
                _check_surplus(line, row, layout)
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


def _check_surplus(line: int, row: Sequence[str], layout: Layout) -> None:
    """Surplus cells shift the columns, unless they are the rest of a comment at the end of the row."""
    last = len(layout.names) - 1
    if not "".join(row[last + 1 :]).strip() or not any(map(is_number, row)):
        return
    if last in layout.used or any(map(is_number, row[last:])):
        raise InputError(
            f"line {line} has {len(row)} cells but the header has {last + 1}; if numbers or dates hold the separator, "
            "as decimal commas do, export the log with semicolons or tabs."
        )
