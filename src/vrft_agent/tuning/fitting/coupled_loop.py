"""Step responses of a loop whose plant is known only on the grid of frequencies, by an inverse Fourier transform."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import fft

from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.numerics.polynomials import DELAY, FREQUENCIES, integrates, on_circle
from vrft_agent.tuning.terms.data import Array, Spectrum

# The transform is this many horizons long, so that little of a response's tail wraps round.
_HORIZONS = 3


@dataclass(frozen=True, eq=False)
class CoupledLoop(Loop):
    """The fitted plant times the `coupling` of the law. It has no polynomials."""

    @cached_property
    def _load(self) -> Spectrum:
        return np.asarray(self.gain / self.law.response / (1 + self.gain))

    @cached_property
    def _from_setpoint(self) -> Spectrum:
        return np.asarray(on_circle(self.law.setpoint) / self.law.den_response)

    def _stepped(self, response: Spectrum) -> Array:
        """A quicker inner loop may gain a fraction of a sample, which puts a little of the response before time 0."""
        impulse = fft.irfft(np.interp(_bins(self.horizon), FREQUENCIES, response))
        return np.asarray(np.cumsum(impulse[: self.horizon]) + impulse[-self.horizon // 2 :].sum())

    def tracking(self) -> Array:
        return self._stepped(self._load * self._from_setpoint)

    def unweighted_tracking(self) -> Array:
        return self._stepped(self.gain / (1 + self.gain))

    def load_response(self) -> Array:
        return self._stepped(self._load)

    def setpoint_output(self) -> Array:
        return self._stepped(self._from_setpoint / (1 + self.gain))

    def _summed(self, response: Spectrum) -> float:
        error = self._stepped(response)
        rest = (response[0] / (1 - DELAY[0])).real - error.sum() if integrates(self.law.den) else 0.0
        return float(np.abs(error).sum() + abs(rest))

    def setpoint_iae(self) -> float:
        return self._summed(1 - self._load * self._from_setpoint)

    def load_iae(self) -> float:
        return self._summed(self._load)


@cache
def _bins(horizon: int) -> Array:
    return np.linspace(0, np.pi, fft.next_fast_len(_HORIZONS * horizon // 2) + 1)
