"""Keeps the links between loops that designs have found, for as long as the data go on showing them."""

from collections.abc import Collection, Mapping
from itertools import pairwise

from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.lifecycle.audit import AGENT, CONFIGURATION, move, record
from vrft_agent.agent.lifecycle.gain_comparison import unchanged
from vrft_agent.agent.lifecycle.partners import interacting, partners_now
from vrft_agent.agent.lifecycle.turns import restart_pool
from vrft_agent.agent.lifecycle.validity import outdated
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.storage.models import OPEN_STATES, Batch, FoundLink, Tuning
from vrft_agent.storage.queries import newest, proposals_in, unfinished_writes
from vrft_agent.tuning.terms.partner import Relation

# Designs in a row that must miss a link before it lapses. A weak one is missed now and then by chance.
MISSES = 3
# Bounds the search for a partner's last change of gains. Only an edit makes a tuning without one.
_MOST_TUNINGS = 20

_SHOWN: dict[Relation, str] = {
    "inner": "the setpoint of {} follows this loop's output",
    "outer": "this loop's setpoint follows the output of {}",
    "downstream": "this loop's moves upset {}",
}


def note_links(
    session: Session, now: float, config: Config, loop: LiveLoop, seen: Mapping[str, Relation], missed: Collection[str]
) -> None:
    """The loop's data show the links that were `seen`, and would have shown any to the loops that were `missed`."""
    before = interacting(session, loop)
    links = {link.partner: link for link in session.scalars(select(FoundLink).where(FoundLink.loop == loop.name))}
    for name, link in list(links.items()):
        link.misses = 0 if name in seen else link.misses + (name in missed)
        if link.misses >= MISSES or seen.get(name, link.relation) != link.relation:
            message = f"The data no longer show that {_SHOWN[link.relation].format(name)}."
            record(session, now, AGENT, "link_lapsed", loop.name, message)
            session.delete(links.pop(name))
    session.flush()
    declared = dict(loop.declared)
    for name, relation in seen.items():
        if name not in links and name not in declared and live_loop(config, name):
            session.add(FoundLink(loop=loop.name, partner=name, relation=relation, since=now))
            record(session, now, AGENT, "link_found", loop.name, f"The data show that {_SHOWN[relation].format(name)}.")
    for name in interacting(session, loop):
        if name not in before and (partner := live_loop(config, name)):
            _catch_up(session, now, loop, partner)
            _catch_up(session, now, partner, loop)


def rename_links(session: Session, old: str, new: str) -> None:
    for end in (FoundLink.loop, FoundLink.partner):
        session.execute(update(FoundLink).prefix_with("OR REPLACE").where(end == old).values({end: new}))
    session.execute(delete(FoundLink).where(FoundLink.loop == FoundLink.partner))


def drop_links(session: Session, now: float, collected: Collection[str]) -> None:
    for link in session.scalars(select(FoundLink)).all():
        if link.loop not in collected or link.partner not in collected:
            message = f"The link to {link.partner} has lapsed, since one of the two loops is no longer collected."
            record(session, now, CONFIGURATION, "link_lapsed", link.loop, message)
            session.delete(link)
    session.flush()


def _catch_up(session: Session, now: float, loop: LiveLoop, partner: LiveLoop) -> None:
    """Do to the loop what would have been done, had its new partner been known all along."""
    query = select(Tuning).where(Tuning.loop == partner.name).order_by(Tuning.id.desc()).limit(_MOST_TUNINGS)
    tunings = session.scalars(query).all()
    change = next((later for later, earlier in pairwise(tunings) if not unchanged(earlier, later)), None)
    if change and (batch := newest(session, Batch, loop.name, Batch.id <= change.after_batch_id)):
        restart_pool(batch, now)
    relation = partners_now(session, loop)[partner.name]
    for proposal in proposals_in(session, *OPEN_STATES, loop=loop.name):
        allowed_for = {each["name"]: each["relation"] for each in proposal.design.verdict.get("partners", ())}
        void = allowed_for.get(partner.name) != relation or outdated(session, loop, proposal.design)
        if void and loop.name not in unfinished_writes(session):
            note = f"{partner.name} has turned out to interact with this loop, and the design did not allow for that."
            move(session, now, AGENT, proposal, "superseded", note)
