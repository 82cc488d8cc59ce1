"""What the stages of reading a log hand to one another."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from vrft_agent.connectors.modes import Mode
from vrft_agent.connectors.pid_forms.form import GAIN_KEYS, PidForm
from vrft_agent.tuning.terms.data import Array, LoopData

DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal[".", ","]
Integers = NDArray[np.int64]
Notes = list[str]

# Stands for an empty cell, which may mean "unchanged". NaN stands for one that says that the value was bad.
BLANK = math.inf
# These change in steps, so a value holds until the next.
STEPPED = ("r", "auto", *GAIN_KEYS)


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """What the loop's configuration says about its logs.

    `columns` maps time, r, u, y, auto and the `extras` to names, or to positions from 1. `setpoint` stands in for a
    missing column r. Columns of gains are in `form`, and `gains` are the faceplate values for those that have none.
    A block without `has_derivative` ignores its derivative time, so that column is not read. `loads` names the signals
    to read beside the loop's own; None stands for all that hold numbers. One of them may be another loop, whose column
    `measurements` may give. `time_unit` is that of a time column which names none. In a `shared` log the loop's columns
    must bear its name or be configured, since any others may be another loop's. Those are no loads if they are among
    the `claimed`, by their `Log.places`.
    """

    loop: str = ""
    columns: Mapping[str, str | int] = field(default_factory=dict)
    sample_time: float | None = None
    time_unit: str | None = None
    loads: Sequence[str] | None = None
    measurements: Mapping[str, str | int] = field(default_factory=dict)
    needs_setpoint: bool = True
    setpoint: float | None = None
    form: PidForm = field(default_factory=PidForm)
    gains: Mapping[str, float] = field(default_factory=dict)
    has_derivative: bool = True
    auto_values: Sequence[Mode] | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    shared: bool = False
    claimed: Collection[int] = ()

    @property
    def required(self) -> tuple[str, ...]:
        return ("r", "u", "y") if self.needs_setpoint and self.setpoint is None else ("u", "y")

    @property
    def extras(self) -> tuple[str, ...]:
        return ("feedforward", *self.form.keys[: 3 if self.has_derivative else 2])

    @property
    def names(self) -> dict[str, str]:
        return {role: name for role, name in self.columns.items() if isinstance(name, str)}

    @property
    def positions(self) -> list[int]:
        """The indices, from 0, of the columns of r, u and y that are given by position."""
        return [at - 1 for role, at in self.columns.items() if isinstance(at, int) and role in ("r", "u", "y")]


@dataclass(frozen=True, eq=False)
class Column:
    """The cells under one name, with the line of the file that each is on."""

    name: str
    cells: Sequence[str]
    lines: Integers

    def where(self, index: int) -> str:
        return f'line {self.lines[index]}: "{self.cells[index][:40]}" in column {self.name}'


@dataclass(frozen=True, eq=False)
class Track:
    """Signals that share their time stamps, in seconds. `local` ones come from a wall clock with no UTC offset.

    `loads` go wherever their rows go, and have no say in that unless the track has no `signals`.
    """

    times: Array
    lines: Integers
    signals: Mapping[str, Array]
    local: bool = False
    loads: Mapping[str, Array] = field(default_factory=dict)

    def rows(self, chosen: NDArray[np.bool_] | Integers | slice) -> "Track":
        signals = {role: values[chosen] for role, values in self.signals.items()}
        loads = {name: values[chosen] for name, values in self.loads.items()}
        return replace(self, times=self.times[chosen], lines=self.lines[chosen], signals=signals, loads=loads)


@dataclass(frozen=True, eq=False)
class Rows:
    """The loop's `signals` by role and its `loads` by name, every `sample_time` seconds, at these `times`."""

    signals: dict[str, Array]
    loads: dict[str, Array]
    sample_time: float
    times: Array


@dataclass(frozen=True)
class Log:
    """A loop's signals on a uniform grid. `notes` say, in sentences, what was done to get them there.

    `times` are those of the rows, in seconds on the file's clock. `places` are the indices of the loop's own columns,
    or tags, on that `sheet`; `output` is the one of u.
    """

    data: LoopData
    sample_time: float
    notes: tuple[str, ...]
    times: Array
    sheet: str
    places: frozenset[int]
    output: int


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
