"""A historian's export of a small simulated unit, to try `survey` on."""

import math
import random
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from vrft_agent.connectors.simulator.loop import LOAD_SCANS, OUTPUT_LIMITS

SAMPLE_TIME = 2  # seconds
ROWS = 5400
_START = datetime.fromisoformat("2025-06-02T08:00:00")
_REST = 50.0  # where every signal starts


class Path(NamedTuple):
    """From one loop's valve to a measurement. Times are in scans."""

    gain: float
    lag: float
    dead: int


@dataclass(frozen=True)
class UnitLoop:
    """`paths` are by the loop whose valve they start at; the one from an `inner` loop starts at its measurement.

    An operator moves the setpoint by about `step`, some `hold` scans apart. `ti` is in scans.
    """

    kp: float
    ti: float
    paths: Mapping[str, Path]
    step: float = 3.0
    hold: int = 400
    noise: float = 0.05
    load: float = 0.1
    stiction: float = 0.0
    inner: str = ""


UNIT = {
    # A cascade whose inner loop is sluggish, and whose outer loop leans on that.
    "TIC101": UnitLoop(1.2, 40, {"FIC102": Path(1.0, 40, 6)}, inner="FIC102"),
    "FIC102": UnitLoop(0.15, 5, {"FIC102": Path(1.2, 4, 1)}, step=0),
    # A pair that shares a header.
    "PIC103": UnitLoop(0.4, 20, {"PIC103": Path(1.5, 15, 2), "FIC104": Path(-0.7, 18, 3)}),
    "FIC104": UnitLoop(0.7, 8, {"FIC104": Path(1.2, 8, 2), "PIC103": Path(0.6, 12, 3)}),
    # A sticking valve, a well tuned loop and a sluggish one.
    "FIC105": UnitLoop(0.6, 4, {"FIC105": Path(1.4, 6, 1)}, step=0, stiction=2.0, load=0.3),
    "TIC106": UnitLoop(1.5, 24, {"TIC106": Path(1.6, 30, 5)}),
    "TIC107": UnitLoop(0.3, 45, {"TIC107": Path(1.8, 25, 4)}, hold=600),
}


def export_text(units: int = 1, rows: int = ROWS) -> str:
    """CSV. The loops of further units are numbered from 201, 301 and so on, and have noise and moves of their own."""
    names = [f"{name[:3]}{unit + 1}{name[4:]}" for unit in range(units) for name in UNIT]
    lines = [",".join(["Time", *(f"{name}.{signal}" for name in names for signal in ("SP", "OP", "PV"))])]
    runs = [_operate(random.Random(unit)) for unit in range(units)]
    for row in range(rows):
        values = (f"{value:.3f}" for run in runs for value in next(run))
        lines.append(",".join([str(_START + timedelta(seconds=row * SAMPLE_TIME)), *values]))
    return "\n".join(lines) + "\n"


class _Lag:
    def __init__(self, path: Path) -> None:
        self._path, self._pipe, self._value = path, deque([0.0] * path.dead), 0.0

    def answer(self, push: float) -> float:
        self._pipe.append(push)
        self._value += (self._path.gain * self._pipe.popleft() - self._value) * -math.expm1(-1 / self._path.lag)
        return self._value


class _Running:
    """`level` is the true measurement and `valve` the true position, both as offsets from rest."""

    def __init__(self, loop: UnitLoop, chance: random.Random) -> None:
        self.loop, self._chance = loop, chance
        self.r = self.u = self.y = _REST
        self.level = self.valve = self._load = self._error = 0.0
        self._lags = {source: _Lag(path) for source, path in loop.paths.items()}
        self._next_move = chance.randint(loop.hold // 4, loop.hold)

    def respond(self, pushes: Mapping[str, float]) -> None:
        self._load += self._chance.gauss(0.0, self.loop.load * math.sqrt(2 / LOAD_SCANS)) - self._load / LOAD_SCANS
        self.level = self._load + sum(lag.answer(pushes[source]) for source, lag in self._lags.items())
        self.y = _REST + self.level + self._chance.gauss(0.0, self.loop.noise)

    def control(self) -> None:
        loop, chance = self.loop, self._chance
        self._next_move -= 1
        if loop.step and not self._next_move:
            self.r += math.copysign(round(loop.step * chance.uniform(0.7, 1.3), 1), _REST - self.r)
            self._next_move = round(loop.hold * chance.uniform(0.6, 1.4))
        error = self.r - self.y
        move = loop.kp * (error - self._error + error / loop.ti)
        self.u, self._error = min(max(self.u + move, OUTPUT_LIMITS[0]), OUTPUT_LIMITS[1]), error
        if abs(self.u - _REST - self.valve) >= loop.stiction:
            self.valve = self.u - _REST


def _operate(chance: random.Random) -> Iterator[list[float]]:
    """The setpoint, output and measurement of each loop, scan by scan."""
    loops = {name: _Running(loop, chance) for name, loop in UNIT.items()}
    while True:
        valves = {name: each.valve for name, each in loops.items()}
        for each in loops.values():
            inner = each.loop.inner
            each.respond({inner: loops[inner].level} if inner else valves)
            each.control()
            if inner:
                loops[inner].r = each.u
        yield [value for each in loops.values() for value in (each.r, each.u, each.y)]
