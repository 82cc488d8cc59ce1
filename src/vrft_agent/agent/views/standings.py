"""Where each loop stands, read in a few queries however many loops there are."""

from dataclasses import dataclass

from sqlalchemy import Select, select
from sqlalchemy.orm import Session, defer

from vrft_agent.agent.lifecycle.experiments.states import displaced_tests
from vrft_agent.agent.lifecycle.validity import overdue
from vrft_agent.storage import queries
from vrft_agent.storage.models import Batch, Design, Experiment, Proposal, ProposalState, Summary, Tuning, Write
from vrft_agent.storage.queries import OfLoop
from vrft_agent.storage.summaries import present_summaries


@dataclass(frozen=True)
class Standing:
    """One loop's present tuning, open batch and unfinished write, and its newest summary, proposal and test.

    `design` is the newest one under the present tuning. `state` is the proposal's, counting an unrecorded expiry.
    """

    tuning: Tuning | None
    batch: Batch | None
    write: Write | None
    summary: Summary | None
    design: Design | None
    proposal: Proposal | None
    state: ProposalState | None
    test: Experiment | None

    @property
    def progress(self) -> float:
        return self.design.progress if self.design else 0.0


def standings(session: Session, now: float, loops: list[str]) -> dict[str, Standing]:
    def newest(table: type[OfLoop]) -> Select[OfLoop]:
        return select(table).where(queries.is_newest(table, loops))

    def by_loop(query: Select[OfLoop]) -> dict[str, OfLoop]:
        return {row.loop: row for row in session.scalars(query)}

    tunings, proposals = by_loop(newest(Tuning)), by_loop(newest(Proposal))
    summaries = present_summaries(session, loops)
    under = select(Design, Batch.tuning_id).where(queries.is_newest(Design, loops, queries.BY_THE_AGENT))
    under = under.join(Design.batch).options(defer(Design.settings))
    designs = {design.loop: design for design, tuning in session.execute(under) if tuning == tunings[design.loop].id}
    batches, writes = queries.open_batches(session), queries.unfinished_writes(session)
    tests = by_loop(newest(Experiment)) | {test.loop: test for test in displaced_tests(session)}
    lapsed = set(overdue(session, now))

    def standing(name: str) -> Standing:
        proposal = proposals.get(name)
        return Standing(
            tuning=tunings.get(name),
            batch=batches.get(name),
            write=writes.get(name),
            summary=summaries.get(name),
            design=designs.get(name),
            proposal=proposal,
            state=("expired" if proposal in lapsed else proposal.state) if proposal else None,
            test=tests.get(name),
        )

    return {name: standing(name) for name in loops}
