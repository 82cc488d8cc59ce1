"""What a design found of the loads that push a loop. Times are seconds."""

from dataclasses import dataclass
from typing import Literal

# Why a signal was not used: it answers the loop's own moves, it explains nothing, it moved only with the setpoint, too
# much of it is missing, or the design did not get that far.
Rejection = Literal["follows_loop", "no_effect", "with_setpoint", "gaps", "not_examined"]


@dataclass(frozen=True)
class Feedforward:
    """Adding `gain (1 + lead s) / (1 + lag s)` times the load to u, `dead_time` later, would cancel it.

    `gain` is in units of u for one of the load. `removes` is the share of the load's error that would go.
    """

    gain: float
    lead: float
    lag: float
    dead_time: float
    removes: float


@dataclass(frozen=True)
class Load:
    """One of the signals that may act on the loop. `error_share` is its part in the variance of the control error."""

    name: str
    used: bool
    rejection: Rejection | None = None
    error_share: float | None = None
    feedforward: Feedforward | None = None


@dataclass(frozen=True)
class LoadStep:
    """A load that nothing measured stepped near this `row` of the data, by `size` in units of u."""

    row: int
    size: float
