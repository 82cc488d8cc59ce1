"""Finds the header among title and unit rows, and what each column under it is for."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from vrft_agent.connectors.logs.extras import choose_extras
from vrft_agent.connectors.logs.loads import choose_loads
from vrft_agent.connectors.logs.names import (
    SIGNALS,
    bare_words,
    choose_signals,
    configured_index,
    everyday_role,
    find_named,
    parse_name,
    plain,
)
from vrft_agent.connectors.logs.records import LogOptions, Notes
from vrft_agent.connectors.logs.remarks import without_remarks
from vrft_agent.connectors.logs.source import Row, Sheet
from vrft_agent.connectors.logs.times import has_clock, has_date
from vrft_agent.errors import InputError

# The score of a header with an output and a measurement, or with tags and values. Its separator is the right one.
_CONVINCING = 4
# An everyday name counts for less, so that a row of descriptions does not win over the row of tags.
_EVERYDAY_SCORE = 0.5
# What splitting at decimal commas leaves of numbers that blanks separate.
_TWO_NUMBERS = re.compile(r"\d+\s+[-+]?\d+")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class LoadColumn:
    """By index: a load's values, the columns that give its time, and those that can mark it as bad."""

    value: int
    times: tuple[int, ...]
    qualities: tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """Columns by index. With one row per tag and time, `signals` is empty and `tag` and `value` are set.

    `times` holds, for each signal (or for "value"), the columns that together give its time: none, one, or a date, a
    clock and perhaps milliseconds. `qualities` holds the columns that can mark it as bad. `captions` are the cells
    between the header and the data, where units stand. The data start after `line`.
    """

    sheet: Sheet
    line: int
    names: list[str]
    captions: list[list[str]]
    signals: dict[str, int] = field(default_factory=dict)
    tag: int | None = None
    value: int | None = None
    times: dict[str, tuple[int, ...]] = field(default_factory=dict)
    qualities: dict[str, tuple[int, ...]] = field(default_factory=dict)
    notes: Notes = field(default_factory=list)
    loads: dict[str, LoadColumn] = field(default_factory=dict)

    @property
    def used(self) -> list[int]:
        """The columns that the loop's own signals need."""
        single = [index for index in (*self.signals.values(), self.tag, self.value) if index is not None]
        return sorted(set(single).union(*self.times.values(), *self.qualities.values()))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def find_layout(sheets: Sequence[Sheet], options: LogOptions) -> Layout:
    """The first way of splitting the text that works, or the one worksheet that holds the loop."""
    layouts: list[Layout] = []
    problems: list[tuple[float, InputError]] = []
    for sheet in sheets:
        score = 0.0
        try:
            head = without_remarks(sheet.head(), sheet.delimiter)
            if not head:
                raise InputError("the file is empty; export the log again.")
            score, rows = _by_position(head, sheet.delimiter, options) if options.positions else _by_name(head, options)
            layouts.append(_layout(sheet, _with_scope_times(rows), on_sheet(sheet, options)))
        except InputError as problem:
            problems.append((score, problem))
        if sheet.delimiter and (layouts or score >= _CONVINCING):
            break
    if not layouts:
        raise max(problems, key=lambda entry: entry[0])[1] if problems else InputError("the workbook has no sheet.")
    namesakes = [layout for layout in layouts if plain(layout.sheet.title) == plain(options.loop)]
    if len(layouts) > 1 and not namesakes:
        titles = ", ".join(layout.sheet.title for layout in layouts)
        raise InputError(f"several sheets hold a log ({titles}); keep one, or name it {options.loop} like the loop.")
    return (namesakes or layouts)[0]


def on_sheet(sheet: Sheet, options: LogOptions) -> LogOptions:
    """A worksheet that is named like the loop is its own."""
    return replace(options, shared=False) if sheet.title and plain(sheet.title) == plain(options.loop) else options


def find_headers(sheets: Sequence[Sheet]) -> list[tuple[Sheet, list[str]]]:
    """Whatever the loop: the names above each worksheet's data, or above those of the text as it is best split."""
    scored = []
    for sheet in sheets:
        with suppress(InputError):
            if head := without_remarks(sheet.head(), sheet.delimiter):
                score, rows = _by_name(head, LogOptions())
                scored.append((score, sheet, _with_scope_times(rows)[0][1]))
                if sheet.delimiter and score >= _CONVINCING:
                    break
    if scored and sheets[0].delimiter:
        scored = [max(scored, key=lambda entry: (entry[0], len(entry[2])))]
    return [(sheet, names) for _, sheet, names in scored]


def has_a_row_for_each_tag(names: Sequence[str]) -> bool:
    kinds = {parse_name(name).kind for name in names}
    return {"tag", "value"} <= kinds and not {"u", "y"} <= kinds


def _by_name(head: Sequence[Row], options: LogOptions) -> tuple[float, Sequence[Row]]:
    """The header's score, and the rows from the header on."""
    score, header = _header(head, options)
    if not score and any(map(is_number, head[0][1])):
        raise InputError(
            f"line {head[0][0]} holds no column names; add a header row such as time,r,u,y, or give the positions, "
            "from 1, as in columns = { time = 1, r = 2, u = 3, y = 4 } in the configuration."
        )
    return score, head[header:]


def _by_position(head: Sequence[Row], delimiter: str, options: LogOptions) -> tuple[float, Sequence[Row]]:
    """Likewise where there need be no header. One of empty names then stands in."""
    width = Counter(len(cells) for _, cells in head).most_common(1)[0][0]
    places = [place for place in options.positions if place < width]
    fitting = (at for at, (_, cells) in enumerate(head) if len(cells) == width and not _is_scope_row(cells))
    start = next((at for at in fitting if any(is_number(head[at][1][place]) for place in places)), None)
    if start is None or (delimiter == "," and any(_TWO_NUMBERS.fullmatch(head[start][1][at]) for at in places)):
        raise InputError("no row has numbers at the positions that columns gives; count them from 1.")
    above = [row for row in head[:start] if len(row[1]) > max(places)]
    header = above[_header(above, options)[1]] if above else (head[start][0] - 1, [""] * width)
    captions = [row for row in above if row[0] > header[0]]
    return _CONVINCING * (len(places) == len(options.positions)), [header, *captions, *head[start:]]


def _is_scope_row(cells: Sequence[str]) -> bool:
    """TwinCAT Scope describes its channels in rows of pairs: Name, first, Name, second."""
    labels = set(cells[: len(cells) // 2 * 2 : 2])
    return len(cells) > 3 and len(labels) == 1 and cells[0][:1].isalpha() and not has_clock(cells[0])


def _with_scope_times(rows: Sequence[Row]) -> Sequence[Row]:
    """Under each of those pairs stand the channel's time, in milliseconds, and its value."""
    cells = rows[0][1]
    if not _is_scope_row(cells) or plain(cells[0]) not in ("name", "symbolname"):
        return rows
    end = max(at for at, row in enumerate(rows) if _is_scope_row(row[1]))
    names = [cell if at % 2 or not cell else "time [ms]" for at, cell in enumerate(cells)]
    return [(rows[end][0], names), *rows[end + 1 :]]


def _header(head: Sequence[Row], options: LogOptions) -> tuple[float, int]:
    """The score and index of the row that names most kinds of column; of equals, the nearest to the data."""
    best = (0.0, 0)
    numeric = 0
    for index, (_, cells) in enumerate(head):
        if 2 * sum(map(is_number, cells)) > len(cells):
            numeric += 1
            if best[0] >= len(options.required) and numeric > 1:
                break
            continue
        kinds = {parse_name(cell).kind for cell in cells} & {*SIGNALS, "time", "tag", "value"}
        kinds |= {role for role, name in options.names.items() if find_named(cells, name)}
        score = _EVERYDAY_SCORE * len({*map(everyday_role, cells)} - {"", *kinds})
        score += len(kinds) + 2 * ({"tag", "value"} <= kinds) + 2 * ({"u", "y"} <= kinds)
        if score > best[0] or (score == best[0] > 0 and cells != head[best[1]][1] and not numeric):
            best, numeric = (score, index), 0
    return best


def _layout(sheet: Sheet, rows: Sequence[Row], options: LogOptions) -> Layout:
    line, names = rows[0]
    below = [cells + [""] * (len(names) - len(cells)) for _, cells in rows[1:]]
    start = next((index for index, cells in enumerate(below) if any(map(is_number, cells))), len(below))
    sample = below[start:][-10:]
    if start:  # a header of two rows may name the time column in its second
        names = [name if name.strip() else caption for name, caption in zip(names, below[0], strict=False)]
    tag = value = None
    signals: dict[str, int] = {}
    notes: Notes = []
    if has_a_row_for_each_tag(names) and not options.positions:
        tag, value = _only(names, "tag"), _only(names, "value")
    else:
        try:
            signals = choose_signals(names, options)
            signals |= choose_extras(names, signals, options, notes)
        except InputError as problem:
            raise InputError(f"line {line}: {problem}" if "".join(names).strip() else str(problem)) from None
        signals |= _unnamed_mode(names, sample, signals)
    carriers = signals if value is None else {"value": value}
    times, stamps = _time_columns(names, sample, carriers, options)
    qualities = {role: _quality_columns(names, index, carriers) for role, index in carriers.items()}
    layout = Layout(sheet, line, names, below[:start], signals, tag, value, times, qualities, notes)
    return replace(layout, loads=_load_columns(layout, stamps, options)) if signals else layout


def _load_columns(layout: Layout, stamps: Sequence[int], options: LogOptions) -> dict[str, LoadColumn]:
    """`stamps` are the time columns of a log in which each signal follows its own."""
    names = layout.names
    by_subject: dict[tuple[str, ...], list[int]] = {}
    for index, name in enumerate(map(parse_name, names)):
        if name.kind == "quality" and index not in layout.signals.values():
            by_subject.setdefault(name.stem, []).append(index)

    def column(index: int) -> LoadColumn:
        subjects = {(), parse_name(names[index]).stem, bare_words(names[index])}
        qualities = tuple(at for subject in subjects for at in by_subject.get(subject, ()) if at != index)
        return LoadColumn(index, _preceding(stamps, index) if stamps else layout.times["y"], qualities)

    chosen = choose_loads(names, {*layout.used, *stamps}, layout.signals["y"], options)
    columns = {name: column(index) for name, index in chosen.items()}
    flags = set() if options.loads else {at for each in columns.values() for at in each.qualities}
    return {name: each for name, each in columns.items() if each.value not in flags}


def _preceding(stamps: Sequence[int], index: int) -> tuple[int]:
    return (stamps[max(bisect_left(stamps, index) - 1, 0)],)


def _only(names: Sequence[str], kind: str) -> int:
    found = [index for index, name in enumerate(names) if parse_name(name).kind == kind]
    found = [index for index in found if not parse_name(names[index]).stem] or found
    if len(found) > 1:
        candidates = " and ".join(names[index] for index in found)
        raise InputError(f"the columns {candidates} could each hold the {kind}; remove or rename all but one.")
    return found[0]


def _unnamed_mode(names: Sequence[str], sample: Sequence[list[str]], signals: dict[str, int]) -> dict[str, int]:
    """A column of AUTO and MAN is the mode whatever it is called, unless the log holds other loops too."""
    if "auto" in signals or not sample or sum(parse_name(name).kind == "u" for name in names) > 1:
        return {}
    modes = {"auto", "man", "manual", "cas"}
    found = [index for index in range(len(names)) if all(plain(cells[index]) in modes for cells in sample)]
    return {"auto": found[0]} if len(found) == 1 else {}


def _time_columns(
    names: Sequence[str], sample: Sequence[list[str]], signals: dict[str, int], options: LogOptions
) -> tuple[dict[str, tuple[int, ...]], list[int]]:
    """Those of each signal, and all that the log has if each signal follows its own."""
    free = [index for index in range(len(names)) if index not in signals.values()]
    dates = [index for index in free if 2 * sum(has_date(cells[index]) for cells in sample) > len(sample)]
    clocks = [index for index in free if 2 * sum(has_clock(cells[index]) for cells in sample) > len(sample)]
    named = [index for index in free if parse_name(names[index]).kind == "time"]
    if "time" in options.columns:
        ranked = [configured_index(names, "time", options)]
    elif len(signals) > 1 and all(signals[role] - 1 in clocks + named for role in signals if role in SIGNALS):
        own = sorted(clocks + named)
        return {role: _preceding(own, index) for role, index in signals.items()}, own
    else:
        numeric = [index for index in named if index not in dates + clocks]
        numeric.sort(key=lambda index: bool(parse_name(names[index]).stem))
        ranked = sorted(clocks, key=lambda index: (index not in named, index not in dates)) + numeric + dates
    parts = ranked[:1]
    days = [index for index in dates if index not in clocks or plain(names[index]) in ("date", "datum")]
    hours = [index for index in clocks if index not in dates]
    if parts and parts[0] in days + hours and days and hours:
        parts = [days[0], parts[0] if parts[0] in hours else hours[0]]
    if parts and parts[-1] in clocks:
        parts += [index for index in free if parse_name(names[index]).kind == "milliseconds"][:1]
    return dict.fromkeys(signals, tuple(parts)), []


def _quality_columns(names: Sequence[str], signal: int, signals: dict[str, int]) -> tuple[int, ...]:
    """Those named after the signal, and those that name none."""
    own = parse_name(names[signal])
    found = []
    for index, name in enumerate(map(parse_name, names)):
        if name.kind == "quality" and index not in signals.values():
            subject = parse_name(" ".join(name.stem))
            if name.stem in ((), own.stem) or (subject.kind and subject == own):
                found.append(index)
    return tuple(found)
