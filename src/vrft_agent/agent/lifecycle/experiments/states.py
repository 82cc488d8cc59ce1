"""The one way in which a test changes state, and the questions that are asked about tests."""

from collections.abc import Sequence

from pydantic import TypeAdapter
from sqlalchemy import bindparam, select
from sqlalchemy.orm import Session

from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.lifecycle.audit import AGENT, record
from vrft_agent.agent.lifecycle.validity import outdated
from vrft_agent.agent.loops.live import LiveLoop, as_stored
from vrft_agent.storage.models import Experiment, ExperimentState
from vrft_agent.tuning.terms.experiment import Plan

WAITING: tuple[ExperimentState, ...] = ("pending", "approved")
OPEN: tuple[ExperimentState, ...] = (*WAITING, "running")

_SUCCESSORS: dict[ExperimentState, tuple[ExperimentState, ...]] = {
    "pending": ("approved", "rejected", "superseded", "expired"),
    "approved": ("running", "aborted", "rejected", "superseded", "expired"),
    "running": ("done", "aborted"),
}

_TESTS_IN = select(Experiment).where(Experiment.state.in_(bindparam("states"))).order_by(Experiment.id)
_DISPLACED = select(Experiment).where(Experiment.displaced).order_by(Experiment.id)
_OVERDUE = select(Experiment).where(Experiment.state.in_(WAITING), Experiment.expires_at <= bindparam("now"))


def move(session: Session, now: float, actor: str, test: Experiment, state: ExperimentState, note: str) -> None:
    if state not in _SUCCESSORS.get(test.state, ()):
        raise ValueError(f"test {test.id} cannot go from {test.state} to {state}")
    test.state, test.note, test.changed_at = state, note, now
    note_down(session, now, actor, state, test, note)
    session.flush()


def note_down(session: Session, now: float, actor: str, action: str, test: Experiment, message: str) -> None:
    record(session, now, actor, f"test_{action}", test.loop, f"Test {test.id}: {message}")


def call_off(session: Session, now: float, actor: str, test: Experiment, reason: str) -> None:
    """End a test that waits. One that runs is ended by the daemon, which first puts the setpoint back."""
    if test.state in WAITING:
        move(session, now, actor, test, "superseded", reason)
    elif test.state == "running" and test.stop_reason is None:
        test.stop_reason = reason


def tests_in(session: Session, *states: ExperimentState, loops: Sequence[str] | None = None) -> Sequence[Experiment]:
    query = _TESTS_IN if loops is None else _TESTS_IN.where(Experiment.loop.in_(loops))
    return session.scalars(query, {"states": states}).all()


def displaced_tests(session: Session) -> Sequence[Experiment]:
    """Those that run, and those that have ended without the setpoint known to be back."""
    return session.scalars(_DISPLACED).all()


def state_at(now: float, test: Experiment) -> ExperimentState:
    """The state, counting an expiry that no daemon has been there to record."""
    return "expired" if test.state in WAITING and test.expires_at <= now else test.state


def expire(session: Session, now: float) -> None:
    for test in session.scalars(_OVERDUE, {"now": now}).all():
        note = "Nobody decided in time." if test.state == "pending" else f"It did not start in time. {test.note}"
        move(session, now, AGENT, test, "expired", note)


def terms_of(loop: LiveLoop) -> Json:
    """What an approval rests on, beside the design's own wiring and settings."""
    table = loop.config.test.model_dump() if loop.config.test else {}
    if not table.get("guards"):  # as earlier releases stored it
        table.pop("guards", None)
    return as_stored(table | {"partners": loop.partners, "led": loop.led})


def void(session: Session, loop: LiveLoop | None, test: Experiment) -> str | None:
    """Why a test no longer speaks for the loop, if it does not."""
    if loop and terms_of(loop) != test.terms:
        return "The loop's test, group or cascade has been edited since the plan."
    return outdated(session, loop, test.design)


def plan_of(test: Experiment) -> Plan:
    return TypeAdapter(Plan).validate_python(test.design.verdict["test"])
