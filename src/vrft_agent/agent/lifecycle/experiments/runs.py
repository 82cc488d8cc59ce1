"""The database's side of running a test: what allows one, the stored intent, and how it ends.

`begin` is the only way to the state "running", and the daemon moves nothing for a test that has not reached it.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.accounts import may_decide
from vrft_agent.agent.lifecycle.alarms import end_alarms, find_alarm, raise_alarm
from vrft_agent.agent.lifecycle.audit import AGENT, CONFIGURATION
from vrft_agent.agent.lifecycle.experiments import rounds, states
from vrft_agent.agent.loops.live import LiveLoop, as_stored
from vrft_agent.storage.models import Batch, Experiment
from vrft_agent.storage.queries import newest
from vrft_agent.tuning.terms.experiment import Strain

WAITS, FIRST_MOVE = "It waits for", "your first move"
INTERRUPTED = "The agent was interrupted."
# The keys that say where a move went.
_WRITTEN_THROUGH = frozenset(("url", "tags.r", "tags.test_bias"))


@dataclass(frozen=True)
class Outcome:
    """What became of the setpoint, in a sentence. With `alarm`, a person has to look at it."""

    message: str
    alarm: bool = False


def tests_in_hand(session: Session) -> dict[str, Experiment]:
    """The test that the daemon has to see to, for each loop. Putting a setpoint back comes first."""
    return {test.loop: test for test in (*states.tests_in(session, "approved"), *states.displaced_tests(session))}


def lapsed(session: Session, now: float, config: Config, loop: LiveLoop, test: Experiment) -> str | None:
    """Why an approval no longer holds. The daemon's configuration has the last word, whatever the approver's was."""
    if not may_decide(config, test.approved_by):
        return f"{test.approved_by} is not among the daemon's approval.approvers."
    allowed = config.approval.write_within + rounds.time_for_others(session, test)
    if test.approved_at is None or abs(now - test.approved_at) > allowed:
        return "The approval is older than approval.write_within."
    return states.void(session, loop, test)


def decline(session: Session, now: float, number: int, reason: str) -> None:
    """End an approved test of which the agent has made no move."""
    if (test := session.get_one(Experiment, number)).state == "approved":
        states.move(session, now, AGENT, test, "superseded", reason)


def note_wait(session: Session, number: int, what: str) -> None:
    if (test := session.get_one(Experiment, number)).state == "approved":
        test.note = waiting_note(what)


def waiting_note(what: str) -> str:
    return f"{WAITS} {what.rstrip('.')}."


def begin(session: Session, now: float, config: Config, loop: LiveLoop, number: int, origin: float) -> bool:
    """Check everything once more and store the intent. `origin` is the setpoint to come back to."""
    states.expire(session, now)
    test = session.get_one(Experiment, number)
    if test.state != "approved":
        return False
    if reason := lapsed(session, now, config, loop, test):
        decline(session, now, number, reason)
        return False
    if test.terms["write"] != "none" and rounds.waits_for(session, now, config, loop):
        return False
    batch = newest(session, Batch, loop.name)
    test.started_at, test.first_batch_id, test.displaced = now, batch.id if batch else None, True
    test.origin = test.moved_from = test.moved_to = origin
    states.move(session, now, AGENT, test, "running", f"Started from the setpoint {origin:g}.")
    return True


def note_move(session: Session, number: int, moved_from: float, moved_to: float) -> None:
    """Store which values of the setpoint tag are the test's own, before it may hold a new one."""
    if (test := session.get_one(Experiment, number)).state == "running":
        test.moved_from, test.moved_to = moved_from, moved_to


def finish(
    session: Session, now: float, number: int, reason: str | None, outcome: Outcome, strain: Strain | None = None
) -> None:
    """The agent has no more to do with the setpoint. `reason` is why the test was aborted, if it was."""
    test = session.get_one(Experiment, number)
    if not test.displaced:
        return
    test.displaced = False
    end_alarms(session, now, test.loop, "displaced")
    if test.state == "running":
        _end(session, now, test, reason, outcome.message, strain)
    else:
        test.note = f"{test.stop_reason} {outcome.message}"
        states.note_down(session, now, AGENT, "settled", test, outcome.message)
    if outcome.alarm:
        raise_alarm(session, now, test.loop, "setpoint", f"Test {test.id} has ended. {outcome.message}")


def note_displacement(
    session: Session, now: float, number: int, reason: str | None, problem: str, strain: Strain | None = None
) -> bool:
    """End a test whose setpoint is not back, and call a person. Returns whether one has answered."""
    test = session.get_one(Experiment, number)
    if test.state == "running":
        _end(session, now, test, reason or "Its end went wrong.", problem, strain)
    raise_alarm(session, now, test.loop, "displaced", f"Test {test.id} was aborted. {test.stop_reason} {problem}")
    alarm = find_alarm(session, test.loop, "displaced")
    return alarm is not None and alarm.acknowledged


def _end(
    session: Session, now: float, test: Experiment, reason: str | None, message: str, strain: Strain | None
) -> None:
    """Closing the batch brings the verdict at once."""
    if batch := newest(session, Batch, test.loop):
        test.last_batch_id = batch.id
        if batch.closed_at is None:
            batch.closed_at, batch.close_reason = now, "test_ended"
    test.stop_reason, test.strain = reason, as_stored(asdict(strain)) if strain else None
    note = f"{reason or 'All moves were made.'} {message}"
    states.move(session, now, AGENT, test, "aborted" if reason else "done", note)
    if reason:
        rounds.call_off_rest(session, now, AGENT, test)


def abandon(session: Session, now: float, test: Experiment, reason: str) -> None:
    """End a test whose tags, or whose record, can no longer be trusted.

    The program is trusted to zero a bias, unless the agent has already failed to see that it did.
    """
    if test.terms["write"] == "bias" and test.state == "running":
        outcome = Outcome("The program zeroes the bias, now that the heartbeat has stopped.")
    else:
        outcome = Outcome(f"{reason} Check the setpoint; before the test it was {test.origin:g}.", alarm=True)
    finish(session, now, test.id, test.stop_reason or INTERRUPTED, outcome)


def take_over_tests(session: Session, now: float, loops: Mapping[str, LiveLoop]) -> None:
    """End what an edit to the configuration has made void. The daemon puts back the setpoints of the rest."""
    states.expire(session, now)
    for test in states.displaced_tests(session):
        loop = loops.get(test.loop)
        if loop is None:
            abandon(session, now, test, "The loop is no longer in the configuration.")
        elif states.terms_of(loop).get("write") != test.terms["write"]:
            abandon(session, now, test, "test.write has been edited.")
        elif _WRITTEN_THROUGH.intersection(loop.edits_since(test.design.batch.tuning).keys):
            abandon(session, now, test, "The loop's PLC or tags have been edited.")
    for test in states.tests_in(session, *states.WAITING):
        if reason := states.void(session, loops.get(test.loop), test):
            states.move(session, now, CONFIGURATION, test, "superseded", reason)


def end_tests(session: Session, now: float, name: str, reason: str) -> None:
    for test in states.displaced_tests(session):
        if test.loop == name:
            abandon(session, now, test, reason)
    for test in states.tests_in(session, *states.WAITING, loops=[name]):
        states.move(session, now, CONFIGURATION, test, "superseded", reason)


def void_after_restore(session: Session, now: float, sign: str) -> None:
    for test in states.tests_in(session, "approved"):
        states.move(session, now, AGENT, test, "superseded", f"{sign} An approval does not outlast that.")
        if test.terms["write"] == "setpoint":
            doubt = f"Test {test.id} may have begun after the copy was made, and left the setpoint offset"
            raise_alarm(session, now, test.loop, "setpoint", f"{sign} {doubt} by up to {test.step:g}. Check it.")
    for test in states.displaced_tests(session):  # last, since that calls off the rest of its round
        abandon(session, now, test, sign)
