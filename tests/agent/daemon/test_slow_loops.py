"""A loop with a lag of half an hour, collected every second in batches of the default length."""

import zlib
from dataclasses import replace

import numpy as np
from scipy import signal

from benchmarks import plants
from tests.support.node_plc import PlcLoop
from tests.support.site import answering, float32
from tests.support.stepped.site import NoDesigns
from vrft_agent import Pid
from vrft_agent.agent.daemon import pooling
from vrft_agent.agent.daemon.designer import Designer, prepare_job
from vrft_agent.agent.daemon.metrics import Meters
from vrft_agent.agent.daemon.tasks import design_pool, run_health
from vrft_agent.agent.loops.samples import load_batches
from vrft_agent.agent.loops.trends import stored_health
from vrft_agent.agent.views.site import overview
from vrft_agent.connectors.opcua.events import Gains
from vrft_agent.storage.models import Batch, Chunk, Proposal, Tuning
from vrft_agent.storage.queries import newest
from vrft_agent.tuning.health.figures import Health
from vrft_agent.tuning.health.trend import trend_of
from vrft_agent.tuning.terms.controller import feedback

BATCH, HOUR = 3000, 3600
OVEN = PlcLoop(sample_time=1.0, lag=1800.0, dead_time=300.0, kp=0.4, ti=1800.0, noise=0.1, hold=0)
ROW = np.dtype([*((name, "<f8") for name in ("r", "u", "y", "auto")), ("quality", "u1")])


def true_plant(loop, tick=1.0):
    return plants.sample([loop.gain], [loop.lag / tick, 1], delay=round(loop.dead_time / tick))


def run(loop, batches, moves=(), load=0.0):
    """Rows of the loop, whose setpoint steps up and down at `moves`. Its measurement has noise and a slow drift."""
    rng, rows = np.random.default_rng(1), np.zeros(batches * BATCH, ROW)
    for number, row in enumerate(moves):
        rows["r"][row:] += 4 * (-1) ** number
    memory = np.exp(-1 / loop.lag)
    drift = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(len(rows)))
    upset = loop.noise * (rng.standard_normal(len(rows)) + drift) + load
    plant, pid = true_plant(loop), Pid(loop.kp, loop.ti)
    law = feedback(pid, 1.0)
    error = signal.lfilter(np.convolve(plant.den, law.den), plants.poles(plant, pid), rows["r"] - upset)
    rows["r"] += loop.setpoints[0]
    rows["u"] = loop.setpoints[0] / loop.gain + signal.lfilter(law.num, law.den, error)
    rows["y"], rows["auto"] = rows["r"] - error, 1
    return rows


class Past:
    """Stores rows as the batches that a daemon would have closed by now."""

    def __init__(self, site, loop, rows, **keys):
        self.site, self.loop, self.rows, self.count = site, loop, rows, 0
        self.start = site.clock.now() - len(rows)
        site.add(loop, batch_samples=None, watch_time=None, history=0, **keys)
        gains = Gains(loop.name, self.start, float32({"kp": loop.kp, "ti": loop.ti}))
        site.restart() if "controller" in keys else site.record(gains, now=self.start)

    def store(self, count, measured=True):
        """The next so many batches. Those that are `measured` are off the queue, with only their trend for health."""
        with self.site.writing() as session:
            tuning, previous = newest(session, Tuning, self.loop.name), newest(session, Batch, self.loop.name)
            for first in range(self.count * BATCH, (self.count + count) * BATCH, BATCH):
                times = {"started_at": self.start + first, "closed_at": self.site.clock.now(), "close_reason": "full"}
                batch = Batch(loop=self.loop.name, tuning=tuning, sample_time=1.0, samples=BATCH, **times)
                batch.follows_id = previous and previous.id
                session.add(previous := batch)
                session.flush()
                session.add(Chunk(batch_id=batch.id, data=zlib.compress(self.rows[first : first + BATCH], 0)))
                if measured:
                    trend = trend_of(load_batches(session, [batch]), batch.started_at, 1.0)
                    batch.health = stored_health(Health(duration=BATCH, good_data=1.0), trend)
                    batch.designed, batch.excited = True, np.ptp(self.rows["r"][max(first - 1, 0) : first + BATCH]) > 0
        self.count += count
        return self

    def pool(self):
        with self.site.writing() as session:
            return prepare_job(session, self.site.config, newest(session, Batch, self.loop.name)).pool

    def close(self, count, worker=None):
        """Queue the next so many batches for the daemon's designer. Returns those of them that got a verdict."""
        self.store(count, measured=False)
        with self.site.database() as database:
            Designer(database, self.site.clock, self.site.config, Meters({})).drain(worker or Quick())
        return [batch["id"] for batch in self.site.json("batches")[-count:] if batch["verdict"]]


class Quick(NoDesigns):
    """Answers every design with `answer`, and every question of health with `health`."""

    def __init__(self, answer=("keep", "already_good"), health=None, **fields):
        self.answer, self.health = answering(*answer, **fields), Health(duration=BATCH, good_data=1.0, **health or {})

    def call(self, _, function, *arguments):
        return self.answer(*arguments[:2]) if function is design_pool else self.health


class RealHealth(NoDesigns):
    def call(self, timeout, function, *arguments):
        return function(*arguments) if function is run_health else super().call(timeout, function, *arguments)


def test_the_daemon_proposes_good_gains_and_watches_them_for_hours(stepped):
    Past(stepped.with_designs(), OVEN, run(OVEN, 64, range(10_000, 180_000, 6 * HOUR)), write_back=True).store(64)
    with stepped.daemon():
        stepped.wait(BATCH + 200, stride=50)
        proposal = stepped.proposal(1)
        stepped.ok("approve", 1, "--yes")
        stepped.wait_for_state(1, "applied")
        stepped.wait(130, stride=2)  # longer strides would give no proof of life
    with stepped.writing() as session:
        watch = session.get(Proposal, 1).judgement

    tick, gains = 30.0, proposal["controller"]
    plant, proposed = true_plant(OVEN, tick), Pid(gains["kp"], gains["ti"] / tick)
    best = plants.best_pi(plant, Pid(OVEN.kp, OVEN.ti / tick), 4)
    assert plants.peak_sensitivity(plant, proposed) < 1.76
    assert plants.cost(plant, proposed) < 1.15 * plants.cost(plant, best)
    crossover_period = 2 * np.pi * OVEN.lag / (gains["kp"] * OVEN.gain)  # an hour
    assert watch["decision"] == "watch" and 0 < watch["progress"] < 130 / (6 * crossover_period)


def test_a_move_is_pooled_with_the_hours_that_the_loop_takes_to_answer_it(stepped):
    past = Past(stepped, OVEN, run(OVEN, 40, [4 * BATCH + 100]))
    assert past.store(4).pool() == [4]
    assert past.store(36).pool() == [*range(4, 11), *range(19, 41)]


def test_a_loop_that_is_slower_than_its_gains_say_is_judged_by_its_answers(stepped):
    sluggish = replace(OVEN, lag=20.0, dead_time=5.0, kp=0.01, ti=100.0, noise=0.02)  # its time constant is 85 minutes
    pool = Past(stepped, sluggish, run(sluggish, 70, [4 * BATCH + 100])).store(70).pool()
    assert set(range(4, 11)) <= set(pool) and 25 not in pool


def test_a_fast_loop_keeps_its_small_pool(stepped):
    fast = replace(OVEN, lag=20.0, dead_time=5.0, ti=20.0)
    assert len(Past(stepped, fast, run(fast, 30, range(100, 30 * BATCH, 11_000))).store(30).pool()) == 5


def test_the_pool_is_bounded_however_slow_the_loop(stepped):
    slowest = replace(OVEN, lag=20.0, dead_time=0.0, ti=20_000.0)
    pool = Past(stepped, slowest, run(slowest, 150, range(100, 150 * BATCH, 40_000))).store(150).pool()
    assert 0.95 < len(pool) * BATCH / pooling.MAX_POOL_ROWS <= 1 and pool[-1] == 150


def designed(site, worker=None, **keys):
    """After its first verdict, on batch 61. The next move is in batch 65."""
    past = Past(site, OVEN, run(OVEN, 100, [*range(10_000, 160_000, 6 * HOUR), 64 * BATCH + 100]), **keys)
    assert past.store(60).close(1, worker) == [61]
    return past


def test_it_is_designed_again_when_a_move_has_been_answered_and_otherwise_daily(stepped):
    past = designed(stepped)
    assert past.store(7).close(2) == [70]
    assert past.store(27).close(2) == [99]
    assert all(batch["health"] and "trend" not in batch["health"] for batch in past.site.json("batches"))


def test_it_is_designed_again_on_a_new_fault_an_edit_or_other_gains(stepped):
    past = designed(stepped)
    sticking = Quick(health={"stiction": True})
    assert past.close(2, sticking) == [63]
    past.site.edit(OVEN.name, limits={"max_sensitivity": 1.4})
    assert past.close(1, sticking) == [64]
    stepped.see(kp=0.5, ti=OVEN.ti)
    assert past.close(1, sticking) == [65]


def test_gains_that_no_tag_vouches_for_are_checked_in_every_batch_while_a_proposal_is_open(stepped):
    proposing = Quick(("propose", "improves_performance"), controller=Pid(1.5, OVEN.ti))
    past = designed(stepped, proposing, without=("kp", "ti"), controller={"kp": OVEN.kp, "ti": OVEN.ti})
    assert past.close(2) == [62]  # its verdict of `keep` withdraws the proposal


def test_a_refusal_under_young_gains_stands_only_until_their_rows_have_doubled(stepped):
    past = Past(stepped, OVEN, run(OVEN, 16, [100])).store(6)
    assert past.close(10, Quick(("refuse", "controller_mismatch"))) == [7, 14]


def test_a_swing_that_is_longer_than_a_batch_is_found_and_shown_to_the_design(stepped):
    rows = np.arange(45 * BATCH)
    load = 2 * np.sin(2 * np.pi * rows / (2 * HOUR)) * (rows > 20 * BATCH)
    past = Past(stepped, OVEN, run(OVEN, 45, [100], load)).store(38)
    past.close(2, RealHealth())
    assert stepped.status()["health"] == "oscillates every 120 min"
    assert past.store(1, measured=False).pool() == list(range(22, 42))  # and not the move from before it began


def test_a_move_that_was_made_during_a_swing_stays_in_the_pool(stepped):
    load = 2 * np.sin(2 * np.pi * np.arange(33 * BATCH) / HOUR)
    past = Past(stepped, OVEN, run(OVEN, 33, [10 * BATCH + 100], load))
    past.store(8).close(1, RealHealth())
    past.store(21).close(2, RealHealth())
    assert "oscillates" in stepped.status()["health"] and 11 in past.store(1, measured=False).pool()


def test_loops_that_share_a_slow_swing_are_seen_to_keep_step(stepped):
    wave = np.sin(2 * np.pi * np.arange(25 * BATCH) / (2 * HOUR))
    for name, load in (("A", 2 * wave), ("B", -3 * wave)):
        loop = replace(OVEN, name=name)
        Past(stepped, loop, run(loop, 25, load=load)).store(23).close(2, RealHealth())
    with stepped.writing() as session:
        (group,) = overview(session, stepped.clock.now(), stepped.config, "", None, 0.0).groups
    assert group.in_step == {"A": True, "B": True}
