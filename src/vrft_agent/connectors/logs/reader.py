"""From a file to a loop's signals: rows, header, values, order, grid."""

from pathlib import Path

import numpy as np

from vrft_agent.connectors.logs.by_exception import is_by_exception, rebuilt
from vrft_agent.connectors.logs.flags import check_mode_sense
from vrft_agent.connectors.logs.gains import in_standard_form
from vrft_agent.connectors.logs.grid import on_grid
from vrft_agent.connectors.logs.layout import find_layout
from vrft_agent.connectors.logs.names import KINDS
from vrft_agent.connectors.logs.order import in_order
from vrft_agent.connectors.logs.records import Log, LogOptions, Notes
from vrft_agent.connectors.logs.source import open_sheets
from vrft_agent.connectors.logs.tracks import read_tracks
from vrft_agent.connectors.modes import AUTO_WORDS, MANUAL_WORDS
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import Array, LoopData


def read_log(path: Path, options: LogOptions) -> Log:
    """Read a log, or raise `InputError` with the file, the line, the cause and the remedy. It never guesses
    between two readings that would give different signals."""
    notes: Notes = []
    try:
        sheets = open_sheets(path, [*options.names.values(), *KINDS, *AUTO_WORDS, *MANUAL_WORDS])
        layout = find_layout(sheets, options)
        tracks = in_order(read_tracks(layout, options, notes), options, notes)
        rows = (rebuilt if is_by_exception(tracks) else on_grid)(tracks, options, notes)
        if "auto" in rows.signals and options.auto_values is None:
            check_mode_sense(rows.signals["auto"], rows.signals["u"])
        loads = _with_values(rows.loads, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    signals = in_standard_form(_with_setpoint(rows.signals, options, notes), options, notes)
    return Log(LoopData(**signals, loads=loads), rows.sample_time, tuple(dict.fromkeys(notes)))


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
