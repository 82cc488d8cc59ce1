"""What the other members of a set ask of one member's write or rollback."""

from collections.abc import Mapping

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.alarms import find_alarm
from vrft_agent.agent.lifecycle.sets import later_members, next_in
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.storage.models import Proposal, Write
from vrft_agent.storage.queries import proposals_in, unfinished_writes


def is_next_in(proposal: Proposal) -> bool:
    return next_in(proposal) is proposal


def is_next_back(write: Write, unfinished: Mapping[str, Write]) -> bool:
    return write.step != "requested" or not any(member.loop in unfinished for member in later_members(write.proposal))


def still_in(session: Session, config: Config, proposal: Proposal) -> str | None:
    """Why a later member's new gains bar this one's old gains. Only the stages on the way in are certified.

    The writer then reads the tags of those that are not on record as running them.
    """
    for member in later_members(proposal):
        loop = live_loop(config, member.loop)
        unreadable = loop is None or not loop.edits_since(member.previous).harmless
        unreadable |= find_alarm(session, member.loop, "retyped") is not None
        sent = session.scalar(select(Write.id).where(Write.proposal_id == member.id).limit(1))
        if member.state in ("applied", "confirmed") or (sent and unreadable):
            return first_back(member.loop)
    return None


def first_back(loop: str) -> str:
    return f"{loop} may still run its new gains, which must go back first."


def sets_at_work(session: Session) -> list[set[str]]:
    """The loops of each set that is being written, or may be at any moment."""
    proposals = (*proposals_in(session, "approved"), *(write.proposal for write in unfinished_writes(session).values()))
    return [{member.loop for member in proposal.members} for proposal in proposals if proposal.set_id]
