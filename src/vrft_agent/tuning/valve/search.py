"""Searches for the valve that explains y best, and for the best linear plant to hold against it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vrft_agent.tuning.fitting.minimiser import Fit
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.valve.candidates import NARROWEST, WIDE, WIDEST, best_valves, grid, jumping, path_of, paths_of
from vrft_agent.tuning.valve.causes import with_acting_loads
from vrft_agent.tuning.valve.explanation import Explanation, carried_over, explain, fitted
from vrft_agent.tuning.valve.regression import Regression, last_moves, past
from vrft_agent.tuning.valve.signals import Signals

HINT = 12.0  # The evidence that earns a closer look. A response of any shape needs three times as much.


@dataclass(frozen=True, eq=False)
class Contest:
    """`valves` are those that were tried last, the best first, and `shortfalls` how much worse each explains y."""

    signals: Signals
    linear: Explanation
    faulty: Explanation
    valves: Array
    shortfalls: Array

    @property
    def evidence(self) -> float:
        """Twice the log-likelihood ratio of the best valve to the best linear plant."""
        return self.linear.misfit - self.faulty.misfit

    @property
    def standard_error(self) -> float:
        """Of the evidence, from its scatter over the rows. It is large where a few rows decide."""
        return float(np.linalg.norm(self.linear.errors**2 - self.faulty.errors**2)) / self.linear.variance


def search(signals: Signals) -> Contest | None:
    """None as soon as no valve shows promise, which for most sound loops is before any plant is fitted."""
    if not _worth_a_fit(signals, signals.loads[:0]):
        return None
    signals = with_acting_loads(signals)
    if len(signals.loads) and not _worth_a_fit(signals, signals.loads):
        return None
    if (fit := fitted(signals.u, signals.y)) is None:
        return None
    linear, leads = _leads(signals, fit)
    if not leads or linear.misfit - min(lead.misfit for lead, _ in leads) < HINT:
        return None
    faulty, valve = min(leads, key=lambda lead: lead[0].misfit)
    # A valve that jumps all the way to u fits only if its band is all but exact. Until then it passes for backlash.
    scan = jumping(valve[0] / 2.2, valve[0] * 2, 400)
    slipping = scan[faulty.evidence(paths_of(signals.u, scan)).argmax()]
    nearby = jumping(slipping[0] / 1.03, slipping[0] * 1.03, 100)
    valves, evidence = best_valves(signals.u, faulty.evidence, np.vstack([valve, slipping, nearby, grid(18)]))
    closer = carried_over(signals, path_of(signals.u, valves[0]), faulty)
    if closer.misfit < faulty.misfit:
        faulty, valve = closer, valves[0]
    # A fit can stall, so the linear plant starts again from its own result and from the valve's.
    linear = _least([linear, *(carried_over(signals, signals.u, start) for start in (linear, faulty))])
    return Contest(signals, linear, faulty, np.vstack([valve, valves]), np.r_[0, evidence[0] - evidence])


def refitted(contest: Contest) -> Contest:
    """The same contest, after a new search for the linear plant under the loads and the noise that are now known."""
    signals, linear = contest.signals, contest.linear
    if (fit := fitted(signals.u, linear.unloaded, linear.whitener)) is None:
        return contest
    return replace(
        contest, linear=_least([linear, explain(signals, signals.u, fit, len(signals.u) - len(linear.errors))])
    )


def rematch(contest: Contest) -> Contest:
    """The same contest, with the `thorough` set of other causes."""
    u, carried = contest.signals.u, partial(carried_over, contest.signals, thorough=True)

    def again(start: Explanation) -> Explanation:
        once = carried(start.path, start)
        return _least([start, once, carried(start.path, once)])

    faulty = again(contest.faulty)
    # A fit from u does not know of the curve, so the valve's plant is also tried as it stands.
    same_plant = explain(contest.signals, u, faulty.fit, len(u) - len(faulty.errors), thorough=True)
    return replace(contest, linear=_least([again(contest.linear), carried(u, faulty), same_plant]), faulty=faulty)


def _worth_a_fit(signals: Signals, loads: Array) -> bool:
    """Whether what some valve leaves undone helps to predict y, beyond u and those loads."""
    u = signals.u
    valves = np.vstack([grid(9, jumps=(0.0, 0.6)), jumping(NARROWEST, WIDE, 80), jumping(WIDE, WIDEST, 16)])
    regression, undone = Regression(signals.y, np.vstack([past(x) for x in (u, *loads)])), paths_of(u, valves) - u
    # Behind a wide band, the response to u says little of the plant.
    wide = valves[:, 0] > WIDE
    return bool(regression.score_test(undone).max() >= HINT or regression.evidence(undone[wide]).max() >= 3 * HINT)


def _leads(signals: Signals, fit: Fit) -> tuple[Explanation, list[tuple[Explanation, Array]]]:
    """The linear explanation, and up to three valves with theirs. A narrow band shows on the linear plant."""
    u, linear = signals.u, explain(signals, signals.u, fit, fit.problem.skip)
    narrow, evidence = best_valves(u, linear.evidence, np.vstack([grid(18), jumping(NARROWEST, WIDE, 80)]))
    wide = _wide_valves(signals, max(HINT, evidence[0] / 2))
    fits = [(other, valve) for valve in wide if (other := fitted(path_of(u, valve), signals.y))]
    # A plant that explains little may have any dead time, so the best says how many rows depend on an unknown past.
    skip = min([fit, *(other for other, _ in fits)], key=lambda each: each.variance).problem.skip
    if skip != fit.problem.skip:
        linear = explain(signals, u, fit, skip)
    leads = [(explain(signals, path_of(u, valve), other, skip), valve) for other, valve in fits]
    if evidence[0] >= HINT:
        leads.append((carried_over(signals, path_of(u, narrow[0]), linear), narrow[0]))
    return linear, leads


def _wide_valves(signals: Signals, to_beat: float) -> list[Array]:
    """Behind a wide band the linear plant is far off, so a regression seeks it.

    Valves that creep and valves that slip are sought apart. The small moves of the first can mark the times of slips,
    and so hide the second.
    """
    u, regression = signals.u, Regression(signals.y, last_moves(signals.u))
    creeping, slipping = grid(18, jumps=(0.0, 0.3), starts=7), jumping(WIDE, WIDEST, 80)
    found = [best_valves(u, regression.evidence, each) for each in (creeping[creeping[:, 0] > WIDE / 3], slipping)]
    return [valves[0] for valves, evidence in found if evidence[0] - regression.evidence(u[None])[0] >= to_beat]


def _least(explanations: Iterable[Explanation]) -> Explanation:
    return min(explanations, key=lambda explanation: explanation.misfit)
