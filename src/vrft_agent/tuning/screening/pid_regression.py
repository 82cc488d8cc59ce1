"""The PID that a log shows. The velocity form of the law is linear in the gains, so they follow by regression."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.screening.gain_regression import (
    CLEARLY_BETTER,
    EXACT,
    FAITHFUL,
    MIN_ROWS,
    STANDARD_ERRORS,
    GainFit,
    regress,
    regress_on_instrument,
    regress_roughly,
)
from vrft_agent.tuning.screening.law_terms import change, columns_of, is_aliased
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import Array

# The ratio of the derivative time to its filter's lies in this range in real blocks.
_FILTER_RATIOS = (2.0, 100.0)
# A setpoint weight this close to 0 or 1 is that value.
_WEIGHT_SNAP = 0.15
# Where the integral time is shorter than this many samples, the controller is a pure integrator.
_PURE_INTEGRAL = 0.01
# An output is compressed when this share of its moves repeat the one before to this share. Compression may then have
# smoothed away a kick of up to this share of its range.
_MOSTLY, _STRAIGHT, _ERASED = 0.85, 1e-3, 0.1
# Rows: far fewer than a setpoint is held.
_SETPOINT_MEDIAN = 15
# A change of the law is sought between this many blocks. After it, this share of the unexplained energy is left.
_RETUNING_BLOCKS, _RETUNED = 100, 0.01


@dataclass(frozen=True, eq=False)
class SeenPid:
    """`gains` holds kp, ki Ts and kd / Ts as backward Euler would have them, and `weights` b and c.

    `filter_lag` is the derivative's, in samples. Only a `faithful` log shows it well. Where the error
    changes too much between rows for them to show its integral, `aliased` holds bounds on the size of kp.
    """

    gains: Array
    errors: Array
    weights: tuple[float, float]
    unexplained: float
    filter_lag: float | None
    faithful: bool
    aliased: tuple[float, float] | None = None

    def pid(self, template: Pid, sample_time: float, rule: float) -> Pid | None:
        """`rule` is the number of samples by which the integral trails the error."""
        kp, ki, kd = self.gains.tolist()
        kp += rule * ki
        integral = abs(ki) > max(self.errors[1], 1e-7 * abs(kp))
        if integral and abs(kp) < _PURE_INTEGRAL * abs(ki):  # which the standard form reaches only as a limit
            kp = _PURE_INTEGRAL * ki
        if not (kp and math.isfinite(kp)):
            return None
        ti, td = kp / ki if integral and kp * ki > 0 else math.inf, kd / kp if kd * kp > 0 else 0.0
        found = replace(template, kp=kp, ti=ti * sample_time, td=td * sample_time, setpoint_weight=self.weights[0])
        if td and self.faithful and self.filter_lag and template.filter_time is None:
            found = replace(found, derivative_filter=float(f"{np.clip(td / self.filter_lag, *_FILTER_RATIOS):.2g}"))
        return replace(found, derivative_weight=self.weights[1]) if td else found


def fit_pid(r: Array, u: Array, y: Array, stated: Pid | None, lag: float | None) -> SeenPid:
    """Rows with NaN are passed over. `stated` gives the weights where the log cannot. `lag` is the derivative's."""
    moves, template, columns = change(u), stated or Pid(1.0, 1.0), columns_of(r, y, lag)
    fit = regress(columns, moves)
    faithful = fit.unexplained <= FAITHFUL
    usual = template.setpoint_weight, template.derivative_weight
    others = [weights for weights in ((1.0, 1.0), (0.0, 0.0), (1.0, 0.0))[: 2 + bool(lag)] if weights != usual]
    # In other logs a free weight would take up the distortion, or feedforward, so only the usual values are tried.
    tried = [_weights(fit, usual)] if faithful else [usual, *others]
    fits = [regress_roughly(_weighted(columns, weights), moves) for weights in tried]
    handicap = np.r_[1.0 if stated is None else CLEARLY_BETTER, np.ones(len(fits) - 1)]
    # Gains that pull against each other describe the plant, which ties u to y as well.
    handicap[1:] *= [np.inf if found.gains[:2].sum() * found.gains[1] < 0 else 1 for found in fits[1:]]
    best = int(np.argmin([found.overall for found in fits] * handicap))
    gains, errors = (np.r_[values, 0.0][:3] for values in (fits[best].gains, fits[best].errors))
    errors[0] = max(errors[0], _erased_gain(r, moves) / STANDARD_ERRORS)
    seen = SeenPid(gains, errors, tried[best], fits[best].unexplained, lag, faithful)
    return _despite_aliasing(seen, fit, columns, moves) if not faithful and is_aliased(r - y + 0 * u) else seen


def _despite_aliasing(seen: SeenPid, by_row: GainFit, columns: Array, moves: Array) -> SeenPid:
    """A regression on the sum of an aliased error shrinks the integral gain.

    The error that the setpoint causes does not, so the setpoint serves as an instrument. The output's answer to the
    error of one row is then kp and a part of the integral, and its answer to the row before is kp less a part.
    """
    # The setpoint of an inner loop has noise of its own, which is aliased too. A median keeps only its real moves.
    level = ndimage.median_filter(np.cumsum(np.nan_to_num(columns[1])), _SETPOINT_MEDIAN, mode="nearest")
    steps, error = change(level) + 0 * columns[1], columns[2]
    terms = _weighted(columns, seen.weights)
    others = np.delete(seen.gains[: len(terms)], 1) @ np.delete(terms, 1, axis=0)
    ki, ki_error = regress_on_instrument(error, moves - others, steps)
    kp, _, shrunk = by_row.gains[:3]
    if not ki * np.sign(kp + shrunk) > abs(seen.gains[1]):
        return seen
    gains, errors = seen.gains.copy(), seen.errors.copy()
    gains[1], errors[1] = ki, ki_error
    return replace(seen, gains=gains, errors=errors, aliased=(kp * np.sign(ki), abs(kp + shrunk)))


def _erased_gain(r: Array, moves: Array) -> float:
    """The proportional gain whose every kick a historian's compression of the output could have erased."""
    known = moves[np.isfinite(moves)]
    step = np.abs(np.nan_to_num(change(r))).max()
    if len(known) < MIN_ROWS or not step:
        return 0.0
    straight = (np.abs(np.diff(known)) < _STRAIGHT * np.abs(known[1:])).mean() > _MOSTLY
    return float(straight * _ERASED * np.ptp(np.cumsum(known)) / step)


def last_retuning(r: Array, u: Array, y: Array, lag: float | None) -> tuple[int, int] | None:
    """The rows between which the law last changed, where one law explains the later rows far better than all rows."""
    table = np.vstack([columns_of(r, y, lag), change(u)])
    (rows,) = np.nonzero(np.isfinite(table).all(axis=0) & (table[-1] != 0))
    length = max(2 * MIN_ROWS, len(rows) // _RETUNING_BLOCKS)
    starts = rows[len(rows) % length :].reshape(-1, length)
    if len(starts) < 4:
        return None
    blocks = table[:, starts].transpose(1, 0, 2)
    tails = np.cumsum((blocks @ blocks.transpose(0, 2, 1))[::-1], axis=0)[::-1][:-2]
    left = np.array([1 - gram[-1, :-1] @ solve(gram[:-1, :-1], gram[-1, :-1]) / gram[-1, -1] for gram in tails])
    first = int(np.argmax(left < _RETUNED * left[0]))
    return (int(starts[first - 1, 0]), int(starts[first + 1, 0])) if first > 1 and left[0] > EXACT else None


def _weighted(columns: Array, weights: tuple[float, float]) -> Array:
    """One column for each of the gains."""
    b, c = weights
    mix = np.array([[1, b - 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, c - 1]])
    return np.asarray(mix[: (len(columns) + 1) // 2, : len(columns)] @ columns)


def _weights(fit: GainFit, usual: tuple[float, float]) -> tuple[float, float]:
    (kp, extra_kick, _, kd, extra_slope), errors = np.r_[fit.gains, 0, 0][:5], np.r_[fit.errors, np.inf, np.inf]

    def weight(extra: float, gain: float, error: float, default: float) -> float:
        if not error < 2 * _WEIGHT_SNAP * abs(gain):
            return default
        value, near = max(1 + extra / gain, 0.0), _WEIGHT_SNAP + error / abs(gain)
        return next((exact for exact in (default, 0.0, 1.0) if abs(value - exact) < near), float(value))

    return weight(extra_kick, kp, errors[1], usual[0]), weight(extra_slope, kd, errors[4], usual[1])
