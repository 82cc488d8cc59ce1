"""What a loop's earlier tests did to its guards and partners, for the planner and for a person."""

from dataclasses import replace

from pydantic import TypeAdapter
from sqlalchemy import select
from sqlalchemy.orm import Session

from vrft_agent.agent.lifecycle.experiments.states import terms_of
from vrft_agent.agent.lifecycle.partners import partners_now
from vrft_agent.agent.loops.live import LiveLoop
from vrft_agent.storage.models import Experiment, Tuning
from vrft_agent.storage.queries import newest
from vrft_agent.tuning.terms.experiment import Caution, Strain

# Tests that are looked back on. Each that a guard aborts more than halves the step, so no more could matter.
_LOOKED_AT = 20


def strain_of(test: Experiment) -> Strain | None:
    return TypeAdapter(Strain).validate_python(test.strain) if test.strain else None


def caution_for(session: Session, loop: LiveLoop) -> Caution | None:
    """From the last test that ran to its end, and those aborted since. None for a lone loop without guards.

    Other guards make a fresh start. Under other gains, a test earns no larger step.
    """
    guards, partners = terms_of(loop).get("guards"), partners_now(session, loop)
    if loop.config.test is None or not (guards or partners):
        return None
    tuning = newest(session, Tuning, loop.name)
    query = select(Experiment).where(Experiment.loop == loop.name, Experiment.started_at.is_not(None))
    earlier = []
    for test in session.scalars(query.order_by(Experiment.id.desc()).limit(_LOOKED_AT)).all():
        if test.terms.get("guards") != guards:
            break
        if strain := strain_of(test):
            same_gains = tuning is not None and (test.started_at or 0.0) >= tuning.since
            earlier.append(replace(strain, complete=strain.complete and same_gains))
            if strain.complete:
                break
    return Caution(tuple(earlier))
