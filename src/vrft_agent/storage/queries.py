"""The questions that more than one part of the agent asks."""

import json
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any, TypeVar, get_args

from sqlalchemy import ColumnElement, Select, bindparam, func, or_, select
from sqlalchemy.orm import Session

from vrft_agent.errors import InputError
from vrft_agent.storage.models import (
    PARTNER_CHANGED,
    Alarm,
    AlarmCause,
    AuditEntry,
    Batch,
    Design,
    Experiment,
    FormerName,
    Proposal,
    ProposalState,
    Summary,
    Tuning,
    Write,
)

OfLoop = TypeVar("OfLoop", Tuning, Batch, Design, Proposal, Write, Experiment, Summary)
Numbered = TypeVar("Numbered", Batch, Proposal, Experiment)

# SQLite cannot even compare with a larger integer.
_LARGEST_ID = 2**63 - 1

QUEUED = Batch.closed_at.is_not(None) & ~Batch.designed
BY_THE_AGENT = Design.asked_by.is_(None)
UNDER_WATCH = (Proposal.state == "applied") & Proposal.rollback_reason.is_(None)

_PROPOSALS_IN = select(Proposal).where(Proposal.state.in_(bindparam("states"))).order_by(Proposal.id)
_UNFINISHED_WRITES = select(Write).where(Write.finished_at.is_(None))


def by_id(session: Session, table: type[Numbered], number: int) -> Numbered:
    """The batch, proposal or test that a user asked for."""
    found = session.get(table, number) if 0 < number <= _LARGEST_ID else None
    if found is None:
        kind = "test" if table is Experiment else table.__name__.lower()
        raise InputError(f"There is no {kind} {number}; `vrft-agent {table.__tablename__}` lists them.")
    return found


def newest(session: Session, table: type[OfLoop], loop: str, *where: ColumnElement[bool]) -> OfLoop | None:
    found: OfLoop | None = session.scalar(_newest(table).where(*where) if where else _newest(table), {"loop": loop})
    return found


@cache
def _newest(table: Any) -> Select[Any]:
    """The daemon asks some things several times a second, and building a statement takes as long as running it."""
    return select(table).where(table.loop == bindparam("loop")).order_by(table.id.desc()).limit(1)


def newest_of_each_loop(session: Session, table: type[OfLoop]) -> dict[str, OfLoop]:
    ids = select(func.max(table.id)).group_by(table.loop)
    return {row.loop: row for row in session.scalars(select(table).where(table.id.in_(ids)))}


def is_newest(table: type[OfLoop], loops: Collection[str], *where: ColumnElement[bool]) -> ColumnElement[bool]:
    """One seek in the index for each loop. Grouping by loop would read the whole index, and so the whole history."""
    names = func.json_each(json.dumps(list(loops))).table_valued("value")
    last = select(table.id).where(table.loop == names.c.value, *where).order_by(table.id.desc()).limit(1)
    return table.id.in_(select(last.correlate(names).scalar_subquery()).select_from(names))


def open_batches(session: Session) -> dict[str, Batch]:
    return {batch.loop: batch for batch in session.scalars(select(Batch).where(Batch.closed_at.is_(None)))}


def last_partner_change(session: Session, loop: str, *, since: int = 0, before: int = _LARGEST_ID) -> int:
    """The id of the loop's last batch from before an interacting loop got new gains, in that range of ids; or 0."""
    found = select(func.max(Batch.id)).where(Batch.loop == loop, Batch.id >= since, Batch.id < before)
    return session.scalar(found.where(Batch.close_reason == PARTNER_CHANGED)) or 0


def last_entry(session: Session) -> int:
    return session.scalar(select(func.max(AuditEntry.id))) or 0


def entries_of(session: Session, loop: str) -> ColumnElement[bool]:
    """Selects a loop's audit entries, under each name that it has had."""
    names = session.scalars(select(FormerName).where((FormerName.loop == loop) | (FormerName.name == loop))).all()
    given_up = max((former.last_entry for former in names if former.name == loop), default=0)
    earlier = (
        (AuditEntry.loop == former.name) & AuditEntry.id.between(former.first_entry, former.last_entry)
        for former in names
        if former.loop == loop
    )
    return or_((AuditEntry.loop == loop) & (AuditEntry.id > given_up), *earlier)


def present_name(session: Session, name: str) -> str | None:
    """What the loop that last gave up this name is called now."""
    return session.scalar(select(FormerName.loop).where(FormerName.name == name).order_by(FormerName.id.desc()))


def standing_alarms(session: Session) -> dict[str, list[Alarm]]:
    """By loop, whether or not it is still in the configuration. The most urgent come first."""
    alarms = session.scalars(select(Alarm).where(~Alarm.acknowledged))
    by_loop: dict[str, list[Alarm]] = {}
    for alarm in sorted(alarms, key=lambda alarm: get_args(AlarmCause).index(alarm.cause)):
        by_loop.setdefault(alarm.loop, []).append(alarm)
    return by_loop


def queue_length(session: Session) -> int:
    return session.scalar(select(func.count()).where(QUEUED)) or 0


def proposals_in(session: Session, *states: ProposalState, loop: str | None = None) -> Sequence[Proposal]:
    query = _PROPOSALS_IN if loop is None else _PROPOSALS_IN.where(Proposal.loop == loop)
    return session.scalars(query, {"states": states}).all()


def unfinished_writes(session: Session) -> dict[str, Write]:
    return {write.loop: write for write in session.scalars(_UNFINISHED_WRITES)}
