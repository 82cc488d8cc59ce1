"""How large and how long a round may be, where it can upset other loops or signals."""

import math

from vrft_agent.tuning.terms.experiment import Caution, Strain

# A first round makes this share of the step that a lone loop would get. A later one may have this many times the step,
# and the length, of the last that ran to its end.
_GENTLE, _STEP_GROWTH, _TIME_GROWTH = 0.5, 2.0, 3.0
# A round is sized to use this share of any guard's room. The rest is for loads, and for a plant that is not linear.
_AIM = 0.6
# After a round that used all the room, this share of its step: it was cut short, so it would have gone further.
_AFTER_BREACH = 0.4


def cautious_step(caution: Caution, step: float, hold: float, tested: bool) -> float:
    """For a round whose longest `hold` is so many seconds. `tested` says that the data hold an earlier round."""
    done = [each.step for each in caution.earlier if each.complete]
    grown = _STEP_GROWTH * max(done) if done else step if tested and not caution.earlier else _GENTLE * step
    return min(step, grown, *(_bearable_step(each, hold) for each in caution.earlier))


def _bearable_step(earlier: Strain, hold: float) -> float:
    """A guard that integrates goes as much further as the holds are longer."""
    peak = max((use.peak for use in earlier.uses.values()), default=0.0)
    if not peak:
        return math.inf
    share = min(_AIM / peak, _AFTER_BREACH) if peak >= 1 else _AIM / peak
    return earlier.step * share * min(earlier.hold / hold, 1.0)


def cautious_time(caution: Caution) -> float:
    """In seconds. What a round has not had the time to show, a far longer one might."""
    return _TIME_GROWTH * max((each.duration for each in caution.earlier if each.complete), default=math.inf)


def step_against_drift(caution: Caution, duration: float) -> float:
    """Where the moves added up, and did not cancel, the step shrinks as the round grows.

    Up and down fail to cancel where the plant is curved, so the drift may grow with the square of the step.
    """
    steps = [math.inf]
    for earlier in caution.earlier:
        if drift := max((use.drift for use in earlier.uses.values()), default=0.0):
            allowed = _AIM / drift * earlier.duration / duration
            steps.append(earlier.step * min(allowed, math.sqrt(allowed)))
    return min(steps)
