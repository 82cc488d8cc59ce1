"""Gathers from stored data what a design takes of a loop, and of the loops that interact with it.

The rows stay packed, since the daemon's own process has no time to spare. `StoredMember.unpacked` is work for a worker.
"""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.agent.daemon.pooling import POOL_AGE, Pool, choose_pool, is_excited
from vrft_agent.agent.encoding.codec import controller_from_json
from vrft_agent.agent.lifecycle.experiments.strain import caution_for
from vrft_agent.agent.lifecycle.offers import may_join
from vrft_agent.agent.lifecycle.partners import found_partners, partners_now
from vrft_agent.agent.lifecycle.redesign import ended_at, latest_batch
from vrft_agent.agent.loops.installation import installation
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.agent.loops.loads import read_loads, times_of
from vrft_agent.agent.loops.neighbours import neighbours
from vrft_agent.agent.loops.resampling import StoredLoads
from vrft_agent.agent.loops.samples import PackedPool, read_pool
from vrft_agent.errors import InputError
from vrft_agent.storage.models import Batch, Proposal, Tuning
from vrft_agent.storage.queries import last_partner_change, newest
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.installation import Installation
from vrft_agent.tuning.terms.member import Member
from vrft_agent.tuning.terms.partner import Relation
from vrft_agent.tuning.terms.settings import Settings

# Each member costs as much as a design of its own. Partners beyond the nearest so many count as unknown.
MAX_MEMBERS = 8
# Seconds without a row, beyond a sample time, after which a partner's data are stale: no reconnection takes as long.
STALE_AFTER = 600.0


@dataclass(frozen=True)
class Grounds:
    """What a design rests on once `batch` is the last. That is `excited` if it holds a move."""

    batch: Batch
    excited: bool
    pool: Pool
    settings: Settings
    installation: Installation


@dataclass(frozen=True, eq=False)
class StoredMember:
    """`beside` holds its loads and its neighbours. `found` are the partners that earlier data have shown."""

    pool: PackedPool
    settings: Settings
    installation: Installation
    beside: StoredLoads
    declared: Mapping[str, Relation]
    found: Mapping[str, Relation]
    running: Mapping[str, Controller]
    fixed: bool = False
    anchor: Controller | None = None

    @property
    def is_alone(self) -> bool:
        return not (self.beside.neighbours or self.declared or self.found)

    def unpacked(self) -> Member:
        """The partners that were found earlier count as declared."""
        loads, others = self.beside.with_neighbours()
        known = {name: relation for name, relation in self.found.items() if relation != "downstream"}
        data, declared = replace(self.pool.unpacked(), loads=loads), known | dict(self.declared)
        return Member(data, self.settings, self.installation, others, declared, self.running, self.fixed, self.anchor)


def grounds_for(session: Session, config: Config, loop: LiveLoop, batch: Batch) -> Grounds:
    settings = loop.settings(batch.tuning, batch.sample_time)
    excited = is_excited(session, batch, open_loop=settings.experiment == "open-loop")
    pool = choose_pool(session, batch, excited)
    fitted = replace(installation(config, loop.name, session), caution=caution_for(session, loop))
    return Grounds(batch, excited, pool, settings, fitted)


def gather_members(
    session: Session, now: float, config: Config, loop: LiveLoop, grounds: Grounds
) -> dict[str, StoredMember]:
    """The loop, and then its partners and theirs, as far as they have data on the plant as it is."""
    return {loop.name: read_member(session, config, loop, grounds)} | gather_partners(session, now, config, loop)


def gather_partners(session: Session, now: float, config: Config, loop: LiveLoop) -> dict[str, StoredMember]:
    members = {}
    for partner, batch in _with_data(session, now, config, loop):
        with suppress(InputError, ValueError, zlib.error):  # its own design will say what is wrong with its data
            member = read_member(session, config, partner, grounds_for(session, config, partner, batch))
            last = newest(session, Batch, partner.name) or batch
            stale = now - ended_at(last) > STALE_AFTER + partner.sample_time
            members[partner.name] = replace(member, fixed=stale or not may_join(session, now, config, partner, loop))
        if 1 + len(members) == MAX_MEMBERS:
            break
    return members


def read_member(session: Session, config: Config, loop: LiveLoop, grounds: Grounds) -> StoredMember:
    pool, partners = read_pool(session, grounds.pool.batches), partners_now(session, loop)
    others = neighbours(config, loop.name, (*partners, *loop.partners))
    beside = read_loads(session, config, loop.name, times_of(pool.batches), neighbours=others)
    running = {name: gains for name in {*partners, *beside.neighbours} if (gains := _running(session, config, name))}
    found = found_partners(session, loop.name)
    member = StoredMember(pool, grounds.settings, grounds.installation, beside, dict(loop.declared), found, running)
    return replace(member, anchor=_anchor(session, grounds.batch.tuning) if partners else None)


def _anchor(session: Session, tuning: Tuning) -> Controller | None:
    """The gains from before the latest run of proposals that went in beside a partner whose data showed nothing."""
    gains, anchor = tuning.controller, None
    applied = select(Proposal).where(Proposal.loop == tuning.loop, Proposal.state.in_(("applied", "confirmed")))
    for proposal in session.scalars(applied.order_by(Proposal.id.desc())).all():
        partners = proposal.design.verdict.get("partners") or ()
        blind = any(each["relation"] != "inner" and each["old_peak_sensitivity"] is None for each in partners)
        if not (blind and proposal.applied and proposal.applied.controller == gains):
            break
        gains = anchor = proposal.previous.controller
    return controller_from_json(anchor) if anchor else None


def _with_data(session: Session, now: float, config: Config, first: LiveLoop) -> Iterator[tuple[LiveLoop, Batch]]:
    """The nearest first. The chain ends at a loop without data, since nothing shows what passes through it."""
    loops, tried = [first], {first.name}
    for loop in loops:
        for name, relation in partners_now(session, loop).items():
            if relation != "downstream" and name not in tried:
                tried.add(name)
                if (partner := live_loop(config, name)) and (batch := _last_batch(session, now, partner)):
                    loops.append(partner)
                    yield partner, batch


def _last_batch(session: Session, now: float, loop: LiveLoop) -> Batch | None:
    """Its last closed one, on which a proposal can rest, or until there is one the open one."""
    batch = latest_batch(session, loop.name)
    if batch is None or batch.tuning.scheduled_at or loop.edits_since(batch.tuning):
        return None
    if (batch.tuning.gains and batch.tuning.controller is None) or now - ended_at(batch) > POOL_AGE:
        return None
    changed = last_partner_change(session, loop.name)
    present = (Batch.tuning_id == batch.tuning_id) & (Batch.id > changed) & (Batch.samples > 0)
    closed = newest(session, Batch, loop.name, present, Batch.closed_at.is_not(None))
    return closed or (batch if batch.id > changed else None)


def _running(session: Session, config: Config, name: str) -> Controller | None:
    if tuning := newest(session, Tuning, name):
        return controller_from_json(tuning.controller) if tuning.controller else None
    configured = config.loops[name].configured_controller if name in config.loops else None
    return configured if isinstance(configured, Controller) else None
