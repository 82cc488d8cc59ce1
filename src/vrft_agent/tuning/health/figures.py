"""The health of one batch, or of several. Plain Python, so that ranking loops does not load numpy."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from vrft_agent.tuning.terms.valve import Valve
from vrft_agent.tuning.terms.verdict import Retune, Verdict
from vrft_agent.tuning.terms.wording import duration_text

# What each finding takes off the score when it lasts the whole batch. A loop that does not control ranks below one that
# controls badly. The Harris index counts least, because a sound PI is often far from minimum variance.
NO_DATA = 1.0
FROZEN = 0.95
SATURATED = 0.9
MANUAL = 0.8
STICTION = 0.7
OSCILLATION = 0.6
BEYOND_DEVIATION = 0.6
AGGRESSIVE = 0.4
VARIANCE = 0.2
NOTABLE = 0.15  # A smaller loss is not worth an operator's attention.
MIN_SHARE = 0.2  # Of the time. A fault that lasts less is an upset, not the state of the loop.

# Refusals that speak against earlier data too. The others only say that the new data add nothing.
CONTRADICTIONS = ("plant_changed", "controller_mismatch", "sticking_valve", "unstable")

Cause = Literal["tuning", "valve", "oscillation", "in manual", "saturated", "no data"]


class _Finding(NamedTuple):
    loss: float
    words: str
    cause: Cause


@dataclass(frozen=True)
class Oscillation:
    """A regular swing of the control error: `period` in seconds, `amplitude` in units of y.

    `share` is the fraction of the time in automatic for which it lasted.
    """

    period: float
    amplitude: float
    share: float


@dataclass(frozen=True, kw_only=True)
class Health:
    """Every number is finite, and None means that the batch cannot tell.

    `duration` is in seconds and `good_data` is the fraction of it with a good u and y. `time_in_auto` is a fraction of
    the time in which the mode is known. The rest covers the good samples in automatic: `time_saturated` is the fraction
    with u at a limit, `iae` the integral of |r - y| in units of y times seconds, and `valve_travel` the distance that u
    moved. `frozen` means that u moved and y never did. `harris_index` is the least mean square error that a controller
    could reach behind `harris_dead_time` seconds, over the actual one: 1 is perfect. `valve` is the band that the
    valve ignores, if one shows. `stiction` is False if that band is harmless, or if the loop swings and none shows.
    A level that need not be held tightly has `time_beyond_deviation`, the fraction for which its error was larger than
    allowed, and is judged by that and not by its Harris index. `retune` comes from a design.
    """

    duration: float
    good_data: float
    time_in_auto: float | None = None
    time_saturated: float | None = None
    iae: float | None = None
    valve_travel: float | None = None
    frozen: bool = False
    oscillation: Oscillation | None = None
    harris_index: float | None = None
    harris_dead_time: float | None = None
    stiction: bool | None = None
    valve: Valve | None = None
    retune: Retune | None = None
    time_beyond_deviation: float | None = None

    def given(self, verdict: Verdict) -> "Health":
        """With what a verdict on the same loop says of its tuning."""
        if verdict.reasons[0].code == "requested":
            return self
        if verdict.retune:
            return replace(self, retune=verdict.retune)
        improvement = verdict.prediction.improvement if verdict.prediction else None
        gain = improvement.value if improvement else None
        return replace(self, retune=retune_from(verdict.verdict, verdict.reasons[0].code, gain))

    def after_retuning(self) -> "Health":
        """What still stands once the gains have changed: all but the findings that were laid to the old ones."""
        swing = None if self.retune and self.retune.lively and not self.stiction else self.oscillation
        return replace(self, retune=None, harris_index=None, harris_dead_time=None, oscillation=swing)

    @property
    def score(self) -> float:
        """From 0 (worst) to 1 (nothing wrong), free of units."""
        return math.prod(1 - finding.loss for finding in self._findings())

    @property
    def phrase(self) -> str:
        """The worst finding, in a few plain words."""
        worst = max(self._findings())
        if worst.loss >= NOTABLE:
            return worst.words
        return "no control to judge" if self.iae is None else "no fault seen"

    @property
    def cause(self) -> Cause | None:
        """What is behind the worst finding, if that is worth a person's attention."""
        worst = max(self._findings())
        return worst.cause if worst.loss >= NOTABLE else None

    @property
    def time_in_control(self) -> float:
        """Seconds with good data in automatic."""
        return self.duration * self.good_data * (self.time_in_auto or 0.0)

    def _findings(self) -> list[_Finding]:
        missing = 1 - self.good_data
        found = [_Finding(NO_DATA * missing, f"no good data {missing:.0%} of the time", "no data")]
        if self.frozen:
            found.append(_Finding(FROZEN, "the measurement is frozen", "no data"))
        if self.time_in_auto is not None:
            manual = 1 - self.time_in_auto
            found.append(_Finding(MANUAL * manual, f"in manual {manual:.0%} of the time", "in manual"))
        if (limited := self.time_saturated) is not None:
            found.append(_Finding(SATURATED * limited, f"saturated {limited:.0%} of the time", "saturated"))
        swing, retune = self.oscillation, self.retune
        swinging = f"oscillates every {duration_text(swing.period)}" if swing else ""
        if self.stiction:
            words = f"{swinging}, like a sticking valve" if swing else "signs of a sticking valve"
            found.append(_Finding(STICTION, words, "valve"))
        elif swing:
            cause: Cause = "tuning" if retune and retune.lively else "oscillation"
            found.append(_Finding(OSCILLATION * math.sqrt(swing.share), swinging, cause))
        if retune and retune.lively:
            found.append(_Finding(max(AGGRESSIVE, retune.gain), "tuned too close to instability", "tuning"))
        elif retune:
            effect = "smooth the output" if retune.smooths else "cut the error"
            known = f"a retune would {effect} by {retune.gain:.0%}{where_gains_help(limited)}"
            found.append(_Finding(retune.gain, known if retune.predicted else "better gains seem to exist", "tuning"))
        if (beyond := self.time_beyond_deviation) is not None:
            # The square root, since a tank need not overflow for long to matter.
            words = f"beyond max_deviation {beyond:.0%} of the time"
            found.append(_Finding(BEYOND_DEVIATION * math.sqrt(beyond), words, "tuning"))
        elif self.harris_index is not None:
            found.append(_Finding(VARIANCE * (1 - self.harris_index), "slow to remove errors", "tuning"))
        return found


def where_gains_help(time_saturated: float | None) -> str:
    """The words to put after a predicted improvement, which a loop does not get while it is saturated."""
    return " off the output limits" if (time_saturated or 0.0) >= MIN_SHARE else ""


def retune_from(outcome: str, code: str, improvement: float | None, smooths: bool = False) -> Retune | None:
    """What a verdict with this first reason and predicted improvement says of the tuning. None if it cannot tell."""
    aggressive = code in ("improves_robustness", "too_lively")
    if outcome == "propose" and improvement is not None and code != "meets_limits":
        return Retune(max(improvement, 0.0), predicted=True, lively=aggressive, smooths=smooths)
    if outcome == "propose" or aggressive or code == "not_enough_evidence":
        return Retune(NOTABLE, lively=aggressive)
    return Retune(0.0) if outcome == "keep" or code in CONTRADICTIONS else None
