"""Going back to the gains from before a proposal, because a person or the watch asks for it."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.audit import AGENT, move, record
from vrft_agent.agent.lifecycle.decisions import DecisionError, require_authority
from vrft_agent.agent.lifecycle.gain_comparison import unchanged
from vrft_agent.agent.lifecycle.partners import interacting
from vrft_agent.agent.lifecycle.sets import next_in, order_back
from vrft_agent.agent.lifecycle.tunings import applied_since, call_for_old_gains, mark_rolled_back, start_tuning
from vrft_agent.agent.loops.live import LiveLoop, held, live_loop
from vrft_agent.connectors.opcua.events import retyped
from vrft_agent.storage.models import Proposal, Tuning, Write
from vrft_agent.storage.queries import newest, unfinished_writes


def check_rollback(session: Session, config: Config, account: str, loop: LiveLoop) -> Proposal:
    """The proposal that `rollback` would undo, with the rest of its set."""
    require_authority(config, account)
    proposal = newest(session, Proposal, loop.name, Proposal.applied_id.is_not(None))
    if proposal is None:
        raise DecisionError(f"No proposal has been applied to {loop.name}, so there is nothing to roll back.")
    if not _in(proposal):
        raise DecisionError(f"Proposal {proposal.id}, the last one applied to {loop.name}, is rolled back already.")
    if busy := next((member.loop for member in proposal.members if member.loop in unfinished_writes(session)), None):
        raise DecisionError(f"A write to {busy} is under way; try again once `vrft-agent status` shows its end.")
    for member, its_loop in to_undo(config, proposal):
        if reason := irreversible(session, its_loop, member):
            raise DecisionError(f"{f'{member.loop}: ' if member.set_id else ''}{reason} {way_back(member)}")
    return proposal


def to_undo(config: Config, proposal: Proposal) -> list[tuple[Proposal, LiveLoop]]:
    """The members of its set that went in and are not back, each with its loop, in the order in which they go back."""
    steps = []
    for member in reversed(_in(proposal)):
        if (loop := live_loop(config, member.loop)) is None:
            raise DecisionError(f"{config.path} does not collect {member.loop}. {way_back(member)}")
        steps.append((member, loop))
    return steps


def retuned_partners(session: Session, loop: LiveLoop, proposal: Proposal) -> list[str]:
    """A warning for each loop outside the set whose gains have changed since, and so never ran beside the old ones."""
    warnings, fellows = [], {member.loop for member in proposal.members}
    for name in (name for name in interacting(session, loop) if name not in fellows):
        first = select(Tuning).where(Tuning.loop == name).order_by(Tuning.id).limit(1)
        then = newest(session, Tuning, name, Tuning.id < (proposal.applied_id or 0)) or session.scalar(first)
        if then and (current := newest(session, Tuning, name)) and not unchanged(then, current):
            later = applied_since(session, name, proposal)
            ours = later and later.applied and unchanged(later.applied, current)
            way = f"run `vrft-agent rollback {name}`" if ours else f"put {name} back"
            warnings.append(
                f"{name}, which interacts with {loop.name}, has since gone from {held(then)} to {held(current)}. "
                f"Beside those gains the old ones of {loop.name} may be unstable; if in doubt, {way} first."
            )
    return warnings


def _in(proposal: Proposal) -> list[Proposal]:
    return [member for member in proposal.members if member.applied_id and member.state != "rolled_back"]


def way_back(proposal: Proposal) -> str:
    return (
        f"Before proposal {proposal.id} the faceplate held {held(proposal.previous)}; to go back, key that in yourself."
        + order_back(proposal)
    )


def request_rollback(session: Session, now: float, config: Config, account: str, loop: LiveLoop, number: int) -> None:
    """Undo proposal `number`, which the person was shown. Without gain tags, this is their word that they have."""
    proposal = check_rollback(session, config, account, loop)
    if proposal.id != number:
        raise DecisionError(f"Proposal {proposal.id} was applied meanwhile; run the command again.")
    if waiting := next_in(proposal):
        move(session, now, account, waiting, "rejected", f"{account} asked for the old gains of its set.")
    steps = to_undo(config, proposal)
    write = all(its_loop.writes(member) for member, its_loop in steps)
    for member, its_loop in steps:
        ask_for_old_gains(session, now, account, its_loop, member, f"{account} asked for it.", write)
    for member, its_loop in steps:
        if not its_loop.has_gain_tags:
            mark_rolled_back(session, now, account, its_loop, member)
            start_tuning(session, now, account, its_loop, member.previous.controller, {})


def irreversible(session: Session, loop: LiveLoop, proposal: Proposal) -> str | None:
    """Why the old gains cannot simply be put back, if they cannot."""
    current, applied = newest(session, Tuning, loop.name), proposal.applied
    changed = f"The gains were changed after proposal {proposal.id}, and the agent never overwrites a person's change."
    if current is None or applied is None:
        return changed
    if current.scheduled_at:
        return "The PLC's program schedules the gains."
    edited = loop.edits_since(applied)
    if not edited.moved and (keys := retyped(applied.types, current.types)):
        return f"The type of {' and '.join(keys)} has changed in the PLC since proposal {proposal.id}."
    running = proposal.state in ("applied", "confirmed") and unchanged(applied, current)
    writes_elsewhere = edited.moved and (loop.has_gain_tags or bool(applied.gains))
    # An edit of the units shows in what a tag reads, unless that is zero.
    scale_unseen = edited.reread and any(not new and proposal.previous.gains.get(k) for k, new in applied.gains.items())
    if writes_elsewhere or scale_unseen or not (running or edited.harmless):
        return f"The configuration has been edited since proposal {proposal.id}: {edited}."
    if not running and unchanged(applied, current):
        return f"Proposal {proposal.id} is {proposal.state.replace('_', ' ')}. {proposal.note}"
    return None if running else changed


def ask_for_old_gains(
    session: Session, now: float, actor: str, loop: LiveLoop, proposal: Proposal, reason: str, write: bool
) -> None:
    old = held(proposal.previous)
    proposal.rollback_reason = reason
    record(session, now, actor, "rollback_requested", proposal, f"Back to {old}. {reason}")
    if write and proposal.applied:
        session.add(
            Write(
                loop=loop.name,
                proposal=proposal,
                purpose="rollback",
                step="requested",
                requested_by=actor,
                requested_at=now,
                old=proposal.applied.gains,
                new=proposal.previous.gains,
            )
        )
    elif loop.has_gain_tags or actor == AGENT:
        call_for_old_gains(session, now, loop, proposal)
