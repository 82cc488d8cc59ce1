"""Marks the rows of a cascade's outer loop in which an inner loop did not follow it."""

from collections.abc import Mapping
from dataclasses import replace

from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.loops.row_checks import at_limit
from vrft_agent.connectors.opcua.events import Event, Gap, Quality, Row

_OPEN = Quality.INNER_MANUAL | Quality.INNER_LIMITED


class Cascades:
    """Of an inner loop that is not collected nothing is known, and its outer loop counts as closed."""

    def __init__(self) -> None:
        self._loops: Mapping[str, LiveLoop] = {}
        self._outer_of: dict[str, list[str]] = {}
        self._present: dict[str, Quality] = {}  # by outer loop, what its inner one showed last ...
        self._since_last_row: dict[str, Quality] = {}  # ... and all that it has shown since the outer one's last row
        self._sizes: dict[str, float] = {}  # by inner loop, its largest output

    def adopt(self, loops: Mapping[str, LiveLoop]) -> None:
        self._loops, self._outer_of = loops, {}
        for name, loop in loops.items():
            if loop.config.inner is not None and loop.config.inner in loops:
                self._outer_of.setdefault(loop.config.inner, []).append(name)
        outer = (name for names in self._outer_of.values() for name in names)
        self._present = {name: self._present.get(name, Quality.INNER_MANUAL) for name in outer}

    def marked(self, event: Event) -> Event:
        """Show it every event of every loop."""
        if event.loop in self._present and isinstance(event, Row):
            opened = self._present[event.loop] | self._since_last_row.pop(event.loop, Quality.GOOD)
            event = replace(event, quality=event.quality | opened) if opened else event
        if event.loop in self._outer_of and isinstance(event, Row | Gap):
            state = self._state(event)
            for outer in self._outer_of[event.loop]:
                self._present[outer] = state
                self._since_last_row[outer] = self._since_last_row.get(outer, Quality.GOOD) | state
        return event

    def _state(self, event: Row | Gap) -> Quality:
        if isinstance(event, Gap) or event.auto != 1 or Quality.BAD_VALUE in event.quality:
            return Quality.INNER_MANUAL
        size = self._sizes[event.loop] = max(self._sizes.get(event.loop, 0.0), abs(event.u))
        limited = at_limit(event.u, self._loops[event.loop].config, size)
        return event.quality & _OPEN | (Quality.INNER_LIMITED if limited else Quality.GOOD)
