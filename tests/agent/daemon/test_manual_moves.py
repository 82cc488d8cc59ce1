"""The daemon tunes a live loop whose setpoint never moves from what an operator does in manual."""

from benchmarks import plants
from tests.support.node_plc import PlcLoop
from vrft_agent import Pid


def test_two_bumps_in_manual_lead_to_a_good_proposal(stepped):
    # A move by hand falls between two scans, so the log shows the dead time only to a row. That must be a small share.
    loop = PlcLoop("Bumped", hold=0, dead_time=0.18)
    rows = 400
    site, plc = stepped.with_designs().add(loop, batch_samples=rows), stepped.plc

    with site.daemon():
        site.wait_for(lambda: site.samples(loop.name) > 100, "samples")
        for size in (2.0, -2.0):
            plc.set(loop.name, "Auto", False)
            level = plc.get(loop.name, "OP")
            for offset in (size, 0):
                plc.set(loop.name, "OP", level + offset)
                site.wait(70 * loop.sample_time)
            plc.set(loop.name, "Auto", True)
            site.wait(100 * loop.sample_time)
        done = site.samples(loop.name) // rows + 1
        site.wait_for(lambda: sum(bool(batch["verdict"]) for batch in site.json("batches")) >= done, "the last verdict")
        gains = site.json("proposals")[-1]["controller"]

    assert {r for r, _, _ in plc.history(loop.name)} == {60}
    tick = loop.sample_time
    plant = plants.sample([loop.gain], [loop.lag / tick, 1], delay=round(loop.dead_time / tick))
    proposed, best = Pid(gains["kp"], gains["ti"] / tick), plants.best_pi(plant, Pid(loop.kp, loop.ti / tick), 4)
    assert plants.peak_sensitivity(plant, proposed) < 1.76
    assert plants.cost(plant, proposed) < 1.15 * plants.cost(plant, best)
