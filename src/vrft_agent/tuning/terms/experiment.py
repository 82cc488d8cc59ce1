"""A planned setpoint test. Plain Python, so that showing a stored plan does not load numpy. Times are seconds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from vrft_agent.errors import InputError

# Tests under one tuning. If three have not shown enough, a fourth is unlikely to be worth the upset.
MAX_ROUNDS = 3


@dataclass(frozen=True, kw_only=True)
class ExperimentLimits:
    """`max_step` bounds the setpoint's distance from where it was, and `max_time` the length of one test."""

    max_step: float
    max_time: float

    def __post_init__(self) -> None:
        if not (0 < self.max_step < math.inf and 0 < self.max_time < math.inf):
            raise InputError("test needs a max_step and a max_time above zero.")


@dataclass(frozen=True)
class Use:
    """Shares of a guard's room: the most that a test took, and what its moves left behind as they added up."""

    peak: float
    drift: float


@dataclass(frozen=True, kw_only=True)
class Strain:
    """What a test did to each of its guards, in the `duration` for which it ran. `hold` is the longest in its plan."""

    step: float
    duration: float
    hold: float
    complete: bool
    uses: Mapping[str, Use]


@dataclass(frozen=True)
class Caution:
    """For a loop that has guards or partners: the `earlier` tests that the next one is sized from."""

    earlier: tuple[Strain, ...] = ()


@dataclass(frozen=True)
class Move:
    """From `at` seconds into the test, the setpoint is `offset` away from where it began."""

    at: float
    offset: float


@dataclass(frozen=True)
class Preview:
    """The expected measurement and output during a test, as offsets from where they began, without the noise."""

    time: tuple[float, ...]
    y: tuple[float, ...]
    u: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The last of the `moves` has the offset 0, and the test lasts until `duration`.

    `y_swing` and `u_swing` are the furthest that measurement and output are expected to go from where they began,
    noise included. Until a fit has shown the plant they are rough, and there is no `preview`. `noise` is the standard
    deviation of the control error at rest. `improvement` is the share of the cost that the test may let a tuning
    save, where that is known, and `purpose` says in a sentence what the test is for.
    """

    moves: tuple[Move, ...]
    duration: float
    y_swing: float
    u_swing: float
    noise: float
    purpose: str
    improvement: float | None = None
    preview: Preview | None = None

    def offset_at(self, seconds: float) -> float:
        return next((move.offset for move in reversed(self.moves) if move.at <= seconds), 0.0)
