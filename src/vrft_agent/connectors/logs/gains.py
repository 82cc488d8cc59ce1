"""Turns a log's columns of faceplate values into the gains that ran in each row, in standard form and seconds."""

import math
from collections.abc import Mapping

import numpy as np

from vrft_agent.connectors.logs.names import plain, words
from vrft_agent.connectors.logs.records import Column, LogOptions, Notes, counted
from vrft_agent.connectors.logs.time_units import UNIT_SECONDS
from vrft_agent.connectors.pid_forms.form import SECONDS
from vrft_agent.errors import InputError
from vrft_agent.tuning.terms.data import LARGEST_VALUE, Array


def as_on_faceplate(key: str, column: Column, values: Array, options: LogOptions) -> Array:
    """A time whose column names its unit, as `Ti [min]` does, is put in the form's. `inf` turns the integral off."""
    if key not in ("ti", "td"):
        return values
    parts = words(column.name)
    if len(parts) > 1 and parts[-1] in UNIT_SECONDS and parts[-1] != "d":  # T_d is no number of days
        values = values * UNIT_SECONDS[parts[-1]] / SECONDS[options.form.time_unit]
    unread = np.flatnonzero(np.isnan(values)).tolist()
    endless = [row for row in unread if plain(column.cells[row]) in ("inf", "infinity")]
    values[endless] = LARGEST_VALUE  # inf itself stands for an empty cell
    return values


def in_standard_form(signals: Mapping[str, Array], options: LogOptions, notes: Notes) -> dict[str, Array]:
    """The signals with `kp`, `ti` and `td` in place of the form's keys. A setting with no column is the file's."""
    keys = [key for key in options.form.keys if key in signals]
    others = {role: values for role, values in signals.items() if role not in keys}
    if not keys:
        return others
    logged = np.column_stack([signals[key] for key in keys])
    known = ~np.isnan(logged).any(axis=1)
    settings, setting_of = np.unique(
        np.where(logged >= LARGEST_VALUE, math.inf, logged)[known], axis=0, return_inverse=True
    )
    converted, problem = np.full((len(settings), 3), np.nan), "they are never all there"
    for index, values in enumerate(settings.tolist()):
        try:
            pid = options.form.to_pid({**options.gains, **dict(zip(keys, values, strict=True))})
            converted[index] = pid.kp, pid.ti, pid.td
        except InputError as error:
            problem = str(error).rstrip(".")
    gains = np.full((len(logged), 3), np.nan)
    gains[known] = converted[setting_of.ravel()]
    if np.isnan(gains).all():
        notes.append(f"The columns of gains were left out: {problem}.")
        return others
    if impossible := np.isnan(gains[known, 0]).sum():
        notes.append(f"The gains count as unknown in {counted(impossible, 'row')}: {problem}.")
    return others | dict(zip(("kp", "ti", "td"), gains.T, strict=True))
