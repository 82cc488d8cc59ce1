"""Rows from timestamps of known truth, with no server and no waiting."""

import math
import random
from collections import defaultdict
from itertools import pairwise

import pytest

from tests.support.collecting import Record, assert_true_to
from vrft_agent.clock import HOST_CLOCK
from vrft_agent.connectors.opcua.clock import SourceClock
from vrft_agent.connectors.opcua.events import Gains, Quality
from vrft_agent.connectors.opcua.grid import EARLY_MISSES
from vrft_agent.connectors.opcua.history import History
from vrft_agent.connectors.opcua.past_rows import past_rows
from vrft_agent.connectors.opcua.source import Proof
from vrft_agent.connectors.opcua.spec import LoopTags, Tag
from vrft_agent.connectors.opcua.stream import LoopStream, Sample

TS = 0.02
PUBLISHING = 0.05
EPOCH = 1.7e9
SCANS = 1500
TRUTH = [(float(k // 100), k + 0.5, k + 0.25) for k in range(SCANS)]


def changes(times, truth=TRUTH, order="ryu", spacing=0.0, stamp=lambda time: EPOCH + time):
    """(time, sample) for each tag that a scan changes, written one after another."""
    last = {}
    for time, values in zip(times, truth, strict=True):
        row = dict(zip("ruy", values, strict=True))
        for position, role in enumerate(order):
            if last.get(role) != row[role]:
                written = time + position * spacing
                yield written, Sample(role, row[role], stamp(written))
        last = row


def collect(timed_samples, *, stalls=(), gains=(), sample_time=TS, reads_agree=True):
    """Deliver the samples as a subscription does. During a stall (start, end) no message arrives."""
    record, proof, messages = Record(), Proof(), defaultdict(list)
    tag = Tag("i=1")
    tags = LoopTags(name="a", sample_time=sample_time, r=tag, u=tag, y=tag, gains=dict.fromkeys(gains, tag))
    stream = LoopStream(tags, record.events.append, HOST_CLOCK)
    stream.latency = 0.3
    for time, sample in sorted(timed_samples, key=lambda pair: pair[0]):
        messages[math.ceil(time / PUBLISHING)].append(sample)
    waiting = []
    for number in range(max(messages) + 1):
        arrival = number * PUBLISHING
        waiting += messages[number]
        if not any(start < arrival < end for start, end in stalls):
            stream.deliver(sorted(waiting, key=lambda sample: sample.role), arrival)
            for role in "uy" if reads_agree else ():
                stream.vouch(role, arrival)
            stream.advance(proof.after(arrival))
            waiting = []
    return record


def assert_whole(record, truth=TRUTH):
    assert record.causes() == []
    assert len(record.rows()) > len(truth) - 40
    assert_true_to(truth, record.stretches())


def on_time(period=TS, phase=0.0):
    return [(k + phase) * period for k in range(SCANS)]


@pytest.mark.parametrize("order", ["ryu", "ruy", "yur", "uyr"])
@pytest.mark.parametrize("phase", [0.0, 0.25, 0.5, 0.99])
def test_jitter_at_any_phase_neither_repeats_nor_skews_a_sample(order, phase):
    noise = random.Random(1)
    times = [time + noise.uniform(0, 0.3 * TS) for time in on_time(phase=phase)]
    assert_whole(collect(changes(times, order=order, spacing=0.05 * TS)))


@pytest.mark.parametrize("factor", [0.92, 0.9999, 1.0001, 1.01, 1.1])
def test_a_scan_that_runs_a_little_fast_or_slow_gives_one_row_a_scan(factor):
    assert_whole(collect(changes(on_time(factor * TS), spacing=0.02 * TS)))


@pytest.mark.parametrize("order", ["ryu", "ruy", "yur"])
def test_scans_that_ran_late_and_caught_up_go_back_to_their_own_ticks(order):
    times = on_time()
    for first, late in ((130, 1), (250, 3), (395, 9), (720, 6)):
        resumed = times[first] + (late + 0.1) * TS
        for k in range(first, SCANS):
            times[k] = max(times[k], resumed + (k - first) * 0.04 * TS)
    assert_whole(collect(changes(times, order=order, spacing=0.005 * TS)))


@pytest.mark.parametrize("rate", [0.8, 1.05, 5])
def test_a_clock_that_runs_at_another_rate_than_the_agents_loses_nothing(rate):
    assert_whole(collect(changes(on_time(TS / rate), stamp=lambda time: EPOCH + time * rate)))


@pytest.mark.parametrize("offset", [-3600, 0, 86400 * 365])
def test_rows_are_evenly_spaced_on_the_agents_clock_whatever_the_plcs_shows(offset):
    reference = collect(changes(on_time())).rows()[0].time
    rows = collect(changes(on_time(), stamp=lambda time: EPOCH + offset + time)).rows()
    assert rows[0].time == pytest.approx(reference, abs=1)
    assert [new.time - old.time for old, new in pairwise(rows)] == pytest.approx([TS] * (len(rows) - 1), abs=1e-6)


@pytest.mark.parametrize("per_tick", [1.25, 2, 4, 7.3])
def test_a_faster_scan_is_sampled_at_the_sample_time_and_not_followed(per_tick):
    times = on_time(TS / per_tick)
    ys = [row.y for row in collect(changes(times)).rows()]
    assert (ys[-1] - ys[20]) / (len(ys) - 21) == pytest.approx(per_tick, rel=0.01)


def test_a_coarse_sensor_that_rests_for_many_ticks_keeps_its_timing_through_a_stall():
    truth = [(1.0, k + 0.5, float(k // 37)) for k in range(SCANS)]
    assert_whole(collect(changes(on_time(), truth), stalls=[(10.0, 12.5), (12.56, 14.0)]), truth)


def test_a_stalled_link_delays_rows_but_does_not_change_them():
    assert_whole(collect(changes(on_time()), stalls=[(5.0, 7.5), (7.56, 10.0)]))


@pytest.mark.parametrize("jump", [-3600, -0.2, 1.0, 3600])
def test_a_clock_jump_splits_the_rows_and_time_never_goes_back(jump):
    record = collect(changes(on_time(), stamp=lambda time: EPOCH + time + jump * (time > 10)))
    assert record.causes() == ["clock_jump"]
    assert len(record.rows()) > SCANS - 60
    assert_true_to(TRUTH, record.stretches())
    assert all(old.time < new.time for old, new in pairwise(record.rows()))


def test_a_tag_that_falls_silent_is_not_held_without_proof():
    samples = [(time, sample) for time, sample in changes(on_time()) if sample.role != "u" or time < 10]
    record = collect(samples, reads_agree=False)
    assert len(record.rows()) > 480
    assert_true_to(TRUTH, record.stretches())


def test_a_server_that_repeats_unchanged_values_proves_them_by_that():
    samples = [(time, Sample(role, 1.0, EPOCH + time)) for time in on_time() for role in "ruy"]
    assert len(collect(samples, reads_agree=False).rows()) > SCANS - 40


@pytest.mark.parametrize("phase", [n / 10 for n in range(10)])
def test_the_first_step_of_a_loop_at_rest_keeps_setpoint_and_output_together(phase):
    truth = [(0.0, 0.0, 0.0)] * 100 + [(1.0, k + 1.0, max(k - 30.0, 0.0)) for k in range(SCANS - 100)]
    record = collect(changes([0.0, *on_time(phase=phase)[1:]], truth, order="ruy", spacing=0.15 * TS))
    (rows,) = record.stretches()
    moving = [row for row in rows if row != truth[0]]
    assert moving == truth[100:][: len(moving)]
    assert len(rows) > SCANS - 40


@pytest.mark.parametrize("sample_time", [TS, 1.0])
@pytest.mark.parametrize("scans", [(333, 650, 651), (5, 30, 31), (20, 45, 60)])
def test_a_scan_that_the_server_skipped_is_missing_and_not_a_repeat(scans, sample_time):
    skipped = {TRUTH[k][2] for k in scans}
    sent = [(time, sample) for time, sample in changes(on_time(sample_time)) if round(time / sample_time) not in scans]
    rows = collect(sent, sample_time=sample_time).rows()
    expected = [math.nan if y in skipped else y for _, _, y in TRUTH[int(rows[0].y) :][: len(rows)]]
    assert [row.y for row in rows] == pytest.approx(expected, nan_ok=True)
    assert [row.quality for row in rows if row.quality] == [Quality.MISSED_SCAN] * 3


def test_signals_that_often_rest_for_a_tick_lose_only_a_few_of_their_first_rows():
    truth = [(1.0, k - k // 3 + 0.5, k - k // 3 + 0.25) for k in range(SCANS)]
    missed = [at for at, row in enumerate(collect(changes(on_time(), truth)).rows()) if row.quality]
    assert len(missed) <= EARLY_MISSES
    assert max(missed) < 20


def now_and_then_late(truth):
    return [(time + (0.8 if int(time) % 5 == 4 else 0) * (1 - time % 1), s) for time, s in changes(on_time(), truth)]


def test_late_values_of_a_loop_that_never_rests_are_waited_for():
    assert_whole(collect(now_and_then_late(TRUTH)))


def test_values_that_come_after_their_row_make_one_gap_and_are_then_waited_for():
    truth = [(r, u // 2, y) for r, u, y in TRUTH]
    record = collect(now_and_then_late(truth))
    assert set(record.causes()) == {"late_data"}
    assert len(record.causes()) <= 2
    assert_true_to(truth, record.stretches()[-1:])
    assert len(record.stretches()[-1]) > 900


def test_a_setpoint_stamped_by_another_clock_is_placed_by_arrival_and_flagged():
    samples = [
        (time, Sample("r", s.value, s.source_time - 3600) if s.role == "r" else s) for time, s in changes(on_time())
    ]
    record = collect(samples)
    moves = [new for old, new in pairwise(record.rows()) if new.r != old.r]
    assert record.causes() == []
    assert len(moves) == 14
    assert all(row.quality == Quality.ARRIVAL_TIME and row.y % 100 < 5 for row in moves)


def stamped_off(role, scans, jitter, sample_time=TS):
    """One tag's clock is that many scans ahead, and every stamp is off by up to `jitter` scans."""
    noise = random.Random(1)
    for time, sample in changes(on_time(sample_time)[:450], TRUTH[:450]):
        off = scans * (sample.role == role) + noise.uniform(-jitter, jitter)
        yield time, sample._replace(source_time=sample.source_time + off * sample_time)


def assert_one_skew(rows):
    """Once the grid has settled, u and the steps of r each keep one distance from y."""
    rows = rows[30:]
    assert len(rows) > 350
    assert all(rows)
    assert len({row.u - row.y for row in rows}) == 1
    assert len({new.y % 100 for old, new in pairwise(rows) if new.r != old.r}) == 1


@pytest.mark.parametrize(("role", "jitter"), [("y", 0), ("y", 0.08), ("u", 0.08)])
@pytest.mark.parametrize("scans", [-3.5, -1.5, -0.55, 0.5, 2.5, 40.3, -1e5])
def test_a_clock_that_is_a_fraction_of_a_scan_off_leaves_one_whole_skew(role, scans, jitter):
    assert_one_skew(collect(stamped_off(role, scans, jitter)).rows())


@pytest.mark.parametrize("role", ["y", "u"])
@pytest.mark.parametrize("scans", [-2.5, 1.5])
def test_so_it_does_in_a_servers_history(role, scans):
    records, tag = defaultdict(dict), Tag("i=1")
    for _, sample in stamped_off(role, scans, 0.08, 1.0):
        records[sample.role][sample.source_time] = sample.value
    tags = LoopTags(name="a", sample_time=1.0, r=tag, u=tag, y=tag)
    assert_one_skew(past_rows(History(records, EPOCH + 5, EPOCH + 440), tags, {}, None))


def test_a_source_timestamp_that_never_moves_gives_way_to_the_servers():
    record = collect((time, Sample(s.role, s.value, EPOCH, s.source_time)) for time, s in changes(on_time()))
    assert_whole(record)
    assert {row.quality for row in record.rows()} == {Quality.SERVER_TIME}


def test_repeats_of_an_unchanged_gain_are_not_changes_and_a_change_precedes_its_first_row():
    gains = [(time, Sample("kp", 1.0 if k < 700 else 2.0, EPOCH + time)) for k, time in enumerate(on_time())]
    record = collect([*changes(on_time()), *gains], gains=["kp"])
    assert record.gains() == [{"kp": 1.0}, {"kp": 2.0}]
    assert record.events[record.events.index(record.of(Gains)[1]) + 1].y == TRUTH[700][2]


def test_a_value_is_dated_by_the_promptest_recent_message_and_not_by_one_of_hours_ago():
    clock = SourceClock(time_of_day=0.0, arrival=0.0)
    for time, arrival in ((36_000.0, 36_002.0), (36_001.0, 36_003.5)):  # the PLC has lost 2 s; the second is held up
        clock.advance(time, arrival)
    assert clock.age(36_001.0, now=36_004.0) == 1.0
