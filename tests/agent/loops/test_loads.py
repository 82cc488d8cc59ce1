"""Which loads a loop is offered, and how their stored rows come to lie on its own."""

import math

import numpy as np
import pytest
from sqlalchemy import select, update

from tests.support.node_plc import PlcLoop
from tests.support.site import OLD, Site
from vrft_agent.agent.daemon.inbox import Tick
from vrft_agent.agent.daemon.recorder import LEAST_DRIFT
from vrft_agent.agent.loops import loads
from vrft_agent.agent.loops.loads import read_loads, times_of
from vrft_agent.agent.loops.neighbours import candidates
from vrft_agent.connectors.opcua.events import Gains
from vrft_agent.storage.models import Batch, Chunk
from vrft_agent.storage.samples import ROW, compress_fresh_rows, pack_batch

START = 1_800_000_000.0
NAN = math.nan


def site_of(folder, **loops):
    site = Site(folder)
    for name, keys in loops.items():
        site.add(PlcLoop(name, sample_time=keys.pop("sample_time", 1.0)), **{"area": "A"} | keys)
    return site


def store(site, name, y, *, r=0.0, auto=1.0, at=0.0, scan=None):
    """After a break. `scan` is the true time between the rows."""
    tick = site.config.loops[name].sample_time
    ticks = [
        Tick(name, START + at + n * tick, ROW.pack(r, 50, y, auto, 0), host_time=START + at + n * (scan or tick))
        for n, (r, y, auto) in enumerate(np.broadcast(r, y, auto))
    ]
    site.record(Gains(name, START, OLD), ticks[0]._replace(gap="restart"), *ticks[1:])


def offered(site, every=1):
    with site.writing() as session:
        times = times_of(session.scalars(select(Batch).where(Batch.loop == "OWN")).all())
        return read_loads(session, site.config, "OWN", times[::every]).on_rows()


def names(site, loop):
    return [each.name for each in candidates(site.config, loop)]


def test_the_candidates_are_the_area_and_the_group_without_what_repeats_the_loop(tmp_path):
    site = site_of(
        tmp_path,
        NEAR={},
        OWN={"group": "G"},
        INNER={},
        OUTER={"inner": "OWN"},
        TWIN={"tags": {"y": PlcLoop("OWN").node("PV")}},
        MATE={"area": "B", "group": "G"},
        FAR={"area": "B"},
        ALONE={"area": None},
        APART={"area": None},
    ).edit("OWN", inner="INNER")
    signals = {"ANY": {}, "HERE": {"area": "A"}, "THERE": {"area": "B"}, "VALVE": {"tag": PlcLoop("OWN").node("OP")}}
    site.edit(signals={name: {"plc": "line1", "tag": f"s={name}"} | keys for name, keys in signals.items()})
    assert names(site, "OWN") == ["ANY", "HERE", "MATE", "MATE.SP", "NEAR", "NEAR.SP", "TWIN.SP"]
    assert names(site, "ALONE") == ["ANY", "VALVE"]
    site.edit("OWN", loads=["THERE", "OWN", "INNER", "FAR.SP", "OUTER"])
    assert names(site, "OWN") == ["THERE", "FAR.SP", "OUTER"]


def test_a_slower_signal_is_held_and_a_faster_one_averaged_and_neither_comes_early(tmp_path):
    site = site_of(tmp_path, OWN={}, SLOW={"sample_time": 3.0}, FAST={"sample_time": 0.5}, LATE={})
    store(site, "OWN", np.zeros(8))
    store(site, "SLOW", [1, 2, 3], at=0.5)
    store(site, "FAST", [0, 2, 4, NAN, 8, NAN, NAN, 14, 16])
    store(site, "LATE", range(8), at=0.1)
    found = offered(site)
    np.testing.assert_equal(found["SLOW"], [NAN, 1, 1, 1, 2, 2, 2, 3])
    np.testing.assert_equal(found["FAST"], [0, 3, 8, NAN, 15, NAN, NAN, NAN])
    np.testing.assert_equal(found["LATE"], [NAN, 0, 1, 2, 3, 4, 5, 6])
    np.testing.assert_equal(offered(site, every=2)["LATE"], [NAN, 0.5, 2.5, 4.5])


def test_only_what_moves_is_offered_and_a_setpoint_only_if_it_adds_something(tmp_path):
    site, steps = site_of(tmp_path, OWN={}, STILL={}, TIGHT={}, LOOSE={}), np.repeat([0.1, 5.0], 10)
    store(site, "OWN", np.zeros(20))
    store(site, "STILL", np.full(20, 0.1))
    store(site, "TIGHT", steps + np.tile([0.0, 0.01], 10), r=steps)
    store(site, "LOOSE", np.roll(steps, 3), r=steps, auto=np.arange(20) > 0)
    found = offered(site)
    assert set(found) == {"TIGHT", "LOOSE", "LOOSE.SP"}
    np.testing.assert_equal(found["LOOSE.SP"], [NAN, *steps[1:]])
    assert set(offered(site.edit("OWN", loads=["STILL", "TIGHT.SP"]))) == {"STILL", "TIGHT.SP"}


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_rows_come_back_exactly_from_every_stored_form_and_across_stretches(tmp_path, kind):
    site = site_of(tmp_path, OWN={"batch_samples": 300}, FLOW={"batch_samples": 110})
    y, r = np.random.default_rng(1).normal(0, 9, 2000).astype(kind), np.arange(2000) // 50 * 0.1
    store(site, "OWN", np.zeros(400), at=100)
    store(site, "OWN", np.zeros(100), at=1900)
    store(site, "FLOW", y[:1950], r=r[:1950])
    with site.writing() as session:
        for batch in session.scalars(select(Batch).where(Batch.loop == "FLOW", Batch.started_at < START + 400)).all():
            pack_batch(session, batch)
        compress_fresh_rows(session)
    store(site, "FLOW", y[1960:], r=r[1960:], at=1960)
    found = offered(site)
    for name, signal in (("FLOW", y), ("FLOW.SP", r)):
        gap = [signal[1949], *[NAN] * 9]
        np.testing.assert_equal(found[name], [*signal[100:500], NAN, *signal[1900:1950], *gap, *signal[1960:]])


def test_loops_whose_scans_drift_apart_are_matched_by_the_hosts_clock(tmp_path):
    site = site_of(tmp_path, OWN={"batch_samples": 400}, FLOW={"batch_samples": 300})
    store(site, "OWN", np.zeros(1000), scan=0.99)
    store(site, "FLOW", 1.01 * np.arange(1000), scan=1.01)
    ages = 0.99 * np.arange(1000) - offered(site)["FLOW"]
    assert -2 * LEAST_DRIFT < ages.min() < ages.max() < 1.01 + 2 * LEAST_DRIFT  # by the count, up to 20 s


def test_rows_from_another_tag_a_set_clock_or_a_damaged_batch_are_missing(tmp_path):
    site = site_of(tmp_path, OWN={}, FLOW={})
    store(site, "OWN", np.zeros(40))
    store(site, "FLOW", range(8))
    site.edit("FLOW", tags=site.tables["loops"]["FLOW"]["tags"] | {"y": {"node": "s=Other", "scale": 10}}).restart()
    for at, scan in ((10, 1), (20, 2), (30, 1)):
        store(site, "FLOW", range(8), at=at, scan=scan)
        site.restart()
    with site.writing() as session:
        compress_fresh_rows(session)
        session.execute(update(Chunk).where(Chunk.batch_id == 5).values(data=b"damaged"))
    assert list(np.flatnonzero(np.isfinite(offered(site)["FLOW"]))) == list(range(10, 19))


def test_what_one_design_reads_is_bounded_unless_it_is_listed(tmp_path, monkeypatch):
    site = site_of(tmp_path, FARTHER={}, NEAR={}, OWN={})
    for name in site.config.loops:
        store(site, name, range(20))
    monkeypatch.setattr(loads, "MAX_ROWS", 30)
    assert list(offered(site)) == ["NEAR"]
    assert list(offered(site.edit("OWN", loads=["FARTHER", "NEAR"]))) == ["FARTHER", "NEAR"]
