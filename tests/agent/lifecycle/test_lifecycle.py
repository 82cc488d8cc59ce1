"""The rules of the life cycle, through the commands, on a real database and without a daemon."""

import subprocess
import time

import pytest

from tests.support.node_plc import PlcLoop
from tests.support.site import NEW, OLD, PATIENCE, Site, answering, proposing
from vrft_agent.agent.lifecycle import writes
from vrft_agent.agent.lifecycle.accounts import current_account
from vrft_agent.agent.lifecycle.gain_comparison import differ_materially
from vrft_agent.agent.lifecycle.watches import note_judgement
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.storage.queries import unfinished_writes
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.watch.judgement import Judgement

WEEK = 7 * 86400


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).add()


@pytest.fixture
def untagged(tmp_path):
    return Site(tmp_path).add(without=("kp", "ti"), controller=OLD)


def next_order(site, later=0.0):
    with site.writing() as session:
        return writes.next_order(session, time.time() + later, site.config, live_loop(site.config, "TIC101"))


def judge(site, number, decision):
    judgement = Judgement(decision=decision, message="It swings.", progress=0.5)
    with site.writing() as session:
        note_judgement(session, time.time(), live_loop(site.config, "TIC101"), number, judgement)
        return unfinished_writes(session).get("TIC101")


def keyed_in(site):
    number = site.seed()
    site.ok("approve", number, "--yes")
    site.see(**NEW)
    return number


def test_approve_shows_both_sets_of_gains_and_warns_of_the_rollback_before_it_asks(site):
    number = site.edit("TIC101", write_back=True).seed()
    before_the_question = site.ok("approve", number, typed="y\n").partition("[y/N]")[0]
    for text in ("0.35", "0.9", "WRITES", "rolls back"):
        assert text in before_the_question
    assert site.states() == ["approved"]


@pytest.mark.parametrize("typed", ["n\n", "\n", "", "yes please\n"])
def test_only_yes_approves(site, typed):
    assert site.run("approve", site.seed(), typed=typed).code == 1
    assert site.states() == ["pending"]


def test_the_approver_is_the_real_account_whatever_the_environment_says(site, monkeypatch):
    account = current_account()
    for name in ("USER", "LOGNAME", "LNAME", "USERNAME", "SUDO_USER"):
        monkeypatch.setenv(name, "someone-else")
    number = site.edit(approval={"approvers": ["someone-else"]}).seed()
    for command in (
        ("approve", number, "--yes"),
        ("reject", number, "--reason", "no"),
        ("rollback", "TIC101", "--yes"),
    ):
        assert "may not decide" in site.run(*command).err
    site.edit(approval={"approvers": [account]}).ok("approve", number, "--yes")
    assert site.json("audit")[-1]["actor"] == site.proposal(number)["approved_by"] == account


def test_of_two_decisions_made_at_once_one_wins(site):
    number = site.seed()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    rivals = [subprocess.Popen(site.command("approve", number), **pipes) for _ in range(2)]
    for rival in rivals:  # both have been told that it can be approved
        shown = b""
        while not shown.endswith(b"[y/N] "):
            shown += rival.stdout.read(1) or pytest.fail(shown.decode())
    for rival in rivals:
        rival.stdin.write(b"y\n")
        rival.stdin.flush()
    answers = [rival.communicate(timeout=PATIENCE)[0] for rival in rivals]
    assert sorted(rival.returncode for rival in rivals) == [0, 1], answers
    assert site.actions().count("approved") == 1


def test_a_proposal_expires_even_with_no_daemon_to_say_so(site):
    number = site.seed(now=time.time() - WEEK - 1)
    assert site.states() == ["expired"]
    assert "is expired" in site.run("approve", number, "--yes").err


def test_a_change_of_gains_closes_the_batch_is_audited_and_voids_the_proposal(site):
    number = site.seed()
    site.see(kp=0.5)
    assert site.actions()[-2:] == ["gains_changed", "superseded"]
    site.see()  # back to the very same gains
    assert site.run("approve", number, "--yes").code == 1


def test_gains_seen_again_unchanged_are_no_news(site):
    site.seed()
    site.see()
    assert site.actions() == ["gains_seen", "proposed"]


def test_gain_tags_that_make_no_controller_raise_an_alarm(site):
    site.seed()
    site.see(kp=0.0)
    assert "no controller" in site.status()["alarm"]
    assert site.states() == ["superseded"]


@pytest.mark.parametrize(
    ("newer", "states"),
    [
        (proposing(kp=0.95), ["pending"]),
        (proposing(kp=1.3), ["superseded", "pending"]),
        (answering("keep", "already_good"), ["superseded"]),
        (answering("refuse", "plant_changed"), ["superseded"]),
        (answering("refuse", "low_excitation"), ["pending"]),
        (answering("refuse", "design_failed"), ["pending"]),
    ],
)
def test_what_a_newer_verdict_does_to_a_pending_proposal(site, newer, states):
    site.seed()
    site.seed(designer=newer)
    assert site.states() == states


def test_an_approval_is_never_carried_over_to_other_gains(site):
    site.ok("approve", site.seed(), "--yes")
    site.seed(designer=proposing(kp=1.3))
    assert [(p["state"], p["controller"]["kp"]) for p in site.json("proposals")] == [("approved", 0.9)]


def test_nothing_is_proposed_during_the_watch_nor_again_after_a_rollback(site):
    keyed_in(site)
    site.seed(designer=proposing(kp=1.5))
    site.see()
    site.seed()
    assert site.states() == ["rolled_back"]


@pytest.mark.parametrize(
    ("other", "differs"),
    [(Pid(1.1, 32), False), (Pid(1.3, 39), True), (Pid(1, 22), True), (Pid(1, 30, 5), True), (Pid(-1, 30), True)],
)
def test_material_differences(site, other, differs):
    loop = live_loop(site.edit("TIC101", sample_time=1).config, "TIC101")
    assert differ_materially(loop.to_json(Pid(1, 30)), loop.to_json(other)) is differs


@pytest.mark.parametrize(
    ("keyed", "state", "other"),
    [
        ({"kp": 0.87, "ti": 0.36}, "applied", False),
        ({"kp": 0.9, "ti": 0.4}, "applied", False),  # a faceplate with one decimal
        ({"kp": 0.87}, "approved", False),  # half way
        ({"kp": 0.87, "ti": 0.364 * 60}, "applied", True),
        ({"kp": 1.0, "ti": 0.36}, "applied", True),
    ],
)
def test_keyed_gains_are_recognised_through_rounding(site, keyed, state, other):
    site.ok("approve", site.seed(designer=proposing(kp=0.8712, ti=0.364)), "--yes")
    site.see(**keyed)
    assert (site.states(), "not the approved gains" in site.proposal(1)["note"]) == ([state], other)


def test_the_watch_goes_on_when_the_last_gain_keyed_in_was_nearly_right_already(site):
    number = site.seed(designer=proposing(ti=0.1215))
    site.ok("approve", number, "--yes")
    site.see(kp=0.9)
    site.see(kp=0.9, ti=0.1215)
    assert site.states() == ["applied"]
    judge(site, number, "roll_back")
    assert "Key the old gains back in" in site.status()["alarm"]


def test_the_smallest_change_by_a_person_ends_a_watch_that_may_write(site):
    number = keyed_in(site.edit("TIC101", write_back=True))
    site.see(**NEW | {"kp": 0.895})
    assert judge(site, number, "roll_back") is None
    assert site.states() == ["superseded"]


def test_gains_outside_the_bounds_cannot_be_approved(site):
    number = site.edit("TIC101", bounds={"kp": [0.1, 0.8]}).seed()
    assert "outside bounds.kp" in site.run("approve", number, "--yes").err


EDITS = {
    "minutes": {"controller": {"time_unit": "min"}},
    "series": {"controller": {"form": "series"}},
    "span": {"controller": {"pv_span": [0, 400]}},
    "limits": {"limits": {"max_change": 1.5}},
    "sample_time": {"sample_time": 0.04},
    "tags": {"tags": {"r": "ns=2;i=1", "u": "ns=2;i=2", "y": "ns=2;i=3", "kp": "ns=2;i=4", "ti": "ns=2;i=5"}},
    "bounds": {"bounds": {"ti": [0.05, 0.2]}},
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_to_the_configuration_stops_the_approval(site, edit):
    number = site.seed()
    assert "cannot be approved" in site.edit("TIC101", **EDITS[edit]).run("approve", number, "--yes").err


@pytest.mark.parametrize("keys", [*EDITS.values(), {"write_back": False}], ids=[*EDITS, "write_back"])
def test_an_edit_after_the_approval_stops_the_write(site, keys):
    site.ok("approve", site.edit("TIC101", write_back=True).seed(), "--yes")
    assert next_order(site).new == NEW
    assert next_order(site.edit("TIC101", **keys)) is None
    assert site.states() == ["failed"]


def test_a_restart_with_another_plc_voids_what_was_open(site):
    site.seed()
    site.edit(plcs={"line1": {"url": "opc.tcp://127.0.0.1:4841", "security": "none"}}).restart()
    assert site.states() == ["superseded"]


def test_an_approval_to_key_in_never_becomes_leave_to_write(site):
    number = site.seed()
    site.ok("approve", number, "--yes")
    assert next_order(site.edit("TIC101", write_back=True)) is None
    site.see(**NEW)
    assert judge(site, number, "roll_back") is None
    assert "Key the old gains back in (kp 0.35, ti 0.12 s" in site.status()["alarm"]


def test_turning_write_back_on_asks_for_a_new_approval(site):
    site.ok("approve", site.seed(), "--yes")
    site.edit("TIC101", write_back=True).restart()
    site.seed()
    assert site.states() == ["superseded", "pending"]


def test_the_daemon_goes_by_its_own_list_of_approvers(site):
    site.ok("approve", site.edit("TIC101", write_back=True).seed(), "--yes")
    assert next_order(site.edit(approval={"approvers": ["someone-else"]})) is None
    assert "approvers" in site.proposal(1)["note"]


def test_an_approval_lapses_if_it_is_not_written_in_time(site):
    site.ok("approve", site.edit("TIC101", write_back=True).seed(), "--yes")
    assert next_order(site, later=3601) is None
    assert site.states() == ["expired"]


def test_an_approval_can_be_taken_back_until_its_write_begins(site):
    loop = live_loop(site.edit("TIC101", write_back=True).config, "TIC101")
    site.ok("approve", site.seed(), "--yes")
    order = next_order(site)
    site.ok("reject", 1, "--reason", "Wrong loop")
    site.ok("approve", site.seed(designer=proposing(kp=1.3)), "--yes")
    with site.writing() as session:
        assert writes.begin_write(session, time.time(), site.config, loop, order, order.new) is None
    order = next_order(site)
    with site.writing() as session:
        assert writes.begin_write(session, time.time(), site.config, loop, order, order.new)
    assert "being written" in site.run("reject", 2, "--reason", "Too late").err


def test_the_watch_has_no_say_once_a_person_has_changed_the_gains(site):
    number = keyed_in(site.edit("TIC101", write_back=True))
    site.see(kp=0.6, ti=0.3)
    assert judge(site, number, "roll_back") is None
    assert site.states() == ["superseded"]


def test_a_confirmed_proposal_can_still_be_rolled_back(site):
    number = keyed_in(site.edit("TIC101", write_back=True))
    judge(site, number, "confirm")
    site.ok("rollback", "TIC101", typed="y\n")
    assert next_order(site).new == pytest.approx(OLD)


def test_without_gain_tags_the_agent_is_told_and_remembers(untagged):
    number = untagged.seed()
    assert untagged.run("applied", number, "--yes").code == 1
    assert f"vrft-agent applied {number}" in untagged.ok("approve", number, "--yes")
    untagged.ok("applied", number, typed="y\n")
    untagged.edit("TIC101", sample_time=0.04, limits={"max_change": 2})
    assert untagged.states() == ["applied"]
    untagged.restart()
    assert untagged.status()["controller"]["kp"] == NEW["kp"]
    untagged.edit("TIC101", controller={"kp": 2, "ti": 1}).restart()
    assert untagged.status()["controller"]["kp"] == 2


def test_without_gain_tags_a_rollback_is_the_operators_word(untagged):
    untagged.ok("approve", untagged.seed(), "--yes")
    untagged.edit("TIC101", controller=NEW).restart()
    assert untagged.states() == ["applied"]
    untagged.ok("rollback", "TIC101", "--yes")
    assert untagged.states() == ["rolled_back"]
    assert untagged.status()["controller"]["kp"] == OLD["kp"]


def test_without_gain_tags_gains_keyed_in_before_they_are_reported_do_not_void_the_approval(untagged):
    untagged.ok("approve", untagged.seed(), "--yes")
    untagged.seed(designer=answering("refuse", "controller_mismatch"))
    untagged.ok("applied", 1, "--yes")
    assert untagged.states() == ["applied"]


def test_loops_do_not_touch_each_others_proposals(site):
    site.add(PlcLoop("FIC2"))
    site.seed("TIC101")
    site.seed("FIC2")
    site.see("FIC2", kp=2)
    assert site.states() == ["pending", "superseded"]
