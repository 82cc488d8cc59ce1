"""Among loops that interact, one test or one change of gains runs at a time, and inner loops go first.

A rollback never waits. A set is one change, which waits only for what is under way.
"""

from collections.abc import Iterator

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.audit import move
from vrft_agent.agent.lifecycle.experiments import states
from vrft_agent.agent.lifecycle.partners import interacting, partners_now
from vrft_agent.agent.lifecycle.sets import is_going_in
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.errors import VrftError
from vrft_agent.storage.models import OPEN_STATES, PARTNER_CHANGED, Batch, Proposal, ProposalState
from vrft_agent.storage.queries import newest, proposals_in, unfinished_writes


class OutOfTurn(VrftError):
    """The write has to wait for a test or a change. Nothing was sent."""


def held_up(session: Session, now: float, config: Config, loop: LiveLoop, *, testing: bool) -> str | None:
    """What the loop's test, or else its change of gains, has to wait for."""
    return next(_ahead(session, now, config, loop, testing), None)


def _ahead(session: Session, now: float, config: Config, loop: LiveLoop, testing: bool) -> Iterator[str]:
    """A person who holds an approval may act at any moment, so theirs counts as under way."""
    fellows = {} if testing else _fellows(session, loop, *OPEN_STATES)
    partners = [name for name in interacting(session, loop) if name not in fellows]
    direct = [name for name, relation in partners_now(session, loop).items() if relation == "inner"]
    circle, inner = (loop.name, *partners), () if fellows else (*config.inner_loops(loop.name), *direct)
    for test in states.displaced_tests(session):
        if test.loop in circle:
            yield f"the end of test {test.id} on {test.loop}"
    for test in states.tests_in(session, *states.WAITING, loops=circle):
        if test.expires_at <= now or (testing and test.loop == loop.name):
            continue
        if test.state == "approved" and test.terms["write"] == "none":
            yield f"the end of test {test.id} on {test.loop}"
        elif test.loop in inner:
            yield f"test {test.id} on the inner loop {test.loop} to be run or rejected"
    others = circle if testing else partners
    for name in unfinished_writes(session).keys() & others:
        yield f"the end of the write to {name}"
    query = select(Proposal).where(Proposal.loop.in_(others), Proposal.state.in_((*OPEN_STATES, "applied")))
    for proposal in session.scalars(query).all():
        name = f"proposal {proposal.id} on {proposal.loop}"
        if proposal.state == "applied":
            yield f"the {'rollback of' if proposal.rollback_reason else 'end of the watch on'} {name}"
        elif proposal.expires_at <= now:
            continue
        elif proposal.state == "approved" and (not proposal.write_back or proposal.loop == loop.name):
            yield f"{name} to be applied or rejected"
        elif proposal.set_id and is_going_in(session, proposal):
            yield f"{name}, whose set is being written"
        elif proposal.loop in inner:
            yield f"{name}, an inner loop, to be applied or rejected"


def follow_change(session: Session, now: float, actor: str, loop: LiveLoop) -> None:
    """New gains end the loop's own tests. They also change its partners' plants, whose data start afresh."""
    fellows = _fellows(session, loop, "approved", "applied")
    partners = dict.fromkeys((*interacting(session, loop), *sorted(fellows)))
    for test in states.tests_in(session, *states.OPEN, loops=(loop.name, *partners)):
        states.call_off(session, now, actor, test, f"The gains of {loop.name} changed.")
    in_hand = {write.proposal_id for write in unfinished_writes(session).values()} if partners else set()
    for name in partners_now(session, loop).keys() - partners:  # the watch tells before from after by the batch
        if batch := newest(session, Batch, name, Batch.closed_at.is_(None)):
            batch.closed_at, batch.close_reason = now, "upstream_changed"
    for name in partners:
        if batch := newest(session, Batch, name):
            restart_pool(batch, now)
        for proposal in proposals_in(session, *OPEN_STATES, loop=name):
            if proposal.id not in in_hand and proposal is not fellows.get(name):
                note = f"The gains of {loop.name}, which interacts with this loop, changed after the design."
                move(session, now, actor, proposal, "superseded", note)


def restart_pool(last: Batch, now: float) -> None:
    """No later design pools this batch, or any before it."""
    last.closed_at, last.close_reason = last.closed_at or now, PARTNER_CHANGED


def _fellows(session: Session, loop: LiveLoop, *among: ProposalState) -> dict[str, Proposal]:
    """By loop, the rest of the set in which this one has a proposal in one of these states."""
    proposal = newest(session, Proposal, loop.name, Proposal.state.in_(among), Proposal.set_id.is_not(None))
    return {member.loop: member for member in proposal.members if member is not proposal} if proposal else {}
