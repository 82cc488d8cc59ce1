"""What follows from the watch's word: on new gains, on the bump from a write, and on the plant after a rollback."""

from collections.abc import Mapping
from dataclasses import asdict

from sqlalchemy.orm import Session

from vrft_agent.agent.lifecycle.alarms import OF_THE_WATCH, end_alarms, raise_alarm
from vrft_agent.agent.lifecycle.audit import AGENT, move, record
from vrft_agent.agent.lifecycle.rollbacks import ask_for_old_gains, irreversible
from vrft_agent.agent.lifecycle.sets import is_whole
from vrft_agent.agent.lifecycle.tunings import abandon_watch
from vrft_agent.agent.lifecycle.unwatched_gains import unwatched
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.storage.models import AlarmCause, Proposal, Write
from vrft_agent.storage.queries import UNDER_WATCH, newest
from vrft_agent.tuning.watch.judgement import Bump, Judgement


def note_judgement(
    session: Session,
    now: float,
    loop: LiveLoop,
    number: int,
    judgement: Judgement,
    swinging: str | None = None,
    others: Mapping[int, Judgement] | None = None,
) -> None:
    """Act on the watch's word on proposal `number`, unless something has overtaken it.

    `swinging` names the loops of its cascade or group that have gone on with an oscillation from before the change.
    A confirmation covers its set, and `others` has the word on each of the other members.
    """
    proposal = newest(session, Proposal, loop.name, Proposal.id == number, UNDER_WATCH)
    if proposal is None or not is_whole(proposal):
        return
    if reason := irreversible(session, loop, proposal):
        abandon_watch(session, now, proposal, reason)
        return
    proposal.judgement = asdict(judgement)
    if judgement.decision != "watch":
        end_alarms(session, now, loop.name, *OF_THE_WATCH)
    if judgement.decision == "roll_back":
        # The agent writes unasked only where the approver was told that it might.
        write = proposal.write_back and loop.config.write_back
        ask_for_old_gains(session, now, AGENT, loop, proposal, judgement.message, write)
    elif judgement.decision == "confirm":
        for member in proposal.members:
            word = judgement if member is proposal else (others or {})[member.id]
            member.judgement = asdict(word)
            end_alarms(session, now, member.loop, *OF_THE_WATCH)
            move(session, now, AGENT, member, "confirmed", word.message)
        if swinging:
            message = (
                f"The oscillation of {swinging} goes on under proposal {number}, and could hide harm from its gains. "
                "Put the interacting loops in manual, one at a time and the outermost first, to find its source."
            )
            raise_alarm(session, now, proposal, "swing", message)


def note_blindness(session: Session, now: float, name: str, number: int, cause: AlarmCause, why: str | None) -> None:
    """Say why the watch on proposal `number` has long seen nothing, or with None that it sees again."""
    if why is None:
        end_alarms(session, now, name, cause)
    elif proposal := newest(session, Proposal, name, Proposal.id == number, UNDER_WATCH):
        raise_alarm(session, now, proposal, cause, f"{unwatched(proposal)} {why}" if cause == "blind_watch" else why)


def note_recheck(session: Session, now: float, number: int, trouble: str | None) -> None:
    """End the look at what a rollback has done. `trouble` is what it has not cured."""
    proposal = session.get_one(Proposal, number)
    proposal.recheck = False
    if trouble:
        message = (
            f"The rollback of proposal {number} has not calmed the plant. {trouble} "
            "The plant may have changed: put the loop in manual or detune it, and look for the cause."
        )
        raise_alarm(session, now, proposal, "swing", message)


def note_bump(session: Session, now: float, write_id: int, bump: Bump | None) -> None:
    """`bump` is None where the rows around the write do not show it."""
    write = session.get_one(Write, write_id)
    write.unmeasured_id = None
    what = "rollback" if write.purpose == "rollback" else "write"
    if bump is None:
        message = f"The bump from the {what} is not known: the loop was in manual, or its data broke off."
    else:
        message = f"The {what} bumped the output by {bump.measured:+.2g}, where {bump.predicted:+.2g} was predicted."
    record(session, now, AGENT, "bump_measured", write.proposal, message)
    if bump and bump.surprising:
        advice = (
            "Look at the loop. The block does not take new gains as configured, and any further change may bump it "
            "too, a rollback included: correct controller.form or controller.gain_change."
        )
        raise_alarm(session, now, write.proposal, "bump", f"{message} {advice}")
