"""Removes a steady periodic disturbance, such as a neighbouring loop's, which a fit would take for a resonance."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import past_averages
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch

# A tone's line stands this many times above the median of the spectrum in this many bins around it, and the stretch
# holds at least this many of its cycles.
_HEIGHT, _NEIGHBOURS, _MIN_CYCLES = 5.0, 31, 8
# Where the excitation has a line of this height within this share of a bin, as a setpoint that repeats does, the line
# in y is the loop's answer.
_EXCITED_HEIGHT, _SAME_LINE = 2.5, 0.3
# A tone's amplitude and phase agree this well between the quarters of the stretch. The loop's own ringing and a
# sticking valve's cycle do not: each move of the setpoint starts them anew.
_STEADY = 0.3
_MAX_TONES = 3
_PADDING = 32
# The lags, in samples, over which the response to the excitation is set aside.
_LAGS = (0, 1, 2, 4, 7, 11, 16, 23, 32, 45, 64, 90, 128, 180, 256, 360, 512)


def without_tones(stretch: Stretch) -> Stretch:
    if not np.ptp(stretch.excitation) or len(stretch) < 4 * _NEIGHBOURS:
        return stretch
    moves = past_averages(np.diff(stretch.excitation), _LAGS)

    def unexplained(x: Array) -> Array:
        return np.asarray(x - solve(moves @ moves.T, moves @ x.T).T @ moves)

    for _ in range(_MAX_TONES):
        left = unexplained(np.diff(stretch.y))
        frequency = _strongest_line(left, np.diff(stretch.excitation))
        if frequency is None:
            break
        tone = np.exp(1j * frequency * np.arange(len(stretch)))
        # The second pair takes up what the frequency is off by.
        waves = np.array([part(x) for x in (tone, tone * np.linspace(-1, 1, len(tone))) for part in (np.real, np.imag)])
        quarters = zip(np.array_split(np.diff(waves[:2]), 4, axis=1), np.array_split(left, 4), strict=True)
        sizes = np.array([solve(w @ w.T, w @ x) for w, x in quarters])
        if np.linalg.norm(sizes - sizes.mean(axis=0), axis=1).max() > _STEADY * np.linalg.norm(sizes.mean(axis=0)):
            break
        slopes = unexplained(np.diff(waves))
        signals = np.vstack([stretch.u, stretch.y, stretch.channels])
        signals -= solve(slopes @ slopes.T, slopes @ np.diff(signals).T).T @ waves
        stretch = replace(stretch, u=signals[0], y=signals[1], loads=signals[2:], at_rest=False)
    return stretch


def _heights(x: Array) -> Array:
    spectrum = np.abs(fft.rfft(x))
    return np.asarray(np.nan_to_num(spectrum / ndimage.median_filter(spectrum, _NEIGHBOURS)))


def _strongest_line(x: Array, excitation: Array) -> float | None:
    """The strongest that `excitation` does not share, in radians per sample."""
    height = _heights(x)
    (lines,) = np.nonzero((height >= _HEIGHT) & (height == ndimage.maximum_filter1d(height, 3)))
    if not len(lines := lines[lines >= _MIN_CYCLES]):
        return None
    excited = ndimage.binary_dilation(_heights(excitation) > _EXCITED_HEIGHT)
    spectra = np.abs(fft.rfft([x, excitation], _PADDING * len(x)))
    for line in lines[np.argsort(-height[lines])]:
        own, other = spectra[:, _PADDING * (line - 1) : _PADDING * (line + 1) + 1].argmax(axis=1) / _PADDING + line - 1
        if not (excited[line] and abs(own - other) <= _SAME_LINE):
            return float(2 * np.pi * own / len(x))
    return None
