"""Guards and partners during setpoint tests, on stepped time."""

import pytest
from sqlalchemy import select

from tests.support.bench import true_iae
from tests.support.experiments import HOME, STEP, add_tested, ended, offer, quiet, stored_test
from tests.support.node_plc import PlcLoop
from tests.support.site import OLD, float32
from vrft_agent.storage.models import Batch

SAMPLE_TIME = 0.2
BAND = {"FI100": [55, 65]}
FEED = quiet("FEED", "none", seed=2).at(SAMPLE_TIME)


def guarded(site, *writes, **keys):
    """Loops named for their way of writing, whose tests guard the measurement of a loop that is not configured."""
    site.plc.add(FEED)
    site.add_signal("FI100", FEED.node("PV"))
    for write in writes:
        add_tested(site, quiet(write, write).at(SAMPLE_TIME), write, {"guards": BAND}, **keys)
    return [offer(site, write, gains=float32({"kp": FEED.kp, "ti": FEED.ti})) for write in writes]


def moved(site, name):
    site.wait_for(lambda: site.plc.get(name, "SP") == HOME + STEP, f"the first move of {name}")


@pytest.mark.parametrize(
    ("words", "happen"),
    [
        ("out of its band of 55 to 65", lambda site: site.plc.set("FEED", "SP", 70.0)),
        ("FI100 gave a bad value", lambda site: site.plc.fault("FEED", "PV", status="BadSensorFailure")),
    ],
    ids=["band", "bad"],
)
def test_one_guard_aborts_every_test_that_has_it(stepped, words, happen):
    site, numbers = stepped, guarded(stepped, "bias", "setpoint")
    with site.daemon():
        for number, name in zip(numbers, ("bias", "setpoint"), strict=True):
            site.ok("approve-test", number, "--yes")
            moved(site, name)
        happen(site)
        tests = [ended(site, number) for number in numbers]
        site.wait(SAMPLE_TIME)
    for test in tests:
        assert (test["state"], site.plc.get(test["loop"], "SP")) == ("aborted", HOME)
        assert words in test["note"]
        assert (test["room_used"]["FI100"] >= 1) == ("band" in words)


def test_a_test_waits_until_its_guard_is_well_inside(stepped):
    site, (number,) = stepped, guarded(stepped, "bias")
    site.plc.set("FEED", "SP", 64.5)
    site.wait(30, stride=10)
    with site.daemon():
        site.ok("approve-test", number, "--yes")
        site.wait_for(lambda: "FI100 to be well inside" in stored_test(site, number)["note"])
        assert site.plc.get("bias", "SP") == HOME
        site.plc.set("FEED", "SP", 60.0)
        moved(site, "bias")


def test_a_person_is_told_to_wait_and_to_stop(stepped):
    site, (number,) = stepped, guarded(stepped, "none")
    with site.daemon():
        site.plc.set("FEED", "SP", 64.6)
        site.wait(10, stride=1)
        assert "FI100 to be well inside" in site.run("approve-test", number, "--yes").err
        site.plc.set("FEED", "SP", 60.0)
        site.wait(10, stride=1)
        site.ok("approve-test", number, "--yes")
        site.wait(2)
        site.plc.set("none", "SP", HOME + STEP)
        site.wait_for(lambda: stored_test(site, number)["state"] == "running")
        site.plc.set("FEED", "SP", 70.0)
        alarm = site.wait_for(lambda: site.status("none")["alarm"])
    assert "test.guards.FI100" in alarm
    assert "Make no more moves, and see that the setpoint is back at 60" in alarm


def test_a_partner_is_guarded_without_any_key(stepped):
    site = stepped.add(FEED, group="unit", monitor_only=True)
    add_tested(site, quiet("bias", "bias").at(SAMPLE_TIME), "bias", group="unit")
    number = offer(site, "bias", gains=float32({"kp": FEED.kp, "ti": FEED.ti}))
    with site.daemon():
        assert "FEED: it aborts if its output moves by 30" in site.ok("approve-test", number, "--yes")
        moved(site, "bias")
        site.plc.set("FEED", "Auto", False)
        assert "Its partner FEED left automatic" in ended(site, number)["note"]


def test_after_an_abort_the_next_test_is_small_enough_to_run(stepped):
    site, plc = stepped.with_designs(), stepped.plc
    add_tested(site, quiet("A", "bias"), "bias", {"max_time": 30, "guards": {"PI": [59.7, 60.3]}}, batch_samples=350)
    plc.add(pressure := PlcLoop("P", hold=0, kp=0.01, ti=100.0, lag=0.1, noise=0.01, load_from=("A", 0.35)))
    site.add_signal("PI", pressure.node("PV"))
    with site.daemon():
        for number in (1, 2):
            site.wait_for(lambda number=number: len(site.json("tests")) == number)
            site.ok("approve-test", number, "--yes")
            ended(site, number)
    first, second = site.json("tests")[:2]
    assert (first["state"], second["state"]) == ("aborted", "done")
    assert second["step"] < first["step"] / 2
    assert 0.3 < second["room_used"]["PI"] < 0.8


def test_one_round_brings_a_flat_pair_good_gains_for_both(stepped):
    site = stepped.with_designs()
    for seed, (name, other) in enumerate(("AB", "BA"), 1):
        loop = quiet(name, "bias", seed=seed, load_from=(other, 0.2))
        add_tested(site, loop, "bias", {"max_time": 40}, batch_samples=800, group="pair")
    with site.daemon():
        site.wait(16, stride=2)
        site.wait_for(lambda: len(site.json("tests")) == 2)
        site.ok("approve-test", 1, "--group", "--yes")
        proposals = site.wait_for(lambda: site.json("proposals"))
    assert [test["state"] for test in site.json("tests") if test["approved_by"]] == ["done", "done"]
    assert sorted(proposal["loop"] for proposal in proposals) == ["A", "B"]
    for proposal in proposals:
        assert (
            true_iae(PlcLoop(), **{key: proposal["controller"][key] for key in OLD}) < 0.7 * true_iae(PlcLoop(), **OLD)
        ).all()
    with site.writing() as session:
        healths = [batch.health for batch in session.scalars(select(Batch)) if batch.health]
    assert healths
    assert not any(health["oscillation"] or health["stiction"] for health in healths)
