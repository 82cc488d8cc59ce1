"""Measures the health of one batch."""

from dataclasses import replace

import numpy as np

from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.health.harris import harris_index
from vrft_agent.tuning.health.oscillation import find_oscillation
from vrft_agent.tuning.health.tracking import track
from vrft_agent.tuning.loads.partner_tests import undisturbed
from vrft_agent.tuning.screening.sensor_faults import mostly_frozen
from vrft_agent.tuning.terms.data import LoopData, connected
from vrft_agent.tuning.terms.valve import Valve
from vrft_agent.tuning.terms.verdict import PlantModel, Verdict
from vrft_agent.tuning.valve.finding import inspect_valve

DEFAULT_DELAY = 3  # Samples, until a design has found the dead time: one each for the scan, the valve and the sensor.
MAX_SATURATED = 0.02  # Of the time. A swing that is clipped for longer does not clear the valve.


def measure_health(
    data: LoopData,
    sample_time: float,
    output_limits: tuple[float, float] | None = None,
    plant: PlantModel | None = None,
    room: float | None = None,
) -> Health:
    """The health of any batch. `plant`, from a verdict on this loop, gives the Harris index its dead time.

    `room` is how far a level that need not be held tightly may go from its setpoint.
    """
    return _measured(data, sample_time, output_limits, plant, inspect_valve(connected(data)), room)


def health_under(
    verdict: Verdict, data: LoopData, output_limits: tuple[float, float] | None, room: float | None
) -> Health:
    """Of the very data that the verdict is on, so that its finding on the valve serves."""
    return _measured(data, verdict.sample_time, output_limits, verdict.plant, verdict.valve, room).given(verdict)


def _measured(
    data: LoopData,
    sample_time: float,
    output_limits: tuple[float, float] | None,
    plant: PlantModel | None,
    valve: Valve | None,
    room: float | None,
) -> Health:
    tracking = track(data, output_limits)
    active = tracking.active
    health = Health(
        duration=len(data) * sample_time,
        good_data=float(tracking.good.sum() / max(len(data), 1)),
        time_in_auto=_time_in_auto(data),
        stiction=valve.sticking if valve else None,
        valve=valve,
    )
    if not active.any():
        return health
    moves = np.diff(np.where(active, data.u, np.nan))
    delay = DEFAULT_DELAY if plant is None else _delay(plant, sample_time)
    frozen = mostly_frozen(data.y[active], data.u[active])
    own = tracking if (calm := undisturbed(data)) is data else track(calm, output_limits)
    harris = None if frozen else harris_index(own, delay)
    oscillation = find_oscillation(own, sample_time)
    if oscillation and not valve and tracking.saturated.mean() <= MAX_SATURATED:
        health = replace(health, stiction=False)
    return replace(
        health,
        time_saturated=None if output_limits is None else float(tracking.saturated[active].mean()),
        iae=float(np.abs(tracking.error[active]).sum()) * sample_time,
        valve_travel=float(np.nansum(np.abs(moves))),
        frozen=frozen,
        oscillation=oscillation,
        harris_index=harris,
        harris_dead_time=None if harris is None else delay * sample_time,
        time_beyond_deviation=None if room is None else float(np.mean(np.abs(tracking.error[active]) > room)),
    )


def _time_in_auto(data: LoopData) -> float | None:
    if data.auto is None:
        return None if data.r is None or not len(data) else 1.0
    known = data.auto[np.isfinite(data.auto)]
    return float(np.mean(known > 0.5)) if len(known) else None


def _delay(plant: PlantModel, sample_time: float) -> int:
    """The samples from a move of u to the first sign of it in y."""
    first = int(np.flatnonzero(plant.transfer.num)[0])
    return max(1, round(first * plant.sample_time / sample_time))
