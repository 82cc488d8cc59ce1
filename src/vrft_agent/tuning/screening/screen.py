"""From a raw log to stretches with their excitation. Every row with a valid output and measurement is data.

Where a known tuning was in control, the output is rebuilt from r, y and that tuning. What the log shows beyond that
is compression, aliasing or unlogged feedforward, which moves with a load and so must not pass for excitation. Where
a person or a limit set the output, it is taken as logged.
"""

from dataclasses import dataclass, field

import numpy as np

from vrft_agent.errors import InputError
from vrft_agent.tuning.numerics.law import Law, Rate
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import filtered
from vrft_agent.tuning.screening import regimes
from vrft_agent.tuning.screening.alignment import aligned
from vrft_agent.tuning.screening.controller_check import ControllerCheck, law_residual
from vrft_agent.tuning.screening.pid_regression import shifted
from vrft_agent.tuning.screening.rows import Causes, bridged, finite, long_runs, plausible
from vrft_agent.tuning.screening.sensor_faults import held
from vrft_agent.tuning.screening.virtual_setpoint import invertible, timed_within_rows, virtual_setpoint
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import Array, Flags, LoopData, at_limit, opened_rows
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.stretch import BY_HAND, MIN_STRETCH, Stretch
from vrft_agent.tuning.terms.verdict import Mask

# The lag of the integral in a block that scans faster than it is logged.
_FAST_SCAN = 0.5


@dataclass(frozen=True, eq=False)
class Screened:
    """`running` is today's controller as stated or estimated, and None where the data suggest none either.

    `nominal_controller` is the C0 of the virtual setpoint: the tuning that controlled the most rows, so the one best
    known to stabilise the loop. `setpoint` is r, with NaN where no tuning followed it. `time_saturated` is the share
    of the kept rows in automatic that were at a limit. `allowance` is the rows by which y was delayed to be safe.
    """

    stretches: list[Stretch]
    masks: tuple[Mask, ...]
    rate: Rate
    running: Controller | None = None
    check: ControllerCheck = field(default_factory=lambda: ControllerCheck(None))
    nominal_controller: Controller | None = None
    setpoint: Array = field(default_factory=lambda: np.empty(0))
    time_saturated: float = 0.0
    allowance: int = 0


def screen(data: LoopData, settings: Settings, without_limits: bool = False) -> Screened:
    """With `without_limits`, rows at an output limit are left out."""
    closed, causes = settings.experiment == "closed-loop", Causes(len(data))
    if closed and data.r is None:
        raise InputError('The data have no setpoint; add the column r, or set experiment = "open-loop".')
    stated = settings.controller if isinstance(settings.controller, Controller) else None
    rate = Rate(settings.sample_time)
    if len(data) < MIN_STRETCH:
        return Screened([], (), rate, stated)
    if data.r is None or not closed:
        u, y = bridged(np.array(plausible(data.y, data.u, data.y, causes)[1:]), causes)
        whole = Stretch(u, u, y, at_rest=settings.at_rest)
        return Screened([whole.part(*run) for run in long_runs(np.isfinite(y), causes)], causes.masks(), rate, stated)

    manual = np.zeros(len(data), bool) if data.auto is None else data.auto == 0
    added = np.zeros(len(data)) if data.feedforward is None else finite(data.feedforward)
    causes.mark(opened_rows(data), "open_cascade")
    causes.mark(np.isnan(added if data.auto is None else added + data.auto), "missing")
    r, output, y = plausible(np.where(manual & np.isnan(data.r), held(data.r), data.r), data.u, data.y, causes)
    limited, allowance = at_limit(output, settings.output_limits), 0
    if isinstance(stated, Pid | None):
        moved = np.where(causes.valid & ~manual & ~limited, output - added, np.nan)
        r, y, allowance = aligned(r, moved, y, stated, settings.sample_time)
    own = LoopData(r=r, u=output - added, y=y, kp=data.kp, ti=data.ti, td=data.td)
    today, *earlier = regimes.tuning_periods(own, causes.valid & ~manual & ~limited, stated, settings.sample_time)
    periods = [period for period in (today, *earlier) if period.controller and period.check.matches is not False]
    periods.sort(key=lambda period: -period.rows.sum())
    check, running = (periods[0] if periods else today).check, today.stated or today.controller
    of_r, of_y = check.skew
    if allowance:  # the commonest skew must not take back what was allowed for the others
        of_r, of_y = min(of_r, 0), max(of_y, 0)
    signals = np.array([shifted(r, of_r), own.u, shifted(y, of_y), output])
    if today not in periods:
        r, u, y, _ = bridged(signals, causes)
        stretches = [Stretch(r, u, y).part(*run) for run in long_runs(np.isfinite(y), causes)]
        setpoint = np.where(today.rows, r, np.nan)
        return Screened(stretches, causes.masks(), rate, running, today.check, setpoint=setpoint, allowance=allowance)

    rate = Rate(settings.sample_time, lag=check.lag)
    laws = [(period.rows, rate.law(period.controller)) for period in periods if period.controller]
    regime, limited = _regimes(signals, laws, manual, limited, causes, without_limits)
    signals = bridged(signals, causes)
    stretches = [
        _stretch(signals[:, start:stop], regime[start:stop], [law for _, law in laws], rate, start, settings.at_rest)
        for start, stop in long_runs(np.isfinite(signals[0]), causes)
    ]
    setpoint, nominal = np.where(regime == BY_HAND, np.nan, signals[0]), periods[0].controller
    automatic = causes.valid & ~manual
    saturated = float(limited[automatic].mean()) if automatic.any() else 0.0
    return Screened(stretches, causes.masks(), rate, running, today.check, nominal, setpoint, saturated, allowance)


def _regimes(
    signals: Array, laws: list[tuple[Flags, Law]], manual: Flags, limited: Flags, causes: Causes, without_limits: bool
) -> tuple[Array, Flags]:
    """For each row the index of its law or BY_HAND, and whether it is at a limit. Marks the useless rows."""
    r, u, y, output = signals
    regime = np.full(len(u), np.nan)
    for index, (rows, law) in enumerate(laws):
        if rows.any():
            residual = law_residual(r, u, y, law, rows)
            limited = limited | regimes.undeclared_limits(output, residual, rows)
            manual = manual | (regimes.undeclared_manual(r, output, y, residual, rows) & ~limited)
            regime[rows & ~regimes.foreign(u, residual, rows & ~manual & ~limited)] = index
    if without_limits or not invertible(laws[0][1]):
        causes.mark(limited, "saturated")
    if not invertible(laws[0][1]):
        causes.mark(manual, "manual")
        causes.mark(regime != 0, "other_controller")
    regime[manual | limited] = BY_HAND
    causes.mark(np.isnan(regime), "other_controller")
    return held(np.where(causes.valid, regime, np.nan)), limited


def _stretch(signals: Array, regime: Array, laws: list[Law], rate: Rate, start: int, at_rest: bool) -> Stretch:
    r, u, y, output = signals
    # A block may bump its output as it takes over, so its first rows count as logged.
    settled = (regime == np.r_[regime[:1], regime[:-1]]) & (regime == np.r_[regime[:2], regime[:-2]])
    controlled = [settled & (regime == index) for index in range(len(laws))]
    if rate.lag == _FAST_SCAN:
        r = timed_within_rows(r, law_residual(r, u, y, laws[0], controlled[0]) * controlled[0], laws[0])
    for rows, law in zip(controlled, laws, strict=True):
        u = u - filtered(WHITE, law.den, law_residual(r, u, y, law, rows) * rows)
    at_rest = at_rest and not start
    excitation = virtual_setpoint(r, law_residual(r, u, y, laws[0], controlled[0]) * ~controlled[0], laws[0], at_rest)
    return Stretch(excitation, u, y, start, at_rest, output, regime if regime.any() else None)
