"""Squares the database with the configuration when the daemon starts, and when it reloads."""

from collections.abc import Mapping

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.alarms import end_alarms, raise_alarm
from vrft_agent.agent.lifecycle.audit import CONFIGURATION, move
from vrft_agent.agent.lifecycle.experiments.runs import take_over_tests
from vrft_agent.agent.lifecycle.found_links import drop_links
from vrft_agent.agent.lifecycle.redesign import queue_redesigns
from vrft_agent.agent.lifecycle.renames import follow_renames
from vrft_agent.agent.lifecycle.restores import note_restore
from vrft_agent.agent.lifecycle.tunings import abandon_watch, note_configured_gains
from vrft_agent.agent.lifecycle.unwatched_gains import unwatched
from vrft_agent.agent.lifecycle.validity import expire, may_still_be_keyed_in, reconfigured
from vrft_agent.agent.lifecycle.writes import abandon_write
from vrft_agent.agent.loops.changes import Changes
from vrft_agent.agent.loops.live import LiveLoop, live_loops
from vrft_agent.agent.loops.wiring import same_signals
from vrft_agent.storage.models import OPEN_STATES, Proposal, Tuning
from vrft_agent.storage.queries import newest_of_each_loop, open_batches, proposals_in, unfinished_writes

_REMOVED = "The loop is no longer in the configuration."


def take_over(session: Session, now: float, config: Config) -> None:
    """Close what the last daemon left open, and end what a restore or an edit to the configuration has made void."""
    note_restore(session, now, config.storage.path)
    for batch in open_batches(session).values():
        batch.closed_at, batch.close_reason = now, "restart"
    _square(session, now, config, live_loops(config))


def follow_edits(session: Session, now: float, changes: Changes) -> None:
    """As `take_over`, while the daemon runs on. Nothing is under way in the loops that the changes disturb."""
    for name, batch in open_batches(session).items():
        if name in changes.stopping:
            batch.closed_at, batch.close_reason = now, "reload"
    _square(session, now, changes.config, changes.loops)


def _square(session: Session, now: float, config: Config, loops: Mapping[str, LiveLoop]) -> None:
    """It does nothing to a loop that is as it was the last time."""
    follow_renames(session, now, loops)
    drop_links(session, now, loops)
    for name, write in unfinished_writes(session).items():
        if name not in loops:
            abandon_write(session, now, write, f"{_REMOVED} A write was under way.")
        elif not (edited := loops[name].edits_since(write.proposal.previous)).harmless:
            abandon_write(session, now, write, f"The configuration was edited during a write: {edited}.")
    expire(session, now)
    for proposal in proposals_in(session, "applied"):
        _resume_watch(session, now, loops.get(proposal.loop), proposal)
    for loop in loops.values():
        if not loop.has_gain_tags:
            note_configured_gains(session, now, loop)
    take_over_tests(session, now, loops)
    in_hand = {write.proposal_id for write in unfinished_writes(session).values()}
    for proposal in proposals_in(session, *OPEN_STATES):
        if proposal.id not in in_hand and (reason := _void(loops.get(proposal.loop), proposal)):
            move(session, now, CONFIGURATION, proposal, "superseded", reason)
    queue_redesigns(session, now, loops, oldest=now - config.approval.expires_after)


def known_namespaces(session: Session, loops: Mapping[str, LiveLoop]) -> dict[str, dict[int, str]]:
    """What each loop's `ns=` ids last stood for, while its `u` and `y` are the same. It may have had another name."""
    stored = {name: tuning for name, tuning in newest_of_each_loop(session, Tuning).items() if tuning.namespaces}
    known = {}
    for name, loop in loops.items():
        candidates = [stored[name]] if name in stored else [stored[old] for old in stored if old not in loops]
        if tuning := next((each for each in candidates if same_signals(each.wiring, loop.wiring)), None):
            known[name] = {int(index): uri for index, uri in (tuning.namespaces or {}).items()}
    return known


def _resume_watch(session: Session, now: float, loop: LiveLoop | None, proposal: Proposal) -> None:
    """Edited tags may never give a reading, so this cannot wait for one. A loop that is gone may come back."""
    if loop is None:
        advice = f'If it has a new name, give it renamed_from = "{proposal.loop}".'
        raise_alarm(session, now, proposal, "removed", f"{_REMOVED} {unwatched(proposal)} {advice}")
        return
    end_alarms(session, now, loop.name, "removed")
    if proposal.applied and (edited := loop.edits_since(proposal.applied)).moved:
        abandon_watch(session, now, proposal, f"The configuration was edited: {edited}.")


def _void(loop: LiveLoop | None, proposal: Proposal) -> str | None:
    if loop and proposal.state == "approved" and proposal.write_back != loop.writes(proposal):
        return "write_back has changed since the approval; the next batch may propose it afresh."
    return None if may_still_be_keyed_in(loop, proposal) else reconfigured(loop, proposal.design)
