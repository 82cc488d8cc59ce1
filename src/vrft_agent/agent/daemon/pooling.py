"""Chooses the batches for one design.

Most batches hold no move, and the answer to a step may run on into the next. So each design takes the batch that just
closed, and the recent ones in which the setpoint or a person moved the loop, under any gains, with their neighbours.
The slower the loop, the more neighbours a move needs, and the larger the pool.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.loops.live import stored_pid
from vrft_agent.agent.loops.samples import load_batches
from vrft_agent.agent.loops.trends import SPAN
from vrft_agent.agent.loops.wiring import edits
from vrft_agent.storage.models import Batch, Design, Experiment, Tuning
from vrft_agent.storage.queries import last_partner_change, newest
from vrft_agent.storage.summaries import health_from_json
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.experiment import MAX_ROUNDS

# The pool of a loop that settles within ROWS_AFTER. For a slower one it grows, as the rows around a move do.
POOL_ROWS = 15_000
# Bounds a design's memory, to about 300 MB. Long batches may exceed both, since a step needs its neighbours.
MAX_POOL_ROWS = 400_000
MIN_POOL_BATCHES = 3
# Bounds the work on very short batches.
MAX_POOL_BATCHES = 2000
# Seconds after which data no longer speak for the plant: fouling, wear and the seasons move it.
POOL_AGE = 14 * 86400.0
# Bounds the search on a loop whose program changes its gains all the time.
POOL_TUNINGS = 200
# Rows kept around a move, in whole batches: enough to see the level before it and the loop settle after it.
ROWS_BEFORE = 200
ROWS_AFTER = 1000
# Integral times in which a loop settles: as long as a person is asked to hold a step.
SETTLING_INTEGRAL_TIMES = 8
# The measurement still travels while it covers, in a batch, this many times as much as at rest, and this share of the
# most that it did. Noise hides the end of its way, so settling takes this many times as long.
ABOVE_REST, SETTLED, HIDDEN_TAIL = 2.0, 0.05, 2.0
# What a slow loop gets beyond POOL_ROWS is matched by this share of it in the latest rows, moved or not. One batch
# would be too short to show that the loop has begun to swing since its moves.
LATEST_SHARE = 0.3
# Cycles of a swing that are pooled: a few more than it takes to recognise one.
SWING_CYCLES = 8
# Seconds for which a swing may go unseen, as it does while the setpoint moves, and still count as the same.
LONGEST_LULL = 86400.0

_PERIOD = Batch.health[("oscillation", "period")].as_float()


def is_excited(session: Session, batch: Batch, *, open_loop: bool) -> bool:
    """Whether the setpoint moves in automatic, or the output in manual, in the batch or on the step into it."""
    previous = session.get(Batch, batch.follows_id) if batch.follows_id else None
    data = load_batches(session, [previous, batch] if previous else [batch])
    rows = slice(-batch.samples - 1, None)
    if open_loop or data.r is None or data.auto is None:
        return _varies(data.u[rows])
    # In manual many blocks make the setpoint track the measurement, and each spell starts where automatic left off.
    auto, moves = data.auto[rows], np.abs(np.diff(data.u[rows])) > 0
    return _varies(data.r[rows][auto == 1]) or bool((moves & (auto[1:] == 0) & (auto[:-1] == 0)).any())


def _varies(signal: Array) -> bool:
    signal = signal[np.isfinite(signal)]
    return bool(len(signal) and signal.min() < signal.max())


@dataclass(frozen=True)
class Pool:
    """The ids of the `batches`, oldest first, which hold so many `rows`. It is `long` if it is beyond the usual size.

    `answers` has the rows of those that hold a move or the loop's answer to one, and `settled` says that the last
    answer is complete. `last_tested` is the last batch of a finished test, or 0.
    """

    batches: list[int]
    rows: int = 0
    long: bool = False
    answers: Mapping[int, int] = field(default_factory=dict)
    settled: bool = True
    last_tested: int = 0


class _Recent:
    """The batches that may be pooled, by id: their `samples`, the `spans` of their trends, and their neighbours."""

    def __init__(self, rows: Sequence[Any]) -> None:
        self.samples: dict[int, int] = {row.id: row.samples for row in rows}
        self.spans: dict[int, float] = {row.id: row.span for row in rows if row.span is not None}
        self.earlier: dict[int, int] = {row.id: row.follows_id for row in rows if row.follows_id in self.samples}
        self.later = {before: after for after, before in self.earlier.items()}

    def along(self, links: Mapping[int, int], start: int, rows: float) -> Iterator[int]:
        """The batches that hold so many rows `earlier` or `later` than `start`, as far as the data run unbroken."""
        while rows > 0 and start in links:
            yield (start := links[start])
            rows -= self.samples[start]

    def rows(self, batches: Iterable[int]) -> int:
        return sum(self.samples[each] for each in batches)

    def within(self, budget: float, by_priority: Iterable[int]) -> set[int]:
        chosen: set[int] = set()
        for number in by_priority:
            budget -= self.samples[number] * (number not in chosen)
            if budget < 0 or len(chosen) == MAX_POOL_BATCHES:
                break
            chosen.add(number)
        return chosen


def choose_pool(session: Session, batch: Batch, excited: bool) -> Pool:
    """The batches to design on now that `batch` has closed."""
    rows, health = _comparable_batches(session, batch), health_before(session, batch)
    recent, moves = _Recent(rows), [row.id for row in rows[::-1] if (excited if row.id == batch.id else row.excited)]
    slowness = max(1.0, max(_settling_by_gains(batch), _settling_as_seen(recent, moves)) / ROWS_AFTER)
    swing = SWING_CYCLES * health.oscillation.period if health and health.oscillation else 0.0
    if swing and slowness > 1 and (calm := _last_calm(rows, batch, swing)):
        recent, moves = _Recent([row for row in rows if row.id > calm]), [move for move in moves if move > calm]

    def answer(move: int) -> list[int]:
        return [move, *recent.along(recent.later, move, slowness * ROWS_AFTER)]

    def around(move: int) -> list[int]:
        return [move, *recent.along(recent.earlier, move, slowness * ROWS_BEFORE), *answer(move)]

    tested = _tested(session, batch, recent.samples)
    fewest, wanted = MIN_POOL_BATCHES * max(recent.samples.values()), min(slowness * POOL_ROWS, MAX_POOL_ROWS)
    lately = max(swing / batch.sample_time - batch.samples, LATEST_SHARE * (wanted - POOL_ROWS) if moves else 0.0)
    latest = [batch.id, *recent.along(recent.earlier, batch.id, min(lately, MAX_POOL_ROWS / 2))]
    budget = min(max(wanted, fewest) + recent.rows([*tested, *latest[1:]]), max(MAX_POOL_ROWS, fewest))
    chosen = recent.within(budget, chain(latest, chain.from_iterable(map(around, [*tested[::-1], *moves]))))
    return Pool(
        batches=sorted(chosen),
        rows=recent.rows(chosen),
        long=recent.rows(chosen) > max(POOL_ROWS, fewest),
        answers={each: recent.samples[each] for move in chosen.intersection(moves) for each in answer(move)},
        settled=not moves or recent.rows(each for each in recent.samples if each > moves[0]) >= slowness * ROWS_AFTER,
        last_tested=max(tested, default=0),
    )


def _comparable_batches(session: Session, batch: Batch) -> Sequence[Any]:
    """Those up to this one that may still speak for the plant, oldest first."""
    change = newest(session, Design, batch.loop, Design.reason == "plant_changed")
    columns = Batch.id, Batch.follows_id, Batch.tuning_id, Batch.started_at, Batch.samples, Batch.excited
    query = select(*columns, SPAN.label("span"), _PERIOD.label("period")).where(
        Batch.tuning_id.in_(_comparable_tunings(session, batch)),
        Batch.id.between(change.batch_id if change else 0, batch.id),
        Batch.id > last_partner_change(session, batch.loop, before=batch.id),
        Batch.started_at > batch.started_at - POOL_AGE,
        Batch.samples > 0,
    )
    return session.execute(query.order_by(Batch.id)).all()


def _settling_by_gains(batch: Batch) -> float:
    """The rows that the loop takes to settle, if its integral time suits the plant."""
    pid = stored_pid(batch.tuning.controller)
    return SETTLING_INTEGRAL_TIMES * pid.ti / batch.sample_time if pid and pid.ki else 0.0


def _settling_as_seen(recent: _Recent, moves: Sequence[int]) -> float:
    """The rows that it takes to settle, from how long its measurement usually travelled on beyond a move's batch."""
    if not recent.spans:
        return 0.0
    at_rest, moved = float(np.quantile(list(recent.spans.values()), 0.25)), set(moves)

    def travelling(move: int) -> Iterator[int]:
        fastest = recent.spans.get(move, 0.0)
        for each in recent.along(recent.later, move, math.inf):
            fastest = max(fastest, span := recent.spans.get(each, 0.0))
            if each in moved or span <= max(ABOVE_REST * at_rest, SETTLED * fastest):
                return
            yield each

    seen = [recent.rows(travelling(move)) for move in moves if recent.later.get(move, move) not in moved]
    return HIDDEN_TAIL * float(np.median(seen)) if seen else 0.0


def health_before(session: Session, batch: Batch) -> Health | None:
    """That of the batch which this one continues under the same gains."""
    previous = session.get(Batch, batch.follows_id) if batch.follows_id else None
    return health_from_json(previous.health) if previous and previous.tuning_id == batch.tuning_id else None


def _last_calm(rows: Sequence[Any], batch: Batch, to_show: float) -> int:
    """The last batch from before a swing that takes so many seconds `to_show`, or 0 if it is as old as the gains.

    The plant may have changed then. A design sees that in an ordinary pool, but days of calm data outweigh the swing.
    """
    own, since = [row for row in rows if row.tuning_id == batch.tuning_id], batch.started_at
    for row in reversed(own):
        if row.period and since - row.started_at < to_show + LONGEST_LULL:
            since = row.started_at
    return max((row.id for row in own if row.started_at + row.samples * batch.sample_time < since - to_show), default=0)


def _tested(session: Session, batch: Batch, among: Iterable[int]) -> list[int]:
    """The batches of the loop's last finished tests. What a test has cost has room of its own in the pool."""
    spans = select(Experiment.first_batch_id, Experiment.last_batch_id).order_by(Experiment.id.desc())
    rounds = session.execute(spans.where(Experiment.loop == batch.loop, Experiment.state == "done").limit(MAX_ROUNDS))
    return sorted({each for first, last in rounds for each in among if (first or 0) <= each <= (last or 0)})


def _comparable_tunings(session: Session, batch: Batch) -> list[int]:
    """The batch's own tuning, and the earlier ones whose rows mean the same and whose gains are known."""
    today = batch.tuning
    earlier = select(Tuning).where(Tuning.loop == batch.loop, Tuning.id < today.id).order_by(Tuning.id.desc())
    belied = select(Batch.tuning_id).join(Design, Design.batch_id == Batch.id)
    belied = belied.where(Design.loop == batch.loop, Design.reason == "controller_mismatch")
    misstated = set() if today.gains else set(session.scalars(belied))  # gains that no tag vouches for
    chosen = [today.id]
    for tuning in session.scalars(earlier.limit(POOL_TUNINGS)):
        if edits(tuning.wiring, today.wiring).other_rows:
            break
        both_pids = all("kp" in (each.controller or {}) for each in (tuning, today))
        if (both_pids and tuning.id not in misstated) or tuning.controller == today.controller:
            chosen.append(tuning.id)
    return chosen
