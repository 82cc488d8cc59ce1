"""The loads that a stored design used. Where there are none, nothing here loads numpy."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

from sqlalchemy.orm import Session

from vrft_agent.agent.config import Config
from vrft_agent.storage.models import Batch, Design, Proposal, ProposalLoad

if TYPE_CHECKING:
    from vrft_agent.tuning.terms.data import Array


def used_by(design: Design) -> list[str]:
    return [load["name"] for load in design.verdict.get("loads", ()) if load["used"]]


def loads_on(session: Session, config: Config, batches: Sequence[Batch], names: Collection[str]) -> dict[str, "Array"]:
    """On the rows of these batches of one loop, end to end. What is no longer stored is missing."""
    if not (names and batches):
        return {}
    from vrft_agent.agent.loops.loads import read_loads, times_of

    return read_loads(session, config, batches[0].loop, times_of(batches), names).on_rows()


def keep_loads(session: Session, config: Config, proposal: Proposal) -> None:
    """Have the loads behind a proposal kept for as long as its own samples."""
    if names := used_by(proposal.design):
        from vrft_agent.agent.loops.loads import batches_behind, times_of

        batches = batches_behind(session, config, proposal.loop, times_of(proposal.design.inputs), names)
        session.add_all(ProposalLoad(proposal_id=proposal.id, batch_id=batch_id) for batch_id in batches)
