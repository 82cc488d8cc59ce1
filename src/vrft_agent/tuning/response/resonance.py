"""Lightly damped modes, which a smooth prior would erase: finding those that show, and bounding those that do not.

The search is a matched filter. Signals are differenced before they are transformed, so that the end of a record
does not pass for a setpoint step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage, signal

from vrft_agent.tuning.numerics.polynomials import DELAY, FREQUENCIES
from vrft_agent.tuning.terms.data import Array, Spectrum

# Half widths of the bands in which resolution is reckoned, relative to their frequency: above the loop's bandwidth
# that of a damping ratio of 0.04, inside it that of a loop at the edge of good behaviour.
_NARROW, _WIDE = 0.06, 0.25
# Ringing is sought with these decay times, in samples, and at damping ratios up to this one.
_DECAYS = (16, 32, 64, 128, 256, 512, 1024)
_MAX_DAMPING = 0.12
# Short ringing has a broad peak. A transform this many decay times long misses its top by less than 1%.
_POINTS_PER_DECAY = 64
# Ringing counts as found at a squared signal-to-noise ratio of the first figure plus the second times the logarithm
# of its length in radians: the sharper the mode, the more places there are for chance to put one.
_DETECTION, _PER_SHARPNESS = 4.0, 1.8
# It is sought above this share of the bandwidth. Below, C0 could not have worked around it.
_LOWEST = 0.3
# A peak of the estimate that stands this many standard errors above its surroundings may be a sharper one, smoothed:
# it is given the freedom of a mode with this damping ratio.
_PROMINENCE, _PEAK_DAMPING = 2.0, 0.035
# The noise level at a frequency is a median over this many points of FREQUENCIES, a factor 1.6 either way.
_NOISE_BAND = 61
_MEMORY = 4000
# A mode that rings for this many samples and radians may ring for much longer than a record shows, so its height
# may be this many times what was seen.
_LASTING_SAMPLES, _LASTING_RADIANS, _UNSEEN_HEIGHT = 1024, 100, 2.0


@dataclass(frozen=True)
class Mode:
    """Ringing at `frequency` radians per sample that decays with a time constant of `decay` samples."""

    frequency: float
    decay: float

    def impulses(self) -> Array:
        """Impulse responses, one a row and each with a peak gain near 1, that span modes close to this one."""
        time = np.arange(_MEMORY)
        age = np.minimum(time / self.decay, 40)
        envelopes = np.array([np.exp(-age), age * np.exp(-age), 3 * np.exp(-3 * age), np.exp(-age / 2) / 4])
        waves = 2 / self.decay * envelopes * np.exp(1j * self.frequency * time)
        return np.vstack([waves.real, waves.imag])

    def spectra(self) -> Spectrum:
        """The frequency response of each of `impulses` on FREQUENCIES, as sums of geometric series."""

        def sums(rate: float) -> tuple[Spectrum, Spectrum]:
            """Of z^t and of t z^t, for the wave and for its conjugate."""
            exponent = -rate / self.decay + 1j * (np.array([[self.frequency], [-self.frequency]]) - FREQUENCIES)
            ratio, last = np.exp(exponent), np.exp(_MEMORY * exponent)
            plain = (1 - last) / (1 - ratio)
            return plain, (ratio * plain - _MEMORY * last) / (1 - ratio)

        plain, aged = sums(1)
        waves = np.array([plain, aged / self.decay, 3 * sums(3)[0], sums(1 / 2)[0] / 4]) / self.decay
        return np.vstack([waves[:, 0] + waves[:, 1], (waves[:, 0] - waves[:, 1]) / 1j])

    def unseen(self, weights: Array) -> Array:
        """On FREQUENCIES, how much higher than these weights of `impulses` say the resonance could be."""
        if self.decay < _LASTING_SAMPLES or self.frequency * self.decay < _LASTING_RADIANS:
            return np.zeros(len(FREQUENCIES))
        height = np.abs(fft.rfft(weights @ self.impulses(), 2**15)).max()
        return np.where(np.abs(FREQUENCIES / self.frequency - 1) < 2 / _LASTING_RADIANS, _UNSEEN_HEIGHT * height, 0.0)


def differenced(parts: Sequence[Array]) -> Array:
    return np.concatenate([np.diff(x, prepend=x[0]) for x in parts])


def _transform_size(samples: int) -> int:
    return int(fft.next_fast_len(max(4 * samples, 2**14), real=True))


def _band_means(power: Array, below: Array | float, above: Array | float) -> tuple[Array, Array]:
    """The mean of a one-sided spectrum in a band around each of FREQUENCIES, and the number of bins in each band.

    A band that would pass the Nyquist frequency is moved down, so that it keeps its width.
    """
    centre, total = np.minimum(FREQUENCIES / np.pi, 1 / (1 + above)) * (len(power) - 1), np.r_[0, np.cumsum(power)]
    low = np.minimum((centre * (1 - below)).astype(int), len(power) - 1)
    high = np.minimum((centre * (1 + above)).astype(int) + 1, len(power))
    return np.maximum(total[high] - total[low], 1e-14 * total[-1]) / (high - low), high - low


def _widths(bandwidth: float) -> Array:
    return np.asarray(np.clip(_WIDE * bandwidth / FREQUENCIES, _NARROW, _WIDE))


def when_sharp(bandwidth: float) -> Array:
    """How many times `resolution` grows for a resonance that is as sharp inside the bandwidth as any above it."""
    return np.asarray(np.sqrt(_widths(bandwidth) / _NARROW))


def resolution(excitations: Sequence[Array], variance: float, bandwidth: float) -> Array:
    """The standard error with which the height of a resonance could be measured, with no prior at all.

    `excitations` are whitened like the noise, which then has this `variance`. Each band leans toward the higher
    frequencies, where the excitation is usually weaker.
    """
    excitation = differenced(excitations)
    size, width = _transform_size(len(excitation)), _widths(bandwidth)
    power, bins = _band_means(np.abs(fft.rfft(excitation, size)) ** 2, width / 2, 3 * width / 2)
    looks = np.maximum(bins * len(excitation) / size, 1)
    return np.asarray(np.abs(1 - DELAY) * np.sqrt(variance * len(excitation) / (power * looks)))


def find_mode(
    excitations: Sequence[Array], residuals: Sequence[Array], spectrum: Array, shape: Array, bandwidth: float
) -> Mode | None:
    """The ringing that follows the excitation most clearly in the plain residual, by a matched filter.

    The noise model's `spectrum` may have taken the ringing for noise, so it is smoothed, apart from the `shape`
    that the loop is known to give to noise.
    """
    excitation, left = differenced(excitations), differenced(residuals)
    size = _transform_size(len(excitation))
    transform, response = fft.rfft(excitation, size), fft.rfft(left, size)
    modelled = spectrum * np.abs(1 - DELAY) ** 2
    measured = _band_means(np.abs(response) ** 2 / len(left), _NARROW, _NARROW)[0]
    smooth = [ndimage.median_filter(x / shape, _NOISE_BAND, mode="nearest") for x in (modelled, measured)]
    level = shape * np.max(smooth, axis=0)
    frequencies = np.linspace(0, np.pi, len(transform))
    noise = np.interp(frequencies, FREQUENCIES, level)
    cross, own = (fft.irfft(transform.conj() * x / noise, size)[: size // 2] for x in (response, transform))
    best, strength = None, 1.0
    for decay in _DECAYS:
        points = min(size, _POINTS_PER_DECAY * decay)
        frequencies, threshold, windows = _matched_filters(decay, points)
        threshold = np.where(frequencies >= _LOWEST * bandwidth, threshold, np.inf)
        for window, overlap in windows:
            energy = 2 * fft.rfft(own[: len(overlap)] * overlap, points).real - own[0] * overlap[0]
            match = fft.rfft(cross[: len(window)] * window, points)
            ratio = (match.real**2 + match.imag**2) / np.maximum(energy, 1e-12 * own[0]) / threshold
            if ratio.max() > strength:
                best, strength = Mode(float(frequencies[ratio.argmax()]), decay), ratio.max()
    return best


@lru_cache(maxsize=2 * len(_DECAYS))
def _matched_filters(decay: float, points: int) -> tuple[Array, Array, list[tuple[Array, Array]]]:
    """The frequencies of a transform of so many points, the threshold at each, and envelopes of ringing.

    Each envelope comes with its autocorrelation: all of the ringing, and its tail, for when the start has been fitted.
    """
    frequencies = np.linspace(0, np.pi, points // 2 + 1)
    radians = frequencies * decay
    needed = _DETECTION + _PER_SHARPNESS * np.log(np.maximum(radians, 1))
    threshold = np.where(radians * _MAX_DAMPING >= 1, needed, np.inf)
    # At the Nyquist frequency ringing has no phase, so chance gives it twice the strength.
    threshold[(np.pi - frequencies) * decay < 1] *= 2
    age = np.arange(points // 2) / decay
    whole, late = np.exp(-age), np.exp(-2 * age)
    windows = [(whole, decay / 2 * whole), (4 * age**2 * late, decay / 8 * (3 + 6 * age + 4 * age**2) * late)]
    return frequencies, threshold, windows


def modes_at_peaks(size: Array, error: Array) -> list[Mode]:
    """A mode for each clear peak of an estimate whose magnitude is `size`, the most prominent first."""
    peaks, found = signal.find_peaks(size, prominence=_PROMINENCE * error)
    frequencies = FREQUENCIES[peaks[np.argsort(-found["prominences"])]].tolist()
    return [Mode(w, min(1 / (_PEAK_DAMPING * w), _DECAYS[-1])) for w in frequencies]


def between_points(impulse: Array, on_grid: Spectrum) -> Array:
    """How far a sharp response strays from the straight lines between its values on FREQUENCIES, near each."""
    exact = fft.rfft(impulse, 2**16)
    frequencies = np.linspace(0, np.pi, len(exact))
    gaps = np.zeros(len(FREQUENCIES) + 1)
    np.maximum.at(
        gaps, np.searchsorted(FREQUENCIES, frequencies), np.abs(exact - np.interp(frequencies, FREQUENCIES, on_grid))
    )
    return np.maximum(gaps[:-1], gaps[1:])
