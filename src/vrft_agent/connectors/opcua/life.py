"""Whether a loop's program runs. A good status does not show it: a server goes on serving a stopped CPU's values."""

import math

from vrft_agent.connectors.opcua.spec import LoopTags

MISSED_SIGNS = 3  # ticks, or usual intervals between signs of life, that may pass without one
MIN_SILENCE = 2.0  # seconds; a busy server delays its reports for nearly that long
MAX_INTERVAL = 60.0  # seconds; rarer changes set no rhythm to wait for


class Life:
    """The signs of life are the heartbeat's changes or, without one, those of u and y. Times are monotonic arrivals.

    A running program gives its next sign within `patience` seconds, which one long pause does not lengthen.
    `stopped` is more than a lack of proof: it is set where the program was seen to stop, until the next sign.
    `acted` is the last sign that only the program can give: a PLC may go on reading y while its CPU is stopped.
    """

    def __init__(self, tags: LoopTags) -> None:
        self.roles = ("heartbeat",) if tags.heartbeat else tags.live_roles
        self.last = self.acted = -math.inf
        self.stopped = False
        self._tags = tags
        self._interval = 0.0
        self.patience = self._shortest = max(MIN_SILENCE, MISSED_SIGNS * tags.sample_time)

    def sign(self, role: str, arrival: float) -> None:
        if role != "y":
            self.acted = arrival
        if -math.inf < self.last < arrival:
            before, self._interval = self._interval, arrival - self.last
            self.patience = max(self._shortest, MISSED_SIGNS * min(before, self._interval, MAX_INTERVAL))
        self.last, self.stopped = arrival, False

    def proven(self, now: float) -> bool:
        return not self.stopped and now - self.last <= self.patience

    def idleness(self, waited: float) -> str | None:
        """What to say, if anything yet, after `waited` seconds in which only the measurement has moved."""
        if self._tags.heartbeat or waited <= self.patience:
            return None
        return (
            "the output stands still, so the PLC's program may have stopped. Check that the CPU is running. "
            "If the output is only at rest or at its limit, give the loop a tags.heartbeat."
        )

    @property
    def complaint(self) -> str:
        """What to say while there is no proof."""
        if heartbeat := self._tags.heartbeat:
            return (
                f"tag heartbeat ({heartbeat.address}) stands still, so the PLC's program seems to have stopped. "
                "Check that the CPU is running."
            )
        return (
            "the output and the measurement stand still, so the PLC's program may have stopped. Check that the CPU "
            "is running. If the loop is only at rest, give it a tags.heartbeat."
        )
