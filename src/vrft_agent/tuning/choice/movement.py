"""How much measurement noise moves the output, what that costs, and how much of it the valve has room for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.terms.data import Array, at_limit
from vrft_agent.tuning.terms.installation import Actuator

# Noise of this share of the output's span, as a standard deviation, costs as much as a factor e on the error. So 1% of
# the span is worth 10% of the error.
_DEAR = 0.1
# Without limits, everyday operation is taken to use this share of the span.
_USED = 0.05
# Noise reaches this many standard deviations often enough to count.
_REACH = 3.0
# The spectrum is a median over segments that hold this many cycles of the slowest noise, and over no more rows.
_CYCLES, _MOST_ROWS = 3, 60_000
# Points of the spectrum between the design's highest frequency and the log's.
_FINER_POINTS = 40


@dataclass(frozen=True, eq=False)
class Movement:
    """The noise on y has this `power` at these `frequencies`, in radians per row. FREQUENCIES come first."""

    frequencies: Array
    power: Array
    actuator: Actuator

    @cached_property
    def _variances(self) -> Array:
        return self.power * np.gradient(self.frequencies) / np.pi

    def _passed(self, loop: Loop) -> Array:
        """Each frequency's part in the variance of u. Beyond those of the design, the loop is as good as open."""
        finer = loop.law.exact_response(self.frequencies[len(FREQUENCIES) :])
        gains = np.abs(np.concatenate([loop.law.response / (1 + loop.gain), finer]))
        return np.asarray(self._variances * gains**2)

    def noise(self, loop: Loop) -> float:
        """The standard deviation of u."""
        return float(np.sqrt(self._passed(loop).sum()))

    def travel(self, loop: Loop) -> float:
        """The mean distance that u moves from one row to the next, for Gaussian noise."""
        return float(np.sqrt(2 / np.pi * self._passed(loop) @ (2 - 2 * np.cos(self.frequencies))))

    def price(self, loop: Loop) -> float:
        """To add to the logarithm of a cost."""
        return loop.law.kick * self.noise(loop) / (_DEAR * self.actuator.span)

    @property
    def bearable(self) -> float:
        """The `noise` that would just reach a limit."""
        return self.actuator.room / _REACH


def movement_of(
    screened: Screened, plant: Plant, factor: int, limits: tuple[float, float] | None, inner: tuple[Actuator, ...]
) -> Movement:
    """The tightest of the loop's own actuator and its `inner` loops' counts. `plant` sees means of `factor` rows."""
    finer = np.geomspace(np.pi / factor, np.pi, _FINER_POINTS + 1)[1:] if factor > 1 else ()
    frequencies = np.concatenate([FREQUENCIES / factor, finer])
    y = max(screened.stretches, key=len).y[-_MOST_ROWS:]
    actuators = [_actuator(np.concatenate([s.logged_u for s in screened.stretches]), limits), *inner]
    tightest = Actuator(min(each.span for each in actuators), min(each.room for each in actuators))
    return Movement(frequencies, _noise_power(y, frequencies, _phase_crossover(plant) / factor), tightest)


def _phase_crossover(plant: Plant) -> float:
    """No PI can reject what is faster than this, so that is noise, whatever its source."""
    response = plant.response * np.sign(plant.response[0].real - plant.response[0].imag)
    return float(FREQUENCIES[np.argmax((np.unwrap(np.angle(response)) < -np.pi) | (np.pi / 2 < FREQUENCIES))])


def _noise_power(y: Array, frequencies: Array, slowest: float) -> Array:
    """Welch's estimate with a median, which passes over the setpoint's steps. Below `slowest` it is taken as flat."""
    width = 2 * int(np.clip(_CYCLES * np.pi / slowest, 4, len(y) // 8))
    moves, window = np.diff(y), np.hanning(width + 2)[1:-1]
    segments = np.lib.stride_tricks.sliding_window_view(moves, width)[:: width // 2]
    bins = np.linspace(0, np.pi, width // 2 + 1)[1:-1]
    # The median of an exponential variable is log 2 times its mean.
    power = np.median(np.abs(np.fft.rfft(segments * window)[:, 1:-1]) ** 2, axis=0) / np.log(2) / (window @ window)
    return np.asarray(np.interp(np.maximum(frequencies, slowest), bins, power / (2 - 2 * np.cos(bins))))


def _actuator(u: Array, limits: tuple[float, float] | None) -> Actuator:
    low, high = limits or (-np.inf, np.inf)
    free = u[~at_limit(u, limits)]
    usual = float(np.median(free if len(free) else u))
    span = high - low if np.isfinite(high - low) else float(np.ptp(u)) / _USED
    return Actuator(span, max(min(usual - low, high - usual), 0.0))
