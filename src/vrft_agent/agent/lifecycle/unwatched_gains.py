"""Raises an alarm when the gain tags turn out to hold a proposal's gains, and no watch is on them."""

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from vrft_agent.agent.lifecycle.alarms import find_alarm, raise_alarm
from vrft_agent.agent.lifecycle.gain_comparison import accounted_for, keyed_from, same_value, tags_hold, unchanged
from vrft_agent.agent.lifecycle.sets import order_back
from vrft_agent.agent.loops.live import held
from vrft_agent.agent.loops.wiring import stored_form
from vrft_agent.connectors.opcua.events import same_gains
from vrft_agent.storage.models import AuditEntry, Batch, Proposal, Tuning, Write
from vrft_agent.storage.queries import newest


def unwatched(proposal: Proposal) -> str:
    wanted = f" They should go back. {proposal.rollback_reason}" if proposal.rollback_reason else ""
    return (
        f"Nothing watches the gains of proposal {proposal.id}.{wanted} Look at the loop; "
        f"before the proposal the faceplate held {held(proposal.previous)}.{order_back(proposal)}"
    )


def check_for_unwatched_gains(session: Session, now: float, previous: Tuning, tuning: Tuning, *, alarmed: bool) -> None:
    """Call it once the loop's proposals have been reviewed against its new tuning.

    `alarmed` says whether the change has ended an alarm about the previous gains.
    """
    if not tuning.gains or unchanged(previous, tuning):
        return
    proposal = newest(session, Proposal, tuning.loop, Proposal.approved_at.is_not(None))
    if proposal and proposal.state not in ("approved", "applied", "confirmed"):
        unanswered = alarmed or (proposal.changed_at == now and not find_alarm(session, tuning.loop, "unwatched_gains"))
        message = (
            landed_late(session, previous, tuning)
            or _put_in_unwatched(proposal, previous, tuning)
            or (_left_behind(proposal, tuning) if unanswered else None)
        )
        if message:
            raise_alarm(session, now, proposal, "unwatched_gains", message)
    just_applied = proposal is not None and proposal.applied is tuning
    if not just_applied and _first_since_a_restore(session, now, previous):
        message = (
            f"The PLC holds {held(tuning)}, but the restored database last saw {held(previous)}. If the agent wrote "
            "them after the copy was made, nothing watches them now. Look at the loop."
        )
        raise_alarm(session, now, tuning.loop, "restored", message)


def landed_late(session: Session, previous: Tuning, tuning: Tuning) -> str | None:
    """Gains of a write that was given up may yet land, even after a later approval, and whatever the other tags hold.

    That looks just like a person's keying, so it is not undone.
    """
    applied = newest(session, Proposal, tuning.loop, Proposal.applied_id.is_not(None))
    last = applied.id if applied else 0
    since = (Write.proposal_id > last) | ((Write.proposal_id == last) & (Write.purpose == "rollback"))
    moved = {key: value for key, value in tuning.gains.items() if not accounted_for({key: value}, previous.gains)}
    for write in session.scalars(select(Write).where(Write.loop == tuning.loop, Write.step == "failed", since)).all():
        from_the_write = all(accounted_for(each.gains, write.old, write.new) for each in (previous, tuning))
        explains = from_the_write or (moved and accounted_for(moved, write.new))
        if explains and not same_gains(tuning.gains, write.proposal.previous.gains):
            old = held(write.proposal.previous)
            advice = f"Key in {old}.{order_back(write.proposal)}"
            return f"The PLC holds {held(tuning)}, from a write that had failed, so nothing watches them. {advice}"
    return None


def _put_in_unwatched(proposal: Proposal, previous: Tuning, tuning: Tuning) -> str | None:
    """A person may not know that the approval has lapsed, and a recipe or a download knows nothing of a rollback."""
    form = stored_form(proposal.previous.wiring)
    if keyed_from(tuning, previous) or not tags_hold(form, tuning.gains, proposal.controller):
        return None
    why = " again" if proposal.applied_id else ", whose approval had lapsed"
    return f"The PLC holds {held(tuning)}{why}. {unwatched(proposal)}"


def _left_behind(proposal: Proposal, tuning: Tuning) -> str | None:
    """A change of one gain ends the watch on all, and may be the program's. Once acknowledged, the rest may stay."""
    if proposal.state != "superseded" or proposal.applied is None or not (tuning.controller or tuning.scheduled_at):
        return None
    old, new = proposal.previous.gains, proposal.applied.gains
    shared = tuning.gains.keys() & old.keys() & new.keys()
    if not any(same_value(tuning.gains[key], new[key]) and not same_value(old[key], new[key]) for key in shared):
        return None
    return f"The PLC holds {held(tuning)}, only part of what was approved. {unwatched(proposal)}"


def _first_since_a_restore(session: Session, now: float, previous: Tuning) -> bool:
    """Whether nothing has been collected from the loop since, so that its gains changed in the time that is lost."""
    restores = (AuditEntry.loop == previous.loop) & (AuditEntry.action == "restored")
    restored = session.scalar(select(func.max(AuditEntry.time)).where(restores))
    if restored is None or previous.since > restored:
        return False
    batch = newest(session, Batch, previous.loop)
    was_collecting = batch and (batch.close_reason, batch.closed_at) == ("gains_changed", now)
    return batch is None or (batch.started_at <= restored and not was_collecting)
