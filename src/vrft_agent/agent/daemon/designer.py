"""Gives closed batches their health and their verdict. The database is the queue, so a restart loses no work."""

import logging
import threading
import zlib
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.joint_design import Companion, Designed, design_among
from vrft_agent.agent.daemon.members import Grounds, grounds_for, read_member
from vrft_agent.agent.daemon.metrics import Meters
from vrft_agent.agent.daemon.redesigns import standing_design
from vrft_agent.agent.daemon.tasks import design_pool, run_health, warm_up
from vrft_agent.agent.daemon.workers import Worker, WorkerCrashed, WorkerError
from vrft_agent.agent.encoding.codec import Json, verdict_from_json
from vrft_agent.agent.lifecycle.designs import add_design
from vrft_agent.agent.lifecycle.experiments.upsets import with_upsets
from vrft_agent.agent.lifecycle.offers import consider
from vrft_agent.agent.lifecycle.schedules import SCHEDULED
from vrft_agent.agent.loops.kinds import with_kind_note
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.agent.loops.samples import load_batches
from vrft_agent.agent.loops.trends import recent_trends, stored_health
from vrft_agent.clock import Clock
from vrft_agent.errors import InputError
from vrft_agent.storage.bulk import fetch
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Batch, Design
from vrft_agent.storage.queries import QUEUED
from vrft_agent.storage.samples import pack_batch
from vrft_agent.storage.summaries import summarise
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.health.trend import Trend, trend_of
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import PlantModel, Reason, Verdict

T = TypeVar("T")

log = logging.getLogger(__name__)

# Seconds. Once a batch has waited this long the workers are behind, and of its loop's waiting batches only the newest
# is designed on. That pool holds the moves of the others, and the queue cannot grow without end.
LONGEST_WAIT = 600.0

# Not grouped by loop, for which SQLite would go through every batch and not only the queue.
_QUEUE = select(Batch.loop, Batch.id).where(QUEUED)
_REMOVED = "the loop is no longer in the configuration"


@dataclass(frozen=True)
class Job:
    """A closed batch with its own rows, and either the grounds to design its `loop` on or the reason for none.

    `trend` is its own. `standing` is the loop's last design, if the batch calls for no other.
    """

    batch: Batch
    rows: LoopData
    trend: Trend | None
    refusal: Reason | None = None
    loop: LiveLoop | None = None
    grounds: Grounds | None = None
    standing: Design | None = None

    @property
    def excited(self) -> bool:
        return self.grounds is not None and self.grounds.excited

    @property
    def pool(self) -> list[int]:
        return self.grounds.pool.batches if self.grounds else [self.batch.id]

    @property
    def settings(self) -> Settings | None:
        return self.grounds.settings if self.grounds else None

    @property
    def stored_settings(self) -> Json | None:
        return self.loop.stored_settings(self.settings) if self.loop and self.settings else None


class Designer:
    """Several threads may drain the queue at once, each with a worker of its own. A loop's batches go in order.

    Those of the loops that `held` names stay queued. A reload replaces `config`.
    """

    def __init__(
        self,
        database: Database,
        clock: Clock,
        config: Config,
        meters: Meters,
        held: Callable[[], Collection[str]] = tuple,
        worker: type[Worker] = Worker,
    ) -> None:
        self._database, self._clock, self.config, self._meters, self._held = database, clock, config, meters, held
        self.workers = [worker(warm_up, self._note_loss) for _ in range(config.daemon.workers)]
        self._busy_loops: set[str] = set()
        self._round: deque[int] = deque()  # batches, by id
        self._lock = threading.Lock()
        self._closed = False

    def drain(self, worker: Worker) -> None:
        with suppress(WorkerError):  # if it lasts, the next batch's verdict says so
            worker.prepare()
        while not self._closed and (batch := self._claim()):
            try:
                *overtaken, newest = self._due(batch)
                for batch_id in overtaken:
                    self._pass_over(worker, batch_id)
                loop = self.config.loops.get(batch.loop)
                if loop is None or loop.monitor_only or not loop.enabled:
                    self._pass_over(worker, newest)
                else:
                    self._design(worker, newest)
            finally:
                with self._lock:
                    self._busy_loops.remove(batch.loop)

    def close(self) -> None:
        """Drop the designs in hand. Their batches stay queued."""
        self._closed = True
        for worker in self.workers:
            worker.close()

    def _claim(self) -> Batch | None:
        """The loops take turns, so that one with many batches holds up no other. The queue is read once a round."""
        with self._lock, self._database.reading() as session:
            passed_over = self._busy_loops.union(self._held())
            while self._round or self._start_round(session, passed_over):
                batch = session.get(Batch, self._round.popleft())
                if batch and not batch.designed and batch.loop not in passed_over:
                    self._busy_loops.add(batch.loop)
                    return batch
            return None

    def _start_round(self, session: Session, passed_over: Collection[str]) -> bool:
        """Each loop's first waiting batch, oldest first. Returns whether there is any."""
        firsts = dict(sorted(fetch(session, _QUEUE), reverse=True))
        self._round.extend(sorted(number for loop, number in firsts.items() if loop not in passed_over))
        return bool(self._round)

    def _due(self, batch: Batch) -> Sequence[int]:
        """The batch, and if it has waited too long the later ones of its loop."""
        if self._clock.now() - (batch.closed_at or 0.0) < LONGEST_WAIT:
            return [batch.id]
        with self._database.reading() as session:
            later = select(Batch.id).where(QUEUED, Batch.loop == batch.loop, Batch.id > batch.id).order_by(Batch.id)
            return [batch.id, *session.scalars(later)]

    def _pass_over(self, worker: Worker, batch_id: int) -> None:
        job = self._prepare(batch_id)
        self._store_health(job, self._health(worker, job, None))

    def _prepare(self, batch_id: int) -> Job:
        with self._database.reading() as session:
            return prepare_job(session, self.config, session.get_one(Batch, batch_id))

    def _store_health(self, job: Job, health: Health | None) -> None:
        if not self._closed:
            with self._database.writing() as session:
                _take_off_queue(session, job, health)

    def _design(self, worker: Worker, batch_id: int) -> None:
        job = self._prepare(batch_id)
        if job.standing:
            self._store_health(job, self._health(worker, job, verdict_from_json(job.standing.verdict).plant))
            return
        started = self._clock.monotonic()
        designed = self._designed(worker, job)
        verdict = with_kind_note(designed.verdict, self.config.loops.get(job.batch.loop))
        duration = self._clock.monotonic() - started
        health = self._health(worker, job, verdict.plant)
        if self._closed:
            return
        with self._database.writing() as session:
            stored = store_verdict(session, self._clock.now(), self.config, job, verdict, health, designed.companions)
        self._meters.count_design(stored, duration)
        fields = {"loop": stored.loop, "batch": batch_id, "verdict": stored.outcome, "reason": stored.reason}
        level = logging.ERROR if stored.reason == "design_failed" else logging.INFO
        log.log(level, stored.message, extra={"event": "verdict", **fields})

    def _designed(self, worker: Worker, job: Job) -> Designed:
        config, call, reason = self.config, partial(self._call, worker), job.refusal or _failure(_REMOVED)
        if job.grounds and (loop := live_loop(config, job.batch.loop)):
            with self._database.reading() as session:
                own = read_member(session, config, loop, job.grounds)
            try:
                if own.is_alone:
                    return Designed(
                        self._call(worker, design_pool, own.pool, own.settings, own.installation, own.beside)
                    )
                return design_among(self._database, self._clock, config, loop, job.grounds, own, call)
            except WorkerError as error:
                reason = _failure(error)
        return Designed(Verdict(verdict="refuse", reasons=(reason,), sample_time=job.batch.sample_time))

    def _health(self, worker: Worker, job: Job, plant: PlantModel | None) -> Health | None:
        loop = self.config.loops.get(job.batch.loop)
        limits, room = (loop.output_limits, loop.room(job.batch.loop)) if loop else (None, None)
        with self._database.reading() as session:
            trends = [*recent_trends(session, job.batch), job.trend] if job.trend else []
        try:
            return self._call(worker, run_health, job.rows, job.batch.sample_time, limits, plant, trends, room)
        except WorkerError:
            return None

    def _call(self, worker: Worker, function: Callable[..., T], *arguments: object) -> T:
        """A worker may have been killed from outside, so one crash earns a second try. A hang does not."""
        try:
            return worker.call(self.config.daemon.design_timeout, function, *arguments)
        except WorkerCrashed:
            return worker.call(self.config.daemon.design_timeout, function, *arguments)

    def _note_loss(self) -> None:
        self._meters.worker_restarts.inc()
        log.warning("A design worker was lost, and is being replaced.", extra={"event": "worker_lost"})


def prepare_job(session: Session, config: Config, batch: Batch) -> Job:
    """Whatever is wrong with one batch becomes its verdict, or it would hold up the queue for ever."""
    rows, trend = load_batches(session, []), None
    try:
        rows = with_upsets(session, config, batch, load_batches(session, [batch]))
        trend = trend_of(rows, batch.started_at, batch.sample_time)
        if batch.tuning.scheduled_at:
            reason = SCHEDULED
        elif batch.tuning.gains and batch.tuning.controller is None:
            reason = Reason("controller_mismatch", "The gain tags held no valid controller; run `vrft-agent doctor`.")
        elif (loop := live_loop(config, batch.loop)) is None:
            reason = _failure(_REMOVED)
        else:
            grounds = grounds_for(session, config, loop, batch)
            return Job(batch, rows, trend, None, loop, grounds, standing_design(session, loop, batch, grounds.pool))
    except (InputError, ValueError, zlib.error) as error:
        reason = _failure(error)
    return Job(batch, rows, trend, reason)


def _failure(cause: object) -> Reason:
    advice = "The next batch is tried afresh; to look into this one, export it and run `vrft-agent design`."
    return Reason("design_failed", f"The design failed: {str(cause).rstrip('.')}. {advice}")


def _take_off_queue(session: Session, job: Job, health: Health | None) -> Batch:
    batch = session.get_one(Batch, job.batch.id)
    batch.designed, batch.excited = True, job.excited
    batch.health = stored_health(health, job.trend) if health else None
    pack_batch(session, batch)
    summarise(session, batch)
    return batch


def store_verdict(
    session: Session,
    now: float,
    config: Config,
    job: Job,
    verdict: Verdict,
    health: Health | None,
    companions: Mapping[str, Companion] | None = None,
) -> Design:
    """Take the batch off the queue, and let the verdict have its effect on the loop's proposals.

    The verdicts of its `companions` are kept only if they lead to proposals.
    """
    batch, reason = _take_off_queue(session, job, health and health.given(verdict)), verdict.reasons[0]
    batch.excited = job.excited and reason.code != "design_failed"  # what broke one design stays out of the next
    stored = add_design(session, now, job.pool, job.stored_settings, verdict)
    others = []
    for name, each in (companions or {}).items():
        if partner := live_loop(config, name):
            noted = with_kind_note(each.verdict, partner.config)
            others.append(add_design(session, now, each.pool, partner.stored_settings(each.settings), noted))
    if not consider(session, now, config, stored, others):
        for unused in others:
            session.delete(unused)
    if job.settings and (loop := live_loop(config, batch.loop)):  # an edit may have come while the design ran
        batch.designed = loop.stored_settings(loop.settings(batch.tuning, batch.sample_time)) == job.stored_settings
    return stored
