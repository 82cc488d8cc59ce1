"""The watcher on stored rows, with no daemon."""

import random

import pytest
from sqlalchemy import update

from tests.agent.lifecycle.test_alarms import write
from tests.support.site import NEW, Site
from tests.support.stepped.clock import SteppedClock
from vrft_agent.agent.daemon.inbox import Tick
from vrft_agent.agent.daemon.watcher import NOTE_INTERVAL, Watcher
from vrft_agent.agent.loops.live import live_loops
from vrft_agent.connectors.opcua.events import Quality
from vrft_agent.storage.database import open_database
from vrft_agent.storage.models import Chunk
from vrft_agent.storage.samples import ROW, compress_fresh_rows


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, clock=SteppedClock()).add(write_back=True, watch_time=8)
    site.ok("approve", site.seed(), "--yes")
    write(site, ending=NEW)
    return site


def rest(site, rows, quality=Quality.GOOD, output_noise=0.05):
    noise = random.Random(rows)
    packed = (ROW.pack(60, 30 + noise.gauss(0, output_noise), noise.gauss(60, 0.05), 1, quality) for _ in range(rows))
    site.record(*(Tick("TIC101", site.clock.now(), data) for data in packed))


def look(site, doubt=None):
    with open_database(site.config.storage.path) as database:
        Watcher(database, site.clock, live_loops(site.config), lambda _: True, lambda _: doubt).look()
    return site.proposal(1)


def test_rows_without_proof_of_life_do_not_count(site):
    rest(site, 100)
    rest(site, 1000, Quality.UNPROVEN)
    assert look(site)["watch"]["progress"] == pytest.approx(0.25)
    rest(site, 300)
    assert look(site, doubt="It stands still.")["state"] == "applied"
    assert look(site)["state"] == "confirmed"


def test_a_measurement_that_moves_while_the_output_stands_still_confirms_nothing(site):
    rest(site, 100)
    rest(site, 1000, output_noise=0)
    rest(site, 20)
    proposal = look(site)
    assert (proposal["state"], proposal["watch"]["progress"]) == ("applied", pytest.approx(121 / 400))
    rest(site, 300)
    assert look(site)["state"] == "confirmed"


def test_nor_do_short_stops_of_a_program_whose_output_otherwise_never_rests(site):
    for _ in range(10):
        rest(site, 20)
        rest(site, 9, output_noise=0)
    assert look(site)["watch"]["progress"] == pytest.approx(210 / 400)


def test_time_under_both_sample_times_counts(site):
    rest(site, 100)
    site.edit("TIC101", sample_time=0.04).restart()
    site.see(**NEW)
    rest(site, 50)
    assert look(site)["watch"]["progress"] == pytest.approx(0.5)


def test_a_sample_time_that_would_hide_an_oscillation_ends_the_watch_with_an_alarm(site):
    site.edit("TIC101", sample_time=2).restart()
    assert look(site)["state"] == "superseded"
    site.see(**NEW)
    assert "sample_time" in site.status()["alarm"]


def test_a_watch_that_has_long_seen_nothing_raises_an_alarm_until_it_sees_again(site):
    with open_database(site.config.storage.path) as database:
        flowing = False
        watcher = Watcher(database, site.clock, live_loops(site.config), lambda _: flowing, lambda _: None)
        for wait, flowing, alarmed in ((0, False, False), (20, False, False), (20, False, True), (10, True, False)):  # noqa: B007
            site.clock.sleep(wait)
            watcher.look()
            watcher.look()
            assert bool(site.status()["alarm"]) is alarmed
    assert site.actions()[-2:] == ["alarm", "alarm_ended"]


def test_a_watch_reads_only_the_rows_that_are_new_and_counts_each_once(site):
    with open_database(site.config.storage.path) as database:
        watcher = Watcher(database, site.clock, live_loops(site.config), lambda _: True, lambda _: None)
        for looks in range(1, 4):
            site.clock.sleep(1)
            rest(site, 100)
            watcher.look()
            assert site.proposal(1)["watch"]["progress"] == pytest.approx(looks / 4)
            with site.writing() as session:
                compress_fresh_rows(session)
                session.execute(update(Chunk).values(data=b"unreadable"))


@pytest.mark.parametrize("sample_time", [0.02, 0.008])
def test_many_short_looks_come_to_the_same_as_one(site, sample_time):
    site.edit("TIC101", sample_time=sample_time, batch_samples=200, watch_time=100).restart()
    site.see(**NEW)
    with open_database(site.config.storage.path) as database:
        watcher = Watcher(database, site.clock, live_loops(site.config), lambda _: True, lambda _: None)
        for rows in (101, 3, 7, 6, 9, 8, 97, 33):
            site.clock.sleep(NOTE_INTERVAL)
            rest(site, rows, output_noise=0.05 * (rows > 10))
            watcher.look()
    assert 0 < site.proposal(1)["watch"]["progress"] == look(site)["watch"]["progress"]
