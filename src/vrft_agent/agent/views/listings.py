"""Stored records as the JSON that commands print. The field names are part of the product."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, get_args

from pydantic_core import from_json
from sqlalchemy import Text, case, func, or_, select, type_coerce
from sqlalchemy.orm import Session, aliased, joinedload

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.lifecycle.validity import overdue
from vrft_agent.agent.loops.live import describe
from vrft_agent.agent.views.selection import Selection
from vrft_agent.connectors.opcua.events import Quality, Row
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import (
    OPEN_STATES,
    AuditEntry,
    Batch,
    Design,
    FormerName,
    Proposal,
    ProposalState,
    Tuning,
)
from vrft_agent.storage.queries import entries_of, newest
from vrft_agent.storage.samples import extra_signals, layout_of, read_rows
from vrft_agent.tuning.terms.verdict import Outcome

# Asking for one of these is no mistake, even where it has never happened.
_USUAL_ACTIONS = {*get_args(ProposalState), "proposed", "alarm", "acknowledged", "gains_changed"} - {"pending"}


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


def local_time(moment: float | str) -> str:
    """Seconds since 1970, or a `timestamp`, on this machine's clock."""
    parsed = datetime.fromisoformat(moment) if isinstance(moment, str) else datetime.fromtimestamp(moment, UTC)
    return f"{parsed.astimezone():%Y-%m-%d %H:%M:%S}"


def list_batches(database: Database, selection: Selection) -> Iterator[list[Json]]:
    selection.check_states(("open", "queued", "measured", *get_args(Outcome)))
    unjudged = case((Batch.closed_at.is_(None), "open"), (Batch.designed, "measured"), else_="queued")
    columns = Batch.id, Batch.loop, Batch.samples, Batch.started_at, Batch.sample_time, Batch.close_reason
    documents = type_coerce(Tuning.controller, Text), func.json_remove(Batch.health, "$.trend", type_=Text)
    query = select(*columns, *documents, Design.outcome, Design.reason).select_from(Batch).join(Batch.tuning)
    other = aliased(Design)
    last = select(func.max(other.id)).where(other.batch_id == Batch.id, other.asked_by.is_(None)).correlate(Batch)
    query = query.outerjoin(Design, Design.id == last.scalar_subquery())
    state = func.coalesce(Design.outcome, unjudged)
    query = selection.narrow(query, selection.of_loops(Batch.loop), Batch.started_at, state)
    return selection.stream(database, query, Batch.id, _batch_records)


def _batch_records(_: Session, rows: Sequence[Any]) -> list[Json]:
    """There can be millions, so these come as plain columns, and their JSON goes through the faster parser."""
    return [
        {
            "id": number,
            "loop": loop,
            "samples": samples,
            "started_at": timestamp(started_at),
            "sample_time": sample_time,
            "closed": closed,
            "controller": controller and from_json(controller),
            "verdict": outcome,
            "reason": reason,
            "health": health and from_json(health),
        }
        for number, loop, samples, started_at, sample_time, closed, controller, health, outcome, reason in rows
    ]


def list_proposals(database: Database, now: float, config: Config, selection: Selection) -> Iterator[list[Json]]:
    def records(_: Session, rows: Sequence[Any]) -> list[Json]:
        return [proposal_json(config, proposal, state) for proposal, state in rows]

    selection.check_states(get_args(ProposalState))
    with database.reading() as session:
        lapsed = [proposal.id for proposal in overdue(session, now)]
    state = case((Proposal.id.in_(lapsed) & Proposal.state.in_(OPEN_STATES), "expired"), else_=Proposal.state)
    query = select(Proposal, state).options(
        joinedload(Proposal.previous), joinedload(Proposal.design).defer(Design.settings)
    )
    query = selection.narrow(query, selection.of_loops(Proposal.loop), Proposal.created_at, state)
    return selection.stream(database, query, Proposal.id, records)


def proposal_json(config: Config, proposal: Proposal, state: ProposalState) -> Json:
    loop = config.loops.get(proposal.loop)
    return {
        "id": proposal.id,
        "loop": proposal.loop,
        "state": state,
        "controller": proposal.controller,
        "running": proposal.previous.controller,
        "gains": describe(loop, proposal.controller),
        "note": proposal.note,
        "created_at": timestamp(proposal.created_at),
        "expires_at": timestamp(proposal.expires_at),
        "asked_by": proposal.design.asked_by,
        "approved_by": proposal.approved_by,
        "approved_at": timestamp(proposal.approved_at) if proposal.approved_at else None,
        "watch": proposal.judgement,
        "together": [member.loop for member in proposal.members if member is not proposal],
    }


def design_json(design: Design) -> Json:
    """All that it takes to reproduce a verdict, and the verdict without its curves."""
    return {
        "loop": design.loop,
        "designed_at": timestamp(design.created_at),
        "version": design.version,
        "batches": [batch.id for batch in design.inputs],
        "settings": design.settings,
        "result": {key: value for key, value in design.verdict.items() if key != "curves"},
    }


def list_audit(database: Database, selection: Selection) -> Iterator[list[Json]]:
    loops = selection.loops or ()
    with database.reading() as session:
        renamed = {name for former in session.scalars(select(FormerName)) for name in (former.loop, former.name)}
        plain = replace(selection, loops=[name for name in loops if name not in renamed]).of_loops(AuditEntry.loop)
        about = or_(plain, *(entries_of(session, name) for name in loops if name in renamed))
        if selection.states:
            seen = session.scalars(select(AuditEntry.action).distinct())
            selection.check_states(sorted({*seen, *_USUAL_ACTIONS}))
    query = selection.narrow(select(AuditEntry), about, AuditEntry.time, AuditEntry.action)
    return selection.stream(database, query, AuditEntry.id, _audit_records)


def _audit_records(_: Session, rows: Sequence[Any]) -> list[Json]:
    return [
        {
            "id": entry.id,
            "time": timestamp(entry.time),
            "actor": entry.actor,
            "action": entry.action,
            "loop": entry.loop,
            "proposal": entry.proposal_id,
            "message": entry.message,
        }
        for (entry,) in rows
    ]


def last_good_row(session: Session, loop: str, *, signal: bool = False) -> Row | None:
    """Of the loop's newest batch. A `signal` has only a measurement."""
    batch = newest(session, Batch, loop)
    for row in reversed(stored_rows(session, batch)) if batch else ():
        r, u, y, auto = (row[name] for name in ("r", "u", "y", "auto"))
        if math.isfinite(y if signal else r + u + y):
            return Row(loop, row["time"], r, u, y, auto, Quality(int(row["quality"])), row.get("feedforward", 0.0))
    return None


def stored_rows(session: Session, batch: Batch) -> list[dict[str, float]]:
    """With times in seconds from the batch's start."""
    names = ("time", "r", "u", "y", "auto", "quality", *extra_signals(batch))
    stored = layout_of(batch).iter_unpack(read_rows(session, [batch.id])[batch.id])
    return [dict(zip(names, (round(n * batch.sample_time, 9), *row), strict=True)) for n, row in enumerate(stored)]
