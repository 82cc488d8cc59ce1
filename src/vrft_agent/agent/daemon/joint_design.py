"""Designs a loop that has neighbours: studies it, notes whom it acts on, and lets its partners' data have their say."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.members import Grounds, StoredMember, gather_partners
from vrft_agent.agent.daemon.tasks import Study, design_studied, study_stored
from vrft_agent.agent.daemon.workers import WorkerError
from vrft_agent.agent.lifecycle.found_links import note_links
from vrft_agent.agent.lifecycle.partners import found_partners, partners_now
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.clock import Clock
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import OPEN_STATES, Proposal, Tuning
from vrft_agent.storage.queries import last_partner_change, newest
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import Verdict


@dataclass(frozen=True)
class Companion:
    """The verdict on a loop whose new gains go together with those of the one that was designed, and its grounds."""

    verdict: Verdict
    pool: list[int]
    settings: Settings


@dataclass(frozen=True)
class Designed:
    verdict: Verdict
    companions: Mapping[str, Companion] = field(default_factory=dict)


def design_among(
    database: Database,
    clock: Clock,
    config: Config,
    loop: LiveLoop,
    grounds: Grounds,
    own: StoredMember,
    call: Callable[..., Any],
) -> Designed:
    """`call` has a worker run a function. Each study is one call, so `design_timeout` holds for each member."""
    study: Study = call(study_stored, loop.name, own)
    if not (study.seen or own.declared or own.found):
        return Designed(study.verdict)
    with database.writing() as session:
        note_links(session, clock.now(), config, loop, study.seen, study.missed)
    with database.reading() as session:
        matter = _partners_matter(session, loop, grounds, study)
        partners = gather_partners(session, clock.now(), config, loop) if matter else {}
        found = {name: found_partners(session, name) for name in (loop.name, *partners)}
    studies = {loop.name: study}
    for name, partner in partners.items():
        with suppress(WorkerError):  # it then counts as unknown
            studies[name] = call(study_stored, name, partner)
    verdicts: dict[str, Verdict] = call(design_studied, studies, found)
    companions = {
        name: Companion(verdicts[name], [batch.id for batch in partners[name].pool.batches], partners[name].settings)
        for name in verdicts[loop.name].together
    }
    return Designed(verdicts[loop.name], companions)


def _partners_matter(session: Session, loop: LiveLoop, grounds: Grounds, study: Study) -> bool:
    """A loop of a cascade that wants no change may still get one for a partner's sake, from that one's design."""
    if not study.shows_plant or last_partner_change(session, loop.name, since=grounds.pool.batches[0]):
        return False
    if newest(session, Tuning, loop.name, Tuning.id > grounds.batch.tuning_id):
        return False
    in_a_set = newest(session, Proposal, loop.name, Proposal.state.in_(OPEN_STATES), Proposal.set_id.is_not(None))
    return bool(study.verdict.controller or in_a_set or "peer" in partners_now(session, loop).values())
