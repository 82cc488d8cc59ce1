"""Keeps track of each loop's C0, and of what a change of gains means for its proposals."""

from collections.abc import Mapping

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from vrft_agent.agent.encoding.codec import Json, controller_from_json
from vrft_agent.agent.lifecycle.alarms import ABOUT_THE_GAINS, OF_THE_WATCH, end_alarms, find_alarm, raise_alarm
from vrft_agent.agent.lifecycle.audit import AGENT, CONFIGURATION, PLC, move, record
from vrft_agent.agent.lifecycle.gain_comparison import accounted_for, keyed_as, keyed_from, unchanged
from vrft_agent.agent.lifecycle.partners import interacting
from vrft_agent.agent.lifecycle.schedules import SCHEDULED, has_lapsed, shows_a_schedule
from vrft_agent.agent.lifecycle.sets import order_back
from vrft_agent.agent.lifecycle.turns import follow_change
from vrft_agent.agent.lifecycle.unwatched_gains import check_for_unwatched_gains, landed_late, unwatched
from vrft_agent.agent.loops.bumps import how_by_hand
from vrft_agent.agent.loops.live import LiveLoop, as_stored, describe, held, stored_pid
from vrft_agent.agent.loops.wiring import edits, same_signals, stated_gains
from vrft_agent.connectors.opcua.events import same_gains
from vrft_agent.errors import InputError
from vrft_agent.storage.models import OPEN_STATES, Batch, Gains, Proposal, Tuning, Write
from vrft_agent.storage.queries import newest, proposals_in, unfinished_writes
from vrft_agent.tuning.terms.controller import Pid


def note_gain_tags(session: Session, now: float, loop: LiveLoop, values: Mapping[str, float]) -> None:
    """Take what the gain tags hold as C0, if that has changed."""
    try:
        controller = as_stored(loop.to_json(loop.config.pid(values)))
    except InputError:
        controller = None
    current = newest(session, Tuning, loop.name)
    if current and current.scheduled_at and not loop.edits_since(current):
        if not same_gains(current.gains, values):
            current.gains, current.scheduled_at = dict(values), now
        if not has_lapsed(session, now, current):
            return
        record(session, now, AGENT, "schedule_ended", loop.name, "The gains have long stood still.")
        actor = AGENT
    elif current and (current.scheduled_at or not loop.edits_since(current).harmless):
        actor = CONFIGURATION
    elif current is None or not same_gains(current.gains, values):
        write = _write_in_hand(session, loop)
        actor = AGENT if write and accounted_for(values, write.old, write.new) else PLC
    elif loop.edits_since(current) or (current.gains == values and current.controller != controller):
        actor = CONFIGURATION
    else:
        return
    if actor == PLC and controller and shows_a_schedule(session, now, loop.name, dict(values)):
        start_tuning(session, now, actor, loop, None, dict(values), scheduled=True)
        record(session, now, AGENT, SCHEDULED.code, loop.name, SCHEDULED.message)
    else:
        start_tuning(session, now, actor, loop, controller, dict(values))


def note_configured_gains(session: Session, now: float, loop: LiveLoop) -> None:
    """Take C0 from the configuration of a loop without gain tags.

    Gains that an operator has reported since stay in force until those in `controller` are edited.
    """
    current = newest(session, Tuning, loop.name)
    configured = loop.wiring["controller"]
    if current and not loop.edits_since(current) and current.wiring["controller"] == configured:
        return
    controller = configured if isinstance(configured, dict) else None
    if current and not current.gains and stated_gains(current.wiring["controller"]) == stated_gains(configured):
        controller = current.controller
        if controller and isinstance(pid := controller_from_json(controller), Pid):
            controller = as_stored(loop.to_json(loop.config.form.structured(pid)))
    start_tuning(session, now, CONFIGURATION, loop, controller, {})


def start_tuning(
    session: Session,
    now: float,
    actor: str,
    loop: LiveLoop,
    controller: Json | None,
    gains: Gains,
    wiring: Json | None = None,
    *,
    scheduled: bool = False,
) -> None:
    """Close the batch, make `controller` the new C0, and draw the consequences for the loop's proposals.

    `wiring` is the one that the gains were read under, if not the present one.
    """
    previous = newest(session, Tuning, loop.name)
    tuning = Tuning(loop=loop.name, since=now, controller=controller, gains=gains, wiring=wiring or loop.wiring)
    tuning.actor, tuning.scheduled_at = actor, now if scheduled else None
    tuning.after_batch_id = session.scalar(select(func.max(Batch.id))) or 0
    if previous and same_signals(previous.wiring, tuning.wiring):
        tuning.namespaces = previous.namespaces
    if previous and previous.scheduled_at and actor == AGENT:  # no reading of the tags comes with a schedule's end
        tuning.types = previous.types
    session.add(tuning)
    if batch := newest(session, Batch, loop.name, Batch.closed_at.is_(None)):
        batch.closed_at, batch.close_reason = now, "gains_changed"
    if previous is None:
        record(session, now, actor, "gains_seen", loop.name, f"Running {held(tuning)}.")
    else:
        _follow_change(session, now, actor, loop, previous, tuning)
    if not gains or controller or scheduled:
        end_alarms(session, now, loop.name, "no_controller")
    else:
        message = f"The gain tags hold {held(tuning)}, which is no controller; check the tags and controller.form."
        raise_alarm(session, now, loop.name, "no_controller", message)


def _follow_change(session: Session, now: float, actor: str, loop: LiveLoop, previous: Tuning, tuning: Tuning) -> None:
    action = "configuration_changed" if actor == CONFIGURATION else "gains_changed"
    change = f"From {held(previous)} to {held(tuning)}."
    if held(previous) == held(tuning):
        change = f"Still running {held(tuning)}."
    edited, changed = edits(previous.wiring, tuning.wiring), not unchanged(previous, tuning)
    record(session, now, actor, action, loop.name, f"Edited: {edited}. {change}" if edited else change)
    session.flush()
    # A write only passes through, and its end decides. An edit may make the same gains read differently.
    taken_in_hand = changed and actor != AGENT and (actor != CONFIGURATION or edited.harmless)
    alarmed = taken_in_hand and _end_alarms_about_earlier_gains(session, now, tuning)
    _review_proposals(session, now, actor, loop, tuning)
    if changed:
        follow_change(session, now, actor, loop)
    check_for_unwatched_gains(session, now, previous, tuning, alarmed=alarmed)


def _end_alarms_about_earlier_gains(session: Session, now: float, tuning: Tuning) -> bool:
    proposal = newest(session, Proposal, tuning.loop, Proposal.applied_id.is_not(None))
    stands = "rollback" if proposal and _on_the_way_back(proposal, tuning) else None
    return end_alarms(session, now, tuning.loop, *(cause for cause in ABOUT_THE_GAINS if cause != stands))


def _on_the_way_back(proposal: Proposal, tuning: Tuning) -> bool:
    """Whether the old gains are wanted, and each gain is still an old or a new one."""
    if not (proposal.state in ("applied", "confirmed") and proposal.rollback_reason and proposal.applied):
        return False
    moved = edits(proposal.applied.wiring, tuning.wiring).moved
    return not moved and keyed_from(tuning, proposal.previous, proposal.applied)


def _review_proposals(session: Session, now: float, actor: str, loop: LiveLoop, tuning: Tuning) -> None:
    # The fate of a proposal that is being written is settled when the write ends, whatever the tags pass through.
    write = _write_in_hand(session, loop)
    in_hand = write.proposal_id if write else None
    last_applied = newest(session, Proposal, loop.name, Proposal.applied_id.is_not(None))
    if last_applied and last_applied.id != in_hand:
        _review_applied(session, now, actor, loop, last_applied, tuning)
    for proposal in proposals_in(session, *OPEN_STATES, loop=loop.name):
        if proposal.id != in_hand:
            _review_open(session, now, actor, loop, proposal, tuning)


def mark_applied(session: Session, now: float, actor: str, loop: LiveLoop, proposal: Proposal, tuning: Tuning) -> None:
    proposal.applied = tuning
    move(session, now, actor, proposal, "applied", f"Now running {describe(loop.config, tuning.controller)}.")


def mark_rolled_back(session: Session, now: float, actor: str, loop: LiveLoop, proposal: Proposal) -> None:
    note = f"Back at {held(proposal.previous)}. {proposal.rollback_reason or ''}"
    move(session, now, actor, proposal, "rolled_back", note.rstrip())
    end_alarms(session, now, proposal.loop, *ABOUT_THE_GAINS)
    proposal.recheck = (proposal.judgement or {}).get("decision") == "roll_back"
    later = (applied_since(session, name, proposal) for name in interacting(session, loop))
    # Once the watch is over, the agent writes nothing unasked.
    for member in dict.fromkeys((*proposal.members, *filter(None, later))):
        tuning = newest(session, Tuning, member.loop) if member.state == "confirmed" else None
        if tuning and member.applied and unchanged(member.applied, tuning) and not member.rollback_reason:
            cause = f"{proposal.loop} is back at its old gains, beside which this loop's new ones are not certified."
            raise_alarm(session, now, member, "unwatched_gains", f"{cause} {unwatched(member)}")


def applied_since(session: Session, name: str, proposal: Proposal) -> Proposal | None:
    """The loop's last proposal that went in after this one, and so was certified beside its gains, and is not back."""
    running = Proposal.state.in_(("applied", "confirmed"))
    return newest(session, Proposal, name, running, Proposal.applied_id > (proposal.applied_id or 0))


def call_for_old_gains(session: Session, now: float, loop: LiveLoop, proposal: Proposal) -> None:
    then = "" if loop.has_gain_tags else ", then run `vrft-agent rollback`"
    how = f" {how_by_hand(loop.config)}" if proposal.by_hand else ""
    advice = f"Key the old gains back in ({held(proposal.previous)}){then}.{how}{order_back(proposal)}"
    raise_alarm(session, now, proposal, "rollback", f"{advice} {proposal.rollback_reason}")


def abandon_watch(session: Session, now: float, proposal: Proposal, reason: str) -> None:
    """End a watch that an edit has made impossible, and hand the loop to a person."""
    move(session, now, CONFIGURATION, proposal, "superseded", f"{reason} The watch has ended.")
    end_alarms(session, now, proposal.loop, *OF_THE_WATCH)
    raise_alarm(session, now, proposal, "unwatched_gains", f"{reason} {unwatched(proposal)}")


def _review_open(session: Session, now: float, actor: str, loop: LiveLoop, proposal: Proposal, tuning: Tuning) -> None:
    awaited = proposal.state == "approved" and edits(proposal.previous.wiring, tuning.wiring).harmless
    by_hand = awaited and not proposal.write_back
    if awaited and keyed_as(loop.config.form, tuning.controller, proposal.controller):
        mark_applied(session, now, actor, loop, proposal, tuning)
    elif by_hand and _half_keyed(loop, proposal, tuning):
        return
    elif by_hand and _own_gains(session, proposal.previous, tuning):
        proposal.applied = tuning
        note = f"Now running {describe(loop.config, tuning.controller)}, and not the approved gains."
        move(session, now, actor, proposal, "applied", f"{note} Nothing certifies these, but they are watched.")
    else:
        what = "The configuration" if actor == CONFIGURATION else "The gains"
        note = f"{what} changed after the design; the loop now runs {describe(loop.config, tuning.controller)}."
        move(session, now, actor, proposal, "superseded", note)


def _review_applied(
    session: Session, now: float, actor: str, loop: LiveLoop, proposal: Proposal, tuning: Tuning
) -> None:
    if proposal.state not in ("applied", "confirmed") or proposal.applied is None:
        return
    edited = edits(proposal.applied.wiring, tuning.wiring)
    if not edited.moved and actor == CONFIGURATION and unchanged(proposal.applied, tuning):
        return  # the same numbers in the same tags, so the watch goes on
    if not edited.moved and keyed_from(tuning, proposal.previous) and not unchanged(proposal.applied, tuning):
        mark_rolled_back(session, now, actor, loop, proposal)
    elif _on_the_way_back(proposal, tuning):
        if not find_alarm(session, loop.name, "rollback"):
            call_for_old_gains(session, now, loop, proposal)
    elif proposal.state == "confirmed":
        return
    elif edited.harmless and not (proposal.write_back or proposal.rollback_reason) and stored_pid(tuning.controller):
        proposal.applied = tuning  # a watch that writes nothing can follow a person's keying, and starts afresh
    elif actor == CONFIGURATION and not edited.harmless:
        abandon_watch(session, now, proposal, f"The configuration was edited: {edited}.")
    else:
        move(session, now, actor, proposal, "superseded", "The gains were changed again, so the watch has ended.")


def _own_gains(session: Session, before: Tuning, tuning: Tuning) -> bool:
    """Whether these are a controller that a person has put in, and not a write of the agent's that has landed late."""
    return stored_pid(tuning.controller) is not None and not landed_late(session, before, tuning)


def _half_keyed(loop: LiveLoop, proposal: Proposal, tuning: Tuning) -> bool:
    """A person types one gain after another, so for a moment the loop runs some old and some new.

    What they report themselves is final.
    """
    if tuning.actor not in (PLC, CONFIGURATION):
        return False
    return keyed_as(loop.config.form, tuning.controller, proposal.previous.controller, proposal.controller)


def _write_in_hand(session: Session, loop: LiveLoop) -> Write | None:
    write = unfinished_writes(session).get(loop.name)
    return write if write and write.step != "requested" else None
