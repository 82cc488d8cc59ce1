"""The conditions for starting a test, and its abort rule, on made-up rows."""

import math

import pytest

from tests.support.experiments import plan
from vrft_agent.agent.config import LoopConfig
from vrft_agent.agent.loops.move_monitor import KeyedMoves, Levels, WrittenMoves, bands, unrest
from vrft_agent.connectors.opcua.events import Gains, Gap, Quality, Row
from vrft_agent.tuning.terms.experiment import Preview

TEST = {"max_step": 2.0, "max_time": 600}
CONFIG = LoopConfig(sample_time=1.0, output_limits=(0, 100), controller={"kp": 1, "ti": 5}, test=TEST)
PLAN = plan((0.0, 2.0), (50.0, -2.0), (100.0, 0.0), duration=130.0, preview=Preview((), (), ()))
REST = Levels(y=60.0, u=30.0)


def row(r=60.0, u=30.0, y=60.0, auto=1.0, quality=Quality.GOOD):
    return Row("A", 0.0, r, u, y, auto, quality)


def test_the_bands_leave_room_and_more_of_it_for_a_rough_plan_unless_they_are_given():
    assert bands(PLAN, CONFIG) == Levels(y=6.0, u=4.0)
    assert bands(plan(), CONFIG) == Levels(y=6.0, u=25.0)
    assert bands(plan(), LoopConfig(controller="from-data", test=TEST | {"y_band": 3, "u_band": 5})) == Levels(
        y=3.0, u=5.0
    )


@pytest.mark.parametrize(
    ("last", "how", "waits_for"),
    [
        (row(), {}, None),
        (row(auto=0.0), {}, "automatic"),
        (row(u=100.0), {}, "limit"),
        (row(r=60.5), {}, "stand still"),
        (row(r=60.5), {"led": True}, None),
        (row(y=63.0), {}, "calm down"),
    ],
)
def test_what_a_start_waits_for(last, how, waits_for):
    wait = unrest([row()] * 9 + [last], PLAN, CONFIG, **{"led": False, "integrates": True} | how)
    assert waits_for in wait if waits_for else wait is None


def test_a_steady_offset_is_calm_only_without_integral_action():
    waits = [unrest([row(y=57.0)] * 10, PLAN, CONFIG, led=False, integrates=each) for each in (True, False)]
    assert [wait is None for wait in waits] == [False, True]


@pytest.mark.parametrize(
    ("event", "words"),
    [
        (row(y=66.1), "y_band"),
        (row(u=25.9), "u_band"),
        (row(u=0.0), "limit"),
        (row(auto=0.0), "automatic"),
        (row(r=61.0), "someone moved it"),
        (row(y=math.nan, quality=Quality.BAD_VALUE), "bad value"),
        (Gap("A", 0.0, "disconnected"), "disconnected"),
        (Gains("A", 0.0, {"kp": 2.0}), "gains changed"),
    ],
)
def test_a_fault_stands_although_the_next_row_is_good(event, words):
    monitor = WrittenMoves(PLAN, CONFIG, 60.0, REST, 0.0)
    monitor.hear(row(y=65.9, u=33.9), 1.0)
    assert monitor.fault(1.0) is None
    monitor.hear(event, 2.0)
    monitor.hear(row(), 3.0)
    assert words in monitor.fault(3.0)


def test_a_missed_scan_is_no_fault_but_no_data_either():
    monitor = WrittenMoves(PLAN, CONFIG, 60.0, REST, 0.0)
    monitor.hear(row(u=math.nan, y=math.nan, quality=Quality.MISSED_SCAN), 7.0)
    assert monitor.fault(7.0) is None
    assert "stopped coming" in monitor.fault(9.0)


@pytest.mark.parametrize(
    ("r", "led", "fine"), [(62.0, False, True), (61.0, False, False), (60.0, False, False), (55.0, True, True)]
)
def test_rows_may_lag_a_move_only_for_a_while(r, led, fine):
    monitor = WrittenMoves(PLAN, CONFIG, 60.0, REST, 0.0, led=led)
    monitor.command(2.0)
    monitor.confirm(0.0)
    monitor.hear(row(), 7.0)
    assert monitor.fault(7.0) is None
    monitor.hear(row(r=r), 9.0)
    assert (monitor.fault(9.0) is None) == fine


def test_a_person_may_be_slow_and_a_little_off():
    monitor = KeyedMoves(PLAN, CONFIG, 60.0, REST, 0.0)
    for now, r in ((0.0, 61.8), (80.0, 60.0), (81.0, 58.0), (170.0, 60.0)):
        assert not monitor.complete(now + 100)
        monitor.hear(row(r=r), now)
    assert (monitor.complete(199.0), monitor.complete(200.0), monitor.fault(170.0)) == (False, True, None)


@pytest.mark.parametrize(("r", "now", "words"), [(63.0, 1.0, "max_step"), (62.0, 381.0, "after 1 of 3 moves")])
def test_a_person_who_goes_too_far_or_gives_up_ends_the_test(r, now, words):
    monitor = KeyedMoves(PLAN, CONFIG, 60.0, REST, 0.0)
    monitor.hear(row(r=r), now)
    assert words in monitor.fault(now)


def test_a_rough_swing_is_not_doubled():
    assert bands(plan(y_swing=7.0), CONFIG).y == 10.0


@pytest.mark.parametrize(("rest", "u", "limited"), [(0.05, 0.02, False), (0.05, 0.0, True), (30.0, 0.02, True)])
def test_an_output_that_is_tiny_against_its_span_is_not_at_its_limit(rest, u, limited):
    monitor = WrittenMoves(plan(), CONFIG, 60.0, Levels(y=60.0, u=rest), 0.0)
    monitor.hear(row(u=u), 1.0)
    wait = unrest([row(u=rest), row(u=u)], PLAN, CONFIG, led=False, integrates=True)
    assert ["limit" in (each or "") for each in (monitor.fault(1.0), wait)] == [limited] * 2
