"""Known sets of loops that act on each other, their logs, and how gains really do on them. One sample is a second.

All of it is linear and stable without control, so it is worked out on a grid of frequencies.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import fft

from benchmarks import plants
from vrft_agent import LoopData, Pid, Settings
from vrft_agent.tuning.site import Site, SiteLoop
from vrft_agent.tuning.terms.controller import feedback
from vrft_agent.tuning.terms.kind import kind_of_tag
from vrft_agent.tuning.terms.member import Member
from vrft_agent.tuning.terms.partner import Relation

Gains = Mapping[str, Pid]

_POINTS = 2**14
# The first point stands a little above zero, where an integrator's gain is still finite.
_DELAY = np.exp(-1j * np.maximum(2 * np.pi * fft.rfftfreq(_POINTS), 1e-8))


def lag(gain: float, seconds: float, delay: float) -> np.ndarray:
    pole = np.exp(-1 / seconds)
    return gain * (1 - pole) * _DELAY ** (1 + round(delay)) / (1 - pole * _DELAY)


@dataclass(frozen=True, eq=False)
class Network:
    """`paths` lead to a loop's measurement from a loop's output. `leads` gives the factor by which an inner loop's
    setpoint follows an outer loop's output."""

    running: Gains
    paths: Mapping[tuple[str, str], np.ndarray]
    leads: Mapping[tuple[str, str], float] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.running)

    def _matrix(self, entries: Mapping[tuple[str, str], np.ndarray | float]) -> np.ndarray:
        matrix = np.zeros((len(_DELAY), len(self.names), len(self.names)), complex)
        for (row, column), entry in entries.items():
            matrix[:, self.names.index(row), self.names.index(column)] = entry
        return matrix

    @cached_property
    def _to_errors(self) -> np.ndarray:
        """From the outputs to the measurements less the setpoints."""
        return self._matrix(self.paths) - self._matrix(self.leads)

    def _controllers(self, gains: Gains, closed: Collection[str]) -> np.ndarray:
        transfers = {name: feedback(pid, 1.0) for name, pid in ({**self.running, **gains}).items() if name in closed}
        return self._matrix(
            {(n, n): np.polyval(c.num[::-1], _DELAY) / np.polyval(c.den[::-1], _DELAY) for n, c in transfers.items()}
        )

    def chain(self, name: str, upward: bool) -> set[str]:
        near = {pair[upward] for pair in self.leads if pair[not upward] == name}
        return near.union(*(self.chain(each, upward) for each in near))

    def _loop(self, name: str, gains: Gains, closed: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
        """The plant that the loop sees with those others closed, and its controller."""
        at, plant = self.names.index(name), self._to_errors
        seen = plant @ np.linalg.inv(np.eye(len(self.names)) + self._controllers(gains, closed) @ plant)
        return seen[:, at, at], self._controllers(gains, [name])[:, at, at]

    def _situations(self, name: str) -> Iterator[set[str]]:
        """The other loops that are closed: its inner ones and any choice of its peers, all of them first."""
        below = self.chain(name, upward=False)
        peers = [other for other in self.names if other not in {name, *below, *self.chain(name, upward=True)}]
        for size in range(len(peers), -1, -1):
            yield from (below.union(chosen) for chosen in combinations(peers, size))

    def is_stable(self, gains: Gains, closed: Collection[str] | None = None) -> bool:
        closed = self.names if closed is None else closed
        integrators = sum(bool(gains.get(name, self.running[name]).ki) for name in closed)
        difference = np.eye(len(self.names)) + self._controllers(gains, closed) @ self._to_errors
        curve = np.linalg.det(difference) * (1 - _DELAY) ** integrators
        return bool(curve[0].real > 0 and abs(np.unwrap(np.angle(curve))[-1]) < np.pi / 2)

    def peak_of(self, name: str, gains: Gains) -> float:
        """The loop's highest peak sensitivity, with its peers in automatic or in manual."""
        return max(
            float(1 / np.abs(1 + np.multiply(*self._loop(name, gains, closed))).min())
            if self.is_stable(gains, {name, *closed})
            else np.inf
            for closed in self._situations(name)
        )

    def peak(self, gains: Gains) -> float:
        return max(self.peak_of(name, gains) for name in self.names)

    def cost(self, gains: Gains) -> float:
        """The geometric mean of the IAE after a setpoint step and after a load step, over the loops that integrate."""
        figures = []
        for name in (name for name in self.names if self.running[name].ki):
            plant, controller = self._loop(name, gains, next(self._situations(name)))
            errors = np.array([np.ones(len(plant)), plant]) / (1 + plant * controller)
            figures += list(np.abs(np.cumsum(fft.irfft(errors), axis=1)[:, : _POINTS // 2]).sum(axis=1))
        return float(np.exp(np.mean(np.log(figures))))

    def log(
        self,
        rng: np.random.Generator,
        rows: int = 5000,
        still: Collection[str] = (),
        load: Mapping[str, np.ndarray] | None = None,
    ) -> dict[str, LoopData]:
        """Each loop that none leads has six setpoint steps, unless it stays `still`. A `load` adds to a measurement."""
        led = {inner for inner, _ in self.leads}
        steps = np.array([plants.setpoint_steps(rng, rows) * (n not in led and n not in still) for n in self.names])
        noise = np.array([plants.disturbance(rng, rows, 0.02, 0.02) + (load or {}).get(n, 0) for n in self.names])
        controllers = self._controllers({}, self.names)
        to_outputs = np.linalg.solve(np.eye(len(self.names)) + controllers @ self._to_errors, controllers)
        u = to_outputs @ fft.rfft(steps - noise, _POINTS).T[..., None]
        u, y, r = (
            fft.irfft(x[..., 0].T)[:, :rows] for x in (u, self._matrix(self.paths) @ u, self._matrix(self.leads) @ u)
        )
        return {
            n: LoopData(r=50 + (r + steps)[k], u=50 + u[k], y=50 + (y + noise)[k]) for k, n in enumerate(self.names)
        }

    def site(self, log: Mapping[str, LoopData], declared: bool = True) -> Site:
        loops = {}
        for name, data in log.items():
            settings = Settings(sample_time=1.0, controller=self.running[name], kind=kind_of_tag(name))
            member = Member(data, settings, declared=self._partners(name) if declared else {})
            loops[name] = SiteLoop(member, np.arange(len(data), dtype=float))
        return Site(loops)

    def _partners(self, name: str) -> dict[str, Relation]:
        if not self.leads:
            return {other: "peer" for other in self.names if other != name}
        below: dict[str, Relation] = {inner: "inner" for inner, outer in self.leads if outer == name}
        return below | {outer: "outer" for inner, outer in self.leads if inner == name}

    def under(self, gains: Gains) -> "Network":
        return replace(self, running={**self.running, **gains})


def cascade(*stages: tuple[str, Pid, np.ndarray], ratio: float = 1.0) -> Network:
    """From the outermost loop in. Each path leads to a loop's measurement from that of the next, or from the valve."""
    names = [name for name, _, _ in stages]
    paths = {(name, names[-1]): np.prod([path for _, _, path in stages[k:]], axis=0) for k, name in enumerate(names)}
    leads = dict.fromkeys(zip(names[1:], names, strict=False), ratio)
    return Network({name: pid for name, pid, _ in stages}, paths, leads)


def _stage(rng: np.random.Generator, name: str, seconds: float, delay: float, behind: float, scale: float = 1.0):
    """Tuned by the SIMC rule, as if `behind` seconds more of dead time, and then spoiled."""
    gain, seconds, delay = rng.uniform(0.6, 2.2), seconds * rng.uniform(0.7, 1.5), delay * rng.uniform(0.6, 1.5)
    span = max(2 * (delay + behind + 1), seconds / 3)
    spoilt = rng.uniform(0.25, 0.5) if rng.uniform() < 0.6 else rng.uniform(1.2, 1.7)
    return name, Pid(spoilt * seconds / span / gain / scale, min(seconds, 4 * span)), lag(gain, seconds, delay)


def leaning(rng: np.random.Generator) -> Network:
    """The outer loop's integral time cancels the lag of a sluggish inner loop."""
    slow, inner, outer, delay = rng.uniform((45, 6, 5, 5), (85, 11, 9, 9))
    return cascade(
        ("TIC1", Pid(slow / (2.3 * (outer + delay)), slow), lag(1.0, outer, delay)),
        ("FIC2", Pid(inner / slow, inner), lag(1.0, inner, 1)),
    )


def three_deep(rng: np.random.Generator) -> Network:
    return cascade(_stage(rng, "AIC1", 70, 12, 25), _stage(rng, "TIC2", 25, 3, 6), _stage(rng, "FIC3", 5, 1, 0))


def through_a_ratio(rng: np.random.Generator) -> Network:
    ratio = float(rng.choice([-1, 1]) * rng.uniform(3, 30))
    return cascade(_stage(rng, "AIC1", 40, 8, 6, ratio), _stage(rng, "FIC2", 5, 1, 0), ratio=ratio)


def proportional_inner(rng: np.random.Generator) -> Network:
    """More gain in the inner loop raises the outer loop's at every frequency."""
    loop_gain = rng.uniform(0.3, 0.8)
    outer = _stage(rng, "TIC1", 30, 10, 8, loop_gain / (1 + loop_gain))
    return cascade(outer, ("TIC2", Pid(loop_gain, np.inf), lag(1.0, rng.uniform(15, 30), 1)))


def group(rng: np.random.Generator, size: int, strength: float) -> Network:
    """Each output reaches the other measurements with about that share of its gain. Below zero, the signs differ."""
    stages = [_stage(rng, f"TIC{k + 1}", 28, 5, 0) for k in range(size)]
    paths = {(name, name): path for name, _, path in stages}
    for (first, _, a), (second, _, b) in combinations(stages, 2):
        for row, column, share in ((first, second, abs(strength) * a), (second, first, strength * b)):
            paths[row, column] = lag(share[0].real * rng.uniform(0.8, 1.15), rng.uniform(18, 42), rng.uniform(5, 11))
    return Network({name: pid for name, pid, _ in stages}, paths)


KINDS: dict[str, Callable[[np.random.Generator], Network]] = {
    "leaning": leaning,
    "three_deep": three_deep,
    "through_a_ratio": through_a_ratio,
    "proportional_inner": proportional_inner,
    "opposed_pair": lambda rng: group(rng, 2, 0.7),
    "crossed_pair": lambda rng: group(rng, 2, -0.7),
    "group_of_four": lambda rng: group(rng, 4, 0.35),
}


def draw(kind: str, rng: np.random.Generator) -> Network:
    """One that runs, however badly."""
    while (network := KINDS[kind](rng)).peak({}) > 4:
        pass
    return network
