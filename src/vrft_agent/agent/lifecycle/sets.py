"""Where a set of proposals stands, and the way in and back for a person. A lone proposal is a set of one."""

from sqlalchemy.orm import Session

from vrft_agent.agent.lifecycle.gain_comparison import meant_gains
from vrft_agent.agent.loops.live import describe, held
from vrft_agent.agent.loops.wiring import stored_form
from vrft_agent.storage.models import Proposal
from vrft_agent.storage.queries import unfinished_writes


def has_begun(proposal: Proposal) -> bool:
    return any(member.applied_id for member in proposal.members)


def is_being_written(session: Session, proposal: Proposal) -> bool:
    """Whether new gains are on their way to any loop of its set."""
    writes = unfinished_writes(session).values()
    return any(write.purpose == "apply" and write.proposal in proposal.members for write in writes)


def is_going_in(session: Session, proposal: Proposal) -> bool:
    return has_begun(proposal) or is_being_written(session, proposal)


def is_whole(proposal: Proposal) -> bool:
    """Whether all of its gains are in, and on trial."""
    return all(member.state == "applied" and not member.rollback_reason for member in proposal.members)


def next_in(proposal: Proposal) -> Proposal | None:
    return next((member for member in proposal.members if member.state == "approved"), None)


def later_members(proposal: Proposal) -> list[Proposal]:
    """Those that go in after it, and back before it."""
    return [member for member in proposal.members if member.id > proposal.id]


def way_in(proposal: Proposal) -> str:
    """The gains that have yet to go in, in their order."""
    waiting = (member for member in proposal.members if member.state == "approved")
    return ", then ".join(f"{member.loop} ({_new_gains(member)})" for member in waiting)


def order_back(proposal: Proposal) -> str:
    """To follow any advice on this loop's old gains, since they may be unsafe beside the others' new ones."""
    if proposal.set_id is None:
        return ""
    old = ", then ".join(f"{member.loop} ({held(member.previous)})" for member in reversed(proposal.members))
    return f" It is one of a set, whose old gains go back in this order: {old}."


def _new_gains(proposal: Proposal) -> str:
    gains = meant_gains(proposal)
    return stored_form(proposal.previous.wiring).describe(gains) if gains else describe(None, proposal.controller)
