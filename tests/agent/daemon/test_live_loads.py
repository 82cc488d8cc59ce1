"""A loop whose load is another loop's flow, from the PLC to a proposal that is judged on the true plant."""

from dataclasses import replace

import pytest

from tests.support.bench import true_iae
from tests.support.node_plc import PlcLoop

HOLD, ROWS = 90, 600
# The feed often changes together with the temperature's setpoint, and more of it cools.
FEEDS = (50, 50, 56, 56, 48, 52, 54, 54, 50, 46, 56, 56)
FLOW = PlcLoop("FIC200", 1.0, gain=1, lag=3, dead_time=0, kp=0.5, ti=3, seed=2, setpoints=FEEDS, hold=HOLD // 2)
HEATER = replace(PlcLoop().at(1.0), hold=HOLD, load_from=(FLOW.name, -1.0))
RUNNING = {"kp": HEATER.kp, "ti": HEATER.ti}


def gains_of(verdict):
    return {key: verdict["controller"][key] for key in RUNNING}


def test_the_flow_is_found_unasked_and_the_export_gives_the_same_good_gains(stepped):
    site = stepped.with_designs().add(FLOW, area="Furnace", monitor_only=True)
    site.add(HEATER, area="Furnace", batch_samples=ROWS, controller=RUNNING)
    with site.daemon() as daemon:
        site.wait(ROWS, stride=5)
        site.wait_for(lambda: daemon.events("verdict"))
    assert site.states() == ["pending"]
    shown = site.json("show", 1)
    verdict, (batch,) = shown["result"], shown["batches"]
    assert [load["name"].removesuffix(".SP") for load in verdict["loads"] if load["used"]] == ["FIC200"]
    assert (true_iae(HEATER, **gains_of(verdict)) < 0.8 * true_iae(HEATER, **RUNNING)).all()

    (log := site.folder / "export.csv").write_text(site.ok("export", batch))
    assert gains_of(site.json("design", log, "--loop", "TIC101")) == pytest.approx(gains_of(verdict), rel=0.01)
