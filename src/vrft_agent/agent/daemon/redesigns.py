"""Spares a slow loop a design on days of data after a batch that adds next to nothing to them."""

from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session, undefer

from vrft_agent.agent.daemon.pooling import Pool, health_before
from vrft_agent.agent.lifecycle.validity import reconfigured
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.storage.models import OPEN_STATES, Batch, Design, Proposal
from vrft_agent.storage.queries import BY_THE_AGENT, newest
from vrft_agent.storage.summaries import DAY
from vrft_agent.tuning.health.figures import Health

# The share of a long pool that new moves must fill. It is that of one batch in an ordinary pool, so a row that is
# collected costs a slow loop no more than a fast one.
NEW_SHARE = 0.2
# Seconds after which a design is due anyway, since only a design renews an offer that has lapsed.
LONGEST_REST = DAY

_LAST = select(Design).options(undefer(Design.verdict)).where(Design.loop == bindparam("loop"), BY_THE_AGENT)
_LAST = _LAST.order_by(Design.id.desc()).limit(1)


def standing_design(session: Session, loop: LiveLoop, batch: Batch, pool: Pool) -> Design | None:
    """The loop's last design, if nothing since calls for another."""
    last = session.scalar(_LAST, {"loop": loop.name}) if pool.long else None
    if not last or last.reason == "design_failed" or last.batch.tuning is not batch.tuning or reconfigured(loop, last):
        return None
    if abs(batch.started_at - last.batch.started_at) >= _rest(last) or pool.last_tested > last.batch_id:
        return None
    if _faults(health_before(session, batch)) != _faults(health_before(session, last.batch)):
        return None
    if not loop.has_gain_tags and newest(session, Proposal, loop.name, Proposal.state.in_(OPEN_STATES)):
        return None  # only a design would notice that the gains have been changed under it
    new = sum(rows for number, rows in pool.answers.items() if number > last.batch_id)
    return None if new >= NEW_SHARE * pool.rows or (new and pool.settled) else last


def _rest(last: Design) -> float:
    """A refusal may come of too few rows under the present gains, so it stands only until those have doubled."""
    seen = last.batch.started_at + last.batch.samples * last.batch.sample_time - last.batch.tuning.since
    return min(seen, LONGEST_REST) if last.outcome == "refuse" else LONGEST_REST


def _faults(health: Health | None) -> set[str]:
    return {fault for fault in ("stiction", "oscillation", "frozen") if health and getattr(health, fault)}
