"""Fits the block to the output's moves, whatever its gains.

A historian may stamp the columns at other times, and a block may run seldom, ignore small errors or filter the
measurement that is logged raw. One misfit judges all of these: what a regression on the terms of the law leaves of the
moves. The search starts from the plain block, and takes each further feature only if it cuts that misfit clearly.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.polynomials import integrates
from vrft_agent.tuning.screening.block import Block, Rows, moved_rows
from vrft_agent.tuning.screening.gain_regression import CLEARLY_BETTER, EXACT, EXPLAINS, FAITHFUL, MIN_ROWS, regress
from vrft_agent.tuning.screening.hidden_lag import MAX_SKEW, hidden_lag
from vrft_agent.tuning.screening.law_terms import change, columns_of, derivative_lag
from vrft_agent.tuning.screening.rows import most_excited
from vrft_agent.tuning.screening.setpoint_steps import late_steps
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction
from vrft_agent.tuning.terms.data import Array

# A filter, on the measurement or in the derivative, is sought between these time constants in samples.
_LAGS = (0.02, 150.0)
# Less derivative time than this, in samples, is what interpolation or a fractional skew looks like.
_LEAST_DERIVATIVE = 0.9
# Hidden lag is judged on this many of the latest moves; more add time and no insight.
_LATEST = 5000


class _Trial(NamedTuple):
    """`misfit` is the share of the output's travel that is unexplained. `energy` is the same by root mean squares."""

    block: Block
    gains: Array
    misfit: float = math.inf
    energy: float = math.inf


@dataclass(frozen=True, eq=False)
class _Regression:
    """Of the `moves` in the rows `scans` on the `terms` of the law. Where the output rested, they are NaN."""

    r: Array
    y: Array
    scans: slice | Rows
    moves: Array
    terms: Callable[[Array, Array, float | None], Array]
    robust: bool = False

    def seen(self, block: Block) -> tuple[Array, Array]:
        return block.as_read(self.r, self.y, self.scans)

    def fit(self, block: Block) -> _Trial:
        table = np.vstack([self.terms(*self.seen(block), block.derivative_lag), self.moves])
        table = table.compress(np.isfinite(table.sum(axis=0)), axis=1)
        columns, moves = table[:-1], table[-1]
        if len(moves) < MIN_ROWS:
            return _Trial(block, np.zeros(len(columns)))
        if self.robust:
            found = regress(columns, moves)
            return _Trial(block, found.gains, found.unexplained, found.overall)
        gains = solve(columns @ columns.T, columns @ moves)
        left = moves - gains @ columns
        return _Trial(block, gains, *(float(np.linalg.norm(left, p) / np.linalg.norm(moves, p)) for p in (1, 2)))

    def best_with(self, block: Block, name: str, bounds: tuple[float, float], tolerance: float = 0.02) -> _Trial:
        """With the feature of that `name` sought between `bounds`, to that share of its size."""

        def trial(logarithm: float) -> _Trial:
            value: dict[str, Any] = {name: math.exp(logarithm)}
            return self.fit(replace(block, **value))

        found = optimize.minimize_scalar(lambda x: trial(x).misfit, bounds=np.log(bounds), options={"xatol": tolerance})
        return trial(found.x)


def fit_block(r: Array, u: Array, y: Array, stated: Controller | None, sample_time: float) -> Block:
    """`u` is NaN where the block did not set it. Of a transfer function, only the timing is fitted."""
    if isinstance(stated, TransferFunction):
        regression = _for_transfer_function(r, u, y, stated)
        return _search(regression, Block(), (_setpoint_skew, _timing, _setpoint_skew)).block
    period = _period(u)
    block = Block(period, derivative_lag=derivative_lag(stated, sample_time * period))
    rows = most_excited(r, np.isfinite(u), period)
    scans = block.scans(u[rows])
    moves = change(u[rows][scans])
    regression = _Regression(r[rows], y[rows], scans, np.where(moves == 0, np.nan, moves), columns_of)

    def dead_band(regression: _Regression, now: _Trial) -> _Trial:
        return _dead_band(regression, now, moves)

    found = _search(regression, block, (dead_band, _setpoint_skew, _timing, _derivative, dead_band, _setpoint_skew))
    if found.misfit == math.inf or (found.misfit <= EXACT and len(u[rows]) == len(u)):
        return found.block
    return _with_irregular_timing(found, r, u, y, stated, sample_time)


def _search(
    regression: _Regression, plain: Block, features: Iterable[Callable[[_Regression, _Trial], _Trial]]
) -> _Trial:
    found = regression.fit(plain)
    for feature in features:
        if EXACT < found.misfit < math.inf:
            found = feature(regression, found)
    return found


def _for_transfer_function(r: Array, u: Array, y: Array, stated: TransferFunction) -> _Regression:
    def terms(r: Array, y: Array, _: float | None) -> Array:
        asked = np.convolve(r - y, stated.num)[: len(r)]
        return np.array([asked] if integrates(stated.den) else [asked, np.ones(len(r))])

    rows = most_excited(r, np.isfinite(u))
    moves = np.convolve(u[rows], stated.den)[: len(u[rows])]
    moves[: max(len(stated.num), len(stated.den))] = np.nan
    return _Regression(r[rows], y[rows], slice(None), np.where(change(u[rows]) == 0, np.nan, moves), terms)


def _period(u: Array) -> float:
    """The rows between the output's moves, where most are that far apart and next to none closer. Else 1."""
    gaps = np.diff(moved_rows(u))
    if len(gaps) < 2 * MIN_ROWS or (gaps == 1).mean() > FAITHFUL:
        return 1.0
    usual = np.abs(gaps - np.median(gaps)) <= 1
    regular = usual.mean() > 0.5 and (gaps < np.median(gaps) - 1).mean() <= FAITHFUL
    return float(gaps[usual].mean()) if regular else 1.0


def _shows(new: float, old: float, rows: int, trial: _Trial) -> bool:
    """Whether a fall of the misfit from `old` to `new` shows a skew that leaves the plant `rows` more dead time.

    Beyond one row, a skew that takes dead time away must leave nothing unexplained.
    """
    if abs(rows) == 1:
        return new < CLEARLY_BETTER * old
    return new < EXPLAINS * old and (rows >= 0 or trial.misfit <= FAITHFUL)


def _timing(regression: _Regression, now: _Trial) -> _Trial:
    """A skew of y, alone or together with r, or else a filter on y."""
    block, reach = now.block, MAX_SKEW if now.misfit > FAITHFUL else 1
    skews = [(of_r, rows) for rows in range(-reach, reach + 1) if rows for of_r in {block.skew[0], rows}]
    trials = [regression.fit(replace(block, skew=skew)) for skew in skews]
    if now.misfit > FAITHFUL:
        trials.append(regression.best_with(block, "filter_lag", _LAGS))
    shown = [trial for trial in trials if _shows(trial.misfit, now.misfit, trial.block.skew[1], trial)]
    return min([now, *shown], key=lambda trial: trial.misfit)


def _setpoint_skew(regression: _Regression, now: _Trial, reach: int = MAX_SKEW) -> _Trial:
    """A few steps in the wrong row add little travel, so they are judged by their energy."""
    of_r, of_y = now.block.skew
    others = (rows for rows in range(-reach, reach + 1) if rows != of_r)
    trials = [regression.fit(replace(now.block, skew=(rows, of_y))) for rows in others]
    best = min(trials, key=lambda trial: trial.energy)
    return best if _shows(best.energy, now.energy, of_r - best.block.skew[0], best) else now


def _derivative(regression: _Regression, now: _Trial) -> _Trial:
    """One that is not stated can look like a skew or a filter, or hide one. So it is tried without them first.

    Its kick dwarfs every other move and is often clipped, so this regression must be robust.
    """
    robust = replace(regression, robust=True)
    plain = replace(now.block, skew=(0, 0), filter_lag=0.0, derivative_lag=1.0)
    best, (of_r, _) = robust.fit(now.block), _setpoint_skew(robust, robust.fit(plain), reach=1).block.skew
    blocks = [replace(plain, skew=skew) for skew in ((of_r, 0), (of_r, -1), (of_r, 1), (0, 0))]
    for block in dict.fromkeys([*blocks, replace(now.block, derivative_lag=1.0)]):
        if best.misfit > EXACT:
            trial = robust.best_with(block, "derivative_lag", _LAGS)
            kp, _, ki, kd, _ = trial.gains
            real = kd / kp > _LEAST_DERIVATIVE and -(kp**2) / 20 < ki * kd < kp**2
            best = trial if real and trial.misfit < CLEARLY_BETTER * best.misfit else best
    return regression.fit(best.block)


def _dead_band(regression: _Regression, now: _Trial, moves: Array) -> _Trial:
    """It is sought around the size of error that best parts the rests of the output from its `moves`."""
    r, y = regression.seen(replace(now.block, dead_band=0.0))
    size = np.maximum(np.abs(r - y), np.abs(r - y - change(r - y)))
    known = np.isfinite(size + moves)
    if np.count_nonzero(moves[known] == 0) < MIN_ROWS:
        return now
    order = np.argsort(size[known])
    lead = np.cumsum(np.where(moves[known] == 0, 1, -1)[order])
    guess = float(size[known][order[np.argmax(lead)]])
    if lead.max() < MIN_ROWS or not guess:
        return now
    # Rests inside the band count, since a block without one would have moved there.
    whole = replace(regression, moves=np.where(size <= guess, moves, regression.moves))
    forms, bounds = [replace(now.block, jumps=jumps) for jumps in (False, True)], (guess / 2, 2 * guess)
    trials = [whole.best_with(form, "dead_band", bounds, EXACT) for form in forms]
    best = min(trials, key=lambda trial: trial.misfit)
    return regression.fit(best.block) if best.misfit < EXPLAINS * whole.fit(now.block).misfit else now


def _with_irregular_timing(
    found: _Trial, r: Array, u: Array, y: Array, stated: Pid | None, sample_time: float
) -> Block:
    """What no one skew describes: stamps that slip or drift, and steps of the setpoint that were polled late."""
    block, scans = found.block, found.block.scans(u)
    moves = change(u[scans])
    whole = _Regression(r, y, scans, np.where(moves == 0, np.nan, moves), columns_of)

    def with_late_steps(trial: _Trial) -> Block:
        block, weights = trial.block, stated or Pid(1.0, 1.0)
        if not block.time_invariant_and_linear:
            return block
        steps = late_steps(*whole.seen(block), whole.moves, trial.gains, weights, block.derivative_lag)
        return replace(block, late_steps=steps)

    # Late steps would pass for a hidden lag, so they get the first chance to explain everything.
    mended = with_late_steps(replace(whole, robust=True).fit(block))
    if mended.late_steps and whole.fit(mended).misfit <= FAITHFUL:
        return mended
    (moved,) = np.nonzero(np.isfinite(whole.moves))
    # A clock that drifts is furthest off at the end.
    first, stop = moved[-_LATEST:][0], moved[-1] + 1
    rows = slice(scans[first], scans[stop - 1] + 1)
    latest = _Regression(r[rows], y[rows], scans[first:stop] - rows.start, whole.moves[first:stop], columns_of)
    if len(moved) >= 2 * MIN_ROWS and latest.fit(block).misfit > FAITHFUL:
        lags = hidden_lag(*latest.seen(block), moves[first:stop], stated, sample_time * block.period)
        of_r, most = (math.ceil(lag * block.period) for lag in lags)
        if most:
            of_r, of_y = block.skew[0] + of_r, block.skew[1]
            block = replace(block, allowance=max(of_y + most, 0))
            blocks = [replace(block, skew=(of_r, of_y + k), slip=most - k) for k in range(most + 1)]
            found = min(map(latest.fit, blocks), key=lambda trial: trial.misfit)
    return with_late_steps(found)
