"""From the links' events to batches, and from batches to the pool for one design."""

import math
import time
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support.node_plc import PlcLoop
from tests.support.site import OLD, Site, float32
from vrft_agent.agent.daemon import pooling
from vrft_agent.agent.daemon.designer import prepare_job, store_verdict
from vrft_agent.agent.daemon.inbox import Inbox
from vrft_agent.agent.daemon.metrics import Meters
from vrft_agent.agent.loops.live import live_loops
from vrft_agent.agent.loops.samples import load_batches, read_pool
from vrft_agent.connectors.opcua.events import Gains, Gap, Quality, Row
from vrft_agent.storage.models import Batch, Chunk
from vrft_agent.storage.queries import QUEUED
from vrft_agent.tuning.terms.verdict import Reason, Verdict

LOOP = "TIC101"


class Feed:
    """Plays the link. Each row's y is the number of its tick."""

    def __init__(self, folder, batch_samples=10, tags=None, **inbox):
        self.site = Site(folder).add(sample_time=1.0, batch_samples=batch_samples, tags=tags or {})
        loops = live_loops(self.site.config)
        self.meters = Meters(loops)
        clock = SimpleNamespace(now=lambda: self.start + self.tick + self.clock_error)
        self.inbox = Inbox(clock, loops, self.meters, **inbox)
        self.tick, self.start, self.clock_error = 0, time.time(), 0.0
        self.gains()

    def rows(self, count, r=50.0, auto=1.0, u=1.0, feedforward=0.0):
        for _ in range(count):
            self.inbox.put(Row(LOOP, self.start + self.tick, r, u, float(self.tick), auto, Quality.GOOD, feedforward))
            self.tick += 1

    def gap(self, ticks, cause="disconnected"):
        self.inbox.put(Gap(LOOP, self.start + self.tick, cause))
        self.tick += ticks

    def gains(self, **gains):
        self.inbox.put(Gains(LOOP, self.start + self.tick, float32(OLD | gains)))

    def flush(self):
        items = self.inbox.peek(10**6)
        self.site.record(*items)
        self.inbox.discard(len(items))

    def batches(self):
        self.flush()
        return [(batch["samples"], batch["closed"]) for batch in self.site.json("batches")]

    def y(self, *ids):
        self.flush()
        with self.site.writing() as session:
            return load_batches(session, [session.get(Batch, number) for number in ids]).y

    def design(self, code="low_excitation"):
        """Give every queued batch a refusal. Returns the last job."""
        self.flush()
        with self.site.writing() as session:
            for batch in session.query(Batch).where(QUEUED).order_by(Batch.id).all():
                job = prepare_job(session, self.site.config, batch)
                verdict = Verdict(verdict="refuse", reasons=(Reason(code, "So."),), sample_time=1.0)
                store_verdict(session, time.time(), self.site.config, job, verdict, None)
        return job

    def pooled(self, job=None):
        pool = (job or self.design()).pool
        with self.site.writing() as session:
            return read_pool(session, pool).unpacked()

    def count(self, name):
        return self.meters.registry.get_sample_value(name, {} if "dropped" in name else {"loop": LOOP})


def test_full_batches_join_up_without_a_seam(tmp_path):
    feed = Feed(tmp_path)
    feed.rows(13)
    feed.flush()
    feed.rows(12)
    assert feed.batches() == [(10, "full"), (10, "full"), (5, None)]
    assert list(feed.y(1, 2, 3)) == list(range(25))
    assert np.isnan(feed.y(1, 3)[10])


def test_a_short_gap_is_stored_as_missing_rows_and_never_as_held_values(tmp_path):
    feed = Feed(tmp_path)
    feed.rows(2)
    feed.gap(3)
    feed.rows(2)
    np.testing.assert_array_equal(feed.y(1), [0, 1, np.nan, np.nan, np.nan, 5, 6])
    assert feed.site.ok("export", 1).splitlines()[2:4] == ["1.0,50.0,1.0,1.0", "2.0,,,"]
    counts = [feed.count(f"vrft_{name}_total") for name in ("samples", "gaps", "gap_samples")]
    assert counts == [4, 1, 3]


@pytest.mark.parametrize(("ticks", "cause"), [(500, "disconnected"), (0, "overflow"), (2, "clock_jump")])
def test_a_gap_that_is_long_or_of_unknown_length_splits_the_batch(tmp_path, ticks, cause):
    feed = Feed(tmp_path)
    feed.rows(4)
    feed.gap(ticks, cause)
    feed.rows(1)
    assert feed.batches() == [(4, cause), (1, None)]
    assert np.isnan(feed.y(1, 2)[4])


def test_each_batch_has_the_gains_that_its_rows_ran_under(tmp_path):
    feed = Feed(tmp_path)
    feed.rows(3)
    feed.gains(kp=2.0)
    feed.rows(4)
    assert feed.batches() == [(3, "gains_changed"), (4, None)]
    assert [batch["controller"]["kp"] for batch in feed.site.json("batches")] == pytest.approx([OLD["kp"], 2.0])


def test_rows_under_unreadable_gains_are_a_gap(tmp_path):
    feed = Feed(tmp_path)
    feed.rows(1)
    feed.gains(kp=math.nan)
    feed.rows(2)
    feed.gains()
    feed.rows(1)
    np.testing.assert_array_equal(feed.y(1), [0, np.nan, np.nan, 3])


def test_a_full_inbox_drops_rows_as_a_gap_but_never_a_change_of_gains(tmp_path):
    feed = Feed(tmp_path, capacity=5)
    feed.rows(100)
    feed.gains(kp=2.0)
    feed.rows(100)
    assert len(feed.inbox.peek(1000)) == 5
    feed.flush()
    feed.rows(2)
    np.testing.assert_array_equal(feed.y(1, 2), [0, 1, 2, 3, np.nan, 200, 201])
    assert feed.site.json("batches")[1]["controller"]["kp"] == 2.0
    assert feed.count("vrft_dropped_samples_total") == 196


def test_the_pool_is_the_moves_their_neighbours_and_the_new_batch(tmp_path):
    feed = Feed(tmp_path, batch_samples=1000)
    feed.rows(3000)
    feed.rows(5000, r=55.0)  # the step falls exactly between batches 3 and 4
    job = feed.design()
    assert job.pool == [3, 4, 5, 8]
    assert np.isnan(feed.pooled(job).y).sum() == 1


def test_a_setpoint_that_tracks_in_manual_is_no_move(tmp_path):
    feed = Feed(tmp_path, batch_samples=1000)
    feed.rows(500, r=20.0, auto=0.0)
    feed.rows(3500)
    assert feed.design().pool == [4]


def test_the_pool_is_bounded_and_prefers_the_newest(tmp_path):
    feed = Feed(tmp_path, batch_samples=1000)
    for step in range(20):
        feed.rows(1000, r=float(step))
    job = feed.design()
    assert len(feed.pooled(job)) == pooling.POOL_ROWS
    assert job.pool == list(range(6, 21))


@pytest.mark.parametrize("ending", ["plant_changed", "age"])
def test_data_that_no_longer_speak_for_the_loop_leave_the_pool(tmp_path, ending):
    feed = Feed(tmp_path)
    for step in range(3):
        feed.rows(10, r=float(step))
    feed.design("plant_changed" if ending == "plant_changed" else "low_excitation")
    if ending == "age":
        feed.gap(round(pooling.POOL_AGE))
    feed.rows(10, r=9.0)
    assert feed.design().pool == ([3, 4] if ending == "plant_changed" else [4])


def test_a_move_of_the_output_in_manual_stays_in_the_pool(tmp_path):
    feed = Feed(tmp_path, batch_samples=1000)
    feed.rows(500, auto=0.0)
    feed.rows(500, auto=0.0, u=6.0)
    feed.rows(2500)
    feed.rows(1500, auto=0.0, u=1.5)  # going to manual is no move
    feed.rows(3000)
    assert feed.design().pool == [1, 2, 8]


def test_the_pool_reaches_across_a_change_of_gains_and_says_which_ran_in_each_row(tmp_path):
    feed = Feed(tmp_path)
    feed.rows(5)
    feed.rows(5, r=55.0)
    assert feed.pooled().kp is None
    feed.gains(kp=2.0, ti=3.0)
    feed.rows(10, r=55.0)
    job = feed.design()
    assert list(feed.pooled(job).y) == list(range(20))
    assert feed.pooled(job).kp == pytest.approx([OLD["kp"]] * 10 + [2.0] * 10)
    assert feed.pooled(job).ti == pytest.approx([OLD["ti"]] * 10 + [3.0] * 10)
    assert (job.settings.controller.kp, job.settings.controller.ti) == (2.0, 3.0)


@pytest.mark.parametrize(
    ("keys", "pooled"),
    [
        ({"tags": {"heartbeat": "ns=2;i=1"}}, [1, 2]),
        ({"tags": {"kp": {"node": PlcLoop().node("Kp"), "resolution": 0.01}}}, [1, 2]),
        ({"tags": {"y": {"node": PlcLoop().node("PV"), "scale": 0.1}}}, [2]),
        ({"controller": {"time_unit": "min"}}, [2]),
        ({"sample_time": 0.04}, [2]),
    ],
)
def test_the_pool_stops_at_an_edit_that_changes_what_the_rows_mean(tmp_path, keys, pooled):
    site = Site(tmp_path).add()
    site.seed()
    site.add(**keys).restart()
    site.seed(gains=float32(OLD))
    assert site.json("show", "--batch", 2)["batches"] == pooled


def test_feedforward_is_stored_exported_and_given_to_the_design(tmp_path):
    feed = Feed(tmp_path, batch_samples=10, tags={"feedforward": "ns=2;s=FF"})
    feed.rows(4, feedforward=0.25)
    feed.gap(1)
    feed.rows(5, feedforward=-2.0)
    np.testing.assert_array_equal(feed.pooled().feedforward, [0.25] * 4 + [np.nan] + [-2.0] * 5)
    lines = feed.site.ok("export", 1).splitlines()
    assert [lines[0], *lines[4:6]] == ["time,r,u,y,feedforward", "3.0,50.0,1.0,3.0,0.25", "4.0,,,,"]


@pytest.mark.parametrize("days", [-40, 40])
def test_batches_follow_a_host_clock_that_is_set_right(tmp_path, days):
    feed = Feed(tmp_path)
    feed.rows(10)
    feed.clock_error = days * 86400
    feed.rows(10)
    feed.flush()
    first, second = (datetime.fromisoformat(batch["started_at"]) for batch in feed.site.json("batches"))
    assert (second - first).total_seconds() == pytest.approx(days * 86400 + 10, abs=0.01)


def test_a_damaged_batch_is_refused_and_does_not_block_the_queue(tmp_path):
    feed = Feed(tmp_path)
    feed.rows(10)
    feed.flush()
    with feed.site.writing() as session:
        session.add(Chunk(batch_id=1, data=b"not zlib"))
    assert feed.design().refusal.code == "design_failed"
