"""From a file to a loop's signals: rows, header, values, order, grid."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from vrft_agent.connectors.logs.by_exception import is_by_exception, rebuilt
from vrft_agent.connectors.logs.contents import Contents
from vrft_agent.connectors.logs.flags import check_mode_sense
from vrft_agent.connectors.logs.gains import in_standard_form
from vrft_agent.connectors.logs.grid import on_grid
from vrft_agent.connectors.logs.layout import Layout, find_headers, find_layout, has_a_row_for_each_tag, on_sheet
from vrft_agent.connectors.logs.names import KINDS
from vrft_agent.connectors.logs.order import in_order
from vrft_agent.connectors.logs.records import Log, LogOptions, Notes
from vrft_agent.connectors.logs.source import Sheet, open_sheets
from vrft_agent.connectors.logs.table import Table
from vrft_agent.connectors.logs.tracks import own_signals, read_tracks
from vrft_agent.connectors.modes import AUTO_WORDS, MANUAL_WORDS
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array, LoopData


def read_log(path: Path, options: LogOptions) -> Log:
    """Read a log, or raise `InputError` with the file, the line, the cause and the remedy. It never guesses
    between two readings that would give different signals."""
    return LogFile(path, options.names.values(), whole=False).read(options)


class LogFile:
    """Splits a file into cells once, for all the loops that are read from it.

    The `expected_names` of columns help to tell its code page. Unless it is kept `whole`, it serves one loop only.
    """

    def __init__(self, path: Path, expected_names: Iterable[str] = (), *, whole: bool = True) -> None:
        self.path, self._whole = path, whole
        self._tables: dict[tuple[Sheet, int], Table] = {}
        with self._naming_the_file():
            self._sheets = open_sheets(path, [*expected_names, *KINDS, *AUTO_WORDS, *MANUAL_WORDS])

    def read(self, options: LogOptions) -> Log:
        with self._naming_the_file():
            layout = find_layout(self._sheets, options)
            table, options, notes = self._table(layout), on_sheet(layout.sheet, options), list(layout.notes)
            own = own_signals(layout, table, options, notes)
            tracks = in_order(read_tracks(layout, table, own, options, notes), options, notes)
            rows = (rebuilt if is_by_exception(tracks) else on_grid)(tracks, options, notes)
            if "auto" in rows.signals and options.auto_values is None:
                check_mode_sense(rows.signals["auto"], rows.signals["u"])
            loads = _with_values(rows.loads, options)
        data = LoopData(**in_standard_form(_with_setpoint(rows.signals, options, notes), options, notes), loads=loads)
        places = frozenset(layout.used if layout.tag is None else own.values())
        return Log(
            data, rows.sample_time, tuple(dict.fromkeys(notes)), rows.times, layout.sheet.title, places, own["u"]
        )

    def contents(self) -> Contents:
        names = {}
        with self._naming_the_file():
            for sheet, header in find_headers(self._sheets):
                tagged = has_a_row_for_each_tag(header)
                names[sheet.title] = self._table(find_layout([sheet], LogOptions())).tags()[0] if tagged else header
        return Contents(names)

    def _table(self, layout: Layout) -> Table:
        if (key := (layout.sheet, layout.line)) not in self._tables:
            self._tables[key] = Table(layout, whole=self._whole)
        self._tables[key].check(layout)
        return self._tables[key]

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


def _with_values(loads: dict[str, Array], options: LogOptions) -> dict[str, Array]:
    found = {name: values for name, values in loads.items() if np.isfinite(values).any()}
    if lost := [name for name in options.loads or () if name not in found]:
        raise InputError(f'"{lost[0]}" in loads has no good value while the loop was logged; export it again.')
    return found


def _with_setpoint(signals: dict[str, Array], options: LogOptions, notes: Notes) -> dict[str, Array]:
    if options.setpoint is None or not options.needs_setpoint:
        return signals
    if "r" in signals:
        notes.append(f"The log has a setpoint of its own, so setpoint = {options.setpoint:g} was not used.")
        return signals
    notes.append(f"The setpoint was taken to be {options.setpoint:g} throughout.")
    return signals | {"r": np.where(np.isnan(signals["u"]) & np.isnan(signals["y"]), np.nan, options.setpoint)}
