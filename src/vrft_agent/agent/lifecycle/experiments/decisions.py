"""What a person can decide about a test. `check_approval` is asked before the prompt, and again under the lock."""

from collections.abc import Sequence

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.decisions import DecisionError, require_authority
from vrft_agent.agent.lifecycle.experiments.rounds import call_off_rest, waits_for
from vrft_agent.agent.lifecycle.experiments.states import OPEN, WAITING, move, note_down, state_at, void
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.storage.models import Experiment, ExperimentState
from vrft_agent.storage.queries import newest


def check_approval(session: Session, now: float, config: Config, account: str, test: Experiment) -> LiveLoop:
    require_authority(config, account)
    _require_state(now, test, "approved", "pending")
    loop = live_loop(config, test.loop)
    if (reason := void(session, loop, test)) or loop is None:
        raise DecisionError(
            f"Test {test.id} cannot be approved. {reason} The daemon plans afresh from new data; "
            "run `vrft-agent reload` if the configuration was edited."
        )
    # The agent waits its turn, but it cannot make a person wait.
    if test.terms["write"] == "none" and (other := waits_for(session, now, config, loop)):
        raise DecisionError(f"Test {test.id} cannot be approved yet; it has to wait for {other}.")
    return loop


def approve(
    session: Session,
    now: float,
    config: Config,
    account: str,
    test: Experiment,
    origin: float | None,
    together: Sequence[Experiment] = (),
) -> None:
    """With the tests that go `together` with it, or not at all. Each may wait for as long as the others take.

    `origin` is the setpoint that a person's moves start from. The agent reads its own when it starts.
    """
    tests = [test, *together]
    for each in tests:
        check_approval(session, now, config, account, each)
    how = {"none": "to be made by hand", "bias": "through the bias tag", "setpoint": "through the setpoint tag"}
    for each in tests:
        others = sum(other.duration for other in tests if other is not each)
        each.approved_by, each.approved_at, each.origin = account, now, origin
        each.expires_at = min(each.expires_at, now + config.approval.write_within + others)
        note = f"Approved moves of up to {each.step:g}, {how[each.terms['write']]}."
        move(session, now, account, each, "approved", note)


def reject(session: Session, now: float, config: Config, account: str, test: Experiment, reason: str) -> None:
    require_authority(config, account)
    _require_state(now, test, "rejected", *WAITING)
    move(session, now, account, test, "rejected", reason)


def stop(session: Session, now: float, account: str, name: str) -> Experiment:
    """Anyone who can reach the database may stop a test."""
    test = newest(session, Experiment, name, Experiment.state.in_(OPEN))
    if test is None or state_at(now, test) not in ("approved", "running"):
        pending = f" `vrft-agent reject-test {test.id}` turns down the one that is pending." if test else ""
        raise DecisionError(f"No test of {name} is approved or running, so there is nothing to stop.{pending}")
    if test.state == "approved":
        move(session, now, account, test, "aborted", f"{account} stopped it before it began.")
    else:
        test.stop_reason = test.stop_reason or f"{account} stopped it."
        note_down(session, now, account, "stop_requested", test, test.stop_reason)
    call_off_rest(session, now, account, test)
    return test


def _require_state(now: float, test: Experiment, verb: str, *states: ExperimentState) -> None:
    state = state_at(now, test)
    if state not in states:
        why = f" {test.note}" if state == test.state != "pending" else ""
        why = f" `vrft-agent stop-test {test.loop}` stops it." if state == "running" else why
        raise DecisionError(f"Test {test.id} is {state}, so it cannot be {verb} now.{why}")
