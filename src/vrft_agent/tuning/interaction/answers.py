"""How a neighbour's measurement answers this loop's moves: one off-diagonal entry of the closed-loop response.

It is the certificate's own regularised FIR estimate, from this loop's excitation to that measurement, with the
neighbours' setpoints as loads. An integrating neighbour always comes back to its setpoint, so the excitation passes a
high-pass filter first. That makes the static gain exactly zero, and leaves its slope to the data. The relative gain
rests on that slope.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vrft_agent.tuning.numerics.polynomials import DIFFERENCE, FREQUENCIES, filtered
from vrft_agent.tuning.response.decimation import view
from vrft_agent.tuning.screening.screen import Screened
from vrft_agent.tuning.terms.controller import Controller, Pid
from vrft_agent.tuning.terms.data import Array, Spectrum
from vrft_agent.tuning.terms.member import Neighbour
from vrft_agent.tuning.terms.stretch import MIN_STRETCH, Stretch, runs


@dataclass(frozen=True, eq=False)
class Answer:
    """The response, with its standard `error`, to the excitation under the controller `under`.

    It is given at `frequencies`, in radians per second, behind a high-pass filter with the time constant `washout`.
    """

    frequencies: Array
    value: Spectrum
    error: Array
    washout: float
    under: Controller

    def at(self, frequencies: Array) -> tuple[Spectrum, Array]:
        """The whole response of the neighbour's measurement, and its standard error."""
        passed = frequencies / (frequencies - 1j / self.washout)
        value = np.interp(frequencies, self.frequencies, self.value, right=0)
        return value * passed, np.interp(frequencies, self.frequencies, self.error, right=0) * np.abs(passed)


def estimate_answer(screened: Screened, name: str, neighbours: Mapping[str, Neighbour]) -> Answer | None:
    """That of the neighbour with this `name`. None without enough rows that both have."""
    own, period = neighbours[name], screened.rate.sample_time
    washout = _washout(screened)
    setpoints = [each.r for each in neighbours.values() if np.isfinite(each.r[np.isfinite(own.r)]).all()]
    stretches = [
        part
        for stretch in screened.stretches
        for part in _parts(stretch, own.y + 0 * own.r, [r for r in setpoints if _moves(r)], np.exp(-period / washout))
    ]
    if not any(np.ptp(s.excitation) and np.ptp(s.y) for s in stretches) or screened.nominal_controller is None:
        return None
    seen = view(stretches, None, screened.rate, may_decimate=True, own=False)
    response = seen.response
    frequencies = FREQUENCIES / (period * seen.factor)
    return Answer(frequencies, response.value, response.error, washout, screened.nominal_controller)


def _washout(screened: Screened) -> float:
    """About the loop's own pace. Any will do, but a quick one leaves nearly an integrator to be estimated."""
    nominal = screened.nominal_controller
    return max(nominal.ti if isinstance(nominal, Pid) and nominal.ki else 0.0, MIN_STRETCH * screened.rate.sample_time)


def _moves(signal: Array) -> bool:
    return bool(np.nan_to_num(np.diff(signal)).any())


def _parts(stretch: Stretch, y: Array, setpoints: Sequence[Array], pole: float) -> list[Stretch]:
    """Open-loop data with the filtered excitation as input, wherever the neighbour's `y` is known."""
    drive = filtered(DIFFERENCE, [1, -pole], stretch.excitation - stretch.excitation[0])
    loads = np.array([r[stretch.rows] for r in setpoints]) if setpoints else None
    whole = replace(Stretch(drive, drive, y[stretch.rows], stretch.start), loads=loads)
    return [whole.part(start, stop) for start, stop in runs(np.isfinite(whole.y)) if stop - start >= MIN_STRETCH]
