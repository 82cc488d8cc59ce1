"""What else may move y, besides a linear plant's answer to the valve. Each cause counts only if it earns its price."""

from dataclasses import dataclass, replace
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
    """A periodic load, the measured ones, a transient from before row `skip`, and a curve in the plant's gain.

    If `thorough`, the gain may also have a kink, as in a split range or at an end stop, and y may follow the setpoint
    by a way that the logged u does not show, as in a log that is slower than its loop.
    """
    at_once, order = replace(plant, delay=1), len(plant.den) - 1
    inputs = [*signals.loads, signals.setpoint] if thorough else list(signals.loads)
    measured = [np.vstack([past(x), response(at_once, x)]) for x in inputs]
    knots = np.linspace(path.min(), path.max(), 12)[1:-1].tolist() if thorough else []
    curves = [path**2, *(np.maximum(path, knot) for knot in knots)]
    return [
        Cause("load", _strongest_tone(signals.y), 3 * PRICE),
        *(Cause("load", rows, PRICE / 2 * len(rows)) for rows in measured),
        Cause("initial state", signal.lfilter(WHITE, plant.den, np.eye(order, len(path), skip)), order * PRICE),
        *(Cause("curve", response(plant, curve)[None], 2 * PRICE) for curve in curves),
    ]


def response(plant: Plant, x: Array) -> Array:
    """The plant's answer to x, from rest at its first value."""
    return filtered(plant.num, plant.den, delayed(x - x[0], plant.delay)[: len(x)])


def _strongest_tone(y: Array) -> Array:
    padding = 32  # finds the frequency closely enough to keep its phase through the log
    size = fft.next_fast_len(padding * len(y))
    spectrum = np.abs(fft.rfft((y - y.mean()) * np.hanning(len(y)), size))
    spectrum[: FEWEST_CYCLES * padding] = 0.0
    phase = 2 * np.pi * spectrum.argmax() / size * np.arange(len(y))
    return np.array([np.sin(phase), np.cos(phase)])
