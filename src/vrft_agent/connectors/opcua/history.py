"""Reads what a server has recorded of a loop, by HistoryRead. Only raw values count, never interpolated ones."""

import asyncio
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from asyncua import ua

from vrft_agent.connectors.modes import all_auto
from vrft_agent.connectors.opcua.errors import TagError
from vrft_agent.connectors.opcua.session import Session, content
from vrft_agent.connectors.opcua.source import FIRST_REAL_YEAR, seconds_of
from vrft_agent.connectors.opcua.spec import LoopTags
from vrft_agent.connectors.opcua.stream import LIVE_SIGNALS
from vrft_agent.connectors.opcua.tags import BoundTag

PAGE = 1000  # values in one answer: within a small PLC's message size, and decoded without holding up collection
WINDOW = 1000  # ticks that are read at a time, newest first; a window without a record ends the history
VALUES_PER_TICK = 20  # of one tag, on average; a denser record is cut short, and so is a server that never ends
CLOCK_STEP = (
    1.0  # seconds in which a server may tell its time; less must not shift one loop's history against another's
)
_COMPUTED = 0b11  # status bits that mark a value which a historian calculated or interpolated
_NO_BOUND = ("BadBoundNotFound", "BadBoundNotSupported")  # these stand in for a bounding value, and record nothing
_MARKERS = frozenset(getattr(ua.StatusCodes, name) >> 16 for name in _NO_BOUND)

Record = dict[float, float]


@dataclass(frozen=True)
class History:
    """By role, the values by their times on the agent's clock. A tag that the server does not record is left out."""

    records: Mapping[str, Record]
    start: float
    end: float


@dataclass(frozen=True)
class _Page:
    """`times` are those of all that the server sent, recorded or not. `point` leads to the next page."""

    record: Record
    times: list[float]
    point: bytes | None


async def read_history(
    session: Session, loop: LoopTags, tags: Mapping[str, BoundTag], start: float, end: float
) -> History | None:
    """None where the server offers no history of u and y. A TagError where it does, but refuses to give it."""
    tags = {role: tag for role, tag in tags.items() if role != "heartbeat"}
    recorded = await _recorded(session, tags)
    if not recorded.keys() >= set(loop.live_roles):
        return None
    (clock,) = await session.read_standard(ua.ObjectIds.Server_ServerStatus_CurrentTime)
    present = dict(zip(tags, await session.read_items([tag.item for tag in tags.values()]), strict=True))
    now = session.clock.now()
    ahead = clock.timestamp() - now if isinstance(clock, datetime) else 0.0
    if session.ahead is None or abs(ahead - session.ahead) > CLOCK_STEP:
        session.ahead = ahead
    ahead = session.ahead
    # A PLC's clock may be behind its gateway's. No record from after `end` may be taken for an earlier one.
    if loop.u:  # a signal may long have stood still
        end = min(end, (seconds_of(present["y"].SourceTimestamp) or math.inf) - ahead - (now - end))
    reader = _Reader(session, loop, ahead)
    records: dict[str, Record] = {role: {} for role in recorded}
    reached = end
    while reached > start:
        earlier = max(start, reached - WINDOW * loop.sample_time)
        if not (found := await reader.window(recorded, earlier, reached)):
            break
        for role, record in found.items():
            records[role] |= record
        reached = earlier
    for role in recorded.keys() - (LIVE_SIGNALS if loop.u else ()):
        if not any(moment <= reached for moment in records[role]):
            records[role] |= await reader.last_before(recorded[role], reached)
    if further := [record for role in loop.further_mode_tags if (record := records.pop(role, {}))]:
        records["auto"] = _joined_modes([records["auto"], *further]) if records.get("auto") else {}
    return History(records, reached, end)


def _joined_modes(flags: Sequence[Record]) -> Record:
    held, joined = [math.nan] * len(flags), {}
    for moment in sorted(set[float]().union(*flags)):
        held = [flag.get(moment, value) for flag, value in zip(flags, held, strict=True)]
        joined[moment] = all_auto(held)
    return joined


async def _recorded(session: Session, tags: Mapping[str, BoundTag]) -> dict[str, BoundTag]:
    """A small server may drop a session that asks for a service which it lacks, so it must say that it has this one."""
    nodes = [tag.item.NodeId for tag in tags.values()]
    levels = map(content, await session.read(nodes, ua.AttributeIds.AccessLevel))
    historizing = map(content, await session.read(nodes, ua.AttributeIds.Historizing))
    return {
        role: tag
        for (role, tag), level, flag in zip(tags.items(), levels, historizing, strict=True)
        if flag is True or (isinstance(level, int) and level & ua.AccessLevel.HistoryRead.mask)
    }


@dataclass
class _Reader:
    """`ahead` is the seconds by which the server's clock leads the agent's. It asks for `bounds` until refused."""

    session: Session
    loop: LoopTags
    ahead: float
    bounds: bool = True

    async def window(self, tags: Mapping[str, BoundTag], start: float, end: float) -> dict[str, Record] | None:
        """None, with nothing more asked for, once a loop's y has no record there or a tag has too dense a one."""
        found = {}
        for role in sorted(tags, key=lambda role: role != "y"):
            record = await self.between(tags[role], start, end)
            if record is None or (role == "y" and self.loop.u and not any(start <= moment < end for moment in record)):
                return None
            found[role] = record
        return found

    async def between(self, tag: BoundTag, start: float, end: float) -> Record | None:
        """With the value that held at `start`, if the server gives it. None if there are too many."""
        record: Record = {}
        point, count, reached = None, 0, start
        for _ in range(VALUES_PER_TICK * WINDOW):
            details = ua.ReadRawModifiedDetails(False, self._stamp(start), self._stamp(end), PAGE, self.bounds)
            page = await self._page(tag, details, point)
            record |= page.record
            point, count, reached = page.point, count + len(page.times), max([reached, *page.times])
            if len(record) > VALUES_PER_TICK * WINDOW:
                break
            if point:
                continue
            if count < PAGE or reached >= end:
                return record
            # Some servers stop at the number of values that was asked for, and give no continuation point.
            if reached <= start:
                break
            start, count = reached, 0
        await self._release(tag, details, point)
        return None

    async def last_before(self, tag: BoundTag, moment: float) -> Record:
        """For a server that gives no bounding values. An end before the start asks for the newest first."""
        ever = datetime(FIRST_REAL_YEAR, 1, 1, tzinfo=UTC)
        details = ua.ReadRawModifiedDetails(False, self._stamp(moment), ever, 1, ReturnBounds=False)
        try:
            page = await self._page(tag, details, None)
        except TagError:
            return {}
        await self._release(tag, details, page.point)
        return page.record

    async def _page(self, tag: BoundTag, details: ua.ReadRawModifiedDetails, point: bytes | None) -> _Page:
        answer = await self._ask(tag, details, point, release=False)
        values = getattr(answer.HistoryData, "DataValues", None) or ()
        status = answer.StatusCode.name
        if status in _NO_BOUND and details.ReturnBounds and not point:
            self.bounds = details.ReturnBounds = False
            return await self._page(tag, details, None)
        if not (answer.StatusCode.is_good() or status == "BadNoData"):
            raise TagError(f"the server did not give the history of {tag.label} ({status}).")
        stamped = [(moment - self.ahead, value) for value in values if (moment := seconds_of(value.SourceTimestamp))]
        record = {moment: tag.meaning(value, self.loop) for moment, value in stamped if _was_recorded(value)}
        return _Page(record, [moment for moment, _ in stamped], answer.ContinuationPoint)

    async def _release(self, tag: BoundTag, details: ua.ReadRawModifiedDetails, point: bytes | None) -> None:
        if point:
            await self._ask(tag, details, point, release=True)

    async def _ask(
        self, tag: BoundTag, details: ua.ReadRawModifiedDetails, point: bytes | None, *, release: bool
    ) -> ua.HistoryReadResult:
        wanted = ua.HistoryReadValueId(tag.item.NodeId, tag.item.IndexRange, ContinuationPoint=point)
        request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, release, [wanted])
        sent = self.session.clock.monotonic()
        (answer,) = await self.session.call(self.session.services.history_read(request))
        # This leaves the server, and this process, half their time for live data.
        await asyncio.sleep(self.session.clock.monotonic() - sent)
        return answer

    def _stamp(self, moment: float) -> datetime:
        return datetime.fromtimestamp(moment + self.ahead, UTC)


def _was_recorded(value: ua.DataValue) -> bool:
    status = value.StatusCode.value if value.StatusCode else 0
    return not status & _COMPUTED and status >> 16 not in _MARKERS
