"""Proposals that go together end as the whole old set or the whole new one, or with an alarm that says what to do."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from tests.support.bench import gains, lose_held_writes
from tests.support.cascade import INNER, OUTER, running
from tests.support.sets import offer_set
from tests.support.site import answering, float32, proposing
from tests.support.verdicts import designed
from vrft_agent.agent.lifecycle.found_links import note_links
from vrft_agent.agent.lifecycle.requests import request
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.storage.models import Proposal

LOOPS = {"TIC": OUTER.at(0.2), "FIC": INNER.at(0.2)}
NEW = {"TIC": {"kp": 0.5, "ti": 6.0}, "FIC": {"kp": 0.9, "ti": 1.2}}
SET = {name: proposing(**new) for name, new in NEW.items()}
OLD_SET = {name: running(loop) for name, loop in LOOPS.items()}
NEW_SET = {name: float32(new) for name, new in NEW.items()}
IN_ORDER = "TIC (kp 0.5, ti 6 s, td 0 s), then FIC (kp 0.9, ti 1.2 s, td 0 s)"
BACK_ORDER = "FIC (kp 0.2, ti 20 s), then TIC (kp 4, ti 30 s)"


@pytest.fixture
def site(stepped):
    """With the set pending as proposals 1 and 2."""
    stepped.clock.stride = 2.0
    stepped.add(LOOPS["FIC"], write_back=True, watch_time=10, history=0)
    stepped.add(LOOPS["TIC"], inner="FIC", write_back=True, watch_time=25, history=0)
    return stepped


def offer(site, designers=SET):
    for name in LOOPS:
        site.seed(name, answering("refuse", "low_excitation"), gains=OLD_SET[name], rows=2)
    offer_set(site, designers)


def held(site):
    return {name: gains(site.plc, name) for name in LOOPS}


def written(site):
    """The loops, in the order in which their kp was written."""
    return [write["tag"][:3] for write in site.plc.writes() if write["tag"].endswith(".Kp")]


def alarms(site):
    return {loop["name"]: loop["alarm"] for loop in site.json("status")["loops"] if loop["alarm"]}


def states(site):
    with closing(sqlite3.connect(site.config.storage.path)) as file:
        return [state for (state,) in file.execute("SELECT state FROM proposals ORDER BY id")]


def reach(site, *wanted):
    site.wait_for(lambda: states(site) == list(wanted), f"the states {wanted}")


def key_in(site, name, values):
    for key, value in values.items():
        site.plc.set(name, key.title(), value)
    site.wait(6)


def approve(site, start):
    offer(site)
    bench = start()
    site.ok("approve", 1, "--yes")
    return bench.daemon


def test_one_approval_writes_in_order_one_watch_confirms_and_one_rollback_undoes_in_reverse(site, start):
    offer(site)
    assert [(each["loop"], each["together"]) for each in site.json("proposals")] == [("TIC", ["FIC"]), ("FIC", ["TIC"])]
    assert "FIC (proposal 2), from kp 0.2" in " ".join(site.ok("show", 1).split())
    start()
    dialogue = site.ok("approve", 2, typed="y\n")
    assert "Approve proposal 1 for TIC and proposal 2 for FIC" in dialogue and IN_ORDER in dialogue
    reach(site, "applied", "applied")
    assert (held(site), written(site)) == (NEW_SET, ["TIC", "FIC"])
    site.wait(15)
    assert "Still watching TIC" in site.status("FIC")["waiting_for"]
    reach(site, "confirmed", "confirmed")
    assert BACK_ORDER in site.ok("rollback", "TIC", "--yes")
    reach(site, "rolled_back", "rolled_back")
    assert (held(site), written(site)[2:], alarms(site)) == (OLD_SET, ["FIC", "TIC"], {})
    offer_set(site, SET)
    assert len(states(site)) == 2, "it does not come straight back"


ENDINGS = {
    "rejected": lambda site: site.ok("reject", 2, "--reason", "Not now"),
    "superseded": lambda site: site.see("FIC", kp=0.3),
    "expired": lambda site: site.clock.sleep(site.config.approval.expires_after + 1) or site.restart(),
}


@pytest.mark.parametrize("state", ENDINGS)
def test_the_end_of_one_member_is_the_end_of_all(site, state):
    offer(site)
    site.ok("approve", 1, "--yes")
    ENDINGS[state](site)
    assert states(site) == [state, state]


def test_a_persons_own_proposal_for_one_member_supersedes_the_set(site):
    offer(site)
    with site.writing() as session:
        loop, pending = live_loop(site.config, "FIC"), session.get(Proposal, 2)
        settings = loop.settings(pending.previous, loop.sample_time)
        own = replace(
            proposing(kp=0.25, ti=20.0)(None, settings), certificate=designed("propose")[0].verdict.certificate
        )
        request(session, site.clock.now(), site.config, "ada", loop, [pending.design.batch_id], settings, own)
    assert states(site) == ["superseded", "superseded", "pending"]


def test_an_edit_of_one_member_bars_the_approval_of_the_other(site):
    offer(site)
    site.edit("FIC", bounds={"kp": [0.1, 0.5]})
    assert site.run("approve", 1, "--yes").code == 1
    site.restart()
    assert states(site) == ["superseded", "superseded"]


def test_a_newer_set_replaces_a_pending_one_only_if_materially_different_and_not_after_a_no(site):
    offer(site)
    offer_set(site, SET | {"FIC": proposing(kp=0.95, ti=1.2)})
    assert states(site) == ["pending", "pending"]
    offer_set(site, other := SET | {"FIC": proposing(kp=0.5, ti=1.2)})
    assert states(site) == ["superseded", "superseded", "pending", "pending"]
    site.ok("reject", 3, "--reason", "Not now")
    offer_set(site, other)
    assert states(site)[2:] == ["rejected", "rejected"]


def test_nothing_is_sent_until_every_member_is_ready(site, start):
    site.plc.set("FIC", "Auto", False)
    approve(site, start)
    site.wait(6)
    assert "FIC: The write waits for the loop to be in automatic" in site.status("TIC")["waiting_for"]
    site.plc.set("FIC", "Kp", 0.25)
    site.wait(4)
    assert written(site) == [] and set(states(site)) <= {"superseded", "failed"}


def between_the_writes(site, action):
    """As the first loop's gains arrive."""
    site.plc.on_write = lambda tag, _: tag.name == "TIC.Ti" and len(written(site)) == 1 and action()


MISHAPS = {
    "refused": lambda plc: plc.fault("FIC", "Ti", refuse=True),
    "not soon": lambda plc: plc.set("FIC", "Auto", False),
    "overtaken": lambda plc: plc.set("FIC", "Ti", 25.0),
}


@pytest.mark.parametrize("mishap", MISHAPS)
def test_the_first_write_is_taken_back_if_the_second_does_not_go_in(site, start, mishap):
    between_the_writes(site, lambda: MISHAPS[mishap](site.plc))
    approve(site, start)
    site.wait_for(lambda: states(site)[0] == "rolled_back")
    assert held(site) == OLD_SET | ({"FIC": OLD_SET["FIC"] | {"ti": 25.0}} if mishap == "overtaken" else {})
    assert "It goes with proposal 2 on FIC" in site.proposal(1)["note"] and alarms(site) == {}
    site.wait(3)
    offer_set(site, SET)
    assert states(site)[2:] == ["pending", "pending"], "gains that were never on trial may be proposed again"


def test_a_set_of_three_goes_back_in_reverse_from_where_it_got_to(site, start):
    site.add(replace(LOOPS["FIC"], name="PIC"), write_back=True, history=0)
    site.seed("PIC", answering("refuse", "low_excitation"), gains=OLD_SET["FIC"], rows=2)
    offer(site, SET | {"PIC": SET["FIC"]})
    for tag in ("Kp", "Ti"):
        site.plc.fault("PIC", tag, refuse=True)
    start()
    site.ok("approve", 3, "--yes")
    reach(site, "rolled_back", "rolled_back", "failed")
    assert (held(site), written(site)) == (OLD_SET, ["TIC", "FIC", "PIC", "FIC", "TIC"])


def test_harm_to_either_loop_takes_both_back_in_reverse(site, start):
    site.edit("TIC", watch_time=200)
    approve(site, start)
    reach(site, "applied", "applied")
    site.plc.change("FIC", dead_time=1.0, gain=3.0)
    reach(site, "rolled_back", "rolled_back")
    assert (held(site), written(site)) == (OLD_SET, ["TIC", "FIC", "FIC", "TIC"])


def test_the_first_loop_keeps_its_new_gains_while_the_second_cannot_go_back(site, start):
    site.edit(approval={"write_within": 60})
    approve(site, start)
    reach(site, "applied", "applied")
    for tag in ("Kp", "Ti"):
        site.plc.fault("FIC", tag, refuse=True)
    site.ok("rollback", "TIC", "--yes")
    site.wait(80, stride=5)
    assert held(site) == NEW_SET
    assert [BACK_ORDER in alarm for alarm in alarms(site).values()] == [True, True]


def test_a_person_who_puts_one_member_back_under_watch_takes_the_set_back(site, start):
    approve(site, start)
    reach(site, "applied", "applied")
    key_in(site, "TIC", OLD_SET["TIC"])
    site.wait(5)
    assert held(site) == OLD_SET and states(site) == ["rolled_back", "rolled_back"]


def test_a_persons_own_gains_on_one_member_end_the_watch_with_an_alarm(site, start):
    approve(site, start)
    reach(site, "applied", "applied")
    key_in(site, "TIC", {"kp": 0.7, "ti": 8.0})
    assert states(site) == ["superseded", "superseded"] and BACK_ORDER in alarms(site)["FIC"]
    assert held(site)["FIC"] == NEW_SET["FIC"]


def test_half_of_a_confirmed_set_is_an_alarm_and_rollback_takes_the_rest_back(site, start):
    approve(site, start)
    reach(site, "confirmed", "confirmed")
    key_in(site, "TIC", OLD_SET["TIC"])
    assert "TIC is back at its old gains" in alarms(site)["FIC"]
    site.ok("rollback", "TIC", "--yes")
    reach(site, "rolled_back", "rolled_back")
    assert (held(site), alarms(site)) == (OLD_SET, {})


def kill_between_the_writes(site):
    offer(site)
    between_the_writes(site, lambda: site.plc.set("FIC", "Auto", False))
    with site.daemon():
        site.ok("approve", 1, "--yes")
        reach(site, "applied", "approved")
    site.plc.set("FIC", "Auto", True)


@pytest.mark.parametrize(("down", "ending"), [(1, NEW_SET), (60, OLD_SET)], ids=["briefly", "long"])
def test_a_kill_between_the_writes_ends_with_a_whole_set(site, start, down, ending):
    kill_between_the_writes(site)
    site.wait(down)
    start()
    site.wait(20)
    assert (held(site), alarms(site)) == (ending, {})


def test_the_first_loop_is_not_taken_back_if_the_second_was_keyed_in_while_the_daemon_was_down(site, start):
    kill_between_the_writes(site)
    key_in(site, "FIC", NEW_SET["FIC"])
    site.wait(60)
    start()
    site.wait(20)
    assert held(site) == NEW_SET and (states(site) == ["applied", "applied"] or BACK_ORDER in alarms(site)["TIC"])


def test_a_rename_between_the_writes_lets_the_set_go_on(site, start):
    kill_between_the_writes(site)
    loops = site.tables["loops"]
    site.edit(loops={"TIC1": loops["TIC"], "FIC": loops["FIC"]})
    start()
    site.wait_for(lambda: states(site)[1] != "approved")
    assert (held(site), states(site), alarms(site)) == (NEW_SET, ["applied", "applied"], {})


def test_a_database_restored_with_half_a_set_writes_nothing_and_calls_a_person(site, start):
    kill_between_the_writes(site)
    site.ok("backup", copy := site.folder / "copy.db")
    shutil.copyfile(copy, site.config.storage.path)
    start()
    site.wait(8)
    assert written(site) == ["TIC"] and BACK_ORDER in alarms(site)["TIC"]


def test_a_kill_inside_the_second_write_takes_both_back(site, start):
    offer(site)
    site.plc.fault("FIC", "Ti", hold="write")
    with site.daemon():
        site.ok("approve", 1, "--yes")
        site.wait_for(lambda: written(site) == ["TIC", "FIC"])
    lose_held_writes(site.plc, "FIC", ["Ti"])
    start()
    reach(site, "rolled_back", "failed")
    assert (held(site), written(site)[2:]) == (OLD_SET, ["FIC", "TIC"])


@pytest.mark.parametrize(("automatic", "ending"), [(True, NEW_SET), (False, OLD_SET)])
def test_a_clean_stop_leaves_a_whole_set(site, start, automatic, ending):
    site.clock.stride = 0.2
    between_the_writes(site, lambda: site.plc.set("FIC", "Auto", automatic))
    daemon = approve(site, start)
    site.wait_for(lambda: written(site))
    daemon.stop()
    assert held(site) == ending


@pytest.mark.parametrize("way", ["in", "back"])
def test_a_clean_stop_that_cannot_wait_for_a_whole_set_leaves_an_alarm(site, start, way):
    site.edit("TIC" if way == "in" else "FIC", verify_delay=10)
    daemon = approve(site, start)
    if way == "back":
        reach(site, "applied", "applied")
        site.ok("rollback", "TIC", "--yes")
    site.wait_for(lambda: len(written(site)) == (1 if way == "in" else 3))
    daemon.stop()
    assert held(site) == NEW_SET | {"FIC": OLD_SET["FIC"]}
    assert BACK_ORDER in alarms(site).get("TIC", "")
    start()
    reach(site, *["applied" if way == "in" else "rolled_back"] * 2)
    assert (held(site), alarms(site)) == (NEW_SET if way == "in" else OLD_SET, {})


def test_a_change_in_a_member_of_an_earlier_set_supersedes_an_approved_one(site):
    site.edit("TIC", write_back=False, inner=None).add(replace(LOOPS["FIC"], name="PIC"), write_back=True)
    with site.writing() as session:
        for name, inner in (("TIC", "FIC"), ("FIC", "PIC")):
            note_links(session, site.clock.now(), site.config, live_loop(site.config, name), {inner: "inner"}, ())
    offer(site)
    site.ok("approve", 1, "--yes")
    for name in LOOPS:
        site.see(name, **NEW[name])
    site.ok("rollback", "TIC", "--yes")
    site.see("FIC", **OLD_SET["FIC"])
    for name in ("FIC", "PIC"):
        site.seed(name, answering("refuse", "low_excitation"), gains=OLD_SET["FIC"], rows=2)
    offer_set(site, dict.fromkeys(("FIC", "PIC"), proposing(kp=0.4, ti=8.0)))
    site.ok("approve", 3, "--yes")
    site.see("TIC", **NEW["TIC"] | {"kp": OLD_SET["TIC"]["kp"]})
    assert states(site) == ["applied", "rolled_back", "superseded", "superseded"]


def test_a_set_with_a_member_that_may_not_be_written_is_keyed_in_whole_and_half_of_it_is_an_alarm(site, start):
    site.edit("FIC", write_back=False)
    offer(site)
    start()
    assert f"Key in {IN_ORDER}" in site.ok("approve", 1, "--yes")
    site.wait(3)
    key_in(site, "TIC", NEW_SET["TIC"])
    assert states(site) == ["applied", "approved"] and site.run("reject", 2, "--reason", "No").code == 1
    site.clock.set_by += 601
    site.wait(3)
    assert "Key in FIC (kp 0.9" in alarms(site)["TIC"] and site.proposal(1)["watch"] is None
    key_in(site, "FIC", NEW_SET["FIC"])
    reach(site, "confirmed", "confirmed")
    assert (written(site), alarms(site)) == ([], {})


def test_keying_out_of_order_is_an_alarm_at_once(site, start):
    site.edit("FIC", write_back=False)
    approve(site, start)
    key_in(site, "FIC", NEW_SET["FIC"])
    assert "Key in TIC (kp 0.5" in alarms(site)["FIC"]


def test_other_gains_keyed_into_the_first_loop_withdraw_the_second(site, start):
    site.edit("FIC", write_back=False)
    approve(site, start)
    key_in(site, "TIC", {"kp": 3.0, "ti": 20.0})
    assert states(site) == ["applied", "superseded"] and "Key the old gains back in" in alarms(site)["TIC"]


def test_a_large_bump_in_the_second_loop_leaves_the_whole_set_to_a_person(site, start):
    site.plc.add(replace(LOOPS["FIC"], raw_integral=True))
    site.edit("FIC", controller={"gain_change": "raw-integral"})
    offer(site)
    start()
    site.wait(4)
    assert "FIC: Put the loop in manual" in site.ok("approve", 1, "--yes")
    site.wait(4)
    assert written(site) == [] and IN_ORDER in site.status("TIC")["waiting_for"]


def test_a_set_without_gain_tags_is_reported_loop_by_loop_and_rolled_back_at_once(site):
    for loop in LOOPS.values():
        site.add(loop, without=("kp", "ti"), controller={"kp": loop.kp, "ti": loop.ti}, group="heater")
    offer(site)
    assert "`vrft-agent applied 1` and `vrft-agent applied 2`" in site.ok("approve", 1, "--yes")
    for number in (1, 2):
        site.ok("applied", number, "--yes")
    assert states(site) == ["applied", "applied"]
    site.ok("rollback", "FIC", "--yes")
    assert states(site) == ["rolled_back", "rolled_back"]
