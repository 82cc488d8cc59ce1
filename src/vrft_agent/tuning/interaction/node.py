"""One loop of a set, with its plant and its controllers at any frequencies. Those are in radians per second."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from vrft_agent.tuning.choice.requirements import Requirements
from vrft_agent.tuning.interaction.answers import Answer
from vrft_agent.tuning.interaction.replay import Replay
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.response.certificate import BAND_ERRORS
from vrft_agent.tuning.terms.controller import Controller
from vrft_agent.tuning.terms.data import Array, Spectrum

# Below this share of its bandwidth a loop shows only its plant's static gain, so the error is the same there.
_STATIC = 0.03


@dataclass(frozen=True, eq=False)
class Node:
    """A loop whose data show its plant. `answers` says, by name, how other loops answer its moves.

    There is no `replay` of open-loop data.
    """

    needs: Requirements
    answers: Mapping[str, Answer] = field(default_factory=dict)
    replay: Replay | None = None

    @property
    def running(self) -> Controller:
        assert self.needs.running
        return self.needs.running

    @property
    def frequencies(self) -> Array:
        """Its own grid."""
        return FREQUENCIES / self.needs.rate.period

    def plant_error(self) -> Array:
        """On its own grid, as a share of the fitted plant. Its band holds the independent estimate."""
        certifier, fitted = self.needs.certifier, self.needs.plant.nominal.response
        assert certifier
        shown, slope = fitted, np.ones(len(fitted))
        if certifier.running is not None:
            sensitivity = 1 / (1 + fitted * certifier.running.response)
            shown, slope = 1 - sensitivity, np.abs(sensitivity)
        error = certifier.one_sigma_radius + np.abs(shown - certifier.response.value) / BAND_ERRORS
        share = error / np.maximum(slope * np.abs(shown), np.finfo(float).eps)
        return np.interp(np.maximum(FREQUENCIES, certifier.response.bandwidth * _STATIC), FREQUENCIES, share)


class Seen:
    """A node on another's grid. Beyond its own Nyquist frequency its plant is taken to pass nothing."""

    def __init__(self, node: Node, frequencies: Array) -> None:
        self.node, self._frequencies = node, frequencies
        radians, plant = frequencies * node.needs.rate.period, node.needs.plant.nominal
        self._delay = np.exp(-1j * np.minimum(radians, np.pi))
        self.plant = (
            self._at(plant.num)
            / self._at(plant.den)
            * self._delay**plant.delay
            * (radians <= FREQUENCIES[-1] * (1 + 1e-9))
        )
        self.feedback, self.setpoint = self.paths(node.running)
        self.gain = self.plant * self.feedback
        self.gain_error = np.abs(self.gain) * np.interp(frequencies, node.frequencies, node.plant_error())

    def _at(self, polynomial: Array) -> Spectrum:
        return np.asarray(np.polyval(polynomial[::-1], self._delay))

    def paths(self, controller: Controller) -> tuple[Spectrum, Spectrum]:
        """From the measurement, and from the setpoint, to the output."""
        law = self.node.needs.rate.law(controller)
        den = self._at(law.den)
        return self._at(law.num) / den, self._at(law.setpoint) / den

    def answer_of(self, name: str) -> tuple[Spectrum, Array]:
        """From this loop's setpoint to that loop's measurement under the running gains, and its standard error."""
        if (answer := self.node.answers.get(name)) is None:
            return np.zeros(len(self.gain), complex), np.zeros(len(self.gain))
        value, error = answer.at(self._frequencies)
        then = self.paths(answer.under)[0]
        since = self.feedback / then * (1 + self.plant * then) / (1 + self.gain)
        return value * since, error * np.abs(since)
