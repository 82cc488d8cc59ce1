"""The one place that raises and ends alarms. A loop has at most one for each cause, and none pushes another aside."""

from collections.abc import Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.lifecycle.audit import AGENT, record
from vrft_agent.storage.models import Alarm, AlarmCause, Proposal

# These speak of a watch, and end with it.
OF_THE_WATCH: tuple[AlarmCause, ...] = ("blind_watch", "blind_partner", "removed")
# These last as long as their cause, which is looked at again and again. Acknowledged, they stay down until it is over.
CONDITIONS: tuple[AlarmCause, ...] = ("displaced", "held_up", "half_set", "no_controller", *OF_THE_WATCH)
# These speak of the gains that run, so other gains end them.
ABOUT_THE_GAINS: tuple[AlarmCause, ...] = ("rollback", "failed_write", "unwatched_gains", "restored", *OF_THE_WATCH)
# Only a person ends these, and each time that one is raised has its own story.
EVENTS: tuple[AlarmCause, ...] = ("setpoint", "swing", "bump", "retyped")


def raise_alarm(session: Session, now: float, about: Proposal | str, cause: AlarmCause, message: str) -> None:
    """Ask for a person, about a proposal or the loop of that name. It stands in `status` and in the metrics."""
    loop = about if isinstance(about, str) else about.loop
    alarm = find_alarm(session, loop, cause)
    if alarm is None:
        session.add(Alarm(loop=loop, cause=cause, message=message, since=now, acknowledged=False))
    elif cause in CONDITIONS or message in alarm.message:
        return
    else:
        alarm.message = f"{alarm.message} {message}" if cause in EVENTS else message
    record(session, now, AGENT, "alarm", about, message)


def end_alarms(session: Session, now: float, loop: str, *causes: AlarmCause) -> bool:
    """Returns whether any of them was standing."""
    alarms = [alarm for alarm in _of(session, loop) if alarm.cause in causes]
    for alarm in alarms:
        if not alarm.acknowledged:
            record(session, now, AGENT, "alarm_ended", loop, f"No longer so: {alarm.message}")
        session.delete(alarm)
    session.flush()
    return any(not alarm.acknowledged for alarm in alarms)


def silence(session: Session, alarms: Sequence[Alarm]) -> None:
    """A person has answered them."""
    for alarm in alarms:
        if alarm.cause in CONDITIONS:
            alarm.acknowledged = True
        else:
            session.delete(alarm)


def hand_on(session: Session, old: str, new: str) -> None:
    """The loop has a new name, under which it may have alarms already."""
    for alarm in _of(session, old):
        if twin := find_alarm(session, new, alarm.cause):
            if alarm.cause in EVENTS:
                twin.message = f"{alarm.message} {twin.message}"
            session.delete(alarm)
        else:
            alarm.loop = new


def find_alarm(session: Session, loop: str, cause: AlarmCause) -> Alarm | None:
    """It may be one that has been acknowledged."""
    return next((alarm for alarm in _of(session, loop) if alarm.cause == cause), None)


def _of(session: Session, loop: str) -> Sequence[Alarm]:
    return session.scalars(select(Alarm).where(Alarm.loop == loop)).all()
