"""The watch on an averaging level."""

import numpy as np
import pytest

from benchmarks import plants
from vrft_agent import Pid, Verdict
from vrft_agent.tuning.watch.judge import Watch
from vrft_agent.tuning.watch.member import MemberWatch

TANK = plants.sample([1], [40, 0], [3, 1], delay=2)
TIGHT, CALM = Pid(3.0, 40.0), Pid(0.8, 200.0)


def judged(old, new, load, step=0.0):
    time = np.arange(1500)
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(time))
    before = plants.run_loop(TANK, old, 0.0 * time, noise)
    after = plants.run_loop(TANK, new, step * (time > 600), noise, load=load * (time > 100))
    verdict = Verdict(verdict="propose", reasons=(), sample_time=1, controller=new, running=old, max_deviation=1.0)
    return Watch(before, verdict, duration=1000).judge(after)


@pytest.mark.parametrize(
    ("load", "step", "decision"), [(0.9, 0, "confirm"), (0.2, 5, "confirm"), (1.5, 0, "roll_back")]
)
def test_it_may_use_its_room_but_no_more(load, step, decision):
    judgement = judged(TIGHT, CALM, load, step)
    assert (judgement.decision, "where 1 is allowed" in judgement.message) == (decision, True)


def test_it_is_never_rolled_back_to_looser_gains_for_going_too_far():
    assert judged(Pid(0.2, 900.0), CALM, 1.5).decision == "confirm"


@pytest.mark.parametrize(("earlier_load", "decision"), [(0.0, "roll_back"), (1.5, "confirm")])
def test_a_partner_must_keep_to_its_room_if_it_did_before(earlier_load, decision):
    time = np.arange(1500)
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(time))
    before, after = (plants.run_loop(TANK, CALM, 0.0 * time, noise, load=x * (time > 100)) for x in (earlier_load, 1.5))
    verdict = Verdict(verdict="keep", reasons=(), sample_time=1, controller=CALM, running=CALM, max_deviation=1.0)
    assert MemberWatch(before, verdict, verdict, duration=1000).judge(after).decision == decision
