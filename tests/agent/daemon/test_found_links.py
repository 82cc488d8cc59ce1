"""Links that the data show are kept, told of, and count as declared ones do."""

from dataclasses import replace

import pytest

from tests.support.bench import gains
from tests.support.cascade import INNER, LEANING, OUTER, QUICK, running
from tests.support.site import answering, proposing
from vrft_agent.agent.daemon.members import gather_partners, grounds_for, read_member
from vrft_agent.agent.lifecycle.audit import move
from vrft_agent.agent.lifecycle.found_links import MISSES, note_links
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.storage.models import Batch, Proposal
from vrft_agent.storage.queries import newest
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.partner import Partner

REFUSAL = answering("refuse", "low_excitation")


def find(site, name, missed=(), **seen):
    with site.writing() as session:
        note_links(session, site.clock.now(), site.config, live_loop(site.config, name), seen, missed)


def partners(site, name):
    return {partner["name"]: partner["relation"] for partner in site.status(name)["partners"]}


@pytest.fixture
def trio(stepped):
    for name in "ABC":
        stepped.add(replace(INNER, name=name), write_back=True, watch_time=5)
    return stepped


def test_an_undeclared_cascade_is_found_and_gets_a_joint_proposal(stepped, start):
    stepped.with_designs()
    for loop in LEANING:
        stepped.add(loop.at(1.0), area="heater", loads=[], batch_samples=2000)
    start()
    stepped.wait(5)
    stepped.wait(2080, stride=20)
    assert (partners(stepped, "TIC"), partners(stepped, "FIC")) == ({"FIC": "inner"}, {"TIC": "outer"})
    assert "FIC, its inner loop (found in the data)" in stepped.ok("status", "--loop", "TIC")
    assert "link_found" in stepped.actions("TIC")
    pending = [(each["loop"], each["together"]) for each in stepped.json("proposals", "--state", "pending")]
    assert pending == [("TIC", ["FIC"]), ("FIC", ["TIC"])]
    (quick,) = stepped.json("check", "--loop", "FIC", "--candidate", "kp=0.9,ti=8")["candidates"]
    assert "partners" in [breach["limit"] for breach in quick["breaches"]]
    assert quick["partners"][0]["new_peak_sensitivity"] > 2 > quick["partners"][0]["old_peak_sensitivity"]


def test_small_steps_beside_an_unknown_partner_keep_their_first_gains_as_the_anchor(trio):
    def anchor():
        with trio.writing() as session:
            loop = live_loop(trio.config, "A")
            grounds = grounds_for(session, trio.config, loop, newest(session, Batch, "A"))
            return read_member(session, trio.config, loop, grounds).anchor

    def step(kp, partner):
        designer = answering("propose", "improves_performance", controller=Pid(kp, INNER.ti), partners=(partner,))
        number = trio.seed("A", designer, gains=gains(trio.plc, "A"), rows=2)
        with trio.daemon():
            trio.ok("approve", number, "--yes")
            trio.wait_for_state(number, "confirmed", past=("approved", "applied"))

    trio.seed("A", REFUSAL, gains=running(INNER), rows=2)
    find(trio, "A", B="downstream")
    assert anchor() is None
    for kp in (0.26, 0.34):
        step(kp, Partner("B", "downstream", found=True))
        assert anchor().kp == pytest.approx(INNER.kp)
    step(0.45, Partner("B", "peer", found=True, old_peak_sensitivity=1.3))
    assert anchor() is None


def test_loops_that_upset_each_other_are_peers_until_telling_data_miss_it_again_and_again(trio):
    trio.seed("A", REFUSAL, rows=2)
    find(trio, "A", B="downstream")
    assert (partners(trio, "A"), partners(trio, "B")) == ({"B": "downstream"}, {})
    find(trio, "B", A="downstream")
    for missed in (["B"], [], [], [], *[["B"]] * (MISSES - 2)):
        find(trio, "A", missed)
    assert (partners(trio, "A"), partners(trio, "B")) == ({"B": "peer"}, {"A": "peer"})
    find(trio, "A", ["B"])
    assert (partners(trio, "A"), partners(trio, "B")) == ({}, {"A": "downstream"})
    assert trio.actions("A")[-2:] == ["link_found", "link_lapsed"]


def test_a_link_follows_a_rename_and_ends_with_its_loop(trio):
    trio.seed("B", REFUSAL, rows=2)
    find(trio, "A", B="inner", C="downstream")
    loops = trio.tables["loops"]
    trio.edit(loops={"A": loops["A"], "D": loops["B"] | {"renamed_from": "B"}})
    trio.restart()
    assert partners(trio, "A") == {"D": "inner"}


def test_a_change_supersedes_a_found_partners_proposal_but_not_one_further_along(trio):
    find(trio, "A", B="inner")
    find(trio, "B", C="inner")
    for name in "ABC":
        trio.seed(name, rows=2)
    trio.see("C", kp=0.5)
    assert trio.states() == ["pending", "superseded", "superseded"]


def test_a_new_link_withdraws_what_was_designed_without_it_and_drops_data_from_before_the_partners_change(trio):
    trio.seed("A", rows=2)
    trio.seed("B", REFUSAL, rows=2)
    trio.see("B", kp=0.5)
    find(trio, "B", A="outer")
    assert trio.states() == ["superseded"]
    assert trio.json("batches", "--loop", "A")[0]["closed"] == "partner_changed"


def test_a_newly_declared_partner_withdraws_what_was_designed_without_it(trio, start):
    trio.seed("A", QUICK, gains=running(INNER), rows=2)
    trio.ok("approve", 1, "--yes")
    trio.edit("B", inner="A")
    start()
    trio.wait(4)
    assert (trio.states(), trio.plc.writes()) == (["superseded"], [])
    assert trio.json("batches", "--loop", "A")[0]["verdict"] == "refuse", "its data are designed on again"


def test_a_rollback_warns_of_a_partner_that_was_retuned_since_and_leaves_an_alarm_on_it(trio, start):
    find(trio, "A", B="inner")
    for name in "BA":
        number = trio.seed(name, proposing(kp=0.3, ti=15.0), gains=running(INNER), rows=2)
        trio.ok("approve", number, "--yes")
        trio.see(name, kp=0.3, ti=15.0)
        with trio.writing() as session:
            move(session, trio.clock.now(), "ada", session.get(Proposal, number), "confirmed", "Nothing wrong.")
        for tag, value in (("Kp", 0.3), ("Ti", 15.0)):
            trio.plc.set(name, tag, value)
    assert "WARNING" not in trio.run("rollback", "A", typed="n\n").out
    warning = trio.ok("rollback", "B", "--yes")
    assert "WARNING: A," in warning and "`vrft-agent rollback A` first" in warning
    start()
    trio.wait_for_state(1, "rolled_back", past=("confirmed",))
    assert "B is back at its old gains" in trio.status("A")["alarm"]


def test_a_found_outer_loop_waits_its_turn(trio, start):
    find(trio, "A", B="inner")
    for name in "AB":
        trio.seed(name, QUICK, gains=running(INNER), rows=2)
    start()
    trio.ok("approve", 1, "--yes")
    trio.wait(3)
    assert "proposal 2 on B, an inner loop" in trio.status("A")["waiting_for"]


@pytest.mark.parametrize("relation", ["outer", "downstream"])
def test_harm_to_a_found_partner_is_rolled_back(stepped, start, relation):
    stepped.add(INNER.at(0.2), write_back=True, watch_time=40).add(OUTER.at(0.2), watch_time=200)
    find(stepped, "FIC", TIC=relation)
    quick = answering("propose", "improves_performance", controller=Pid(0.9, 1.2))
    number = stepped.seed("FIC", quick, gains=running(INNER.at(0.2)), rows=2)
    start()
    stepped.wait(100, stride=20)
    stepped.ok("approve", number, "--yes")
    stepped.wait(200, stride=4)
    assert "TIC, which interacts with this loop, was harmed" in stepped.proposal(number)["note"]
    assert gains(stepped.plc, "FIC") == running(INNER.at(0.2))


def under_watch(site):
    site.ok("approve", site.seed("B", rows=2), "--yes")
    site.see("B", kp=0.9, ti=0.36)
    site.seed("B", REFUSAL, rows=2)


@pytest.mark.parametrize(
    ("event", "fixed"),
    [
        (lambda site: None, {"B": False, "C": False}),
        (lambda site: site.edit("B", monitor_only=True), {"B": True, "C": False}),
        (lambda site: site.clock.sleep(3600), {"B": True, "C": True}),
        (under_watch, {"B": True}),
        (lambda site: site.edit("B", controller={"time_unit": "min"}), {}),
    ],
    ids=["free", "monitored", "stale", "under watch", "edited"],
)
def test_which_partners_are_members_and_which_keep_their_gains(trio, event, fixed):
    find(trio, "B", A="outer", C="inner")
    for name in "BC":
        trio.seed(name, REFUSAL, rows=2)
    event(trio)
    with trio.writing() as session:
        members = gather_partners(session, trio.clock.now(), trio.config, live_loop(trio.config, "A"))
    assert {name: member.fixed for name, member in members.items()} == fixed
