"""How tests are offered, decided on and ended, and how interacting loops take turns. No daemon runs."""

import time

import pytest

from tests.support.experiments import HOME, add_tested, last_test, offer, planning, quiet, stored_test
from tests.support.site import NEW, Site, answering, proposing
from vrft_agent.agent.daemon import pooling
from vrft_agent.agent.daemon.designer import prepare_job
from vrft_agent.agent.lifecycle import writes
from vrft_agent.agent.lifecycle.alarms import raise_alarm
from vrft_agent.agent.lifecycle.experiments import runs
from vrft_agent.agent.lifecycle.experiments.strain import caution_for
from vrft_agent.agent.lifecycle.found_links import note_links
from vrft_agent.agent.lifecycle.turns import OutOfTurn
from vrft_agent.agent.loops.live import live_loop
from vrft_agent.storage.database import open_database
from vrft_agent.storage.models import Batch, Experiment
from vrft_agent.storage.queries import newest
from vrft_agent.storage.retention import remove_before
from vrft_agent.tuning.terms.experiment import Strain, Use


def site_with(folder, write="bias", **loops):
    site = Site(folder)
    for name, keys in (loops or {"TIC101": {}}).items():
        add_tested(site, quiet(name, write), write, write_back=True, **keys)
    return site


@pytest.fixture
def site(tmp_path):
    return site_with(tmp_path)


def begin(site, number, now=None):
    loop = live_loop(site.config, stored_test(site, number)["loop"])
    with site.writing() as session:
        return runs.begin(session, now or time.time(), site.config, loop, number, HOME)


def approved(site, name="TIC101"):
    site.ok("approve-test", number := offer(site, name), "--yes")
    return number


def finish(site, number, reason=None):
    with site.writing() as session:
        runs.finish(session, time.time(), number, reason, runs.Outcome("Back."))


def order(site, name):
    with site.writing() as session:
        return writes.next_order(session, time.time(), site.config, live_loop(site.config, name))


def states(site):
    return [test["state"] for test in site.json("tests")]


def test_a_plan_stands_until_the_data_call_for_a_very_different_one_or_for_none(site):
    offer(site)
    offer(site, "TIC101", (0.0, 1.5), (400.0, 0.0))
    site.seed(designer=answering("refuse", "too_few_samples"))
    assert states(site) == ["pending"]
    offer(site, "TIC101", (0.0, 2.0), (100.0, 0.0))
    site.seed(designer=answering("keep", "already_good"))
    assert states(site) == ["superseded", "superseded"]


def test_three_rounds_end_the_offers_until_the_gains_change_and_an_abort_is_no_round(site):
    for reason in (None, "Stopped.", None, None):
        number = approved(site)
        assert begin(site, number)
        finish(site, number, reason)
    offer(site)
    assert [(test["state"], test["round"]) for test in site.json("tests")] == [
        ("done", 1),
        ("aborted", 2),
        ("done", 2),
        ("done", 3),
    ]
    site.see(**NEW)
    assert stored_test(site, offer(site))["state"] == "pending"


def test_a_rejection_keeps_tests_away(site):
    site.ok("reject-test", offer(site), "--reason", "Not during the campaign")
    offer(site)
    assert states(site) == ["rejected"]


@pytest.mark.parametrize(("write", "words"), [("bias", "zeroes the bias within 5 s"), ("setpoint", "STAYS OFFSET")])
def test_the_approver_is_told_what_a_dead_agent_leaves_and_may_say_no(tmp_path, write, words):
    site = site_with(tmp_path, write)
    result = site.run("approve-test", offer(site), typed="n\n")
    assert words in result.out
    assert (result.code, states(site)) == (1, ["pending"])


def test_only_an_approver_approves_but_anyone_stops(site):
    begin(site, approved(site))
    site.edit(approval={"approvers": ["somebody-else"]})
    assert "See that the setpoint is 60" in site.ok("stop-test", "TIC101")
    finish(site, 1, "Stopped.")
    assert "may not decide" in site.run("approve-test", offer(site), "--yes").err
    assert site.run("approve-test", 99, "--yes").code == 2
    assert "nothing to stop" in site.run("stop-test", "TIC101").err


@pytest.mark.parametrize(
    "edit", [{"write": "setpoint"}, {"max_step": 1.0}, {"u_band": 50.0}, None], ids=["write", "step", "band", "removed"]
)
def test_an_approval_holds_only_for_the_configuration_that_it_was_given_under(site, edit):
    number = approved(site)
    site.edit("TIC101", test=edit and site.tables["loops"]["TIC101"]["test"] | edit)
    assert not begin(site, number)
    assert states(site) == ["superseded"]


def test_an_approval_expires(site):
    assert not begin(site, approved(site), now=time.time() + 3601)
    assert states(site) == ["expired"]


def test_a_setpoint_that_may_no_longer_be_written_is_left_to_a_person(tmp_path):
    site = site_with(tmp_path, "setpoint")
    begin(site, approved(site))
    site.edit("TIC101", test=None).restart()
    assert states(site) == ["aborted"]
    assert "before the test it was 60" in site.status()["alarm"]


def test_an_approval_does_not_outlast_a_restore(site, tmp_path):
    approved(site)
    site.ok("backup", tmp_path / "copy.db")
    site.edit(storage={"url": "sqlite:///copy.db"}).restart()
    assert states(site) == ["superseded"]


def test_the_alarm_for_a_setpoint_outlasts_new_gains_and_lesser_alarms(tmp_path):
    site = site_with(tmp_path, "setpoint")
    begin(site, approved(site))
    site.edit("TIC101", test=None).restart()
    site.see(**NEW)
    with site.writing() as session:
        raise_alarm(session, time.time(), "TIC101", "blind_watch", "No data.")
    assert "before the test it was 60" in site.status()["alarm"]
    site.ok("acknowledge", "TIC101", "--reason", "It is back", "--yes")
    site.see()
    assert site.status()["alarm"] is None


def test_the_alarm_for_a_setpoint_follows_a_loop_to_a_name_that_it_has_had(tmp_path):
    site = site_with(tmp_path, "setpoint", A={}, B={})
    begin(site, approved(site, "A"))
    site.see("B")
    del site.tables["loops"]["A"]
    site.edit("B", renamed_from="A").restart()
    assert "before the test it was 60" in site.status("B")["alarm"]


def test_an_edit_does_not_end_the_alarm_for_a_bias_that_would_not_go(site):
    begin(site, number := approved(site))
    with site.writing() as session:
        runs.note_displacement(session, time.time(), number, "Stopped.", "The bias is still 2.")
    site.edit("TIC101", test=None).restart()
    assert "before the test it was 60" in site.status()["alarm"]


def test_a_copy_cannot_tell_whether_its_approved_test_has_since_moved_the_setpoint(tmp_path):
    site = site_with(tmp_path, "setpoint")
    number = approved(site)
    site.ok("backup", tmp_path / "copy.db")
    begin(site, number)
    site.edit(storage={"url": "sqlite:///copy.db"}).restart()
    assert "Test 1 may have begun" in site.status()["alarm"]


def test_a_test_and_a_change_of_gains_never_overlap(site):
    proposal, number = site.seed(), approved(site)
    assert begin(site, number)
    site.ok("approve", proposal, "--yes")
    with pytest.raises(OutOfTurn, match="the end of test 1"):
        order(site, "TIC101")
    finish(site, number)
    assert not begin(site, approved(site))
    assert order(site, "TIC101").purpose == "apply"


def test_half_a_test_brings_no_proposal(site):
    begin(site, approved(site))
    assert site.seed() is None
    finish(site, 1)
    assert site.seed() == 1


def test_in_a_group_one_runs_at_a_time(tmp_path):
    site = site_with(tmp_path, A={"group": "column"}, B={"group": "column"}, C={})
    a, b, c = (approved(site, name) for name in "ABC")
    assert [begin(site, number) for number in (b, a, c)] == [True, False, True]
    finish(site, b)
    assert begin(site, a)


def test_the_inner_loop_goes_first(tmp_path):
    site = site_with(tmp_path, FIC={}, TIC={"inner": "FIC"})
    inner, outer = offer(site, "FIC"), offer(site, "TIC")
    assert "waits for test 1 on the inner loop FIC" in site.ok("approve-test", outer, "--yes")
    assert not begin(site, outer)
    site.ok("reject-test", inner, "--reason", "It is fine")
    assert begin(site, outer)


def test_a_change_supersedes_the_partners_offers_and_their_data(tmp_path):
    site = site_with(tmp_path, A={"group": "column"}, B={"group": "column"}, C={})
    for name in "ABC":
        site.seed(name)
        offer(site, name)
    site.see("A", **NEW)
    assert site.states() == states(site) == ["superseded", "superseded", "pending"]
    number = site.seed("B")
    assert site.json("show", number)["batches"] == [site.json("batches")[-1]["id"]]


def test_gains_are_not_approved_for_keying_in_during_a_partners_test(tmp_path):
    site = site_with(tmp_path, A={"group": "column"}, B={"group": "column"}).edit("B", write_back=False)
    proposal = site.seed("B", proposing())
    begin(site, approved(site, "A"))
    assert "wait for the end of test 1 on A" in site.run("approve", proposal, "--yes").err


def test_all_of_a_long_test_is_pooled(site, monkeypatch):
    monkeypatch.setattr(pooling, "POOL_ROWS", 100)
    begin(site, number := approved(site))
    for _ in range(6):
        site.seed(designer=planning(), rows=30)
    finish(site, number)
    assert site.json("show", site.seed(rows=30))["batches"] == list(range(1, 9))


def test_retention_keeps_the_verdict_of_an_approved_test_only(site):
    offer(site)
    site.seed(designer=answering("keep", "already_good"), rows=30)
    approved(site)
    with open_database(site.config.storage.path) as database:
        while remove_before(database, time.time() + 1):
            pass
    assert [stored_test(site, number)["plan"] is None for number in (1, 2)] == [True, False]
    assert "superseded" in site.ok("show-test", 1)


def test_a_renamed_loop_keeps_its_tests(site):
    offer(site)
    site.tables["loops"] = {"TIC102": site.tables["loops"]["TIC101"]}
    site.edit().restart()
    assert last_test(site, "TIC102")["state"] == "pending"


def guarding(site, guards):
    site.add_signal("FI100", "ns=2;s=Flow")
    return site.edit("TIC101", test=site.tables["loops"]["TIC101"]["test"] | {"guards": guards})


def test_the_approver_sees_the_guards_and_the_approval_binds_to_them(site):
    number = offer(guarding(site, {"FI100": [40, 60]}))
    assert "FI100: it aborts if its measurement leaves 40 to 60" in site.ok("approve-test", number, "--yes")
    assert not begin(guarding(site, {"FI100": [40, 70]}), number)
    assert states(site) == ["superseded"]


def test_a_test_that_was_stored_before_there_were_guards_still_starts(site):
    number = approved(site)
    with site.writing() as session:
        table = {"max_step": 2.0, "max_time": 600.0, "write": "bias", "y_band": None, "u_band": None}
        session.get(Experiment, number).terms = table | {"partners": [], "led": False}
    assert begin(guarding(site, {}), number)


@pytest.fixture
def column(tmp_path):
    """A cascade and a peer, each with a pending test, and a loop apart."""
    site = site_with(tmp_path, FIC={}, TIC={"inner": "FIC", "group": "column"}, PIC={"group": "column"}, LIC={})
    for name in ("TIC", "FIC", "PIC", "LIC"):
        offer(site, name)
    return site


def test_one_approval_covers_a_group_only_if_asked_and_shows_each_test(column):
    assert "approve-test 1 --group" in column.run("approve-test", 1, typed="n\n").out
    shown = column.ok("approve-test", 1, "--group", typed="y\n")
    assert 0 <= shown.index("FIC: test 2") < shown.index("PIC: test 3") < shown.index("TIC: test 1")
    assert states(column) == ["approved", "approved", "approved", "pending"]
    assert [begin(column, number) for number in (1, 2, 3)] == [False, True, False]


def test_a_test_may_wait_for_as_long_as_the_others_of_its_approval_take(column):
    column.ok("approve-test", 1, "--group", "--yes")
    assert begin(column, 2, now=time.time() + 3600 + 900)
    finish(column, 2)
    assert not begin(column, 3, now=time.time() + 3600 + 1100)


@pytest.mark.parametrize("how", ["abort", "stop", "stop of one that waits"])
def test_an_abort_calls_off_the_rest_of_the_round(column, how):
    column.ok("approve-test", 1, "--group", "--yes")
    column.ok("approve-test", 4, "--yes")
    begin(column, 2)
    if how != "abort":
        column.ok("stop-test", "FIC" if how == "stop" else "PIC")
    with column.writing() as session:
        reason = "Out of its band." if how == "abort" else session.get(Experiment, 2).stop_reason
    finish(column, 2, reason)
    assert states(column) == ["superseded", "aborted", "aborted" if "waits" in how else "superseded", "approved"]


def test_a_round_is_one_even_where_its_loops_are_joined_only_through_the_first(tmp_path):
    site = site_with(tmp_path, A={}, B={}, C={})
    with site.writing() as session:
        seen = {"B": "downstream", "C": "downstream"}
        note_links(session, time.time(), site.config, live_loop(site.config, "A"), seen, ())
    a, b, c = (offer(site, name) for name in "ABC")
    assert "They run one at a time" in site.ok("approve-test", a, "--group", "--yes")
    assert begin(site, a)
    finish(site, a)
    assert [begin(site, b), begin(site, c)] == [True, False]
    finish(site, b, "Out of its band.")
    assert states(site) == ["done", "aborted", "superseded"]


def test_a_restore_in_a_round_doubts_the_setpoints_of_the_tests_that_were_still_to_come(tmp_path):
    site = site_with(tmp_path, "setpoint", A={"group": "column"}, B={"group": "column"})
    first, _ = (offer(site, name) for name in "AB")
    site.ok("approve-test", first, "--group", "--yes")
    begin(site, first)
    site.ok("backup", tmp_path / "copy.db")
    site.edit(storage={"url": "sqlite:///copy.db"}).restart()
    assert "Test 2 may have begun after the copy was made" in (site.status("B")["alarm"] or "")


def test_a_proposal_waits_for_the_partners_test(tmp_path):
    site = site_with(tmp_path, A={"group": "column"}, B={"group": "column"})
    number = approved(site, "B")
    assert site.seed("A") is None
    begin(site, number)
    assert site.seed("A") is None
    finish(site, number)
    assert site.seed("A") == 1


def test_the_planner_hears_of_the_tests_since_the_last_complete_one_under_these_guards(site):
    def steps():
        with site.writing() as session:
            caution = caution_for(session, live_loop(site.config, "TIC101"))
        return caution and [(each.step, each.complete) for each in caution.earlier]

    assert steps() is None
    guarding(site, {"FI100": [40, 60]})
    for step, reason in ((1.0, None), (2.0, None), (3.0, "Out of its band.")):
        begin(site, number := approved(site))
        strain = Strain(step=step, duration=9.0, hold=3.0, complete=not reason, uses={"FI100": Use(0.5, 0.1)})
        with site.writing() as session:
            runs.finish(session, time.time(), number, reason, runs.Outcome("Back."), strain)
    assert steps() == [(3.0, False), (2.0, True)]
    assert "50% of FI100's" in site.ok("show-test", number)
    site.see(**NEW)
    assert steps() == [(3.0, False), (2.0, False)]
    guarding(site, {"FI100": [30, 70]})
    assert steps() == []


def test_health_is_told_which_rows_fell_into_a_partners_test(tmp_path):
    site, now = site_with(tmp_path, FIC={}, A={"group": "g", "inner": "FIC"}, B={"group": "g"}, C={}), time.time()
    begin(site, approved(site, "A"), now)
    upsets = {}
    for name in ("B", "C", "FIC"):
        site.seed(name, planning(), rows=100, now=now + 0.51)
        with site.writing() as session:
            upsets[name] = prepare_job(session, site.config, newest(session, Batch, name)).rows.upset
    assert upsets["B"].tolist() == [0] * 75 + [1] * 25
    assert upsets["C"] is upsets["FIC"] is None


@pytest.mark.parametrize("order", [1, -1])
def test_a_test_and_one_of_a_loop_that_it_guards_take_turns(tmp_path, order):
    site = site_with(tmp_path, PIC={}, TIC101={"test": {"guards": {"PIC": [50, 70]}}})
    first, second = [approved(site, name) for name in ("PIC", "TIC101")][::order]
    assert [begin(site, first), begin(site, second)] == [True, False]
    finish(site, first)
    assert begin(site, second)
