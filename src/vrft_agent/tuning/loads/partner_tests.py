"""The rows in which another loop's setpoint test upset this one. Its answer is no fault of the loop or its valve."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from vrft_agent.tuning.numerics.noise import past_averages
from vrft_agent.tuning.screening.jumps import jumps
from vrft_agent.tuning.screening.rows import finite
from vrft_agent.tuning.screening.sensor_faults import held
from vrft_agent.tuning.terms.data import LARGEST_VALUE, Array, Flags, LoopData
from vrft_agent.tuning.terms.partner import SETPOINT_SUFFIX

# A test, or the part of one that the data hold, is at least this many jumps back and forth.
_FEWEST_JUMPS = 3
# The jumps of one test, and its holds, differ from the one before by less than these factors.
_SIZE_RATIO, _HOLD_RATIO = 2.5, 10.0
# At its usual rate a test's setpoint covers less than this share of its range in a hold. A sine covers all of it.
_CREEP = 0.5
# The answer to a move is over within this many of the longest holds.
_WAKE = 2
# The moves must explain this share of the error, in means over this part of the usual hold, which average noise away.
_EXPLAINED, _BLOCK = 0.5, 1 / 8
# Weights of the free-form response to a move.
_WEIGHTS = 16


def undisturbed(data: LoopData) -> LoopData:
    """With those rows missing that are marked as `upset`, or that answer a test among the loads."""
    upset = _upset_by_loads(data)
    if not upset.any():
        return data
    return replace(data, u=np.where(upset, np.nan, data.u), y=np.where(upset, np.nan, data.y))


def marked_for_fit(data: LoopData) -> LoopData:
    """With those rows as `upset`. They say nothing of the plant, and can pass for a change of it.

    A loop with no moves of its own keeps them, since no fit will follow and its test is planned from its rows.
    """
    upset = _upset_by_loads(data)
    moved = upset.any() and data.r is not None and np.ptp(_cleaned(data.r)) > 0
    return replace(data, upset=upset.astype(float) if moved else None)


def _upset_by_loads(data: LoopData) -> Flags:
    return upset_rows(data, (x for name, x in data.loads.items() if name.endswith(SETPOINT_SUFFIX)))


def upset_rows(data: LoopData, setpoints: Iterable[Array]) -> Flags:
    """Those already marked, and those in which the error answers a test on one of these other `setpoints`."""
    upset = np.zeros(len(data), bool) if data.upset is None else data.upset > 0
    if data.r is None or not len(data):
        return upset
    for setpoint in map(_cleaned, setpoints):
        for moves in _waves(setpoint):
            holds, start = np.diff(moves).astype(float), max(moves[0] - 1, 0)
            stop = moves[-1] + _WAKE * int(holds.max())
            # From its own next move on, such as its own test, the loop answers its own setpoint.
            own_moves, _ = jumps(_cleaned(data.r[start:stop]))
            rows = slice(start, start + own_moves[0] if own_moves else stop)
            if rows.stop > moves[-1] and _answers(data.r[rows] - data.y[rows], setpoint[rows], holds):
                upset[rows] = True
    return upset


def _cleaned(setpoint: Array) -> Array:
    return held(finite(setpoint))


def _waves(setpoint: Array) -> Iterator[list[int]]:
    """The rows of each run of jumps that go back and forth, alike in size and in pace."""
    rows, sizes = jumps(setpoint)
    first = 0
    for at in range(1, len(rows) + 1):
        if at == len(rows) or not _alike(-sizes[at] / sizes[at - 1], _SIZE_RATIO):
            end = at
        elif at - first > 1 and not _alike((rows[at] - rows[at - 1]) / (rows[at - 1] - rows[at - 2]), _HOLD_RATIO):
            end = at - (at - first < _FEWEST_JUMPS)
        else:
            continue
        if end - first >= _FEWEST_JUMPS and _rests(setpoint, rows[first:end]):
            yield rows[first:end]
        first = end


def _rests(setpoint: Array, moves: list[int]) -> bool:
    """A setpoint that swings with its cascade goes back and forth too, but is never still."""
    wave = setpoint[moves[0] : moves[-1]]
    return bool(np.median(np.abs(np.diff(wave))) * np.median(np.diff(moves)) < _CREEP * np.ptp(wave))


def _alike(ratio: float, factor: float) -> bool:
    return 1 / factor <= ratio <= factor


def _answers(error: Array, setpoint: Array, holds: Array) -> bool:
    block = max(int(_BLOCK * np.median(holds)), 1)
    lags = np.unique(np.geomspace(block, _WAKE * holds.max(), _WEIGHTS).astype(int))
    table = np.vstack([error, past_averages(setpoint - setpoint[0], [0, *lags.tolist()]), np.ones(len(error))])
    means = table[:, : len(error) // block * block].reshape(len(table), -1, block).mean(axis=2)
    seen, *causes = means[:, np.abs(means[0]) < LARGEST_VALUE]
    if len(seen) < 2 * len(causes):
        return False
    regressors = np.transpose(causes)
    residual = seen - regressors @ np.linalg.lstsq(regressors, seen)[0]
    return bool(residual @ residual / (len(seen) - len(causes)) < (1 - _EXPLAINED) * np.var(seen))
