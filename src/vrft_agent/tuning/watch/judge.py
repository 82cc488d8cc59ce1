"""Decides whether new gains stay."""

import math
from functools import partial

import numpy as np

from vrft_agent.tuning.health.tracking import Tracking, track
from vrft_agent.tuning.terms.controller import Pid
from vrft_agent.tuning.terms.data import CascadeData, Flags, LoopData, opened_rows
from vrft_agent.tuning.terms.verdict import Performance, Verdict
from vrft_agent.tuning.terms.wording import duration_text, number_text
from vrft_agent.tuning.watch.expectation import Expectation, expect
from vrft_agent.tuning.watch.judgement import Judgement, StepFigures
from vrft_agent.tuning.watch.level import Room
from vrft_agent.tuning.watch.runaway import runs_away
from vrft_agent.tuning.watch.sensor import Sensor
from vrft_agent.tuning.watch.steps import Steps, find_steps
from vrft_agent.tuning.watch.swing import Swing, baseline, find_swing, rows_needed

WATCH_PERIODS = 8.0  # Crossover periods: twice what it takes to see a sustained swing at that period.
WATCH_SETTLING_TIMES = 5.0
MIN_WATCH = 200.0  # Samples, so that noise has the time to stir a fast loop.
ROWS_PER_PERIOD = 8.0  # In a crossover period, since an unstable loop swings up to four times as fast.
LOOKS_PER_PERIOD = 12.0  # In a crossover period. The fastest runaway takes half of one to show.
LONGEST_LOOK_INTERVAL = 10.0  # Seconds, so that a person who follows a slow loop's watch sees it move.
MAX_EXTENSION = 2.0  # Times the watch, for which a doubt may hold the confirmation back.
# A step is clearly worse than the worst that the old gains showed, or either set was predicted to show, when
WORSE_IAE = 1.5  # its IAE is this many times as large
WORSE_OVERSHOOT = 0.35  # or it overshoots by this much more of the step.


def watch_time(verdict: Verdict) -> float:
    """The seconds of good data in automatic, off the output limits, that confirm a proposal."""
    expectation = expect(verdict)
    samples = max(WATCH_PERIODS * expectation.period, WATCH_SETTLING_TIMES * expectation.settling, MIN_WATCH)
    return samples * verdict.sample_time


def look_interval(verdict: Verdict) -> float:
    """The seconds that may pass between two judgements."""
    return min(expect(verdict).period * verdict.sample_time / LOOKS_PER_PERIOD, LONGEST_LOOK_INTERVAL)


def can_judge_at(verdict: Verdict, sample_time: float) -> bool:
    """Whether rows this far apart, and not those that the design had, would show the new gains at their worst."""
    if sample_time == verdict.sample_time:
        return True
    period = expect(verdict).period * verdict.sample_time
    return isinstance(verdict.controller, Pid) and period >= ROWS_PER_PERIOD * sample_time


class Watch:
    """Judges the rows since the change as they come, against those that led up to it, which may be none.

    `duration`, in seconds, replaces `watch_time`. Of older rows only the count, the steps and what they showed of the
    sensor are kept, so a look costs the same however long the watch has lasted.

    A `led` loop's setpoint is another's output. `old_swing` says that an oscillation from before the change goes on,
    and `unstable` that a new one, or a runaway, has come.
    """

    _only_a_partner = False

    def __init__(
        self,
        before: LoopData,
        verdict: Verdict,
        output_limits: tuple[float, float] | None = None,
        duration: float | None = None,
        *,
        led: bool = False,
        expectation: Expectation | None = None,
    ) -> None:
        self._verdict, self._limits, self._duration = verdict, output_limits, duration or watch_time(verdict)
        self._expectation = expectation = expectation or expect(verdict)
        self._led = led
        old = track(before, output_limits)
        self._baseline = baseline(self._for_swings(old), expectation)
        self._was = find_steps(old, expectation, verdict.sample_time).typical()
        self._memory = math.ceil(max(rows_needed(expectation), 2 * expectation.horizon, MAX_EXTENSION * MIN_WATCH))
        self._recent = np.empty((5, 0))  # r, u, y, auto, and whether the cascade was open
        self._seen = self._good = 0
        self._steps = Steps([], unfinished=False)
        self._sensor = Sensor(before.y[old.active])
        self._room = Room(verdict.max_deviation) if verdict.max_deviation else None
        if self._room and self._only_a_partner:
            self._room = None if self._room.exceeded_in(old) else self._room
        self.old_swing = self.unstable = False
        self._last: Judgement | None = None

    def judge(self, rows: LoopData) -> Judgement:
        """Take the rows that have come since the last call. Once it has asked for the old gains, it keeps asking."""
        if self._last and self._last.decision == "roll_back":
            return self._last
        r = np.full(len(rows), np.nan) if rows.r is None else rows.r
        auto = np.ones(len(rows)) if rows.auto is None else rows.auto
        kept = self._recent[:, -self._memory :]
        r, u, y, auto, opened = self._recent = np.hstack([kept, [r, rows.u, rows.y, auto, opened_rows(rows)]])
        data = CascadeData(r=r, u=u, y=y, auto=auto, opened=opened)
        recent = track(data, self._limits, start=self._seen - kept.shape[1])
        self._good += int(recent.good[kept.shape[1] :].sum())
        new = recent.active & (np.arange(len(y)) >= kept.shape[1])
        self._sensor.take(u[new], y[new], _counts(recent)[new])
        recent = self._sensor.complete(recent, y)
        swing = find_swing(self._baseline, self._for_swings(recent), self._seen, self._expectation)
        self._steps = find_steps(recent, self._expectation, self._verdict.sample_time, self._steps, self._seen)
        if self._room:
            self._room.take(recent)
        self.old_swing |= swing is not None and swing.kind == "old"
        self._seen += len(rows)
        self._last = self._decide(recent, swing)
        return self._last

    def counts(self, rows: LoopData) -> Flags:
        """Which of these rows count toward the watch."""
        return _counts(track(rows, self._limits))

    def count_uncontrolled(self, rows: LoopData) -> int:
        """How many of these rows count although no controller acts in them, so that it matters not whether one runs."""
        return 0

    def progress(self, rows: int) -> float:
        """The share of the watch that so many such rows make."""
        return rows * self._verdict.sample_time / self._duration

    def _for_swings(self, tracking: Tracking) -> Tracking:
        return tracking.whatever_the_setpoint() if self._led else tracking

    def _harm(self, recent: Tracking, swing: Swing | None) -> str | None:
        if swing and swing.kind in ("growing", "sustained"):
            self.unstable = True
            return _swing_message(swing, self._expectation, self._verdict.sample_time)
        if runs_away(recent, self._expectation):
            self.unstable = True
            return "The error ran away, growing faster and faster."
        if self._room:
            # Only tighter gains would help, so it counts against the new ones only if the old ones were tighter.
            expectation = self._expectation
            looser = np.interp(expectation.period, expectation.periods, expectation.relative_gain) < 1
            return self._room.sentence if self._room.exceeded and (looser or self._only_a_partner) else None
        if all(self._worse()) and self._steps.last_two_agree():
            figures = _figures(self._verdict, self._was, self._steps.clean[-1].figures)
            return f"Two setpoint steps were clearly worse. {figures}"
        return None

    def _pause(self, tracking: Tracking) -> str | None:
        """Why the newest row says nothing about the gains, if it does not."""
        if not tracking.good[-1:].any():
            return "no good data"
        if self._recent[-1, -1]:
            return "its inner loop is not in automatic, or is at its output limit"
        if self._sensor.frozen:
            return "the measurement is frozen"
        if not tracking.active[-1]:
            return "the loop is not in automatic"
        return "the output is at its limit" if tracking.saturated[-1] else None

    def _worse(self) -> list[bool]:
        """Of the last two steps. An averaging level is not there to follow its setpoint."""
        if self._room:
            return []
        return [_clearly_worse(step.figures, self._verdict, self._was) for step in self._steps.clean[-2:]]

    def _decide(self, recent: Tracking, swing: Swing | None) -> Judgement:
        verdict, steps, worse = self._verdict, self._steps, self._worse()
        watched, progress = self._sensor.counted * verdict.sample_time, self.progress(self._sensor.counted)
        was, now, kind = self._was, steps.typical(), swing.kind if swing else None
        say = partial(Judgement, progress=min(progress, 1.0), before=was, after=now)
        if harm := self._harm(recent, swing):
            return say(decision="roll_back", message=harm)
        if pause := self._pause(recent):
            return say(decision="watch", message=f"The watch is paused: {pause}.")
        if progress < 1:
            return say(decision="watch", message=f"Nothing wrong in the first {duration_text(watched)}.")
        if progress < MAX_EXTENSION and (kind == "starting" or (steps.unfinished and now is None) or any(worse[-1:])):
            return say(decision="watch", message="Watching for longer, to see how the last move ends.")
        message = f"No new oscillation in {duration_text(watched)}. "
        message += self._room.sentence if self._room else _figures(verdict, was, now)
        if self.old_swing:
            message += " An oscillation from before the change goes on: look for its cause."
        if any(worse[-1:]):
            message += " The last step was clearly worse, which a load could explain: look at the trend."
        return say(decision="confirm", message=message)


def _counts(tracking: Tracking) -> Flags:
    return tracking.active & ~tracking.saturated


def _predicted(performance: Performance | None) -> StepFigures | None:
    if performance is None or performance.setpoint_iae is None:
        return None
    return StepFigures(performance.setpoint_iae.value, performance.overshoot.value if performance.overshoot else 0.0)


def _clearly_worse(step: StepFigures, verdict: Verdict, was: StepFigures | None) -> bool:
    performances = (verdict.prediction.old, verdict.prediction.new) if verdict.prediction else ()
    known = [figures for figures in (was, *map(_predicted, performances)) if figures]
    return bool(known) and (
        step.iae > WORSE_IAE * max(figures.iae for figures in known)
        or step.overshoot > WORSE_OVERSHOOT + max(figures.overshoot for figures in known)
    )


def _swing_message(swing: Swing, expectation: Expectation, sample_time: float) -> str:
    message = (
        f"A {swing.kind} oscillation appeared, with a period of {duration_text(swing.period * sample_time)} "
        f"and an amplitude of {number_text(swing.amplitude, 2)}."
    )
    if np.interp(swing.period, expectation.periods, expectation.relative_gain).round(6) < 1:
        message += " The old gains are stronger at that period and may not stop it: look at the loop now."
    return message


def _figures(verdict: Verdict, was: StepFigures | None, now: StepFigures | None) -> str:
    if now is None:
        return "No clean setpoint step came, so the improvement was not measured."
    beside = {"predicted": _predicted(verdict.prediction.new) if verdict.prediction else None, "before": was}
    others = "; ".join(f"{name} {_step_text(figures)}" for name, figures in beside.items() if figures)
    return f"Setpoint IAE and overshoot measured {_step_text(now)}" + (f" ({others})." if others else ".")


def _step_text(figures: StepFigures) -> str:
    return f"{number_text(figures.iae)} s and {figures.overshoot:.0%}"
