"""Searches for the valve that explains y best, and for the best linear plant to hold against it.

A valve is a row of its band, as a share of the range of u; its jump, as a share of the band; and its start, as
`positions` takes it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vrft_agent.tuning.fitting.ctls import Fit
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.valve.causes import with_acting_loads
from vrft_agent.tuning.valve.explanation import Explanation, carried_over, explain, fitted
from vrft_agent.tuning.valve.position import positions
from vrft_agent.tuning.valve.regression import Regression, last_moves, past
from vrft_agent.tuning.valve.signals import Signals

# A narrower band is lost among the errors of any plant. Beyond the range of u, all bands look alike.
NARROWEST, WIDEST = 0.03, 1.05
WIDE = 0.3  # From this band on the valve seldom moves, so it matters where it stood at first.
HINT = 12.0  # The evidence that earns a closer look. A response of any shape needs three times as much.
# A closer look tries valves around the best few so far, in ever smaller boxes. The first box spans the grid's steps.
BOX = np.array([0.25, 0.3, 0.6])  # In the logarithm of the band, the jump and the start.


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
    scan = _jumping(valve[0] / 2.2, valve[0] * 2, 400)
    jumping = scan[faulty.evidence(_paths(signals.u, scan)).argmax()]
    nearby = _jumping(jumping[0] / 1.03, jumping[0] * 1.03, 100)
    valves, evidence = _best(signals.u, faulty.evidence, np.vstack([valve, jumping, nearby, _grid(18)]))
    closer = carried_over(signals, _path(signals.u, valves[0]), faulty)
    if closer.misfit < faulty.misfit:
        faulty, valve = closer, valves[0]
    shortfalls = np.r_[0, evidence[0] - evidence]
    return Contest(signals, _best_linear(signals, linear, faulty), faulty, np.vstack([valve, valves]), shortfalls)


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
    valves = np.vstack([_grid(9, jumps=(0.0, 0.6)), _jumping(NARROWEST, WIDEST, 50)])
    regression, undone = Regression(signals.y, np.vstack([past(x) for x in (u, *loads)])), _paths(u, valves) - u
    # Behind a wide band, the response to u says little of the plant.
    wide = valves[:, 0] > WIDE
    return bool(regression.score_test(undone).max() >= HINT or regression.evidence(undone[wide]).max() >= 3 * HINT)


def _leads(signals: Signals, fit: Fit) -> tuple[Explanation, list[tuple[Explanation, Array]]]:
    """The linear explanation, and up to three valves with theirs.

    A narrow band shows on the linear plant. Behind a wide one that plant is far off, so a regression seeks it.
    """
    u, creeping, regression = (
        signals.u,
        _grid(18, jumps=(0.0, 0.3), starts=7),
        Regression(signals.y, last_moves(signals.u)),
    )
    # Two searches, since the small moves of a valve with no jump can mark the times of slips and so hide the true one.
    found = (
        _best(u, regression.evidence, wide)
        for wide in (creeping[creeping[:, 0] > WIDE / 3], _jumping(WIDE, WIDEST, 80))
    )
    valves = [ranked[0] for ranked, evidence in found if evidence[0] > regression.evidence(u[None])[0]]
    fits = [(other, valve) for valve in valves if (other := fitted(_path(u, valve), signals.y))]
    skip = min([fit, *(other for other, _ in fits)], key=lambda each: each.variance).problem.skip
    linear = explain(signals, u, fit, skip)
    leads = [(explain(signals, _path(u, valve), other, skip), valve) for other, valve in fits]
    narrow, evidence = _best(u, linear.evidence, np.vstack([_grid(18), _jumping(NARROWEST, WIDE, 80)]))
    if evidence[0] >= HINT:
        leads.append((carried_over(signals, _path(u, narrow[0]), linear), narrow[0]))
    return linear, leads


def _best_linear(signals: Signals, linear: Explanation, faulty: Explanation) -> Explanation:
    """A fit can stall, so the linear plant gets every start that the valve's had, and a new search from the best."""
    linear = _least([linear, *map(partial(carried_over, signals, signals.u), (linear, faulty))])
    fit = fitted(signals.u, linear.unloaded, linear.whitener)
    skip = len(signals.u) - len(linear.errors)
    return _least([linear, explain(signals, signals.u, fit, skip)]) if fit else linear


def _least(explanations: Iterable[Explanation]) -> Explanation:
    return min(explanations, key=lambda explanation: explanation.misfit)


def _grid(count: int, jumps: tuple[float, ...] = (0.0, 0.3, 0.7, 1.0), starts: int = 3) -> Array:
    bands, firsts = np.geomspace(NARROWEST, WIDEST, count), np.linspace(-0.8, 0.8, starts)
    return np.array([(b, j, start) for b in bands for j in jumps for start in (firsts if b > WIDE else (0,))])


def _jumping(narrowest: float, widest: float, count: int) -> Array:
    """Valves that jump all the way to u, with starts all over their bands."""
    return np.column_stack([np.geomspace(narrowest, min(widest, WIDEST), count), np.ones(count), _spread(count)[:, 0]])


def _spread(count: int) -> Array:
    """Points that fill the cube from -1 to 1 evenly, however few of them are taken."""
    points: Array = 2 * (np.outer(np.arange(1.0, count + 1), 1.2207440846 ** -np.arange(1.0, 4.0)) % 1) - 1
    return points


def _path(u: Array, valve: Array) -> Array:
    path: Array = _paths(u, valve[None])[0]
    return path


def _paths(u: Array, valves: Array) -> Array:
    band, jump, start = valves.T
    return positions(u, band, band * jump, start)


def _best(u: Array, judge: Callable[[Array], Array], valves: Array) -> tuple[Array, Array]:
    """Those valves and others near the best of them, the best first, and the evidence for each."""
    evidence = judge(_paths(u, valves))
    for zoom in (1.0, 0.3, 0.1):
        near = _around(valves[np.argsort(-evidence)[:4]], zoom)
        valves, evidence = np.vstack([valves, near]), np.r_[evidence, judge(_paths(u, near))]
    order = np.argsort(-evidence)
    return valves[order], evidence[order]


def _around(leaders: Array, zoom: float) -> Array:
    centres = np.repeat(leaders, 12, axis=0)
    offsets = zoom * BOX * _spread(len(centres))
    valves = np.c_[centres[:, 0] * np.exp(offsets[:, 0]), (centres + offsets)[:, 1:]]
    inside: Array = np.clip(valves, [NARROWEST / 2, 0, -1], [WIDEST, 1, 1])
    return inside
