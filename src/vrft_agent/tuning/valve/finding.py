"""Whether a valve with stiction or backlash explains u and y clearly better than the best linear plant does.

Each valve, ahead of a linear plant, is a Hammerstein model. The two are compared by their likelihood ratio.

References:
    Q. H. Vuong, "Likelihood ratio tests for model selection and non-nested hypotheses", Econometrica 57, 1989.
"""

from contextlib import suppress

import numpy as np
from scipy import fft

from vrft_agent.tuning.loads.partner_tests import undisturbed
from vrft_agent.tuning.terms.data import Array, LoopData
from vrft_agent.tuning.terms.valve import Valve
from vrft_agent.tuning.valve.candidates import NARROWEST
from vrft_agent.tuning.valve.regression import orthonormal
from vrft_agent.tuning.valve.search import Contest, refitted, rematch, search
from vrft_agent.tuning.valve.signals import usable_signals

EVIDENCE = 25.0  # Twice the log-likelihood ratio. The search's freedom alone gives a sound valve up to about 20.
STANDARD_ERRORS = 2.0  # By which that ratio must also stand out from its scatter over the rows.
MIN_SHARE = 0.5  # Of the variance of y. A plant's answer that explains less does not account for its motion.
ONE_WAY = 0.5  # The net move of a valve over its travel, if it came back by less than a third.
# Shares of the range of u. Less backlash only delays the moves in the log a little. Jumps do harm much sooner,
# because they keep any loop with integral action cycling.
HARMFUL_BAND, HARMFUL_JUMP = 0.15, 0.04
UNBOUNDED = 0.9  # Of the range of u. A band that may be this wide may as well be wider.
# A valve that keeps this share of the best one's evidence is as plausible. Real valves never stick twice alike, so the
# likelihood's own, narrower interval would be too sure, and so would any below this share of the band.
PLAUSIBLE, LEAST_UNCERTAINTY = 0.8, 0.1


def inspect_valve(data: LoopData) -> Valve | None:
    """The valve's band, if one clearly shows. The mode, the gains and the setpoint may do anything."""
    signals = usable_signals(undisturbed(data))
    if signals is None:
        return None
    # Data so degenerate that a matrix is singular fit no plant, with a valve or without.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        contest = search(signals)
        if not (contest and _is_clear(contest) and _is_plausible(contest) and _is_clear(contest := refitted(contest))):
            return None
        # A kink or the setpoint can make one step, as a valve can. That counts only where a linear plant explains y,
        # or where the rest of the log could have told them apart.
        unexplained = _explained(signals.y, contest.linear.answer(signals.u)) < MIN_SHARE
        no_rival = _is_one_way(contest) and signals.whole and unexplained
        if no_rival or _is_clear(rematch(contest)):
            return _valve(contest, signals.span)
    return None


def _is_plausible(contest: Contest) -> bool:
    """The valve must explain y with no noise model too. Otherwise it has only helped to predict a load."""
    u, y, faulty = contest.signals.u, contest.signals.y, contest.faulty
    # An output that crosses the band in every fourth sample never dwells in it.
    if contest.valves[0, 0] < max(NARROWEST, np.quantile(np.abs(np.diff(u)), 0.75)):
        return False
    answer, unhindered = faulty.answer(faulty.path), faulty.answer(u)
    if not _is_one_way(contest):
        # An unknown steady load sets the level of y, or behind an integrator its slope.
        steady = orthonormal(np.array([np.ones(len(y)), faulty.answer(np.sign(np.arange(len(y), dtype=float)))]))
        share = _best_share(*(x - steady @ x @ steady for x in (y, answer)))
        # Where gaps or an uneven grip spoil every path, the best one may only time the slips. Many slips suffice.
        return share >= MIN_SHARE or _is_clear(contest, margin=2)
    # Such a valve makes a step, which a plant can shape into any response: that to a load, or to the setpoint. So the
    # plant must explain the whole log by this valve, and fail to by a sound one.
    return _share(y - y.mean(), unhindered - unhindered.mean()) < MIN_SHARE <= _explained(y, answer)


def _is_one_way(contest: Contest) -> bool:
    """Or it turned back just once, which shows its band just once: a load step at that moment would look the same."""
    moves = np.diff(contest.faulty.path)
    turns = np.count_nonzero(np.diff(np.sign(moves[moves != 0])))
    return bool(turns < 2 or abs(moves.sum()) >= ONE_WAY * np.abs(moves).sum())


def _is_clear(contest: Contest, margin: int = 1) -> bool:
    """Vuong's test. A harmless band easily stands in for other small errors, so it must be twice as clear."""
    errors = margin * STANDARD_ERRORS * (1 if _is_harmful(contest) else 2)
    return contest.evidence >= max(EVIDENCE, errors * contest.standard_error)


def _is_harmful(contest: Contest) -> bool:
    band, jump, _ = contest.valves[0]
    return bool(band >= HARMFUL_BAND or band * jump >= HARMFUL_JUMP)


def _explained(y: Array, answer: Array) -> float:
    return float(1 - np.var(y - answer) / np.var(y))


def _share(y: Array, answer: Array) -> float:
    """What a positive multiple of the answer would explain. Neither has a mean."""
    return float(np.fmax(y @ answer / np.linalg.norm(y) / np.linalg.norm(answer), 0.0) ** 2)


def _best_share(y: Array, answer: Array) -> float:
    """In any three octaves that hold a tenth of the variance of y. Slow loads and noise may stay unexplained."""
    seen, made = fft.dct([y, answer])[:, 1:]
    bands = (slice(lowest - 1, 8 * lowest) for lowest in 2 ** np.arange(int(np.log2(len(seen)))))
    return max((_share(seen[at], made[at]) for at in bands if seen[at] @ seen[at] >= seen @ seen / 10), default=0.0)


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
