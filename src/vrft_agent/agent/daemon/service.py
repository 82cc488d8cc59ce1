"""Puts the daemon together.

    PLC links --> inbox --> flusher --> database <--> designer <--> worker processes
        ^                                 ^   ^
        +------ writers, testers <--------+   +--> watcher

Links, writers and testers share the event loop. All that waits for the database does so on a thread of its own.
"""

import asyncio
import logging
import threading
from collections.abc import Iterator, Mapping, Set
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.backfill import Backfill
from vrft_agent.agent.daemon.chores import Chore
from vrft_agent.agent.daemon.designer import Designer
from vrft_agent.agent.daemon.endpoint import serve_http
from vrft_agent.agent.daemon.flusher import Flusher
from vrft_agent.agent.daemon.inbox import Inbox
from vrft_agent.agent.daemon.links import Links, Namespaces
from vrft_agent.agent.daemon.logs import daemon_log
from vrft_agent.agent.daemon.metrics import Meters, StateCollector
from vrft_agent.agent.daemon.reloader import Reloader
from vrft_agent.agent.daemon.runtime import give_back_memory, tuned_runtime
from vrft_agent.agent.daemon.schedule import Schedule
from vrft_agent.agent.daemon.testers import Testers
from vrft_agent.agent.daemon.watcher import Watcher
from vrft_agent.agent.daemon.workers import Worker
from vrft_agent.agent.daemon.writer import Writer
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.encoding.version import VERSION
from vrft_agent.agent.lifecycle.half_sets import needs_tending, tend_sets
from vrft_agent.agent.lifecycle.set_writes import sets_at_work
from vrft_agent.agent.lifecycle.startup import known_namespaces
from vrft_agent.agent.lifecycle.writes import loops_to_write, note_stop
from vrft_agent.agent.loops.changes import Changes, changes_between
from vrft_agent.agent.loops.live import LiveLoop, live_loops
from vrft_agent.agent.loops.signals import Collected, live_signals
from vrft_agent.agent.views.status import SILENCE
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.session import Connect, open_session
from vrft_agent.storage.database import Database, open_database
from vrft_agent.storage.files import sole_daemon
from vrft_agent.storage.retention import Calendar, remove_before

log = logging.getLogger(__name__)

# All in seconds. With the link's own delay, FLUSH_PERIOD keeps what a kill can lose under two seconds.
FLUSH_PERIOD = 0.5
WATCH_PERIOD = 1.0
DESIGN_PERIOD = 0.5
RETENTION_PERIOD = 60.0
CYCLE_PERIOD = 0.2
WRITE_RETRY_PERIOD = 1.0
# How long a stop or a reload waits for writes in hand. What is left unfinished is taken up after it.
STOP_GRACE = 8.0


@dataclass(frozen=True)
class Host:
    """All by which the daemon reaches beyond its database: time, the PLCs, and the threads and processes of designs."""

    clock: Clock
    schedule: Schedule
    connect: Connect = open_session
    worker: type[Worker] = Worker


def serve(config: Config, clock: Clock, stop: threading.Event, hangup: threading.Event) -> None:
    """Run until `stop` is set. Setting `hangup` reloads the configuration."""
    config.live_loops()  # refuses a file with nothing to collect, before any database is made
    with ExitStack() as stack:
        stack.enter_context(tuned_runtime())
        stack.enter_context(sole_daemon(config.storage.path))
        database = stack.enter_context(open_database(config.storage.path, create=True))
        stack.enter_context(daemon_log(config.daemon.log_format))
        stack.enter_context(threadpool_limits(1))
        host = Host(clock, Schedule())
        host.schedule.every(RETENTION_PERIOD, "memory", give_back_memory)
        service = Service(database, config, host, stop, hangup)
        url = stack.enter_context(serve_http(config, service.metrics, service.health))
        asyncio.run(service.run(url))


class Service:
    def __init__(
        self, database: Database, config: Config, host: Host, stop: threading.Event, hangup: threading.Event
    ) -> None:
        self._database, self._config, self._stop = database, config, stop
        clock = self._clock = host.clock
        self._loops: Mapping[str, LiveLoop] = live_loops(config)
        self._collected: Mapping[str, Collected] = {**self._loops, **live_signals(config)}
        self._meters = Meters(self._loops)
        self._inbox = Inbox(clock, self._collected, self._meters)
        links = self._links = Links(self._inbox.put, clock, host.connect)
        self._flusher = Flusher(database, clock, config, self._inbox, self._meters, lambda: links.states, self._delays)
        self._backfill = Backfill(database, clock, lambda plc: links[plc], lambda: self._config)
        self._designer = Designer(database, clock, config, self._meters, self._backfill.held, host.worker)
        self._watcher: Watcher | None = None
        self._watching = threading.Lock()
        self._reloader = Reloader(database, config, hangup, self._switch)
        self._schedule, self._calendar = host.schedule, Calendar(database, clock)
        self._storing = Chore("storage")
        self._testers = Testers(database, clock, self._inbox, lambda plc: links[plc])
        self._at_work: dict[str, Writer] = {}
        self._writers: dict[str, asyncio.Task[None]] = {}
        self._held: Set[str] = frozenset()  # loops in which a reload lets nothing begin
        self._collector = StateCollector(database, clock, self._collected, lambda: links.states)
        self.metrics = self._meters.registry
        self.metrics.register(self._collector)

    async def run(self, url: str) -> None:
        """`url` is where `metrics` and `health` are served."""
        with self._scheduled_jobs():
            await self._collect(self._collected.keys(), *self._known_of(self._collected, self._collected.keys()))
            loops = "1 loop" if len(self._loops) == 1 else f"{len(self._loops)} loops"
            message = f"vrft-agent {VERSION} collects {loops} into {self._database.path}."
            log.info(f"{message} Metrics: {url}/metrics", extra={"event": "started", "url": url})
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._storing.repeat(FLUSH_PERIOD, self._flusher.flush))]
                tasks.append(group.create_task(Chore("watch").repeat(WATCH_PERIOD, self._watch)))
                tasks.append(group.create_task(self._backfill.run()))
                await asyncio.gather(self._cycle(), self._reloader.run(self._flusher.started, self._stop))
                await self._end_work(self._loops.keys())
                await self._end_sets()
                for task in tasks:
                    task.cancel()
                await self._links.close()
            self._storing.run(self._flusher.flush, False)
        log.info("Stopped.", extra={"event": "stopped"})

    def _known_of(self, sources: Mapping[str, Collected], names: Set[str]) -> tuple[Namespaces, dict[str, Collected]]:
        """What the database says of the loops, and which of the loops and signals in `names` are new to it."""
        loops = {name: each for name, each in sources.items() if isinstance(each, LiveLoop)}
        with self._database.reading() as session:
            return known_namespaces(session, loops), self._backfill.new_among([sources[name] for name in names])

    async def _collect(self, names: Set[str], namespaces: Namespaces, new: Mapping[str, Collected]) -> None:
        """Start those of the loops and signals that are not being collected, and watch over all."""
        self._inbox.adopt(self._collected, names)
        self._backfill.waiting = {**self._backfill.waiting, **new}
        self._watcher = Watcher(self._database, self._clock, self._loops, self._inbox.flowing, self._links.doubt)
        await self._links.attach(
            self._config, [each for each in self._collected.values() if each.name in names], namespaces
        )

    async def _switch(self, config: Config) -> Changes:
        """Do to the edited loops what a restart would, and leave the others alone."""
        changes = await asyncio.to_thread(changes_between, self._config, self._loops, config)
        stopping, starting = changes.stopping, changes.starting
        self._held = changes.disturbed | changes.added
        try:
            fellows = await asyncio.to_thread(self._in_sets_with, changes.disturbed)
            self._held |= fellows
            await asyncio.gather(self._end_work(changes.disturbed), self._end_writes(fellows))
            before = await asyncio.to_thread(self._known_of, self._loops, frozenset())
            after = await asyncio.to_thread(self._known_of, changes.collected, starting)
            self._watcher = None
            self._links.detach(stopping)
            self._backfill.drop(stopping)
            try:
                await asyncio.to_thread(self._square, changes)
            except Exception:
                self._designer.config = self._config
                await self._collect(stopping, *before)
                raise
            self._config, self._loops, self._collected = config, changes.loops, changes.collected
            self._meters.adopt(changes.loops)
            self._collector.collected = self._collected
            await self._collect(starting, *after)
        finally:
            self._held = frozenset()
        return changes

    def _in_sets_with(self, names: Set[str]) -> set[str]:
        """Their writers look at these loops too."""
        with self._database.reading() as session:
            return {name for loops in sets_at_work(session) if loops & names for name in loops - names}

    def _square(self, changes: Changes) -> None:
        """Once the look in hand has ended, nothing more is decided under the old configuration."""
        with self._watching:
            self._designer.config = changes.config
            self._flusher.adopt(changes)

    async def _cycle(self) -> None:
        """Keep the links' states fresh, and start a writer or a tester for each loop that has work for one."""
        looking = Chore("dispatch")
        while not self._stop.is_set():
            self._links.refresh()
            self._schedule.follow_clock()
            with looking.attempt():
                due = await asyncio.to_thread(self._loops_to_write)
                for name in due & self._loops.keys() - self._writers.keys() - self._held:
                    self._writers[name] = asyncio.create_task(self._write(name))
                if self._flusher.started.is_set():
                    tests = await asyncio.to_thread(self._testers.in_hand)
                    self._testers.dispatch(tests, self._config, self._loops, self._held)
            await asyncio.sleep(CYCLE_PERIOD)

    def _loops_to_write(self, *, half_sets_only: bool = False) -> set[str]:
        with self._database.reading() as session:
            return loops_to_write(session, half_sets_only=half_sets_only) if self._flusher.started.is_set() else set()

    def _must_end(self, name: str) -> bool:
        return self._stop.is_set() or name in self._held

    async def _write(self, name: str) -> None:
        writer, writing = self._writer(name), Chore("write", name)
        self._at_work[name] = writer
        try:
            while not self._must_end(name):
                with writing.attempt():
                    await writer.run()
                if writing.problem is None:
                    break
                await asyncio.sleep(WRITE_RETRY_PERIOD)
        finally:
            del self._writers[name], self._at_work[name]

    def _writer(self, name: str) -> Writer:
        loop, links = self._loops[name], self._links
        return Writer(self._database, self._clock, self._config, loop, lambda plc: links[plc], self._inbox.recent)

    async def _end_sets(self) -> None:
        """Nothing would watch half a set, so before a stop the rest goes in at once, or what is in goes back."""
        ending = Chore("write")
        with suppress(TimeoutError):
            async with asyncio.timeout(STOP_GRACE):
                while due := await self._half_sets_due(ending):
                    with ending.attempt():
                        await self._writer(min(due)).run()
                    if ending.problem:
                        await asyncio.to_thread(ending.run, self._tend_sets, True)
                    await asyncio.sleep(CYCLE_PERIOD)
        await asyncio.to_thread(ending.run, self._tend_sets, True)
        await asyncio.to_thread(ending.run, self._leave_sets)

    def _leave_sets(self) -> None:
        with self._database.reading() as session:
            at_work = sets_at_work(session)
        if at_work:
            with self._database.writing() as session:
                note_stop(session, self._clock.now())

    async def _half_sets_due(self, ending: Chore) -> set[str]:
        with ending.attempt():
            await asyncio.to_thread(self._tend_sets)
            return await asyncio.to_thread(self._loops_to_write, half_sets_only=True) & self._loops.keys()
        return set()

    def _tend_sets(self, stopping: bool = False) -> None:
        with self._database.reading() as session:
            due = self._flusher.started.is_set() and needs_tending(session)
        if due:
            with self._database.writing() as session:
                tend_sets(session, self._clock.now(), self._config, stopping=stopping)

    def _delays(self) -> dict[str, str]:
        return {name: problem for name, writer in self._at_work.copy().items() if (problem := writer.problem)}

    def _check_writers(self) -> None:
        for writer in self._at_work.copy().values():
            writer.call_for_help()

    async def _end_work(self, names: Set[str]) -> None:
        await asyncio.gather(self._testers.finish(names, STOP_GRACE), self._end_writes(names))

    async def _end_writes(self, names: Set[str]) -> None:
        if tasks := [task for name, task in self._writers.items() if name in names]:
            _, unfinished = await asyncio.wait(tasks, timeout=STOP_GRACE)
            for task in unfinished:
                task.cancel()
            await asyncio.gather(*unfinished, return_exceptions=True)

    @contextmanager
    def _scheduled_jobs(self) -> Iterator[None]:
        for worker in self._designer.workers:
            self._schedule.every(DESIGN_PERIOD, "design", self._design, worker)
        self._schedule.every(RETENTION_PERIOD, "retention", self._remove_old_data)
        self._schedule.start()
        try:
            yield
        finally:
            self._stop.set()
            self._designer.close()
            self._schedule.stop()

    def _design(self, worker: Worker) -> None:
        if self._flusher.started.is_set() and self._storing.problem is None:
            self._designer.drain(worker)

    def _watch(self) -> None:
        if self._flusher.started.is_set():
            self._check_writers()
            with self._watching:
                if watcher := self._watcher:
                    watcher.look()
                    self._tend_sets()

    def _remove_old_data(self) -> None:
        cutoff = self._calendar.cutoff(self._config.storage.retention_days * 86400)
        while remove_before(self._database, cutoff) and not self._stop.wait(CYCLE_PERIOD):
            pass

    def health(self) -> Json:
        """An unreachable PLC is reported but is no failure of the daemon's: restarting it would not help."""
        stalled = self._clock.monotonic() - self._flusher.stored_at > SILENCE
        storage = self._storing.problem or ("Nothing has been stored lately." if stalled else None)
        plcs = {plc: state.connected for plc, state in self._links.states.items()}
        return {"ok": storage is None, "storage_problem": storage, "plcs_connected": plcs}
