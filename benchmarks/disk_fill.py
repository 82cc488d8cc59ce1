"""For `benchmarks.disk`: stores each file's rows, and prints the database's growth in bytes for each row.

It also runs under the first release, so it uses only what that had.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from sqlalchemy import select

from tests.support.node_plc import PlcLoop
from tests.support.site import Site, live_loops
from vrft_agent.agent.daemon.designer import prepare_job, store_verdict
from vrft_agent.agent.daemon.inbox import Tick
from vrft_agent.agent.daemon.recorder import record_items
from vrft_agent.agent.daemon.tasks import run_design
from vrft_agent.connectors.simulator import loop as model
from vrft_agent.storage.models import Batch
from vrft_agent.storage.queries import QUEUED
from vrft_agent.storage.samples import ROW, compress_fresh_rows, read_rows
from vrft_agent.tuning.health.measure import measure_health

MINUTE = 60
BATCH_SAMPLES = 3000
WARM_UP = 2 * BATCH_SAMPLES  # rows, after which the room for open batches has been made


def fill(folder, signals):
    """One real verdict stands for all, since they are of one size."""
    site, names = Site(folder), [f"LOOP{n}" for n in range(signals.shape[1])]
    for name in names:
        site.add(PlcLoop(name), sample_time=1.0, batch_samples=BATCH_SAMPLES)
        site.see(name, kp=model.POOR_KP, ti=model.POOR_TI_SCANS)
    rows = {name: [ROW.pack(*row, 1, 0) for row in signals[:, n].tolist()] for n, name in enumerate(names)}
    loops, now, verdict, sizes = live_loops(site.config), time.time(), None, {}
    with site.writing() as session:
        ask = session.connection().exec_driver_sql
        for start in range(0, len(signals), MINUTE):
            ticks = [Tick(name, now + start, row) for name in names for row in rows[name][start : start + MINUTE]]
            record_items(session, now + start, loops, ticks)
            compress_fresh_rows(session)
            for batch in session.scalars(select(Batch).where(QUEUED).execution_options(populate_existing=True)).all():
                job = prepare_job(session, site.config, batch)
                if verdict is None:
                    verdict, health = run_design(job.rows, job.settings), measure_health(job.rows, 1.0)
                store_verdict(session, now + start, site.config, job, verdict, health)
            session.flush()
            sizes[start + MINUTE] = ask("PRAGMA page_count").scalar() * ask("PRAGMA page_size").scalar()
        for name in names:
            batches = session.scalars(select(Batch.id).where(Batch.loop == name).order_by(Batch.id))
            assert b"".join(read_rows(session, batches).values()) == b"".join(rows[name])
    return (sizes[len(signals)] - sizes[WARM_UP]) / (len(signals) - WARM_UP) / len(names)


if __name__ == "__main__":
    for file in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            print(fill(Path(folder), np.load(file)))
