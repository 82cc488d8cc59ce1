"""What a test guards, when the guards let it start and abort it, and what it records of them, on made-up rows."""

import math

import pytest

from tests.support.experiments import plan
from tests.support.node_plc import PlcLoop
from tests.support.site import Site
from vrft_agent.agent.loops.guard_monitor import GuardMonitor
from vrft_agent.agent.loops.guards import guards_of
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.agent.loops.move_monitor import Levels, WrittenMoves
from vrft_agent.connectors.opcua.events import Gap, Quality, Row

TEST = {"max_step": 2.0, "max_time": 600}
PLAN = plan(*((10.0 * n, (-1.0) ** n) for n in range(10)), (100.0, 0.0))


def row(r=50.0, u=30.0, y=50.0, auto=1.0, quality=Quality.GOOD):
    return Row("B", 0.0, r, u, y, auto, quality)


@pytest.fixture
def watching(tmp_path):
    """Makes the monitor of A's guard on B, which is a partner or has a band."""

    def make(relation=None, band=None, rows=None, **keys):
        site = Site(tmp_path).add(PlcLoop("B").at(1.0), **keys)
        config = site.add(PlcLoop("A").at(1.0), test=TEST | {"guards": {"B": band}}).config
        (guard,) = guards_of(config, live_loop(config, "A"), {"B": relation} if relation else {})
        return GuardMonitor(guard, rows or [row()] * 10, 0.0)

    return make


def begun(guard):
    monitor = WrittenMoves(PLAN, guard.guard.source.config, 50.0, Levels(50.0, 30.0), 0.0)
    monitor.guard([guard])
    return monitor


@pytest.mark.parametrize(
    ("how", "rows", "waits_for"),
    [
        ({"band": [40, 60]}, [row(y=57.9)] * 10, None),
        ({"band": [40, 60]}, [row(y=58.1), *[row()] * 9], "well inside its band, from 42 to 58"),
        ({"band": [40, 60]}, [row()] * 2, "good data from B"),
        ({"band": [40, 60]}, [row(auto=0.0, u=0.0)] * 10, None),
        ({"relation": "peer"}, [row(u=100.0)] * 10, "leave its limit"),
        ({"relation": "peer"}, [row(u=0.02)] * 10, None),
        ({"relation": "peer"}, [row(auto=0.0)] * 10, "to be in automatic"),
        ({"relation": "peer", "band": [40, 60]}, [row(auto=0.0, u=0.0)] * 10, None),
        ({"relation": "outer"}, [row(auto=0.0)] * 10, None),
    ],
)
def test_what_a_start_waits_for(watching, how, rows, waits_for):
    guard = watching(rows=rows, **how)
    assert waits_for in guard.unrest(1.0) if waits_for else guard.unrest(1.0) is None
    assert "good data" in guard.unrest(9.0)


LEVEL = {"goal": "averaging", "max_deviation": 4.0}


@pytest.mark.parametrize(
    ("how", "event", "words"),
    [
        ({"band": [40, 60]}, row(y=60.1), "from 50 to 60.1, out of its band of 40 to 60 (test.guards.B)"),
        ({"band": [40, 60]}, row(y=59.9, u=100.0, auto=0.0), None),
        ({"band": [40, 60]}, row(y=math.nan, quality=Quality.BAD_VALUE), "B gave a bad value"),
        ({"band": [40, 60]}, row(y=math.nan, quality=Quality.MISSED_SCAN), None),
        ({"band": [40, 60]}, Gap("B", 0.0, "disconnected"), "data of B broke off"),
        ({"band": [40, 60]}, row(quality=Quality.UNPROVEN), None),
        ({"band": [40, 60], "tags": {"heartbeat": "ns=2;s=N"}}, row(quality=Quality.UNPROVEN), "no sign of life"),
        ({"relation": "peer"}, row(y=90.0, u=59.0), None),
        ({"relation": "downstream"}, row(u=61.0), "output of B went from 30 to 61"),
        ({"relation": "peer", "rows": [row(u=10.0)] * 10}, row(u=0.0), "reached its limit"),
        ({"relation": "peer"}, row(auto=0.0), "B left automatic"),
        ({"relation": "peer", "test": TEST}, row(y=52.1), "its test.max_step"),
        ({"relation": "peer", "test": TEST, "rows": [row(y=49.8), row(y=50.2)] * 5}, row(y=52.7), None),
        ({"relation": "peer", "test": TEST | {"y_band": 5}}, row(y=54.9), None),
        ({"relation": "peer", "test": TEST | {"u_band": 5}}, row(u=35.1), "its test.u_band"),
        ({"relation": "inner", "test": TEST}, row(r=60.0, y=60.0), None),
        ({"relation": "inner", "test": TEST | {"y_band": 5}}, row(r=60.0, y=60.0), "its test.y_band"),
        ({"relation": "peer", "design": LEVEL}, row(y=45.9), "its design.max_deviation"),
        ({"relation": "peer", "design": LEVEL}, row(r=60.0, y=57.0), None),
    ],
)
def test_what_aborts_a_test_for_good(watching, how, event, words):
    monitor = begun(guard := watching(**how))
    monitor.hear_guard(guard, event, 1.0)
    monitor.hear_guard(guard, row(), 2.0)
    assert words in monitor.fault(2.0) if words else monitor.fault(2.0) is None


def test_a_guard_that_falls_silent_aborts(watching):
    monitor = begun(watching(band=[40, 60]))
    monitor.hear(Row("A", 0.0, 50.0, 30.0, 50.0, 1.0, Quality.GOOD), 8.0)
    assert monitor.fault(9.0) == "The data of B stopped coming."


def test_a_person_who_begins_too_soon_is_stopped(watching):
    assert "had to wait for the measurement of B" in begun(watching(band=[49, 70])).fault(0.0)


@pytest.mark.parametrize(
    ("course", "seconds", "peak", "drift"),
    [
        (lambda t: 4 * PLAN.offset_at(t), 100, 0.8, 0.05),
        (lambda t: 0.08 * t, 100, 0.8, 0.8),
        (lambda t: 8.0, 5, 0.8, 0.0),
    ],
    ids=["follows", "adds up", "cut short"],
)
def test_the_room_used_is_that_on_the_side_that_the_guard_went_to(watching, course, seconds, peak, drift):
    monitor = begun(guard := watching(band=[45, 60]))
    for now in range(seconds + 1):
        monitor.hear_guard(guard, row(y=50.0 + course(now)), now)
    use = monitor.strain(seconds, complete=True).uses["B"]
    assert (use.peak, use.drift) == pytest.approx((peak, drift), abs=0.08)


def test_noise_uses_no_room(watching):
    monitor = begun(guard := watching(band=[45, 55], rows=[row(y=49.5), row(y=50.5)] * 5))
    monitor.hear_guard(guard, row(y=51.5), 1.0)
    assert monitor.strain(1.0, complete=True).uses["B"].peak == 0
