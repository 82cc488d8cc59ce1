"""Quick looks at many valves, by regressions of y on its own past and on that of an input. They fit no plant."""

import numpy as np
from scipy import fft, linalg

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import past_averages
from vrft_agent.tuning.terms.data import Array

# A regression sees the past as means between these lags: sample by sample at first, then ever more coarsely.
LAGS = (1, 2, 3, 4, 6, 9, 14, 21, 32, 48, 72, 108)
ROWS_PER_LAG = 8  # A short log gets a shorter past.
FLOOR = 0.004  # Of the range of y. No real plant is linear to less, so what a valve explains below this hardly counts.
_TINY = 1e-10  # Of a column's power. What is left below this is rounding.


def past(x: Array) -> Array:
    """One row for each pair of lags. Before the log, the signal is taken to have rested."""
    return past_averages(x - x[0], [lag for lag in LAGS if lag * ROWS_PER_LAG <= len(x)])


def last_moves(u: Array) -> Array:
    """Where a log is interpolated or slow, these tell of noise that y does not show yet, whatever the valve."""
    return past_averages(np.diff(u, prepend=u[0]), LAGS[:6])


def orthonormal(rows: Array) -> Array:
    """Rows that span the same space."""
    rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + np.finfo(float).tiny)
    powers, directions = linalg.eigh(rows @ rows.T, check_finite=False)
    kept = powers > _TINY
    basis: Array = (directions[:, kept] / np.sqrt(powers[kept])).T @ rows
    return basis


def convolved(x: Array, impulse: Array) -> Array:
    """Each row through a filter with that impulse response."""
    size = fft.next_fast_len(x.shape[-1] + len(impulse), real=True)
    rows: Array = fft.irfft(fft.rfft(x, size) * fft.rfft(impulse, size), size)
    return rows[..., : x.shape[-1]]


class Regression:
    """Of y on its own past and on the `given` rows. Evidence is twice a log-likelihood ratio."""

    def __init__(self, y: Array, given: Array) -> None:
        own = past(y)
        self._rows = slice(LAGS[len(own)] // 4, None)  # the first have next to no past
        regressors, y = np.vstack([given, own, np.ones(len(y))])[:, self._rows], y[self._rows]
        self._weights = solve(regressors @ regressors.T, regressors @ y)[: len(own)]
        self._basis = orthonormal(regressors)
        self._errors = y - self._basis @ y @ self._basis

    def evidence(self, inputs: Array) -> Array:
        """For each input, that its past acts on y as well, in any way."""
        explained = []
        for x in inputs:
            rows = past(x)[:, self._rows]
            gram, shared, cross = rows @ rows.T, rows @ self._basis.T, rows @ self._errors
            ridge = _TINY * (np.trace(gram) + 1) * np.eye(len(gram))
            explained.append(cross @ solve(gram - shared @ shared.T + ridge, cross))
        return self._evidence(np.array(explained))

    def score_test(self, inputs: Array) -> Array:
        """For each input, that it acts on y just as the one whose `past` was given first."""
        widths = np.diff(LAGS)[: len(self._weights)]
        impulse = np.r_[0, np.repeat(self._weights / widths, widths)]
        effects = convolved(inputs - inputs[:, :1], impulse)[:, self._rows]
        power = np.einsum("ij,ij->i", effects, effects)
        new = (1 + _TINY) * power - np.sum((effects @ self._basis.T) ** 2, axis=1)
        return self._evidence(np.maximum(effects @ self._errors, 0) ** 2 / (new + _TINY**2))

    def _evidence(self, explained: Array) -> Array:
        count = len(self._errors)
        return -count * np.log1p(-explained / (self._errors @ self._errors + count * FLOOR**2))
