"""Moves the inbox into the database, with the heartbeat, and logs what enters the audit trail."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping

from sqlalchemy import select

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.inbox import Inbox, Tick
from vrft_agent.agent.daemon.metrics import Meters
from vrft_agent.agent.daemon.recorder import record_items
from vrft_agent.agent.encoding.version import VERSION
from vrft_agent.agent.lifecycle.experiments.states import expire as expire_tests
from vrft_agent.agent.lifecycle.reloads import forget_reloads
from vrft_agent.agent.lifecycle.startup import follow_edits, take_over
from vrft_agent.agent.lifecycle.validity import expire
from vrft_agent.agent.loops.changes import Changes
from vrft_agent.agent.loops.signals import Collected, collected
from vrft_agent.clock import Clock
from vrft_agent.connectors.opcua.events import Gains, LinkStatus
from vrft_agent.storage.database import Database
from vrft_agent.storage.mark import write_mark
from vrft_agent.storage.models import AuditEntry, Heartbeat
from vrft_agent.storage.queries import last_entry
from vrft_agent.storage.samples import compress_fresh_rows

log = logging.getLogger(__name__)

# One transaction takes at most this many items and seconds, so that working off a backlog lets other writers in.
ITEMS_PER_COMMIT = 20_000
SECONDS_PER_COMMIT = 1.0
# Seconds between two such transactions. A writer that waits for SQLite's lock tries ten times a second.
WRITERS_TURN = 0.12
# Seconds between compressions of the fresh rows.
COMPRESS_PERIOD = 60.0

_LEVELS = {
    "alarm": logging.ERROR,
    "failed": logging.ERROR,
    "rollback_failed": logging.ERROR,
    "restored": logging.WARNING,
    "test_aborted": logging.WARNING,
}


class Flusher:
    """`started` is set once the database has been squared with the configuration; nothing may act on it before."""

    def __init__(
        self,
        database: Database,
        clock: Clock,
        config: Config,
        inbox: Inbox,
        meters: Meters,
        links: Callable[[], Mapping[str, LinkStatus]],
        delays: Callable[[], Mapping[str, str]],
    ) -> None:
        self._database, self._config, self._inbox, self._meters, self._links = database, config, inbox, meters, links
        self._loops: Mapping[str, Collected] = collected(config)
        self._clock, self._delays, self._lock = clock, delays, threading.RLock()
        self._compressed_at = self.stored_at = self._clock.monotonic()
        self.started = threading.Event()
        with database.reading() as session:
            self._logged = last_entry(session)

    def adopt(self, changes: Changes) -> None:
        """Store what came under the old configuration, then go by the new. After a failure the old one stands."""
        with self._lock:
            self.flush()
            with self._database.writing() as session:
                follow_edits(session, self._clock.now(), changes)
                session.get_one(Heartbeat, 1).configuration = changes.config.digest
            self._config, self._loops = changes.config, changes.collected

    def flush(self, running: bool = True) -> None:
        with self._lock:
            self._flush(running)

    def _flush(self, running: bool) -> None:
        try:
            while self._commit(running):
                self._clock.sleep(WRITERS_TURN)
        except Exception:
            self._meters.storage_up.set(0)
            self._meters.storage_errors.inc()
            raise
        self._meters.storage_up.set(1)
        logged = self._logged
        self._log_audit()
        if self._logged != logged:
            write_mark(self._config.storage.path, self._logged)

    def _commit(self, running: bool) -> bool:
        """Returns whether a backlog remains."""
        compress = not running or self._clock.monotonic() - self._compressed_at > COMPRESS_PERIOD
        with self._database.writing() as session:
            now, items = self._clock.now(), self._inbox.peek(ITEMS_PER_COMMIT)
            if not self.started.is_set():
                take_over(session, now, self._config)
                forget_reloads(session)
            stored = record_items(session, now, self._loops, self._in_time(items))
            expire(session, now)
            expire_tests(session, now)
            if compress:
                compress_fresh_rows(session)
            session.merge(self._heartbeat(now, running))
        self._inbox.discard(stored)
        self.started.set()
        self.stored_at = self._clock.monotonic()
        if compress:
            self._compressed_at = self.stored_at
        return stored < len(items) or stored == ITEMS_PER_COMMIT

    def _in_time(self, items: Iterable[Tick | Gains]) -> Iterator[Tick | Gains]:
        """As many as are stored in SECONDS_PER_COMMIT, and at least one."""
        deadline = self._clock.monotonic() + SECONDS_PER_COMMIT
        for item in items:
            yield item
            if self._clock.monotonic() > deadline:
                return

    def _heartbeat(self, now: float, running: bool) -> Heartbeat:
        links = self._links()
        plcs = {name: None if link.connected else link.problem or "Connecting." for name, link in links.items()}
        loops = {loop: problem for link in links.values() for loop, problem in link.loop_problems.items()}
        return Heartbeat(
            id=1,
            time=now,
            running=running,
            version=VERSION,
            plcs=plcs,
            loops=loops,
            writes=dict(self._delays()),
            configuration=self._config.digest,
        )

    def _log_audit(self) -> None:
        """Reading the trail, not hooking its writers, also catches what commands decide in other processes."""
        with self._database.reading() as session:
            entries = session.scalars(select(AuditEntry).where(AuditEntry.id > self._logged).order_by(AuditEntry.id))
            for entry in entries:
                fields = {"event": entry.action, "loop": entry.loop, "proposal": entry.proposal_id}
                log.log(_LEVELS.get(entry.action, logging.INFO), entry.message, extra=fields | {"actor": entry.actor})
                self._meters.count_audit_entry(entry)
                self._logged = entry.id
