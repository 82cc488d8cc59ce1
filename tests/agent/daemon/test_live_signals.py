"""The daemon collects signals beside its loops, and lays them on the loops' rows."""

import csv
import math

import numpy as np
from sqlalchemy import select

from tests.support.node_plc import PlcLoop
from tests.support.site import Site
from vrft_agent.agent.loops.signals import LiveSignal
from vrft_agent.storage.columns import MAGIC
from vrft_agent.storage.models import Chunk

LOOP = PlcLoop().at(1.0)
FLOW = PlcLoop("FIC200", seed=2).at(1.0)


def column(site, batch, name):
    lines = csv.DictReader(site.ok("export", batch["id"]).splitlines())
    return np.array([float(line[name] or "nan") for line in lines])


def batches(site, name="TIC101"):
    return site.json("batches", "--loop", name)


def levels(values):
    """Without repeats, and with None for what is missing."""
    values = [None if math.isnan(value) else value for value in values]
    return [value for before, value in zip(["", *values], values, strict=False) if value != before]


def with_feed(site, **keys):
    site.add(LOOP, **keys).plc.declare("TIC101", {"Feed": 50.0, "Steam": 7.0})
    return site.add_signal("FI100", LOOP.node("Feed")).edit("TIC101", loads=["FI100"])


def test_a_signal_holds_while_it_is_good_and_is_missing_while_it_is_not(stepped, monkeypatch):
    monkeypatch.setattr(LiveSignal, "batch_samples", 25)
    site, plc = with_feed(stepped), stepped.plc
    with site.daemon() as daemon:
        site.wait(30)
        assert daemon.metric("vrft_signal_collecting", signal="FI100") == 1
        plc.fault("TIC101", "Feed", status="BadSensorFailure")
        site.wait(10)
        assert "Signal FI100: tag y (nsu=urn:plc;s=TIC101.Feed) has status BadSensorFailure" in site.ok("status")
        assert (daemon.metric("vrft_signal_collecting"), daemon.metric("vrft_loop_collecting")) == (0, 1)
        plc.set("TIC101", "Feed", 60.0)
        plc.fault("TIC101", "Feed")
        site.wait(10)
        plc.set("TIC101", "Feed", 70.0)
        site.wait(10)
        daemon.stop()
    feed = column(site, *batches(site), "FI100")[2:-2]
    assert (levels(feed), np.isnan(feed).sum()) == ([50, None, 60, 70], 10)
    first, *_ = stored = batches(site, "FI100")
    assert [(batch["closed"], batch["verdict"], batch["health"]) for batch in stored[:2]] == [("full", None, None)] * 2
    assert list(column(site, first, "y")) == [50] * 25
    with site.writing() as session:
        assert session.scalars(select(Chunk.data).where(Chunk.batch_id == first["id"])).one().startswith(MAGIC)


def test_a_reload_adds_edits_and_removes_signals_and_disturbs_no_loop(stepped):
    site = with_feed(stepped)
    with site.daemon() as daemon:
        site.wait(10)
        site.add_signal("FI100", LOOP.node("Feed"), description="Feed").add_signal("PI300", LOOP.node("Steam"))
        assert "none changed; 1 in all. Signals: 1 changed (PI300)." in site.ok("reload")
        site.wait(10)
        site.edit(signals={}).add_signal("FI100", {"node": LOOP.node("Feed"), "scale": 2})
        assert "Signals: 2 changed (FI100, PI300)." in site.ok("reload")
        site.wait(10)
        assert daemon.metric("vrft_signal_collecting", signal="PI300") is None
        assert daemon.metric("vrft_gaps_total") == 0
        site.edit(signals={}).add(PlcLoop("FI100").at(1.0)).ok("reload")  # the transmitter has got a controller
        site.wait(10)
    stored = {key: [levels(column(site, each, "y"))[:2] for each in batches(site, key)] for key in ("FI100", "PI300")}
    assert (stored["FI100"][:2], stored["PI300"]) == ([[50], [100]], [[7]])
    assert (len(stored["FI100"][2]), site.status("FI100")["gains"]) == (2, site.status()["gains"])
    assert [batch["closed"] for batch in batches(site)] == [None]


def test_a_new_signal_starts_from_history_and_its_loops_designs_wait_for_that(stepped):
    site, plc = with_feed(stepped, batch_samples=10, history=2500), stepped.plc
    plc.tags["TIC101.Feed"].recorded = {plc.time - 9000: 30.0, plc.time - 100.2: 50.0}
    plc.fault("TIC101", "Feed", delay=5)
    with site.daemon() as daemon:
        site.wait_for(lambda: daemon.events("verdict"))
    events = [record.event for record in daemon.records if record.event in ("history", "verdict")]
    assert events[:2] == ["history", "verdict"]
    past, _ = batches(site, "FI100")
    values = column(site, past, "y")
    assert (past["samples"], levels(values)) == (2500, [30, 50])
    assert 99 <= (values == 50).sum() <= 102


def test_a_neighbour_whose_plc_scans_too_slowly_stays_in_step(stepped):
    site, plc = stepped.add(LOOP, batch_samples=100).add(FLOW, batch_samples=70), stepped.plc
    site.edit("TIC101", loads=["FIC200"])
    plc.change("FIC200", sample_time=1.04)
    with site.daemon():
        site.wait(210, stride=1)
    scans = [{row[2]: scan for scan, row in enumerate(plc.history(name))} for name in ("TIC101", "FIC200")]
    own, flow = (
        np.array([numbers[value] for value in column(site, batches(site)[1], name)])
        for numbers, name in zip(scans, ("y", "FIC200"), strict=True)
    )
    ages = own - 1.04 * flow
    assert -0.5 < ages.min() < ages.max() < 2  # by counting rows, the flow would be 4 to 8 s early


def test_a_signal_on_a_real_server_is_checked_and_collected(plc, tmp_path):
    loop, flow = PlcLoop().at(0.1), PlcLoop("FIC200", seed=2, packed=True).at(0.1)
    plc.add(loop, flow)
    site = Site(tmp_path, plc.url).add(loop).add_signal("FI100", {"node": flow.node("Signals"), "index": 2})
    site.add_signal("GONE", flow.node("Nothing")).edit("TIC101", loads=["FI100"])
    doctor = site.run("doctor", "--seconds", 0.5)
    findings = [block.split() for block in doctor.out.split("\nSignal ")[1:]]
    assert (doctor.code, [words[:3] for words in findings]) == (1, [["FI100", "ok", "tag"], ["GONE", "FAILED", "tag"]])
    with site.daemon() as daemon:
        site.wait_for(lambda: (daemon.metric("vrft_samples_total") or 0) > 30, "samples")
        problems = {signal["name"]: signal["problem"] for signal in site.json("status")["signals"]}
        assert daemon.stop() == 0
    assert problems["FI100"] is None and "Nothing" in problems["GONE"]
    truth = [y for _, _, y in plc.history("FIC200")]
    scans = [truth.index(value) for value in column(site, batches(site)[0], "FI100") if not math.isnan(value)]
    assert len(set(scans)) > 15 and scans == sorted(scans)
