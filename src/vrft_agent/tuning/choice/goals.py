"""What each goal wants small."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import delayed, filtered
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.stretch import Stretch

# A logarithm of a cost: lower is better.
Objective = Callable[[Loop], float]

# The setpoint goal leaves the load this weight. Without any, an integrating plant would lose its integral action.
_LOAD_WEIGHT = 0.1
# A level may swing back by this share of its deviation, as at a damping ratio of 0.7, and is planned to use this share
# of its room. Past the third figure, which is a damping ratio of 0.4, it swings.
_REBOUND, _ROOM_USED, SWINGS = 0.04, 0.93, 0.25
# Those two are penalties and not constraints, so that a change which `max_change` cuts short still leads toward them.
_STIFFNESS = 100.0
# An averaging level is followed for this many times as long as the load would take to fill its room, up to so many
# samples.
_FILLING_TIMES, _LONGEST = 20, 40_000
# A load is seen as its mean over this many radians at the loop's bandwidth.
_LOAD_RADIANS = 3.0


@dataclass(frozen=True)
class Aim:
    """`cost` is what the goal wants small, and `words` name it.

    A `calm` loop must not swing back after a load. A step of the `load` may move y by `max_deviation`.
    A level is `undecided` until somebody says whether it is to be held tightly.
    """

    cost: Objective
    words: str
    calm: bool = False
    load: float = 0.0
    max_deviation: float = math.inf
    undecided: bool = False

    def objective(self, loop: Loop) -> float:
        if not self.calm:
            return self.cost(loop)
        peak, rebound = loop.excursion()
        excesses = rebound - _REBOUND, math.log(max(self.load * peak / (_ROOM_USED * self.max_deviation), 1))
        return self.cost(loop) + _STIFFNESS * sum(max(excess, 0) ** 2 for excess in excesses)

    def deviation(self, loop: Loop) -> float:
        return self.load * loop.excursion()[0]

    def horizon(self, plant: Plant) -> int:
        """The samples for which a response must be followed, where the goal calls for a slow one."""
        if not self.load:
            return 0
        unchecked = self.load * np.abs(filtered(plant.num, plant.den, np.ones(_LONGEST // _FILLING_TIMES)))
        return _FILLING_TIMES * int(np.argmax(np.append(unchecked, np.inf) > self.max_deviation))


def aim_of(settings: Settings, largest_load: Callable[[], float]) -> Aim:
    """`largest_load` finds that of the data."""
    if settings.max_deviation is not None:
        load = settings.largest_load or largest_load()
        return Aim(_roughness, "the output's rate of change after a load step", True, load, settings.max_deviation)
    if settings.goal == "load":
        return Aim(_load_error, "the error after a load step")
    if settings.goal == "setpoint":
        return Aim(_tracking, "the error after a setpoint step")
    undecided = settings.goal_is_open
    return Aim(Loop.log_cost, "the error after setpoint and load steps", calm=undecided, undecided=undecided)


def largest_load(stretches: Sequence[Stretch], plant: Plant, bandwidth: float) -> float:
    """The range of the load at the plant's input that explains y, as if all of it could come in one step."""
    width = max(round(_LOAD_RADIANS / bandwidth), 3)
    ranges = []
    for stretch in (each.centred() for each in stretches):
        by_output = filtered(delayed(plant.num, plant.delay), WHITE, stretch.u)
        load = ((filtered(plant.den, WHITE, stretch.y) - by_output) / plant.num.sum())[plant.delay + len(plant.den) :]
        # Three passes of a moving mean, since the plant's inverse may differentiate the noise as often.
        for _ in range(3):
            load = ndimage.uniform_filter1d(load, width // 2 + 1)
        ranges.append(np.ptp(load[width:-width]) if len(load) > 2 * width else 0.0)
    return float(max(ranges))


def _load_error(loop: Loop) -> float:
    return math.log(loop.load_iae())


def _tracking(loop: Loop) -> float:
    return (1 - _LOAD_WEIGHT) * math.log(loop.setpoint_iae()) + _LOAD_WEIGHT * math.log(loop.load_iae())


def _roughness(loop: Loop) -> float:
    return math.log(loop.output_roughness())
