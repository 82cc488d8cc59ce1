"""The watch on simulated loops: it restores the old gains when the loop goes wrong, and only then."""

import json
import pickle
import re
from dataclasses import asdict, replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from benchmarks import plants
from benchmarks.watch import BROKEN, SOUND, History, Trial, head
from vrft_agent.tuning.terms.controller import Pid, feedback
from vrft_agent.tuning.terms.data import LoopData
from vrft_agent.tuning.watch.judge import Watch, watch_time

FAMILIES = ("lag", "inverse", "integrating")


def judge(before, after, verdict, output_limits=None, duration=None):
    """All the data since the change in one look."""
    return Watch(before, verdict, output_limits, duration).judge(after)


@cache
def trial_of(family):
    return Trial(0, family)


@pytest.fixture
def trial():
    return trial_of("lag")


def verdict_on(trial, after, **options):
    return judge(trial.loop.data, after, trial.verdict, (-trial.limit, trial.limit), **options)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", SOUND)
def test_sound_gains_stay(name, family):
    judgement, _ = trial_of(family).follow(SOUND[name](trial_of(family)), looks=5)
    assert judgement.decision != "roll_back", judgement.message


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", [name for name in BROKEN if "margin" in name])
def test_a_loop_gone_wrong_is_rolled_back(name, family):
    judgement, _ = trial_of(family).follow(BROKEN[name](trial_of(family)), looks=5)
    assert judgement.decision == "roll_back", judgement.message


@pytest.mark.parametrize("factor", [1.5, 5, 20])
@pytest.mark.parametrize("limit", [30, np.inf])
def test_a_diverging_loop_is_caught_in_a_quarter_of_the_watch_without_known_limits(trial, factor, limit):
    rows = int(trial.watch / 4)
    noise = plants.disturbance(np.random.default_rng(0), rows)
    gain, limits = factor * trial.gain_margin, (-limit, limit)
    after = plants.run_loop(trial.loop.plant, trial.loop.best, np.zeros(rows), noise, gain=gain, limits=limits)
    assert judge(trial.loop.data, after, trial.verdict).decision == "roll_back"


def test_the_message_gives_the_period_of_the_unstable_pole(trial):
    gain = 1.2 * trial.gain_margin
    judgement, _ = trial.follow(History(trial.run(gain=gain)), looks=30)
    roots = np.roots(plants.poles(replace(trial.loop.plant, num=gain * trial.loop.plant.num), trial.loop.best))
    period = float(re.search(r"growing oscillation .* period of ([\d.]+) s", judgement.message)[1])
    assert period == pytest.approx(2 * np.pi / abs(np.angle(max(roots, key=abs))), rel=0.1)


def test_warns_when_the_old_gains_are_the_stronger_ones(trial):
    after = trial.run(gain=2 * trial.gain_margin)
    for factor, warns in ((2, True), (0.5, False)):
        verdict = replace(trial.verdict, running=replace(trial.loop.best, kp=factor * trial.loop.best.kp))
        assert ("may not stop it" in judge(trial.loop.data, after, verdict).message) == warns


def test_a_swing_from_before_is_named_but_does_not_hide_one_against_the_limits(trial):
    history = SOUND["an oscillation that was there before"](trial)
    assert "from before the change goes on" in trial.follow(history, looks=2)[0].message
    wild = replace(history.before, y=100 * history.before.y)
    assert trial.follow(History(trial.run(gain=2 * trial.gain_margin), wild), looks=2)[0].decision == "roll_back"


def test_an_error_that_runs_away_is_rolled_back(trial):
    judgement = verdict_on(trial, trial.run(gain=-1.0, white=0.002, drift=0.002))
    assert (judgement.decision, "ran away" in judgement.message) == ("roll_back", True)


def test_a_loop_turned_sluggish_is_rolled_back_on_the_second_step(trial):
    hold = int(12 * trial.settling)
    trial = Trial(0, "lag")
    trial.time = np.arange(3 * hold)
    after = trial.run(0.3 * trial.square(hold), gain=0.15, white=0.005, drift=0.005)
    first, second = (verdict_on(trial, head(after, rows), duration=10 * hold) for rows in (hold * 3 // 2, 3 * hold))
    assert (first.decision, second.decision) == ("watch", "roll_back")
    assert "clearly worse" in second.message


def test_confirms_only_after_the_watch_and_says_that_nothing_was_measured(trial):
    after = trial.run()
    early, late = (verdict_on(trial, head(after, int(share * trial.watch))) for share in (0.5, 1.2))
    assert (early.decision, early.progress) == ("watch", pytest.approx(0.5, abs=0.01))
    assert (late.decision, late.progress, late.after) == ("confirm", 1, None)
    assert "not measured" in late.message
    assert verdict_on(trial, head(after, 60), duration=50).decision == "confirm"


def test_a_long_watch_stops_growing_yet_counts_every_row_and_step_and_sees_a_late_swing_at_once(trial):
    turn, look, trial = int(20 * trial.watch), int(trial.watch), Trial(0, "lag")
    trial.time = np.arange(turn + look)
    after = trial.run(trial.square(turn / 6), gain=np.where(trial.time < turn, 1, 1.5 * trial.gain_margin))
    watch = Watch(trial.loop.data, trial.verdict, (-trial.limit, trial.limit), duration=2 * turn)
    sizes = []
    for seen in range(0, turn, look):
        judgement = watch.judge(head(after, min(seen + look, turn), seen))
        sizes.append(len(pickle.dumps(watch)))
    assert judgement == verdict_on(trial, head(after, turn), duration=2 * turn)
    assert judgement.after is not None
    assert max(sizes[10:]) < 1.05 * max(sizes[:10])

    def first_rollback(judge_rows):
        return next(seen for seen in range(turn, len(after), 10) if judge_rows(seen).decision == "roll_back")

    young = first_rollback(lambda seen: verdict_on(trial, head(after, seen + 10, turn - look)))
    assert first_rollback(lambda seen: watch.judge(head(after, seen + 10, seen))) <= young
    assert watch.judge(head(after, 20 * look)).decision == "roll_back"


def test_measured_steps_match_the_true_response(trial):
    r, quiet = trial.square(4 * trial.settling), {"white": 0.005, "drift": 0.002}
    judgement = judge(trial.run(r, pid=trial.loop.running, **quiet), trial.run(r, **quiet), trial.verdict)
    for measured, pid in ((judgement.before, trial.loop.running), (judgement.after, trial.loop.best)):
        y = plants.run_loop(trial.loop.plant, pid, np.ones(2000)).y
        assert measured.iae == pytest.approx(np.abs(1 - y).sum(), rel=0.1)
        assert measured.overshoot == pytest.approx(max(y.max() - 1, 0), abs=0.03)
    assert judgement.decision == "confirm"
    assert re.search(r"measured .*predicted .*before", judgement.message)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data, _: replace(data, auto=np.zeros(len(data))), "not in automatic"),
        (lambda data, _: replace(data, y=np.full(len(data), np.nan)), "no good data"),
        (lambda data, limit: replace(data, u=np.full(len(data), limit)), "at its limit"),
        (lambda data, _: replace(data, y=np.zeros(len(data)), u=np.linspace(0, 1, len(data))), "frozen"),
    ],
)
def test_data_that_say_nothing_about_the_gains_never_confirm(trial, spoil, cause):
    judgement = verdict_on(trial, spoil(trial.run(), trial.limit))
    assert judgement.decision == "watch"
    assert cause in judgement.message


def decisions(trial, after, **options):
    watch = Watch(trial.loop.data, trial.verdict, (-trial.limit, trial.limit), **options)
    return {watch.judge(head(after, seen + 90, seen)).decision for seen in range(0, len(after), 90)}


@pytest.mark.parametrize("spell", ["at an unknown limit", "in manual", "without data"])
def test_a_frozen_measurement_is_still_known_for_one_after_a_long_spell(trial, spell):
    watches = np.arange(int(9 * trial.watch)) / trial.watch
    away = (watches > 1.2) & (watches < 8)
    after = LoopData(r=np.ones(len(watches)), y=np.zeros(len(watches)), u=watches / 9)
    changes = {
        "at an unknown limit": {"u": np.minimum(watches, 1)},
        "in manual": {"auto": ~away},
        "without data": {"y": np.where(away, np.nan, 0)},
    }
    assert decisions(trial, replace(after, **changes[spell])) == {"watch"}


@pytest.mark.parametrize("alive", [0, 20])
def test_the_time_for_which_a_measurement_was_frozen_does_not_count(trial, alive):
    rows = np.arange(int(3 * trial.watch))
    moves = (rows < alive) | (rows >= len(rows) - 20)
    after = LoopData(r=np.zeros(len(rows)), y=0.01 * moves * (-1.0) ** rows, u=rows / len(rows))
    assert decisions(trial, after) == {"watch"}
    assert verdict_on(trial, after).progress == pytest.approx((alive + 20) / trial.watch, abs=1e-3)
    assert "frozen" in verdict_on(trial, head(after, len(rows) - 20)).message


def test_an_analyser_that_holds_each_reading_is_not_frozen_but_must_report_to_confirm(trial):
    def analysed(rows, cycle):
        rows = np.arange(rows)
        return LoopData(r=np.zeros(len(rows)), y=1e-3 * np.sin(rows // cycle), u=1e-5 * rows)

    def judged(after):
        return Watch(analysed(1500, 150), trial.verdict, duration=600).judge(after)

    assert "frozen" not in judged(analysed(140, 150)).message
    assert judged(analysed(760, 150)).decision == "confirm"
    assert judged(analysed(1400, 10_000)).decision == "watch"
    assert "frozen" in judged(analysed(1600, 10_000)).message


def test_steps_too_small_for_a_sensor_that_has_long_rested_are_not_held_against_the_gains(trial):
    rows = np.arange(int(8 * trial.watch))
    r = 0.03 * (rows > 5 * trial.watch) * (rows // (4 * trial.settling) % 2)
    after = LoopData(r=r, y=0.3 * (rows < 200) * (rows // 20 % 2), u=np.zeros(len(rows)))
    assert decisions(trial, after, duration=2 * len(rows)) == {"watch"}


def test_units_sign_and_time_scale_change_nothing(trial):
    def rescaled(data):
        return LoopData(r=2e4 * data.r + 1e6, y=2e4 * data.y + 1e6, u=-data.u)

    def slowed(pid):
        return Pid(-pid.kp / 2e4, 60 * pid.ti)

    plain = replace(trial.verdict, prediction=None)
    transfer = replace(plain.plant.transfer, num=[-2e4 * b for b in plain.plant.transfer.num])
    plant = replace(plain.plant, transfer=transfer, sample_time=60.0)
    verdict = replace(
        plain, sample_time=60.0, controller=slowed(plain.controller), running=slowed(plain.running), plant=plant
    )
    assert watch_time(verdict) == pytest.approx(60 * watch_time(plain))
    for gain, decision in ((1.0, "confirm"), (1.2 * trial.gain_margin, "roll_back")):
        assert judge(rescaled(trial.loop.data), rescaled(trial.run(gain=gain)), verdict).decision == decision


@pytest.mark.parametrize("bare", ["no model", "polynomials"])
def test_works_on_a_verdict_with_less_in_it(trial, bare):
    verdict = replace(trial.verdict, prediction=None, running=None)
    changes = {"plant": None} if bare == "no model" else {"controller": feedback(verdict.controller, 1.0)}
    for gain, decision in ((1.0, "confirm"), (1.5 * trial.gain_margin, "roll_back")):
        judgement = judge(trial.loop.data, trial.run(gain=gain), replace(verdict, **changes), duration=200)
        assert judgement.decision == decision


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.lists(st.sampled_from([0, 1, 3, 300]).flatmap(lambda rows: arrays(float, (3, rows))), min_size=2, max_size=2))
def test_any_data_get_a_judgement(pair):
    before, after = (LoopData(r=r, u=u, y=y) for r, u, y in pair)
    json.dumps(asdict(judge(before, after, trial_of("lag").verdict, (0, 100))), allow_nan=False)
