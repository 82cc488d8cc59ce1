"""Stores a verdict, whether the agent's own or an appraisal of a person's gains."""

from collections.abc import Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.encoding.codec import Json, verdict_to_json
from vrft_agent.agent.encoding.version import VERSION
from vrft_agent.agent.loops.live import as_stored
from vrft_agent.storage.models import Batch, Design
from vrft_agent.tuning.terms.verdict import Verdict


def add_design(session: Session, now: float, pool: Sequence[int], settings: Json | None, verdict: Verdict) -> Design:
    """It belongs to the last batch of the `pool`."""
    inputs = list(session.scalars(select(Batch).where(Batch.id.in_(pool)).order_by(Batch.id)))
    reason = verdict.reasons[0]
    stored = Design(
        loop=inputs[-1].loop,
        batch=inputs[-1],
        inputs=inputs,
        created_at=now,
        version=VERSION,
        outcome=verdict.verdict,
        reason=reason.code,
        message=reason.message,
        progress=verdict.progress,
        settings=settings,
        verdict=as_stored(verdict_to_json(verdict)),
    )
    session.add(stored)
    session.flush()
    return stored
