"""From a raw log to stretches with their excitation. Every row with a valid output and measurement is data.

Where a known tuning was in control, the output is rebuilt from r, y and that tuning. What the log shows beyond that
is compression, aliasing or unlogged feedforward, which moves with a load and so must not pass for excitation. Where
a person or a limit set the output, it is taken as logged. So it is for a block that runs seldom or has a dead band,
and what that adds to the virtual setpoint is marked as feedback.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from vrft_agent.errors import InputError
from vrft_agent.tuning.numerics.law import Law, Rate
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import filtered
from vrft_agent.tuning.screening import regimes
from vrft_agent.tuning.screening.block import Block, latest_scan
from vrft_agent.tuning.screening.controller_check import ControllerCheck, law_residual
from vrft_agent.tuning.screening.law_terms import shifted
from vrft_agent.tuning.screening.rows import Causes, bridged, finite, long_runs, plausible
from vrft_agent.tuning.screening.sensor_faults import held
from vrft_agent.tuning.screening.setpoint_steps import timed_within_rows
from vrft_agent.tuning.screening.virtual_setpoint import invertible, virtual_setpoint
from vrft_agent.tuning.terms.controller import Controller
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
    of the kept rows in automatic that were at a limit. `block` is the PID block as the log shows it.
    """

    stretches: list[Stretch]
    masks: tuple[Mask, ...]
    rate: Rate
    running: Controller | None = None
    check: ControllerCheck = field(default_factory=lambda: ControllerCheck(None))
    nominal_controller: Controller | None = None
    setpoint: Array = field(default_factory=lambda: np.empty(0))
    time_saturated: float = 0.0
    block: Block = field(default_factory=Block)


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
    if data.upset is not None:
        causes.mark(data.upset > 0, "partner_test")
    causes.mark(np.isnan(added if data.auto is None else added + data.auto), "missing")
    r, output, y = plausible(np.where(manual & np.isnan(data.r), held(data.r), data.r), data.u, data.y, causes)
    limited = at_limit(output, settings.output_limits)
    own = LoopData(r=r, u=output - added, y=y, kp=data.kp, ti=data.ti, td=data.td)
    today, *earlier = regimes.tuning_periods(own, causes.valid & ~manual & ~limited, stated, settings.sample_time)
    periods = [period for period in (today, *earlier) if period.controller and period.check.matches is not False]
    periods.sort(key=lambda period: -period.rows.sum())
    check, running = (periods[0] if periods else today).check, today.stated or today.controller
    alike = [period.check.block for period in periods if period.check.block.skew == check.block.skew]
    block = replace(check.block, late_steps=sum((other.late_steps for other in alike), ()))
    r, y = block.lined_up(r, y)
    signals = np.array([r, own.u, shifted(y, block.dead_time), output])
    if today not in periods:
        r, u, y, _ = bridged(signals, causes)
        stretches = [Stretch(r, u, y).part(*run) for run in long_runs(np.isfinite(y), causes)]
        setpoint = np.where(today.rows, r, np.nan)
        return Screened(stretches, causes.masks(), rate, running, today.check, setpoint=setpoint, block=block)

    # A slow block adds a whole period's integral at once, which is half a period early against a steady one.
    rate = Rate(settings.sample_time, lag=check.lag * block.period - (block.period - 1) / 2)
    per_scan = Rate(settings.sample_time * block.period, lag=check.lag)
    laws = [rate.law(period.controller) for period in periods if period.controller]
    scanned = [(period.rows, per_scan.law(period.controller)) for period in periods if period.controller]
    scans = block.scans(np.where(causes.valid & ~manual, own.u, np.nan))
    regime, manual, limited = regimes.find_regimes(
        np.array([r, own.u, y, output]), block, scans, scanned, manual, limited
    )
    if not invertible(laws[0]) and not block.time_invariant_and_linear:
        regime[:] = np.nan  # no virtual setpoint gives this block's output
    regime = _usable_regimes(regime, manual, limited, causes, invertible(laws[0]), without_limits)
    signals[0] = r[scans][latest_scan(scans, len(r))] + 0 * r
    signals = bridged(signals, causes)
    stretches = [
        _stretch(signals[:, start:stop], regime[start:stop], laws, rate, block, start, settings.at_rest)
        for start, stop in long_runs(np.isfinite(signals[0]), causes)
    ]
    setpoint, nominal = np.where(regime == BY_HAND, np.nan, signals[0]), periods[0].controller
    automatic = causes.valid & ~manual
    saturated = float(limited[automatic].mean()) if automatic.any() else 0.0
    return Screened(stretches, causes.masks(), rate, running, today.check, nominal, setpoint, saturated, block)


def _usable_regimes(
    regime: Array, manual: Flags, limited: Flags, causes: Causes, has_inverse: bool, without_limits: bool
) -> Array:
    """For each row the index of its law or BY_HAND. Marks the useless rows."""
    if without_limits or not has_inverse:
        causes.mark(limited, "saturated")
    if not has_inverse:
        causes.mark(manual, "manual")
        causes.mark(regime != 0, "other_controller")
    regime = np.where(manual | limited, BY_HAND, regime)
    causes.mark(np.isnan(regime), "other_controller")
    return held(np.where(causes.valid, regime, np.nan))


def _stretch(
    signals: Array, regime: Array, laws: list[Law], rate: Rate, block: Block, start: int, at_rest: bool
) -> Stretch:
    r, logged, y, output = signals
    # A block may bump its output as it takes over, so its first rows count as logged.
    settled = (regime == np.r_[regime[:1], regime[:-1]]) & (regime == np.r_[regime[:2], regime[:-2]])
    controlled, u = [settled & (regime == index) for index in range(len(laws))], logged
    if rate.lag == _FAST_SCAN and block.time_invariant_and_linear:
        r = timed_within_rows(r, law_residual(r, u, y, laws[0], controlled[0]) * controlled[0], laws[0])
    for rows, law in zip(controlled, laws, strict=True):
        u = u - filtered(WHITE, law.den, law_residual(r, u, y, law, rows) * rows)
    at_rest = at_rest and not start
    excitation = virtual_setpoint(r, law_residual(r, u, y, laws[0], controlled[0]) * ~controlled[0], laws[0], at_rest)
    stretch = Stretch(excitation, u, y, start, at_rest, output, regime if regime.any() else None)
    if block.time_invariant_and_linear:
        return stretch
    fed_back = filtered(laws[0].den, laws[0].num, logged - u)
    return replace(stretch, excitation=excitation + fed_back, u=logged, fed_back=fed_back)
