"""Finds an oscillation that sets in late, and lasts or grows.

A plant that changes after the last setpoint move leaves the fit as it was. Its only trace is that the loop now
amplifies the noise near one frequency. The noise model would absorb that, so the residual is taken unwhitened.
"""

from itertools import pairwise

import numpy as np
from scipy import ndimage, special

from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.response.resonance import differenced
from vrft_agent.tuning.terms.data import Array

# Power is measured in blocks of this many periods, at frequencies this factor apart, in radians per sample.
_PERIODS, _SPACING, _HIGHEST = 2, 1.2, 2.0
# A load step fills fewer blocks than this.
_LASTING_BLOCKS = 3
# Late power counts when it has grown by this factor more than the noise as a whole, and chance would rarely do it.
_GROWTH, _CHANCE = 8.0, 1e-5
# The residual, averaged over this many samples, swings when it passes this many times its usual size. A swing has
# grown when it reaches twice that, and this many times the one before.
_SWING_SAMPLES, _SWING, _SWING_GROWTH = 9, 4.0, 1.2


def onset(fit: Fit, bandwidth: float) -> int | None:
    """The sample of the residual from which it rings, if it does."""
    return _lasting(fit, bandwidth) or _growing(fit)


def _growing(fit: Fit) -> int | None:
    """The data end in swings of which one outdoes the one before. After a load step each is smaller."""
    raw = np.concatenate(fit.residual.noise)
    misfit = ndimage.uniform_filter1d(raw, _SWING_SAMPLES)
    least = _SWING * (np.median(np.abs(misfit)) + fit.problem.floor)
    far = np.flatnonzero(np.abs(misfit) > least)
    swings = np.split(far, np.flatnonzero(np.diff(np.sign(misfit[far]))) + 1)
    # The last swing may be cut short, so the pair before it counts too.
    for first, second in pairwise(swings[-3:]):
        early, late = (swing[np.abs(misfit[swing]).argmax()] for swing in (first, second))
        half_period, noise = late - early, np.std((raw - misfit)[early:])
        grows = abs(misfit[late]) > max(_SWING_GROWTH * abs(misfit[early]), 2 * least, _SWING * noise)
        joined = second[0] - first[-1] < 0.75 * half_period and len(raw) - late < 1.5 * half_period
        excitation = fit.problem.stretches[-1].excitation[early - len(raw) - 2 * half_period :]
        if grows and joined and np.ptp(excitation) < least:
            return int(early)
    return None


def _lasting(fit: Fit, bandwidth: float) -> int | None:
    moves = differenced(fit.residual.noise)
    floor, found = fit.problem.floor**2, []
    for frequency in np.exp(np.arange(np.log(bandwidth / 2), np.log(_HIGHEST), np.log(_SPACING))):
        length = round(2 * np.pi * _PERIODS / frequency)
        probe = np.hanning(length + 2)[1:-1] * np.exp(1j * frequency * np.arange(length))
        power = np.abs(moves[len(moves) % length :].reshape(-1, length) @ probe) ** 2 / length + floor * frequency**2
        for late in _spans(len(power)):
            # The lower quartile passes over transients. A quantile is worth about half as many blocks as a mean.
            growth = np.sort(power[-late:])[(late - 1) // 4] / _usual(power[:-late])
            if growth > _GROWTH:
                start = len(moves) - late * length
                growth /= max((_level(moves[start:]) + floor) / (_level(moves[:start]) + floor), 1.0)
                if growth > _GROWTH:
                    found.append((float(special.fdtrc(2 * late, len(power) - late, growth)), start))
    chance, start = min(found, default=(1.0, 0))
    return start if chance < _CHANCE else None


def _spans(blocks: int) -> list[int]:
    """How many of the latest blocks to compare with the rest: up to two thirds, in steps of about a third."""
    most = max(2 * blocks // 3, 1)
    return sorted({round(x) for x in np.exp(np.arange(np.log(_LASTING_BLOCKS), np.log(most + 0.1), 0.25))})


def _usual(power: Array) -> float:
    """The median; or, where the noise comes in bursts as a quantiser's flicker does, the median of such a burst."""
    ranked = np.sort(power)
    median, decile = (ranked[int(share * (len(power) - 1))] for share in (0.5, 0.9))
    return float(max(median, decile / np.log2(10)))


def _level(x: Array) -> float:
    """The power of the broadband noise, which an oscillation leaves as it is."""
    return float(np.median(np.abs(np.fft.rfft(x * np.hanning(len(x)))) ** 2) / len(x))
