"""`check` and `propose`, and what follows from them, as an engineer uses them."""

import shutil

import numpy as np
import pytest

from benchmarks import plants
from tests.support.bench import gains
from tests.support.exports import write_simulated
from tests.support.node_plc import PlcLoop
from tests.support.site import OLD, Site, answering, float32, proposing
from tests.support.stepped.site import SteppedSite
from vrft_agent import Pid
from vrft_agent.agent.cli import stored_case
from vrft_agent.agent.lifecycle.accounts import current_account
from vrft_agent.agent.loops.installation import installation

LOOP = PlcLoop().at(1.0)
RUNNING = {"kp": LOOP.kp, "ti": LOOP.ti}
PLANT = plants.sample([LOOP.gain], [LOOP.lag, 1], delay=round(LOOP.dead_time))
ROWS = 800


def time_constant(controller):
    return np.argmax(plants.step_response(PLANT, Pid(controller["kp"], controller["ti"]), 2000) > 0.632)


def flag(kp, ti=LOOP.ti):
    return f"kp={kp},ti={ti}"


def collecting(folder, **keys):
    return SteppedSite(folder).with_designs().add(LOOP, **{"batch_samples": ROWS, "write_back": True} | keys)


def first_verdict(site, daemon):
    site.wait(ROWS, stride=10)
    site.wait_for(lambda: daemon.events("verdict"))
    assert site.states() == ["pending"]


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    site = collecting(tmp_path_factory.mktemp("designed"))
    with site.daemon() as daemon:
        first_verdict(site, daemon)
    return site


@pytest.fixture
def site(designed, tmp_path):
    """With the agent's own proposal pending, and no daemon."""
    shutil.copytree(designed.folder, tmp_path, dirs_exist_ok=True)
    return collecting(tmp_path)


def test_a_slower_tuning_is_written_watched_and_confirmed_and_then_left_alone(tmp_path):
    site = collecting(tmp_path, watch_time=200)
    with site.daemon() as daemon:
        first_verdict(site, daemon)
        own, slower = site.proposal(1), site.json("propose", "TIC101", "--slower", 2)
        assert slower == site.proposal(2) and (slower["state"], slower["asked_by"]) == ("pending", current_account())
        assert time_constant(slower["controller"]) / time_constant(own["controller"]) == pytest.approx(2, rel=0.15)
        site.ok("approve", 2, "--yes")
        site.wait_for_state(2, "applied")
        assert gains(site.plc, "TIC101") == float32({key: slower["controller"][key] for key in OLD})
        site.wait(ROWS + 20, stride=10)
        site.wait_for(lambda: len(daemon.events("verdict")) == 3)
    assert site.states() == ["superseded", "confirmed"]
    assert site.json("show", "--loop", "TIC101")["result"]["verdict"] == "propose"
    asked = [entry for entry in site.json("audit") if entry["action"] == "proposed"][1]
    assert asked["actor"] == current_account() and "2 times slower than proposal 1" in asked["message"]


def test_an_edit_of_the_limits_redesigns_at_once_from_stored_data(tmp_path):
    site = collecting(tmp_path)
    with site.daemon() as daemon:
        first_verdict(site, daemon)
        top = 0.8 * site.proposal(1)["controller"]["kp"]
        site.edit("TIC101", bounds={"kp": [0.1, top]})
        daemon.hangup.set()
        site.wait(10)
        assert site.states() == ["superseded", "pending"]
        assert site.proposal(2)["controller"]["kp"] == pytest.approx(top, rel=0.01)
        assert site.json("show", 2)["batches"] == site.json("show", 1)["batches"]
        assert [batch["verdict"] for batch in site.json("batches")] == ["propose", None]
        site.ok("approve", 2, "--yes")


def test_check_shows_what_a_proposal_would_and_studies_stored_data_once(site, monkeypatch):
    own = site.proposal(1)["controller"]
    asked = [f"--candidate={flag(factor * own['kp'], own['ti'])}" for factor in (1, 1.6, 20)]
    same, fragile, wild = site.json("check", *asked)["candidates"]
    assert same["prediction"] == site.json("show", 1)["result"]["prediction"] and same["within_limits"]
    assert (fragile["certified"], fragile["within_limits"]) == (True, False)
    peak = fragile["prediction"]["new"]["peak_sensitivity"]["value"]
    assert peak == pytest.approx(plants.peak_sensitivity(PLANT, Pid(1.6 * own["kp"], own["ti"])), rel=0.1)
    assert (wild["certified"], wild["prediction"], wild["within_limits"]) == (False, None, False)

    monkeypatch.delattr(stored_case, "Steering")
    shown = site.ok("check", asked[1], "--report", site.folder / "check.html")
    assert "BREAKS max_sensitivity" in shown and f"The peak sensitivity is {peak:.2f}" in shown
    assert "candidate is stable, but breaks a limit" in (site.folder / "check.html").read_text()


def test_own_gains_may_break_a_preference_and_stand_against_the_agents(site):
    own = site.proposal(1)["controller"]
    assert "the limit is 1.6" in site.ok("propose", "TIC101", "--gains", flag(1.4 * own["kp"], own["ti"]))
    assert "the limit is 1.6" in site.proposal(2)["note"]
    assert site.status()["verdict"]["code"] == "improves_performance"
    for designer in (proposing(kp=0.2), answering("keep", "already_good")):
        site.seed(designer=designer, gains=float32(RUNNING))
    assert site.states() == ["superseded", "pending"]
    site.seed(designer=answering("refuse", "plant_changed"), gains=float32(RUNNING))
    assert site.states() == ["superseded", "superseded"]


@pytest.mark.parametrize(
    ("keys", "wish", "code", "words"),
    [
        ({}, ("--gains", flag(20)), 1, "unstable"),
        ({"bounds": {"kp": [0.3, 0.5]}}, ("--gains", flag(0.6)), 1, "outside bounds.kp"),
        ({}, ("--gains", flag(0.5) + ",td=1"), 1, "no tag for td"),
        ({}, ("--gains", flag(-0.1, "inf")), 1, "reverses the action"),
        ({}, ("--faster", 15), 1, "No stable tuning"),
        ({"monitor_only": True}, ("--slower", 2), 1, "only monitored"),
        ({}, ("--slower", 0.5), 2, "above 1"),
        ({}, ("--slower", 2, "--faster", 2), 2, "Give one of"),
    ],
)
def test_a_request_that_cannot_be_met_changes_nothing(site, keys, wish, code, words):
    result = site.edit("TIC101", **keys).run("propose", "TIC101", *wish)
    assert (result.code, words in result.err, site.states()) == (code, True, ["pending"]), result.err


def test_only_an_approver_may_propose_and_not_over_an_approval(site):
    site.ok("approve", 1, "--yes")
    assert "is approved already" in site.run("propose", "TIC101", "--slower", 2).err
    assert "may not decide" in site.edit(approval={"approvers": ["ada"]}).run("propose", "TIC101", "--slower", 2).err


def test_data_expire_as_a_proposal_does(site):
    site.clock.set_by += 30 * 86400
    assert "old; let the daemon collect" in site.run("propose", "TIC101", "--slower", 2).err


def test_the_open_batch_counts_once_it_can_tell(site):
    with site.daemon():
        site.wait(250, stride=10)
        site.ok("propose", "TIC101", "--slower", 2)
    assert site.json("show", 2)["batches"][-1] == site.json("batches")[-1]["id"] > site.json("show", 1)["batches"][-1]


def test_an_edit_of_the_limits_ends_a_rejection(site):
    site.ok("reject", 1, "--reason", "A bit slower")
    with site.edit("TIC101", limits={"max_sensitivity": 1.45}).daemon():
        site.wait(5)
    assert site.states() == ["rejected", "pending"]


def test_without_stored_data_check_says_what_to_do(tmp_path):
    result = Site(tmp_path).add().run("check", "--candidate", flag(1))
    assert (result.code, "No data are stored" in result.err) == (1, True)


def test_bounds_bind_a_design_from_a_log_in_the_faceplates_units(tmp_path):
    loop = write_simulated(log := tmp_path / "log.csv")
    table = {
        "controller": {"form": "band", "pv_span": [0, 100], "pb": 100 / loop.kp, "ti": loop.ti},
        "bounds": {"pb": [200, 900]},
    }
    answer = Site(tmp_path).edit(loops={"TIC101": table}).json("design", log)
    assert 0.49 < answer["controller"]["kp"] <= 0.5
    assert (answer["kind"], answer["reasons"][-1]["code"]) == ("temperature", "kind_from_name")


def test_an_inner_valves_span_and_room_are_taken_in_the_outer_loops_units(tmp_path):
    site = Site(tmp_path).add(PlcLoop("FIC1"), controller={"kp": 4, "ti": 1e9}).add(PlcLoop("TIC1"), inner="FIC1")
    (configured,) = installation(site.config, "TIC1").inner
    assert (configured.span, configured.room) == pytest.approx((25, 12.5))
    site.seed("FIC1")
    with site.writing() as session:
        (stored,) = installation(site.config, "TIC1", session).inner
    kick = OLD["kp"] * (1 + PlcLoop.sample_time / OLD["ti"])
    assert stored.span == pytest.approx(100 / kick) and 0.2 < stored.room / stored.span < 0.4
