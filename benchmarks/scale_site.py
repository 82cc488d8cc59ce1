"""The site of `benchmarks.scale`: its configuration, and a database as if the daemon had run for some hours."""

import time

import numpy as np
from sqlalchemy import insert

from benchmarks.bare_plc import NAMESPACE, Bank
from tests.support.site import TAGS, Site, float32
from vrft_agent.agent.daemon.designer import prepare_job, store_verdict
from vrft_agent.agent.daemon.tasks import run_design
from vrft_agent.agent.lifecycle.tunings import note_gain_tags
from vrft_agent.agent.loops.live import live_loops
from vrft_agent.agent.loops.samples import read_pool
from vrft_agent.connectors.simulator import loop as model
from vrft_agent.storage.columns import pack_columns
from vrft_agent.storage.models import Batch, Chunk, Proposal, Tuning
from vrft_agent.storage.queries import newest, newest_of_each_loop
from vrft_agent.storage.samples import ROW

EARLIER_BATCHES = 4  # with the batch that closes, a full pool; and all that a watch looks back on
EARLIER_ROWS = 3000
VARIANTS = 50  # of the earlier batches, which the loops share; in an area of no more loops, each has its own


def configure(folder, urls, names, options):
    """`names` holds a list for each of `urls`."""
    plcs = {f"plc{n}": {"url": url, "security": "none"} for n, url in enumerate(urls)}
    loops = {
        name: {
            "plc": plc,
            "area": f"area{_number(name) // options.area_size}" if options.area_size else None,
            "sample_time": options.sample_time,
            "batch_samples": options.batch_samples,
            "output_limits": list(model.OUTPUT_LIMITS),
            "watch_time": 86400,
            "tags": {role: f"nsu={NAMESPACE};s={name}.{tag}" for role, tag in TAGS.items()},
        }
        for plc, its_names in zip(plcs, names, strict=True)
        for name in its_names
    }
    return Site(folder).edit(plcs=plcs, loops=loops, daemon={"workers": options.workers})


def _number(name):
    return int(name.removeprefix("LOOP"))


def packed_rows(signals):
    return b"".join(ROW.pack(*row, 1, 0) for row in signals.tolist())


def _earlier_chunks(gains, sample_time, moving, batches):
    bank = Bank(**gains, moving=[moving] * VARIANTS, sample_time=sample_time, seed=1000)
    scans = np.array([bank.scan() for _ in range(batches * EARLIER_ROWS)])
    return [[pack_columns(ROW, packed_rows(part)) for part in np.split(scans[:, n], batches)] for n in range(VARIANTS)]


def _store(session, names, chunks, sample_time, moving):
    """Give each loop a run of designed batches under its present tuning."""
    tunings, now, last = newest_of_each_loop(session, Tuning), time.time(), dict.fromkeys(names)
    for age in range(len(chunks[0]), 0, -1):
        common = {"started_at": now - age * EARLIER_ROWS * sample_time, "sample_time": sample_time, "closed_at": now}
        common |= {"samples": EARLIER_ROWS, "close_reason": "full", "designed": True, "excited": moving}
        batches = [Batch(loop=name, tuning=tunings[name], follows_id=last[name], **common) for name in names]
        session.add_all(batches)
        session.flush()
        last = {batch.loop: batch.id for batch in batches}
        rows = [{"batch_id": batch.id, "data": chunks[_number(batch.loop) % VARIANTS][-age]} for batch in batches]
        if rows:
            session.execute(insert(Chunk), rows)


def seed(site, sample_time, moving, watched):
    """Store earlier batches, and put a real proposal into each `watched` loop. Returns the gains of every loop."""
    loops, now = live_loops(site.config), time.time()
    old = float32({"kp": model.POOR_KP, "ti": model.POOR_TI_SCANS * sample_time})
    gains, verdict = dict.fromkeys(loops, old), None
    with site.writing() as session:
        for loop in loops.values():
            note_gain_tags(session, now, loop, old)
        for moves in (True, False):
            names = [name for name in loops if (name in moving) == moves]
            _store(session, names, _earlier_chunks(old, sample_time, moves, EARLIER_BATCHES), sample_time, moves)
        for name in watched:
            job = prepare_job(session, site.config, newest(session, Batch, name))
            verdict = verdict or run_design(read_pool(session, job.pool).unpacked(), job.settings)
            store_verdict(session, now, site.config, job, verdict, None)
            proposal = newest(session, Proposal, name)
            proposal.state, proposal.approved_by, proposal.approved_at = "approved", "benchmark", now
            gains[name] = float32({"kp": verdict.controller.kp, "ti": verdict.controller.ti})
            note_gain_tags(session, now, loops[name], gains[name])
        if watched:
            _store(session, watched, _earlier_chunks(gains[watched[0]], sample_time, True, 1), sample_time, True)
    return gains
