"""Plans the smallest setpoint test that should let the data certify a good tuning.

The first round knows only the running gains and the noise. Later rounds know the plant, the tuning that it calls for,
and at which frequencies the uncertainty band is too wide for that tuning; they choose the holds that narrow it there
soonest.
"""

from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.choice.decision import unchecked_best
from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.diagnosis.excitation import sufficient_step
from vrft_agent.tuning.experiment.caution import cautious_step, cautious_time, step_against_drift
from vrft_agent.tuning.experiment.plan_signal import FEWEST_ROWS, SHORTEST_HOLD, Past, past_tests, square_wave
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.numerics.noise import spread
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES, delayed, filtered
from vrft_agent.tuning.response.certificate import Certifier
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.experiment import MAX_ROUNDS, Caution, ExperimentLimits, Move, Plan, Preview
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.verdict import ReasonCode, Verdict

# The verdicts that more excitation can improve. The others are about the valve, the sensor or the configuration.
_CURABLE: tuple[ReasonCode, ...] = (
    *("low_excitation", "reactive_setpoint", "not_enough_evidence", "too_lively", "load_with_setpoint", "poor_fit"),
    *("plant_changed", "gain_uncertain", "improves_performance", "improves_robustness", "meets_limits"),
)
# A round without a plant model lasts this many integral times and at least this many rows, but no more than this share
# of the time that is left. It has about this many holds.
_EXPLORE_TIMES, _EXPLORE_ROWS, _EXPLORE_SHARE, _EXPLORE_HOLDS = 15, 300, 0.25, 12
# The data are enough when they hold the tuning back by less than this share of its cost, and fix its peak
# sensitivity to this share.
_LITTLE_TO_GAIN, _SURE = 0.03, 0.02
# Holds that are tried, in radians at the frequency where the wanted loop is most sensitive.
_HOLDS = (1.0, 1.5, 2.2, 3.3, 5.0)
# Longer holds, so fewer moves, are worth a test that is this factor longer.
_FEWER_MOVES = 1.2
# A later round lasts at least this many such radians, and this factor longer than just enough.
_FEWEST_RADIANS, _SPARE = 25, 1.3
# More moves than this in one round are more than a person could check.
_MOST_MOVES = 60
# The step clears the valve's dead band by this factor, and leaves this share of the room to the output limits unused.
_OVER_BAND, _RESERVE = 4.0, 0.2
# Without a plant, the measurement may overshoot by this share of a move, as a ringing loop does, and the output go
# this many times as far as its first kick.
_OVERSHOOT, _BEYOND_KICK = 1.25, 4.5
# Noise reaches this many standard deviations.
_NOISE_REACH = 4.0
_PREVIEW_POINTS = 400


@dataclass(frozen=True, eq=False)
class _Wave:
    """Offsets of the setpoint for a step of 1, row by row, and what they are for."""

    offsets: Array
    purpose: str
    improvement: float | None = None


def first_test_is_due(screened: Screened, settings: Settings) -> bool:
    """Whether a test may be asked for, and the data are still passive."""
    limits = settings.test
    return bool(limits and screened.nominal_controller and not past_tests(screened.setpoint, limits.max_step).rounds)


def plan_test(
    verdict: Verdict, screened: Screened, needs: Requirements | None, settings: Settings, caution: Caution | None = None
) -> Plan | None:
    """None where no test is configured or would help, or its rounds or its time are used up.

    `needs` is None where the data gave no fit. All rounds together stay within `max_time`.
    """
    limits, running = settings.test, screened.running
    if (
        limits is None
        or running is None
        or screened.nominal_controller is None
        or verdict.reasons[0].code not in _CURABLE
    ):
        return None
    past = past_tests(screened.setpoint, limits.max_step)
    left = int(limits.max_time / settings.sample_time + 1e-9) - past.rows
    if past.rounds >= MAX_ROUNDS or left < FEWEST_ROWS:
        return None
    if caution:
        left = int(min(left, max(cautious_time(caution) / settings.sample_time, FEWEST_ROWS)))
    loop = needs.old if needs and needs.old and needs.old.stable else None
    factor = needs.rate.factor if needs else 1
    step = _step(verdict, screened, running, limits)
    if needs and needs.aim.undecided and verdict.verdict == "propose":
        return None  # the mend is all that such a level gets
    if needs and needs.certifier and (wanted := unchecked_best(needs, settings)):
        likely = cautious_step(caution, step, settings.sample_time, bool(past.rounds)) if caution else step
        wave = _targeted(verdict.controller or running, wanted, needs, needs.certifier, likely, past, left)
    else:
        wave = _exploratory(running, settings.sample_time, past, left)
    if wave is None:
        return None
    y, u = _answer(wave.offsets, loop, factor) if loop else _guess(wave.offsets, screened, running)
    noise, u_noise = _noise(screened)
    step = min(step, (_room(screened, settings) - _NOISE_REACH * u_noise) / np.abs(u).max())
    if caution:
        step, wave = _with_caution(caution, step, wave, past, settings.sample_time)
    if not step > noise:
        return None
    return Plan(
        moves=_moves(step * wave.offsets, settings.sample_time),
        duration=len(wave.offsets) * settings.sample_time,
        y_swing=float(step * np.abs(y).max() + _NOISE_REACH * noise),
        u_swing=float(step * np.abs(u).max() + _NOISE_REACH * u_noise),
        noise=noise,
        purpose=wave.purpose,
        improvement=wave.improvement,
        preview=_preview(step * y, step * u, factor * settings.sample_time) if loop else None,
    )


def _with_caution(caution: Caution, step: float, wave: _Wave, past: Past, sample_time: float) -> tuple[float, _Wave]:
    edges = np.flatnonzero(np.diff(wave.offsets, prepend=0, append=np.inf))
    hold, duration = float(np.diff(edges).max()) * sample_time, len(wave.offsets) * sample_time
    allowed = min(cautious_step(caution, step, hold, bool(past.rounds)), step_against_drift(caution, duration))
    if allowed >= step:
        return step, wave
    why = "by what the last test did to" if caution.earlier else "until a test has shown what it does to"
    return allowed, replace(wave, purpose=f"{wave.purpose} Its step is held down {why} the guards and partners.")


def _exploratory(running: Controller, sample_time: float, past: Past, left: int) -> _Wave:
    """If an earlier round showed too little, the loop is slower or noisier than its gains suggest."""
    integral = running.ti / sample_time if isinstance(running, Pid) and running.ki else 0.0
    rows = max(_EXPLORE_TIMES * integral, _EXPLORE_ROWS, 2 * past.rows)
    rows = int(min(rows, max(left * min(_EXPLORE_SHARE * 2**past.rounds, 1), min(left, _EXPLORE_ROWS))))
    purpose = "It shows how the plant responds, which the data so far do not. A further round may follow."
    return _Wave(square_wave(rows, rows / _EXPLORE_HOLDS / 1.2, past.rounds), purpose)


def _targeted(
    reached: Controller,
    wanted: Controller,
    needs: Requirements,
    certifier: Certifier,
    step: float,
    past: Past,
    left: int,
) -> _Wave | None:
    """`reached` is what the data allow so far, and `wanted` what the fitted plant calls for."""
    now, loop = (needs.plant.under(needs.rate.law(controller)) for controller in (reached, wanted))
    peak, factor = loop.peak_sensitivity(), needs.rate.factor
    robust = now.stable and now.peak_sensitivity() <= needs.limits.max_sensitivity
    to_gain = float(1 - np.exp(needs.objective(loop) - needs.objective(now))) if robust else None
    unsure = (needs.plant.peak_sensitivity(loop.law, 1) / peak - 1) / _SURE
    if to_gain is not None and to_gain < _LITTLE_TO_GAIN and unsure <= 1:
        return None
    crossover = FREQUENCIES[np.argmin(np.abs(1 + loop.gain))]
    crossover = float(min(crossover, 3 * FREQUENCIES[np.argmax(np.abs(loop.gain) < 1)]))
    # The factor by which the information must grow at each frequency: for the band, and around crossover for the fit.
    growth = needs.narrowing(loop.law) ** 2
    near = (crossover / 4 < FREQUENCIES) & (crossover >= FREQUENCIES)
    growth[near] = np.maximum(growth[near], max(unsure**2, 1.5))

    def rows_needed(hold: float) -> float:
        trial = square_wave(int(200 * hold), hold, past.rounds)
        return len(trial) * float(np.max((growth - 1) / certifier.response.information(step * trial)))

    holds = [max(radians / crossover, SHORTEST_HOLD) for radians in _HOLDS]
    lengths = [rows_needed(hold) for hold in holds]
    hold, needed = max(pair for pair in zip(holds, lengths, strict=True) if not pair[1] > _FEWER_MOVES * min(lengths))
    rows = int(min(max(_SPARE * needed, _FEWEST_RADIANS / crossover) * factor, left))
    # A remainder too short to use is better spent now.
    rows = left if left - rows < rows / 4 else max(rows, FEWEST_ROWS)
    if to_gain is None:
        purpose = "It should let the data certify gentler gains."
    elif to_gain >= _LITTLE_TO_GAIN:
        purpose = f"It should let the data certify gains that cut the error by about {to_gain:.0%} more."
    else:
        purpose = "It should show the plant more exactly where the new gains are most sensitive to it."
    wave = square_wave(rows, max(hold * factor, rows / _MOST_MOVES), past.rounds)
    return _Wave(wave, purpose, to_gain if to_gain and to_gain >= _LITTLE_TO_GAIN else None)


def _step(verdict: Verdict, screened: Screened, running: Controller, limits: ExperimentLimits) -> float:
    """Well above the noise, and with a first kick that takes the valve through its dead band."""
    kick = abs(screened.rate.law(running).num[0])
    band = _OVER_BAND * verdict.valve.band / (2 * kick) if verdict.valve and kick else 0.0
    return min(sufficient_step(screened, band), limits.max_step)


def _room(screened: Screened, settings: Settings) -> float:
    """How far the output may go from where it now rests."""
    if settings.output_limits is None:
        return np.inf
    recent = screened.stretches[-1].logged_u[-FEWEST_ROWS:]
    low, high = settings.output_limits
    return float((1 - _RESERVE) * min(np.median(recent) - low, high - np.median(recent)))


def _noise(screened: Screened) -> tuple[float, float]:
    """Of the control error and of the output, in the quietest part of the data."""
    parts = [
        s.part(at, at + _EXPLORE_ROWS)
        for s in screened.stretches
        for at in range(0, max(len(s) - _EXPLORE_ROWS, 1), _EXPLORE_ROWS)
    ]
    errors, outputs = np.array([(spread(s.excitation - s.y), spread(s.logged_u)) for s in parts]).T
    return float(np.quantile(errors, 0.25)), float(np.quantile(outputs, 0.25))


def _answer(offsets: Array, loop: Loop, factor: int) -> tuple[Array, Array]:
    """y and u on the fitted plant, at its rate."""
    r, plant = offsets[::factor], loop.plant
    y = filtered(delayed(np.convolve(plant.num, loop.law.setpoint), plant.delay), loop.poles, r)
    return y, filtered(np.convolve(plant.den, loop.law.setpoint), loop.poles, r)


def _guess(offsets: Array, screened: Screened, running: Controller) -> tuple[Array, Array]:
    """Rough bounds on y and u, from the running gains alone."""
    law = screened.rate.law(running)
    kick = np.abs(filtered(law.num, law.den, np.full(SHORTEST_HOLD, 2.0))).max()
    return (1 + 2 * _OVERSHOOT) * offsets, _BEYOND_KICK * kick / 2 * offsets


def _moves(offsets: Array, sample_time: float) -> tuple[Move, ...]:
    """The step is cut down to two digits, which a person can key in."""
    unit = 10.0 ** (np.floor(np.log10(np.abs(offsets).max())) - 1)
    step = float(f"{np.floor(np.abs(offsets).max() / unit + 1e-9) * unit:.2g}")
    rows = np.flatnonzero(np.diff(offsets, prepend=0)).tolist()
    return tuple(Move(round(row * sample_time, 9), step * float(np.sign(offsets[row]))) for row in rows)


def _preview(y: Array, u: Array, period: float) -> Preview:
    rows = np.unique(np.linspace(0, len(y) - 1, _PREVIEW_POINTS).round().astype(int))
    return Preview(*(tuple(float(f"{x:.4g}") for x in curve) for curve in (rows * period, y[rows], u[rows])))
