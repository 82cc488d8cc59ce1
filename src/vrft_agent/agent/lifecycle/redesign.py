"""Puts a loop's stored data before the designer again once its limits, goal or partners have been edited."""

from collections.abc import Mapping

from sqlalchemy import select
from sqlalchemy.orm import Session, joinedload

from vrft_agent.agent.lifecycle.validity import new_partners, settings_edited
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.storage.models import Batch, Design, Tuning
from vrft_agent.storage.queries import BY_THE_AGENT, is_newest, newest

# Fewer new rows than this would not change a design.
TELLING_ROWS = 200


def queue_redesigns(session: Session, now: float, loops: Mapping[str, LiveLoop], oldest: float) -> None:
    """Data that ended before `oldest` would only renew an offer that has lapsed."""
    last = select(Design).where(is_newest(Design, loops, BY_THE_AGENT))
    for design in session.scalars(last.options(joinedload(Design.batch).joinedload(Batch.tuning))).all():
        loop = loops[design.loop]
        if loop.config.monitor_only or loop.edits_since(design.batch.tuning):
            continue
        edited = settings_edited(loop, design) or new_partners(loop, design)
        batch = latest_batch(session, loop.name) if edited else None
        if batch and ended_at(batch) > oldest:
            close(batch, now, "reload")
            batch.designed = False


def latest_batch(session: Session, loop: str) -> Batch | None:
    """The last under the present gains. One that has only just been opened gives way to the one before."""
    tuning = newest(session, Tuning, loop)
    present = (Batch.tuning_id == (tuning.id if tuning else 0)) & (Batch.samples > 0)
    telling = Batch.closed_at.is_not(None) | (Batch.samples >= TELLING_ROWS)
    return newest(session, Batch, loop, present, telling) or newest(session, Batch, loop, present)


def ended_at(batch: Batch) -> float:
    return batch.started_at + batch.samples * batch.sample_time


def close(batch: Batch, now: float, reason: str) -> None:
    """A design must be reproducible, so it cannot rest on a batch that still grows."""
    if batch.closed_at is None:
        batch.closed_at, batch.close_reason = now, reason
