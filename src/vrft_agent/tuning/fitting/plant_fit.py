"""CTLS with a class rich enough to hold the ideal controller, whose delay and orders come from the data.

With the fixed part q^d M / (1 - M), L_F is a pure advance and B / A is the inverse of the plant, whatever M is. So
the class is described by the plant that it implies:

    G = q^-theta (b_0 + b_1 s + ..) / (a_0 + a_1 s + .. + s^n),        s = q - 1

Dead time, integrators, inverse response and unstable poles need no special case. theta is fractional and at least
one sample. Powers of s keep slow poles well conditioned. The orders are chosen by an information criterion.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice

import numpy as np
from scipy import signal

from vrft_agent.tuning.fitting.ctls import Plant, Problem
from vrft_agent.tuning.fitting.minimiser import Fit, evaluate, improved, minimise
from vrft_agent.tuning.numerics.linear import solve
from vrft_agent.tuning.numerics.noise import WHITE
from vrft_agent.tuning.numerics.polynomials import delayed, filtered, integrates
from vrft_agent.tuning.terms.data import Array
from vrft_agent.tuning.terms.verdict import Estimate

# (poles, zeros), each grown from those before it.
_ORDERS = ((1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (3, 2))
# A further parameter must lower the cost by this many noise variances: about Schwarz's criterion (BIC).
_PARAMETER_PENALTY = 8.0
# Hardly any plant has just one lag, so the second need only earn this much. Without it, it would count as dead time.
_SECOND_LAG_PENALTY = 3.0
# A richer fit that does not earn its penalty is an alternative model if it lowers the cost by this many variances.
_ALTERNATIVE_GAIN = 3.0
# A pair of poles with less than about this damping ratio is a resonance.
_RESONANT_DAMPING = 0.2
# Time constants of the low-pass filters under which starting points are sought, in samples.
_PREFILTERS = (1.0, 4.0, 16.0, 64.0)
_SEARCHED_DELAYS = np.unique(np.geomspace(1, 400, 34).round().astype(int))
_LONGEST_DELAY = 2.0 * _SEARCHED_DELAYS[-1]
# The dead time cannot be told from a stretch less than this many times as long.
_STRETCH_PER_DELAY = 6
# Until the orders are chosen, a gain of fewer noise variances than the second figure is not worth a step.
_SCOUTING_ITERATIONS, _SCOUTING_GAIN = 6, 0.5


@cache
def _powers(order: int) -> Array:
    """Row i holds s^i q^-order."""
    return np.array([delayed(np.atleast_1d(np.poly(np.ones(i))), order - i) for i in range(order + 1)])


@cache
def _slopes(poles: int, zeros: int) -> tuple[Array, Array, Array, Array]:
    """What each parameter adds to num, at a whole delay and at the next, and to den; and the fixed term of den."""
    early, d_den = np.zeros((poles + zeros + 2, zeros + 2)), np.zeros((poles + zeros + 2, poles + 1))
    early[1 : zeros + 2, :-1], d_den[zeros + 2 :] = _powers(zeros), _powers(poles)[:-1]
    return early, np.roll(early, 1, axis=1), d_den, _powers(poles)[-1]


@dataclass(frozen=True)
class Order:
    """A model whose parameters are `[theta, b_0..b_zeros, a_0..a_(poles-1)]`."""

    poles: int
    zeros: int

    def __call__(self, parameters: Array) -> tuple[Plant, Array, Array]:
        whole, part = divmod(min(max(float(parameters[0]), 0.0), _LONGEST_DELAY), 1)
        early, late, d_den, leading = _slopes(self.poles, self.zeros)
        d_num = (1 - part) * early + part * late
        num = parameters @ d_num
        d_num[0] = parameters @ (late - early)
        return Plant(int(whole), num, parameters @ d_den + leading), d_num, d_den

    def split(self, parameters: Array) -> tuple[float, Array, Array]:
        return parameters[0], parameters[1 : self.zeros + 2], np.append(parameters[self.zeros + 2 :], 1)


def fit_plant(problem: Problem) -> list[Fit]:
    """The fits whose orders the data support best, the best first. Empty if C0 would stabilise none of them."""
    scouted = [_best(_scan(problem, poles)) for poles in (1, 2, 3)]
    fits = [fit for fit in scouted if fit is not None]
    if not fits:
        return []
    problem = _reweighted(min(fits, key=score))
    grown: list[Fit] = []
    for order in (Order(*pair) for pair in _ORDERS):
        starts = [(order, fit.parameters) for fit in fits if fit.model == order]
        starts += [start for fit in grown for start in _extensions(fit) if start[0] == order]
        if (fit := _best(_started(problem, starts))) is not None:
            grown.append(fit)
    problem = _reweighted(min(grown or fits, key=score))
    return sorted(filter(None, (refit(problem, fit) for fit in sorted(grown or fits, key=score)[:4])), key=score)


def with_alternatives(fits: list[Fit], resonant: bool) -> list[Fit]:
    """The first, then the richer ones that explain the data somewhat better.

    Unless the plant may be `resonant`, one that does so by a resonance has only fitted the noise.
    """
    better = [fit for fit in fits[1:] if fit.misfit < fits[0].misfit - _ALTERNATIVE_GAIN]
    return fits[:1] + [fit for fit in better if resonant or not _resonates(fit.plant)]


def _resonates(plant: Plant) -> bool:
    rates = np.log(np.roots(plant.den) + 0j)
    return bool(np.any(np.abs(rates.real) < _RESONANT_DAMPING * np.abs(rates.imag)))


def refit(problem: Problem, fit: Fit, iterations: int = 30) -> Fit | None:
    """Carry a fit over to other data or another weighting."""
    if not isinstance(fit.model, Order):
        return None
    return minimise(problem, fit.model, fit.parameters, _lower(fit.parameters), iterations)


def refit_with_noise(problem: Problem, fit: Fit) -> Fit | None:
    """Carry a fit over to other data, and then to the noise model that it finds there."""
    moved = refit(problem, fit)
    return moved and (refit(moved.problem.whitened(moved.residual), moved) or moved)


def gain_direction(fit: Fit) -> Array:
    """The change of the parameters that doubles the plant's gain."""
    _, d_num, _ = fit.model(fit.parameters)
    return np.where(np.r_[False, d_num[1:].any(axis=1)], fit.parameters, 0)


def as_estimate(fit: Fit) -> Estimate:
    """The fit as the paper's rho: B / A is the inverse of the plant without its dead time."""
    plant, d_num, d_den = fit.model(fit.parameters)
    # A leading coefficient near zero would make A, which starts with 1, huge: count it as dead time.
    first = int(np.argmax(np.abs(plant.num) > 1e-6 * np.abs(plant.num).max()))
    rho = np.r_[plant.den, plant.num[first + 1 :]] / plant.num[first]
    slopes = (np.c_[d_den, d_num[:, first + 1 :]] - np.outer(d_num[:, first], rho)) / plant.num[first]
    errors = np.sqrt(np.abs(np.sum(slopes * (fit.covariance @ slopes), axis=0)))
    return Estimate(tuple(rho.tolist()), tuple(errors.tolist()), len(plant.den), len(rho) - len(plant.den))


def _started(problem: Problem, starts: Iterable[tuple[Order, Array]]) -> list[Fit]:
    """The best first."""
    fits = (evaluate(problem, order, np.maximum(start, _lower(start))) for order, start in starts)
    return sorted(filter(None, fits), key=lambda fit: fit.residual.cost)


def _lower(parameters: Array) -> Array:
    return np.array([1.0] + [-np.inf] * (len(parameters) - 1))


def _best(starts: list[Fit]) -> Fit | None:
    """A race among fits of one order, in which each goes on only while it promises to take the lead."""
    best = None
    for start in starts:
        to_beat = best.residual.cost - _SCOUTING_GAIN * best.variance if best else np.inf
        scout = improved(start, _lower(start.parameters), _SCOUTING_ITERATIONS, _SCOUTING_GAIN, to_beat)
        if best is None or scout.residual.cost < best.residual.cost:
            best = scout
    return best and improved(best, _lower(best.parameters), 2 * _SCOUTING_ITERATIONS, _SCOUTING_GAIN)


def score(fit: Fit) -> float:
    """The information criterion: lower is better."""
    states = (len(fit.plant.den) - 1) * len(fit.problem.signals)
    lags = len(fit.plant.den) > 2 and not _resonates(fit.plant) and np.roots(fit.plant.den).real.min() > 0
    spared = (_PARAMETER_PENALTY - _SECOND_LAG_PENALTY) * lags
    return fit.misfit + _PARAMETER_PENALTY * len(fit.parameters) - spared + states


def _reweighted(fit: Fit) -> Problem:
    """Whiten by this fit's residual, and leave out the samples that depend on an unknown past."""
    longest = max(map(len, fit.problem.stretches))
    skip = min(fit.plant.delay + len(fit.plant.num) + 2, longest // _STRETCH_PER_DELAY)
    return replace(fit.problem.whitened(fit.residual), skip=skip)


def _scan(problem: Problem, poles: int) -> list[Fit]:
    """Starting points: least squares on low-passed data for each delay, ranked by the real cost."""
    order, longest = Order(poles, 0), max(map(len, problem.stretches))
    delays = _SEARCHED_DELAYS[max(longest / _STRETCH_PER_DELAY, 1) >= _SEARCHED_DELAYS]
    starts: list[Array] = []
    for time_constant in _PREFILTERS:
        solutions = _equation_error_fits(problem, poles, time_constant, delays)
        starts += islice((start for start in solutions if problem.admits(order(start)[0])), 2)
    return _started(problem, [(order, start) for start in starts])[:2]


def _equation_error_fits(problem: Problem, poles: int, lag: float, delays: Array) -> list[Array]:
    """Parameters for each delay, the best fit first."""
    pole = np.exp(-1 / lag)
    outputs, inputs = [], []
    for u, y in problem.unloaded_signals:
        pair = np.array([u, y])
        if not integrates(problem.feedback[1]):
            pair = signal.lfilter([1, -1], [1, -np.exp(-1 / (4 * lag))], pair)
        pair = signal.sosfilt(np.tile([1 - pole, 0, 0, 1, -pole, 0], (poles + 1, 1)), pair)
        outputs.append(np.array([filtered(row, WHITE, pair[1]) for row in _powers(poles)]))
        inputs.append(-pair[0])
    columns = np.concatenate(outputs, axis=1)
    delayed_inputs, ends = np.zeros((len(delays), columns.shape[1])), np.cumsum([len(u) for u in inputs])
    for u, end in zip(inputs, ends, strict=True):
        for row, delay in zip(delayed_inputs[:, end - len(u) : end], delays.tolist(), strict=True):
            row[delay:] = u[:-delay]
    # Least squares for the denominator alone, then corrected for each delayed input.
    gram, cross = columns @ columns.T, delayed_inputs @ columns.T
    explained = solve(gram[:-1, :-1], np.vstack([cross, gram[-1]])[:, :-1].T)
    energy = np.einsum("ij,ij->i", delayed_inputs, delayed_inputs)
    unexplained = energy - np.sum(cross[:, :-1] * explained[:, :-1].T, axis=1)
    gains = np.nan_to_num((cross[:, :-1] @ explained[:, -1] - cross[:, -1]) / unexplained)
    estimates = np.c_[delays, gains, -(explained[:, -1:] + explained[:, :-1] * gains).T]
    return list(estimates[np.argsort(-(gains**2) * unexplained)])


def _extensions(fit: Fit) -> Iterator[tuple[Order, Array]]:
    """Nearly the same plant with a further pole, zero or both, trading against the dead time."""
    assert isinstance(fit.model, Order)
    theta, b, a = fit.model.split(fit.parameters)
    lag = max((theta - 1) / 2, 0.3)
    slowest = 1 / max(float(np.abs(np.roots(a[::-1])).max()), 1e-3)

    def variant(shift: float, zero: float | None, pole: float | None) -> tuple[Order, Array]:
        num = b if zero is None else np.convolve(b, [1, zero])
        den = a if pole is None else np.convolve(a, [1, pole])
        return Order(len(den) - 1, len(num) - 1), np.r_[theta + shift, num / den[-1], den[:-1] / den[-1]]

    yield variant(-lag, None, 1 + lag)
    yield variant(-lag, -lag, None)
    yield variant(lag, 1 + lag, None)
    yield variant(0, 3 * slowest, 3 * slowest)
