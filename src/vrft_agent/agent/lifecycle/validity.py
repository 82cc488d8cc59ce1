"""Whether a proposal still describes the loop. Approving and writing ask the same questions."""

from collections.abc import Sequence

from sqlalchemy import bindparam, exists, func, select
from sqlalchemy.orm import Session

from vrft_agent.agent.encoding.codec import settings_from_json
from vrft_agent.agent.lifecycle.alarms import raise_alarm
from vrft_agent.agent.lifecycle.audit import AGENT, move
from vrft_agent.agent.lifecycle.gain_comparison import keyed_from
from vrft_agent.agent.lifecycle.unwatched_gains import unwatched
from vrft_agent.agent.loops.live import LiveLoop, as_stored, held
from vrft_agent.storage.models import OPEN_STATES, Design, DesignInput, Proposal, ProposalState, Tuning, Write
from vrft_agent.storage.queries import last_partner_change, newest
from vrft_agent.tuning.terms.wording import listed_text

_OVERDUE = select(Proposal).where(
    Proposal.state.in_(OPEN_STATES),
    Proposal.expires_at <= bindparam("now"),
    ~exists().where(Write.proposal_id == Proposal.id),
)


def outdated(session: Session, loop: LiveLoop | None, design: Design) -> str | None:
    """Why a design no longer speaks for the loop, if it does not."""
    first = session.scalar(select(func.min(DesignInput.batch_id)).where(DesignInput.design_id == design.id))
    if loop and last_partner_change(session, design.loop, since=first or design.batch_id):
        return "The gains of a loop that interacts with this one have changed since the design."
    return _overtaken(session, loop, design)


def outdated_proposal(session: Session, loop: LiveLoop | None, proposal: Proposal) -> str | None:
    """An approved set expects its own members' changes. Any other partner's supersedes it at once."""
    expects_changes = proposal.set_id and proposal.state == "approved"
    return (_overtaken if expects_changes else outdated)(session, loop, proposal.design)


def _overtaken(session: Session, loop: LiveLoop | None, design: Design) -> str | None:
    changed = newest(session, Tuning, design.loop, Tuning.id > design.batch.tuning_id)
    return reconfigured(loop, design) or ("The gains have changed since the design." if changed else None)


def reconfigured(loop: LiveLoop | None, design: Design) -> str | None:
    """How the configuration has moved away from the one that a design was made under, if it has."""
    tuning = design.batch.tuning
    if loop is None:
        return "The loop is no longer in the configuration."
    if loop.config.monitor_only:
        return "The loop is now only monitored."
    if edited := loop.edits_since(tuning):
        return f"The configuration has been edited since the design: {edited}."
    if design.settings is None:
        return "Nothing could be designed on the batch."
    if settings_edited(loop, design):
        return "The loop's limits or design settings have changed since the design."
    if names := new_partners(loop, design):
        return f"The configuration has this loop interact with {listed_text(names)}, and the design did not."
    return None


def new_partners(loop: LiveLoop, design: Design) -> list[str]:
    """Those declared since the design. A release that stored none did not certify gains for them either."""
    if design.settings is None:
        return []
    known = design.settings.get("partners", {}).items()
    return [name for name, relation in loop.relations.items() if (name, relation) not in known]


def settings_edited(loop: LiveLoop, design: Design) -> bool:
    """An earlier release stored fewer keys, which stood at their defaults. It knew neither the kind nor the bounds.

    That made its designs no bolder, except that it tightened levels.
    """
    if design.settings is None:
        return False
    now = loop.settings(design.batch.tuning, loop.sample_time)
    bounds = as_stored(loop.config.bounds)
    then = {"kind": None if now.goal_is_open else now.kind, "bounds": bounds} | design.settings
    return then["bounds"] != bounds or settings_from_json(then) != now


def may_still_be_keyed_in(loop: LiveLoop | None, proposal: Proposal) -> bool:
    """A person may be at the faceplate already, so a harmless edit must not leave what they key in unwatched."""
    if loop is None or proposal.state != "approved" or proposal.write_back or loop.writes(proposal):
        return False
    edited = loop.edits_since(proposal.previous)
    return bool(edited) and edited.harmless and "controller" not in edited.keys


def overdue(session: Session, now: float) -> Sequence[Proposal]:
    """The open proposals whose time has run out. A write that has begun is seen through."""
    return session.scalars(_OVERDUE, {"now": now}).all()


def state_at(session: Session, now: float, proposal: Proposal) -> ProposalState:
    """The state, counting an expiry that no daemon has been there to record."""
    lapsed = proposal.state in OPEN_STATES and proposal.expires_at <= now and proposal in overdue(session, now)
    return "expired" if lapsed else proposal.state


def expire(session: Session, now: float) -> None:
    for proposal in overdue(session, now):
        note = "Nobody decided in time." if proposal.state == "pending" else "The gains did not reach the PLC in time."
        move(session, now, AGENT, proposal, "expired", note)
        tuning = newest(session, Tuning, proposal.loop)
        if proposal.approved_at and tuning and tuning.gains and not keyed_from(tuning, proposal.previous):
            message = f"The PLC holds {held(tuning)}, only part of what was approved. {unwatched(proposal)}"
            raise_alarm(session, now, proposal, "unwatched_gains", message)
