"""What a new verdict does to a loop's proposals."""

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.lifecycle.audit import AGENT, move, record
from vrft_agent.agent.lifecycle.experiments.offers import consider_test, test_unfinished
from vrft_agent.agent.lifecycle.experiments.rounds import round_goes_on
from vrft_agent.agent.lifecycle.gain_comparison import ANOTHER_OFFER, differ_materially
from vrft_agent.agent.lifecycle.validity import expire, outdated, settings_edited
from vrft_agent.agent.loops.live import LiveLoop, describe, live_loop
from vrft_agent.agent.loops.used_loads import keep_loads
from vrft_agent.storage.models import OPEN_STATES, Design, Proposal
from vrft_agent.storage.queries import UNDER_WATCH, newest, unfinished_writes
from vrft_agent.tuning.health.figures import CONTRADICTIONS, NOTABLE


def consider(session: Session, now: float, config: Config, design: Design) -> None:
    """Make a proposal of a stored design, withdraw one that it contradicts, or leave things as they are."""
    expire(session, now)
    loop = live_loop(config, design.loop)
    if loop is None or outdated(session, loop, design) or loop.name in unfinished_writes(session):
        return
    consider_test(session, now, config, loop, design)
    standing = newest(session, Proposal, loop.name, Proposal.state.in_(OPEN_STATES))
    if standing and standing.state == "approved" and not loop.has_gain_tags:
        return  # the new gains may be in already, unreported, and would make the data look wrong
    asked_for = bool(standing and standing.design.asked_by)
    if standing and ((design.outcome == "keep" and not asked_for) or design.reason in CONTRADICTIONS):
        move(session, now, AGENT, standing, "superseded", f"Newer data speak against it. {design.message}")
    if (
        design.outcome != "propose"
        or asked_for
        or newest(session, Proposal, loop.name, UNDER_WATCH)
        or test_unfinished(session, design)
        or round_goes_on(session, loop)
    ):
        return

    controller = design.verdict["controller"]
    if standing and (standing.state == "approved" or not differ_materially(standing.controller, controller)):
        return
    if standing:
        move(session, now, AGENT, standing, "superseded", "Newer data call for materially different gains.")
    lately = now - config.approval.expires_after
    if not (
        _turned_down(session, loop, design, controller, lately) or _chosen_by_a_person(session, loop, design, lately)
    ):
        offer(session, now, config, AGENT, loop, design)


def offer(session: Session, now: float, config: Config, actor: str, loop: LiveLoop, design: Design) -> Proposal:
    controller = design.verdict["controller"]
    proposal = Proposal(
        loop=loop.name,
        design=design,
        previous=design.batch.tuning,
        controller=controller,
        state="pending",
        note=design.message,
        created_at=now,
        changed_at=now,
        expires_at=now + config.approval.expires_after,
    )
    session.add(proposal)
    session.flush()
    keep_loads(session, config, proposal)
    old, new = (describe(loop.config, gains) for gains in (proposal.previous.controller, controller))
    asked = f" {design.message}" if design.asked_by else ""
    record(session, now, actor, "proposed", proposal, f"From {old} to {new}.{asked}")
    return proposal


def _chosen_by_a_person(session: Session, loop: LiveLoop, design: Design, lately: float) -> bool:
    """Gains that somebody asked for after `lately` are not argued with, unless they are unsafe or the limits move."""
    last = newest(session, Proposal, loop.name, Proposal.applied_id == design.batch.tuning_id)
    if last is None or not last.design.asked_by or last.changed_at <= lately:
        return False
    return design.reason != "improves_robustness" and not settings_edited(loop, last.design)


def _turned_down(session: Session, loop: LiveLoop, design: Design, controller: Json, lately: float) -> bool:
    """Whether a person or the plant has said no to much the same gains, and nothing has changed since.

    A no given after `lately` stands whatever the evidence. A person's no ends once they have edited the limits.
    """
    query = select(Proposal).where(Proposal.loop == design.loop, Proposal.state.in_(("rejected", "rolled_back")))
    return any(
        refused.changed_at > lately or not _new_evidence(session, refused, design)
        for refused in session.scalars(query).all()
        if not differ_materially(_as_tried(refused), controller, ANOTHER_OFFER)
        and not (refused.state == "rejected" and settings_edited(loop, refused.design))
    )


def _as_tried(refused: Proposal) -> Json:
    """A person may have keyed in other gains, whose failure says nothing against those proposed."""
    return (refused.applied.controller if refused.applied else None) or refused.controller


def _new_evidence(session: Session, refused: Proposal, design: Design) -> bool:
    """Gains that were rolled back did harm on this plant, so a stronger case for them does not bring them back."""
    if newest(session, Design, design.loop, Design.id > refused.design_id, Design.reason == "plant_changed"):
        return True
    if refused.state == "rolled_back":
        return False
    then, now = refused.previous.controller, design.batch.tuning.controller
    if then and now and differ_materially(then, now):
        return True
    if design.reason == "improves_robustness" != refused.design.reason:
        return True
    old, new = (_improvement(each) for each in (refused.design, design))
    return bool(old and new and new["low"] > max(old["high"], old["value"] + NOTABLE))


def _improvement(design: Design) -> Json | None:
    interval: Json | None = (design.verdict.get("prediction") or {}).get("improvement")
    return interval
