"""Turns a server's history into rows, and invents none.

A historian may have dropped values by a deadband, or sampled slowly, and its record does not say so. So a tick has a
row only if both the measurement and the output were recorded in it. The setpoint and the mode move in steps, and hold.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Mapping

from vrft_agent.connectors.opcua.events import Quality, Row, same_gains
from vrft_agent.connectors.opcua.grid import MAX_MISSED, Change, Grid
from vrft_agent.connectors.opcua.history import History
from vrft_agent.connectors.opcua.spec import LoopTags


def past_rows(
    history: History, loop: LoopTags, gains: Mapping[str, float], output_limits: tuple[float, float] | None
) -> list[Row | None]:
    """Consecutive ticks, None where nothing is known. They start after the last record of other gains than `gains`.

    An output that stands at a limit, or in manual, has no cause to be recorded anew, and holds too.
    """
    start = max([history.start, *(_since(history, role, gain) for role, gain in gains.items())])
    signals = {role: record for role, record in history.records.items() if role not in loop.gains}
    changes = [
        Change(at, role, value, Quality.GOOD) for role, record in signals.items() for at, value in record.items()
    ]
    waiting = deque(sorted(changes, key=lambda change: change.time))
    held = dict.fromkeys(loop.collected, math.nan)
    while waiting and waiting[0].time < start:
        change = waiting.popleft()
        held[change.role] = change.value
    grid = Grid(loop.sample_time, start)
    rows: list[Row | None] = []
    while grid.cut <= history.end:
        while waiting and waiting[0].time <= grid.cut + MAX_MISSED * loop.sample_time:
            grid.add(waiting.popleft())
        changed = {change.role: change.value for change in grid.close_tick()[0]}
        held |= changed
        r, u, y, auto = held.get("r", math.nan), held["u"], held["y"], held.get("auto", 1.0)
        at_rest = auto == 0 or (output_limits is not None and not output_limits[0] < u < output_limits[1])
        known = not any(math.isnan(held[role]) for role in held.keys() - {"heartbeat", *loop.gains})
        if known and "y" in changed and ("u" in changed or at_rest):
            moment = grid.closed - loop.sample_time / 2
            rows.append(Row(loop.name, moment, r, u, y, auto, Quality.GOOD, held.get("feedforward", 0.0)))
        elif rows:
            rows.append(None)
    while rows and rows[-1] is None:
        rows.pop()
    return rows


def held_rows(history: History, signal: LoopTags) -> list[Row | None]:
    """Consecutive ticks of a signal that belongs to no loop, from its first record on. Like a setpoint, it holds."""
    record = history.records["y"]
    moments, rows = sorted(record), list[Row | None]()
    for back in reversed(range(int((history.end - history.start) / signal.sample_time))):
        time = history.end - back * signal.sample_time
        y = record[moments[known - 1]] if (known := bisect_right(moments, time)) else math.nan
        if not math.isnan(y):
            rows.append(Row(signal.name, time, math.nan, math.nan, y, 1.0, Quality.GOOD))
        elif rows:
            rows.append(None)
    return rows


def _since(history: History, role: str, gain: float) -> float:
    """From when on the record of a gain, if there is one, does not contradict its present value."""
    record = sorted(history.records.get(role, {}).items())
    since = math.inf
    for moment, value in reversed(record):
        if not same_gains({role: value}, {role: gain}):
            return since
        since = moment
    return -math.inf
