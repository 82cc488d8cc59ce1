"""Stored tests as the JSON that commands print, and what `status` says of them."""

from collections.abc import Iterator, Sequence
from typing import Any, get_args

from sqlalchemy import Row, case, select
from sqlalchemy.orm import Session

from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.lifecycle.experiments.runs import FIRST_MOVE, WAITS, waiting_note
from vrft_agent.agent.lifecycle.experiments.states import WAITING, state_at
from vrft_agent.agent.views.listings import timestamp
from vrft_agent.agent.views.selection import Selection
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Experiment, ExperimentState
from vrft_agent.tuning.terms.wording import duration_text


def list_tests(database: Database, now: float, selection: Selection) -> Iterator[list[Json]]:
    def records(_: Session, rows: Sequence[Row[Any]]) -> list[Json]:
        return [test_json(now, test) for (test,) in rows]

    selection.check_states(get_args(ExperimentState))
    state = case((Experiment.state.in_(WAITING) & (Experiment.expires_at <= now), "expired"), else_=Experiment.state)
    query = selection.narrow(select(Experiment), selection.of_loops(Experiment.loop), Experiment.created_at, state)
    return selection.stream(database, query, Experiment.id, records)


def test_json(now: float, test: Experiment) -> Json:
    return {
        "id": test.id,
        "loop": test.loop,
        "state": state_at(now, test),
        "round": test.round,
        "write": test.terms["write"],
        "step": test.step,
        "duration": test.duration,
        "origin": test.origin,
        "note": test.note,
        "created_at": timestamp(test.created_at),
        "expires_at": timestamp(test.expires_at),
        "approved_by": test.approved_by,
        "approved_at": timestamp(test.approved_at) if test.approved_at else None,
        "started_at": timestamp(test.started_at) if test.started_at else None,
        "room_used": {name: use["peak"] for name, use in test.strain["uses"].items()} if test.strain else None,
    }


def status_of_test(now: float, test: Experiment | None, row: Json) -> Json:
    """What a loop's newest test changes in its `row` of the status. One that is only pending pushes nothing aside."""
    if test is None:
        return {}
    state, waiting = state_at(now, test), _waiting_for(now, test)
    changes: Json = {"test": {"id": test.id, "state": state, "note": test.note}}
    if waiting is None or (state == "pending" and (row["needs"] or row["problem"])):
        return changes
    changes["waiting_for"] = waiting
    if test.displaced and row["problem"]:
        check = f"Test {test.id} was cut off; check that the setpoint is back at {test.origin:g}. {row['problem']}"
        changes |= {"waiting_for": check} | ({} if row["alarm"] else {"needs": "check", "next_action": check})
    elif not row["alarm"]:
        by_hand = test.terms["write"] == "none"
        needs = "decision" if state == "pending" else "keying" if by_hand else None
        changes |= {"needs": needs, "next_action": f"It waits for {waiting[0].lower()}{waiting[1:]}"}
    return changes


def _waiting_for(now: float, test: Experiment) -> str | None:
    state, by_hand = state_at(now, test), test.terms["write"] == "none"
    if test.displaced and (test.stop_reason or state != "running"):
        return f"The setpoint to be put back to {test.origin:g} after test {test.id}. {test.stop_reason}"
    if state == "pending":
        return f"A decision on test {test.id}: `vrft-agent show-test {test.id}`."
    if state == "approved" and by_hand and test.note.startswith(WAITS) and test.note != waiting_note(FIRST_MOVE):
        return f"Test {test.id} to be safe to start; make no move yet. {test.note}"
    if state in ("approved", "running") and by_hand:
        return f"You to make the moves of test {test.id}: `vrft-agent show-test {test.id}`."
    if state == "approved":
        return f"Test {test.id} to start. {test.note}"
    if state == "running":
        left = duration_text(max(test.duration - (now - (test.started_at or now)), 0.0))
        return f"Test {test.id} to end, in {left}. `vrft-agent stop-test {test.loop}` stops it."
    return None
