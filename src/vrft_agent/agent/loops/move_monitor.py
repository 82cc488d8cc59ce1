"""When a setpoint test may start, and the one rule by which it is aborted. No I/O: callers say what time it is."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean, pstdev

from vrft_agent.agent.config import LoopConfig
from vrft_agent.agent.loops.bumps import USUAL_SPAN
from vrft_agent.agent.loops.guard_monitor import GuardMonitor
from vrft_agent.agent.loops.row_checks import at_limit, report_delay
from vrft_agent.connectors.opcua.events import Event, Gains, Gap, Quality, Row, inner_trouble
from vrft_agent.tuning.terms.experiment import Plan, Strain
from vrft_agent.tuning.terms.wording import number_text

# The bands are this many times the expected swing, so that an ordinary error of the plan aborts nothing.
ROOM = 2.0
# A first round's swing is a bound already, so the measurement gets no more than this many steps beyond it.
MOST_ROOM = 1.5
# Until a fit has shown the plant's gain, the output may also use this share of its span.
BLIND_SHARE = 0.25
# A calm loop's error stays within this many standard deviations of its noise, or this share of the step.
CALM_NOISE, CALM_STEP = 3.0, 0.25
# Of the step: setpoints closer than this are the same, to a block that rounds and to a person who types.
SAME_LEVEL = 0.05
# A person may take this many times as long as the plan, and this many seconds more.
HAND_FACTOR, HAND_SLACK = 2.0, 120.0
# Until so many moves are over, what they have left behind in a guard is their answer, and no drift.
MOVES_TO_CANCEL = 4


@dataclass(frozen=True)
class Levels:
    """A value each for the measurement and the output."""

    y: float
    u: float


def step_of(plan: Plan) -> float:
    return max(abs(move.offset) for move in plan.moves)


def bands(plan: Plan, config: LoopConfig) -> Levels:
    """How far the measurement and the output may go from where they began."""
    low, high = config.output_limits or (0.0, USUAL_SPAN)
    swing = max(plan.y_swing, step_of(plan))
    y = min(ROOM * swing, swing + MOST_ROOM * step_of(plan))
    u = max(ROOM * plan.u_swing, 0.0 if plan.preview else BLIND_SHARE * (high - low))
    return Levels(config.test.y_band or y, config.test.u_band or u) if config.test else Levels(y, u)


def rest_of(rows: Sequence[Row]) -> Levels:
    return Levels(fmean(row.y for row in rows), fmean(row.u for row in rows))


def unrest(rows: Sequence[Row], plan: Plan, config: LoopConfig, *, led: bool, integrates: bool) -> str | None:
    """What a test waits for, given the loop's last good rows. A `led` loop's setpoint is never at rest."""
    if any(row.auto != 1 for row in rows):
        return "the loop to be in automatic"
    size = max(abs(row.u) for row in rows)
    if any(at_limit(row.u, config, size) for row in rows):
        return "the output to leave its limit"
    if trouble := next(filter(None, map(inner_trouble, reversed(rows))), None):
        return f"the cascade to close: its inner loop {config.inner} {trouble}"
    step, setpoints, errors = step_of(plan), [row.r for row in rows], [row.r - row.y for row in rows]
    if not led and max(setpoints) - min(setpoints) > SAME_LEVEL * step:
        return "the setpoint to stand still"
    calm = max(CALM_NOISE * plan.noise, CALM_STEP * step)
    if math.hypot(pstdev(errors), fmean(errors) * integrates) > calm:
        return f"the loop to calm down, to an error within {number_text(calm, 2)}"
    return None


def guards_unrest(guards: Iterable[GuardMonitor], now: float) -> str | None:
    return next(filter(None, (guard.unrest(now) for guard in guards)), None)


class MoveMonitor(ABC):
    """Hears all that the loop and its guards report. Once `fault` has given a reason, it never takes it back.

    `origin` is the setpoint that the test began at, and `setpoint` the last one heard.
    """

    def __init__(self, plan: Plan, config: LoopConfig, origin: float, rest: Levels, now: float) -> None:
        self.plan, self.origin, self.setpoint = plan, origin, origin
        self._config, self._rest, self._bands = config, rest, bands(plan, config)
        self._delay = report_delay(config.sample_time or 0.0)
        self._same = SAME_LEVEL * step_of(plan)
        self._began_at = self._heard_at = now
        self._guards: Sequence[GuardMonitor] = ()
        self._fault: str | None = None

    def guard(self, guards: Sequence[GuardMonitor]) -> None:
        """Call it at the start. Only a person can begin while they are not ready."""
        if wait := guards_unrest(guards, self._began_at):
            self._fault = f"It began while it had to wait for {wait}."
            return
        self._guards = guards
        for guard in guards:
            guard.begin()

    def hear_guard(self, guard: GuardMonitor, event: Event, now: float) -> None:
        reason = guard.hear(event, now)
        self._fault = self._fault or reason

    def strain(self, now: float, *, complete: bool) -> Strain | None:
        """What the test has done to its guards so far."""
        if not self._guards:
            return None
        times = [*(move.at for move in self.plan.moves), self.plan.duration]
        duration, uses = now - self._began_at, {guard.guard.name: guard.use for guard in self._guards}
        if sum(time < duration for time in times) <= MOVES_TO_CANCEL:
            uses = {name: replace(use, drift=0.0) for name, use in uses.items()}
        return Strain(
            step=step_of(self.plan),
            duration=duration,
            hold=max(later - earlier for earlier, later in pairwise(times)),
            complete=complete,
            uses=uses,
        )

    def hear(self, event: Event, now: float) -> None:
        if isinstance(event, Row) and math.isfinite(event.r):
            self.setpoint = event.r
        self._fault = self._fault or self._judge(event, now)

    def fault(self, now: float) -> str | None:
        if now - self._heard_at > self._delay:
            self._fault = self._fault or "The loop's data stopped coming."
        for guard in self._guards:
            self._fault = self._fault or guard.silence(now)
        return self._fault

    def _judge(self, event: Event, now: float) -> str | None:
        if isinstance(event, Gap):
            return f"The data broke off ({event.cause.replace('_', ' ')})."
        if isinstance(event, Gains):
            return "The gains changed." if event.values else None
        if Quality.BAD_VALUE in event.quality:
            return "A tag gave a bad value."
        if event.auto != 1:
            return "The loop left automatic."
        if trouble := inner_trouble(event):
            return f"The cascade opened: its inner loop {self._config.inner} {trouble}."
        if Quality.MISSED_SCAN in event.quality:
            return None
        self._heard_at = now
        return self._unplanned_setpoint(event.r - self.origin, now) or self._out_of_bounds(event)

    def _out_of_bounds(self, row: Row) -> str | None:
        if at_limit(row.u, self._config, abs(self._rest.u)):
            return f"The output reached its limit, at {number_text(row.u, 4)}."
        for name, value, rest, band, key in (
            ("measurement", row.y, self._rest.y, self._bands.y, "y_band"),
            ("output", row.u, self._rest.u, self._bands.u, "u_band"),
        ):
            if not abs(value - rest) <= band:
                moved = f"from {number_text(rest, 4)} to {number_text(value, 4)}"
                return f"The {name} went {moved}, out of its band of {number_text(band)} (test.{key})."
        return None

    @abstractmethod
    def _unplanned_setpoint(self, offset: float, now: float) -> str | None: ...


class WrittenMoves(MoveMonitor):
    """The agent makes the moves. The setpoint must lie among the offsets that it has lately asked for."""

    def __init__(
        self, plan: Plan, config: LoopConfig, origin: float, rest: Levels, now: float, *, led: bool = False
    ) -> None:
        super().__init__(plan, config, origin, rest, now)
        self._led = led
        self._orders = [(-math.inf, 0.0)]
        self._followed = False

    def command(self, offset: float) -> None:
        """The rows may show this offset from now on."""
        self._orders.append((math.inf, offset))

    def confirm(self, now: float) -> None:
        """The PLC has taken the last command, so the rows must soon show it."""
        self._orders[-1] = now, self._orders[-1][1]

    def _unplanned_setpoint(self, offset: float, now: float) -> str | None:
        if self._led:
            return None
        while len(self._orders) > 1 and now - self._orders[1][0] > self._delay:
            del self._orders[0]
        asked = [order for _, order in self._orders]
        self._followed |= abs(offset) > self._same
        if not self._followed and self._orders[0][0] > -math.inf:
            return "The setpoint did not follow the test. Check that tags.r shows the working setpoint, with any bias."
        if min(asked) - self._same <= offset <= max(asked) + self._same:
            return None
        return (
            f"The setpoint is {self.origin + offset:g} where the test has {self.origin + asked[-1]:g}: "
            "someone moved it, or the program limits or ramps it."
        )


class KeyedMoves(MoveMonitor):
    """A person makes the moves, in order but at their own pace. `made` counts those that the data have shown."""

    def __init__(self, plan: Plan, config: LoopConfig, origin: float, rest: Levels, now: float) -> None:
        super().__init__(plan, config, origin, rest, now)
        self.made = 0
        self._reach = (config.test.max_step if config.test else step_of(plan)) + self._same
        self._deadline = now + HAND_FACTOR * plan.duration + HAND_SLACK
        self._moved_at = now

    @property
    def at_origin(self) -> bool:
        return abs(self.setpoint - self.origin) <= self._same

    @property
    def taken_elsewhere(self) -> bool:
        return abs(self.setpoint - self.origin) > self._reach

    def complete(self, now: float) -> bool:
        settled = now - self._moved_at >= self.plan.duration - self.plan.moves[-1].at
        return self.made == len(self.plan.moves) and self.at_origin and settled

    def _unplanned_setpoint(self, offset: float, now: float) -> str | None:
        if self.taken_elsewhere:
            return f"The setpoint went to {self.setpoint:g}, further than test.max_step."
        levels = [0.0, *(move.offset for move in self.plan.moves)][self.made :]
        if len(levels) > 1 and abs(offset - levels[1]) <= abs(offset - levels[0]):
            self.made, self._moved_at = self.made + 1, now
        if now > self._deadline:
            return f"Its time ran out after {self.made} of {len(self.plan.moves)} moves."
        return None
