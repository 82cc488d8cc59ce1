"""Sees one loop's approved test through: wait, move, put back.

However it is interrupted, running it again aborts the test and puts the setpoint back, or raises an alarm.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import TypeVar

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.inbox import Inbox
from vrft_agent.agent.daemon.move_writers import BiasWriter, MoveWriter, SetpointWriter
from vrft_agent.agent.lifecycle.experiments import rounds, runs
from vrft_agent.agent.lifecycle.experiments.states import plan_of
from vrft_agent.agent.lifecycle.partners import partners_now
from vrft_agent.agent.loops.guard_monitor import GuardMonitor
from vrft_agent.agent.loops.guards import Guard, guards_of
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.loops.move_monitor import (
    SAME_LEVEL,
    KeyedMoves,
    MoveMonitor,
    WrittenMoves,
    guards_unrest,
    rest_of,
    unrest,
)
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.errors import PlcError
from vrft_agent.connectors.opcua.events import Event, Gap, Quality, Row, same_gains
from vrft_agent.connectors.opcua.link import PlcLink
from vrft_agent.errors import VrftError
from vrft_agent.storage.database import Database, StorageError
from vrft_agent.storage.models import Experiment, Tuning
from vrft_agent.tuning.terms.experiment import Plan, Strain

T = TypeVar("T")

log = logging.getLogger(__name__)

# Rows that show a loop to be calm, and the seconds after which a slow loop may do with a third of them.
CALM_ROWS, CALM_TIME = 30, 120.0
# All in seconds: between applications of the abort rule, between looks while waiting, between reads of a move, ...
GUARD_PERIOD, LOOK_PERIOD, CHECK_PERIOD = 0.05, 0.5, 1.0
# ... for the last rows to reach the database, and for which putting back may fail before a person is called.
LAST_ROWS, PATIENCE = 1.0, 10.0
# After that call, between attempts.
RETRY_PERIOD = 2.0

_STOPPED = "The agent was stopped, or the loop's configuration reloaded."


class Tester:
    """It listens to the loop and its guards until `close`. Setting `stop_reason` or `stopping` ends the test.

    A reload replaces `config`, from which a test that still waits takes its partners' bands.
    """

    def __init__(
        self,
        database: Database,
        clock: Clock,
        config: Config,
        loop: LiveLoop,
        link: PlcLink,
        number: int,
        inbox: Inbox,
    ) -> None:
        self._database, self._clock, self.config, self._inbox = database, clock, config, inbox
        self._loop, self._link, self.number = loop, link, number
        calm_rows = round(min(CALM_ROWS, max(CALM_TIME / loop.sample_time, CALM_ROWS / 3)))
        self._rows = deque(inbox.recent(loop.name), maxlen=calm_rows)
        self._guards: dict[str, GuardMonitor] = {}
        self._monitor: MoveMonitor | None = None
        self._awaited: tuple[Plan, float] | None = None
        self.stop_reason: str | None = None
        self.stopping = False
        inbox.listen(self._hear, [loop.name])

    def close(self) -> None:
        self._inbox.listen(self._hear, ())

    def _hear(self, event: Event) -> None:
        if event.loop == self._loop.name:
            self._hear_own(event)
        if (guard := self._guards.get(event.loop)) and self._monitor:
            self._monitor.hear_guard(guard, event, self._clock.monotonic())
        elif guard:
            guard.hear(event, self._clock.monotonic())

    def _hear_own(self, event: Event) -> None:
        if isinstance(event, Gap) or (isinstance(event, Row) and Quality.BAD_VALUE in event.quality):
            self._rows.clear()
        elif isinstance(event, Row) and Quality.MISSED_SCAN not in event.quality:
            self._look_for_first_move(event)
            self._rows.append(event)
        if self._monitor:
            self._monitor.hear(event, self._clock.monotonic())

    async def run(self) -> None:
        """After a StorageError, call it again."""
        test, plan, tuning = await asyncio.to_thread(self._load)
        writer = self._move_writer(test)
        reason: str | None = test.stop_reason or runs.INTERRUPTED
        if test.state == "approved" and writer:
            if (commanded := await self._start(writer, plan, tuning)) is None:
                return
            reason = await self._guard(commanded, self._make_moves(writer, commanded), writer.keep_alive())
        elif test.state == "approved":
            if (by_hand := await self._recognise(test, plan)) is None:
                return
            reason = await self._guard(by_hand, self._follow(by_hand))
        elif not test.displaced:
            return
        await (self._put_back(writer, reason) if writer else self._see_put_back(test, reason))

    def _move_writer(self, test: Experiment) -> MoveWriter | None:
        async def remember(moved_from: float, moved_to: float) -> None:
            await self._stored(lambda session, _: runs.note_move(session, self.number, moved_from, moved_to))

        if test.terms["write"] == "setpoint":
            return SetpointWriter(self._clock, self._loop, self._link, test, remember)
        return BiasWriter(self._clock, self._loop, self._link, test) if test.terms["write"] == "bias" else None

    async def _start(self, writer: MoveWriter, plan: Plan, tuning: Tuning) -> WrittenMoves | None:
        """Wait for the turn and a good moment, and store the intent. None if the test is not to start after all."""
        while test := await self._still_approved():
            self._monitor = None
            await self._find_guards()
            try:
                wait = await asyncio.to_thread(self._ahead) or self._unrest(plan, tuning) or await self._unfit(tuning)
                origin = 0.0 if wait else await writer.prepare(self._rows[-1].r if self._rows else 0.0)
            except PlcError as error:
                wait = f"the PLC: {error}"
            # Asking the PLC took time, so the rows are judged again.
            if wait := wait or self._unrest(plan, tuning):
                if runs.waiting_note(wait) != test.note:
                    await self._note_wait(wait)
            elif not self.stopping:
                rest, config, led = rest_of(self._rows), self._loop.config, self._loop.led
                monitor = self._monitor = WrittenMoves(plan, config, origin, rest, self._clock.monotonic(), led=led)
                monitor.guard(list(self._guards.values()))
                if await self._begin(origin):
                    return monitor
            await asyncio.sleep(LOOK_PERIOD)
        return None

    def _unrest(self, plan: Plan, tuning: Tuning) -> str | None:
        if len(self._rows) < (self._rows.maxlen or 0):
            return "good data"
        integrates = (tuning.controller or {}).get("ti", 0) is not None
        own = unrest(self._rows, plan, self._loop.config, led=self._loop.led, integrates=integrates)
        return own or guards_unrest(self._guards.values(), self._clock.monotonic())

    async def _find_guards(self) -> None:
        """Until the test begins, a design may find another partner."""

        def look() -> list[Guard]:
            with self._database.reading() as session:
                return guards_of(self.config, self._loop, partners_now(session, self._loop))

        guards = await asyncio.to_thread(look)
        if self._monitor is None and guards != [each.guard for each in self._guards.values()]:
            self._guards = {guard.name: self._monitor_of(guard) for guard in guards}
            self._inbox.listen(self._hear, [self._loop.name, *self._guards])

    def _monitor_of(self, guard: Guard) -> GuardMonitor:
        rows = self._inbox.recent(guard.name)
        age = abs(self._clock.now() - (rows[-1].host_time or rows[-1].time)) if rows else 0.0
        return GuardMonitor(guard, rows, self._clock.monotonic() - age)

    async def _unfit(self, tuning: Tuning) -> str | None:
        await self._link.prove_running(self._loop.name)
        reading = await self._link.read(self._loop.name)
        if reading.auto is False:
            return "the loop to be in automatic"
        return None if same_gains(reading.gains, tuning.gains) else "the gains that it was planned for"

    async def _make_moves(self, writer: MoveWriter, monitor: WrittenMoves) -> None:
        await writer.lead_in()
        plan, start = monitor.plan, self._clock.monotonic()
        for number, move in enumerate(plan.moves, 1):
            await self._hold(writer, start + move.at)
            if any(start + later.at <= self._clock.monotonic() for later in plan.moves[number:]):
                continue  # catching up on moves that are over would only shake the valve
            if self._fault(monitor):
                return
            offset = writer.holdable(move.offset)
            monitor.command(offset)
            await writer.move(offset)
            monitor.confirm(self._clock.monotonic())
        await self._hold(writer, start + plan.duration)

    async def _hold(self, writer: MoveWriter, until: float) -> None:
        while until - self._clock.monotonic() > 1.5 * CHECK_PERIOD:
            await asyncio.sleep(CHECK_PERIOD)
            await writer.check()
        await asyncio.sleep(until - self._clock.monotonic())

    async def _recognise(self, test: Experiment, plan: Plan) -> KeyedMoves | None:
        """Wait for a person's first move."""
        await self._find_guards()
        self._awaited = plan, test.origin or 0.0
        while waiting := await self._still_approved():
            await self._find_guards()
            wait = guards_unrest(self._guards.values(), self._clock.monotonic()) or runs.FIRST_MOVE
            if self._guards and self._monitor is None and runs.waiting_note(wait) != waiting.note:
                await self._note_wait(wait)
            if isinstance(monitor := self._monitor, KeyedMoves):
                if monitor.made and not monitor.taken_elsewhere:
                    return monitor if await self._begin(monitor.origin) else None
                await self._decline(
                    f"The setpoint went from {monitor.origin:g} to {monitor.setpoint:g}, unlike the plan."
                )
            await asyncio.sleep(LOOK_PERIOD)
        return None

    def _look_for_first_move(self, row: Row) -> None:
        """The monitor starts with the row in which the setpoint has gone half the way, so that it misses none."""
        if self._awaited and self._monitor is None:
            plan, origin = self._awaited
            if abs(row.r - origin) >= abs(plan.moves[0].offset) / 2:
                before = [each for each in self._rows if abs(each.r - origin) < abs(row.r - origin)]
                self._monitor = KeyedMoves(
                    plan, self._loop.config, origin, rest_of(before or [row]), self._clock.monotonic()
                )
                self._monitor.guard(list(self._guards.values()))

    async def _follow(self, monitor: KeyedMoves) -> None:
        while not monitor.complete(self._clock.monotonic()):
            await asyncio.sleep(GUARD_PERIOD)

    async def _guard(self, monitor: MoveMonitor, *work: Coroutine[None, None, None]) -> str | None:
        """Apply the abort rule until some of the work ends, whatever that is waiting for. Returns why it aborted."""
        tasks = [asyncio.create_task(each) for each in work]
        try:
            while not (reason := self._fault(monitor)):
                if ended := [task for task in tasks if task.done()]:
                    return _failure(ended[0].exception())
                await asyncio.wait(tasks, timeout=GUARD_PERIOD, return_when=asyncio.FIRST_COMPLETED)
            return reason
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _fault(self, monitor: MoveMonitor) -> str | None:
        if self.stopping:
            return _STOPPED
        if reason := monitor.fault(self._clock.monotonic()) or self.stop_reason:
            return reason
        doubt = self._link.doubt(self._loop.name)
        return doubt and f"The PLC gives no sign of life: {doubt}"

    async def _put_back(self, writer: MoveWriter, reason: str | None) -> None:
        """This never waits for the database before it has tried, and tries until the daemon stops."""
        since = self._clock.monotonic()
        while True:
            try:
                outcome = await writer.restore(
                    LAST_ROWS if self.stopping else max(self._loop.config.verify_delay, LAST_ROWS)
                )
                break
            except asyncio.CancelledError:  # a stop does not wait as long as a request may
                with suppress(StorageError):
                    await self._call_a_person(reason, f"{writer.advice} There was no time left to see to it.")
                raise
            except PlcError as error:
                overdue = self._clock.monotonic() - since > PATIENCE
                if overdue or self.stopping:
                    with suppress(StorageError):
                        await self._call_a_person(reason, f"{writer.advice} {error}")
                if self.stopping:
                    return
                await asyncio.sleep(RETRY_PERIOD if overdue else LOOK_PERIOD)
        await self._finish(reason, outcome)

    async def _see_put_back(self, test: Experiment, reason: str | None) -> None:
        """Only a person can undo a person's move."""
        origin, since = test.origin or 0.0, self._clock.monotonic()
        await asyncio.sleep(LAST_ROWS)
        while True:
            setpoint = self._rows[-1].r if self._rows else None
            if setpoint is not None and abs(setpoint - origin) <= SAME_LEVEL * test.step:
                return await self._finish(reason, runs.Outcome(f"The setpoint is back at {origin:g}."))
            if setpoint is not None and abs(setpoint - origin) > test.terms["max_step"] + SAME_LEVEL * test.step:
                return await self._finish(reason, runs.Outcome(f"The setpoint stays at {setpoint:g}."))
            if setpoint is not None or self.stopping or self._clock.monotonic() - since > PATIENCE:
                advice = f"Make no more moves, and see that the setpoint is back at {origin:g}."
                if await self._call_a_person(reason, advice):
                    return await self._finish(reason, runs.Outcome("A person has seen to the setpoint."))
            if self.stopping:
                return None
            await asyncio.sleep(LOOK_PERIOD)

    async def _still_approved(self) -> Experiment | None:
        def look() -> tuple[Experiment, str | None]:
            with self._database.reading() as session:
                test = session.get_one(Experiment, self.number)
                return test, runs.lapsed(session, self._clock.now(), self.config, self._loop, test)

        test, lapse = await asyncio.to_thread(look)
        if lapse and test.expires_at > self._clock.now():
            await self._decline(lapse)
        return test if test.state == "approved" and not (lapse or self.stopping) else None

    def _load(self) -> tuple[Experiment, Plan, Tuning]:
        with self._database.reading() as session:
            test = session.get_one(Experiment, self.number)
            return test, plan_of(test), test.design.batch.tuning

    def _ahead(self) -> str | None:
        with self._database.reading() as session:
            return rounds.waits_for(session, self._clock.now(), self.config, self._loop)

    async def _begin(self, origin: float) -> bool:
        return await self._stored(lambda s, now: runs.begin(s, now, self.config, self._loop, self.number, origin))

    async def _note_wait(self, what: str) -> None:
        await self._stored(lambda session, _: runs.note_wait(session, self.number, what))

    async def _decline(self, reason: str) -> None:
        await self._stored(lambda session, now: runs.decline(session, now, self.number, reason))

    async def _call_a_person(self, reason: str | None, problem: str) -> bool:
        strain = self._strain(complete=False)
        return await self._stored(
            lambda session, now: runs.note_displacement(session, now, self.number, reason, problem, strain)
        )

    async def _finish(self, reason: str | None, outcome: runs.Outcome) -> None:
        strain = self._strain(complete=reason is None)
        await self._stored(lambda session, now: runs.finish(session, now, self.number, reason, outcome, strain))

    def _strain(self, *, complete: bool) -> Strain | None:
        return self._monitor.strain(self._clock.monotonic(), complete=complete) if self._monitor else None

    async def _stored(self, step: Callable[[Session, float], T]) -> T:
        def transact() -> T:
            with self._database.writing() as session:
                return step(session, self._clock.now())

        return await asyncio.to_thread(transact)


def _failure(error: BaseException | None) -> str | None:
    if error is None:
        return None
    if isinstance(error, VrftError):
        return str(error)[:1].upper() + str(error)[1:]
    log.error("A test failed unexpectedly.", exc_info=error)
    return f"Unexpected {type(error).__name__}; please report it with the daemon's log."
