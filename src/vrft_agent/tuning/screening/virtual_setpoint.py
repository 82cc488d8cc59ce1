"""The virtual setpoint y + u / C0, which is the excitation of a closed loop.

Whatever set the output, every row obeys y = T0 (y + u / C0) + S0 d. T0 is the complementary sensitivity under the
nominal controller C0, S0 = 1 - T0 the sensitivity, and d the disturbance as it shows in y.
"""

from dataclasses import replace

import numpy as np

from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import filtered, without_common_integrators
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch

# A zero of C0 further out than this makes its inverse ring, unless it is the real one of a long integral time.
_RINGS = 0.97


def invertible(law: Law) -> bool:
    zeros = np.roots(law.num)
    slow = (zeros.real > 0) & (np.abs(zeros.imag) <= 1 - np.abs(zeros)) & (np.abs(zeros) < 1)
    return bool(law.num[0] and np.all(slow | (np.abs(zeros) < _RINGS)))


def virtual_setpoint(r: Array, residual: Array, law: Law, at_rest: bool) -> Array:
    """`residual` is how much further the output moved in each row than `law` asked for the setpoint `r`."""
    if not residual.any() and np.array_equal(law.setpoint, law.num):
        return r
    level = 0.0 if at_rest else r[0]
    return level + filtered(WHITE, law.num, filtered(law.setpoint, WHITE, r - level) + residual)


def with_input(stretch: Stretch, plant_input: Array, law: Law | None) -> Stretch:
    """The stretch with `plant_input` in the place of the logged output. `law` is None in open loop."""
    extra = plant_input - stretch.logged_u
    extra = extra if stretch.at_rest else extra - extra[0]
    asked = extra if law is None else filtered(law.den, law.num, extra)
    return replace(stretch, excitation=stretch.excitation + asked, u=stretch.u + extra, output=plant_input)


def with_measurement(stretch: Stretch, y: Array, law: Law | None) -> Stretch:
    return replace(stretch, excitation=stretch.excitation if law is None else stretch.excitation + y - stretch.y, y=y)


def with_nominal_controller(stretch: Stretch, old: Law, new: Law) -> Stretch:
    """The stretch with the virtual setpoint of another controller, under which the noise feeds back in every row."""
    num, den = without_common_integrators(np.convolve(old.num, new.den), np.convolve(old.den, new.num))
    excitation = stretch.y + filtered(num, den, stretch.excitation - stretch.y)
    fed_back = None if stretch.fed_back is None else filtered(num, den, stretch.fed_back)
    return replace(stretch, excitation=excitation, fed_back=fed_back).regrouped(0.5)
