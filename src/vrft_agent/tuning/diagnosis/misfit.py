"""What a fit leaves unexplained, and whether that speaks against tuning from it."""

from collections.abc import Sequence

import numpy as np

from vrft_agent.tuning.diagnosis.late_ringing import onset
from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.uncertain_plant import UncertainPlant
from vrft_agent.tuning.loads.upsets import Upsets
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.response.certificate import Certifier
from vrft_agent.tuning.terms.load import Load
from vrft_agent.tuning.terms.refusal import Refusal
from vrft_agent.tuning.terms.verdict import Reason
from vrft_agent.tuning.terms.wording import duration_text

_LISTED = 4
# The two estimates may differ by the radius of the robustness band and this much more.
_DISAGREEMENT = 0.25
_UNSTABLE_ERRORS = 3.0


def late_oscillation(fit: Fit, bandwidth: float, sample_time: float) -> Refusal | None:
    if fit.problem.controller is None or (start := onset(fit, bandwidth)) is None:
        return None
    return Refusal(
        "plant_changed",
        f"The loop began to oscillate about {duration_text(fit.problem.rows[start] * sample_time)} into the data. "
        "Either the plant changed, so that the earlier data no longer describe it, or a cyclic load set in. "
        "Find the cause, then step the setpoint and use only the data from after the onset.",
    )


def disagreeing_moves(upsets: Upsets, sample_time: float) -> Refusal | None:
    if not upsets.disagreeing:
        return None
    times = ", ".join(duration_text(max(row, 0) * sample_time) for row in upsets.disagreeing[:_LISTED])
    return Refusal(
        "load_with_setpoint",
        f"The loop did not answer all of its moves alike: see those near {times} into the data. A load that is not "
        "logged may change together with the setpoint, such as the feed rate at a change of grade, and its effect "
        "would pass for the plant's. Add that signal to the log or to [signals], or step the setpoint while nothing "
        "else changes. If there is no such load, have the valve checked.",
        progress=0.5,
    )


def tied_loads(loads: Sequence[Load]) -> Refusal | None:
    if not (names := [load.name for load in loads if load.rejection == "with_setpoint"]):
        return None
    return Refusal(
        "load_with_setpoint",
        f"{', '.join(names[:_LISTED])} moved with the setpoint every time, and never alone, so any effect on the loop "
        "would pass for the plant's. Step the setpoint while nothing else changes. If that signal cannot act on this "
        "loop, leave it out with `loads`.",
        progress=0.5,
    )


def those_that_agree(fits: list[Fit], certifier: Certifier) -> list[Fit]:
    """The fits that reproduce the independent estimate. The others have spent a pole on the colour of the noise."""
    response = certifier.response
    size = np.maximum(np.abs(response.value), np.abs(response.value[0]))
    allowed = certifier.robustness_radius + _DISAGREEMENT * size
    allowed[response.bandwidth / 10 > FREQUENCIES] = np.inf
    band = response.bandwidth >= FREQUENCIES

    def agrees(fit: Fit) -> bool:
        fitted = fit.plant.response
        if certifier.running is not None:
            fitted = 1 - 1 / (1 + fitted * certifier.running.response)
        # Above the bandwidth a fit may overlook what the certificate then guards, but may not invent a peak.
        apart = np.where(band, np.abs(fitted - response.value), np.abs(fitted) - np.abs(response.value))
        return bool(np.all(apart <= allowed))

    return list(filter(agrees, fits))


def instability_warning(plant: UncertainPlant) -> list[Reason]:
    """Whether the plant surely has a pole outside the unit circle; an integrator's lies on it."""

    def growth(plant: Plant) -> float:
        return float(np.abs(np.roots(plant.den)).max() - 1)

    if not growth(plant.nominal) > _UNSTABLE_ERRORS * plant.error(growth):
        return []
    message = "The plant is unstable without control. Too little gain is as dangerous as too much, and so is manual."
    return [Reason("unstable_plant", message)]


def poor_fit() -> Refusal:
    return Refusal(
        "poor_fit",
        "No linear plant of low order explains these data. Look at the log for a nonlinear valve, a strong "
        "resonance or large upsets, and log a few clean setpoint steps near one operating point. An "
        "integrating or unstable plant must be logged in closed loop.",
    )
