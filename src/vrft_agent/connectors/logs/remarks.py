"""Tells remarks such as `% motor 2, cold` from a header that is written as one, as MATLAB and NumPy write theirs."""

import re
from collections.abc import Sequence

from vrft_agent.connectors.logs.source import REMARK_MARK, Row

# One entry of a legend: "1 time", "2: speed" or "column 3 = voltage [V]".
_ENTRY = re.compile(
    r"(?:^|[,;:\t])\s*(?:col(?:umn)?\.?\s*)?(\d{1,4})(?:\s*[.:=)-]\s*|\s+)([^\W\d][^,;\t]*)", re.IGNORECASE
)


def is_remark(cells: Sequence[str]) -> bool:
    return REMARK_MARK.match(cells[0]) is not None


def without_remarks(head: Sequence[Row], delimiter: str) -> list[Row]:
    """A remark above the data stays if it has a cell for each column. A numbered legend becomes a row of names."""
    others = [row for row in head if not is_remark(row[1])]
    data = [row for row in others if any(cell.strip().lstrip("+-.")[:1].isdigit() for cell in row[1])]
    if not data or len(others) == len(head):
        return list(head)
    cells = data[len(data) // 2][1]
    filled = max(at for at, cell in enumerate(cells, start=1) if cell.strip())
    start = next(line for line, each in data if len(each) == len(cells))
    remarks = [(line, _unmarked(each)) for line, each in head if is_remark(each) and line < start]
    lines, names = _legend([(line, delimiter.join(each)) for line, each in remarks])
    headers = [
        (line, each)
        for line, each in remarks
        if line not in lines and (len(each) == len(cells) if delimiter == " " else len(each) >= filled)
    ]
    legend = [(lines[-1], names + [""] * (len(cells) - len(names)))] if 0 < len(names) <= len(cells) else []
    return sorted(others + headers + legend)


def _unmarked(cells: Sequence[str]) -> list[str]:
    return [REMARK_MARK.sub("", cells[0], count=1), *cells[1:]]


def _legend(remarks: Sequence[tuple[int, str]]) -> tuple[list[int], list[str]]:
    """The lines and the names of the longest list that counts from 1. One entry is no list."""
    lists: list[list[tuple[int, str]]] = [[]]
    for line, text in remarks:
        for number, name in _ENTRY.findall(text):
            if int(number) == 1:
                lists.append([])
            if int(number) == len(lists[-1]) + 1:
                lists[-1].append((line, name.strip()))
    entries = max((each for each in lists if len(each) > 1), key=len, default=[])
    return [line for line, _ in entries], [name for _, name in entries]
