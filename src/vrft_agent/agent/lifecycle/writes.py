"""The database's side of a write: what allows one, the stored intent, and how it ends.

`begin_write` is the only way to the step "writing", and the writer sends nothing for a write that has not reached it.
"""

from dataclasses import dataclass, replace

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.accounts import may_decide
from vrft_agent.agent.lifecycle.alarms import ABOUT_THE_GAINS, end_alarms, find_alarm, raise_alarm
from vrft_agent.agent.lifecycle.audit import AGENT, move, record
from vrft_agent.agent.lifecycle.decisions import unfit_gains
from vrft_agent.agent.lifecycle.gain_comparison import accounted_for, keyed_as, meant_gains
from vrft_agent.agent.lifecycle.half_sets import tend_sets
from vrft_agent.agent.lifecycle.rollbacks import irreversible
from vrft_agent.agent.lifecycle.set_writes import is_next_back, is_next_in, still_in
from vrft_agent.agent.lifecycle.sets import has_begun, later_members, order_back
from vrft_agent.agent.lifecycle.tunings import mark_applied, mark_rolled_back
from vrft_agent.agent.lifecycle.turns import OutOfTurn, held_up
from vrft_agent.agent.lifecycle.validity import expire, outdated_proposal
from vrft_agent.agent.loops.live import LiveLoop, held, live_loop
from vrft_agent.connectors.opcua.events import same_gains
from vrft_agent.errors import InputError
from vrft_agent.storage.models import Gains, Proposal, Tuning, Write, WritePurpose
from vrft_agent.storage.queries import newest, proposals_in, unfinished_writes


@dataclass(frozen=True)
class Order:
    """Leave to take a loop's gain tags from `old` to `new`, in the faceplate's units.

    In a set it holds only while the changes that come `after` it are not made, and those that came `before` it stand.
    """

    purpose: WritePurpose
    proposal_id: int
    loop: str
    old: Gains
    new: Gains
    after: tuple["Order", ...] = ()
    before: tuple["Order", ...] = ()


def loops_to_write(session: Session, *, half_sets_only: bool = False) -> set[str]:
    """Of a set, only the loop whose turn it is."""
    writes = unfinished_writes(session)
    due = [proposal for proposal in proposals_in(session, "approved") if proposal.write_back and is_next_in(proposal)]
    due += [write.proposal for write in writes.values() if is_next_back(write, writes)]
    return {proposal.loop for proposal in due if not half_sets_only or (proposal.set_id and has_begun(proposal))}


def next_order(session: Session, now: float, config: Config, loop: LiveLoop) -> Order | None:
    """What may be written to the loop now. An approval or request that no longer holds is ended here."""
    expire(session, now)
    tend_sets(session, now, config)
    writes = unfinished_writes(session)
    if write := writes.get(loop.name):
        due = write.step == "requested" and is_next_back(write, writes)
        return _order_back(session, now, config, loop, write) if due else None
    proposal = newest(session, Proposal, loop.name, Proposal.state == "approved", Proposal.write_back.is_(True))
    return _order_in(session, now, config, proposal) if proposal and is_next_in(proposal) else None


def _order_back(session: Session, now: float, config: Config, loop: LiveLoop, write: Write) -> Order | None:
    later = (member for member in later_members(write.proposal) if live_loop(config, member.loop))
    after = tuple(_change(member, meant_gains(member)) for member in later)
    order = Order("rollback", write.proposal_id, loop.name, write.old, write.new, after)
    if obstacle := _against_rollback(session, now, config, loop, write) or still_in(session, config, write.proposal):
        decline(session, now, order, obstacle)
    return None if obstacle else order


def _order_in(session: Session, now: float, config: Config, proposal: Proposal) -> Order | None:
    """Every member of its set that is not yet in must be fit to follow."""
    orders, loops = [], []
    for member in (member for member in proposal.members if member.state == "approved"):
        loop = live_loop(config, member.loop)
        obstacle = _against_approval(session, now, config, loop, member) if loop else "The loop is not collected."
        if obstacle or loop is None:
            decline(session, now, _change(member, {}), obstacle or "")
            return None
        values = loop.faceplate_values(member.controller)
        orders.append(_change(member, {key: value for key, value in values.items() if key in loop.config.gain_tags}))
        loops.append(loop)
    for loop in loops:
        if other := held_up(session, now, config, loop, testing=False):
            raise OutOfTurn(f"The write waits for {other}.")
        if find_alarm(session, loop.name, "bump"):
            where = f" on {loop.name}" if proposal.set_id else ""
            raise OutOfTurn(f"The write waits for an answer to the alarm about the last bump{where}.")
    before = tuple(_change(member, member.applied.gains) for member in proposal.members if member.applied)
    return replace(orders[0], after=tuple(orders[1:]), before=before)


def _change(proposal: Proposal, new: Gains) -> Order:
    return Order("apply", proposal.id, proposal.loop, proposal.previous.gains, new)


def begin_write(session: Session, now: float, config: Config, loop: LiveLoop, order: Order, new: Gains) -> Write | None:
    """Check everything once more and store the intent. `new` is the order's gains as the tags will hold them."""
    if next_order(session, now, config, loop) != order:
        return None
    proposal = session.get_one(Proposal, order.proposal_id)
    if order.purpose == "rollback":
        write = unfinished_writes(session)[loop.name]
    elif not survives_rounding(session, now, loop, order, new):
        return None
    else:
        write = Write(loop=loop.name, proposal=proposal, purpose="apply", old=order.old)
        write.requested_by, write.requested_at = proposal.approved_by or "", now
    write.step, write.new = "writing", new
    session.add(write)
    old_text, new_text = (loop.config.form.describe(gains) for gains in (order.old, new))
    record(session, now, AGENT, "write_started", proposal, f"From {old_text} to {new_text}.")
    session.flush()
    return write


def survives_rounding(session: Session, now: float, loop: LiveLoop, order: Order, new: Gains) -> bool:
    """If not, the order is declined."""
    if problem := _spoilt_by_rounding(loop, session.get_one(Proposal, order.proposal_id), new):
        decline(session, now, order, problem)
    return problem is None


def decline(session: Session, now: float, order: Order, reason: str) -> None:
    """End an order of which nothing was sent."""
    proposal = session.get_one(Proposal, order.proposal_id)
    write = unfinished_writes(session).get(order.loop)
    if write and write.proposal_id == proposal.id:
        write.step, write.problem, write.finished_at = "failed", reason, now
        end_alarms(session, now, order.loop, "held_up")
    if order.purpose == "apply" and proposal.state == "approved":
        move(session, now, AGENT, proposal, "failed", f"Nothing was written. {reason}")
    elif order.purpose == "rollback":
        _rollback_failed(session, now, proposal, f"Nothing was written. {reason}")


def hand_over(session: Session, now: float, config: Config, order: Order, reason: str) -> None:
    """Leave approved gains, of which nothing was sent, for a person to key in. A set that has begun cannot wait."""
    proposal = session.get_one(Proposal, order.proposal_id)
    if has_begun(proposal):
        decline(session, now, order, "The new gains would now bump the output too far.")
    elif proposal.state == "approved":
        for member in proposal.members:
            member.write_back, member.by_hand = False, member is proposal
            member.note = reason if member is proposal else f"It is keyed in with {proposal.loop}. {reason}"
            member.expires_at = member.created_at + config.approval.expires_after
            record(session, now, AGENT, "handed_over", member, member.note)


def begin_restoring(session: Session, write_id: int, problem: str, found: Gains) -> None:
    write = session.get_one(Write, write_id)
    write.step, write.problem, write.found = "restoring", problem, found


def finish_write(
    session: Session, now: float, loop: LiveLoop, write_id: int, found: Gains, problem: str | None
) -> bool:
    """End a write by what the tags now hold. Returns False, to be asked again, until that is the recorded C0.

    Gains reach the database in order with the samples, a moment after a direct read shows them. Were the write ended
    first, its own changes would then look like a person's.
    """
    tuning = newest(session, Tuning, loop.name)
    if tuning is None or not same_gains(tuning.gains, found):
        return False
    write = session.get_one(Write, write_id)
    proposal, done = write.proposal, same_gains(found, write.new)
    write.step, write.problem, write.finished_at = "done" if done else "failed", problem, now
    end_alarms(session, now, loop.name, "held_up")
    if not done:
        _write_failed(session, now, loop, write, tuning)
        return True
    write.unmeasured_id = tuning.id
    if write.purpose == "apply":
        end_alarms(session, now, loop.name, *ABOUT_THE_GAINS)
        mark_applied(session, now, AGENT, loop, proposal, tuning)
    else:
        mark_rolled_back(session, now, write.requested_by, loop, proposal)
    return True


def note_delay(session: Session, now: float, name: str, problem: str) -> None:
    """Call a person to a write that cannot get on. The daemon goes on trying."""
    if write := unfinished_writes(session).get(name):
        what = "rollback" if write.purpose == "rollback" else "write, which may have left half a set,"
        advice = f"The agent keeps trying; if you cannot wait, key in {held(write.proposal.previous)}."
        advice += order_back(write.proposal)
        raise_alarm(session, now, write.proposal, "held_up", f"The {what} is held up. {advice} {problem}")


def note_stop(session: Session, now: float) -> None:
    """Call a person to each set that a daemon leaves on its way in or back."""
    for write in unfinished_writes(session).values():
        if write.proposal.set_id:
            what = "rollback" if write.purpose == "rollback" else "write"
            message = f"The agent was stopped before the end of this {what}. Start it again, or check the faceplates."
            raise_alarm(session, now, write.proposal, "held_up", message + order_back(write.proposal))


def abandon_write(session: Session, now: float, write: Write, reason: str) -> None:
    """End a write whose tags, or whose record, can no longer be trusted."""
    write.step, write.problem, write.finished_at = "failed", reason, now
    end_alarms(session, now, write.loop, "held_up")
    if write.purpose == "apply":
        move(session, now, AGENT, write.proposal, "failed", reason)
    alarm = f"{reason} Check the gains on the faceplate; before the proposal it held {held(write.proposal.previous)}."
    raise_alarm(session, now, write.proposal, "failed_write", alarm + order_back(write.proposal))


def _write_failed(session: Session, now: float, loop: LiveLoop, write: Write, tuning: Tuning) -> None:
    holds, old = (loop.config.form.describe(gains) for gains in (tuning.gains, write.proposal.previous.gains))
    restored = same_gains(tuning.gains, write.old)
    note = f"{write.problem or 'The gains changed again after the write.'} The PLC holds {holds}"
    note += ", as before." if restored else "."
    if write.purpose == "apply":
        move(session, now, AGENT, write.proposal, "failed", note)
    elif accounted_for(tuning.gains, write.old, write.new):
        _rollback_failed(session, now, write.proposal, note)
        return
    else:  # a person has taken over
        record(session, now, AGENT, "rollback_failed", write.proposal, note)
        if write.proposal.state == "applied":
            move(session, now, AGENT, write.proposal, "superseded", note)
    if not restored:
        alarm = f"The PLC holds {holds}, neither the old gains ({old}) nor the new. Check them."
        raise_alarm(session, now, write.proposal, "failed_write", alarm + order_back(write.proposal))


def _against_approval(session: Session, now: float, config: Config, loop: LiveLoop, proposal: Proposal) -> str | None:
    """The daemon's own configuration has the last word, whatever file the approver used."""
    if not loop.config.write_back:
        return "The daemon runs with write_back = false; run `vrft-agent reload` after editing the configuration."
    if not may_decide(config, proposal.approved_by):
        return f"{proposal.approved_by} is not among the daemon's approval.approvers."
    if proposal.approved_at is None or abs(now - proposal.approved_at) > config.approval.write_within:
        return "The approval is older than approval.write_within."
    if reason := outdated_proposal(session, loop, proposal):
        return reason
    problem = unfit_gains(loop, proposal)
    return problem and f"{problem}."


def _against_rollback(session: Session, now: float, config: Config, loop: LiveLoop, write: Write) -> str | None:
    if not loop.config.write_back:
        return "The daemon runs with write_back = false."
    if write.requested_by != AGENT and not may_decide(config, write.requested_by):
        return f"{write.requested_by} is not among the daemon's approval.approvers."
    if abs(now - write.requested_at) > config.approval.write_within:
        return "The request is older than approval.write_within."
    return irreversible(session, loop, write.proposal)


def _spoilt_by_rounding(loop: LiveLoop, proposal: Proposal, new: Gains) -> str | None:
    """Convert back what the tags will hold, and see that it is still the controller that was approved."""
    try:
        faithful = keyed_as(loop.config.form, loop.to_json(loop.config.pid(new)), proposal.controller)
    except InputError:
        faithful = False
    if not faithful or same_gains(new, proposal.previous.gains):
        return f"The tags can hold only {loop.config.form.describe(new)}, too far from the approved gains."
    problem = loop.config.out_of_bounds(new)
    return problem and f"{problem}."


def _rollback_failed(session: Session, now: float, proposal: Proposal, note: str) -> None:
    """Where a person has taken the gains in hand, or chosen to keep them, an alarm would tell them nothing."""
    record(session, now, AGENT, "rollback_failed", proposal, note)
    if proposal.state in ("applied", "confirmed") and proposal.rollback_reason:
        advice = f"key in {held(proposal.previous)} yourself.{order_back(proposal)}"
        raise_alarm(session, now, proposal, "rollback", f"The rollback failed; {advice} {note}")
