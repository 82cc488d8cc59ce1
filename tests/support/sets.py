"""Proposals that go together, for tests that are not about their design."""

from dataclasses import replace

from vrft_agent.agent.daemon.designer import prepare_job, store_verdict
from vrft_agent.agent.daemon.joint_design import Companion
from vrft_agent.storage.models import Batch
from vrft_agent.storage.queries import newest


def store_set(session, now, config, designers):
    """As a design on the first loop's newest batch would. `designers` are by loop, in the order of the writes."""
    members = {}
    for name, designer in designers.items():
        batch = newest(session, Batch, name)
        if batch is None or not (job := prepare_job(session, config, batch)).settings:
            return
        together = tuple(other for other in designers if other != name)
        members[name] = job, replace(designer(None, job.settings), together=together, write_order=tuple(designers))
    job, verdict = members.pop(next(iter(designers)))
    if job.batch.closed_at is None:
        job.batch.closed_at, job.batch.close_reason = now, "full"
    companions = {name: Companion(verdict, job.pool, job.settings) for name, (job, verdict) in members.items()}
    store_verdict(session, now, config, job, verdict, None, companions)


def offer_set(site, designers):
    with site.writing() as session:
        store_set(session, site.clock.now(), site.config, designers)
