"""Keeps each batch's trend beside its health figures. Importing this loads numpy."""

from dataclasses import asdict

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.storage.models import Batch, Json
from vrft_agent.storage.summaries import WINDOW_BATCHES
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.health.trend import Trend

_TREND = Batch.health["trend"]
SPAN = Batch.health[("trend", "span")].as_float()


def stored_health(health: Health, trend: Trend | None) -> Json:
    return asdict(health) | ({"trend": asdict(trend)} if trend else {})


def recent_trends(session: Session, batch: Batch) -> list[Trend]:
    """Of the measured batches up to this one that ran under its gains, oldest first."""
    query = select(_TREND).where(Batch.tuning_id == batch.tuning_id, Batch.id <= batch.id)
    stored = session.scalars(query.order_by(Batch.id.desc()).limit(WINDOW_BATCHES)).all()
    return [Trend(**trend) for trend in reversed(stored) if trend]
