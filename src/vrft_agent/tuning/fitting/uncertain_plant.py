"""The plant that a fit implies, and how sure any figure of it is, by the delta method."""

from collections.abc import Callable

import numpy as np

from vrft_agent.tuning.fitting.ctls import Plant
from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.numerics.law import Law
from vrft_agent.tuning.terms.data import Array

# Step responses are followed this many samples beyond ten dead times; what is left of the IAE is added exactly.
_HORIZON = 1500
# Sensitivities to the parameters are taken over this share of a standard error, where they are still linear.
_NUDGE = 1e-4
# A nudged loop may diverge; its figures are capped here so that their squares stay finite.
_HUGE = 1e100


class UncertainPlant:
    """A fitted plant with its first-order uncertainty, and the `alternatives`: richer models that fit as well."""

    def __init__(self, fit: Fit, *alternatives: Fit, horizon: int = 0) -> None:
        self.alternatives = [alternative.plant for alternative in alternatives]
        self.nominal, self.horizon = fit.plant, max(_HORIZON + 10 * fit.plant.delay, horizon)
        self._nudged = [fit.nudged(_NUDGE * axis) for axis in fit.axes]
        self._spread = np.array([(plant.response - self.nominal.response) / _NUDGE for plant in self._nudged])

    def under(self, law: Law) -> Loop:
        return Loop(self.nominal, law, self.horizon)

    def slopes(self, figure: Callable[[Plant], Array | float]) -> Array:
        """How any figure of the plant moves with each independent change of the fit by one standard error."""
        slopes = (np.array([figure(plant) for plant in self._nudged]) - figure(self.nominal)) / _NUDGE
        return np.asarray(np.clip(np.nan_to_num(slopes, posinf=0, neginf=0), -_HUGE, _HUGE))

    def error(self, figure: Callable[[Plant], Array | float]) -> Array:
        """The standard error of any figure of the plant."""
        return np.asarray(np.linalg.norm(self.slopes(figure), axis=0))

    def peak_sensitivity(self, law: Law, standard_errors: float) -> float:
        """The peak of the sensitivity raised by that many standard errors at every frequency."""
        sensitivity = 1 / (1 + self.nominal.response * law.acting)
        relative = np.linalg.norm((self._spread * (law.acting * sensitivity)).real, axis=0)
        return float(np.max(np.abs(sensitivity) * (1 + standard_errors * relative)))
