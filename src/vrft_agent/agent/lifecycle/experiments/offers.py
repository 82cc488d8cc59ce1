"""What a new verdict does to a loop's tests."""

from sqlalchemy import func, select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.lifecycle.audit import AGENT
from vrft_agent.agent.lifecycle.experiments.states import WAITING, expire, move, note_down, terms_of
from vrft_agent.agent.lifecycle.experiments.strain import caution_for
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.storage.models import Design, Experiment, Proposal
from vrft_agent.storage.queries import UNDER_WATCH, last_partner_change, newest
from vrft_agent.tuning.health.figures import CONTRADICTIONS
from vrft_agent.tuning.terms.experiment import MAX_ROUNDS
from vrft_agent.tuning.terms.wording import duration_text

# Plans on overlapping data scatter. One that someone may be reading gives way only if the step or the duration is off
# by this factor.
ANOTHER_PLAN = 2.0
# Where a test can upset others, it gives way once its step is this many times what is now planned.
BOLDER = 1.5


def test_unfinished(session: Session, design: Design) -> bool:
    """Whether the design lacks some of a test's rows, so that a better one is about to come."""
    unseen = (Experiment.state == "running") | (Experiment.last_batch_id > design.batch_id)
    return newest(session, Experiment, design.loop, unseen) is not None


def consider_test(session: Session, now: float, config: Config, loop: LiveLoop, design: Design) -> None:
    """Offer the design's test, withdraw one that it makes needless, or leave things as they are."""
    if loop.config.test is None or test_unfinished(session, design):
        return
    expire(session, now)
    plan = design.verdict.get("test")
    standing = newest(session, Experiment, loop.name, Experiment.state.in_(WAITING))
    if standing and plan is None and (design.outcome != "refuse" or design.reason in CONTRADICTIONS):
        move(session, now, AGENT, standing, "superseded", f"Newer data call for no test. {design.message}")
    if plan is None or newest(session, Proposal, loop.name, UNDER_WATCH):
        return
    if standing and (
        standing.state == "approved" or not (_differs(standing, plan) or _too_bold(session, loop, standing, plan))
    ):
        return
    if standing:
        move(session, now, AGENT, standing, "superseded", "Newer data call for a materially different test.")
    lately = Experiment.changed_at > now - config.approval.expires_after
    rounds = _rounds_done(session, design)
    if rounds >= MAX_ROUNDS or newest(session, Experiment, loop.name, Experiment.state == "rejected", lately):
        return
    test = Experiment(
        loop=loop.name,
        design=design,
        round=rounds + 1,
        step=_step(plan),
        duration=plan["duration"],
        terms=terms_of(loop),
        state="pending",
        note=plan["purpose"],
        created_at=now,
        changed_at=now,
        expires_at=now + config.approval.expires_after,
    )
    session.add(test)
    session.flush()
    size = f"{len(plan['moves'])} moves of up to {test.step:g} in {duration_text(test.duration)}"
    note_down(session, now, AGENT, "planned", test, f"Round {test.round}, {size}. {test.note}")


def _step(plan: Json) -> float:
    return float(max(abs(each["offset"]) for each in plan["moves"]))


def _differs(test: Experiment, plan: Json) -> bool:
    ratios = (_step(plan) / test.step, plan["duration"] / test.duration)
    return any(max(ratio, 1 / ratio) > ANOTHER_PLAN for ratio in ratios)


def _too_bold(session: Session, loop: LiveLoop, test: Experiment, plan: Json) -> bool:
    """It may have been planned before a partner was found."""
    return test.step > BOLDER * _step(plan) and caution_for(session, loop) is not None


def _rounds_done(session: Session, design: Design) -> int:
    """Under the loop's present gains, and its partners'."""
    query = select(func.count()).where(
        Experiment.loop == design.loop,
        Experiment.state == "done",
        Experiment.started_at >= design.batch.tuning.since,
        Experiment.first_batch_id > last_partner_change(session, design.loop),
    )
    return session.scalar(query) or 0
