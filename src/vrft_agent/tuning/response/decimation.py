"""Brings the data to the rate and length at which the loop's dynamics are best seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vrft_agent.tuning.numerics.law import Rate
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES, integrates
from vrft_agent.tuning.response.estimate import Response, estimate_response
from vrft_agent.tuning.response.tones import without_tones
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import MIN_STRETCH, Stretch, runs

# What one design takes in, after decimation. Beyond it the latest setpoint moves are kept.
_MAX_SAMPLES, _MAX_STRETCHES = 12_000, 16
# Data are kept or dropped in blocks of this many samples: one before each move, and at least this many after it.
_BLOCK, _BLOCKS_AFTER = 400, 3
# A block holds a move if the excitation covers this share of the largest move.
_MOVE = 0.05
# Where the response has fallen to this share of its static gain, it no longer shapes the loop ...
_FADED = 0.05
# ... and decimation puts that frequency here, in radians per sample.
_FADED_AT = 0.3
# A smaller factor is not worth its approximations, nor one that leaves fewer samples.
_MIN_FACTOR, _MIN_SAMPLES = 3, 1200
# An analyser's cycles are alike to this share, and all but this share of them are.
_JITTER = 0.2
# Means are trusted up to this many radians per sample. Above, looks at rates this factor apart report whatever
# stands this many standard errors above zero.
_TRUSTED, _FINER, _SHOWS = 1.0, 10, 2.5


@dataclass(frozen=True, eq=False)
class View:
    """The stretches as means of `factor` samples, and the independent estimate from them.

    `beyond` holds what finer looks found above the frequencies that this rate can show: a row of frequencies, in
    radians per original sample, and a row of upper bounds on the response there.
    """

    factor: int
    stretches: list[Stretch]
    response: Response
    beyond: Array = field(default_factory=lambda: np.empty((2, 0)))


def view(
    stretches: Sequence[Stretch], nominal: Controller | None, rate: Rate, may_decimate: bool, own: bool = True
) -> View:
    """Look at all the data coarsely, then again at the rate that this first look asks for."""
    closed = nominal is not None
    unit_gain = nominal is not None and integrates(rate.law(nominal).den)

    cycle = _reading_cycle(stretches) if may_decimate else 1

    def estimate_at(cycles: int) -> View:
        factor = cycles * cycle
        coarse = _informative([s.decimated(factor) for s in stretches if len(s) >= factor * MIN_STRETCH])
        coarse = [without_tones(stretch) for stretch in coarse] if closed else coarse
        law = replace(rate, factor=factor).law(nominal) if nominal else None
        return View(factor, coarse, estimate_response(coarse, law, own))

    if not may_decimate:
        return estimate_at(1)
    moving = [len(stretch) // cycle for stretch in stretches if np.ptp(stretch.excitation)]
    largest = max(min(sum(moving) // _MIN_SAMPLES, max(moving) // (4 * MIN_STRETCH)), 1)
    current = estimate_at(min(math.ceil(sum(moving) / _MAX_SAMPLES), largest))
    for _ in range(4):
        size = np.abs(current.response.value)
        faded = FREQUENCIES[np.flatnonzero(size >= _FADED * (1 if unit_gain else size.max()))[-1]]
        wanted = min(int(current.factor / cycle * _FADED_AT / faded), largest)
        wanted = wanted if wanted >= _MIN_FACTOR else 1
        if current.factor / 1.5 < wanted * cycle < current.factor * 2:
            break
        current = estimate_at(wanted)
    finer = (estimate_at(_FINER**k) for k in range(math.ceil(math.log(current.factor // cycle, _FINER))))
    return replace(current, beyond=np.hstack([current.beyond, *(_beyond(other, current.factor) for other in finer)]))


def _reading_cycle(stretches: Sequence[Stretch]) -> int:
    """The rows for which an analyser holds each reading, or 1. The loop has no finer dynamics than that.

    Seen more finely, the staircase of its readings would pass for resonances.
    """
    holds = np.concatenate([np.diff(np.flatnonzero(np.diff(stretch.y))) for stretch in stretches])
    cycle = round(float(np.median(holds))) if len(holds) >= 2 * MIN_STRETCH else 1
    regular = cycle >= _MIN_FACTOR and np.mean(np.abs(holds - cycle) <= _JITTER * cycle) > 1 - _JITTER
    return cycle if regular and max(map(len, stretches)) >= 2 * MIN_STRETCH * cycle else 1


def _beyond(finer: View, factor: int) -> Array:
    size, error = np.abs(finer.response.value), finer.response.error
    frequencies = FREQUENCIES / finer.factor
    shows = (frequencies * factor > _TRUSTED) & (size > _SHOWS * error)
    return np.array([frequencies, size + _SHOWS * error + finer.response.unresolved])[:, shows]


def _informative(stretches: list[Stretch]) -> list[Stretch]:
    if sum(map(len, stretches)) <= _MAX_SAMPLES and len(stretches) <= _MAX_STRETCHES:
        return stretches
    moves = [[np.ptp(s.excitation[max(t - 1, 0) : t + _BLOCK]) for t in range(0, len(s), _BLOCK)] for s in stretches]
    least, room = _MOVE * max(map(max, moves)), _MAX_SAMPLES
    count = sum(len(runs(np.greater(sizes, least))) for sizes in moves)
    span = max(_MAX_SAMPLES // _BLOCK // max(count, 1), _BLOCKS_AFTER + 2)
    kept: list[Stretch] = []
    for stretch, sizes in zip(stretches[::-1], moves[::-1], strict=True):
        near = np.convolve(np.greater(sizes, least), np.ones(span))[1:][: len(sizes)] > 0
        for first, last in runs(near)[::-1]:
            stop = min(last * _BLOCK, len(stretch))
            if room >= _BLOCK * (_BLOCKS_AFTER + 2) and len(kept) < _MAX_STRETCHES:
                kept.append(stretch.part(max(first * _BLOCK, stop - room), stop))
                room -= len(kept[-1])
    return kept[::-1] or [stretches[-1].part(0, _MAX_SAMPLES)]
