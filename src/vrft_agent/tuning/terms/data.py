"""The signals of one loop."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np
from numpy.typing import NDArray

from vrft_agent.errors import InputError

Array = NDArray[np.float64]
Spectrum = NDArray[np.complex128]
Flags = NDArray[np.bool_]

LARGEST_VALUE = 1e30  # Beyond it a value is an overflow marker, and its square would overflow.
LIMIT_TOLERANCE = 1e-3  # Of the output's size: logs round, so a saturated output may read just inside its limit.


@dataclass(frozen=True, kw_only=True, eq=False)
class LoopData:
    """Setpoint `r`, output `u` and measurement `y`, one value for each tick of a uniform clock.

    NaN stands for a value that is missing or of bad quality; a row of NaN separates unrelated stretches. `auto` is
    1 in automatic, 0 in manual and NaN where unknown; without it the loop is taken to be in automatic. Open-loop
    data need no `r`. `feedforward` is the part of `u` that the block added to its PID's own output. `kp`, `ti` and
    `td` are the gains that ran in each row, in standard form and seconds, where they were not always today's.
    `loads` holds, by name, other measured signals that may act on the loop. The design finds out which of them do.
    `upset` is 1 where a test of another loop disturbed this one. Nothing is judged by those rows.
    """

    u: Array
    y: Array
    r: Array | None = None
    auto: Array | None = None
    feedforward: Array | None = None
    kp: Array | None = None
    ti: Array | None = None
    td: Array | None = None
    upset: Array | None = None
    loads: Mapping[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in (each.name for each in fields(self) if each.name != "loads"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, self._checked(name, getattr(self, name)))
        object.__setattr__(self, "loads", {name: self._checked(name, x) for name, x in self.loads.items()})

    def _checked(self, name: str, signal: Array) -> Array:
        values = np.asarray(signal, dtype=float)
        if values.ndim != 1 or values.shape != np.shape(self.u):
            raise InputError(f"{name} has shape {values.shape}; give one-dimensional arrays of equal length.")
        return values

    def __len__(self) -> int:
        return len(self.u)


@dataclass(frozen=True, kw_only=True, eq=False)
class CascadeData(LoopData):
    """Of a cascade's outer loop. `opened` is 1 where an inner loop was in manual or at a limit.

    It then did not follow u. In the first case `auto` is 0.
    """

    opened: Array | Flags


def acting_setpoint(data: LoopData) -> Array:
    """NaN where there is none, or the loop was not in automatic."""
    r = np.full(len(data), np.nan) if data.r is None else data.r
    return r if data.auto is None else np.where(data.auto == 1, r, np.nan)


def opened_rows(data: LoopData) -> Flags:
    return data.opened > 0 if isinstance(data, CascadeData) else np.zeros(len(data), bool)


def connected(data: LoopData) -> LoopData:
    """With those rows missing in which the output did not reach the plant. They say nothing of it, or of its valve."""
    opened = opened_rows(data)
    return replace(data, u=np.where(opened, np.nan, data.u), y=np.where(opened, np.nan, data.y))


def at_limit(u: Array, limits: tuple[float, float] | None) -> Flags:
    """An output that stays tiny against its span is rounded more finely, so it may work close to a limit of zero."""
    if limits is None:
        return np.zeros(len(u), bool)
    low, high = limits
    size = np.max(np.abs(u), where=np.abs(u) < LARGEST_VALUE, initial=0.0)
    slack = LIMIT_TOLERANCE * min(high - low, size) if np.isfinite(high - low) else 0.0
    return np.asarray((u <= low + slack) | (u >= high - slack))
