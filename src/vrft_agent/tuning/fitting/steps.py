"""A loop's answers to a unit step of its setpoint, and to one of a load at the plant's input."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.polynomials import DELAY, FREQUENCIES, add, delayed, filtered, on_circle
from vrft_agent.tuning.terms.data import Array, Spectrum

# A transform is this many horizons long, so that little of a response's tail wraps round.
_HORIZONS = 3


@dataclass(frozen=True, eq=False)
class Rational:
    """A closed-loop response `num / den`."""

    num: Array
    den: Array

    def step(self, horizon: int) -> Array:
        return filtered(self.num, self.den, np.ones(horizon))

    def area(self) -> float:
        """Under the whole of a step response that comes back to zero."""
        return float(np.cumsum(self.num)[:-1].sum() / self.den.sum())

    def from_one(self) -> "Rational":
        return Rational(add(self.den, -self.num), self.den)


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A closed-loop response that is known only on FREQUENCIES."""

    value: Spectrum

    def step(self, horizon: int) -> Array:
        """A quicker inner loop may gain a fraction of a sample, which puts a little of the response before time 0."""
        impulse = fft.irfft(np.interp(_bins(horizon), FREQUENCIES, self.value))
        return np.asarray(np.cumsum(impulse[:horizon]) + impulse[-horizon // 2 :].sum())

    def area(self) -> float:
        return float((self.value[0] / (1 - DELAY[0])).real)

    def from_one(self) -> "Tabulated":
        return Tabulated(1 - self.value)


Response = Rational | Tabulated


def closed_loop(plant: Plant, law: Law, poles: Array, path: Array, to_output: bool = False) -> Response:
    """From what enters the plant through `path` over the law's den, to the measurement or else to the output."""
    if law.coupling is None:
        num = np.convolve(plant.den, path) if to_output else delayed(np.convolve(plant.num, path), plant.delay)
        return Rational(num, poles)
    output = on_circle(path) / law.den_response / (1 + plant.response * law.acting)
    return Tabulated(output if to_output else output * plant.response * law.coupling.value)


@cache
def _bins(horizon: int) -> Array:
    return np.linspace(0, np.pi, fft.next_fast_len(_HORIZONS * horizon // 2) + 1)
