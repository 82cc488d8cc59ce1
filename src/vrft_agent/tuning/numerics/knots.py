"""An impulse response of free shape, as straight lines between knots that lie ever further apart."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from vrft_agent.tuning.terms.data import Array

# The last knot, in samples.
_MEMORY = 2000


@cache
def spaced(growth: float) -> list[int]:
    """Every sample at first, then that share apart. The response is zero from the last knot on."""
    knots = [0]
    while knots[-1] < _MEMORY:
        knots.append(knots[-1] + max(1, round(growth * knots[-1])))
    return knots


def impulse(knots: Sequence[int], weights: Array) -> Array:
    return np.asarray(np.interp(np.arange(knots[-1]), knots, np.append(weights, 0)))


def fill_responses(knots: Sequence[int], x: Array, out: Array) -> None:
    """Fills each row of `out` with a knot's impulse response convolved with `x`.

    A knot's response is three ramps, and the response to a ramp is a double sum.
    """
    ramp = np.concatenate([np.zeros(knots[-1] + 1), np.cumsum(np.cumsum(x))])
    before = np.cumsum(x)
    for row, (near, far) in zip(out, pairwise(knots), strict=True):
        step = (ramp[knots[-1] - near :][: len(x)] - ramp[knots[-1] - far :][: len(x)]) / (far - near)
        np.subtract(before, step, out=row)
        before = step
