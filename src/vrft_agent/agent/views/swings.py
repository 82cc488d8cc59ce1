"""The latest control error of each swinging loop, for grouping them. Importing this loads numpy."""

import zlib
from contextlib import suppress

import numpy as np
from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.loops.samples import load_batches
from vrft_agent.agent.loops.trends import recent_trends
from vrft_agent.connectors.logs.records import Log
from vrft_agent.storage.models import Batch
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.health.spread import Swing
from vrft_agent.tuning.health.tracking import track
from vrft_agent.tuning.health.trend import joined

# Cycles compared. Over this many, swings that are 1% apart and have no common cause fall out of step.
CYCLES = 40
# Bound the work for a loop with very short batches, and the memory for one with a very slow swing.
MOST_BATCHES = 50
MOST_ROWS = 20_000
# A swing that the batches' trends show in this much detail, harmonics included, is taken from them.
MEANS_PER_CYCLE = 16


def logged_swing(log: Log, loop: str, place: str, health: Health) -> Swing:
    """Over the log's last cycles."""
    assert health.oscillation
    tracking = track(log.data, None)
    error = np.where(tracking.active, tracking.error, np.nan)[
        -int(CYCLES * health.oscillation.period / log.sample_time) :
    ]
    return Swing(loop, place, health, float(log.times[-len(error)]), log.sample_time, error)


def recent_swing(session: Session, loop: str, place: str, health: Health) -> Swing:
    """On one grid of time, with NaN wherever the loop was not in control."""
    assert health.oscillation
    batches = session.scalars(
        select(Batch).where(Batch.loop == loop).order_by(Batch.id.desc()).limit(MOST_BATCHES)
    ).all()
    if not batches:
        return Swing(loop, place, health, 0.0, 1.0, np.empty(0))
    trends = recent_trends(session, batches[0])
    if trends and health.oscillation.period >= MEANS_PER_CYCLE * max(trend.step for trend in trends):
        start, step, _, error = joined(trends)
        first = max(len(error) - int(CYCLES * health.oscillation.period / step), 0)
        return Swing(loop, place, health, start + first * step, step, error[first:])
    step = batches[0].sample_time
    error = np.full(min(int(CYCLES * health.oscillation.period / step), MOST_ROWS), np.nan)
    start = batches[0].started_at + (batches[0].samples - len(error)) * step
    for batch in batches:
        first = round((batch.started_at - start) / step)
        if batch.sample_time == step and -batch.samples < first < len(error):
            with suppress(ValueError, zlib.error):  # a damaged batch is a gap here; its verdict tells of it
                tracking = track(load_batches(session, [batch]), None)
                rows = np.flatnonzero(tracking.active)
                rows = rows[(first + rows >= 0) & (first + rows < len(error))]
                error[first + rows] = tracking.error[rows]
    return Swing(loop, place, health, start, step, error)
