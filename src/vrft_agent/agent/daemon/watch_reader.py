"""Shows a watch one loop's stored rows, so that each look reads only those that are new."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sqlalchemy import ColumnElement, select
from sqlalchemy.orm import Session

from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.loops.samples import join_batches
from vrft_agent.storage.models import Batch
from vrft_agent.storage.samples import layout_of, read_latest_rows, read_rows
from vrft_agent.tuning.terms.data import Array, Flags, LoopData
from vrft_agent.tuning.terms.verdict import Verdict
from vrft_agent.tuning.watch.judge import Watch, watch_time
from vrft_agent.tuning.watch.judgement import Judgement

# A first look reads this many watch times either side of the change, which bounds it on a loop left in manual ...
WATCH_TIMES = 4
# ... but no fewer rows than this, so that it can tell what was ordinary before.
MIN_ROWS = 10_000
# A rest of the output is usual if this share of the earlier ones were no longer.
USUAL_RESTS = 0.8

_IDLE = "Nothing wrong so far, but without tags.heartbeat only the time in which the output moves counts."


@dataclass(frozen=True)
class Start:
    """The `rows` from before a change, at the longest `sample_time` since. A watch begins at the id `first_batch`."""

    rows: LoopData
    sample_time: float
    first_batch: int


@dataclass(frozen=True, eq=False)
class Span:
    """Which of a loop's batches came `before` a change, and which `after`."""

    loop: LiveLoop
    before: ColumnElement[bool]
    after: ColumnElement[bool]

    def start(self, session: Session, verdict: Verdict) -> Start:
        seconds = max(
            MIN_ROWS * verdict.sample_time, WATCH_TIMES * (self.loop.config.watch_time or watch_time(verdict))
        )
        earlier, later = (self._latest(session, which, seconds) for which in (self.before, self.after))
        slowest = max(verdict.sample_time, self.loop.sample_time, *(batch.sample_time for batch in later))
        earlier = [batch for batch in earlier if batch.sample_time <= slowest]
        rows = join_batches(earlier, read_rows(session, [batch.id for batch in earlier]), slowest)
        return Start(rows, slowest, later[-1].id if later else 0)

    def since(self, session: Session, batch_id: int) -> Sequence[Batch]:
        return session.scalars(
            select(Batch).where(Batch.loop == self.loop.name, self.after, Batch.id >= batch_id)
        ).all()

    def _latest(self, session: Session, which: ColumnElement[bool], seconds: float) -> list[Batch]:
        batches = []
        query = select(Batch).where(Batch.loop == self.loop.name, which).order_by(Batch.id.desc())
        with session.scalars(query.execution_options(yield_per=16)) as newest_first:
            for batch in newest_first:
                batches.append(batch)
                seconds -= batch.samples * batch.sample_time
                if seconds <= 0:
                    break
        return batches


class Reader:
    """Rows are only ever added to the end of the newest batch. Gains `on_trial` count no row of a loop at rest."""

    def __init__(self, watch: Watch, span: Span, start: Start, *, on_trial: bool) -> None:
        self.watch, self._span, self._on_trial = watch, span, on_trial
        self._sample_time, self._batch = start.sample_time, start.first_batch
        self._rows_read = 0
        self._moving = _Moving(start.rows.u)

    def judge(self, session: Session) -> Judgement | None:
        """None if the rows have become slower than this watch's, so that another must start."""
        batches = self._span.since(session, self._batch)
        return None if any(batch.sample_time > self._sample_time for batch in batches) else self._take(session, batches)

    def judge_anew(self, session: Session) -> Judgement:
        """In the session in which it was made."""
        return self._take(session, self._span.since(session, self._batch))

    def _take(self, session: Session, batches: Sequence[Batch]) -> Judgement:
        rows, tags = self._read(session, batches), self._span.loop.config.tags
        judgement = self.watch.judge(rows)
        if judgement.decision == "roll_back" or (tags and tags.heartbeat):
            return judgement
        # Idle rows may still speak against the gains, as an output held at its limit does, but not for them.
        self._moving.take(rows.u, self.watch.counts(rows))
        self._moving.rows += self.watch.count_uncontrolled(rows)
        progress = min(self.watch.progress(self._moving.rows), judgement.progress)
        if judgement.decision == "confirm" and progress < 1:
            judgement = replace(judgement, decision="watch", message=_IDLE)
        return replace(judgement, progress=progress)

    def _read(self, session: Session, batches: Sequence[Batch]) -> LoopData:
        read = {batch.id: self._rows_read if batch.id == self._batch else 0 for batch in batches}
        sizes = {batch.id: (batch.samples - read[batch.id]) * layout_of(batch).size for batch in batches}
        new, skipped = read_latest_rows(session, sizes), read.get(self._batch, 0)
        tags = self._span.loop.config.tags
        proven = self._on_trial or bool(tags and tags.heartbeat)
        rows = join_batches(batches, new, self._sample_time, proven=proven, skipped=skipped)
        self._batch, self._rows_read = max(((batch.id, batch.samples) for batch in batches), default=(self._batch, 0))
        return rows


class _Moving:
    """Counts the `rows` in which the output shows that the program ran. Inputs may move while the CPU is stopped.

    A rest of the output counts once it has ended, if it was no longer than was usual before the change: a block may run
    less often than it is logged. Any other rest may have been a stop.
    """

    def __init__(self, outputs_before: Array) -> None:
        known = outputs_before[np.isfinite(outputs_before)]
        self._last = float(known[-1]) if len(known) else math.nan
        rests = np.diff(np.flatnonzero(np.diff(known))) - 1
        self._usual_rest = float(np.quantile(rests, USUAL_RESTS)) if len(rests) else 0.0
        self.rows = self._rest = self._rest_counted = 0

    def take(self, outputs: Array, counts: Flags) -> None:
        for output, counted in zip(outputs.tolist(), counts.tolist(), strict=True):
            if math.isfinite(output) and output != self._last:
                self.rows += counted + self._rest_counted * (self._rest <= self._usual_rest)
                self._last, self._rest, self._rest_counted = output, 0, 0
            else:
                self._rest, self._rest_counted = self._rest + 1, self._rest_counted + counted
