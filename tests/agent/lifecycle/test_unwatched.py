"""A proposal's gains never run unwatched in silence. The database is real; no daemon runs."""

import math
import time

import pytest
from sqlalchemy import select

from tests.agent.lifecycle.test_alarms import write
from tests.agent.lifecycle.test_lifecycle import judge, next_order
from tests.agent.lifecycle.test_restores import put_back
from tests.support.node_plc import PlcLoop
from tests.support.site import NEW, OLD, TAGS, Site, float32, proposing
from vrft_agent.agent.daemon.inbox import Tick
from vrft_agent.agent.lifecycle.startup import known_namespaces
from vrft_agent.agent.lifecycle.validity import expire
from vrft_agent.agent.lifecycle.writes import finish_write
from vrft_agent.agent.loops.live import live_loops
from vrft_agent.connectors.opcua.events import Gains
from vrft_agent.storage.models import Tuning, Write
from vrft_agent.storage.queries import newest
from vrft_agent.storage.samples import ROW


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path).add(write_back=True)
    site.ok("approve", site.seed(), "--yes")
    return site


def test_a_program_that_resets_one_gain_during_the_watch_raises_an_alarm(site):
    write(site, ending=NEW)
    site.see(kp=NEW["kp"])
    assert "Nothing watches" in site.status()["alarm"]
    site.see(kp=0.5, ti=0.3)
    assert site.status()["alarm"] is None


@pytest.mark.parametrize("between", [{"kp": 0.0, "ti": 0.0}, OLD], ids=["zeroed", "old"])
def test_gains_that_come_back_after_a_download_ended_their_watch_raise_an_alarm(site, between):
    write(site, ending=NEW)
    site.see(**between)
    site.see(**NEW)
    assert "Nothing watches" in site.status()["alarm"]


def test_gains_that_are_keyed_in_after_their_approval_was_taken_back_raise_an_alarm(site):
    site.ok("reject", 1, "--reason", "Not today")
    site.see(**NEW)
    assert "Nothing watches" in site.status()["alarm"]


@pytest.mark.parametrize("changed_before_the_restore", [True, False])
def test_gains_that_a_restored_copy_knows_nothing_of_raise_an_alarm(tmp_path, changed_before_the_restore):
    site = Site(tmp_path).add(write_back=True)
    site.seed()
    site.ok("backup", tmp_path / "copy.db")
    put_back(site, tmp_path / "copy.db")
    site.restart()
    if not changed_before_the_restore:
        site.see()
        site.record(Tick("TIC101", time.time(), ROW.pack(60, 30, 60, 1, 0), "restart"))
    site.see(**NEW)
    assert ("restored" in (site.status()["alarm"] or "")) is changed_before_the_restore


def by_index(site, name, index, **tags):
    ids = {role: f"ns={index};s=Block.{tag}" for role, tag in TAGS.items()}
    return site.add(PlcLoop(name), write_back=True, tags=ids | tags)


def test_ids_that_are_corrected_after_namespaces_changed_places_do_not_hand_an_approval_to_the_other_loop(tmp_path):
    site = by_index(by_index(Site(tmp_path), "TIC101", 2), "TIC102", 3)
    site.ok("approve", site.seed(), "--yes")
    site.seed("TIC102")
    first, second = site.tables["loops"].values()
    first["tags"], second["tags"] = second["tags"], first["tags"]
    site.edit().restart()
    assert [(p["loop"], p["state"]) for p in site.json("proposals")] == [
        ("TIC101", "superseded"),
        ("TIC102", "superseded"),
    ]


def test_an_edit_of_one_tag_does_not_free_the_others_from_their_namespace(tmp_path):
    site = by_index(Site(tmp_path), "TIC101", 2)
    site.record(Gains("TIC101", time.time(), OLD, {2: "urn:plc"}))
    by_index(site, "TIC101", 2, r="ns=2;s=Block.RampedSP")
    with site.writing() as session:
        assert known_namespaces(session, live_loops(site.config)) == {"TIC101": {2: "urn:plc"}}


def test_an_edit_of_the_setpoint_weight_reaches_a_loop_without_gain_tags(tmp_path):
    site = Site(tmp_path).add(without=("kp", "ti"), controller=OLD)
    site.ok("approve", site.seed(), "--yes")
    site.ok("applied", 1, "--yes")
    site.edit("TIC101", controller=OLD | {"setpoint_weight": 0.5}).restart()
    with site.writing() as session:
        running = newest(session, Tuning, "TIC101").controller
    assert (running["kp"], running["setpoint_weight"], site.states()) == (NEW["kp"], 0.5, ["applied"])


def without_a_filter(tuning):
    tuning.wiring = tuning.wiring | {"form": tuning.wiring["form"] | {"derivative_filter": math.inf}}


def with_the_faceplates_weight(tuning):
    tuning.controller = tuning.controller | {"setpoint_weight": 0.5}


# Each form, and how the first release stored it.
REVISED = {
    "rockwell": ({"form": "rockwell-pid-dependent", "pv_span": [0, 100]}, without_a_filter),
    "series": ({"form": "series", "setpoint_weight": 0.5}, with_the_faceplates_weight),
}


@pytest.mark.parametrize("form", REVISED)
def test_a_watch_outlasts_an_upgrade_that_revises_its_form(tmp_path, form):
    controller, as_released = REVISED[form]
    site = Site(tmp_path).add(write_back=True, controller=controller, tags={"td": PlcLoop().node("Td")})
    old = float32(OLD | {"td": 0.01})
    site.ok("approve", site.seed(designer=proposing(td=0.02), gains=old), "--yes")
    new = next_order(site).new
    write(site, ending=new)
    with site.writing() as session:
        for tuning in session.scalars(select(Tuning)):
            as_released(tuning)
    site.restart()
    site.see(**new)
    assert (site.actions()[-1], site.states(), site.status()["alarm"]) == ("configuration_changed", ["applied"], None)
    judge(site, 1, "roll_back")
    assert next_order(site).new == old


def typed(site, gains, **types):
    site.record(Gains("TIC101", time.time(), float32(gains), types={"kp": "unscaled", "ti": "integer"} | types))


@pytest.mark.parametrize("confirmed", [False, True])
def test_a_tag_that_comes_back_in_another_type_raises_an_alarm_and_is_not_rolled_back(site, confirmed):
    write(site, ending=NEW)
    typed(site, NEW)
    if confirmed:
        judge(site, 1, "confirm")
    site.restart()
    typed(site, NEW, ti="real")
    assert "The type of tags.ti has changed" in site.status()["alarm"]
    assert ("Nothing watches" in site.status()["alarm"]) is not confirmed
    assert "The type of tags.ti has changed" in site.run("rollback", "TIC101", "--yes").err
    site.ok("acknowledge", "TIC101", "--reason", "The scale holds", "--yes")
    typed(site, NEW, ti="real")
    assert site.status()["alarm"] is None


@pytest.mark.parametrize("keyed", [{}, {"kp": NEW["kp"]}], ids=["nothing", "half"])
def test_an_approval_that_lapses_half_keyed_in_raises_an_alarm(tmp_path, keyed):
    site = Site(tmp_path).add()
    site.ok("approve", site.seed(), "--yes")
    site.see(**keyed)
    with site.writing() as session:
        expire(session, time.time() + site.config.approval.expires_after)
    assert site.states() == ["expired"]
    assert ("Nothing watches" in (site.status()["alarm"] or "")) is bool(keyed)


def test_a_later_write_that_is_undone_does_not_end_the_call_for_the_old_gains(site):
    write(site, ending=NEW)
    judge(site, 1, "roll_back")
    write(site, ending=NEW)
    site.ok("approve", site.seed(designer=proposing(kp=0.5, ti=0.7)), "--yes")
    write(site)
    site.see(kp=0.5, ti=NEW["ti"])
    site.see(**NEW)
    with site.writing() as session:
        loop = live_loops(site.config)["TIC101"]
        finish_write(session, time.time(), loop, newest(session, Write, loop.name).id, float32(NEW), "Refused.")
    assert "key in kp 0.35, ti 0.12 s" in site.status()["alarm"]


def test_after_an_edit_of_the_units_a_gain_that_is_now_zero_is_not_written_back(tmp_path):
    site = Site(tmp_path).add(write_back=True, tags={"td": PlcLoop().node("Td")})
    site.ok("approve", site.seed(gains=float32(OLD | {"td": 0.01})), "--yes")
    write(site, ending=NEW | {"td": 0.0})
    site.edit("TIC101", controller={"time_unit": "min"}).restart()
    site.see(**NEW, td=0.0)
    judge(site, 1, "roll_back")
    assert next_order(site) is None
    assert "controller.time_unit" in site.status()["alarm"]


def test_a_gain_that_lands_late_beside_one_that_the_plc_altered_keeps_a_person_called(site):
    write(site, ending={"kp": 0.25, "ti": OLD["ti"]})
    assert "neither the old gains" in site.status()["alarm"]
    site.see(kp=0.25, ti=NEW["ti"])
    assert "from a write that had failed" in site.status()["alarm"]
    site.see(**OLD)
    assert site.status()["alarm"] is None
