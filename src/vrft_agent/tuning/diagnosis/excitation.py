"""Whether the data move the loop enough, and if not, which move would."""

import math

import numpy as np

from vrft_agent.tuning.numerics.noise import spread
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.settings import Settings
from vrft_agent.tuning.terms.wording import duration_text, number_text

# An excitation that covers less than this share of its own level has only been rounded differently.
_ROUNDING = 1e-6
# A step is enough for most loops at this many standard deviations of the noise and of a regular swing, and this many
# steps of a coarse sensor.
_STEP_OVER_NOISE, _STEP_OVER_SWING, _STEP_OVER_QUANTUM = 20, 3, 10
# A smaller share of the measurement's level is lost in any real valve's backlash, however quiet the log.
_LEAST_SHARE = 0.005
# Advice asks for at least this multiple of the largest step that was logged and fell short.
_LARGER = 1.5
# With no span to go by, a plant is taken to bear a step of this share of its measurement's level.
_LARGEST_SHARE = 0.25
# Nobody steps a loop there and back more often than this by hand.
_MOST_ROUNDS = 10
# A step is held for this many radians at the loop's bandwidth, or this many integral times, to let it settle.
_HOLD_RADIANS, _HOLD_INTEGRAL_TIMES = 20, 8
# Fewer setpoint moves than this are a person's, and show no pattern of answering the noise.
_MANY_MOVES = 10


def is_excited(screened: Screened) -> bool:
    return any(np.ptp(s.excitation) > _ROUNDING * np.abs(s.excitation).max() for s in screened.stretches)


def low_excitation(
    screened: Screened,
    settings: Settings,
    shortfall: float = math.inf,
    bandwidth: float | None = None,
    reactive: bool = False,
) -> Refusal:
    """`bandwidth` is the loop's, in rad/s. `reactive` says that the setpoint answers the loop's noise."""
    running, progress = screened.running, 1 / shortfall**2
    holds = [_HOLD_RADIANS / bandwidth] if bandwidth else [100 * settings.sample_time]
    if isinstance(running, Pid) and running.ki:
        holds.append(_HOLD_INTEGRAL_TIMES * running.ti)
    hold = duration_text(max(holds))
    if settings.experiment == "open-loop":
        moved = max(np.ptp(s.u) for s in screened.stretches)
        advice = f"Step it by about a tenth of its range and hold that for {hold}, then step back."
        if progress:
            level = _level(np.concatenate([stretch.u for stretch in screened.stretches]))
            room = _room(screened, settings) if settings.output_limits else level
            advice = _advice(2 * shortfall * moved, max(room, moved), hold)
        cause = "moved too little or too gently against the noise" if progress else "did not move"
        return Refusal("low_excitation", f"The output {cause}. {advice}", progress)
    moves = np.abs(np.nan_to_num(np.diff(screened.setpoint)))
    level = _level(np.concatenate([stretch.y for stretch in screened.stretches]))
    made = float(moves[moves < level / 2].max(initial=0))  # A larger move is a start or a stop.
    step, possible = sufficient_step(screened, _LARGER * made), _possible_step(screened, settings, level, made)
    if settings.test:  # A plan then says how to move it.
        small = step > min(possible, settings.test.max_step)
        advice = f"It needs {'a run of' if small else 'a few'} sharp steps."
    elif step:
        advice = _advice(step, possible, hold)
    else:
        advice = f"Step it by a few percent of its range and hold that for {hold}, then step back."
    if reactive and np.count_nonzero(moves) >= _MANY_MOVES:
        return Refusal(
            "reactive_setpoint",
            "The setpoint mostly answers the loop's own disturbances, as under a cascade or a supervisor, and moves "
            f"too little of its own accord. Take it from the outer loop for a while. {advice}",
            progress,
        )
    cause = "moved too little or too gently against the noise" if moves.any() else "did not move"
    by_hand = " Moves of the output in manual count too." if screened.nominal_controller else ""
    return Refusal("low_excitation", f"The setpoint {cause}. {advice}{by_hand}", progress)


def _advice(needed: float, possible: float, hold: str) -> str:
    """A step tells as much as its square, so smaller ones must be that many more."""
    advice = f"Step it by about {number_text(min(needed, possible), 2)} and hold that for {hold}, then step back."
    rounds = (needed / possible) ** 2
    if rounds < _LARGER:
        return advice
    if rounds <= _MOST_ROUNDS:
        return f"{advice} A larger step may not fit, so do that {round(rounds)} times."
    return (
        f"{advice} No step that fits stands out by itself, so repeat it through a long log, and log the loads that "
        "push the measurement too."
    )


def _possible_step(screened: Screened, settings: Settings, level: float, made: float) -> float:
    """The largest that the measurement's `level` and the output's limits allow, or that the setpoint has `made`."""
    gain = abs(screened.running.kp) if isinstance(screened.running, Pid) else 0.0
    return max(min(_LARGEST_SHARE * level, _room(screened, settings) / gain if gain else math.inf), made)


def _room(screened: Screened, settings: Settings) -> float:
    """How far the output can go from where it usually is, in the roomier direction."""
    usual = np.median(np.concatenate([stretch.logged_u for stretch in screened.stretches]))
    return float(np.abs(np.subtract(settings.output_limits or math.inf, usual)).max())


def _level(values: Array) -> float:
    """Infinite for a deviation from some operating point, which says nothing of the range."""
    low, high = np.quantile(values, [0.1, 0.9])
    return math.inf if low < 0 < high else float(max(-low, high)) or math.inf


def sufficient_step(screened: Screened, least: float) -> float:
    """One that stands out from the noise and from any swing, and is `least` or more."""
    y = np.concatenate([stretch.y for stretch in screened.stretches])
    errors = [stretch.excitation - stretch.y for stretch in screened.stretches]
    changes = np.abs(np.diff(y))
    quantum = float(np.min(changes[changes > 0], initial=np.ptp(y)))
    level = _LEAST_SHARE * abs(float(np.median(y)))
    noise, swing = _usual_spread([_without_swing(error) for error in errors]), _usual_spread(errors)
    return max(_STEP_OVER_NOISE * noise, _STEP_OVER_SWING * swing, _STEP_OVER_QUANTUM * quantum, level, least)


def _usual_spread(errors: list[Array]) -> float:
    """The whole's, or if that is less the median quarter's about its trend, so that a long transient does not count."""
    quarters = np.concatenate([_about_trend(error[len(error) % 4 :].reshape(4, -1)).std(axis=1) for error in errors])
    return min(spread(np.concatenate(errors)), float(np.median(quarters)))


def _about_trend(rows: Array) -> Array:
    time = np.arange(rows.shape[1]) - (rows.shape[1] - 1) / 2
    return np.asarray(rows - np.outer(rows @ time, time) / (time @ time))


def _without_swing(error: Array) -> Array:
    """Less the band around its strongest frequency, if that is a sharp line which holds most of it."""
    spectrum = np.fft.rfft(error - error.mean())
    power, cycles = np.abs(spectrum) ** 2, np.arange(len(spectrum))
    peak = int(np.argmax(power))
    distance = np.abs(cycles - peak) - 1
    # Noise in a loop that rings has a peak too, but a broad one.
    if peak < 4 or power[distance <= peak / 20].sum() <= power.sum() / 2:
        return error
    return np.fft.irfft(np.where(distance <= peak / 4, 0, spectrum), len(error))
