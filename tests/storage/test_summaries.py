"""Health over a window, and the daily summaries."""

from dataclasses import asdict, replace

import pytest
from sqlalchemy import delete, select

from vrft_agent.storage.database import open_database
from vrft_agent.storage.models import Batch, Summary, Tuning
from vrft_agent.storage.retention import remove_before
from vrft_agent.storage.summaries import DAY, summarise, summarise_history
from vrft_agent.tuning.health.figures import Health, Oscillation
from vrft_agent.tuning.terms.verdict import Retune

SOUND = Health(duration=0.0, good_data=1.0, time_in_auto=1.0, iae=300.0)
SWINGING = replace(SOUND, oscillation=Oscillation(120.0, 2.0, 1.0))
FULL = 7200


class Loop:
    def __init__(self, database):
        self.database, self.now = database, 20_000 * DAY
        self.retune(1.0)

    def retune(self, kp):
        with self.database.writing() as session:
            session.add(tuning := Tuning(loop="A", since=self.now, controller={"kp": kp}, gains={}, wiring={}))
        self.tuning = tuning.id

    def run(self, health, samples=FULL, count=1):
        with self.database.writing() as session:
            for _ in range(count):
                times = {"started_at": self.now, "closed_at": self.now + samples, "sample_time": 1.0}
                batch = Batch(loop="A", tuning_id=self.tuning, samples=samples, designed=True, **times)
                batch.close_reason = "full" if samples == FULL else "restart"
                batch.health = asdict(replace(health, duration=samples))
                session.add(batch)
                session.flush()
                summarise(session, batch)
                self.now += samples
        return next(reversed(self.summaries()), None)

    def summaries(self):
        with self.database.reading() as session:
            return session.scalars(select(Summary).order_by(Summary.id)).all()


@pytest.fixture
def loop(tmp_path):
    with open_database(tmp_path / "agent.db", create=True) as database:
        yield Loop(database)


@pytest.mark.parametrize("stop", [0, 10 * DAY])
def test_a_short_batch_after_a_restart_does_not_flatter(loop, stop):
    loop.run(SWINGING)
    loop.now += stop
    summary = loop.run(SOUND, 52)
    assert (summary.score, summary.until, summary.duration) == (pytest.approx(0.4), loop.now, FULL + 52)


def test_a_first_short_batch_gives_no_figure_unless_it_shows_a_fault(loop):
    assert loop.run(SOUND, 52) is None
    assert loop.run(replace(SOUND, time_in_auto=0.0), 52).cause == "in manual"


def test_a_fault_that_has_ended_leaves_the_window(loop):
    loop.run(SWINGING, count=12)
    assert loop.run(SOUND, count=6).cause == "oscillation"
    assert (loop.run(SOUND, count=6).score, loop.summaries()[-1].duration) == (1.0, DAY)


def test_new_gains_are_judged_alone_after_one_full_batch(loop):
    loop.run(replace(SWINGING, retune=Retune(0.5, predicted=True)), count=3)
    loop.retune(0.5)
    mixed = loop.run(SOUND, 52)
    assert (mixed.cause, mixed.mean_error) == ("oscillation", None)
    clean = loop.run(SOUND)
    assert (clean.score, clean.mean_error) == (1.0, pytest.approx(600 / (FULL + 52)))


def test_a_swing_that_was_laid_to_the_old_gains_goes_with_them(loop):
    assert loop.run(replace(SWINGING, harris_index=0.1, retune=Retune(0.5, lively=True))).cause == "tuning"
    loop.retune(0.5)
    assert loop.run(SOUND, 52).score == 1.0


def test_a_predicted_gain_outlasts_quiet_days_and_an_edit_that_keeps_the_gains(loop):
    loop.run(replace(SOUND, retune=Retune(0.49, predicted=True)))
    loop.retune(1.0)
    assert loop.run(SOUND, count=30).finding == "a retune would cut the error by 49%"


def test_each_day_keeps_one_small_summary_past_retention(loop):
    loop.run(SWINGING, count=11)
    loop.run(SOUND, count=24)
    while remove_before(loop.database, loop.now + 1):
        pass
    with loop.database.reading() as session:
        assert not session.scalars(select(Batch)).all()
    kept = [(summary.cause, summary.health is None) for summary in loop.summaries()]
    assert kept == [("oscillation", True), (None, True), (None, False)]


def test_an_upgrade_finds_the_summaries_that_the_daemon_would_have_kept(loop):
    def kept():
        return [(summary.until, summary.duration, summary.score, summary.health) for summary in loop.summaries()]

    loop.run(SWINGING, count=17)
    loop.retune(0.5)
    loop.run(SOUND, count=10)
    live = kept()
    with loop.database.writing() as session:
        session.execute(delete(Summary))
        summarise_history(session)
    assert kept() == live
