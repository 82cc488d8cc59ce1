"""Holds many loops with the real daemon, with designs running and some loops under watch.

    python -m benchmarks.scale [--seconds 1800] [--loops 2000] [--sample-time 1] ...

Every stored row is compared with the PLCs' own record of their scans. Ctrl+C ends the run early, with its summary.
"""

import argparse
import asyncio
import json
import multiprocessing
import re
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

import numpy as np
import psutil
from sqlalchemy import func, select
from threadpoolctl import threadpool_limits

from benchmarks.bare_plc import Bank, Plc
from benchmarks.scale_site import configure, seed
from tests.support.site import PATIENCE, wait_for
from vrft_agent.agent.loops.samples import load_batches
from vrft_agent.storage.database import open_database
from vrft_agent.storage.models import Batch, Design, Proposal
from vrft_agent.storage.queries import UNDER_WATCH

LOOK_INTERVAL = 15.0  # seconds between scrapes, as Prometheus is often set
LOOKS_PER_LINE = 4
MEMORY_INTERVAL = 0.5  # seconds; a worker's memory swells and shrinks with each design, so rare readings would be luck
SPARE_SECONDS = 400  # for which the PLCs can run beyond the measured time
ARRIVAL = 5.0  # seconds for the last counted scans to reach the daemon
MEMORY_LIMIT = 1000  # MB
MEMORY_GROWTH = 0.02  # from the third quarter of the run to the last; more is not flat
QUEUE_GROWTH = 0.01  # batches for each loop, likewise; the loops' phases are random, so their batches come in clumps
MB = 1e6


@dataclass(frozen=True)
class Look:
    """CPU is in seconds since each process started, and memory is the mean resident MB since the last look."""

    time: float
    cpu: float
    worker_cpu: float
    plc_cpu: float
    memory: float
    worker_memory: float
    peak_memory: float
    queue: float
    designs: float
    gaps: float


def serve(plcs, listeners):
    async def run_all():
        await asyncio.gather(*(plc.run(listeners[n], n / len(plcs)) for n, plc in enumerate(plcs)))

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    asyncio.run(run_all())


@contextmanager
def running_plcs(plcs, listeners):
    process = multiprocessing.get_context("fork").Process(target=serve, args=(plcs, listeners), daemon=True)
    process.start()
    try:
        yield psutil.Process(process.pid)
    finally:
        process.kill()
        process.join()


@contextmanager
def running_daemon(site, log):
    """In a session of its own, so that Ctrl+C leaves it to take the last scans."""
    with log.open("wb") as sink:
        process = psutil.Popen(site.command("run"), stdin=subprocess.DEVNULL, stderr=sink, start_new_session=True)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            process.terminate()
            process.wait(PATIENCE)


def events(log):
    return [json.loads(line) for line in log.read_text().split("\n")[:-1] if line.startswith("{")]


def scrape(url):
    """A function from a metric's name to the values of its series."""
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/metrics", timeout=PATIENCE) as page:
        text = page.read().decode()
    return lambda name: [float(value) for value in re.findall(rf"\n{name}(?:{{.*}})? (\S+)", text)]


def over_children(daemon, figure):
    total = 0
    for child in daemon.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            total += figure(child)
    return total


def read_memory(daemon, until, stop):
    """Rows of the daemon's and its workers' MB: one now, and more until that time."""
    readings = []
    while True:
        readings.append((daemon.memory_info().rss, over_children(daemon, lambda child: child.memory_info().rss)))
        if (left := until - time.monotonic()) <= 0 or stop.wait(min(left, MEMORY_INTERVAL)):
            return np.array(readings) / MB


def look(daemon, url, plc_process, at, stop):
    memory = read_memory(daemon, at, stop)
    ended, running = sum(daemon.cpu_times()[2:4]), over_children(daemon, lambda child: sum(child.cpu_times()[:2]))
    cpu = sum(daemon.cpu_times()[:2]), ended + running, sum(plc_process.cpu_times()[:2])
    moment, metric = time.monotonic(), scrape(url)
    counts = (sum(metric(f"vrft_{name}")) for name in ("design_queue_batches", "batches_total", "gaps_total"))
    return Look(moment, *cpu, *memory.mean(axis=0), memory.sum(axis=1).max(), *counts)


def shares(start, end):
    """Of one core: the daemon's, the workers' and the PLCs'."""
    names = ("cpu", "worker_cpu", "plc_cpu")
    return [(getattr(end, name) - getattr(start, name)) / (end.time - start.time) for name in names]


def follow(take_look, seconds, stop):
    looks = [take_look(time.monotonic())]
    while (left := looks[0].time + seconds - time.monotonic()) > 0 and not stop.is_set():
        wait = min(left, LOOK_INTERVAL - (seconds - left) % LOOK_INTERVAL)
        looks.append(now := take_look(time.monotonic() + wait))
        if len(looks) % LOOKS_PER_LINE == 1:
            daemon, workers, plcs = shares(looks[-1 - LOOKS_PER_LINE], now)
            print(
                f"  {(now.time - looks[0].time) / 60:4.0f} min  CPU {daemon:.0%} + {workers:.0%}, PLCs {plcs:.0%}  "
                f"memory {now.memory:.0f} + {now.worker_memory:.0f} MB  "
                f"{now.designs:.0f} designs, {now.queue:.0f} waiting  {now.gaps:.0f} gaps"
            )
    return looks


def tally(rows):
    return Counter(np.ascontiguousarray(rows, np.float64).view("V24").ravel().tolist())


def count_errors(session, plcs, first, last, since):
    """The scans from `first` to `last` that were not stored, and the stored rows that are no scan or a repeat."""
    lost = false = 0
    for plc, start, stop in zip(plcs, first, last, strict=True):
        for n, name in enumerate(plc.names):
            batches = session.scalars(select(Batch).where(Batch.loop == name, Batch.id > since)).all()
            data = load_batches(session, batches)
            kept = tally(np.column_stack([data.r, data.u, data.y])[np.isfinite(data.y)])
            lost += (tally(plc.record[start:stop, n]) - kept).total()
            false += (kept - tally(plc.record[: plc.scans, n])).total()
    return lost, false


def report_load(looks, count):
    daemon, workers, plcs = shares(looks[0], looks[-1])
    quarters = [looks[len(looks) * n // 4 : len(looks) * (n + 1) // 4] or looks[:1] for n in range(4)]
    own, theirs, queue = (
        np.array([mean(getattr(each, name) for each in quarter) for quarter in quarters])
        for name in ("memory", "worker_memory", "queue")
    )
    memory, peak = own + theirs, max(each.peak_memory for each in looks)
    print(f"  CPU       daemon {daemon:.1%} of a core, {daemon / count:.4%} a loop; designs {workers:.1%}")
    print(f"            PLCs {plcs:.1%}, {plcs / count:.4%} a loop")
    print(f"  memory    all the daemon's processes by quarter {memory.round()} MB, peak {peak:.0f} MB")
    print(f"            of that, the daemon itself {own.round()} MB")
    print(f"  queue     by quarter {queue.round(1)} batches")
    return {
        f"memory under {MEMORY_LIMIT} MB": peak < MEMORY_LIMIT,
        "memory flat": memory[3] < (1 + MEMORY_GROWTH) * memory[2],
        "queue not growing": queue[3] <= queue[2] + max(2, QUEUE_GROWTH * count),
    }


def prepare(folder, options):
    """The site, its PLCs and their sockets."""
    names = [f"LOOP{n:04}" for n in range(options.loops)]
    moving, groups = (
        names[: round(options.moving * len(names))],
        [names[n :: options.plcs] for n in range(options.plcs)],
    )
    listeners = [socket.create_server(("127.0.0.1", 0)) for _ in groups]
    site = configure(folder, [f"opc.tcp://127.0.0.1:{each.getsockname()[1]}" for each in listeners], groups, options)
    gains, plcs = seed(site, options.sample_time, set(moving), moving[: options.watched]), []
    for n, group in enumerate(groups):
        kp, ti = (np.array([gains[name][key] for name in group]) for key in ("kp", "ti"))
        bank = Bank(kp, ti, np.isin(group, moving), options.sample_time, seed=n)
        plcs.append(
            Plc(group, bank, options.sample_time, round((options.seconds + SPARE_SECONDS) / options.sample_time))
        )
    return site, plcs, listeners


def run(folder, options):
    began, stop, log = time.monotonic(), threading.Event(), folder / "daemon.log"
    site, plcs, listeners = prepare(folder, options)
    with site.writing() as session:
        since = session.scalar(select(func.max(Batch.id)))
    with running_plcs(plcs, listeners) as plc_process, running_daemon(site, log) as daemon:
        url = wait_for(lambda: [each["url"] for each in events(log) if "url" in each], "the daemon to start")[0]
        wait_for(lambda: stop.wait(ARRIVAL) or all(scrape(url)("vrft_samples_total")), "every loop to give a row")
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        print(f"Set up in {time.monotonic() - began:.0f} s. The daemon is process {daemon.pid}; its log is {log}.")
        first = [plc.scans for plc in plcs]
        looks = follow(lambda at: look(daemon, url, plc_process, at, stop), options.seconds, stop)
        last = [plc.scans for plc in plcs]
        time.sleep(ARRIVAL)
    print(f"{options.loops} loops at {options.sample_time:g} s for {looks[-1].time - looks[0].time:.0f} s")
    checks = report_load(looks, options.loops)
    with open_database(site.config.storage.path) as database, database.reading() as session:
        lost, false = count_errors(session, plcs, first, last, since)
        verdicts = Counter(session.scalars(select(Design.reason).where(Design.batch_id > since)))
        judged = session.scalar(select(func.count()).where(UNDER_WATCH, Proposal.judgement.is_not(None)))
    made = sum((stop - start) * len(plc.names) for plc, start, stop in zip(plcs, first, last, strict=True))
    print(f"  samples   {made:,} by the PLCs' count; {lost} lost, {false} stored that they never made")
    print(f"  designs   {verdicts.total()}: {', '.join(f'{n} {name}' for name, n in verdicts.most_common())}")
    print(f"  watch     {judged} loops judged and still under watch")
    troubles = Counter(each["message"] for each in events(log) if each["level"].lower() != "info")
    for message, count in troubles.most_common(5):
        print(f"  logged    {count} times: {message}")
    checks |= {
        "no sample lost": made > 0 and not (lost or false),
        "designs ran": bool(verdicts) and "design_failed" not in verdicts,
        "watches ran": judged == options.watched,
    }
    print("  " + "; ".join(f"{name}: {'yes' if passed else 'NO'}" for name, passed in checks.items()))
    return all(checks.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=1800.0)
    parser.add_argument("--loops", type=int, default=2000)
    parser.add_argument("--area-size", type=int, default=50, help="loops that are each other's candidate loads, or 0")
    parser.add_argument("--plcs", type=int, default=10)
    parser.add_argument("--sample-time", type=float, default=1.0)
    parser.add_argument("--batch-samples", type=int, default=3000, help="fewer bring designs into a short run")
    parser.add_argument("--moving", type=float, default=0.5, help="the share of the loops whose setpoint steps")
    parser.add_argument("--watched", type=int, default=50, help="of those loops")
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        sys.exit(not run(Path(folder), options))


if __name__ == "__main__":
    main()
