"""Whether the output in the data is what the stated controller would have produced, and if not, which one would."""

from dataclasses import dataclass, field, replace

import numpy as np

from vrft_agent.errors import InputError
from vrft_agent.tuning.numerics.law import Law, Rate
from vrft_agent.tuning.numerics.polynomials import integrates
from vrft_agent.tuning.screening.block import Block
from vrft_agent.tuning.screening.block_fit import fit_block
from vrft_agent.tuning.screening.gain_regression import CLEARLY_BETTER, MIN_ROWS, STANDARD_ERRORS, regress
from vrft_agent.tuning.screening.law_terms import change, shifted
from vrft_agent.tuning.screening.pid_regression import SeenPid, fit_pid
from vrft_agent.tuning.screening.rows import most_excited
from vrft_agent.tuning.screening.sensor_faults import holds
from vrft_agent.tuning.terms.controller import Controller, Pid, TransferFunction
from vrft_agent.tuning.terms.data import Array, Flags, LoopData

# Gains may be off by this share, beyond their own uncertainty, before C0 is called wrong.
_TOLERANCE = 0.2
# Gains that are off by no more than this share have been rounded.
_ROUNDED = 1e-3
# A controller that leaves more than this share of the output's movement unexplained did not produce it.
_MAX_UNEXPLAINED = 0.5
# An error that grows this many times over is a step's.
_KICK = 10.0
# By how many samples the integral trails the error: backward Euler, the trapezoid rule and forward Euler.
_RULES = (0.0, 0.5, 1.0)
# An output that rests this long may be in manual, so it says nothing of the controller.
_LONG_HOLD = 10


@dataclass(frozen=True)
class ControllerCheck:
    """`matches` is None where the data cannot tell. `suggested` is None where no such controller explains them.

    `block` is what lies around the law. `lag` is the integration rule: the runs of the block by which the integral
    trails the error. In a `faithful` log the law holds run by run.
    """

    matches: bool | None
    suggested: Controller | None = None
    lag: float = 0.0
    faithful: bool = False
    block: Block = field(default_factory=Block)


def check_controller(data: LoopData, controller: Controller | None, sample_time: float) -> ControllerCheck:
    """Compare `controller` with the data; with None, only find the PID that they suggest."""
    if data.r is None:
        raise InputError('The data have no setpoint; add the column r, or set experiment = "open-loop".')
    own = data.u if data.feedforward is None else data.u - data.feedforward
    usable = np.isfinite(data.r + own + data.y) & (True if data.auto is None else data.auto == 1)
    if np.count_nonzero(usable) < MIN_ROWS:
        return ControllerCheck(None)
    own = np.where(usable, own, np.nan)
    with np.errstate(all="ignore"):
        block = fit_block(data.r, own, data.y, controller, sample_time)
        scans = block.scans(own)
        r, y = block.as_read(data.r, data.y, scans)
        u = np.where(_resting(data.u[scans], np.abs(r - y)), np.nan, own[scans])
        if np.isfinite(change(u)).sum() < MIN_ROWS:
            return ControllerCheck(None)
        rows = most_excited(data.r[scans], np.isfinite(u))
        r, u, y = r[rows], u[rows], y[rows]
        if isinstance(controller, TransferFunction):
            return replace(_check_transfer_function(r, u, y, controller), block=block)
        seen = fit_pid(r, u, y, controller, block.derivative_lag)
        found = _check_pid(seen, r, u, y, controller, sample_time * block.period)
        return replace(found, faithful=seen.faithful, block=block)


def law_residual(r: Array, u: Array, y: Array, law: Law, rows: Flags | bool = True) -> Array:
    """For each row, how much further u moved than `law` asked. Its bias, if it has one, is that of `rows`."""
    past = max(len(law.num), len(law.den))

    def through(polynomial: Array, x: Array) -> Array:
        return np.convolve(np.r_[np.full(past, np.nan), x], polynomial)[past:][: len(x)]

    left = through(law.den, u) - through(law.setpoint, r) + through(law.num, y)
    known = np.isfinite(left)
    bias = np.median(left[known & rows]) if (known & rows).any() and not integrates(law.den) else 0.0
    return np.where(known, left - bias, 0.0)


def _resting(u: Array, error: Array) -> Flags:
    """Rows where the output may be held by a person or a limit. An extreme that is reached once is a step's kick."""
    known = u[np.isfinite(u)]
    extremes = (known.min(), known.max()) if len(known) else ()
    resting = np.isin(u, [value for value in extremes if np.count_nonzero(known == value) > 1])
    for start, stop in holds(u):
        resting[start + 1 : stop - 1] |= stop - start >= _LONG_HOLD
    # A loop that was on its setpoint was not held, and the kick with which it leaves is measured from its last rows.
    leaves = ~(np.roll(resting, -1) & np.roll(resting, -3)) & (_KICK * shifted(error, 1) < shifted(error, -4))
    return resting & ~leaves


def _check_pid(seen: SeenPid, r: Array, u: Array, y: Array, stated: Pid | None, sample_time: float) -> ControllerCheck:
    if not np.isfinite(seen.errors[:2]).all() and seen.unexplained < 1:
        return ControllerCheck(None)
    # Most of the movement may be aliased noise, where the setpoint still shows the integral gain.
    shows = stated and seen.aliased and abs(seen.gains[1]) > STANDARD_ERRORS * seen.errors[1]
    if seen.unexplained > _MAX_UNEXPLAINED and not shows:
        return ControllerCheck(False)
    matches = None if stated is None else _agrees(seen, stated, sample_time)
    if stated is None or matches is False:
        # An integral that trails shows as less proportional gain, and a fast one can turn the sign of that.
        kp, ki, _ = seen.gains
        rule = next((lag for lag in _RULES if (kp + lag * ki) * ki > 0), 0.0) if abs(ki) > abs(kp) else 0.0
        rule = max(rule, _RULES[1]) if seen.aliased else rule
        return ControllerCheck(matches, seen.pid(stated or Pid(1.0, 1.0), sample_time, rule), rule)
    rule = _RULES[1] if seen.aliased else _rule(r, u, y, stated, sample_time)
    # The gains nearest to the stated ones that the log allows. A derivative is too poorly determined to overrule them.
    reach, said = STANDARD_ERRORS * seen.errors, _gains(stated, sample_time, rule)
    kp, ki, _ = np.clip(said, seen.gains - reach, seen.gains + reach).tolist()
    kp += rule * ki
    if kp * stated.kp <= 0 or np.allclose([kp, ki], _gains(stated, sample_time, 0)[:2], _ROUNDED, 0):
        return ControllerCheck(matches, stated, rule)
    ti = kp / ki * sample_time if ki * stated.ki > 0 else stated.ti
    return ControllerCheck(matches, replace(stated, kp=kp, ti=ti), rule)


def _gains(pid: Pid, sample_time: float, rule: float) -> Array:
    """As `SeenPid` holds them."""
    return np.array([pid.kp - rule * pid.ki * sample_time, pid.ki * sample_time, pid.kp * pid.td / sample_time])


def _agrees(seen: SeenPid, stated: Pid, sample_time: float) -> bool | None:
    """Whatever the integration rule: the trapezoid lies half way between the others."""
    kp, ki, kd = np.abs(_gains(stated, sample_time, 0))
    allowed = np.array([_TOLERANCE * kp + ki / 2, _TOLERANCE * ki + 1e-6 * kp, 2 * _TOLERANCE * kd + kp])
    allowed_with_errors = allowed + STANDARD_ERRORS * seen.errors
    kicks = np.subtract(seen.weights, (stated.setpoint_weight, stated.derivative_weight)) * (kp, kd)
    if np.any(np.abs(seen.gains - _gains(stated, sample_time, 0.5)) > allowed_with_errors):
        return False
    if np.any(np.abs(kicks) > allowed[[0, 2]] + [ki / 2, 0]):
        return False
    if seen.aliased and not _within_bounds(seen, seen.aliased, stated, sample_time):
        return False
    vague = seen.errors[0] > allowed[0] or (ki and seen.errors[1] > 2 * allowed[1])
    return None if vague else True


def _within_bounds(seen: SeenPid, kp_bounds: tuple[float, float], stated: Pid, sample_time: float) -> bool:
    """For an aliased log. What is in doubt there is the error's integral, which divides the integral gain."""
    kp, ki, _ = np.sign(seen.gains[1]) * _gains(stated, sample_time, 0)
    least_ki = seen.gains[1] ** 2 / (abs(seen.gains[1]) + STANDARD_ERRORS * seen.errors[1])
    # A loop that rings between the rows answers a row's error more strongly than kp alone would.
    least_kp, most_kp = (1 - _TOLERANCE) * kp_bounds[0], kp_bounds[1]
    return bool((1 - _TOLERANCE) * least_kp <= kp <= (1 + _TOLERANCE) * most_kp and ki >= (1 - _TOLERANCE) * least_ki)


def _rule(r: Array, u: Array, y: Array, stated: Pid, sample_time: float) -> float:
    """The integration rule, judged on the ordinary rows."""
    usable = np.isfinite(change(r + u + y))

    def misfit(lag: float) -> float:
        return float(np.median(np.abs(law_residual(r, u, y, Rate(sample_time, lag=lag).law(stated))[usable])))

    usual, *others = map(misfit, _RULES)
    return _RULES[1 + int(np.argmin(others))] if min(others) < CLEARLY_BETTER * usual else 0.0


def _check_transfer_function(r: Array, u: Array, y: Array, stated: TransferFunction) -> ControllerCheck:
    """Filtered by its own denominator, u must equal the error filtered by the numerator."""
    pair = np.array([np.convolve(r - y, stated.num)[: len(u)], np.convolve(u, stated.den)[: len(u)]])
    pair[:, : max(len(stated.num), len(stated.den))] = np.nan
    if not integrates(stated.den):  # without integral action there may be a bias
        pair -= np.nan_to_num(np.nanmean(pair + 0 * pair.sum(axis=0), axis=1, keepdims=True))
    fit = regress(pair[:1], pair[1])
    if fit.unexplained > _TOLERANCE:
        return ControllerCheck(False)
    suggested = TransferFunction(tuple(fit.gains[0] * np.array(stated.num)), stated.den)
    return ControllerCheck(bool(abs(fit.gains[0] - 1) <= _TOLERANCE), suggested)
