"""Each loop's health over its latest day of data. The last one of each day stays for ever, for trends."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, replace
from functools import cache, reduce
from itertools import groupby
from typing import Any, NamedTuple

from pydantic import TypeAdapter
from sqlalchemy import Select, exists, select
from sqlalchemy.orm import Session, aliased, defer

from vrft_agent.storage.models import Batch, Design, Json, Proposal, Summary, Tuning
from vrft_agent.storage.queries import is_newest
from vrft_agent.tuning.health.figures import Health, retune_from
from vrft_agent.tuning.health.window import latest_word, pooled
from vrft_agent.tuning.terms.verdict import Retune

DAY = 86400.0
# Seconds of data in the window: every shift, and day and night. Time without data does not count, or a restart after a
# long stop would be judged alone.
WINDOW = DAY
# Bounds the work for a loop with very short batches.
WINDOW_BATCHES = 200
# Fewer samples show neither a swing nor a Harris index, so that finding no fault in them says nothing.
FEWEST_SAMPLES = 200


class _Measured(NamedTuple):
    id: int
    tuning_id: int
    until: float
    samples: int
    full: bool
    health: Health


def health_from_json(document: Json | None) -> Health | None:
    return _health_adapter().validate_python(document) if document else None


def present_summaries(session: Session, loops: Collection[str], *, figures: bool = False) -> dict[str, Summary]:
    """Each loop's newest, less what it says of gains that no longer run. `figures` loads every `health` at once."""
    newest = select(Summary).where(is_newest(Summary, loops))
    summaries = {row.loop: row for row in session.scalars(newest if figures else newest.options(defer(Summary.health)))}
    then = aliased(Tuning)
    since = newest.add_columns(then.controller, Tuning.controller).join(then, then.id == Summary.tuning_id)
    since = since.join(Tuning, Tuning.loop == Summary.loop).where(is_newest(Tuning, loops), Tuning.id != then.id)
    for stored, old, new in session.execute(since):
        if old != new and (health := health_from_json(stored.health)):
            unstored = Summary(loop=stored.loop, until=stored.until)
            summaries[stored.loop] = _showing(unstored, health.after_retuning())
    return summaries


def _showing(summary: Summary, health: Health) -> Summary:
    summary.score, summary.cause, summary.finding = health.score, health.cause, health.phrase
    summary.duration, summary.health = health.duration, asdict(health)
    return summary


def summarise(session: Session, batch: Batch) -> None:
    """Bring the loop's summary up to date, now that this batch has its health."""
    query = _measured_batches(batch.loop).where(Batch.id <= batch.id).order_by(Batch.id.desc()).limit(WINDOW_BATCHES)
    recent, seconds = [], 0.0
    with session.execute(query) as rows:
        for row in rows:
            recent.append(_measured(row))
            if (seconds := seconds + recent[-1].health.duration) >= WINDOW:
                break
    if recent and recent[0].id == batch.id:
        last = session.scalar(select(Summary).where(Summary.loop == batch.loop).order_by(Summary.id.desc()).limit(1))
        _store(session, batch.loop, last, recent[::-1], recent[0].health.retune)


def summarise_history(session: Session) -> None:
    """Give a database from before the summaries one for each day that it holds."""
    summarised = select(Summary.loop)
    for loop in session.scalars(select(Tuning.loop).where(Tuning.loop.not_in(summarised)).distinct()).all():
        batches = [_measured(row) for row in session.execute(_measured_batches(loop).order_by(Batch.id))]
        query = select(Design.batch_id, Design.id, Design.outcome, Design.reason).where(Design.loop == loop)
        telling = {row.batch_id: row for row in session.execute(query) if retune_from(row.outcome, row.reason, None)}
        last, count = None, 0
        for _, of_day in groupby(batches, key=lambda batch: (batch.until // DAY, batch.tuning_id)):
            day = list(of_day)
            count += len(day)
            told = [telling[each.id] for each in day if each.id in telling]
            retune = _stored_retune(session, told[-1]) if told else None
            last = _store(session, loop, last, batches[max(0, count - WINDOW_BATCHES) : count], retune)
        session.flush()


def _stored_retune(session: Session, design: Any) -> Retune | None:
    verdict = (
        session.scalar(select(Design.verdict).where(Design.id == design.id)) if design.outcome == "propose" else {}
    )
    improvement = ((verdict or {}).get("prediction") or {}).get("improvement")
    return retune_from(design.outcome, design.reason, improvement["value"] if improvement else None)


def _store(
    session: Session, loop: str, last: Summary | None, recent: Sequence[_Measured], retune: Retune | None
) -> Summary | None:
    """Returns the loop's newest summary."""
    newest, window = recent[-1], _window(session, recent)
    earlier = health_from_json(last.health) if last and _same_gains(session, last.tuning_id, newest.tuning_id) else None
    retune = latest_word(earlier.retune if earlier else None, retune)
    health = replace(pooled([batch.health for batch in window]), retune=retune)
    enough = any(batch.full for batch in window) or sum(batch.samples for batch in window) >= FEWEST_SAMPLES
    if not (enough or health.cause):
        return last
    if last and _is_final(session, last, newest):
        last.health, last = None, None
    summary = _showing(last or Summary(loop=loop), health)
    summary.tuning_id, summary.until = newest.tuning_id, newest.until
    own = _same_gains(session, window[0].tuning_id, newest.tuning_id) and health.time_in_control
    summary.mean_error = health.iae / health.time_in_control if own and health.iae is not None else None
    session.add(summary)
    return summary


def _is_final(session: Session, last: Summary, newest: _Measured) -> bool:
    """The last of a day stays. So do those before and after a proposal's gains, to compare the two."""
    if last.until // DAY != newest.until // DAY:
        return True
    applied = exists().where(Proposal.loop == last.loop, Proposal.applied_id.in_((last.tuning_id, newest.tuning_id)))
    return last.tuning_id != newest.tuning_id and bool(session.scalar(select(applied)))


def _window(session: Session, recent: Sequence[_Measured]) -> list[_Measured]:
    """Oldest first. Batches under earlier gains count only until a full one has run under the present gains, and not
    for what was laid to those gains."""
    window: list[_Measured] = []
    seconds, full, changed = 0.0, False, False
    earlier: list[_Measured] = []
    for batch in reversed(recent):
        changed = changed or not _same_gains(session, batch.tuning_id, recent[-1].tuning_id)
        if seconds >= WINDOW or (changed and full):
            break
        (earlier if changed else window).append(batch)
        seconds, full = seconds + batch.health.duration, full or (batch.full and not changed)
    word = reduce(latest_word, (batch.health.retune for batch in reversed(earlier)), None)
    window += [batch._replace(health=replace(batch.health, retune=word).after_retuning()) for batch in earlier]
    return window[::-1]


def _same_gains(session: Session, first: int, second: int) -> bool:
    return first == second or session.get_one(Tuning, first).controller == session.get_one(Tuning, second).controller


def _measured_batches(loop: str) -> Select[*tuple[Any, ...]]:
    columns = Batch.id, Batch.tuning_id, Batch.started_at, Batch.sample_time, Batch.samples, Batch.close_reason
    return select(*columns, Batch.health).where(Batch.loop == loop, Batch.health.is_not(None))


def _measured(row: Any) -> _Measured:
    until, health = row.started_at + row.samples * row.sample_time, _health_adapter().validate_python(row.health)
    return _Measured(row.id, row.tuning_id, until, row.samples, row.close_reason == "full", health)


@cache
def _health_adapter() -> TypeAdapter[Health]:
    return TypeAdapter(Health)
