"""Lets a loop keep its history, its watch and its alarms under a new name."""

from collections.abc import Mapping

from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from vrft_agent.agent.lifecycle.alarms import hand_on
from vrft_agent.agent.lifecycle.audit import CONFIGURATION, move, record
from vrft_agent.agent.lifecycle.experiments.runs import end_tests
from vrft_agent.agent.lifecycle.found_links import rename_links
from vrft_agent.agent.lifecycle.tunings import start_tuning
from vrft_agent.agent.lifecycle.writes import abandon_write
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.agent.loops.wiring import same_signals
from vrft_agent.storage.models import (
    OPEN_STATES,
    Batch,
    Design,
    Experiment,
    FormerName,
    Proposal,
    Summary,
    Tuning,
    Write,
)
from vrft_agent.storage.queries import last_entry, newest, newest_of_each_loop, proposals_in, unfinished_writes


def follow_renames(session: Session, now: float, loops: Mapping[str, LiveLoop]) -> None:
    """The batches must all be closed."""
    stored = newest_of_each_loop(session, Tuning)
    renames = _renames(stored, loops)
    merged = [new for new in renames.values() if new in stored]
    for old, new in renames.items():
        if new in merged:
            _end_open_business(session, now, old)
        first = session.scalar(select(func.max(FormerName.last_entry)).where(FormerName.name == old)) or 0
        session.add(FormerName(loop=old, name=old, first_entry=first + 1, last_entry=last_entry(session)))
    for old, new in renames.items():
        _relabel(session, old, new)
        record(session, now, CONFIGURATION, "renamed", new, f"From {old} to {new}.")
    for new in merged:  # it has run under both names, so see what the later gains mean for the earlier proposals
        if (tuning := newest(session, Tuning, new)) and (tuning.gains or not loops[new].has_gain_tags):
            start_tuning(session, now, CONFIGURATION, loops[new], tuning.controller, tuning.gains, tuning.wiring)


def _renames(stored: Mapping[str, Tuning], loops: Mapping[str, LiveLoop]) -> dict[str, str]:
    """New names by old. A loop is known by `renamed_from`, or else by its signals if they leave no doubt.

    A name that stays in the file keeps its history. Two loops that swap names look just like two whose tags were
    corrected after the PLC swapped those, and a wrong guess would hand an approval to the other loop.
    """
    renames = {
        old: name
        for name, loop in loops.items()
        if (old := loop.config.renamed_from) is not None and old in stored and old not in loops
    }
    departed = [name for name in stored if name not in loops and name not in renames]
    newcomers = [name for name in loops if name not in stored and name not in renames.values()]
    pairs = [(old, new) for old in departed for new in newcomers if same_signals(stored[old].wiring, loops[new].wiring)]
    old_names, new_names = [old for old, _ in pairs], [new for _, new in pairs]
    return renames | {old: new for old, new in pairs if old_names.count(old) == new_names.count(new) == 1}


def _end_open_business(session: Session, now: float, name: str) -> None:
    reason = "The loop was renamed."
    end_tests(session, now, name, reason)
    if write := unfinished_writes(session).get(name):
        abandon_write(session, now, write, f"{reason} A write was under way.")
    for proposal in proposals_in(session, *OPEN_STATES, loop=name):
        move(session, now, CONFIGURATION, proposal, "superseded", reason)


def _relabel(session: Session, old: str, new: str) -> None:
    hand_on(session, old, new)
    rename_links(session, old, new)
    for design in (proposal.design for proposal in proposals_in(session, *OPEN_STATES)):
        if design.settings and old in (partners := design.settings.get("partners", {})):
            renamed = {new if name == old else name: relation for name, relation in partners.items()}
            design.settings = design.settings | {"partners": renamed}
    for table in (Tuning, Experiment, Batch, Design, Summary, Proposal, Write, FormerName):
        session.execute(update(table).where(table.loop == old).values(loop=new))
