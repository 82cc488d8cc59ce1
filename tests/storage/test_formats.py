"""Every released format opens whole. formats/ holds a database that each one wrote, with its configuration."""

import json
import math
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.bench import gains
from tests.support.node_plc import PlcLoop
from tests.support.site import NEW, OLD, Site, float32
from tests.support.stepped.clock import SteppedClock
from tests.support.stepped.site import SteppedSite
from vrft_agent.storage.database import FORMAT_VERSION, open_database
from vrft_agent.storage.mark import write_mark
from vrft_agent.storage.retention import remove_before

FORMATS = Path(__file__).parent / "formats"


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    shutil.copyfile(FORMATS / "0001.toml", site.path)
    shutil.copyfile(FORMATS / "0001.db", tmp_path / "agent.db")
    return site


def test_the_present_format_has_its_database():
    assert (FORMATS / f"{FORMAT_VERSION}.db").is_file()


def test_0001_keeps_its_samples(site):
    batches = [(batch["loop"], batch["samples"], batch["verdict"]) for batch in site.json("batches")]
    assert batches == [
        ("TIC101", 400, "propose"),
        ("TIC101", 400, "keep"),
        ("FIC202", 400, "propose"),
        ("TIC101", 5, None),
    ]
    compressed = site.ok("export", 1).splitlines()
    assert (len(compressed), compressed[-1]) == (401, "7.98,56.0,28.712050667395697,63.02159978801792")
    fresh = ["0.0,60.0,30.5,59.25,1.0", "0.02,,,,", "0.04,,,,", "0.06,60.0,30.5,,1.0", "0.08,60.0,31.0,59.5,0.0"]
    assert site.ok("export", 4).splitlines()[1:] == fresh


def test_0001_keeps_its_decisions_and_their_evidence(site, tmp_path):
    confirmed, rejected = site.json("proposals")
    assert (confirmed["state"], confirmed["approved_by"]) == ("confirmed", "ada")
    assert confirmed["watch"]["after"]["iae"] < confirmed["watch"]["before"]["iae"]
    assert (rejected["state"], rejected["note"]) == ("rejected", "Not before the shutdown \N{EN DASH} Überholung")
    assert [entry["actor"] for entry in site.json("audit") if entry["actor"][0] != "("] == ["ada", "grace"]
    assert len(site.json("audit")) == 10
    assert all(loop["health"] for loop in site.json("status")["loops"])
    for batch, running in ((1, "0.35"), (2, "0.95363"), (3, "0.35")):
        assert site.json("show", "--batch", batch)["settings"]["sample_time"] == 0.02
        assert running in site.ok("show", "--batch", batch)
    site.ok("report", 1, "--output", tmp_path / "report.html")


def test_0001_can_still_be_rolled_back(site):
    assert "The daemon will write kp 0.35, ti 0.12 s" in site.ok("rollback", "TIC101", "--yes")


def test_a_backup_of_0001_is_known_for_one(site):
    site.ok("rollback", "TIC101", "--yes")
    assert site.actions()[-2:] == ["restored", "rollback_requested"]


def test_0002_keeps_its_feedforward_and_its_former_names(tmp_path):
    site = Site(tmp_path)
    shutil.copyfile(FORMATS / "0002.toml", site.path)
    shutil.copyfile(FORMATS / "0002.db", tmp_path / "agent.db")
    rows = ["0.0,60.0,30.5,59.25,0.0", "0.02,60.0,30.5,60.25,1.5", "0.04,60.0,30.5,61.25,3.0"]
    assert site.ok("export", 5).splitlines() == ["time,r,u,y,feedforward", *rows]
    assert site.actions("FIC203")[:5] == ["gains_seen", "proposed", "rejected", "restored", "renamed"]
    assert site.states() == ["confirmed", "rejected"]


@pytest.mark.parametrize("version", ["0001", "0002"])
def test_a_standing_alarm_and_a_watch_in_progress_outlast_the_upgrade(tmp_path, version):
    """Each release wrote its own file: TIC101 has just been written, and FIC202 waits for its old gains."""
    shutil.copyfile(FORMATS / f"{version}-watching.db", path := tmp_path / "agent.db")
    with closing(sqlite3.connect(path)) as file:
        file.execute("PRAGMA journal_mode = WAL")  # as it is while in use
        entries, last = file.execute("SELECT max(id), max(time) FROM audit").fetchone()
        (written,) = file.execute("SELECT new FROM writes").fetchone()
    write_mark(path, entries)
    site = SteppedSite(tmp_path, SteppedClock(last + 60))
    site.add(PlcLoop("TIC101", hold=0, **json.loads(written)), write_back=True).add(PlcLoop("FIC202", **NEW))
    (alarm,) = site.status("FIC202")["alarms"]
    assert alarm["cause"] == "rollback" and "Key the old gains back in (kp 0.35, ti 0.12 s" in alarm["message"]
    assert (site.states(), len(site.json("audit"))) == (["applied", "applied"], entries)
    with site.daemon():
        site.wait_for(lambda: (site.proposal(1)["watch"] or {}).get("progress"), "the watch to go on")
        site.plc.change("TIC101", dead_time=0.3, gain=2.6)
        site.wait_for_state(1, "rolled_back", past=("applied",))
        assert (gains(site.plc, "TIC101"), site.status("FIC202")["alarms"]) == (float32(OLD), [alarm])
        for key, value in OLD.items():
            site.plc.set("FIC202", key.title(), value)
        site.wait_for_state(2, "rolled_back", past=("applied",))
    assert site.status("FIC202")["alarm"] is None


@pytest.mark.parametrize(
    ("message", "old_cause", "causes"),
    [
        ("Test 1 has ended. Put it back to 60.", "setpoint", ["setpoint"]),
        ("Nothing watches the gains of proposal 1. No data.", "unwatched", ["blind_watch"]),
        ("The type of tags.ti has changed in the PLC.", None, ["retyped"]),
        ("The PLC holds kp 1. Nothing watches the gains of proposal 1.", None, ["unwatched_gains"]),
        ("The PLC holds kp 1, neither the old gains nor the new.", None, ["failed_write"]),
        (None, "removed", []),
    ],
)
def test_each_kind_of_alarm_in_0002_gets_its_cause(tmp_path, message, old_cause, causes):
    shutil.copyfile(FORMATS / "0002-watching.db", tmp_path / "agent.db")
    with closing(sqlite3.connect(tmp_path / "agent.db", isolation_level=None)) as file:
        file.execute("UPDATE tunings SET alarm = ?, alarm_cause = ? WHERE loop = 'TIC101'", (message, old_cause))
    status = Site(tmp_path).add().status()
    assert (status["alarm"], [alarm["cause"] for alarm in status["alarms"]]) == (message, causes)


def test_0003_keeps_its_scheduled_gains_and_its_alarm(tmp_path):
    site = Site(tmp_path)
    shutil.copyfile(FORMATS / "0003.toml", site.path)
    shutil.copyfile(FORMATS / "0003.db", tmp_path / "agent.db")
    heading, *rows = site.ok("export", 5).splitlines()
    assert (heading, len(rows)) == ("time,r,u,y,kp,ti", 100)
    assert {round(float(row.split(",")[4]), 4) for row in rows} == {0.35, 0.25}
    assert (site.status()["verdict"]["code"], site.status()["alarms"][0]["cause"]) == ("gains_scheduled", "setpoint")


def test_0005_keeps_a_persons_proposal_beside_the_agents_verdict(tmp_path):
    site = Site(tmp_path)
    shutil.copyfile(FORMATS / "0005.toml", site.path)
    shutil.copyfile(FORMATS / "0005.db", tmp_path / "agent.db")
    assert [proposal["asked_by"] for proposal in site.json("proposals")] == [None, "ada"]
    assert site.json("show", "--batch", 1)["result"]["reasons"][0]["code"] == "improves_performance"
    assert "ada asked for a tuning 2 times slower" in site.ok("show", 2)


def test_0006_keeps_its_set_and_its_found_link(tmp_path):
    site = Site(tmp_path)
    shutil.copyfile(FORMATS / "0006.toml", site.path)
    shutil.copyfile(FORMATS / "0006.db", tmp_path / "agent.db")
    assert [(each["loop"], each["together"]) for each in site.json("proposals")] == [("TIC", ["FIC"]), ("FIC", ["TIC"])]
    assert site.status("FIC")["partners"] == [{"name": "TIC", "relation": "outer", "found": True}]


def test_the_upgrade_reuses_no_verdicts_id(site):
    with closing(sqlite3.connect(path := site.folder / "agent.db", isolation_level=None)) as file:
        file.execute("UPDATE sqlite_sequence SET seq = 90 WHERE name = 'designs'")
    site.ok("batches")
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("SELECT seq FROM sqlite_sequence WHERE name = 'designs'").fetchall() == [(90,)]


def test_0004_keeps_its_signal_in_step_and_behind_its_proposal(tmp_path):
    site = Site(tmp_path)
    shutil.copyfile(FORMATS / "0004.toml", site.path)
    shutil.copyfile(FORMATS / "0004.db", tmp_path / "agent.db")
    with open_database(tmp_path / "agent.db") as database:
        while remove_before(database, math.inf):
            pass
    assert [batch["loop"] for batch in site.json("batches")] == ["FI100", "TIC101"]
    heading, *rows = site.ok("export", 3).splitlines()
    assert heading == "time,r,u,y,FI100"
    assert [row.split(",")[4] for row in rows[::30]] == ["", "27.0", "57.0", "87.0"]  # its rows came 3 s late
