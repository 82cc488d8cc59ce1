"""The control error that the logged loads and moves would have caused under other gains.

A goal's cost is that of single steps. What a loop passes on to others is its everyday error, so that is replayed: its
spectrum, divided by the sensitivity that it met and multiplied by the new one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from vrft_agent.tuning.fitting.performance import Loop
from vrft_agent.tuning.numerics.polynomials import FREQUENCIES
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.stretch import Stretch


@dataclass(frozen=True, eq=False)
class Replay:
    """`energy` is that of the error with the loop open, around each of FREQUENCIES."""

    energy: Array

    def error(self, loop: Loop) -> float:
        """The root of its sum of squares."""
        return float(np.sqrt(np.sum(self.energy / np.abs(1 + loop.gain) ** 2)))


def replay_of(stretches: Sequence[Stretch], factor: int, nominal: Loop) -> Replay:
    """`nominal` is the loop under the controller of the stretches' excitation, as means of `factor` rows."""
    energy = np.zeros(len(FREQUENCIES))
    for error in (s.excitation - s.y for s in (each.decimated(factor) for each in stretches) if len(s) > 1):
        power = np.abs(fft.rfft(error - error.mean())) ** 2 / len(error)
        nearest = np.searchsorted(FREQUENCIES[:-1], 2 * np.pi * fft.rfftfreq(len(error)))
        energy += np.bincount(nearest, power, len(energy))
    return Replay(energy * np.abs(1 + nominal.gain) ** 2)
