"""A controller as the arrays that the numerics use, at the rate of the (perhaps decimated) data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vrft_agent.tuning.numerics.polynomials import on_circle
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction, feedback, setpoint_numerator
from vrft_agent.tuning.terms.data import Array, Spectrum


@dataclass(frozen=True, eq=False)
class Coupling:
    """The factor that changes in other loops put on a loop's plant, on FREQUENCIES, with its standard `error`."""

    value: Spectrum
    error: Array

    def __mul__(self, other: "Coupling") -> "Coupling":
        errors = self.error * np.abs(other.value), other.error * np.abs(self.value)
        return Coupling(self.value * other.value, np.hypot(*errors))


@dataclass(frozen=True, eq=False)
class Law:
    """den u = setpoint r - num y, where den starts with 1. After decimation, `exact` is the law at its own rate.

    It acts on the plant that the data show, times the `coupling` if there is one.
    """

    num: Array
    den: Array
    setpoint: Array
    exact: TransferFunction
    coupling: Coupling | None = None

    @cached_property
    def num_response(self) -> Spectrum:
        return on_circle(self.num)

    @cached_property
    def den_response(self) -> Spectrum:
        return on_circle(self.den)

    @cached_property
    def response(self) -> Spectrum:
        return self.num_response / self.den_response

    @cached_property
    def acting(self) -> Spectrum:
        """The loop gain over the plant that the data show."""
        return self.response * self.coupling.value if self.coupling else self.response

    @property
    def kick(self) -> float:
        """The coupling's size at the highest frequency, where only an inner loop's block still answers."""
        return float(abs(self.coupling.value[-1])) if self.coupling else 1.0

    def exact_response(self, frequencies: Array) -> Spectrum:
        """At frequencies in radians per sample of the controller's own clock."""
        delay = np.exp(-1j * frequencies)
        return np.asarray(np.polyval(self.exact.num[::-1], delay) / np.polyval(self.exact.den[::-1], delay))

    def scaled(self, gain: float) -> "Law":
        """As it acts on a plant with that multiple of the gain."""
        exact = TransferFunction(tuple(gain * x for x in self.exact.num), self.exact.den)
        return self if gain == 1 else replace(self, num=gain * self.num, setpoint=gain * self.setpoint, exact=exact)

    @property
    def transfer(self) -> TransferFunction:
        return TransferFunction(tuple(self.num), tuple(self.den))


@dataclass(frozen=True)
class Rate:
    """The controller runs every `sample_time` seconds; the design sees the mean of each `factor` samples.

    A PID's integral trails the error by `lag` samples: 0 for backward Euler, and a half for the trapezoid rule, which
    is also how a block looks that scans faster than it is logged.
    """

    sample_time: float
    factor: int = 1
    lag: float = 0.0

    @property
    def period(self) -> float:
        return self.sample_time * self.factor

    def law(self, controller: Controller) -> Law:
        transfer = feedback(controller, self.period)
        num, den = np.array(transfer.num), np.array(transfer.den)
        setpoint = np.array(setpoint_numerator(controller, self.period))
        if isinstance(controller, Pid) and (self.factor > 1 or self.lag):
            # A backward-Euler integral leads by half a sample. Take back what the longer sample adds.
            lead = controller.ki * ((self.period - self.sample_time) / 2 + self.lag * self.sample_time) * den
            num, setpoint = num - lead, setpoint - lead
        return Law(num / den[0], den / den[0], setpoint / den[0], feedback(controller, self.sample_time))
