"""Reads the rows under the header into signals with their times, still in the order of the file."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from vrft_agent.connectors.logs.extras import choose_extras
from vrft_agent.connectors.logs.flags import read_bad, read_mode
from vrft_agent.connectors.logs.gains import as_on_faceplate
from vrft_agent.connectors.logs.layout import Layout, LoadColumn
from vrft_agent.connectors.logs.loads import choose_loads, is_clock
from vrft_agent.connectors.logs.names import SIGNALS, choose_signals, listed
from vrft_agent.connectors.logs.numbers import NumberReader
from vrft_agent.connectors.logs.records import Column, Integers, LogOptions, Notes, Track, counted
from vrft_agent.connectors.logs.table import Table
from vrft_agent.connectors.logs.times import is_spelled_out, read_stamps, scale_numbers
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array

# A few rows may have an unreadable time or number. More than this share means that the format is not understood.
MAX_UNREADABLE = 0.1
# Rows of totals and averages have no time either, and are allowed for however short the log.
SUMMARY_ROWS = 5
# This many cells tell a column of text from one of numbers, which saves reading all of it.
_TASTE = 50

_DIGIT = re.compile(r"\d|^ *inf", re.IGNORECASE)
_MIDNIGHT = re.compile(r"[T ](0?0:00(:00)?|12:00(:00)? AM)$")


@dataclass(frozen=True, eq=False)
class _Group:
    """Signals on the same rows with the same time columns. `rows` is None for all rows."""

    signals: dict[str, int]
    times: tuple[int, ...]
    rows: Integers | None = None
    name: str | None = None
    loads: dict[str, LoadColumn] = field(default_factory=dict)


def own_signals(layout: Layout, table: Table, options: LogOptions, notes: Notes) -> dict[str, int]:
    """The index of the column, or of the tag, in each role."""
    if layout.tag is None:
        return layout.signals
    if not layout.times["value"]:
        raise InputError('there is a row for each tag but no time column; name it with columns = { time = "NAME" }.')
    tags, _ = table.tags()
    signals = choose_signals(tags, options)
    return signals | choose_extras(tags, signals, options, notes)


def read_tracks(layout: Layout, table: Table, own: dict[str, int], options: LogOptions, notes: Notes) -> list[Track]:
    """Without a time column, the rows are taken to be `sample_time` apart. The `notes` start with what was read."""
    found = _without_empty_extras(_groups(layout, table, own, options), table, options)
    groups = [group for group in found if group.signals]
    columns = {
        role: _part(table[index], group, group.name) for group in groups for role, index in group.signals.items()
    }
    titles = {
        role: f"column {column.name}" if column.name.isdigit() else column.name for role, column in columns.items()
    }
    roles = [role for role in (*SIGNALS, *options.extras) if role in columns]
    notes.insert(0, "Read " + ", ".join(f"{role} from {titles[role]}" for role in roles) + ".")
    clocks = [_clock(table, group) for group in groups]
    numeric = {role: column for role, column in columns.items() if role != "auto"}
    numeric |= {f"time {at}": clock for at, clock in enumerate(clocks) if clock and not is_spelled_out(clock)}
    numbers = NumberReader(numeric, layout.sheet.delimiter, options.decimal)
    values = {key: numbers.read(column) for key, column in numeric.items()}
    for role in columns.keys() - {"auto"}:
        values[role] = as_on_faceplate(role, columns[role], values[role], options)
        _check_numbers(columns[role], values[role])

    tracks, loads = [], _LoadReader(table, numbers, options)
    for at, (group, clock) in enumerate(zip(groups, clocks, strict=True)):
        first = columns[next(iter(group.signals))]
        times, local = _times(clock, values.get(f"time {at}"), table, group, options, notes)
        signals = {role: values[role] for role in group.signals if role != "auto"}
        track = Track(times if clock else np.arange(len(first.cells), dtype=float), first.lines, signals, local)
        kept = _timed_rows(track, clock, notes)
        track = replace(track, loads=loads.values(group)).rows(kept)
        if "auto" in group.signals:
            mode = read_mode(_rows(columns["auto"], kept), options)
            track = replace(track, signals={**track.signals, "auto": mode})
        for role in group.signals:
            for index in layout.qualities[role if layout.signals else "value"]:
                track.signals[role][read_bad(_part(table[index], group))[kept]] = math.nan
            _account_for_bad(role, titles[role], track, notes)
        tracks.append(track if clock else _evenly_spaced(track, options, notes))
    tracks += [track for group in found if not group.signals for track in loads.own_track(group)]
    if loads.unread:
        notes.append(f"Not taken as loads, for want of plain numbers or times: {listed(loads.unread)}.")
    return tracks


@dataclass(frozen=True)
class _LoadReader:
    """A load that cannot be read is put among the `unread`, unless the configuration asks for it."""

    table: Table
    numbers: NumberReader
    options: LogOptions
    unread: list[str] = field(default_factory=list)

    def values(self, group: _Group) -> dict[str, Array]:
        found, asked = {}, self.options.loads is not None
        for name, place in group.loads.items():
            column = _part(self.table[place.value], group, name)
            first = replace(column, cells=list(islice(filter(_DIGIT.search, column.cells), _TASTE)))
            if not (asked or first.cells):
                continue
            with self._unless_listed([name]):
                if not asked and 2 * np.isfinite(self.numbers.read(first)).sum() <= len(first.cells):
                    self.unread.append(name)
                    continue
                values = self.numbers.read(column)
                _check_numbers(column, values)
                for index in place.qualities:
                    values[read_bad(_part(self.table[index], group))] = math.nan
                if asked or not is_clock(name, values):
                    found[name] = values
        return found

    def own_track(self, group: _Group) -> list[Track]:
        """Of loads that have times of their own."""
        loads, clock = self.values(group), _clock(self.table, group)
        with self._unless_listed(loads):
            if loads and clock:
                numbers = None if is_spelled_out(clock) else self.numbers.read(clock)
                times, local = _times(clock, numbers, self.table, group, self.options, [])
                return [Track(times, clock.lines, {}, local, loads).rows(np.isfinite(times))]
        return []

    @contextmanager
    def _unless_listed(self, names: Iterable[str]) -> Iterator[None]:
        try:
            yield
        except InputError:
            if self.options.loads is not None:
                raise
            self.unread.extend(names)


def _groups(layout: Layout, table: Table, signals: dict[str, int], options: LogOptions) -> list[_Group]:
    if layout.tag is None or layout.value is None:
        by_times = {times: _Group({}, times) for times in layout.times.values()}
        for role, index in layout.signals.items():
            by_times[layout.times[role]].signals[role] = index
        for name, place in layout.loads.items():
            by_times.setdefault(place.times, _Group({}, place.times)).loads[name] = place
        return list(by_times.values())
    tags, rows = table.tags()
    loads = choose_loads(tags, set(signals.values()), signals["y"], options)
    place = LoadColumn(layout.value, layout.times["value"], layout.qualities["value"])
    return [
        *(_Group({role: place.value}, place.times, rows[at], tags[at]) for role, at in signals.items()),
        *(_Group({}, place.times, rows[at], loads={name: place}) for name, at in loads.items() if tags[at]),
    ]


def _without_empty_extras(groups: Sequence[_Group], table: Table, options: LogOptions) -> list[_Group]:
    """A column that nobody asked for, and that holds no number, is no reason to refuse the log."""
    kept = []
    for group in groups:
        signals = {
            role: index
            for role, index in group.signals.items()
            if role in (*SIGNALS, *options.columns) or any(map(_DIGIT.search, _part(table[index], group).cells))
        }
        kept += [replace(group, signals=signals)] if signals or group.loads else []
    return kept


def _rows(column: Column, rows: Integers) -> Column:
    return Column(column.name, [column.cells[row] for row in rows.tolist()], column.lines[rows])


def _part(column: Column, group: _Group, name: str | None = None) -> Column:
    return column if group.rows is None else replace(_rows(column, group.rows), name=name or column.name)


def _clock(table: Table, group: _Group) -> Column | None:
    """A date column and a clock column as one. A spreadsheet's date carries a midnight of its own."""
    parts = [_part(table[index], group) for index in group.times[:2]]
    if len(parts) < 2:
        return parts[0] if parts else None
    days, clocks = parts
    cells = [f"{_MIDNIGHT.sub('', day)} {clock}" for day, clock in zip(days.cells, clocks.cells, strict=True)]
    return Column(f"{days.name} and {clocks.name}", cells, days.lines)


def _milliseconds(cell: str) -> float:
    return int(cell) / 1000 if cell.strip().isdecimal() else math.nan


def _times(
    clock: Column | None, numbers: Array | None, table: Table, group: _Group, options: LogOptions, notes: Notes
) -> tuple[Array, bool]:
    if clock is None:
        return np.empty(0), False
    if numbers is None:
        times, local = _stamps(clock, table, group, options, notes)
    else:
        times, local = scale_numbers(numbers, clock, table.captions(group.times[0]), options, notes)
    if len(group.times) > 2:
        times = times + np.array([_milliseconds(cell) for cell in _part(table[group.times[2]], group).cells])
    return times, local


def _stamps(clock: Column, table: Table, group: _Group, options: LogOptions, notes: Notes) -> tuple[Array, bool]:
    if group.rows is not None:
        return read_stamps(clock, options, notes)
    if (key := (group.times, options.date_order)) not in table.stamps:
        said: Notes = []
        table.stamps[key] = (*read_stamps(clock, options, said), said)
    times, local, said = table.stamps[key]
    notes += said
    return times, local


def _check_numbers(column: Column, values: Array) -> None:
    """Words such as Bad may be many. Cells with digits that still make no number may not."""
    failed = np.flatnonzero(np.isnan(values)).tolist()
    garbled = [index for index in failed if any(map(str.isdigit, column.cells[index]))]
    if len(garbled) > SUMMARY_ROWS + MAX_UNREADABLE * len(values):
        raise InputError(f"{column.where(garbled[SUMMARY_ROWS])} is not a number; export plain numbers.")
    if not np.isfinite(values).any():
        example = f" ({column.where(failed[0])})" if failed else ""
        raise InputError(f"column {column.name} holds no numbers{example}; check the export, or name another column.")


def _timed_rows(track: Track, clock: Column | None, notes: Notes) -> Integers:
    """The rows that are samples: not captions, totals or footers."""
    filled = np.asarray(np.isfinite(list(track.signals.values()) or [track.times]).any(axis=0))
    if clock is None:
        return np.arange(filled.argmax(), len(filled) - filled[::-1].argmax())
    timed = np.isfinite(track.times)
    lost = np.flatnonzero(filled & ~timed)
    if lost.size > SUMMARY_ROWS + MAX_UNREADABLE * filled.sum() or (lost.size and not timed.any()):
        raise InputError(
            f"{clock.where(int(lost[0]))} is not a time that can be read; write times as seconds or as "
            '2024-01-31 13:45:00, or name another column with columns = { time = "NAME" }.'
        )
    if lost.size:
        notes.append(f"Left out {counted(lost.size, 'row')} with no readable time, from line {track.lines[lost[0]]}.")
    return np.flatnonzero(timed)


def _account_for_bad(role: str, name: str, track: Track, notes: Notes) -> None:
    bad = track.lines[np.isnan(track.signals[role])]
    if not np.isfinite(track.signals[role]).any() and (bad.size or role != "auto"):
        raise InputError(f"{name} has no value with both a time and good quality; export another period.")
    if bad.size:
        notes.append(f"{name} has {counted(bad.size, 'bad value')}, from line {bad[0]}; those count as missing.")


def _evenly_spaced(track: Track, options: LogOptions, notes: Notes) -> Track:
    if options.sample_time is None:
        raise InputError(
            'there is no time column; name it with columns = { time = "NAME" }, or give sample_time, in the '
            "configuration."
        )
    notes.append(
        f"There is no time column, so the rows were taken to be {options.sample_time:g} s apart, oldest first."
    )
    return replace(track, times=track.times * options.sample_time)
