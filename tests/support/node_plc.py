"""A PLC on node-opcua, a stack that shares no code with the agent's, with loops whose plants are known.

    with NodePlc(tmp_path, [PlcLoop("TIC101")]) as plc:
        plc.fault("TIC101", "Ti", refuse=True)

A loop's tags are SP, OP, PV, Auto, Kp, Ti and Td; with `staged`, also StagedKp, StagedTi, StagedTd and Commit.
"""

import json
import shutil
import subprocess
import threading
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class PlcLoop:
    """A standard-form PID on `gain * exp(-dead_time*s) / (1 + lag*s)`, poorly tuned. Times are seconds.

    The plant is exactly y[k] = a*y[k-1] + gain*(1 - a)*(u[k-1-d] + load), with a = exp(-sample_time/lag) and
    d = dead_time/sample_time.
    """

    name: str = "TIC101"
    sample_time: float = 0.02
    gain: float = 2.0
    lag: float = 0.4
    dead_time: float = 0.08
    load: float = 0.0
    noise: float = 0.05
    seed: int = 1
    kp: float = 0.35
    ti: float = 0.12
    td: float = 0.0
    output_limits: tuple = (0.0, 100.0)
    setpoints: tuple = (60.0, 65.0, 58.0, 63.0)
    hold: int = 120  # scans between the operator's moves; 0 for none
    types: dict = field(default_factory=dict)  # by tag: Float (the default), Double, Int16 (1/100), Int32 or TIME (ms)
    read_only: tuple = ()
    staged: bool = False
    heartbeat: bool = False  # adds the tag Scans, which counts them
    # Adds Bias and Beat, as config/test_bias.st has them, and OwnSP, the operator's setpoint. SP is then the sum.
    max_bias: float | None = None
    feedforward: bool = False  # adds the tag FF, which the block adds to its output
    # Adds the arrays Signals (SP, OP, PV), Gains (Kp, Ti, Td) and Trend (PV, 200 times), the structure Block, the word
    # Status (bit 3 is Auto), the flags MAN_ON and Held (true in manual), and the enumerations Mode and State.
    packed: bool = False
    twin_of: str | None = None  # its ids are that loop's, in the namespace urn:twin
    inner: str | None = None  # its output is that loop's setpoint, and that loop's measurement drives its plant
    load_from: tuple = ()  # a loop and a factor: that measurement's deviation adds to `load`; only on stepped time
    schedule: tuple = ()  # values of Kp that the program takes in turn ...
    schedule_hold: int = 1  # ... each for this many scans
    raw_integral: bool = False  # in position form, keeping the integral of the error; only on stepped time
    lowers_commit: bool = True
    quoted: bool = False  # ids as Siemens spells them
    clock_offset: float = 0.0
    timestamps: str = "source"  # or "server" for only the server's, or "none"
    min_sampling: float | None = None  # sample by timer, no faster than this; None reports every change
    max_queue: int | None = None

    def node(self, tag):
        return f'nsu=urn:plc;s="{self.name}"."{tag}"' if self.quoted else f"nsu=urn:plc;s={self.name}.{tag}"

    def at(self, sample_time):
        """The same loop, scan for scan, at another speed."""
        factor = sample_time / self.sample_time
        times = {key: getattr(self, key) * factor for key in ("lag", "dead_time", "ti", "td")}
        return replace(self, sample_time=sample_time, **times)


def missing():
    """Why this PLC cannot run here, or None."""
    if not shutil.which("node"):
        return "Node.js is not installed, and the test PLC needs it"
    if not (FOLDER / "node_modules" / "node-opcua").is_dir():
        return "node-opcua is not installed: run `npm install --no-package-lock` in tests/support"
    return None


class NodePlc:
    """Skips the calling test where Node or node-opcua is missing. Its certificates are kept in `folder`."""

    def __init__(
        self,
        folder,
        loops=(),
        *,
        security=("None",),  # and "Sign", "SignAndEncrypt"
        policies=("Basic256Sha256",),
        anonymous=True,
        users=None,  # passwords by name
        token_lifetime=600.0,
    ):
        if reason := missing():
            pytest.skip(reason)
        self.folder = Path(folder) / "plc"
        self.folder.mkdir(exist_ok=True)
        self.port = 0
        self._loops = {loop.name: loop for loop in loops}
        self._options = {
            "security": security,
            "policies": ["None", *policies] if "None" in security else policies,
            "anonymous": anonymous,
            "users": users or {},
            "token_lifetime": token_lifetime,
        }
        self._lock = threading.Lock()
        self._process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    @property
    def url(self):
        return f"opc.tcp://127.0.0.1:{self.port}"

    @property
    def names(self):
        return list(self._loops)

    @property
    def running(self):
        return self._process.poll() is None

    def start(self, namespaces_before=0):
        """Start, or start again on the same port, with the loops as they were added."""
        options = self._options | {"folder": str(self.folder), "port": self.port}
        # Or collecting garbage and optimising take half of its start-up.
        node = ["node", "--max-semi-space-size=64", "--single-threaded", "--no-opt"]
        command = [*node, FOLDER / "plc" / "server.js", json.dumps(options | {"namespaces_before": namespaces_before})]
        with (self.folder / "log").open("a") as log:
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True
            )
        self.port = self._reply()
        self.add(*self._loops.values())

    def stop(self):
        """As a power cut does."""
        self._process.kill()
        with self._process:
            pass

    def add(self, *loops):
        self._loops |= {loop.name: loop for loop in loops}
        self._ask("add", loops=[asdict(loop) for loop in loops])

    def declare(self, loop, values):
        """Give the loop more tags, by name, which its program leaves alone."""
        self._ask("declare", loop=loop, values=values)

    def declare_numbered(self, loop, structure, values):
        """Add a structure whose members have numeric ids. Returns the ids, by name."""
        return dict(
            zip(values, self._ask("declare_numbered", loop=loop, structure=structure, values=values), strict=True)
        )

    def clear(self):
        """Forget the loops, the writes, the quirks and the sessions."""
        self._loops = {}
        self._ask("clear")

    def halt(self, loop):
        """Stop scanning the loop, as a stopped CPU does. Its tags keep their values and their good status."""
        self._ask("halt", loop=loop)

    def resume(self, loop):
        self._ask("resume", loop=loop)

    def change(self, loop, **settings):
        """Change the plant, `load`, `hold`, `clock_offset`, `timestamps` or the like, from the next scan on."""
        self._ask("change", loop=loop, settings=settings)

    def get(self, loop, tag):
        return self._ask("get", loop=loop, tag=tag)

    def set(self, loop, tag, value):
        """As a person does at the faceplate: a setpoint, the mode or a gain. It is not in `writes`."""
        self._ask("set", loop=loop, tag=tag, value=value)

    def fault(self, loop, tag, **faults):
        """Replace the tag's faults; with none, clear them and let held writes go on.

        status="BadSensorFailure"   report this status
        mute=True                   the items that monitor it now go silent
        refuse=True | STATUS        refuse writes, with BadUserAccessDenied or with this status
        stamped=True                refuse a write without a source timestamp, instead of one with it
        round=STEP                  keep the nearest multiple of this to what is written
        delay=SECONDS               take this long over a write
        hold="write" | "answer"     hold a write before it takes effect, or only its answer
        overwrite=SECONDS           put the old value back this long after a write
        """
        self._ask("fault", loop=loop, tag=tag, faults=faults)

    def retype(self, loop, tag, kind):
        """Give the tag another of the `types`, as a program download can. Its meaning stays."""
        self._ask("retype", loop=loop, tag=tag, type=kind)

    def quirks(self, **settings):
        """Replace the whole server's quirks; with none, clear them.

        state="Suspended", service_level=1      what the server says of itself
        swapped=True                            urn:plc and urn:twin change places in the namespace array
        min_publishing=SECONDS                  grant no faster publishing
        max_items=N, max_subscriptions=N        in a subscription, and in a session
        max_read=N, max_write=N, max_browse=N   nodes in a call; with limits_unpublished=True, without saying so
        max_array=N                             an answer with a longer array is too large
        no_ranges=True, no_browse=True          ignore index ranges; refuse to browse
        lose=VALUE                              lose the next message that holds this; forgets=True, for good
        """
        self._ask("quirks", settings=settings)

    def write_sizes(self):
        """The number of tags in each write request so far."""
        return self._ask("write_sizes")

    def history(self, loop):
        """(r, u, y) of every scan so far."""
        return [tuple(row) for row in self._ask("history", loop=loop)]

    def scans(self, loop):
        return self._ask("scans", loop=loop)

    def writes(self):
        """Every write that reached the server, refused or not: {"tag": "TIC101.Kp", "value", "type"}."""
        return self._ask("writes")

    def sessions(self):
        return self._ask("sessions")

    def unacknowledged(self):
        """The numbers of the messages that the server keeps for sending again."""
        return self._ask("unacknowledged")

    def trust(self, certificate, *, user=False):
        """Trust a client's certificate, or a user's, from a DER file."""
        self._ask("trust", file=str(certificate), user=user)

    def _ask(self, name, **arguments):
        with self._lock:
            print(json.dumps({"name": name, **arguments}), file=self._process.stdin, flush=True)
            return self._reply()

    def _reply(self):
        line = self._process.stdout.readline()
        reply = json.loads(line) if line else {"error": (self.folder / "log").read_text()}
        if "error" in reply:
            raise RuntimeError(f"the test PLC failed: {reply['error']}")
        return reply["result"]
