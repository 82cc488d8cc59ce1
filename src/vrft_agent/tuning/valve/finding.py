"""Whether a valve with stiction or backlash explains u and y clearly better than the best linear plant does.

Each valve, ahead of a linear plant, is a Hammerstein model. The two are compared by their likelihood ratio.

References:
    Q. H. Vuong, "Likelihood ratio tests for model selection and non-nested hypotheses", Econometrica 57, 1989.
"""

from contextlib import suppress

import numpy as np

from vrft_agent.tuning.terms.data import Array, LoopData
from vrft_agent.tuning.terms.valve import Valve
from vrft_agent.tuning.valve.search import NARROWEST, Contest, rematch, search
from vrft_agent.tuning.valve.signals import usable_signals

EVIDENCE = 25.0  # Twice the log-likelihood ratio. The search's freedom alone gives a sound valve up to about 20.
STANDARD_ERRORS = 2.0  # By which that ratio must also stand out from its scatter over the rows.
MIN_SHARE = 0.5  # Of the variance of y. A plant's answer that explains less does not account for its motion.
ONE_WAY = 0.6  # The net move of a valve over its travel, if it came back by less than a quarter.
# Shares of the range of u. Less backlash only delays the moves in the log a little. Jumps do harm much sooner,
# because they keep any loop with integral action cycling.
HARMFUL_BAND, HARMFUL_JUMP = 0.15, 0.04
UNBOUNDED = 0.9  # Of the range of u. A band that may be this wide may as well be wider.
# A valve that keeps this share of the best one's evidence is as plausible. Real valves never stick twice alike, so the
# likelihood's own, narrower interval would be too sure, and so would any below this share of the band.
PLAUSIBLE, LEAST_UNCERTAINTY = 0.8, 0.1


def inspect_valve(data: LoopData) -> Valve | None:
    """The valve's band, if one clearly shows. The mode, the gains and the setpoint may do anything."""
    signals = usable_signals(data)
    if signals is None:
        return None
    # Data so degenerate that a matrix is singular fit no plant, with a valve or without.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if (contest := search(signals)) and _is_real(contest):
            return _valve(contest, signals.span)
    return None


def _is_real(contest: Contest) -> bool:
    signals, y, faulty = contest.signals, contest.signals.y, contest.faulty
    # An output that crosses the band in every fourth sample never dwells in it.
    if contest.valves[0, 0] < max(NARROWEST, np.quantile(np.abs(np.diff(signals.u)), 0.75)) or not _is_clear(contest):
        return False
    moves, with_sound_valve = np.diff(faulty.path), _share(y, faulty.answer(signals.u))
    # A valve that moves only one way is a step, which a plant can shape into any response, such as that to a load or to
    # the setpoint. So that plant must explain y by this valve, with no noise model, and fail to by a sound one.
    one_way = abs(moves.sum()) >= ONE_WAY * np.abs(moves).sum()
    if one_way and not with_sound_valve < MIN_SHARE <= _explained(y, faulty.answer(faulty.path)):
        return False
    follows_u = max(with_sound_valve, _explained(y, contest.linear.answer(signals.u))) >= MIN_SHARE
    return not follows_u or _is_clear(rematch(contest))


def _is_clear(contest: Contest) -> bool:
    """Vuong's test. A harmless band easily stands in for other small errors, so it must be twice as clear."""
    errors = STANDARD_ERRORS * (1 if _is_harmful(contest) else 2)
    return contest.evidence >= max(EVIDENCE, errors * contest.standard_error)


def _is_harmful(contest: Contest) -> bool:
    band, jump, _ = contest.valves[0]
    return bool(band >= HARMFUL_BAND or band * jump >= HARMFUL_JUMP)


def _explained(y: Array, answer: Array) -> float:
    return float(1 - np.var(y - answer) / np.var(y))


def _share(y: Array, answer: Array) -> float:
    """What a positive multiple of the answer would explain."""
    return float(np.fmax(np.corrcoef(y, answer)[0, 1], 0.0) ** 2)


def _valve(contest: Contest, span: float) -> Valve:
    band, jump, _ = contest.valves[0].tolist()
    bands = contest.valves[contest.shortfalls <= (1 - PLAUSIBLE) * contest.evidence, 0]
    return Valve(
        band=span * band,
        uncertainty=span * max(float(np.abs(bands - band).max()), LEAST_UNCERTAINTY * band),
        sticking=_is_harmful(contest),
        jump=span * band * jump,
        unbounded=bool(bands.max() >= UNBOUNDED),
    )
