"""One round of tests in loops that interact: one approval may cover them, and they run in turn."""

from sqlalchemy import ColumnElement, func, select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.experiments import states
from vrft_agent.agent.lifecycle.partners import partners_now
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.storage.models import Experiment


def pending_with(session: Session, now: float, config: Config, loop: LiveLoop, test: Experiment) -> list[Experiment]:
    """The test, and those of its partners that one approval can cover with it, inner loops first.

    The agent cannot make a person wait, so a test by hand goes with no other.
    """
    names = list(partners_now(session, loop)) if test.terms["write"] != "none" else []
    others = [
        other
        for other in states.tests_in(session, "pending", loops=names)
        if other.expires_at > now
        and other.terms["write"] != "none"
        and not states.void(session, live_loop(config, other.loop), other)
    ]
    return sorted([test, *others], key=lambda each: (len(config.inner_loops(each.loop)), each.id))


def _approved_with(test: Experiment) -> ColumnElement[bool]:
    """One approval gives its tests one time."""
    return (Experiment.approved_at == test.approved_at) & (Experiment.id != test.id)


def time_for_others(session: Session, test: Experiment) -> float:
    """The seconds that the other tests of its approval take, for which it may have to wait."""
    return session.scalar(select(func.sum(Experiment.duration)).where(_approved_with(test))) or 0.0


def call_off_rest(session: Session, now: float, actor: str, test: Experiment) -> None:
    """Whatever ended this test may have upset the plant that the others were approved for."""
    others = _approved_with(test) | Experiment.loop.in_([*test.terms["partners"], *(test.strain or {}).get("uses", ())])
    for other in session.scalars(select(Experiment).where(Experiment.state.in_(("approved", "running")), others)).all():
        states.call_off(session, now, actor, other, f"Test {test.id} on {test.loop}, of the same round, was aborted.")


def round_goes_on(session: Session, loop: LiveLoop) -> bool:
    """Whether a partner's test is approved or runs. Its data will change the design, and new gains would void it."""
    return bool(states.tests_in(session, "approved", "running", loops=list(partners_now(session, loop))))
