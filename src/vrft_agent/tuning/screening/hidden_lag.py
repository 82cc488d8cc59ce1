"""The lag that a log may hide where no one skew explains the output.

Stamps may lie a fraction of a row apart and jitter, or a clock may drift. The plant would then seem to have less dead
time than it has, and so to bear more gain. The timing that leaves it the most dead time is taken.
"""

import math

import numpy as np

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.screening.gain_regression import MIN_ROWS, STANDARD_ERRORS, moving_sums, regress
from vrft_agent.tuning.screening.law_terms import change, columns_of, derivative_lag, is_aliased, shifted
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import Array

# Whole columns are lined up over this many rows. A lone step, or the answer to the noise, is sought this far away.
MAX_SKEW, MAX_LAG = 12, 60
# The output answers the measurement at a lag if the gain there is this many standard errors, and this share of the
# largest. Less is what a filter leaves behind, or a few rows that slipped.
_ANSWERS, _OF_LARGEST = 6.0, 0.2
# Moves are summed over this many rows to show a transient above the noise.
_HORIZON = 16


def hidden_lag(r: Array, y: Array, moves: Array, stated: Pid | None, sample_time: float) -> tuple[int, int]:
    """The samples by which to delay r and y to be safe. `moves` are the output's.

    Of a block that only integrates, a lag cannot be told from another gain, and is left to the check of that gain.
    """
    if stated and stated.ti < sample_time and not stated.td:
        return 0, 0
    transients = _Transients(r, moves, y, derivative_lag(stated, sample_time))
    of_y = max(_latest_answer(r, np.where(moves == 0, np.nan, moves), y, stated, sample_time), transients.lag_of_y())
    return transients.lag_of_r(of_y, range(of_y + 1)) if of_y else 0, of_y


def _latest_answer(r: Array, moves: Array, y: Array, stated: Pid | None, sample_time: float) -> int:
    """The longest lag, in rows, at which the output answers the measurement's noise.

    The output's moves are regressed on the measurement's at every lag at once. Each gain is then kp times the share of
    the rows that have that skew. Negative lags take up what distortion smears to both sides.
    """
    terms = columns_of(0 * y, y, derivative_lag(stated, sample_time))
    action = terms[0] + stated.td / sample_time * terms[3] if stated and stated.td else terms[0]

    def gains_at(lags: Array) -> tuple[Array, Array]:
        columns = np.array([*(np.nan_to_num(shifted(action, rows)) for rows in lags), change(r), r - y])
        found = regress(columns, moves)
        return found.gains[:-2], found.errors[:-2] * _persistence(moves - found.gains @ columns)

    lags = np.arange(-MAX_SKEW, min(MAX_LAG, np.isfinite(moves).sum() // MIN_ROWS) + 1)
    gains, errors = gains_at(lags)
    clear = np.abs(gains) > _ANSWERS * errors
    sign = np.sign(stated.kp if stated else gains[np.argmax(np.abs(gains) * clear)])
    gains = sign * gains
    if is_aliased(r - y):
        # The integral between the rows then shows as gains of opposite sign at a lag and at its negative.
        mirrored = np.minimum(gains[:MAX_SKEW][::-1], 0)[: lags[-1]]
        gains[MAX_SKEW + 1 :][: len(mirrored)] += mirrored
    lags = lags[gains > _ANSWERS * errors]

    def showing(lags: Array) -> Array:
        gains, errors = gains_at(lags)
        return np.extract(sign * gains > np.maximum(STANDARD_ERRORS * errors, _OF_LARGEST * np.max(sign * gains)), lags)

    # Gains that only undo a smoothing of the logged measurement alternate in sign, and fall away when left alone.
    if not (lags > 0).any() or not ((lags := showing(lags)) > 0).any():
        return 0
    # A skew that slips or drifts may go on to the next lag, where less evidence will do than among all lags.
    return int(showing(np.r_[lags, lags[-1] + 1]).max(initial=lags[-1]))


class _Transients:
    """The timing that the slower moves show. It serves in a quiet loop, and between the rows of a slow log."""

    def __init__(self, r: Array, moves: Array, y: Array, lag: float | None) -> None:
        reach = MAX_SKEW + 1
        resting = (moves == 0) & (shifted(moves, 1) == 0)  # a lone repeat is a row that slipped
        known = np.isfinite(r + y + moves) & ~resting
        self._rows = np.convolve(known, np.ones(2 * reach + 1), "same") > 2 * reach
        self._signals, self._lag = (r, moves, y), lag

    def lag_of_r(self, of_y: int, among: range) -> int:
        return min(among, key=lambda of_r: self._energy(of_r, of_y))

    def lag_of_y(self) -> int:
        """Rounded up, and 0 unless it clearly shows."""
        if self._rows.sum() < _HORIZON * MIN_ROWS:
            return 0
        of_r = self.lag_of_r(0, range(-MAX_SKEW, MAX_SKEW + 1))
        energies = [self._energy(of_r, of_y) for of_y in range(MAX_SKEW + 1)]
        best = int(np.argmin(energies[:-1]))
        left = self._residual(of_r, best)
        if not energies[0] - energies[best] > (_ANSWERS * _persistence(left)) ** 2 * np.mean(left**2):
            return 0
        return best + (energies[best + 1] < energies[best - 1])

    def _energy(self, of_r: int, of_y: int) -> float:
        return float(np.sum(self._residual(of_r, of_y) ** 2))

    def _residual(self, of_r: int, of_y: int) -> Array:
        r, moves, y = self._signals
        table = np.vstack([columns_of(shifted(r, of_r), shifted(y, of_y), self._lag), moves])[:, self._rows]
        sums = moving_sums(np.nan_to_num(table), _HORIZON)
        return np.asarray(sums[-1] - solve(sums[:-1] @ sums[:-1].T, sums[:-1] @ sums[-1]) @ sums[:-1])


def _persistence(residual: Array) -> float:
    """The factor by which standard errors grow where a residual keeps its sign, as along a compressed log's lines."""
    signs = np.sign(residual[np.isfinite(residual)])
    return math.sqrt(max(len(signs) / (int(np.count_nonzero(np.diff(signs))) + 1) - 1, 1.0))
