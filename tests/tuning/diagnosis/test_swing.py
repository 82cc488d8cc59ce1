"""A swing under a flat setpoint is named ahead of the want of excitation."""

import numpy as np
import pytest

from benchmarks import plants
from tests.support.loops import PLANT, SLUGGISH, codes, noise, verdict
from vrft_agent import ExperimentLimits


def test_a_swing_leads_with_its_period_and_a_test_is_still_planned():
    rows = np.arange(600)
    data = plants.run_loop(PLANT, SLUGGISH, 0 * rows, noise(0, 600) + 0.1 * np.sin(2 * np.pi * rows / 40))
    result = verdict(data, test=ExperimentLimits(max_step=1.0, max_time=2000))
    assert (result.verdict, codes(result)[:2]) == ("refuse", ["oscillating", "low_excitation"])
    assert float(result.reasons[0].message.split("every ")[1].split(" s,")[0]) == pytest.approx(40, rel=0.02)
    assert result.test is not None
