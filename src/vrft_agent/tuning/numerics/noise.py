"""An autoregressive model of what a fit leaves over, which turns coloured noise and drift white."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import ndimage

from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch

# Each regressor averages the lags from one edge to the next: a long memory for few parameters.
_LAG_EDGES = (1, 2, 3, 4, 6, 9, 14, 21, 32, 48, 72, 108)
# A long record can afford the memory that a slow loop's ringing needs, at this many samples for each.
_LONG_EDGES, _SAMPLES_PER_LONG_LAG = (162, 243, 364), 25
# Samples needed for each sample of memory.
_SAMPLES_PER_LAG = 8
# No instrument is trusted beyond this share of the signal's range, so clean data never look exact.
_RESOLUTION = 1e-3

WHITE = np.ones(1)


def noise_floor(stretches: Sequence[Stretch]) -> float:
    """The least standard deviation that noise on y is taken to have."""
    return _RESOLUTION * max(float(np.ptp(stretch.y)) for stretch in stretches)


def past_averages(x: Array, edges: Sequence[int]) -> Array:
    """One row for each pair of neighbouring edges: the mean of x over those lags, with zeros before the start."""
    reach = edges[-1]
    total = np.concatenate([np.zeros(reach), np.cumsum(x)])
    return np.array(
        [
            (total[reach - near :][: len(x)] - total[reach - far :][: len(x)]) / (far - near)
            for near, far in pairwise(edges)
        ]
    )


def whitener(residuals: Sequence[Array], floor: float) -> Array:
    """The FIR filter, starting with 1, that whitens the residuals plus white noise of size `floor`."""
    samples = sum(map(len, residuals))
    edges = [edge for edge in _LAG_EDGES if edge <= max(2, samples / _SAMPLES_PER_LAG)]
    edges += [edge for edge in _LONG_EDGES if edge <= samples / _SAMPLES_PER_LONG_LAG]
    widths = np.diff(edges)
    gram, cross = np.diag(samples * floor**2 / widths), np.zeros(len(widths))
    for residual in residuals:
        past = past_averages(residual, edges)
        gram += past @ past.T
        cross += past @ residual
    return np.concatenate([WHITE, -np.repeat(np.linalg.solve(gram, cross) / widths, widths)])


def innovation_variance(innovations: Array, leverage: Array, floor: float) -> float:
    """The noise variance to reckon with: the larger of the plain one and the one where the information is.

    A model that misses something is off just after the setpoint moves, which is where the estimate comes from.
    """
    weighted = float(leverage @ innovations**2 / leverage.sum()) if leverage.any() else 0.0
    return max(float(np.mean(innovations**2)), weighted) + floor**2


def spread(values: Array) -> float:
    """A standard deviation that passes over rare large values."""
    return float(1.48 * np.median(np.abs(values - np.median(values))) or np.std(values))


def travel(x: Array, near: int) -> Array:
    """For each sample, the range that `x` covers within `near` samples of it."""
    return np.asarray(ndimage.maximum_filter1d(x, 2 * near + 1) - ndimage.minimum_filter1d(x, 2 * near + 1))
