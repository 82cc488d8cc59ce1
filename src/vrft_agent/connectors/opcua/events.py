"""What a link reports. A loop's events come in the order in which they happened; times are seconds since 1970."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

GapCause = Literal[
    "disconnected", "tag_fault", "overflow", "lost_message", "clock_jump", "late_data", "slow_sampling", "stopped"
]

# Two float32 roundings of one number differ by less than this, relative to it.
FLOAT32_PRECISION = 2.0**-22


class Quality(enum.IntFlag):
    """What is wrong with a row. The numbers are stored, so they never change."""

    GOOD = 0
    BAD_VALUE = 1  # a tag's status was not good or its value not a number, so the row holds NaN for it
    SERVER_TIME = 2  # no source timestamp: placed by the server's timestamp
    ARRIVAL_TIME = 4  # no timestamp at all: placed by the time of arrival
    MISSED_SCAN = 8  # the server skipped this scan, so u and y are NaN
    UNPROVEN = 16  # the heartbeat paused, or without one u and y have long stood still: the program may have stopped
    # The daemon adds these to the rows of a cascade's outer loop, which either of them opens.
    INNER_MANUAL = 32  # a loop below it was not seen to be in automatic
    INNER_LIMITED = 64  # a loop below it had its output at a limit


@dataclass(frozen=True, slots=True)
class Row:
    """One tick of a loop. `auto` is 1 in automatic or without a mode tag, 0 in manual and NaN where unknown.

    Rows with no gap between them are consecutive ticks, with times exactly one sample time apart. After each gap
    `time` starts again from the agent's clock, not the PLC's, but it never goes back. `feedforward` is 0 without
    such a tag. Where that tag is bad it is 0 too, and `u` is NaN, since the controller's share of it is unknown.
    `host_time` is when the row was sampled by the agent's clock, from which `time` drifts away as the PLC's scans do.
    """

    loop: str
    time: float
    r: float
    u: float
    y: float
    auto: float
    quality: Quality
    feedforward: float = 0.0
    host_time: float | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Gap:
    """The loop's rows break off at `time`. The next row, whenever it comes, does not follow on from the last."""

    loop: str
    time: float
    cause: GapCause


@dataclass(frozen=True, slots=True)
class Gains:
    """What the gain tags hold from the next row on, NaN where unreadable. Sent after each gap and each change.

    `namespaces` holds the URI that each index in the loop's `ns=` ids stands for, and `types` what
    `Identity.types` says.
    """

    loop: str
    time: float
    values: Mapping[str, float]
    namespaces: Mapping[int, str] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)


Event = Row | Gap | Gains


@dataclass(frozen=True)
class LinkStatus:
    """`problem` says why there is no connection, and `loop_problems` why a loop gives no good rows, with remedies."""

    connected: bool
    problem: str | None
    loop_problems: Mapping[str, str]
    connections: int


@dataclass(frozen=True)
class Sampling:
    """Seconds between the server's looks at a loop's tags, and between the scans that its rows follow."""

    interval: float
    period: float
    polled: bool


@dataclass(frozen=True)
class Reading:
    """A loop's gain and mode tags, read just now. `auto` and `commit` are None where there is no such tag.

    `commit_obstacle` says what else than the gains a commit would change, if anything.
    """

    gains: Mapping[str, float]
    auto: bool | None
    staged: Mapping[str, float]
    commit: bool | None
    namespaces: Mapping[int, str] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)
    commit_obstacle: str | None = None


NOT_IN_AUTOMATIC = "is not seen to be in automatic"


def inner_trouble(row: Row) -> str | None:
    """What is the matter with the inner loop, if the row is one of an open cascade."""
    if Quality.INNER_MANUAL in row.quality:
        return NOT_IN_AUTOMATIC
    return "is at its output limit" if Quality.INNER_LIMITED in row.quality else None


def same_gains(first: Mapping[str, float], second: Mapping[str, float]) -> bool:
    """Whether two sets of gain-tag values are equal at float32 precision. NaN equals nothing."""
    return first.keys() == second.keys() and all(
        math.isclose(value, second[name], rel_tol=FLOAT32_PRECISION) for name, value in first.items()
    )


def retyped(first: Mapping[str, str] | None, second: Mapping[str, str] | None) -> list[str]:
    """The configuration's keys for the tags whose type is known in both, and differs."""
    return [f"tags.{key}" for key, kind in (first or {}).items() if (second or {}).get(key, kind) != kind]
