"""Carries out one loop's approved write or rollback. Nothing else in the agent writes gains.

However it is interrupted, running it again leaves the tags with the whole old set or the whole new one, or raises an
alarm. It goes by what the tags hold, not by what it remembers having sent.
"""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Protocol, TypeVar

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle import writes
from vrft_agent.agent.lifecycle.gain_comparison import (
    ROUNDING_TOLERANCE,
    accounted_for,
    misscaled,
    partly_holds,
    same_value,
)
from vrft_agent.agent.lifecycle.partners import interacting
from vrft_agent.agent.lifecycle.readings import known_types
from vrft_agent.agent.lifecycle.set_writes import first_back
from vrft_agent.agent.loops.bumps import bump_obstacle, how_by_hand, too_large
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.errors import TagError
from vrft_agent.connectors.opcua.events import Reading, Row, inner_trouble, retyped, same_gains
from vrft_agent.errors import VrftError
from vrft_agent.storage.database import Database, StorageError
from vrft_agent.storage.models import Gains, Tuning, Write
from vrft_agent.storage.queries import newest, unfinished_writes

T = TypeVar("T")

# Times that the old gains are sent before a person is called. More would be a fight with the PLC's program.
RESTORE_ATTEMPTS = 3
# Reads in each `verify_delay` while waiting for a value to show.
POLLS = 20
# A person is called to a write that has been cut short this often, which one lost connection does not explain ...
STALLS = 3
# ... or that outlasts the longest that it can take, in `verify_delay`s and ticks, by this many seconds.
LONGEST_WRITE = 4 * (1 + RESTORE_ATTEMPTS)
OVERTIME = 30.0

_OVERTAKEN = "Someone changed the gains before the commit."


class GainTags(Protocol):
    """The part of `PlcLink` that a write needs."""

    async def prove_running(self, loop: str) -> None: ...
    async def read(self, loop: str) -> Reading: ...
    async def rounded(self, loop: str, gains: Mapping[str, float]) -> dict[str, float]: ...
    async def write(self, loop: str, gains: Mapping[str, float]) -> dict[str, str]: ...
    async def commit(self, loop: str, value: bool = True) -> None: ...


class Writer:
    """`links` gives a PLC's link, and `recent` a loop's last good rows, or none if it gives none now.

    `problem` is what holds the write up.
    """

    def __init__(
        self,
        database: Database,
        clock: Clock,
        config: Config,
        loop: LiveLoop,
        links: Callable[[str], GainTags],
        recent: Callable[[str], Sequence[Row]],
    ) -> None:
        self._database, self._clock, self._config, self._loop = database, clock, config, loop
        self._links, self._link, self._recent = links, links(loop.plc), recent
        self._delay = loop.config.verify_delay
        self._describe = loop.config.form.describe
        self._types: Mapping[str, str] = {}
        self._partners: Sequence[str] = ()
        self.problem: str | None = None
        self._stalls, self._since = 0, self._clock.monotonic()

    async def run(self) -> None:
        """See the loop's next write through. After a PlcError or StorageError, call it again."""
        try:
            await self._run()
        except VrftError as error:
            self.problem, self._stalls = str(error), self._stalls + 1
            raise

    def call_for_help(self) -> None:
        """Raise an alarm if a write that has begun, or a rollback, is getting nowhere. It waits for the database."""
        longest = LONGEST_WRITE * (self._delay + self._loop.sample_time) + OVERTIME
        if (self._stalls >= STALLS or self._clock.monotonic() - self._since > longest) and self._unfinished_write():
            with self._database.writing() as session:
                problem = self.problem or "The loop's data do not show its end."
                writes.note_delay(session, self._clock.now(), self._loop.name, problem)

    async def _run(self) -> None:
        await asyncio.to_thread(self._recall)
        write = await asyncio.to_thread(self._unfinished_write)
        if write and write.step != "requested":
            await self._finish(write, await self._recover(write))
        elif begun := await self._begin():
            write, reading = begun
            await self._finish(write, await self._attempt(write, reading))

    async def _begin(self) -> tuple[Write, Reading] | None:
        config, loop = self._config, self._loop
        order = await self._stored(lambda session, now: writes.next_order(session, now, config, loop))
        if order is None or (reading := await self._cleared(order)) is None:
            return None
        if order.purpose == "apply":
            if not (await self._can_follow(order.after) and await self._is_a_good_moment(order, reading)):
                return None
            self.problem, self._stalls, self._since = None, 0, self._clock.monotonic()
        if (new := await self._rounded(order)) is None:
            return None
        if order.purpose == "rollback":  # the PLC has held the old gains, whatever `resolution` says
            new |= {key: value for key, value in order.new.items() if loop.config.gain_tags[key].resolution}
        write = await self._stored(lambda session, now: writes.begin_write(session, now, config, loop, order, new))
        # Storing the intent may have waited for a lock, so the last look at the PLC comes after it.
        reading = await self._cleared(order) if write else None
        if reading and order.purpose == "apply" and reading.auto is False:
            await self._decline(order, "The loop is not in automatic.")
            return None
        return (write, reading) if write and reading else None

    async def _rounded(self, order: writes.Order) -> Gains | None:
        try:
            return await self._link.rounded(self._loop.name, order.new)
        except TagError as error:
            await self._decline(order, str(error))
            return None

    async def _can_follow(self, orders: Sequence[writes.Order]) -> bool:
        """Whether the rest of a set could all be written now. Its loops are only read."""
        for order in orders:
            try:
                if not await (await self._writer_of(order))._is_ready(order):
                    return False
            except TagError as error:
                raise TagError(f"{order.loop}: {error}") from None
        return True

    async def _is_ready(self, order: writes.Order) -> bool:
        reading = await self._cleared(order)
        if not (reading and await self._is_a_good_moment(order, reading) and (new := await self._rounded(order))):
            return False
        return await self._stored(lambda session, now: writes.survives_rounding(session, now, self._loop, order, new))

    async def _against_the_set(self, order: writes.Order) -> str | None:
        """The record of the other loops' gains is a moment old, or after a restart much older."""
        for other in order.before:
            if not same_gains(await self._gains_of(other), other.new):
                return f"Someone has changed the gains of {other.loop}."
        for other in order.after:
            if order.purpose == "apply" and not same_gains(await self._gains_of(other), other.old):
                return f"Someone has changed the gains of {other.loop}."
            if order.purpose == "rollback" and partly_holds(await self._last_gains_of(other), other.old, other.new):
                return first_back(other.loop)
        return None

    async def _last_gains_of(self, order: writes.Order) -> Mapping[str, float]:
        """Old gains are often wanted because that loop is out of reach, so after a few tries its record will do."""
        with suppress(VrftError) if self._stalls >= STALLS - 1 else nullcontext():
            return await self._gains_of(order)
        recorded = await self._stored(lambda session, _: newest(session, Tuning, order.loop))
        return recorded.gains if recorded else {}

    async def _gains_of(self, order: writes.Order) -> Mapping[str, float]:
        return (await (await self._writer_of(order))._read()).gains

    async def _writer_of(self, order: writes.Order) -> "Writer":
        if (loop := live_loop(self._config, order.loop)) is None:
            raise TagError(f"{order.loop}, which goes with this loop, is no longer collected.")
        writer = Writer(self._database, self._clock, self._config, loop, self._links, self._recent)
        await asyncio.to_thread(writer._recall)
        return writer

    async def _is_a_good_moment(self, order: writes.Order, reading: Reading) -> bool:
        """The old gains go back at any time. New ones need a closed loop that runs, data to watch and a small bump.

        A TagError says what to wait for. False if no moment will do, and the gains have been left to a person.
        """
        name, config = self._loop.name, self._loop.config
        if reading.auto is False:
            raise TagError("The write waits for the loop to be in automatic.")
        try:
            await self._link.prove_running(name)
        except TagError as error:
            raise TagError(f"The write waits for proof that the PLC's program runs: {error}") from None
        for each in (name, *self._partners):
            if live_loop(self._config, each) and not self._recent(each):
                raise TagError(f"The write waits for good data from {each}, without which it could not be watched.")
        rows = self._recent(name)
        if trouble := inner_trouble(rows[-1]):
            raise TagError(f"The write waits for the cascade to close: its inner loop {config.inner} {trouble}.")
        old, new = config.pid(order.old), config.pid(order.new)
        if obstacle := bump_obstacle(config, old, new, rows):
            raise TagError(obstacle)
        if bump := too_large(config, old, new, rows[-1]):
            reason = f"The agent does not write gains that would bump the output by {bump:+.3g}. {how_by_hand(config)}"
            await self._stored(lambda session, now: writes.hand_over(session, now, self._config, order, reason))
        return bump is None

    async def _cleared(self, order: writes.Order) -> Reading | None:
        """A fresh reading if the PLC is ready for the order, which is otherwise declined."""
        obstacle, reading = await self._against_the_set(order), await self._read()
        if not same_gains(reading.gains, order.old):
            await self._decline(order, f"Someone has changed the gains to {self._describe(reading.gains)}.")
        elif obstacle:
            await self._decline(order, obstacle)
        elif reading.commit_obstacle:
            await self._decline(order, reading.commit_obstacle)
        elif order.purpose == "apply" and (keys := misscaled(reading.staged, reading.gains)):
            await self._decline(
                order,
                f"The staging tags hold {self._describe(reading.staged)}, the block {self._describe(reading.gains)}. "
                f"Correct the scale of tags.staging.{keys[0]}; if it is right, put the running gain into that tag.",
            )
        else:
            return reading
        return None

    async def _attempt(self, write: Write, reading: Reading) -> str | None:
        """Go for the new gains, or failing that back to the old. Returns what went wrong."""
        insist = write.purpose == "rollback" and same_gains(reading.gains, write.old)
        problem = await self._set_gains(reading, write.new, insist=insist)
        if problem:
            # A PLC may alter new gains that reach it, say to a limit. Any other strange value is a person's, and stays.
            altered = write.purpose == "apply" and problem != _OVERTAKEN
            await self._undo(write, problem, dict((await self._read()).gains) if altered else write.old)
        return problem

    async def _recover(self, write: Write) -> str | None:
        """Take up a write that a crash or a lost link cut short."""
        if not self._loop.config.write_back:
            return "The write was interrupted, and write_back has been turned off since."
        await asyncio.sleep(self._delay)  # for a request that was still on its way
        latest = await asyncio.to_thread(self._unfinished_write)  # a person may have called it off meanwhile
        write = latest or write
        reading = await self._read()
        if not accounted_for(reading.gains, write.old, write.new, write.found):
            await self._give_way(write, reading)
            return "The write was interrupted, and someone else has set the gains since."
        if write.step == "writing" and self._carries_on(write, reading):
            return await self._attempt(write, reading)
        problem = write.problem or self.problem or "The write was interrupted."
        await self._undo(write, problem, write.found or dict(reading.gains))
        return problem

    def _carries_on(self, write: Write, reading: Reading) -> bool:
        """New gains go no further than they got. A rollback is completed, unless it is stale and never took effect."""
        if write.purpose == "apply":
            return same_gains(reading.gains, write.new)
        stale = abs(self._clock.now() - write.requested_at) > self._config.approval.write_within
        return not (stale and same_gains(reading.gains, write.old))

    async def _undo(self, write: Write, problem: str, found: Gains) -> None:
        async def note() -> None:
            with suppress(StorageError):
                await self._stored(lambda session, _: writes.begin_restoring(session, write.id, problem, found))

        # A locked or full database must not keep the loop on half a set, so restoring does not wait for the note.
        noted = asyncio.create_task(note())
        try:
            for _ in range(RESTORE_ATTEMPTS):
                reading = await self._read()
                if not accounted_for(reading.gains, write.old, write.new, found):
                    await self._give_way(write, reading)
                    return
                if await self._set_gains(reading, write.old) is None:
                    return
                await asyncio.sleep(self._delay)
        finally:
            await noted

    async def _give_way(self, write: Write, reading: Reading) -> None:
        """A person has stepped in. Leave their gains, and nothing of this write that a later commit would load."""
        if reading.staged and accounted_for(reading.staged, write.old, write.new):
            with suppress(_Refused):
                await self._stage(reading, dict(reading.gains), commit=False)
        else:
            await self._lower_flag(reading)

    async def _set_gains(self, reading: Reading, target: Gains, *, insist: bool = False) -> str | None:
        """Make the tags hold `target`, and see that they go on holding it. Returns what went wrong.

        With `insist`, a refusal that left the gains as they were is a TagError, so that the write is tried again.
        """
        changes = {key: value for key, value in target.items() if not same_value(reading.gains[key], value)}
        try:
            if self._loop.config.staging_tags:
                await self._stage(reading, target, commit=bool(changes))
            elif changes:
                await self._send(changes)
        except _Refused as refusal:
            ask_again = insist and bool(changes) and not isinstance(refusal, _Unready)
            if ask_again and same_gains((await self._read()).gains, reading.gains):
                raise TagError(str(refusal)) from None
            if changes:
                return str(refusal)
        reading = await self._read_once_moved(reading, changes)
        if not same_gains(reading.gains, target):
            shown = f"The PLC accepted {self._describe(target)}, but showed {self._describe(reading.gains)}."
            return shown + self._rounding_advice(target, reading.gains)
        await asyncio.sleep(self._delay)
        reading = await self._read()
        await self._lower_flag(reading)
        if not same_gains(reading.gains, target):
            shown = f"The PLC took the gains, but {self._delay:g} s later held {self._describe(reading.gains)}."
            return shown + self._rounding_advice(target, reading.gains)
        return None

    def _rounding_advice(self, sent: Gains, shown: Mapping[str, float]) -> str:
        keys = [f"tags.{key}.resolution" for key, value in sent.items() if _looks_rounded(shown[key], value)]
        return f" If it rounds its gains, set {' and '.join(keys)} to the step that it keeps." if keys else ""

    async def _stage(self, reading: Reading, target: Gains, commit: bool) -> None:
        """Without `commit` this only clears away gains that somebody else's commit would load."""
        if reading.commit:  # a raised flag would load the gains one by one, and leave no edge to trigger on
            await self._flag(False)
        if not same_gains(reading.staged, target):
            await self._send(target)
        if commit:
            latest = await self._read()
            if not accounted_for(latest.gains, reading.gains, target):
                raise _Unready(_OVERTAKEN)
            if not same_gains(latest.staged, target):
                shown = f"The staging tags hold {self._describe(latest.staged)}, not what was written."
                raise _Unready(shown + self._rounding_advice(target, latest.staged))
            if latest.commit_obstacle:
                raise _Unready(latest.commit_obstacle)
            await self._flag(True)

    async def _send(self, gains: Gains) -> None:
        try:
            refusals = await self._link.write(self._loop.name, gains)
        except TagError as error:
            raise _Refused(error) from error
        if refusals:
            form = self._loop.config.form
            raise _Refused(" ".join(f"The PLC refused {form.label(k)}: {v.rstrip('.')}." for k, v in refusals.items()))

    async def _flag(self, value: bool) -> None:
        try:
            await self._link.commit(self._loop.name, value)
        except TagError as error:
            raise _Refused(error) from error
        if not value:  # a scan must see it low before it can see it rise again
            await asyncio.sleep(min(2 * self._loop.sample_time, self._delay))

    async def _lower_flag(self, reading: Reading) -> None:
        if reading.commit:
            with suppress(_Refused):
                await self._flag(False)

    async def _read_once_moved(self, before: Reading, changes: Gains) -> Reading:
        """Read back at once, but give a PLC's scan or a gateway's cache time to show that anything happened."""
        for _ in range(POLLS):
            reading = await self._read()
            if not any(same_value(reading.gains[key], before.gains[key]) for key in changes):
                break
            await asyncio.sleep(self._delay / POLLS)
        return reading

    async def _finish(self, write: Write, problem: str | None) -> None:
        def finish(held: Gains) -> Callable[[Session, float], bool]:
            return lambda session, now: writes.finish_write(session, now, self._loop, write.id, held, problem)

        while not await self._stored(finish(dict((await self._read()).gains))):
            await asyncio.sleep(min(self._loop.sample_time, self._delay))

    async def _decline(self, order: writes.Order, reason: str) -> None:
        await self._stored(lambda session, now: writes.decline(session, now, order, reason))

    async def _read(self) -> Reading:
        reading = await self._link.read(self._loop.name)
        if keys := retyped(self._types, reading.types):  # the recorder ends the write when it hears of this
            raise TagError(f"The type of {' and '.join(keys)} has changed in the PLC. Check the scale, then restart.")
        return reading

    def _recall(self) -> None:
        with self._database.reading() as session:
            self._types = known_types(self._loop, newest(session, Tuning, self._loop.name))
            self._partners = interacting(session, self._loop)

    def _unfinished_write(self) -> Write | None:
        """Without the write lock, so that half a set can be undone while the database takes nothing."""
        with self._database.reading() as session:
            return unfinished_writes(session).get(self._loop.name)

    async def _stored(self, step: Callable[[Session, float], T]) -> T:
        def transact() -> T:
            with self._database.writing() as session:
                return step(session, self._clock.now())

        return await asyncio.to_thread(transact)


def _looks_rounded(shown: float, sent: float) -> bool:
    """Near what was sent, or that to a few decimals however much is lost."""
    near = math.isclose(shown, sent, rel_tol=ROUNDING_TOLERANCE)
    coarse = any(same_value(shown, round(sent, decimals)) for decimals in range(4))
    return not same_value(shown, sent) and (near or coarse)


class _Refused(Exception):
    """The PLC answered no."""


class _Unready(_Refused):
    """The PLC is not as the next step needs it, so asking again would not help."""
