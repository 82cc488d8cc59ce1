"""What else may move y, besides a linear plant's answer to the valve. Each cause counts only if it earns its price."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import fft, signal

from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import delayed, filtered
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.valve.regression import Regression, past
from vrft_agent.tuning.valve.signals import Signals

# Of a parameter, in twice the log-likelihood: about Schwarz's criterion, as in the design's own fit. The many weights
# of a free-form response go together, and cost half as much each.
PRICE = 8.0
MOST_LOADS = 4  # Bounds the work where a loop has many neighbours.
FEWEST_CYCLES = 4  # Of a periodic load, in the log. A slower one is drift.


@dataclass(frozen=True, eq=False)
class Cause:
    """It adds some combination of its `rows` to y."""

    kind: Literal["load", "curve", "initial state"]
    rows: Array
    price: float


def with_acting_loads(signals: Signals) -> Signals:
    """Without the loads whose past does not help to predict y.

    Only the past counts, here and later. So a signal that merely follows y cannot tell what the valve has just done.
    """
    given, acting = past(signals.u), list[int]()
    price = PRICE / 2 * len(given)
    for _ in range(min(len(signals.loads), MOST_LOADS)):
        evidence = Regression(signals.y, given).evidence(signals.loads)
        if evidence.max() < price:
            break
        acting.append(int(evidence.argmax()))
        given = np.vstack([given, past(signals.loads[acting[-1]])])
    return replace(signals, loads=signals.loads[acting])


def other_causes(signals: Signals, path: Array, plant: Plant, skip: int, thorough: bool) -> list[Cause]:
    """A periodic load, the measured ones, and a transient from before row `skip`.

    If `thorough`, the gain may also be curved, or have a kink as in a split range or at an end stop. And y may follow
    the setpoint by a way that the logged u does not show, as in a log that is slower than its loop.
    """
    order = len(plant.den) - 1
    causes = [
        Cause("load", _strongest_tone(signals.y), 3 * PRICE),
        *(_measured(load, plant) for load in signals.loads),
        Cause("initial state", signal.lfilter(WHITE, plant.den, np.eye(order, len(path), skip)), order * PRICE),
    ]
    if not thorough:
        return causes
    kinks = [response(plant, np.maximum(path, knot)) for knot in np.linspace(path.min(), path.max(), 20)[1:-1]]
    curves = [[response(plant, path**2)], *pairwise(kinks)]  # two neighbours make any kink between them
    return [*causes, _measured(signals.setpoint, plant), *(Cause("curve", np.array(rows), PRICE) for rows in curves)]


def response(plant: Plant, x: Array) -> Array:
    """The plant's answer to x, from rest at its first value."""
    return filtered(plant.num, plant.den, delayed(x - x[0], plant.delay)[: len(x)])


def _measured(x: Array, plant: Plant) -> Cause:
    """It may act in any way, or through the plant's lags, which may outlast the free-form response."""
    rows = np.vstack([past(x), response(replace(plant, delay=1), x)])
    return Cause("load", rows, PRICE / 2 * len(rows))


def _strongest_tone(y: Array) -> Array:
    padding = 32  # finds the frequency closely enough to keep its phase through the log
    size = fft.next_fast_len(padding * len(y))
    spectrum = np.abs(fft.rfft((y - y.mean()) * np.hanning(len(y)), size))
    spectrum[: FEWEST_CYCLES * padding] = 0.0
    phase = 2 * np.pi * spectrum.argmax() / size * np.arange(len(y))
    return np.array([np.sin(phase), np.cos(phase)])
