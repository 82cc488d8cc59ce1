"""A test that can upset others starts gently, and is then sized from what the last one did to them."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import plants
from tests.support.loops import PLANT, SLUGGISH, noise, settings
from vrft_agent import ExperimentLimits
from vrft_agent.tuning.design import design_for_plc
from vrft_agent.tuning.terms.experiment import Caution, Strain, Use
from vrft_agent.tuning.terms.installation import Installation

QUIET = plants.run_loop(PLANT, SLUGGISH, np.zeros(600), noise(size=0.03)[:600])


def planned(caution):
    limits = ExperimentLimits(max_step=0.4, max_time=2400)
    return design_for_plc(QUIET, settings(SLUGGISH, test=limits), Installation(caution=caution)).test


def earlier(peak, drift=0.0, **fields):
    usual = Strain(step=0.3, duration=1000.0, hold=1000.0, complete=True, uses={"P": Use(peak, drift), "Q": Use(0, 0)})
    return replace(usual, **fields)


@pytest.mark.parametrize(
    ("strains", "step"),
    [
        (None, 0.4),
        ([], 0.2),
        ([earlier(0.1)], 0.4),
        ([earlier(0.0, step=0.1)], 0.2),
        ([earlier(0.9)], 0.2),
        ([earlier(0.0, complete=False)], 0.2),
        ([earlier(1.01, complete=False), earlier(0.1)], 0.12),
        ([earlier(0.0, complete=False), earlier(1.01, complete=False)], 0.12),
    ],
    ids=["lone", "first", "harmless", "grows", "near the edge", "stopped", "breach", "breach stands"],
)
def test_the_step(strains, step):
    plan = planned(None if strains is None else Caution(tuple(strains)))
    assert plan.moves[0].offset == pytest.approx(step)
    assert ("held down" in plan.purpose) == (step < 0.4)


def test_longer_holds_take_a_smaller_step():
    plan = planned(Caution((earlier(0.5, hold=40.0),)))
    hold = np.diff([*(move.at for move in plan.moves), plan.duration]).max()
    assert 0.5 < 0.5 * plan.moves[0].offset / 0.3 * hold / 40.0 <= 0.6


def test_moves_that_added_up_hold_a_longer_round_down_and_none_is_far_longer():
    cancelled, added = (planned(Caution((earlier(0.4, drift, duration=120.0),))) for drift in (0.0, 0.4))
    assert cancelled.moves[0].offset == 0.4
    assert added.duration > 2 * 120.0
    assert 0.5 < 0.4 * added.moves[0].offset / 0.3 * added.duration / 120.0 <= 0.6
    assert planned(Caution((earlier(0.1, duration=50.0),))).duration == 150.0


def test_no_test_is_planned_if_the_guards_bear_no_step_above_the_noise():
    assert planned(Caution((earlier(1.0, step=0.05, complete=False),))) is None
