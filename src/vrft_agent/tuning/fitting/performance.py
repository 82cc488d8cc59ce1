"""How a controller does on a plant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.fitting.steps import Response, closed_loop
from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES, encircles_origin, integrates
from vrft_agent.tuning.terms.data import Array, Spectrum


@dataclass(frozen=True, eq=False)
class Loop:
    """A plant under a controller."""

    plant: Plant
    law: Law
    horizon: int

    @cached_property
    def gain(self) -> Spectrum:
        return self.plant.response * self.law.acting

    @cached_property
    def poles(self) -> Array:
        """Without any coupling of the law."""
        return self.plant.characteristic(self.law.num, self.law.den)

    @property
    def stable(self) -> bool:
        return not encircles_origin(self.plant.den_response * self.law.den_response * (1 + self.gain))

    def _response(self, path: Array, to_output: bool = False) -> Response:
        return closed_loop(self.plant, self.law, self.poles, path, to_output)

    def tracking(self) -> Array:
        """y after a unit setpoint step."""
        return self._response(self.law.setpoint).step(self.horizon)

    def unweighted_tracking(self) -> Array:
        """The step response of C G / (1 + C G), which is what a reference model describes."""
        return self._response(self.law.num).step(self.horizon)

    def load_response(self) -> Array:
        """y after a unit load step at the plant's input."""
        return self._response(self.law.den).step(self.horizon)

    def outputs(self) -> tuple[Array, Array]:
        """u after each of those two steps."""
        return self._setpoint_output(), -self.unweighted_tracking()

    def _setpoint_output(self) -> Array:
        return self._response(self.law.setpoint, to_output=True).step(self.horizon)

    def overshoot(self) -> float:
        """As a share of a setpoint step."""
        return max(float(self.tracking().max()) - 1, 0.0)

    def excursion(self) -> tuple[float, float]:
        """The furthest that a unit load step moves y, and the share of that by which y then swings back past zero."""
        y = self.load_response()
        row = np.abs(y).argmax()
        return float(abs(y[row])), max(float(-(y[row:] / y[row]).min()), 0.0)

    def output_roughness(self) -> float:
        """The root of the sum of squares of u's moves after a unit load step, by Parseval's theorem."""
        power = np.abs(self.gain / (1 + self.gain)) ** 2
        return float(np.sqrt((power[0] * FREQUENCIES[0] + np.trapezoid(power, FREQUENCIES)) / np.pi))

    def step_travel(self) -> float:
        """The distance that u moves after a unit setpoint step."""
        return float(np.abs(np.diff(self._setpoint_output(), prepend=0)).sum())

    def _iae(self, response: Response) -> float:
        error = response.step(self.horizon)
        rest = response.area() - error.sum() if integrates(self.law.den) else 0.0
        return float(np.abs(error).sum() + abs(rest))

    def setpoint_iae(self) -> float:
        return self._iae(self._response(self.law.setpoint).from_one())

    def load_iae(self) -> float:
        return self._iae(self._response(self.law.den))

    def log_cost(self) -> float:
        """The logarithm of the geometric mean of the two IAE figures."""
        return float(np.log(self.setpoint_iae() * self.load_iae()) / 2)

    def peak_sensitivity(self) -> float:
        return float(1 / np.abs(1 + self.gain).min())

    def valve_noise(self) -> float:
        """The standard deviation of u for white measurement noise of unit size."""
        return float(np.sqrt(np.trapezoid(np.abs(self.law.response / (1 + self.gain)) ** 2, FREQUENCIES) / np.pi))

    def gain_margin(self) -> float:
        """The factor by which the gain may rise."""
        sides = self.gain.imag.copy()
        sides[-1] = 0
        crossings = _at_zeros(sides, self.gain).real
        inside = crossings[(crossings < 0) & (crossings > -1)]
        return float(-1 / inside.min()) if len(inside) else np.inf

    def _crossovers(self) -> tuple[Array, Array]:
        level = np.log(np.abs(self.gain))
        return np.angle(-_at_zeros(level, self.gain)), _at_zeros(level, FREQUENCIES.astype(complex)).real

    def phase_margin(self) -> float:
        """In degrees."""
        return float(np.degrees(np.min(np.abs(self._crossovers()[0]), initial=np.inf)))

    def delay_margin(self) -> float:
        """In samples."""
        phases, frequencies = self._crossovers()
        return float(np.min(phases % (2 * np.pi) / frequencies, initial=np.inf))


def _at_zeros(level: Array, values: Spectrum) -> Spectrum:
    """`values`, interpolated where `level` passes through zero."""
    (k,) = np.nonzero((level[:-1] != 0) & (level[:-1] * level[1:] <= 0))
    return np.asarray(values[k] + (values[k + 1] - values[k]) * level[k] / (level[k] - level[k + 1]))
