"""Samples that a working instrument would not have produced: spikes, sentinel values and frozen readings."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from vrft_agent.tuning.terms.data import Array, Flags
from vrft_agent.tuning.terms.stretch import runs

# A running median of this length ignores excursions of up to three samples.
_MEDIAN_WINDOW = 7
# A spike stands this many times above the 90th percentile of the deviations from that median (8 sigma of noise) ...
_SPIKE_SIZE = 5.0
# ... and is at least this share of the signal's range, which spares the flicker of a quantised signal.
_SPIKE_SHARE = 0.03
# A held value reached by a jump this many times the range of all other values is a sentinel, such as -9999.
_SENTINEL_JUMP = 20.0
# Among no more distinct values than this, the far one is a step and the others are trims.
_VARIED = 8
# A frozen reading lasts this many times longer than the signal's ordinary holds, and at least this many samples.
_FROZEN_FACTOR, _FROZEN_SAMPLES = 10, 15
# A person is told of one that lasts this many. A coarse sensor may well hold one reading for fewer.
FROZEN_ROWS = 100
# The output has moved when it has covered this share of its range.
_MOVED = 0.02


def held(x: Array) -> Array:
    """Each missing value replaced by the one before it, or at the start by the first."""
    known = np.isfinite(x)
    if known.all() or not known.any():
        return np.nan_to_num(x)
    return x[np.maximum.accumulate(np.where(known, np.arange(len(x)), np.argmax(known)))]


def holds(x: Array) -> list[tuple[int, int]]:
    """The start and stop of every run of two or more equal values."""
    return [(start, stop + 1) for start, stop in runs(x[1:] == x[:-1])]


def spikes(x: Array) -> Flags:
    """Brief excursions that are large against the noise and against what the signal does around them."""
    known, filled = np.isfinite(x), held(x)
    if known.sum() < _MEDIAN_WINDOW:
        return np.zeros(len(x), bool)
    smooth = ndimage.median_filter(filled, _MEDIAN_WINDOW, mode="mirror")
    deviation = np.abs(filled - smooth)
    around = 2 * _MEDIAN_WINDOW
    nearby = ndimage.maximum_filter1d(smooth, around) - ndimage.minimum_filter1d(smooth, around)
    least = max(_SPIKE_SIZE * np.quantile(deviation[known], 0.9), _SPIKE_SHARE * np.ptp(smooth))
    return np.asarray(known & (deviation > least) & (deviation > 2 * nearby))


def sentinels(x: Array) -> Flags:
    """The lowest or highest value, where it lies absurdly far from all others and those do vary."""
    found = np.zeros(len(x), bool)
    values = np.unique(x[np.isfinite(x)])
    while len(values) > _VARIED:
        inner = _SENTINEL_JUMP * (values[-2] - values[1])
        if values[1] - values[0] > inner:
            found, values = found | (x == values[0]), values[1:]
        elif values[-1] - values[-2] > inner:
            found, values = found | (x == values[-1]), values[:-1]
        else:
            break
    return found


def hold_lengths(y: Array) -> NDArray[np.intp]:
    """For how many samples each reading stood, in order."""
    return np.diff(np.flatnonzero(np.diff(y, prepend=np.nan, append=np.nan)))


def longest_sound_hold(lengths: ArrayLike) -> float:
    """Of a sensor that has held its readings for these `lengths`. An analyser's cycle is its ordinary hold."""
    ordinary = np.quantile(np.asarray(lengths), 0.9) if np.size(lengths) else 0.0
    return max(_FROZEN_SAMPLES, _FROZEN_FACTOR * float(ordinary))


def frozen(y: Array, u: Array) -> Flags:
    """Long holds of y that cannot be a plant at rest: the output moved meanwhile, or the reading jumps at an end."""
    found, u = np.zeros(len(y), bool), held(u)
    steps = np.abs(np.diff(held(y)))
    if not steps.any():
        return np.isfinite(y)
    lengths = hold_lengths(y)
    stops = np.cumsum(lengths)
    long = lengths > longest_sound_hold(lengths[np.isfinite(y[stops - 1])])
    jump, moved = 2 * np.quantile(steps[steps > 0], 0.99), _MOVED * np.ptp(u)
    for start, stop in zip((stops - lengths)[long], stops[long], strict=True):
        # Only the first half counts, because a plant at rest stays so for its dead time after the output moves.
        watched = u[start : stop if stop == len(y) else (start + stop) // 2]
        entry = steps[start - 1] if start else 0.0
        found[start:stop] = np.ptp(watched) > moved or entry > jump
    return found


def mostly_frozen(y: Array, u: Array) -> bool:
    """Whether the measurement was frozen for most of these samples, which have no gaps, while the output moved."""
    return bool(len(y) >= FROZEN_ROWS and np.ptp(u) > 0 and frozen(y, u).sum() >= max(FROZEN_ROWS, len(y) / 2))
