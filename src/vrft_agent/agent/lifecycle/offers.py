"""What a new verdict does to a loop's proposals."""

from collections.abc import Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.lifecycle.audit import AGENT, move, record
from vrft_agent.agent.lifecycle.experiments.offers import consider_test, test_unfinished
from vrft_agent.agent.lifecycle.experiments.rounds import round_goes_on
from vrft_agent.agent.lifecycle.gain_comparison import ANOTHER_OFFER, differ_materially
from vrft_agent.agent.lifecycle.redesign import close
from vrft_agent.agent.lifecycle.sets import is_going_in
from vrft_agent.agent.lifecycle.validity import expire, outdated, settings_edited
from vrft_agent.agent.loops.live import LiveLoop, describe, live_loop
from vrft_agent.agent.loops.used_loads import keep_loads
from vrft_agent.storage.models import OPEN_STATES, Design, Proposal, Tuning
from vrft_agent.storage.queries import UNDER_WATCH, newest, unfinished_writes
from vrft_agent.tuning.health.figures import CONTRADICTIONS, NOTABLE
from vrft_agent.tuning.terms.wording import listed_text


def consider(session: Session, now: float, config: Config, design: Design, others: Sequence[Design] = ()) -> bool:
    """Make a proposal of a stored design, withdraw one that it contradicts, or leave things as they are.

    `others` are the designs that it goes together with. Returns whether it made any proposal.
    """
    expire(session, now)
    loop = live_loop(config, design.loop)
    if loop is None or outdated(session, loop, design) or loop.name in unfinished_writes(session):
        return False
    consider_test(session, now, config, loop, design)
    standing = _standing(session, loop.name)
    if standing and standing.state == "approved" and not loop.has_gain_tags:
        return False  # the new gains may be in already, unreported, and would make the data look wrong
    if standing and standing.state == "approved" and standing.set_id and _may_be_going_in(session, standing):
        return False
    asked_for = bool(standing and standing.design.asked_by)
    if standing and ((design.outcome == "keep" and not asked_for) or design.reason in CONTRADICTIONS):
        move(session, now, AGENT, standing, "superseded", f"Newer data speak against it. {design.message}")
    if design.outcome != "propose":
        return False
    by_loop = {each.loop: each for each in (design, *others)}
    order = design.verdict.get("write_order") or [design.loop]
    loops = {name: each for name in order if name in by_loop and (each := live_loop(config, name))}
    if len(loops) < len(order) or not all(_is_free(session, loops[name], by_loop[name]) for name in order):
        return False
    return _put_forward(session, now, config, [(loops[name], by_loop[name]) for name in order], standing)


def may_join(session: Session, now: float, config: Config, partner: LiveLoop, designed: LiveLoop) -> bool:
    """Whether the partner could get new gains along with the loop that is being designed."""
    standing, tuning = _standing(session, partner.name), newest(session, Tuning, partner.name)
    if standing and any(member.loop == designed.name for member in standing.members):
        return True
    if partner.config.monitor_only or tuning is None or _is_taken(session, partner):
        return False
    return _persons_choice(session, partner, tuning.id, now - config.approval.expires_after) is None


def _standing(session: Session, name: str) -> Proposal | None:
    return newest(session, Proposal, name, Proposal.state.in_(OPEN_STATES))


def _may_be_going_in(session: Session, proposal: Proposal) -> bool:
    """Data from half a set say nothing of the whole. Nothing shows what a person has keyed in without gain tags."""
    unseen = any(not member.previous.gains for member in proposal.members)
    return unseen or is_going_in(session, proposal)


def _is_taken(session: Session, loop: LiveLoop) -> bool:
    """Whether other gains are on trial in the loop, approved for it, or asked for by a person."""
    standing = _standing(session, loop.name)
    spoken_for = standing and (standing.state == "approved" or standing.design.asked_by)
    watched = newest(session, Proposal, loop.name, UNDER_WATCH)
    return bool(spoken_for or watched or loop.name in unfinished_writes(session))


def _is_free(session: Session, loop: LiveLoop, design: Design) -> bool:
    data_to_come = test_unfinished(session, design) or round_goes_on(session, loop)
    return not (_is_taken(session, loop) or outdated(session, loop, design) or data_to_come)


def _put_forward(
    session: Session, now: float, config: Config, offers: Sequence[tuple[LiveLoop, Design]], standing: Proposal | None
) -> bool:
    """The `offers` are in their order. `standing` is the pending proposal of the loop whose batch led to them."""
    note, lately = "Newer data call for materially different gains.", now - config.approval.expires_after
    if standing and _much_the_same(standing, [design for _, design in offers]):
        return False
    if standing and len(offers) == 1:
        move(session, now, AGENT, standing, "superseded", note)
    if any(_turned_down(session, *each, lately) or _chosen_by_a_person(session, *each, lately) for each in offers):
        return False
    for loop, design in offers:
        if replaced := _standing(session, loop.name):
            move(session, now, AGENT, replaced, "superseded", note)
        close(design.batch, now, "requested")
    proposals = [offer(session, now, config, AGENT, loop, design) for loop, design in offers]
    for proposal in proposals if len(proposals) > 1 else ():
        proposal.set_id = proposals[0].id
    return True


def _much_the_same(standing: Proposal, designs: Sequence[Design]) -> bool:
    """Gains that were offered as a set stay on offer while any part of it would do. The reverse does not hold."""
    offered = {member.loop: member.controller for member in standing.members}
    return all(
        design.loop in offered and not differ_materially(offered[design.loop], design.verdict["controller"])
        for design in designs
    )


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
    together = f" Together with {listed_text(others)}." if (others := design.verdict.get("together")) else ""
    record(session, now, actor, "proposed", proposal, f"From {old} to {new}.{asked}{together}")
    return proposal


def _chosen_by_a_person(session: Session, loop: LiveLoop, design: Design, lately: float) -> bool:
    """Gains that somebody asked for after `lately` are not argued with, unless they are unsafe or the limits move."""
    chosen = _persons_choice(session, loop, design.batch.tuning_id, lately)
    return chosen is not None and design.reason != "improves_robustness"


def _persons_choice(session: Session, loop: LiveLoop, tuning_id: int, lately: float) -> Proposal | None:
    last = newest(session, Proposal, loop.name, Proposal.applied_id == tuning_id)
    if last is None or not last.design.asked_by or last.changed_at <= lately or settings_edited(loop, last.design):
        return None
    return last


def _turned_down(session: Session, loop: LiveLoop, design: Design, lately: float) -> bool:
    """Whether a person or the plant has said no to much the same gains, and nothing has changed since.

    A no given after `lately` stands whatever the evidence. A person's no ends once they have edited the limits.
    Gains that went back only because the rest of their set did not follow were never on trial.
    """
    query = select(Proposal).where(Proposal.loop == design.loop, Proposal.state.in_(("rejected", "rolled_back")))
    return any(
        refused.changed_at > lately or not _new_evidence(session, refused, design)
        for refused in session.scalars(query).all()
        if not differ_materially(_as_tried(refused), design.verdict["controller"], ANOTHER_OFFER)
        and not (refused.state == "rejected" and settings_edited(loop, refused.design))
        and not (refused.state == "rolled_back" and _never_whole(refused))
    )


def _never_whole(proposal: Proposal) -> bool:
    return any(member.applied_id is None for member in proposal.members if member is not proposal)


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
