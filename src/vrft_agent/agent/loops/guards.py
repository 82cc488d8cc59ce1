"""What a setpoint test watches beyond its own loop: the bands of `test.guards`, and the loop's partners."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from vrft_agent.agent.config import Config, LoopConfig
from vrft_agent.agent.loops.bumps import USUAL_SPAN
from vrft_agent.agent.loops.live import LiveLoop, live_loop
from vrft_agent.agent.loops.signals import Collected, live_signals
from vrft_agent.connectors.opcua.events import Row
from vrft_agent.tuning.terms.partner import Relation
from vrft_agent.tuning.terms.wording import number_text

# Of a partner's span. An inner loop's output must have somewhat more room than a first round gives the outer one's.
PARTNER_TRAVEL = 0.3
# A test starts only while a guard is this share of its band's width from either edge.
WELL_INSIDE = 0.1
# Noise reaches this many standard deviations in the course of a test.
NOISE_REACH = 4.0

_INNER: Relation = "inner"

Quantity = Literal["measurement", "output", "error"]


@dataclass(frozen=True)
class Band:
    """A quantity must stay between the `edges`, and within `travel` of where it began. `key` is where that is stated.

    A `noiseless` travel was stated for a setpoint, so the measurement's noise comes on top.
    """

    quantity: Quantity
    key: str
    edges: tuple[float, float] | None = None
    travel: float | None = None
    noiseless: bool = False

    def value(self, row: Row) -> float:
        return {"measurement": row.y, "output": row.u, "error": row.y - row.r}[self.quantity]

    def around(self, rest: float, noise: float) -> tuple[float, float]:
        if self.travel is None:
            assert self.edges
            return self.edges
        travel = self.travel + self.noiseless * min(NOISE_REACH * noise, self.travel)
        low, high = self.edges or (rest - travel, rest + travel)
        return max(low, rest - travel), min(high, rest + travel)

    @property
    def start(self) -> tuple[float, float] | None:
        """Where the quantity must be for a test to begin."""
        if self.edges is None or self.travel is not None:
            return None
        low, high = self.edges
        return low + WELL_INSIDE * (high - low), high - WELL_INSIDE * (high - low)

    def __str__(self) -> str:
        if self.travel is None:
            return f"its {self.quantity} leaves {range_text(self.around(0.0, 0.0))}"
        return f"its {self.quantity} moves by {number_text(self.travel)}{' or to a limit' if self.edges else ''}"


@dataclass(frozen=True)
class Guard:
    """The `bands` on one signal or loop. `relation` is None unless it is a partner."""

    source: Collected
    bands: tuple[Band, ...]
    relation: Relation | None = None

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def sees_measurement(self) -> bool:
        return any(band.quantity != "output" for band in self.bands)

    def not_well_inside(self, rows: Sequence[Row]) -> str | None:
        """What a test waits for, if any of these rows is too near an edge."""
        for band in self.bands:
            if band.start and not all(band.start[0] <= band.value(row) <= band.start[1] for row in rows):
                return f"the {band.quantity} of {self.name} to be well inside its band, from {range_text(band.start)}"
        return None

    def __str__(self) -> str:
        causes = [*map(str, self.bands), *["it leaves automatic"] * bool(self.relation)]
        unseen = "" if self.sees_measurement else ". Its measurement has no band; test.guards can give it one"
        return f"{self.name}: it aborts if {', '.join(causes)}, or its data fail{unseen}"


def range_text(edges: tuple[float, float]) -> str:
    return f"{edges[0]:.6g} to {edges[1]:.6g}"


def guards_of(config: Config, loop: LiveLoop, partners: Mapping[str, Relation]) -> list[Guard]:
    """All the loops below it in a cascade count as partners. One that is not collected cannot be guarded."""
    stated = loop.config.test.guards if loop.config.test else {}
    signals = live_signals(config) if stated.keys() & config.signals.keys() else {}
    partners = {**dict.fromkeys(config.inner_loops(loop.name), _INNER), **partners}
    guards = []
    for other in dict.fromkeys([*stated, *sorted(partners)]):
        bands = [Band("measurement", f"test.guards.{other}", stated[other])] if other in stated else []
        if source := live_loop(config, other):
            bands += _partner_bands(source.config, partners[other]) if other in partners else []
            guards.append(Guard(source, tuple(bands), partners.get(other)))
        elif other in signals:
            guards.append(Guard(signals[other], tuple(bands)))
    return guards


def _partner_bands(partner: LoopConfig, relation: Relation) -> list[Band]:
    """A test rightly moves a partner far beyond its noise, so only the user can say how far its measurement may go.

    Where nobody has, its output speaks for it: a controller turns any lasting error into travel. An inner loop is
    meant to follow, and its `max_step` bounds only the bias of its own tests.
    """
    test, (low, high) = partner.test, partner.output_limits or (0.0, USUAL_SPAN)
    travel = (test and test.u_band) or PARTNER_TRAVEL * (high - low)
    bands = [Band("output", "its test.u_band", partner.output_limits, travel)]
    if test and test.y_band:
        bands.append(Band("measurement", "its test.y_band", travel=test.y_band))
    elif test and relation != "inner":
        bands.append(Band("measurement", "its test.max_step", travel=test.max_step, noiseless=True))
    if deviation := partner.design.max_deviation:
        bands.append(Band("error", "its design.max_deviation", (-deviation, deviation)))
    return bands
