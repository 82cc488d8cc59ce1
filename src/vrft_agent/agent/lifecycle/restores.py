"""Notices a database that was put back from a copy, and voids the leave to write that it holds.

What was approved when the copy was made may since have been rejected, or written and rolled back.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy.orm import Session

from vrft_agent.agent.lifecycle.audit import AGENT, move
from vrft_agent.agent.lifecycle.experiments.runs import void_after_restore
from vrft_agent.agent.lifecycle.half_sets import void_half_sets
from vrft_agent.agent.lifecycle.writes import abandon_write
from vrft_agent.clock import Clock
from vrft_agent.storage.database import Database
from vrft_agent.storage.mark import read_mark, write_mark
from vrft_agent.storage.models import AuditEntry, Origin, Tuning
from vrft_agent.storage.queries import last_entry, newest_of_each_loop, proposals_in, unfinished_writes


@contextmanager
def keeping_the_mark(database: Database, clock: Clock) -> Iterator[None]:
    """For a command that decides, with or without a daemon: see to a restore first, and move the mark afterwards."""
    if database.path is None:
        yield
        return
    with database.writing() as session:
        note_restore(session, clock.now(), database.path)
    try:
        yield
    finally:
        with database.reading() as session:
            write_mark(database.path, last_entry(session))


def note_restore(session: Session, now: float, database: Path) -> None:
    """Call this before anything is decided or written."""
    origin, mark, entry = session.get(Origin, 1), read_mark(database), last_entry(session)
    lost = max(0, (mark or 0) - entry)
    if origin and origin.backup:
        sign = "The database was restored from a backup."
    elif lost:
        sign = "The database was put back from an earlier copy."
    elif origin and mark is None:
        sign = "The database was restored, copied or moved."
    else:
        sign = None
    if sign:
        _void_leave_to_write(session, now, sign, entry, lost)
    session.merge(Origin(id=1, backup=False))
    if mark is None:  # never ahead of what is committed, or a failed transaction would look like a restore
        write_mark(database, entry)


def _void_leave_to_write(session: Session, now: float, sign: str, entry: int, lost: int) -> None:
    message = f"{sign} It lacks the last {lost} audit entries; see the daemon's log." if lost else sign
    # The numbers of the lost entries stay unused, which also puts the trail ahead of the mark again.
    for number, loop in enumerate(newest_of_each_loop(session, Tuning), entry + lost + 1):
        session.add(AuditEntry(id=number, time=now, actor=AGENT, action="restored", loop=loop, message=message))
    session.flush()
    for write in unfinished_writes(session).values():
        abandon_write(session, now, write, f"{sign} A write was under way when the copy was made.")
    void_after_restore(session, now, sign)
    for proposal in proposals_in(session, "approved"):
        move(session, now, AGENT, proposal, "superseded", f"{sign} An approval does not outlast that.")
    void_half_sets(session, now, f"{sign} Only part of a set of gains was in when the copy was made.")
