"""A configuration with its database, the real daemon as a process, and the commands as an operator gives them.

site = Site(tmp_path, plc.url).add(PlcLoop("TIC101"), write_back=True)
number = site.seed("TIC101")  # a pending proposal, for tests that are not about the design
with site.daemon():
    site.ok("approve", number, "--yes")
    site.wait_for_state(number, "applied")
"""

import io
import json
import struct
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from tests.support.node_plc import PlcLoop
from vrft_agent.agent.cli.main import main
from vrft_agent.agent.config import load_config
from vrft_agent.agent.daemon.designer import prepare_job, store_verdict
from vrft_agent.agent.daemon.inbox import Tick
from vrft_agent.agent.daemon.recorder import record_items
from vrft_agent.agent.daemon.tasks import run_design
from vrft_agent.agent.lifecycle.startup import take_over
from vrft_agent.agent.loops.live import live_loops
from vrft_agent.agent.loops.samples import read_pool
from vrft_agent.agent.loops.signals import collected
from vrft_agent.clock import HOST_CLOCK
from vrft_agent.connectors.opcua.events import Gains
from vrft_agent.connectors.simulator.loop import SimulatedLoop
from vrft_agent.storage.database import open_database
from vrft_agent.storage.files import beside
from vrft_agent.storage.models import Batch, Proposal
from vrft_agent.storage.queries import newest
from vrft_agent.storage.samples import ROW
from vrft_agent.tuning.health.measure import measure_health
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.verdict import Reason, Verdict

PATIENCE = 120.0  # seconds; only a broken test waits this long
TAGS = {"r": "SP", "u": "OP", "y": "PV", "auto": "Auto", "kp": "Kp", "ti": "Ti"}
OLD = {"kp": PlcLoop.kp, "ti": PlcLoop.ti}
NEW = {"kp": 0.9, "ti": 0.36}  # better on PlcLoop's plant

_HEALTH = {}


def wait_for(look, what="it"):
    """The first true value that `look` gives. A costly look is taken less often, to leave the CPU to the product."""
    deadline, used = time.monotonic() + PATIENCE, time.thread_time()
    while not (found := look()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(min(max(0.15, 15 * (time.thread_time() - used)), 1.0))
        used = time.thread_time()
    return found


@cache
def new_database():
    """The bytes of one, so that each test need not run the migrations."""
    with tempfile.TemporaryDirectory() as folder:
        with open_database(path := Path(folder, "new.db"), create=True):
            pass
        return path.read_bytes()


def health_of(rows, sample_time):
    """Hundreds of tests seed the same rows."""
    key = rows.y.tobytes(), rows.u.tobytes(), sample_time
    if key not in _HEALTH:
        _HEALTH[key] = measure_health(rows, sample_time)
    return _HEALTH[key]


def float32(gains):
    return {key: struct.unpack("f", struct.pack("f", value))[0] for key, value in gains.items()}


def proposing(**gains):
    """A stand-in for the design that proposes these standard-form gains."""
    return answering("propose", "improves_performance", controller=Pid(**NEW | gains))


def answering(outcome, code, **fields):
    def designer(_, settings):
        reasons = (Reason(code, f"Because of {code}."),)
        running = None if settings.controller == "from-data" else settings.controller
        common = {"sample_time": settings.sample_time, "running": running}
        return Verdict(verdict=outcome, reasons=reasons, **common, **fields)

    return designer


def toml(value):
    if isinstance(value, dict):
        pairs = (f"{json.dumps(key)} = {toml(item)}" for key, item in value.items() if item is not None)
        return f"{{ {', '.join(pairs)} }}"
    return json.dumps(value)


@dataclass
class Result:
    code: int
    out: str
    err: str


class Site:
    """Keywords are whole tables of the configuration. Seed it only while no daemon runs."""

    def __init__(self, folder, url="opc.tcp://127.0.0.1:4840", clock=HOST_CLOCK, **tables):
        self.folder, self.clock = folder, clock
        self.path = folder / "vrft-agent.toml"
        self.tables = {
            "metrics": {"listen": "127.0.0.1:0"},
            "plcs": {"line1": {"url": url, "security": "none"}},
            "loops": {},
        } | tables
        self._simulated = {}

    def add(self, loop=None, without=(), **keys):
        """Configure a PlcLoop, leaving out the tags named in `without`. Returns the site."""
        loop = loop or PlcLoop()
        tags = {role: loop.node(tag) for role, tag in TAGS.items() if role not in without}
        if loop.staged:
            tags["staging"] = {"kp": loop.node("StagedKp"), "ti": loop.node("StagedTi"), "commit": loop.node("Commit")}
        self.tables["loops"][loop.name] = {
            "plc": "line1",
            "sample_time": loop.sample_time,
            "batch_samples": 100_000,
            "output_limits": list(loop.output_limits),
            "verify_delay": 0.5,
            "watch_time": 3600,
        }
        return self.edit(loop.name, **keys | {"tags": tags | keys.get("tags", {})})

    def add_signal(self, name, tag, **keys):
        return self.edit(signals=self.tables.get("signals", {}) | {name: {"plc": "line1", "tag": tag} | keys})

    def edit(self, loop=None, **keys):
        """Change keys of a loop, or without one whole tables, and save the file."""
        (self.tables["loops"][loop] if loop else self.tables).update(keys)
        self.path.write_text("".join(f"{name} = {toml(table)}\n" for name, table in self.tables.items()))
        self.config = load_config(self.path)
        return self

    @contextmanager
    def database(self):
        path = self.config.storage.path
        if not (path.exists() or beside(path, "mark").exists()):
            path.touch(mode=0o600)
            path.write_bytes(new_database())
        with open_database(path, create=True) as database:
            yield database

    @contextmanager
    def writing(self):
        with self.database() as database, database.writing() as session:
            yield session

    def record(self, *items, now=None):
        with self.writing() as session:
            record_items(session, now or self.clock.now(), collected(self.config), items)

    def see(self, name="TIC101", **gains):
        """As if the gain tags now held these."""
        self.record(Gains(name, self.clock.now(), float32(OLD | gains)))

    def restart(self):
        """What a daemon does to the database when it starts."""
        with self.writing() as session:
            take_over(session, self.clock.now(), self.config)

    def seed(self, name="TIC101", designer=None, *, gains=None, rows=600, now=None):
        """Store a batch from the simulated loop and a verdict on it. Returns the loop's newest proposal's number.

        `designer` stands in for the design; `run_design` is the real one.
        """
        now, loop = now or self.clock.now(), live_loops(self.config)[name]
        fresh = name not in self._simulated
        plant = self._simulated.setdefault(name, SimulatedLoop(loop.sample_time))
        ticks = []
        for row in range(rows):
            plant.scan()
            data = ROW.pack(plant.r, plant.u, plant.y, 1, 0)
            ticks.append(
                Tick(name, now - (rows - row) * loop.sample_time, data, "restart" if fresh and not row else None)
            )
        if not loop.has_gain_tags:
            self.restart()
        elif fresh or gains:
            ticks.insert(0, Gains(name, now, gains or float32(OLD)))
        self.record(*ticks, now=now)
        with self.writing() as session:
            batch = newest(session, Batch, name)
            batch.closed_at, batch.close_reason = now, "full"
            job = prepare_job(session, self.config, batch)
            verdict = (designer or proposing())(read_pool(session, job.pool).unpacked(), job.settings)
            store_verdict(session, now, self.config, job, verdict, health_of(job.rows, loop.sample_time))
            proposal = newest(session, Proposal, name)
            return proposal and proposal.id

    def seed_designed(self, name="TIC101"):
        return self.seed(name, run_design)

    def command(self, name, *arguments):
        return [sys.executable, "-m", "vrft_agent", name, *map(str, arguments), "--config", str(self.path)]

    def run(self, name, *arguments, typed=""):
        """Give a command, in this process."""
        out, err, saved = io.StringIO(), io.StringIO(), (sys.argv, sys.stdin)
        sys.argv, sys.stdin = self.command(name, *arguments)[2:], io.StringIO(typed)
        try:
            with redirect_stdout(out), redirect_stderr(err):
                main(self.clock)
        except SystemExit as leaving:
            return Result(leaving.code, out.getvalue(), err.getvalue())
        finally:
            sys.argv, sys.stdin = saved
        return Result(0, out.getvalue(), err.getvalue())

    def ok(self, name, *arguments, typed=""):
        result = self.run(name, *arguments, typed=typed)
        assert result.code == 0, result.err
        return result.out

    def json(self, name, *arguments):
        return json.loads(self.ok(name, *arguments, "--json"))

    def proposal(self, number):
        return self.json("proposals")[number - 1]

    def states(self):
        return [proposal["state"] for proposal in self.json("proposals")]

    def actions(self, name="TIC101"):
        return [entry["action"] for entry in self.json("audit", "--loop", name)]

    def status(self, name="TIC101"):
        return next(loop for loop in self.json("status")["loops"] if loop["name"] == name)

    def samples(self, name="TIC101"):
        return sum(batch["samples"] for batch in self.json("batches", "--loop", name))

    def wait_for(self, look, what="it"):
        return wait_for(look, what)

    def wait_for_state(self, number, state, *, past=("approved",)):
        """Wait while the proposal is in a state of `past`, and expect `state` then. Returns the proposal."""
        self.wait_for(lambda: self.proposal(number)["state"] not in past, f"proposal {number} to be {state}")
        proposal = self.proposal(number)
        assert proposal["state"] == state, proposal["note"]
        return proposal

    @contextmanager
    def daemon(self):
        daemon = Daemon(self)
        try:
            wait_for(lambda: daemon.events("started") or daemon.process.poll() is not None, "the daemon to start")
            assert daemon.process.poll() is None, daemon.log.read_text()
            yield daemon
        finally:
            daemon.kill()
            print(daemon.log.read_text())
        assert "Traceback" not in daemon.log.read_text()


class Daemon:
    def __init__(self, site):
        self.log = site.folder / f"daemon-{time.monotonic_ns()}.log"
        with self.log.open("wb") as sink:
            self.process = subprocess.Popen(site.command("run"), stdin=subprocess.DEVNULL, stdout=sink, stderr=sink)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        self.process.terminate()
        return self.process.wait(PATIENCE)

    def events(self, name):
        lines = [json.loads(line) for line in self.log.read_text().split("\n")[:-1] if line.startswith("{")]
        return [line for line in lines if line.get("event") == name]

    @property
    def url(self):
        return self.events("started")[0]["url"]

    def get(self, path):
        """The status and the body."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(self.url + path, timeout=PATIENCE) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()

    def metric(self, name, **labels):
        """The sum of the series with these labels, or None if there are none."""
        samples = [s for family in text_string_to_metric_families(self.get("/metrics")[1]) for s in family.samples]
        values = [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]
        return sum(values) if values else None
