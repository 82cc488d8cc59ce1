"""The figures and curves that go with a verdict, each with its confidence interval by the delta method."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.fitting.uncertain_plant import UncertainPlant
from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.numerics.polynomials import integrates
from vrft_agent.tuning.response.certificate import Certifier
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.verdict import Band, Curves, Interval, Performance, Prediction, Responses

# Standard errors either side for a 90% range, widened because the fit's orders were themselves chosen from the data.
SPREAD = 1.645 * 1.3
# No figure is claimed to better than this share.
FLOOR = 0.015
_SETTLED = 0.05
_CURVE_POINTS = 160
# The level of the noise is known to about this factor, which outweighs what the plant's uncertainty does to it.
_NOISE_RANGE = 1.15
_HOUR = 3600.0


def predict(needs: Requirements, new: Law | None) -> Prediction:
    plant, old = needs.plant, needs.old.law if needs.old else None
    return Prediction(
        old=_performance(needs, old) if old else None,
        new=_performance(needs, new) if new else None,
        improvement=improvement(plant, old, new, needs.aim.cost) if old and new else None,
        noise_gain=needs.noise_gain(plant.under(new)) if new else None,
    )


def curves(needs: Requirements, new: Law | None, certifier: Certifier) -> Curves:
    old = needs.old.law if needs.old and needs.old.stable else None
    laws = [law for law in (old, new) if law]
    if not laws:
        return Curves()
    steps = _responses(needs.plant, laws, needs.rate.period)
    return Curves(steps[0] if old else None, steps[-1] if new else None, certifier.nyquist(laws[-1], needs.rate.period))


def _interval(plant: UncertainPlant, loop: Loop, figure: Callable[[Loop], float], unit: float = 1.0) -> Interval | None:
    """For a positive figure, whose error is taken as relative."""
    value = figure(loop) * unit
    if not 0 < value < math.inf:
        return None
    error = float(plant.error(lambda other: np.log(figure(replace(loop, plant=other)))))
    factor = math.exp(min(SPREAD * math.hypot(error, FLOOR), 5))
    return Interval(value, value / factor, value * factor)


def _band(plant: UncertainPlant, loop: Loop, curve: Callable[[Loop], Array]) -> Array:
    """Rows: the curve, its lower edge and its upper edge."""
    value, error = curve(loop), plant.error(lambda other: curve(replace(loop, plant=other)))
    return np.array([value, value - SPREAD * error, value + SPREAD * error])


def _last(outside: Array) -> int:
    return int(np.max(np.flatnonzero(outside), initial=-1)) + 1


def _performance(needs: Requirements, law: Law) -> Performance | None:
    """None for a loop that is unstable on the fitted plant."""
    plant, period, loop = needs.plant, needs.rate.period, needs.plant.under(law)
    if not loop.stable:
        return None
    settles = integrates(law.den)
    error = _band(plant, loop, Loop.tracking) - 1
    overshoot = np.maximum(error.max(axis=1), 0).tolist()
    outside = np.abs(error[0]), np.maximum(error[1], -error[2]), np.maximum(error[2], -error[1])
    settling = [_last(distance > _SETTLED) * period for distance in outside]
    return Performance(
        setpoint_iae=_interval(plant, loop, Loop.setpoint_iae, period) if settles else None,
        load_iae=_interval(plant, loop, Loop.load_iae, period) if settles else None,
        overshoot=Interval(*overshoot),
        settling_time=Interval(*settling) if settling[0] < loop.horizon * period else None,
        peak_sensitivity=_interval(plant, loop, Loop.peak_sensitivity),
        gain_margin=_interval(plant, loop, Loop.gain_margin),
        phase_margin=_interval(plant, loop, Loop.phase_margin),
        delay_margin=_interval(plant, loop, Loop.delay_margin, period),
        load_peak=_interval(plant, loop, lambda loop: loop.excursion()[0]),
        step_travel=_interval(plant, loop, Loop.step_travel),
        output_noise=_of_noise(needs.movement.noise(loop)),
        noise_travel=_of_noise(needs.movement.travel(loop) * _HOUR / needs.rate.sample_time),
    )


def _of_noise(value: float) -> Interval | None:
    return Interval(value, value / _NOISE_RANGE, value * _NOISE_RANGE) if math.isfinite(value) else None


def gain_of(candidate: Controller, needs: Requirements, objective: Callable[[Loop], float]) -> Interval | None:
    """The `improvement` on the running controller, if there is one."""
    return improvement(needs.plant, needs.old.law, needs.loop(candidate).law, objective) if needs.old else None


def improvement(plant: UncertainPlant, old: Law, new: Law, objective: Callable[[Loop], float]) -> Interval | None:
    """The share by which a cost falls. Both loops move with the plant, so much of its uncertainty cancels."""
    if not plant.under(old).stable:
        return None
    ratio = _interval(plant, plant.under(new), lambda loop: np.exp(objective(loop) - objective(replace(loop, law=old))))
    return ratio and Interval(float(1 - ratio.value), float(1 - ratio.high), float(1 - ratio.low))


def _responses(plant: UncertainPlant, laws: list[Law], period: float) -> list[Responses]:
    """On one time axis, long enough for the slowest of them to settle."""
    pairs = [[_band(plant, plant.under(law), curve) for curve in (Loop.tracking, Loop.load_response)] for law in laws]
    moving = [np.abs(band[0] - band[0, -1]) > _SETTLED / 2 * np.ptp(band[0]) for pair in pairs for band in pair]
    length = min(max(int(1.2 * max(map(_last, moving))), 20), plant.horizon)
    rows = np.unique(np.linspace(0, length - 1, _CURVE_POINTS).round().astype(int))
    time = tuple((rows * period).tolist())
    bands = [[Band(*map(tuple, band[:, rows].tolist())) for band in pair] for pair in pairs]
    outputs = [[tuple(u[rows].tolist()) for u in plant.under(law).outputs()] for law in laws]
    return [Responses(time, y[0], y[1], u[0], u[1]) for y, u in zip(bands, outputs, strict=True)]
