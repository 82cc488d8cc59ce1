"""Removes old verdicts and batches. Proposals with their verdicts, and the audit trail, stay for ever.

So do the samples and loads behind a proposal, unless it lapsed before anybody had decided on it. A test keeps its
verdict if it was approved.
"""

from sqlalchemy import delete, exists, select, update
from sqlalchemy.orm import Session

from vrft_agent.clock import Clock
from vrft_agent.storage.database import Database
from vrft_agent.storage.models import Batch, ClockSetting, Design, DesignInput, Experiment, Proposal, ProposalLoad
from vrft_agent.storage.samples import remove_rows

# Rows removed in one transaction: few enough that collection never waits long for the lock.
STEP = 100
# Seconds by which the host's clock may differ from the time that has passed before it counts as having been set.
LEAP = 120.0

_LIVE_TEST = (Experiment.state == "pending") | Experiment.approved_at.is_not(None)
_UNUSED_DESIGNS = select(Design.id).where(
    ~exists().where(Proposal.design_id == Design.id), ~exists().where(Experiment.design_id == Design.id, _LIVE_TEST)
)
_NO_LOAD = ~exists().where(ProposalLoad.batch_id == Batch.id)
_UNUSED_BATCHES = select(Batch.id).where(Batch.designed, ~exists().where(DesignInput.batch_id == Batch.id), _NO_LOAD)
_LAPSED = Proposal.state.in_(("expired", "superseded")) & Proposal.approved_at.is_(None) & ~Proposal.keeps_samples
_LAPSED_WITH_LOADS = select(Proposal.id).where(_LAPSED, Proposal.id.in_(select(ProposalLoad.proposal_id)))


class Calendar:
    """Says what is old, even if the host's clock has been set ahead, or the host started with a wrong one.

    A setting of the clock that is left behind runs on in the database, by the time for which the daemon runs. Once
    that has been the retention time, all that was dated by it is old for certain, and it is forgotten. A stop of the
    daemon cannot be told from a leap, so it too does not count toward the age of what was stored before it.
    """

    def __init__(self, database: Database, clock: Clock) -> None:
        self._database, self._clock = database, clock
        self._asked = clock.monotonic()

    def cutoff(self, retention: float) -> float:
        """The time before which all is more than `retention` seconds old by every setting of the clock."""
        with self._database.writing() as session:
            now, asked = self._clock.now(), self._clock.monotonic()
            passed = asked - self._asked
            session.execute(
                update(ClockSetting).values(reading=ClockSetting.reading + passed, unused=ClockSetting.unused + passed)
            )
            present = ClockSetting.reading.between(now - LEAP, now + LEAP)
            session.execute(delete(ClockSetting).where(present | (ClockSetting.unused > retention + passed)))
            session.add(ClockSetting(reading=now, unused=0.0))
            earliest = min(session.scalars(select(ClockSetting.reading)))
        self._asked = asked
        return earliest - retention


def remove_before(database: Database, cutoff: float) -> int:
    """Remove one step's worth of what ended before `cutoff`. Returns how many rows went, so 0 when all is done."""
    with database.reading() as session:
        designs = session.scalars(_UNUSED_DESIGNS.where(Design.created_at < cutoff).limit(STEP)).all()
        batches = session.scalars(_UNUSED_BATCHES.where(Batch.closed_at < cutoff).limit(STEP)).all()
        spent = [] if designs or batches else _spent_batches(session, cutoff)
        lapsed = session.scalars(_LAPSED_WITH_LOADS.where(Proposal.changed_at < cutoff).limit(STEP)).all()
    if designs or batches or spent or lapsed:
        with database.writing() as session:
            session.execute(delete(ProposalLoad).where(ProposalLoad.proposal_id.in_(lapsed)))
            session.execute(delete(DesignInput).where(DesignInput.design_id.in_(designs)))
            session.execute(delete(Design).where(Design.id.in_(designs)))
            unused = session.scalars(_UNUSED_BATCHES.where(Batch.id.in_(batches))).all()
            emptied = _spent_batches(session, cutoff, among=spent) if spent else []
            remove_rows(session, [*unused, *emptied])
            session.execute(delete(Batch).where(Batch.id.in_(unused)))
            session.execute(
                update(Batch).where(Batch.id.in_(emptied)).values(samples=0, follows_id=None, excited=False)
            )
    return len(designs) + len(batches) + len(spent) + len(lapsed)


def _spent_batches(session: Session, cutoff: float, among: list[int] | None = None) -> list[int]:
    """Those that still have samples, although every verdict on them led to a proposal that lapsed long ago."""
    lapsed = exists().where(Proposal.design_id == DesignInput.design_id, _LAPSED, Proposal.changed_at < cutoff)
    needed = exists().where(DesignInput.batch_id == Batch.id, ~lapsed)
    query = select(Batch.id).where(Batch.designed, Batch.samples > 0, Batch.closed_at < cutoff, ~needed, _NO_LOAD)
    return list(session.scalars((query.where(Batch.id.in_(among)) if among else query).limit(STEP)))
