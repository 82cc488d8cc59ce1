"""Gathers what the site report shows."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from sqlalchemy import func, select
from sqlalchemy.orm import Session, joinedload

from vrft_agent.agent.config import Config
from vrft_agent.agent.encoding.codec import Json
from vrft_agent.agent.lifecycle.gain_comparison import keyed_as
from vrft_agent.agent.loops.live import held
from vrft_agent.agent.loops.wiring import stored_form
from vrft_agent.agent.reports.site.overview import Entry, Happening, Overview, Retuning, Trend
from vrft_agent.agent.views.ranking import look_first
from vrft_agent.agent.views.status import by_priority, site_status
from vrft_agent.agent.views.swings import recent_swing
from vrft_agent.storage.models import AuditEntry, Design, Proposal, Summary
from vrft_agent.storage.summaries import DAY, WINDOW, health_from_json, present_summaries
from vrft_agent.tuning.health.figures import NOTABLE
from vrft_agent.tuning.health.spread import Group, group_swings
from vrft_agent.tuning.watch.judgement import StepFigures

# A loop's figure counts as yesterday's once it is this many seconds older than the report's. One is kept each day, so
# that is between half a day and a day and a half.
YESTERDAY = DAY / 2
# Audit entries that only mark a step on the way to another.
_STEPS = ("gains_seen", "write_started", "rollback_requested", "superseded")


def overview(
    session: Session, now: float, config: Config, title: str, only: Collection[str] | None, since: float
) -> Overview:
    """`only` narrows it to those loops. Trends start at `since`."""
    status = site_status(session, now, config, only)
    rows = {row["name"]: row for row in by_priority(status["loops"])}
    latest = present_summaries(session, rows, figures=True)
    collecting = status["daemon"]["state"] == "running"
    as_of = now if collecting else min(now, max((summary.until for summary in latest.values()), default=now))
    earlier, trends = _summaries_before(session, rows, as_of - YESTERDAY), _trends(session, rows, since)
    groups = _groups(session, rows, latest)
    sources = {loop: group.source for group in groups for loop, step in group.in_step.items() if step}
    entries = [
        _entry(rank, row, latest.get(name), earlier.get(name), trends[name], sources.get(name))
        for rank, (name, row) in enumerate(rows.items(), 1)
    ]
    return Overview(
        title=title,
        made=now,
        as_of=as_of,
        collecting=collecting,
        disabled=status["disabled"],
        entries=entries,
        changed=sorted(filter(_has_changed, entries), key=lambda entry: entry.change or 0.0),
        happenings=list(_happenings(session, rows, as_of - DAY)),
        retunings=list(_retunings(session, rows)),
        groups=groups,
    )


def _entry(
    rank: int, row: Json, latest: Summary | None, earlier: Summary | None, trend: Trend, source: str | None
) -> Entry:
    follows = row["cause"] == "oscillation" and not row["needs"] and source != row["name"]
    return Entry(
        rank=rank,
        loop=row["name"],
        description=row["description"] or "",
        area=row["area"] or "",
        importance=row["importance"] or 1.0,
        priority=row["priority"],
        cause=row["cause"],
        finding=row["finding"],
        action=look_first(source) if source and follows else row["next_action"],
        needs=row["needs"],
        health=health_from_json(latest.health) if latest else None,
        until=latest.until if latest else None,
        earlier=earlier.score if earlier else None,
        earlier_finding=earlier.finding if earlier else None,
        trend=trend,
    )


def _has_changed(entry: Entry) -> bool:
    """A loop that has lately fallen silent keeps its last score, and has changed all the same."""
    fell_silent = entry.health is not None and entry.cause == "no data" != entry.health.cause
    return entry.change is not None and (abs(entry.change) >= NOTABLE or fell_silent)


def _summaries_before(session: Session, loops: Collection[str], before: float) -> dict[str, Summary]:
    ids = select(func.max(Summary.id)).group_by(Summary.loop).where(Summary.until.between(before - DAY, before))
    return {row.loop: row for row in session.scalars(select(Summary).where(Summary.id.in_(ids))) if row.loop in loops}


def _trends(session: Session, loops: Collection[str], since: float) -> dict[str, Trend]:
    trends: dict[str, Trend] = defaultdict(dict)
    query = select(Summary.loop, Summary.until, Summary.score).where(Summary.until >= since).order_by(Summary.until)
    for loop, until, score in session.execute(query.execution_options(yield_per=10_000)):
        if loop in loops:
            trends[loop][int(until // DAY)] = score
    return trends


def _groups(session: Session, rows: Mapping[str, Json], latest: Mapping[str, Summary]) -> list[Group]:
    """Loops with no area count as near each other if they share a PLC."""
    healths = {name: health_from_json(summary.health) for name, summary in latest.items()}
    return group_swings(
        [
            recent_swing(session, name, (row["area"] or row["plc"] or "").casefold(), health)
            for name, row in rows.items()
            if (health := healths.get(name)) and health.oscillation and row["cause"] != "no data"
        ]
    )


def _happenings(session: Session, loops: Collection[str], since: float) -> Iterator[Happening]:
    query = select(AuditEntry).where(AuditEntry.time >= since, AuditEntry.action.not_in(_STEPS))
    for entry in session.scalars(query.order_by(AuditEntry.id.desc())):
        if entry.loop in loops:
            yield Happening(entry.time, entry.loop, entry.actor, entry.action, entry.message)


def _retunings(session: Session, loops: Collection[str]) -> Iterator[Retuning]:
    query = select(Proposal).where(Proposal.applied_id.is_not(None)).order_by(Proposal.applied_id.desc())
    for proposal in session.scalars(query.options(joinedload(Proposal.previous), joinedload(Proposal.applied))).all():
        if proposal.loop not in loops or proposal.applied is None:
            continue
        verdict = session.scalar(select(Design.verdict).where(Design.id == proposal.design_id)) or {}
        as_proposed = keyed_as(stored_form(proposal.applied.wiring), proposal.applied.controller, proposal.controller)
        of_the_error = as_proposed and verdict.get("goal") != "averaging"
        improvement = (verdict.get("prediction") or {}).get("improvement") if of_the_error else None
        before, after = ((proposal.judgement or {}).get(key) for key in ("before", "after"))
        yield Retuning(
            proposal=proposal.id,
            loop=proposal.loop,
            time=proposal.applied.since,
            state=proposal.state,
            gains=(held(proposal.previous), held(proposal.applied)),
            predicted=improvement["value"] if improvement else None,
            steps=(StepFigures(**before) if before else None, StepFigures(**after) if after else None),
            errors=_mean_errors(session, proposal),
        )


def _mean_errors(session: Session, proposal: Proposal) -> tuple[float | None, float | None]:
    """Over the last window under the old gains, and the first whole one under the new, or the longest so far."""
    columns = select(Summary.tuning_id, Summary.duration, Summary.mean_error).order_by(Summary.id)
    under = Summary.tuning_id.in_((proposal.previous_id, proposal.applied_id))
    rows = session.execute(columns.where(Summary.loop == proposal.loop, under)).all()
    old = [row for row in rows if row.tuning_id == proposal.previous_id]
    new = [row for row in rows if row.tuning_id == proposal.applied_id and row.mean_error is not None]
    after = max(new, key=lambda row: min(row.duration, WINDOW), default=None)
    return old[-1].mean_error if old else None, after.mean_error if after else None
