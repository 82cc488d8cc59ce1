"""Finds a stored design, and gathers what a summary or a report shows about it."""

from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from pydantic import TypeAdapter
from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.codec import verdict_from_json
from vrft_agent.agent.lifecycle.validity import state_at
from vrft_agent.agent.loops.live import describe
from vrft_agent.agent.loops.used_loads import loads_on, used_by
from vrft_agent.agent.reports.subject import Event, Subject, standard_faceplate
from vrft_agent.agent.views.listings import local_time
from vrft_agent.errors import InputError, VrftError
from vrft_agent.storage.models import OPEN_STATES, AuditEntry, Batch, Design, Proposal
from vrft_agent.storage.queries import BY_THE_AGENT, by_id, entries_of, newest
from vrft_agent.storage.summaries import health_from_json
from vrft_agent.tuning.watch.judgement import Judgement

if TYPE_CHECKING:
    from vrft_agent.tuning.terms.data import LoopData

# A report shows this many of the loop's latest audit entries.
HISTORY_LENGTH = 30


def find_design(
    session: Session, config: Config, *, proposal: int | None = None, batch: int | None = None, loop: str | None = None
) -> Design:
    """The design behind a proposal, or the one that a batch led to, or else a loop's latest."""
    if sum(choice is not None for choice in (proposal, batch, loop)) > 1:
        raise InputError("Give only one of a proposal's number, --batch and --loop.")
    if proposal is not None:
        return by_id(session, Proposal, proposal).design
    if batch is not None:
        judged = by_id(session, Batch, batch)
        design = newest(session, Design, judged.loop, Design.batch_id == judged.id, BY_THE_AGENT)
    else:
        design = newest(session, Design, config.loop_name(loop), BY_THE_AGENT)
    if design is None:
        subject = f"Loop {config.loop_name(loop)}" if batch is None else f"Batch {batch}"
        raise VrftError(f"{subject} has no verdict; one comes when a batch closes. See `vrft-agent status`.")
    return design


def proposal_of(session: Session, design: Design) -> Proposal | None:
    return newest(session, Proposal, design.loop, Proposal.design_id == design.id)


def subject_of(session: Session, now: float, config: Config, design: Design) -> Subject:
    proposal, loop = proposal_of(session, design), config.loops.get(design.loop)
    verdict = verdict_from_json(design.verdict)
    facts = (_proposal_facts(session, now, config, proposal) if proposal else []) + _design_facts(design)
    if loop and (slip := loop.form.unit_slip(verdict.running, verdict.suggested)):
        facts.append(("Notes", slip))
    entries = select(AuditEntry).where(entries_of(session, design.loop)).order_by(AuditEntry.id.desc())
    judgement, health = proposal.judgement if proposal else None, health_from_json(design.batch.health)
    earlier = (health_from_json(batch.health) for batch in design.inputs if batch is not design.batch)
    return Subject(
        loop=design.loop,
        verdict=verdict,
        faceplate=loop.form.faceplate if loop else standard_faceplate,
        facts=tuple(facts),
        health=health and health.given(verdict),
        earlier_health=tuple(filter(None, earlier)),
        judgement=TypeAdapter(Judgement).validate_python(judgement) if judgement else None,
        history=tuple(map(_event, reversed(session.scalars(entries.limit(HISTORY_LENGTH)).all()))),
    )


def design_data(session: Session, config: Config, design: Design) -> "LoopData":
    """Exactly the rows that the design saw, with the loads that it used; or none once retention has taken any."""
    from vrft_agent.agent.loops.samples import load_batches

    batches = design.inputs if _has_samples(design) else []
    return replace(load_batches(session, batches), loads=loads_on(session, config, batches, used_by(design)))


def _has_samples(design: Design) -> bool:
    return all(batch.samples for batch in design.inputs)


def _proposal_facts(session: Session, now: float, config: Config, proposal: Proposal) -> list[tuple[str, str]]:
    state = state_at(session, now, proposal)
    facts = [("Proposal", str(proposal.id)), ("State", state.replace("_", " "))]
    for place, member in enumerate(proposal.members if proposal.set_id else (), 1):
        loop = config.loops.get(member.loop)
        old, new = (describe(loop, gains) for gains in (member.previous.controller, member.controller))
        facts.append((f"Together, step {place}", f"{member.loop} (proposal {member.id}), from {old} to {new}"))
    if proposal.design.asked_by:
        facts.append(("Asked for by", proposal.design.asked_by))
    if state in OPEN_STATES:
        facts.append(("Expires", local_time(proposal.expires_at)))
    if proposal.approved_by and proposal.approved_at:
        facts.append(("Approved", f"{local_time(proposal.approved_at)} by {proposal.approved_by}"))
    if state in ("rejected", "superseded", "failed", "rolled_back"):
        facts.append(("Because", proposal.note))
    return facts


def _design_facts(design: Design) -> list[tuple[str, str]]:
    first, last, count = design.inputs[0].id, design.inputs[-1].id, len(design.inputs)
    batches = f"batch {last}" if count == 1 else f"{count} batches from {first} to {last}"
    samples = sum(batch.samples for batch in design.inputs)
    data = f"{samples} samples in {batches}" if _has_samples(design) else f"{batches}, past the retention time"
    return [("Designed", local_time(design.created_at)), ("Data", data)]


def _event(entry: AuditEntry) -> Event:
    what = entry.action.replace("_", " ")
    what = f"Proposal {entry.proposal_id}, {what}" if entry.proposal_id else what.capitalize()
    return Event(datetime.fromtimestamp(entry.time, UTC), entry.actor, f"{what}: {entry.message}")
