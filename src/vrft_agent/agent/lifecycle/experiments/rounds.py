"""One round of tests in loops that interact: one approval may cover them, and they run in turn."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.experiments import states
from vrft_agent.agent.lifecycle.partners import found_partners, partners_now
from vrft_agent.agent.lifecycle.turns import held_up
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


def waits_for(session: Session, now: float, config: Config, loop: LiveLoop) -> str | None:
    """What the loop's test has to wait for: its turn, and the end of any test that it would upset or be upset by."""
    if other := held_up(session, now, config, loop, testing=True):
        return other
    for test in states.displaced_tests(session):
        tested = live_loop(config, test.loop)
        upsets = test.loop in _guarded(session, loop) or (tested and loop.name in _guarded(session, tested))
        if upsets or any(each.loop == loop.name and each.state == "approved" for each in _approved_with(session, test)):
            return f"the end of test {test.id} on {test.loop}"
    return None


def _guarded(session: Session, loop: LiveLoop) -> set[str]:
    return {*partners_now(session, loop), *(loop.config.test.guards if loop.config.test else ())}


def _circle(session: Session, test: Experiment) -> set[str]:
    return {test.loop, *test.terms["partners"], *found_partners(session, test.loop)}


def _approved_with(session: Session, test: Experiment) -> list[Experiment]:
    """One approval gives its tests one time. Two of them may be joined only through the one that was named."""
    query = select(Experiment).where(Experiment.approved_at == test.approved_at, Experiment.id != test.id)
    circles = {other: _circle(session, other) for other in session.scalars(query).all()}
    own = _circle(session, test)
    reach = own.union(*(circle for circle in circles.values() if circle & own))
    return [other for other, circle in circles.items() if circle & reach]


def time_for_others(session: Session, test: Experiment) -> float:
    """The seconds that the other tests of its approval take, for which it may have to wait."""
    return sum(other.duration for other in _approved_with(session, test)) if test.approved_at else 0.0


def call_off_rest(session: Session, now: float, actor: str, test: Experiment) -> None:
    """Whatever ended this test may have upset the plant that the others were approved for."""
    partners = states.tests_in(session, "approved", "running", loops=list(_circle(session, test) - {test.loop}))
    for other in dict.fromkeys([*_approved_with(session, test), *partners]):
        states.call_off(session, now, actor, other, f"Test {test.id} on {test.loop}, of the same round, was aborted.")


def round_goes_on(session: Session, loop: LiveLoop) -> bool:
    """Whether a partner's test is approved or runs. Its data will change the design, and new gains would void it."""
    return bool(states.tests_in(session, "approved", "running", loops=list(partners_now(session, loop))))
