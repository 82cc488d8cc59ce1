"""Sees that half a set never stands for long: the rest goes in, what is in goes back, or a person is called.

It goes by the states of the proposals alone, so it does the same after a crash, and whatever broke the set.
"""

from collections.abc import Sequence
from itertools import pairwise

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.alarms import OF_THE_WATCH, end_alarms, raise_alarm
from vrft_agent.agent.lifecycle.audit import AGENT, move
from vrft_agent.agent.lifecycle.gain_comparison import keyed_as
from vrft_agent.agent.lifecycle.rollbacks import ask_for_old_gains, irreversible
from vrft_agent.agent.lifecycle.sets import is_being_written, is_whole, next_in, order_back, way_in
from vrft_agent.agent.lifecycle.unwatched_gains import unwatched
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.agent.loops.wiring import stored_form
from vrft_agent.storage.models import Alarm, Proposal
from vrft_agent.storage.queries import UNDER_WATCH

# A stage between two writes is certified stable, but not robust. The next write must begin within these seconds, which
# cover a reconnection, and these samples, which show that the error is small.
STAGE_SECONDS = 30.0
STAGE_TICKS = 15
# Seconds in which a person can go to the next faceplate and key its gains in.
KEYING_SECONDS = 600.0

_IN_A_SET = select(Proposal).where(UNDER_WATCH, Proposal.set_id.is_not(None)).order_by(Proposal.id)
_ALARMED = select(Alarm.loop).where(Alarm.cause == "half_set")


def needs_tending(session: Session) -> bool:
    return bool(_half_sets(session) or session.scalar(_ALARMED))


def tend_sets(session: Session, now: float, config: Config, *, stopping: bool = False) -> None:
    """A daemon that is `stopping` can wait for nothing."""
    late = set()
    for proposal in _half_sets(session):
        members = proposal.members
        overdue = (stopping and proposal.write_back) or _is_overdue(now, members)
        if not is_being_written(session, proposal):
            _end_what_cannot_follow(session, now, proposal, overdue=overdue)
            if fault := _fault(members):
                _take_back(session, now, config, members, fault)
                continue
        if overdue or _is_out_of_order(members):
            late.add(proposal.loop)
            rest = f"The agent is writing {way_in(proposal)}" if proposal.write_back else f"Key in {way_in(proposal)}"
            message = f"Only part of a set of gains is in, which is not safe for long. {rest}.{order_back(proposal)}"
            raise_alarm(session, now, proposal, "half_set", message)
    for name in set(session.scalars(_ALARMED)) - late:
        end_alarms(session, now, name, "half_set")


def void_half_sets(session: Session, now: float, reason: str) -> None:
    """A record that is out of date cannot say which way such a set went."""
    for proposal in _half_sets(session):
        _hand_to_a_person(session, now, proposal.members, reason)


def _half_sets(session: Session) -> list[Proposal]:
    """Of each, one member whose gains are in and are not yet wanted back."""
    by_set = {proposal.set_id: proposal for proposal in reversed(session.scalars(_IN_A_SET).all())}
    return [proposal for proposal in by_set.values() if not is_whole(proposal)]


def _is_overdue(now: float, members: Sequence[Proposal]) -> bool:
    since = max(member.changed_at for member in members if member.state == "applied")
    tick = max(member.design.batch.sample_time for member in members)
    return abs(now - since) > (STAGE_SECONDS + STAGE_TICKS * tick if members[0].write_back else KEYING_SECONDS)


def _is_out_of_order(members: Sequence[Proposal]) -> bool:
    """Only a person's keying does that, and such a stage may be unstable."""
    return any(later.applied_id and not earlier.applied_id for earlier, later in pairwise(members))


def _end_what_cannot_follow(session: Session, now: float, proposal: Proposal, *, overdue: bool) -> None:
    if (following := next_in(proposal)) is None:
        return
    for member in proposal.members:
        form = stored_form(member.previous.wiring)
        if member.applied and not keyed_as(form, member.applied.controller, member.controller):
            note = f"{member.loop} runs other gains than those with which these were certified."
            move(session, now, AGENT, following, "superseded", note)
            return
    if overdue and following.write_back:
        note = "Nothing was written. The write could not begin soon enough after the one before it."
        move(session, now, AGENT, following, "failed", note)


def _fault(members: Sequence[Proposal]) -> str | None:
    """Why the set cannot be whole, if it cannot."""
    for member in members:
        if member.state not in ("approved", "applied"):
            state = member.state.replace("_", " ")
            return f"It goes with proposal {member.id} on {member.loop}, which is {state}. {member.note}"
    for member in members:
        if member.rollback_reason:
            return f"It goes with proposal {member.id} on {member.loop}. {member.rollback_reason}"
    return None


def _take_back(session: Session, now: float, config: Config, members: Sequence[Proposal], reason: str) -> None:
    """Beside gains that a person has put in place of the set's, the old ones are no more certain than the new."""
    if any(member.applied_id and member.state == "superseded" for member in members):
        _hand_to_a_person(session, now, members, reason)
        return
    for member in reversed(members):
        if member.state == "applied" and not member.rollback_reason:
            loop = live_loop(config, member.loop)
            if loop is None or irreversible(session, loop, member):
                _hand_to_a_person(session, now, members, reason)
                return
            ask_for_old_gains(session, now, AGENT, loop, member, reason, member.write_back and loop.config.write_back)


def _hand_to_a_person(session: Session, now: float, members: Sequence[Proposal], reason: str) -> None:
    for member in members:
        if member.state == "applied" and not member.rollback_reason:
            move(session, now, AGENT, member, "superseded", f"{reason} The watch has ended.")
            end_alarms(session, now, member.loop, *OF_THE_WATCH)
            raise_alarm(session, now, member, "unwatched_gains", f"{reason} {unwatched(member)}")
