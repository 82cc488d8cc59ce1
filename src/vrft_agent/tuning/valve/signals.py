"""The rows from which a valve is judged."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from vrft_agent.tuning.screening import sensor_faults
from vrft_agent.tuning.terms.data import LARGEST_VALUE, Array, LoopData

FEWEST_ROWS = 100  # In fewer, a plant, its noise and a valve cannot be told apart.
MOST_ROWS = 4000  # Bounds the work on a long log.
ROWS_PER_SWING = 100  # Averaging a long log leaves this many rows to a typical swing of u,
FEWEST_MEANS = 1000  # and this many in all.
ABRUPT = 0.15  # Of its range. If y moves this far from one mean to the next, shorter means are taken.
FEWEST_READINGS = 20  # A sensor that shows fewer values rests and jumps by itself, just as a bad valve would.
LONGEST_BRIDGE = 5  # Rows. Little can happen unseen in a gap this short.
# Where u leaps across a gap, at this many times that quantile of its rate, two records may have been joined. If the
# leap were kept, it would be a move that the valve seems to ignore.
LEAP, BRISK = 4.0, 0.9


@dataclass(frozen=True, eq=False)
class Signals:
    """Without gaps. Each is a share of its range, and `span` is that of u. `loads` has a row for each load.

    They cover the `whole` log, or an excerpt.
    """

    u: Array
    y: Array
    setpoint: Array
    loads: Array
    span: float
    whole: bool = True


def usable_signals(data: LoopData) -> Signals | None:
    """None if the data cannot show a valve. Feedforward counts as a load, since it answers one."""
    if len(data) < FEWEST_ROWS:
        return None
    u, y = _plausible(data.u), _plausible(data.y)
    y[sensor_faults.spikes(y) | sensor_faults.frozen(y, u)] = np.nan
    rows = np.flatnonzero(np.isfinite(u + y))
    if len(rows) < FEWEST_ROWS or len(np.unique(y[rows])) < FEWEST_READINGS:
        return None
    others = (np.zeros(len(u)) if data.r is None else data.r, data.feedforward, *data.loads.values())
    inputs = (sensor_faults.held(_plausible(x)) for x in others if x is not None)
    signals = _joined(np.array([u, y, *inputs])[:, rows], np.diff(rows))
    means = _coarse(_means(signals, _hold(signals[1])))
    signals = _excerpt(means)
    if signals.shape[1] < FEWEST_ROWS or not (spans := np.ptp(signals, axis=1))[:2].all():
        return None
    shares = (signals - signals[:, :1]) / np.where(spans, spans, 1)[:, None]
    shares *= np.where(shares.mean(axis=1) < 0, -1, 1)[:, None]  # so that the search takes one course for either sign
    return Signals(
        shares[0], shares[1], shares[2], shares[3:][spans[3:] > 0], float(spans[0]), means.shape[1] <= MOST_ROWS
    )


def _plausible(values: Array) -> Array:
    values = np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)
    return np.where(sensor_faults.sentinels(values), np.nan, values)


def _joined(signals: Array, spacing: NDArray[np.intp]) -> Array:
    """A short gap is bridged by a line. After a long one, or a seam, each signal goes on from where it ended."""
    slopes = np.diff(signals) / spacing
    seam = (spacing > 1) & (np.abs(slopes[0]) > LEAP * np.quantile(np.abs(slopes[0]), BRISK))
    moves = np.repeat(slopes, spacing * ((spacing <= LONGEST_BRIDGE + 1) & ~seam), axis=1)
    return np.cumsum(np.pad(moves, ((0, 0), (1, 0))), axis=1)


def _hold(y: Array) -> int:
    """The rows for which a reading usually stands. Within such a cycle an analyser rests and jumps, as a valve may."""
    lengths = np.diff(np.flatnonzero(np.diff(y)))
    return int(np.median(lengths)) if len(lengths) else 1


def _means(signals: Array, block: int) -> Array:
    means: Array = signals[:, : signals.shape[1] // block * block].reshape(len(signals), -1, block).mean(axis=2)
    return means


def _is_abrupt(y: Array) -> bool:
    return bool(np.abs(np.diff(y)).max() > ABRUPT * np.ptp(y))


def _coarse(signals: Array) -> Array:
    """Block means of a long log, as far as u is slow enough for them."""
    u = signals[0]
    if len(u) <= MOST_ROWS:
        return signals
    power = np.cumsum(fft.dct(u - u.mean()) ** 2)
    swing = 2 * len(u) / max(int(np.searchsorted(power, power[-1] / 2)), 1)
    block = int(np.clip(swing / ROWS_PER_SWING, 1, len(u) / FEWEST_MEANS))
    # A plant that answers within one block no longer seems to lag behind u, and no causal model fits it.
    while block > 1 and block * MOST_ROWS > 8 * swing and _is_abrupt(_means(signals[1:2], block)[0]):
        block //= 2
    return _means(signals, block)


def _excerpt(means: Array) -> Array:
    """At most `MOST_ROWS`, where u varies most."""
    variance = ndimage.uniform_filter1d(means[0] ** 2, MOST_ROWS) - ndimage.uniform_filter1d(means[0], MOST_ROWS) ** 2
    first = int(np.clip(variance.argmax() - MOST_ROWS // 2, 0, max(means.shape[1] - MOST_ROWS, 0)))
    excerpt: Array = means[:, first : first + MOST_ROWS]
    return excerpt
