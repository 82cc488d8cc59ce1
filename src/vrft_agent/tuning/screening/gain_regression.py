"""Regresses the output's moves on the terms of a control law, in a log with jitter, interpolation and rounding.

Summing the rows over a longer horizon removes most of their effect.
"""

from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.terms.data import Array

HORIZONS = (1, 4, 16, 64, 200)
MIN_ROWS = 20
# Gains differ when they are this many standard errors apart.
STANDARD_ERRORS = 3.0
# A real log's rows are off by up to this share of the output's movement.
_JITTER = 0.2
# A log is exact when this share of the movement is unexplained: nothing is left for a further term to explain.
EXACT = 1e-4
# It is faithful when, row by row, a law leaves no more than this share unexplained.
FAITHFUL = 0.03
# A further term must cut what is unexplained to the first share. Distortion alone never allows the second.
CLEARLY_BETTER, EXPLAINS = 0.8, 0.4


@dataclass(frozen=True, eq=False)
class GainFit:
    """`unexplained` is a share of the output's movement. `overall` is one that forgives no row or horizon."""

    gains: Array
    errors: Array
    unexplained: float
    overall: float = 1.0


def regress(columns: Array, target: Array) -> GainFit:
    """Robust least squares, row by row."""
    table = _known(columns, target)
    return _robust_fit(table[:-1], table[-1]) if table.shape[1] >= MIN_ROWS else _no_fit(len(columns))


def regress_roughly(columns: Array, target: Array) -> GainFit:
    """For a log that distorts the signals. Each gain comes from the horizon at which distortion can move it least.

    Compression and aliasing follow the signals, so no number of rows averages them out. The errors are therefore
    such that STANDARD_ERRORS of them hold what all of the misfit could do.
    """
    table, fits = _known(columns, target), []
    for horizon in (h for h in HORIZONS if table.shape[1] >= max(MIN_ROWS, 6 * h)):
        sums = moving_sums(table, horizon)[:, :: max(horizon // 4, 1)]
        fit = _robust_fit(sums[:-1], sums[-1])
        fits.append(replace(fit, errors=fit.errors * np.sqrt(sums.shape[1]) / STANDARD_ERRORS))
    if not fits:
        return _no_fit(len(columns))
    gains, errors = np.array([fit.gains for fit in fits]), np.array([fit.errors for fit in fits])
    # Where a term's sum is mostly distortion, its gain shrinks toward zero and leaves no misfit: so with the error of a
    # level loop, whose output returns to where it was. Such a horizon gives way to one at which the gain shows.
    shows = np.abs(gains) > STANDARD_ERRORS * errors
    errors[~shows & shows.any(axis=0)] = np.inf
    # Distortion that lines up with a term leaves no misfit, but longer horizons then disagree.
    for k in range(len(fits) - 1):
        apart = np.max(np.abs(gains[k] - gains[k + 1 :]) - errors[k + 1 :], axis=0)
        errors[k] = np.fmax(errors[k], apart / STANDARD_ERRORS)
    best = errors.argmin(axis=0), np.arange(len(columns))
    shares = np.array([fit.unexplained for fit in fits])
    return GainFit(gains[best], errors[best], float(shares.min()), float(np.exp(np.log(shares).mean())))


def regress_on_instrument(term: Array, target: Array, instrument: Array) -> tuple[float, float]:
    """The gain of a `term` that is mostly noise, and its standard error, from the part that the `instrument` causes.

    The instrument holds steps. Each may have come anywhere within its row, so that half a row of it is in doubt. Of
    the two longest horizons, the more precise one counts.
    """
    table = _known(np.array([instrument, term]), target)
    fits = []
    for horizon in [h for h in HORIZONS if h == 1 or table.shape[1] >= 6 * h][-2:]:
        cause, effect, moved = moving_sums(table, horizon)
        strength = cause @ effect
        gain = cause @ moved / strength
        scatter = np.std(moved - gain * effect) * np.sqrt(horizon) * np.linalg.norm(cause)
        timing = gain * (cause @ cause) / 2 / STANDARD_ERRORS
        fits.append((float(gain), float(np.hypot(scatter, timing) / abs(strength))))
    return min(fits, key=lambda fit: np.divide(fit[1], abs(fit[0])))


def _known(columns: Array, target: Array) -> Array:
    table = np.vstack([columns, target])
    return table[:, np.isfinite(table).all(axis=0)]


def _no_fit(count: int) -> GainFit:
    return GainFit(np.zeros(count), np.full(count, np.inf), 1.0)


def moving_sums(table: Array, rows: int) -> Array:
    totals = np.cumsum(np.c_[np.zeros(len(table)), table], axis=1)
    return np.asarray(totals[:, rows:] - totals[:, :-rows])


def _robust_fit(columns: Array, target: Array) -> GainFit:
    norms = np.linalg.norm(columns, axis=1)
    scaled, weights = columns / np.where(norms > 0, norms, 1)[:, None], np.ones(len(target))
    # A large move may be off by more than a quiet row.
    least = EXACT * np.std(target) + _JITTER * np.abs(target) + np.finfo(float).tiny
    usual = round(0.6 * (len(target) - 1))
    for _ in range(6):
        weighted = scaled * weights
        inverse = np.linalg.inv(weighted @ scaled.T + 1e-13 * np.eye(len(scaled)))
        gains = inverse @ (weighted @ target)
        left = target - gains @ scaled
        spread = 4 * np.partition(np.abs(left), usual)[usual] + least
        weights = 1 / (1 + (left / spread) ** 2)
    energy = weights @ left**2
    errors = np.sqrt(np.diag(inverse) * energy / weights.sum())
    unexplained = float(np.nan_to_num(np.sqrt(energy / (weights @ target**2)), nan=1.0))
    gains, errors = np.where(norms > 0, gains / norms, 0), np.where(norms > 0, errors / norms, np.inf)
    return GainFit(gains, errors, unexplained, float(np.linalg.norm(left) / np.linalg.norm(target)))
