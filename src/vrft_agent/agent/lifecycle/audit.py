"""The audit trail, and the one way in which a proposal changes state."""

from sqlalchemy.orm import Session

from vrft_agent.storage.models import OPEN_STATES, AuditEntry, Proposal, ProposalState
from vrft_agent.storage.queries import unfinished_writes

# Actors that are not people. No account can have a name in brackets.
AGENT = "(agent)"
PLC = "(plc)"
CONFIGURATION = "(configuration)"

_SUCCESSORS: dict[ProposalState, tuple[ProposalState, ...]] = {
    "pending": ("approved", "rejected", "superseded", "expired"),
    "approved": ("applied", "failed", "rejected", "superseded", "expired"),
    "applied": ("confirmed", "rolled_back", "superseded"),
    "confirmed": ("rolled_back",),
}
_DROPPED: tuple[ProposalState, ...] = ("failed", "rejected", "superseded", "expired")


def record(session: Session, now: float, actor: str, action: str, about: Proposal | str, message: str) -> None:
    """Add an entry about a proposal, or about the loop of that name."""
    loop, proposal_id = (about, None) if isinstance(about, str) else (about.loop, about.id)
    session.add(AuditEntry(time=now, actor=actor, action=action, loop=loop, proposal_id=proposal_id, message=message))


def move(session: Session, now: float, actor: str, proposal: Proposal, state: ProposalState, note: str) -> None:
    """The end of one member of a set is that of all which are not yet in. A write that has begun is seen through."""
    if proposal.set_id and proposal.state in _DROPPED and state in _DROPPED:
        return  # it has just gone with another
    _move(session, now, actor, proposal, state, note)
    if proposal.set_id and state in (*_DROPPED, "rolled_back"):
        in_hand = {write.proposal_id for write in unfinished_writes(session).values()}
        shared = f"As proposal {proposal.id} on {proposal.loop}, which it goes with: {note}"
        for member in proposal.members:
            if member.state in OPEN_STATES and member.id not in in_hand:
                _move(session, now, actor, member, state if state in _DROPPED else "superseded", shared)


def _move(session: Session, now: float, actor: str, proposal: Proposal, state: ProposalState, note: str) -> None:
    if state not in _SUCCESSORS.get(proposal.state, ()):
        raise ValueError(f"proposal {proposal.id} cannot go from {proposal.state} to {state}")
    proposal.state, proposal.note, proposal.changed_at = state, note, now
    record(session, now, actor, state, proposal, note)
    session.flush()
